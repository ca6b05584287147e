"""Choose between the dense and the sparse factorisation."""

import numpy as np

from implicit_manifolds.arrays import Sparse, same_pattern
from implicit_manifolds.geometry.dense import factorize_dense
from implicit_manifolds.geometry.factorization import Factorization, ScaledJacobian
from implicit_manifolds.geometry.sparse import GramPattern, SparseFactorization
from implicit_manifolds.validation import require_dense_fits

_SMALL_MATRIX = 10_000


class Factorizer:
    """Factorises one Jacobian after another, and keeps the analysis of a sparse pattern."""

    def __init__(self, rank_tolerance: float, dense_limit: float) -> None:
        self._rank_tolerance, self._dense_limit = rank_tolerance, dense_limit
        self._pattern: GramPattern | None = None

    def __call__(self, matrix: ScaledJacobian) -> Factorization:
        jacobian = matrix.jacobian
        if not isinstance(jacobian, np.ndarray):
            if not self._is_better_dense(jacobian):
                return SparseFactorization(matrix, self._analysed(jacobian))
            matrix = ScaledJacobian(jacobian.toarray(), matrix.speed)
        require_dense_fits(matrix.rows, matrix.speed.size, self._dense_limit, "The SVD")
        return factorize_dense(matrix, self._rank_tolerance)

    def _is_better_dense(self, jacobian: Sparse) -> bool:
        """The SVD is safer, and no slower on a matrix that is tiny or mostly full."""
        rows, columns = jacobian.shape
        size = rows * (rows + columns)
        return size <= max(_SMALL_MATRIX, 3 * jacobian.nnz) and 8 * size <= self._dense_limit

    def _analysed(self, jacobian: Sparse) -> GramPattern:
        if self._pattern is None or not same_pattern(self._pattern.jacobian, jacobian):
            self._pattern = GramPattern(jacobian)
        return self._pattern
