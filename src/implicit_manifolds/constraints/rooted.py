"""A constraint written as a square, replaced by its root so that a run can get near the answer."""

import numpy as np
import scipy.sparse as sp

from implicit_manifolds.common.arrays import Array, Mask, Matrix
from implicit_manifolds.common.intervals import Box, join_boxes
from implicit_manifolds.constraints.system import System
from implicit_manifolds.derivatives.hessian import Hessian


class RootedSystem(System):
    """Where u² = 0 has no gradient, |u| = √level has one, and lies within the tolerance.

    The rows with a `level` that is not zero are replaced. `origins` are the limits that they touch.
    """

    def __init__(self, plain: System, origins: Array, levels: Array) -> None:
        vars(self).update(vars(plain))
        self._plain, self._origins = plain, origins
        self._is_rooted: Mask = levels != 0
        sides = (plain.limits.lower, plain.limits.upper)
        self.limits = Box(
            *(np.where(self._is_rooted, np.sqrt(np.abs(levels)), side) for side in sides)
        )
        self.box = join_boxes([self.bounds, self.limits])

    def values(self, x: Array) -> Array:
        values = self._plain.values(x)
        return np.where(self._is_rooted, np.sqrt(np.abs(values - self._origins)), values)

    def was_just_evaluated(self, x: Array) -> bool:
        return self._plain.was_just_evaluated(x)

    def jacobian(self, x: Array, *, is_rough: bool = False) -> Matrix:
        slopes, jacobian = self._slopes(x), self._plain.jacobian(x)
        if isinstance(jacobian, np.ndarray):
            return slopes[:, None] * jacobian
        return sp.csr_array(sp.diags_array(slopes) @ jacobian)

    def hessian(self, x: Array, multipliers: Array, *, is_rough: bool = False) -> Hessian:
        """Up to a term along the normals, which no tangent vector sees."""
        return self._plain.hessian(x, multipliers * self._slopes(x))

    def verify(
        self, x: Array, weights: Array, scale: float = 0.0, residual: Array | None = None
    ) -> bool:
        return self._plain.verify(x, weights * self._slopes(x), scale, residual)

    def violation(self, x: Array) -> float:
        return self._plain.violation(x)

    def _slopes(self, x: Array) -> Array:
        excess = self._plain.values(x) - self._origins
        return np.where(self._is_rooted, np.sign(excess) / (2 * np.sqrt(np.abs(excess))), 1.0)
