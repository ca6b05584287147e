"""Choose the kind of factorisation: in the small space, diagonal, dense, sparse or iterative."""

from typing import cast

import numpy as np
import scipy.sparse as sp

from implicit_manifolds.common.arrays import Array, Sparse, same_pattern
from implicit_manifolds.common.validation import require_dense_fits
from implicit_manifolds.errors import DenseLimitError
from implicit_manifolds.linalg.dense_factors import factorize_dense
from implicit_manifolds.linalg.diagonal_factors import DiagonalFactorization, separate_rows
from implicit_manifolds.linalg.factorization import Factorization, NoRows, ScaledJacobian
from implicit_manifolds.linalg.iterative_factors import IterativeFactorization
from implicit_manifolds.linalg.product_rows import ProductJacobian
from implicit_manifolds.linalg.small_space import SmallSpaceFactorization, suits_small_space
from implicit_manifolds.linalg.sparse_factors import TALL, GramPattern, SparseFactorization

# A sparse matrix is made dense if it and its Gram matrix have up to this many entries in all.
_SMALL_MATRIX = 10_000
# A tall dense matrix is factorised as a sparse one past this many rows.
_MANY_ROWS = 200
# Up to this many multiplications, a sparse factor is formed without a trial of iterations.
_QUICK_WORK = 5e8
# A large Jacobian is allowed this many multiplications for each of its entries instead.
_QUICK_WORK_PER_ENTRY = 2e3


class FactorizationChoice:
    """Factorises one Jacobian after another, and keeps the analysis of a sparse pattern."""

    def __init__(self, dense_limit: float) -> None:
        self._dense_limit = dense_limit
        self._pattern: GramPattern | None = None
        self._is_iterative = self._iterations_have_failed = False

    def __call__(self, matrix: ScaledJacobian) -> Factorization:
        if not matrix.rows:
            return NoRows(matrix)
        operator = matrix.operator
        if isinstance(operator, ProductJacobian) and suits_small_space(matrix, operator.rows):
            return SmallSpaceFactorization(matrix, operator, self._dense_limit)
        if operator.is_matrix_free:
            return self._iterative(matrix)
        jacobian = matrix.operator.matrix
        if matrix.rows > 1 and (separate := separate_rows(matrix.operator)) is not None:
            return DiagonalFactorization(matrix, *separate)
        if isinstance(jacobian, np.ndarray):
            if _is_tall(matrix):
                return self._sparse(
                    ScaledJacobian(_with_every_entry(jacobian), matrix.speed, matrix.rank_tolerance)
                )
        elif self._is_better_dense(jacobian):
            matrix = ScaledJacobian(jacobian.toarray(), matrix.speed, matrix.rank_tolerance)
        else:
            return self._sparse(matrix)
        require_dense_fits(matrix.rows, matrix.speed.size, self._dense_limit, "The SVD")
        return factorize_dense(matrix)

    def _iterative(self, matrix: ScaledJacobian) -> Factorization:
        """Solve by iterations, or densely once they have failed on an earlier matrix."""
        if self._iterations_have_failed:
            return factorize_dense(matrix, self._dense_limit)
        return IterativeFactorization(matrix, self._dense_limit, self._note_failure)

    def _note_failure(self) -> None:
        self._iterations_have_failed = True

    def _is_better_dense(self, jacobian: Sparse) -> bool:
        """Return whether a matrix is tiny or mostly full. Dense is then safer, and no slower."""
        rows, columns = jacobian.shape
        size = rows * (rows + columns)
        return size <= max(_SMALL_MATRIX, 3 * jacobian.nnz) and 8 * size <= self._dense_limit

    def _sparse(self, matrix: ScaledJacobian) -> Factorization:
        jacobian = cast(Sparse, matrix.jacobian)
        if self._pattern is None or not same_pattern(self._pattern.jacobian, jacobian):
            pattern = GramPattern(jacobian)
            self._is_iterative = self._needs_iterations(matrix, pattern)
            self._pattern = pattern
        if self._is_iterative:
            return self._iterative(matrix)
        return SparseFactorization(matrix, self._pattern)

    def _needs_iterations(self, matrix: ScaledJacobian, pattern: GramPattern) -> bool:
        """Return whether the sparse factor would fill in, and a trial of iterations converges.

        Raises DenseLimitError if the trial fails and the factor is too large.
        """
        quick_work = max(_QUICK_WORK, _QUICK_WORK_PER_ENTRY * pattern.jacobian.nnz)
        fill = pattern.fill(quick_work)
        if fill.work <= quick_work:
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
    """Return whether rows far outnumber variables. A Aᵀ is then a diagonal with a thin border."""
    return matrix.rows > max(_MANY_ROWS, TALL * matrix.variables)


def _with_every_entry(matrix: Array) -> Sparse:
    """Return a CSR matrix that stores zeros too, so that its pattern is the same at every point."""
    rows, columns = matrix.shape
    index = (np.tile(np.arange(columns), rows), np.arange(rows + 1) * columns)
    return sp.csr_array((matrix.ravel(), *index), shape=(rows, columns))
