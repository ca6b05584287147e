"""Solve with A Aᵀ by conjugate gradients, where its sparse factor would be too full."""

import numpy as np
from scipy.sparse.linalg import LinearOperator, cg

from implicit_manifolds.common.arrays import Array, inverse_lengths, squares, times
from implicit_manifolds.linalg.gram.interface import Factorization, ScaledJacobian

_ACCURACY = 1e-12
_MAX_ITERATIONS = 500


class IterativeFactorization(Factorization):
    """It cannot tell redundant rows, which do no harm but count towards `rank`."""

    is_accurate = True  # a second run would do no better than the first

    def __init__(self, matrix: ScaledJacobian) -> None:
        super().__init__(matrix)
        scaled = matrix.scaled
        lengths = times(squares(scaled), np.ones(matrix.variables))
        self._unit = unit = inverse_lengths(lengths + matrix.shift)
        transposed, shift = scaled.T, matrix.shift * unit**2 + _ACCURACY
        self._gram = LinearOperator(
            (matrix.rows, matrix.rows),
            matvec=lambda y: unit * (scaled @ (transposed @ (unit * y))) + shift * y,
            dtype=float,
        )

    def solve(self, rhs: Array) -> Array:
        return self._solve(rhs, _ACCURACY)[0]

    def converges(self) -> bool:
        """Whether the matrix is conditioned well enough, by a trial."""
        vector = np.random.default_rng(0).normal(size=self.matrix.speed.size)
        return self._solve(self.matrix.times(vector), _ACCURACY**0.5)[1]

    def _solve(self, rhs: Array, accuracy: float) -> tuple[Array, bool]:
        found, failure = cg(self._gram, self._unit * rhs, rtol=accuracy, maxiter=_MAX_ITERATIONS)
        return np.asarray(self._unit * found), not failure
