"""What all models on an implicit set share: the verdict on their point."""

from functools import cached_property
from typing import Any

import numpy as np

from implicit_manifolds.common.arrays import EPSILON, TINY, Array, max_norm, norm
from implicit_manifolds.constraints.multipliers import Multipliers
from implicit_manifolds.geometry.lagrangian import Balance
from implicit_manifolds.geometry.scaled_curves import Gaps
from implicit_manifolds.optimizer.constrained import optimality
from implicit_manifolds.optimizer.context import Context
from implicit_manifolds.optimizer.model import Model
from implicit_manifolds.variables.form import Form

#: A bound is idle if its multiplier is below this share of the gradient.
IDLE = 1e-6
# Above this KKT error, the scaled one cannot change any decision.
_NEAR = 1e-3


class ConstrainedModel(Model):
    def __init__(self, balance: Balance, gaps: Gaps, cost: float, context: Context) -> None:
        self.balance, self.gaps, self.cost, self.context = balance, gaps, cost, context
        here = balance.linearization
        self.point = here.x
        context.scale.note(cost, max_norm(balance.euclidean_gradient * here.variable_scale))
        self.kkt_error = self.error = optimality.plain(balance, gaps)
        if self.kkt_error <= max(_NEAR, context.tolerance):
            self.error = max(self.kkt_error, optimality.scaled(balance, gaps, self.gradient_size))

    @property
    def form(self) -> Form:
        return self.balance.linearization.system.form

    def inner(self, vector_a: Array, vector_b: Array) -> float:
        return float(vector_a.dot(vector_b))

    @cached_property
    def gradient_norm(self) -> float:
        residual = self.balance.residual
        return norm(self.gaps.speed(self.gaps.pushed_at(residual)) * residual)

    @property
    def dimension(self) -> int:
        return int(self.point.size)

    @cached_property
    def gradient_size(self) -> float:
        return optimality.gradient_size(self.balance, self.context.scale.floor_at(self.cost))

    @property
    def noise(self) -> float:
        return super().noise + self._rounding

    @cached_property
    def _rounding(self) -> float:
        """In x, and the price of the constraints' residuals."""
        here = self.balance.linearization
        residuals = here.system.limits.excess(here.values) + here.noise
        in_x = norm(self.balance.euclidean_gradient * here.x)
        return EPSILON * in_x + 2 * float(np.abs(self.balance.multipliers) @ residuals)

    @property
    def initial_step_bound(self) -> float:
        scale = self.balance.linearization.variable_scale
        return max(1.0, norm(np.minimum(np.abs(self.point), scale) / (scale + TINY)))

    @property
    def violation(self) -> float:
        here = self.balance.linearization
        return max_norm(here.system.limits.excess(here.values))

    @property
    def multipliers(self) -> Multipliers:
        balance, system = self.balance, self.balance.linearization.system
        residual = balance.residual[: self.point.size]
        if self.is_by_differences or system.is_by_differences:
            residual = np.where(system.bounds.fixed, np.nan, residual)
        return Multipliers.of(system, balance.multipliers, residual)

    @property
    def euclidean_gradient(self) -> Any:
        """Differences cannot tell the slope in a variable that is fixed."""
        system = self.balance.linearization.system
        is_unknown = system.bounds.fixed & self.is_by_differences
        return system.form.shaped(np.where(is_unknown, np.nan, self.balance.euclidean_gradient))
