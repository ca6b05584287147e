"""Solves with A Aᵀ for a sparse Jacobian by LDLᵀ.

A column with many entries would fill the Gram matrix, so such columns C form a border instead:
the Schur complement of [[G, C], [Cᵀ, -I]] is G + C Cᵀ.
"""

import numpy as np

from implicit_manifolds.common.arrays import (
    Array,
    Indices,
    Mask,
    Sparse,
    inverse_lengths,
    row_of_entries,
    sum_by_index,
)
from implicit_manifolds.common.caching import cached_property
from implicit_manifolds.linalg.factorization import (
    Factorization,
    ScaledJacobian,
)
from implicit_manifolds.linalg.fill import Fill, predict_fill
from implicit_manifolds.linalg.ldl import Ldl, SymmetricPattern

# Added to the unit diagonal, so that redundant rows leave small pivots and not zeros.
_REGULARIZATION = 1e-13
# With a border, G alone may be singular, and its pivots are then divided by.
_BORDERED_REGULARIZATION = 1e-10
#: With this many rows for each column, the Gram matrix is a diagonal and a thin border.
TALL = 4
# The rows of a column form a full block of the Gram matrix, and large blocks that overlap fill it.
_LARGEST_CLIQUE = 100


class GramPattern:
    """Which products of the Jacobian's entries make up the Gram matrix, for one sparsity pattern.

    Attributes:
        first, second: The pairs of entries that share a column. Their products sum to G.
        border: The entries of the crowded columns C, of which there are `border_size`.
    """

    def __init__(self, jacobian: Sparse) -> None:
        self.jacobian = jacobian
        self.rows = row_of_entries(jacobian)
        height, width = jacobian.shape
        crowded = _crowded_columns(np.bincount(jacobian.indices, minlength=width))
        crowded |= height > TALL * width
        self.border_size = int(crowded.sum())
        self.border = np.flatnonzero(crowded[jacobian.indices])
        self.first, self.second = _pairs(np.flatnonzero(~crowded[jacobian.indices]), jacobian)
        border_columns = height + np.cumsum(crowded)[jacobian.indices[self.border]] - 1
        self._entries = (
            np.r_[self.rows[self.first], self.rows[self.border]],
            np.r_[self.rows[self.second], border_columns],
            height + self.border_size,
        )

    def fill(self, enough: float) -> Fill:
        """Predict the factor's size and work. Any bound below `enough` work will do."""
        return predict_fill(*self._entries, enough)

    @cached_property
    def symmetric(self) -> SymmetricPattern:
        return SymmetricPattern(*self._entries)


def _crowded_columns(counts: Indices) -> Mask:
    """Mark the fewest, fullest columns without which J Jᵀ is about as sparse as J."""
    order = np.argsort(counts, kind="stable")
    crowded = np.empty(counts.size, dtype=bool)
    crowded[order] = np.cumsum(counts[order] ** 2.0 / 2) > 20 * counts.sum() + 1e4
    return crowded | (counts > _LARGEST_CLIQUE)


def _pairs(entries: Indices, jacobian: Sparse) -> tuple[Indices, Indices]:
    """Return every unordered pair of entries in one column, each entry with itself included."""
    entries = entries[np.argsort(jacobian.indices[entries], kind="stable")]
    columns, position = jacobian.indices[entries], np.arange(entries.size)
    partners = np.searchsorted(columns, columns, side="right") - position
    first = np.repeat(position, partners)
    offset = np.arange(first.size) - np.repeat(np.cumsum(partners) - partners, partners)
    return entries[first], entries[first + offset]


class SparseFactorization(Factorization):
    """The LDLᵀ of A Aᵀ + δ I, with the rows of A scaled to unit length."""

    def __init__(self, matrix: ScaledJacobian, pattern: GramPattern) -> None:
        super().__init__(matrix)
        data = np.asarray(matrix.scaled.data)
        self._unit = inverse_lengths(
            sum_by_index(pattern.rows, data**2, matrix.rows) + matrix.shift
        )
        data = data * self._unit[pattern.rows]
        self._pattern = pattern
        self._padding = np.zeros(pattern.border_size)
        self._terms = np.concatenate(
            [data[pattern.first] * data[pattern.second], data[pattern.border]]
        )
        least = _BORDERED_REGULARIZATION if pattern.border_size else _REGULARIZATION
        for regularization in (least, 1e3 * least):  # rounding can cancel the first
            self._regularization = regularization
            self._ldl = self._factorized(regularization)
            if not self._ldl.has_failed:
                break

    def solve(self, rhs: Array) -> Array:
        solution = self._ldl.solve(np.concatenate([self._unit * rhs, self._padding]))
        return self._unit * solution[: rhs.size]

    @cached_property
    def rank(self) -> int:
        """The number of rows, less the power of δ in the determinant.

        A redundant row's pivot is proportional to δ, however large it is. So is that of a row that
        only the border supports, but the border then has a pivot like 1/δ.
        """
        growth = self._factorized(10 * self._regularization).pivots / self._ldl.pivots
        return self.matrix.rows - int(np.round(np.log10(np.abs(growth))).sum())

    def _factorized(self, regularization: float) -> Ldl:
        diagonal = self.matrix.shift * self._unit**2 + regularization
        with_border = np.concatenate([diagonal, self._padding - 1])
        return self._pattern.symmetric.factorize(self._terms, with_border)
