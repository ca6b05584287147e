"""Substitution with a strictly lower triangular sparse matrix L, in place.

SciPy's product kernels add one row after another into their output. With the input as the output,
that is substitution, for a microsecond of overhead where `spsolve_triangular` takes hundreds.
"""

from importlib import import_module

import numpy as np

from implicit_manifolds.common.arrays import Array, Indices
from implicit_manifolds.common.caching import cached_property

_kernels = import_module("scipy.sparse._sparsetools")


class Pattern:
    """The CSR pattern of a matrix L. The vectors that it acts on may have several columns."""

    def __init__(self, starts: Indices, columns: Indices) -> None:
        self.starts, self.columns = np.asarray(starts, np.int32), np.asarray(columns, np.int32)
        self.size = starts.size - 1

    def add_rows(self, entries: Array, vector: Array, out: Array, first: int, stop: int) -> None:
        """out[first:stop] += L[first:stop] @ vector. With `out` as `vector`, it substitutes."""
        starts, rows = self.starts[first : stop + 1], stop - first
        if vector.ndim == 1:
            _kernels.csr_matvec(
                rows, self.size, starts, self.columns, entries, vector, out[first:stop]
            )
        else:
            shape = (rows, self.size, vector.shape[1])
            _kernels.csr_matvecs(*shape, starts, self.columns, entries, vector, out[first:stop])

    def backward(self, entries: Array, vector: Array, first: int, stop: int) -> None:
        """Substitute with Lᵀ in place. The entries, vector and range are in reverse order."""
        starts, columns = self.reversed
        starts, rows = starts[first : stop + 1], stop - first
        source = vector[first:stop]
        if vector.ndim == 1:
            _kernels.csc_matvec(self.size, rows, starts, columns, entries, source, vector)
        else:
            shape = (self.size, rows, vector.shape[1])
            _kernels.csc_matvecs(*shape, starts, columns, entries, source, vector)

    def solve_transposed(self, entries: Array, seed: Array) -> Array:
        """Return (I − Lᵀ)⁻¹ seed."""
        vector = seed[::-1].copy()
        self.backward(entries[::-1].copy(), vector, 0, self.size)
        return vector[::-1]

    def without_rows(self, rows: Indices) -> "Pattern":
        """Return a copy in which these rows are empty."""
        counts = np.diff(self.starts)
        counts[rows] = 0
        return Pattern(starts_of(counts), self.columns[ranges(self.starts[:-1], counts)])

    @cached_property
    def rows(self) -> Indices:
        """The row of each entry."""
        return np.repeat(np.arange(self.size, dtype=np.int32), np.diff(self.starts))

    @cached_property
    def reversed(self) -> tuple[Indices, Indices]:
        """The starts and columns of L with both axes reversed, on which `backward` runs forward."""
        return self.starts[-1] - self.starts[::-1], np.int32(self.size - 1) - self.columns[::-1]


def add_to_rows(out: Array, rows: Indices, parts: Array) -> None:
    """out[rows] += parts, where a row may be named more than once."""
    starts = np.arange(rows.size + 1, dtype=np.int32)
    shape = (len(out), rows.size, out[0].size)
    _kernels.csc_matvecs(*shape, starts, rows, np.ones(rows.size), parts.ravel(), out.ravel())


def starts_of(counts: Indices) -> Indices:
    """Return where each run of these lengths starts, and then where the last one ends."""
    starts = np.zeros(counts.size + 1, np.intp)
    np.cumsum(counts, out=starts[1:])
    return starts


def ranges(firsts: Indices, counts: Indices) -> Indices:
    """Return the runs first, first + 1, ... of these lengths, one after another."""
    starts = starts_of(counts)
    return np.asarray(np.repeat(firsts - starts[:-1], counts) + np.arange(starts[-1]))
