"""Constraints in which the rows with a vanishing gradient are replaced by their square roots."""

from typing import Any

import numpy as np

from implicit_manifolds.common.arrays import Array, Mask
from implicit_manifolds.common.intervals import Box, join_boxes
from implicit_manifolds.linalg.hessian import Hessian
from implicit_manifolds.linalg.jacobian import Jacobian, as_jacobian
from implicit_manifolds.problem.constraints import Constraints, Leaf


class RootedConstraints(Constraints):
    """Where u² = 0 has no gradient, |u| = √level has one, and lies within the tolerance.

    The rows with a `level` that is not zero are replaced. `origins` are the limits that they touch.
    """

    def __init__(self, plain: Constraints, origins: Array, levels: Array, why: str) -> None:
        self._plain, self._origins, self.why_rooted = plain, origins, why
        self._is_rooted: Mask = levels != 0
        sides = (plain.limits.lower, plain.limits.upper)
        self.limits = Box(
            *(np.where(self._is_rooted, np.sqrt(np.abs(levels)), side) for side in sides)
        )
        self.box = join_boxes([plain.bounds, self.limits])
        for name in _OF_THE_PLAIN_ROWS:
            setattr(self, name, getattr(plain, name))

    def __getattr__(self, name: str) -> Any:
        if name.startswith("__"):
            raise AttributeError(name)
        return getattr(self._plain, name)

    @property
    def factors(self) -> list[Constraints]:
        return self._plain.factors

    @property
    def leaves(self) -> list[Leaf]:
        return self._plain.leaves

    def values(self, x: Array) -> Array:
        values = self._plain.values(x)
        return np.where(self._is_rooted, np.sqrt(np.abs(values - self._origins)), values)

    def jacobian(self, x: Array, *, is_rough: bool = False) -> Jacobian:
        return as_jacobian(self._plain.jacobian(x).matrix).scaled_rows(self._slopes(x))

    def hessian(self, x: Array, multipliers: Array, *, is_rough: bool = False) -> Hessian:
        """Return it up to a term along the normals, which no tangent vector sees."""
        return self._plain.hessian(x, multipliers * self._slopes(x))

    def verify(
        self, x: Array, weights: Array, scale: float = 0.0, residual: Array | None = None
    ) -> bool:
        return self._plain.verify(x, weights * self._slopes(x), scale, residual)

    def measured_noise(self) -> Array | None:
        return None

    def _slopes(self, x: Array) -> Array:
        excess = self._plain.values(x) - self._origins
        return np.where(self._is_rooted, np.sign(excess) / (2 * np.sqrt(np.abs(excess))), 1.0)


_OF_THE_PLAIN_ROWS = (
    "curved_functions",
    "describe",
    "has_misled",
    "kept",
    "plain_values",
    "row_name",
    "variable_name",
    "violation",
    "was_just_evaluated",
)
