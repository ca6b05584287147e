"""Solves with A Aᵀ for a sparse Jacobian by LDLᵀ, and the choice among all factorisations.

A column with many entries would fill the Gram matrix, so such columns C form a border instead:
the Schur complement of [[G, C], [Cᵀ, -I]] is G + C Cᵀ.
"""

from typing import cast

import numpy as np
import scipy.sparse as sp

from implicit_manifolds.common.arrays import (
    Array,
    Indices,
    Mask,
    Sparse,
    inverse_lengths,
    row_of_entries,
    same_pattern,
    sum_by_index,
)
from implicit_manifolds.common.caching import cached_property
from implicit_manifolds.common.validation import require_dense_fits
from implicit_manifolds.errors import DenseLimitError
from implicit_manifolds.linalg.dense_gram import (
    Factorization,
    NoRows,
    ScaledJacobian,
    factorize_dense,
)
from implicit_manifolds.linalg.fill import Fill, predict_fill
from implicit_manifolds.linalg.iterative_gram import IterativeFactorization
from implicit_manifolds.linalg.ldl import SymmetricPattern

# Added to the unit diagonal, so that redundant rows leave small pivots and not zeros.
_REGULARIZATION = 1e-13
_BORDERED_REGULARIZATION = 1e-10
_SMALL_PIVOT = 1e-7
#: With this many rows for each column, the Gram matrix is a diagonal and a thin border.
TALL = 4
# The rows of a column form a full block of the Gram matrix, and large blocks that overlap fill it.
_LARGEST_CLIQUE = 100


class GramPattern:
    """Which products of the Jacobian's entries make up the Gram matrix. Found once a pattern."""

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
        return predict_fill(*self._entries, enough)

    @cached_property
    def symmetric(self) -> SymmetricPattern:
        return SymmetricPattern(*self._entries)


def _crowded_columns(counts: Indices) -> Mask:
    """The fullest columns, as few as keep the Gram matrix about as sparse as the Jacobian."""
    order = np.argsort(counts, kind="stable")
    crowded = np.empty(counts.size, dtype=bool)
    crowded[order] = np.cumsum(counts[order] ** 2.0 / 2) > 20 * counts.sum() + 1e4
    return crowded | (counts > _LARGEST_CLIQUE)


def _pairs(entries: Indices, jacobian: Sparse) -> tuple[Indices, Indices]:
    """Every unordered pair of entries in one column, each entry with itself included."""
    entries = entries[np.argsort(jacobian.indices[entries], kind="stable")]
    columns, position = jacobian.indices[entries], np.arange(entries.size)
    partners = np.searchsorted(columns, columns, side="right") - position
    first = np.repeat(position, partners)
    offset = np.arange(first.size) - np.repeat(np.cumsum(partners) - partners, partners)
    return entries[first], entries[first + offset]


class SparseFactorization(Factorization):
    def __init__(self, matrix: ScaledJacobian, pattern: GramPattern) -> None:
        super().__init__(matrix)
        data = np.asarray(matrix.scaled.data)
        self._unit = inverse_lengths(
            sum_by_index(pattern.rows, data**2, matrix.rows) + matrix.shift
        )
        data = data * self._unit[pattern.rows]
        self._padding = np.zeros(pattern.border_size)
        floor = _BORDERED_REGULARIZATION if pattern.border_size else _REGULARIZATION
        terms = np.concatenate([data[pattern.first] * data[pattern.second], data[pattern.border]])
        for shift in (floor, 1e3 * floor):  # rounding can cancel the first
            diagonal = np.concatenate([matrix.shift * self._unit**2 + shift, self._padding - 1])
            self._ldl = pattern.symmetric.factorize(terms, diagonal)
            if not self._ldl.has_failed:
                break

    def solve(self, rhs: Array) -> Array:
        solution = self._ldl.solve(np.concatenate([self._unit * rhs, self._padding]))
        return self._unit * solution[: rhs.size]

    @property
    def rank(self) -> int:
        # A row that only the border supports has a small pivot, and leaves the border a huge one.
        pivots = self._ldl.pivots
        return int(np.sum(pivots > _SMALL_PIVOT) + np.sum(pivots < -1 / _SMALL_PIVOT))


# The SVD takes a sparse matrix of up to this many entries, and a tall one of up to so many rows.
_SMALL_MATRIX = 10_000
_MANY_ROWS = 200
# A sparse factor is formed without further thought up to this work, or this much for each entry.
_QUICK = 5e8
_QUICK_AN_ENTRY = 2e3


class FactorizationChoice:
    """Factorises one Jacobian after another, and keeps the analysis of a sparse pattern."""

    def __init__(self, dense_limit: float) -> None:
        self._dense_limit = dense_limit
        self._pattern: GramPattern | None = None
        self._is_iterative = False

    def __call__(self, matrix: ScaledJacobian) -> Factorization:
        if not matrix.rows:
            return NoRows(matrix)
        if matrix.operator.is_matrix_free:
            return IterativeFactorization(matrix)
        jacobian = matrix.jacobian
        if isinstance(jacobian, np.ndarray):
            if _is_tall(matrix):
                return self._sparse(ScaledJacobian(_with_every_entry(jacobian), matrix.speed))
        elif self._is_better_dense(jacobian):
            matrix = ScaledJacobian(jacobian.toarray(), matrix.speed, matrix.rank_tolerance)
        else:
            return self._sparse(matrix)
        require_dense_fits(matrix.rows, matrix.speed.size, self._dense_limit, "The SVD")
        return factorize_dense(matrix)

    def _is_better_dense(self, jacobian: Sparse) -> bool:
        """The SVD is safer, and no slower on a matrix that is tiny or mostly full."""
        rows, columns = jacobian.shape
        size = rows * (rows + columns)
        return size <= max(_SMALL_MATRIX, 3 * jacobian.nnz) and 8 * size <= self._dense_limit

    def _sparse(self, matrix: ScaledJacobian) -> Factorization:
        jacobian = cast(Sparse, matrix.jacobian)
        if self._pattern is None or not same_pattern(self._pattern.jacobian, jacobian):
            pattern = GramPattern(jacobian)
            self._pattern, self._is_iterative = pattern, self._needs_iterations(matrix, pattern)
        if self._is_iterative:
            return IterativeFactorization(matrix)
        return SparseFactorization(matrix, self._pattern)

    def _needs_iterations(self, matrix: ScaledJacobian, pattern: GramPattern) -> bool:
        quick = max(_QUICK, _QUICK_AN_ENTRY * pattern.jacobian.nnz)
        fill = pattern.fill(quick)
        if fill.work <= quick:
            return False
        if IterativeFactorization(matrix).converges():
            return True
        if not fill.fits(self._dense_limit):
            raise DenseLimitError(
                f"The sparse factor of the constraints' Jacobian would fill in, to about "
                f"{16 * fill.entries:.1g} bytes and {fill.work:.1g} operations, and the Jacobian "
                "is too ill-conditioned for iterations. Reformulate the constraints, or raise "
                f"dense_limit to {2 * max(16 * fill.entries, fill.work / 20):.1g} and wait."
            )
        return False


def _is_tall(matrix: ScaledJacobian) -> bool:
    """Many inequalities on few variables: the Gram matrix is a diagonal plus a thin border."""
    return matrix.rows > max(_MANY_ROWS, 4 * matrix.variables)


def _with_every_entry(matrix: Array) -> Sparse:
    """Zeros are stored too, so that the pattern stays the same from point to point."""
    rows, columns = matrix.shape
    index = (np.tile(np.arange(columns), rows), np.arange(rows + 1) * columns)
    return sp.csr_array((matrix.ravel(), *index), shape=(rows, columns))
