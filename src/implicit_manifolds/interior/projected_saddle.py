"""The saddle-point matrix by projected CG, for problems that cannot have it factorised.

The preconditioner replaces H by a diagonal. That leaves a Jacobian with scaled columns, which the
manifold's own `factorize` takes.
"""

import time

import numpy as np

from implicit_manifolds.common.arrays import Array, norm, squares, times
from implicit_manifolds.derivatives.hessian import Hessian
from implicit_manifolds.geometry.linearization import FeasibleSet
from implicit_manifolds.linalg.gram.interface import ScaledJacobian
from implicit_manifolds.linalg.saddle.interface import Blocks, SaddleSolver

# The shares of its residual that CG leaves, of a rough solution and of a step.
_ROUGH = 1e-2
_ACCURATE = 1e-6
_MAX_ITERATIONS = 1000


class ProjectedSaddle(SaddleSolver):
    def __init__(self, feasible_set: FeasibleSet, deadline: float) -> None:
        self._factorize, self._deadline = feasible_set.factorize, deadline

    def load(self, blocks: Blocks) -> None:
        self._blocks, self._hessian = blocks, Hessian(None, blocks.matrices, blocks.products)
        self._curvature = np.abs(blocks.primal) + self._hessian.typical_diagonal(blocks.primal.size)

    def factorize(self, shift: Array) -> bool:
        """Only `solve` can tell whether H is positive definite."""
        blocks, jacobian = self._blocks, self._blocks.jacobian
        curvature = np.maximum(self._curvature + shift, 1e-10 * blocks.floor)
        self._diagonal = blocks.primal + shift
        self._speed = np.sqrt(np.concatenate([1 / curvature, blocks.dual]))
        self._factors = self._factorize(ScaledJacobian(jacobian, self._speed))
        reach = times(squares(jacobian), 1 / np.maximum(curvature, blocks.floor)) + blocks.dual
        self.weights = 1 / np.sqrt(np.concatenate([curvature, np.where(reach > 0, reach, 1.0)]))
        return True

    def estimate(self, rhs: Array) -> Array:
        n, factors = self._diagonal.size, self._factors
        forces = self._forces(rhs)
        multipliers = factors.solve(factors.matrix.times(forces) - rhs[n:])
        step = self._speed * (forces - factors.matrix.transpose_times(multipliers))
        return np.concatenate([step[:n], multipliers])

    def solve(self, rhs: Array, *, is_rough: bool = False) -> Array | None:
        n, factors = self._diagonal.size, self._factors
        step = factors.min_norm(rhs[n:])
        residual, multipliers = factors.split(self._forces(rhs) - self._times(step))
        direction, size = residual, norm(residual)
        enough = size * (_ROUGH if is_rough else _ACCURATE)
        for _ in range(_MAX_ITERATIONS):
            if not size > enough:
                break
            product = self._times(direction)
            if not (curvature := direction.dot(product)) > 0:
                return None
            step = step + size**2 / curvature * direction
            residual, change = factors.split(residual - size**2 / curvature * product)
            multipliers, previous, size = multipliers + change, size, norm(residual)
            direction = residual + (size / previous) ** 2 * direction
            if time.time() > self._deadline:
                break
        return np.concatenate([self._speed[:n] * step[:n], multipliers])

    def _forces(self, rhs: Array) -> Array:
        n = self._diagonal.size
        return np.concatenate([self._speed[:n] * rhs[:n], np.zeros(rhs.size - n)])

    def _times(self, scaled: Array) -> Array:
        n = self._diagonal.size
        step = self._speed[:n] * scaled[:n]
        forces = self._hessian(step) + self._diagonal * step
        return np.concatenate([self._speed[:n] * forces, scaled[n:]])
