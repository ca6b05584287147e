"""Sparse LDLᵀ factorisations on a fixed pattern, by qdldl, or with pivoting by feral."""

import threading
import weakref

import feral
import numpy as np
import qdldl
import scipy.sparse as sp

from implicit_manifolds.common.arrays import (
    Array,
    Indices,
    Sparse,
    all_finite,
    row_of_entries,
    sum_by_index,
    with_entries,
)
from implicit_manifolds.common.caching import cached_property


class SymmetricPattern:
    """The sparsity pattern of a symmetric matrix that is a sum of terms at given positions.

    Each off-diagonal term is listed once, in either triangle. Terms at one position add up.

    Attributes:
        identity: I, stored on the pattern's upper triangle.
        slots: The index in `identity.data` of each term.
        diagonal_slots: The index in `identity.data` of each diagonal entry.
        idle_solvers: Solvers that hold this pattern's ordering, and are free to be reused.
    """

    def __init__(self, rows: Indices, columns: Indices, size: int) -> None:
        self.size = size
        diagonal = np.arange(size, dtype=np.int64) * (size + 1)
        self._keys, slots = _distinct(np.concatenate([diagonal, self._keys_of(rows, columns)]))
        self.diagonal_slots, self.slots = slots[:size], slots[size:]
        starts = np.searchsorted(self._keys, np.arange(size + 1, dtype=np.int64) * size)
        identity = sum_by_index(self.diagonal_slots, np.ones(size), self._keys.size)
        self.identity: sp.csc_array[np.float64] = sp.csc_array(
            (identity, self._keys % size, starts), shape=(size, size)
        )
        self.idle_solvers: list[qdldl.Solver] = []

    @cached_property
    def mirror(self) -> Sparse:
        """The transpose of `identity`, with its entries in the same order."""
        return sp.csr_array(self.identity.T)

    def factorize(self, terms: Array, diagonal: Array) -> "Ldl":
        """Return the LDLᵀ of the sum of these `terms` and a `diagonal`."""
        data = sum_by_index(self.slots, terms, self.identity.nnz)
        data[self.diagonal_slots] += diagonal
        return Ldl(self, data)

    def find(self, rows: Indices, columns: Indices) -> Indices | None:
        """Return the slots of these positions in `identity.data`, or None if one is missing."""
        keys = self._keys_of(rows, columns)
        slots = np.searchsorted(self._keys, keys)
        return slots if np.array_equal(self._keys[slots], keys) else None

    def widened(self, rows: Indices, columns: Indices) -> "SymmetricPattern":
        """Return a pattern that also holds these positions, whose `slots` come last."""
        old_rows, old_columns = np.divmod(self._keys, self.size)
        return SymmetricPattern(
            np.append(old_rows, rows), np.append(old_columns, columns), self.size
        )

    def _keys_of(self, rows: Indices, columns: Indices) -> Indices:
        """Return max(i, j) size + min(i, j), which sorts positions as `identity` stores them."""
        later = np.maximum(rows, columns).astype(np.int64)
        return np.asarray(later * self.size + np.minimum(rows, columns))


def _distinct(keys: Indices) -> tuple[Indices, Indices]:
    """Return np.unique with its inverse, by a sort that is quick on nearly sorted keys."""
    order = np.argsort(keys, kind="stable")
    is_new = np.diff(keys[order], prepend=-1) > 0
    slots = np.empty_like(order)
    slots[order] = np.cumsum(is_new) - 1
    return keys[order[is_new]], slots


class Ldl:
    """An LDLᵀ without pivoting. Once it is dropped, its solver and its ordering are reused."""

    def __init__(self, pattern: SymmetricPattern, data: Array) -> None:
        self._idle = pattern.idle_solvers
        self._solver = self._idle.pop() if self._idle else qdldl.Solver(pattern.identity, True)
        self._solver.update(with_entries(pattern.identity, data), True)
        # At a zero pivot qdldl stops without an error, and keeps the rest of its last factor.
        self.pivots: Array = self._solver.factors()[1]
        self.has_failed = not (self.pivots.all() and all_finite(self.pivots))

    def __del__(self) -> None:
        if hasattr(self, "_solver"):
            self._idle.append(self._solver)

    def solve(self, rhs: Array) -> Array:
        return np.full(rhs.size, np.nan) if self.has_failed else self._solver.solve(rhs)


class _FeralSolvers(threading.local):
    """This thread's solvers, by their owners. feral lets no other thread use or drop them."""

    def __init__(self) -> None:
        self._by_owner: dict[weakref.ref[PivotedLdl], feral.Solver] = {}

    def of(self, owner: "weakref.ref[PivotedLdl]") -> feral.Solver:
        if owner not in self._by_owner:
            self._by_owner = {key: solver for key, solver in list(self._by_owner.items()) if key()}
            self._by_owner[owner] = feral.Solver(parallel=False, scaling="none", ordering="amd")
        return self._by_owner[owner]

    def drop(self, owner: "weakref.ref[PivotedLdl]") -> None:
        self._by_owner.pop(owner, None)


class PivotedLdl:
    """A supernodal LDLᵀ with Bunch and Kaufman's pivots. It keeps its ordering between matrices."""

    _solvers = _FeralSolvers()

    def __init__(self, pattern: SymmetricPattern) -> None:
        self._key = weakref.ref(self)
        hash(self._key)  # a reference keeps its hash, but cannot get one once it is dead
        self.pattern = pattern
        # feral takes the lower triangle. Each entry's value here is its slot in the upper one.
        upper = pattern.identity
        lower = sp.csr_array(with_entries(upper, np.arange(upper.nnz, dtype=float)))
        self._order = lower.data.astype(np.intp)
        self._rows, self._columns = lower.indices, row_of_entries(lower)
        starts, rows = lower.indptr.astype(np.int64), lower.indices.astype(np.int64)
        self._matrix = feral.CscMatrix(pattern.size, starts, rows, lower.data)

    def __del__(self) -> None:
        self._solvers.drop(self._key)

    def factorize(self, data: Array, weights: Array) -> int | None:
        """Factorise W M W, for the entries `data` of M and W = diag(weights).

        Return the count of positive eigenvalues, or None on failure.
        """
        entries = data[self._order] * weights[self._rows] * weights[self._columns]
        if not all_finite(entries):
            return None
        self._weights = weights
        self._thread = threading.current_thread()
        self._matrix.set_values(entries)
        try:
            inertia = self._solvers.of(self._key).factor(self._matrix)[1]
        except feral.FeralError:
            return None
        return None if inertia is None else inertia.n_pos

    def solve(self, rhs: Array) -> Array:
        if not all_finite(scaled := self._weights * rhs):
            return np.full(rhs.size, np.nan)
        solver = self._solvers.of(self._key)
        if self._thread is not threading.current_thread():
            self._thread = threading.current_thread()
            solver.factor(self._matrix)
        return np.asarray(self._weights * solver.solve(scaled))
