"""What all models on an implicit set share: how far their point is from the KKT conditions.

With r = ∇f + Jᵀλ, an entry of r counts in proportion to the room that descent has in that entry, up
to one unit. So one number covers stationarity, complementarity and the multipliers' signs.
"""

from typing import Any

import numpy as np

from implicit_manifolds.common.arrays import EPSILON, TINY, Array, max_norm, norm
from implicit_manifolds.common.caching import cached_property
from implicit_manifolds.constraints.multipliers import Multipliers
from implicit_manifolds.geometry.curves import BoundSlacks
from implicit_manifolds.geometry.frame import PrimalDual
from implicit_manifolds.optimizer.model import Context, Model
from implicit_manifolds.variables.form import Form

#: A bound is idle if its multiplier is below this share of the gradient.
IDLE = 1e-6
# Above this KKT error, the scaled one cannot change any decision.
_NEAR = 1e-3


class ConstrainedModel(Model):
    def __init__(
        self, primal_dual: PrimalDual, bound_slacks: BoundSlacks, cost: float, context: Context
    ) -> None:
        self.primal_dual, self.bound_slacks, self.cost, self.context = (
            primal_dual,
            bound_slacks,
            cost,
            context,
        )
        here = primal_dual.linearization
        self.point = here.x
        context.scale.note(cost, max_norm(primal_dual.euclidean_gradient * here.variable_scale))
        self.kkt_error = self.error = plain_error(primal_dual, bound_slacks)
        if self.kkt_error <= max(_NEAR, context.tolerance):
            self.error = max(
                self.kkt_error, scaled_error(primal_dual, bound_slacks, self.gradient_size)
            )

    @property
    def form(self) -> Form:
        return self.primal_dual.linearization.system.form

    def inner(self, vector_a: Array, vector_b: Array) -> float:
        return float(vector_a.dot(vector_b))

    @cached_property
    def gradient_norm(self) -> float:
        residual = self.primal_dual.residual
        return norm(self.bound_slacks.speed(self.bound_slacks.pushed_at(residual)) * residual)

    @property
    def dimension(self) -> int:
        return int(self.point.size)

    @cached_property
    def gradient_size(self) -> float:
        return cost_scale(self.primal_dual, self.context.scale.floor_at(self.cost))

    @property
    def noise(self) -> float:
        return super().noise + self._rounding

    @cached_property
    def _rounding(self) -> float:
        """In x, and the price of the constraints' residuals."""
        here = self.primal_dual.linearization
        residuals = here.system.limits.excess(here.values) + here.noise
        in_x = norm(self.primal_dual.euclidean_gradient * here.x)
        return EPSILON * in_x + 2 * float(np.abs(self.primal_dual.multipliers) @ residuals)

    @property
    def initial_trust_radius(self) -> float:
        scale = self.primal_dual.linearization.variable_scale
        return max(1.0, norm(np.minimum(np.abs(self.point), scale) / (scale + TINY)))

    @property
    def violation(self) -> float:
        here = self.primal_dual.linearization
        return max_norm(here.system.limits.excess(here.values))

    @property
    def multipliers(self) -> Multipliers:
        primal_dual, system = self.primal_dual, self.primal_dual.linearization.system
        residual = primal_dual.residual[: self.point.size]
        if self.is_by_differences or system.is_by_differences:
            residual = np.where(system.bounds.fixed, np.nan, residual)
        return Multipliers.of(system, primal_dual.multipliers, residual)

    @property
    def euclidean_gradient(self) -> Any:
        """Differences cannot tell the slope in a variable that is fixed."""
        system = self.primal_dual.linearization.system
        is_unknown = system.bounds.fixed & self.is_by_differences
        return system.form.shaped(np.where(is_unknown, np.nan, self.primal_dual.euclidean_gradient))


# The weight at which the default tolerance puts such an entry within 1e-6 of its bound.
_DEGENERATE = 2e-2


def plain_error(primal_dual: PrimalDual, bound_slacks: BoundSlacks) -> float:
    """The unit of a variable is 1, and the error is relative to max(1, |∇f|)."""
    here, residual = primal_dual.linearization, primal_dual.residual
    system, n = here.system, here.x.size
    errors = np.abs(residual)
    room = bound_slacks.ahead(residual[bound_slacks.index] > 0)
    complementarity = errors[bound_slacks.index] * room
    errors[n:] *= np.maximum(here.plain_row_lengths, 1.0)
    errors[bound_slacks.index] = np.fmin(
        errors[bound_slacks.index], complementarity
    )  # 0 * inf is NaN
    errors[system.box.fixed] = 0.0
    worst = max(max_norm(errors), _doubt(primal_dual))
    return worst / max(1.0, max_norm(primal_dual.euclidean_gradient))


def _doubt(primal_dual: PrimalDual) -> float:
    """Near a singular point, huge multipliers balance any gradient. That is no KKT point."""
    here = primal_dual.linearization
    violation = np.maximum(here.system.limits.excess(here.values) - 2 * here.noise, 0.0)
    return max_norm(primal_dual.multipliers * (violation + 50 * EPSILON * here.plain_row_lengths))


def scaled_error(primal_dual: PrimalDual, bound_slacks: BoundSlacks, gradient_size: float) -> float:
    """The unit of each entry is its scale, and the error is relative to `gradient_size`.

    A dual and a slack that are both small have a tiny product, so the lesser of them counts too.
    """
    errors = np.abs(primal_dual.residual) * bound_slacks.scale / gradient_size
    dual = errors[bound_slacks.index]
    room = np.minimum(
        bound_slacks.ahead(primal_dual.residual[bound_slacks.index] > 0) / bound_slacks.own_scale,
        1.0,
    )
    errors[bound_slacks.index] = np.maximum(dual * room, _DEGENERATE * np.minimum(dual, room))
    return float(errors.max())


def cost_scale(primal_dual: PrimalDual, floor: float) -> float:
    """The size of the cost's terms, which does not depend on the variables' units.

    A slope that a bound bears says nothing of the others, and is without limit at a pole.
    """
    here = primal_dual.linearization
    reach, bounds = here.x, here.system.bounds
    if not bounds.is_free:
        reach = np.minimum(np.minimum(np.abs(here.x), here.variable_scale), bounds.slack(here.x))
    return max(max_norm(primal_dual.euclidean_gradient * reach), floor, TINY)
