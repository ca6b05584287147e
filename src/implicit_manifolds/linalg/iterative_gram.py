"""Solves with A Aᵀ by conjugate gradients, from products with the Jacobian alone."""

import numpy as np

from implicit_manifolds.common.arrays import Array, inverse_lengths
from implicit_manifolds.linalg.dense_gram import Factorization, ScaledJacobian
from implicit_manifolds.linalg.jacobian import Jacobian

_ACCURACY = 1e-12
_MAX_ITERATIONS = 500
_FEW_ITERATIONS = 30
# Estimated row lengths within this factor of the typical one are taken as equal.
_ALIKE = 30.0


class IterativeFactorization(Factorization):
    """It cannot tell redundant rows, which do no harm but count towards `rank`."""

    is_accurate = True  # a second run would do no better than the first

    def __init__(self, matrix: ScaledJacobian) -> None:
        super().__init__(matrix)
        lengths = matrix.operator.row_lengths(matrix.speed[: matrix.variables])[0]
        if matrix.operator.is_matrix_free and lengths.any():
            # The error of an estimate would spread a spectrum that is otherwise one cluster.
            typical = np.median(lengths[lengths > 0])
            is_alike = (lengths * _ALIKE > typical) & (lengths < _ALIKE * typical)
            lengths = np.where(is_alike, typical, lengths)
        self._unit = inverse_lengths(lengths**2 + matrix.shift)

    def solve(self, rhs: Array) -> Array:
        return self._solve(rhs, _ACCURACY)[0]

    def converges(self, max_iterations: int = _MAX_ITERATIONS) -> bool:
        """Say whether the matrix is conditioned well enough, by a trial."""
        vector = np.random.default_rng(0).normal(size=self.matrix.speed.size)
        return self._solve(self.matrix.times(vector), _ACCURACY**0.5, max_iterations)[1]

    def _solve(
        self, rhs: Array, accuracy: float, max_iterations: int = _MAX_ITERATIONS
    ) -> tuple[Array, bool]:
        """Run CG, and stop where rounding has left a part that redundant rows cannot remove."""
        matrix, unit = self.matrix, self._unit
        solution, residual = np.zeros(rhs.size), unit * rhs
        direction, squared = residual, float(residual.dot(residual))
        goal = accuracy**2 * squared
        for _ in range(max_iterations):
            if not squared > goal:
                return unit * solution, True
            normal = matrix.transpose_times(unit * direction)
            if not (curvature := normal.dot(normal)) > _ACCURACY * direction.dot(direction):
                break
            length = squared / curvature
            solution += length * direction
            residual = residual - length * unit * matrix.times(normal)
            previous, squared = squared, float(residual.dot(residual))
            direction = residual + (squared / previous) * direction
        return unit * solution, False


def suits_iterations(jacobian: Jacobian) -> bool:
    """Say whether CG solves with J Jᵀ in few iterations."""
    speed = np.append(np.ones(jacobian.shape[1]), np.zeros(jacobian.shape[0]))
    return IterativeFactorization(ScaledJacobian(jacobian, speed)).converges(_FEW_ITERATIONS)
