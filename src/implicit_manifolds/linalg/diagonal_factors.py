"""Rows that share no variables, such as those of many spheres. Their Gram matrix is diagonal."""

import numpy as np

from implicit_manifolds.common.arrays import (
    TINY,
    Array,
    Indices,
    all_of,
    inverse_lengths,
)
from implicit_manifolds.common.naming import published
from implicit_manifolds.linalg.factorization import Factorization, ScaledJacobian
from implicit_manifolds.linalg.jacobian import Jacobian, SparseJacobian


def separate_rows(jacobian: Jacobian) -> tuple[Indices, Array] | None:
    """Return the row of each column and its entry there, or None if a column has several entries.

    An empty column is given to the first row.
    """
    width, matrix = jacobian.shape[1], jacobian.matrix
    if isinstance(matrix, np.ndarray):
        is_entry = matrix != 0
        if np.count_nonzero(is_entry) > width:
            return None
        rows, columns = np.divmod(np.flatnonzero(is_entry), width)
        if np.bincount(columns).max(initial=0) > 1:
            return None
        entries = matrix[rows, columns]
    else:
        sparse = jacobian if isinstance(jacobian, SparseJacobian) else SparseJacobian(matrix)
        pattern = sparse.pattern
        if not pattern.has_separate_rows:
            return None
        rows, columns, entries = pattern.rows, pattern.columns, matrix.data
    owners, slopes = np.zeros(width, np.intp), np.zeros(width)
    owners[columns], slopes[columns] = rows, entries
    return owners, slopes


@published("stored")
class DiagonalFactorization(Factorization):
    """Solves with a diagonal A Aᵀ by a division.

    Column j of the Jacobian has the one entry `slopes[j]`, in row `owners[j]`.
    """

    is_accurate = True

    def __init__(self, matrix: ScaledJacobian, owners: Indices, slopes: Array) -> None:
        super().__init__(matrix)
        if matrix.slack_speed.size:
            owners = np.concatenate([owners, np.arange(matrix.rows)])
            slopes = np.concatenate([slopes, np.full(matrix.rows, -1.0)])
        self._owners, self._entries = owners, slopes * matrix.speed
        squares = self._row_sums(self._entries * self._entries)
        self._inverse = 1 / squares if all_of(squares > TINY) else inverse_lengths(squares) ** 2

    def solve(self, rhs: Array) -> Array:
        return rhs * self._inverse

    @property
    def rank(self) -> int:
        return int(np.count_nonzero(self._inverse))

    def min_norm(self, rhs: Array) -> Array:
        return self._entries * (rhs * self._inverse)[self._owners]

    def project(self, vector: Array) -> Array:
        return self.split(vector)[0]

    def split(self, vector: Array) -> tuple[Array, Array]:
        coefficients = self._row_sums(self._entries * vector) * self._inverse
        return vector - self._entries * coefficients[self._owners], coefficients

    def dot_in_parts(self, vector_a: Array, vector_b: Array) -> Array:
        return self._row_sums(vector_a * vector_b)[self._owners]

    def dot_rows_in_parts(self, rows_a: Array, rows_b: Array) -> Array:
        return rows_a * rows_b

    def _row_sums(self, entries: Array) -> Array:
        return np.bincount(self._owners, entries, self.matrix.rows)  # type: ignore[return-value]
