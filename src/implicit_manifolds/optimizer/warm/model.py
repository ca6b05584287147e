"""One iterate of a warm run: a Newton step that holds the bounds which are known to bind."""

from dataclasses import replace

import numpy as np

from implicit_manifolds.common.arrays import Array, times
from implicit_manifolds.geometry.lagrangian import Balance
from implicit_manifolds.geometry.scaled_curves import Gaps
from implicit_manifolds.interior.active_set import ActiveSet, Binding
from implicit_manifolds.optimizer.constrained.model import IDLE, ConstrainedModel
from implicit_manifolds.optimizer.context import Context
from implicit_manifolds.optimizer.model import Step


class ActiveSetModel(ConstrainedModel):
    """Vectors are changes of x."""

    def __init__(
        self, balance: Balance, cost: float, context: Context, program: ActiveSet, binding: Binding
    ) -> None:
        here = balance.linearization
        super().__init__(balance, Gaps(here.system.box, here.w, here.scale), cost, context)
        self._program, self._binding = program, binding
        # The same slope along a step as the cost's own gradient has, with less rounding.
        forces = times(balance.multipliers * here.system.limits.fixed, here.jacobian)
        self.gradient = balance.euclidean_gradient + forces

    def moved_to(self, balance: Balance, cost: float) -> "ActiveSetModel":
        """At the end of the step, with no further step of its own."""
        binding = replace(self._binding, step=0 * self.point, curvature=0.0)
        return ActiveSetModel(balance, cost, self.context, self._program, binding)

    @property
    def own_step(self) -> Step:
        return Step(self._binding.step, self._binding.curvature)

    def retract(self, step: Array) -> Array | None:
        return self._program.land(step, self._binding.sides)

    @property
    def is_convex(self) -> bool:
        """The inertia has shown that, unless it took an idle bound as held."""
        here, binding = self.balance.linearization, self._binding
        scale = np.concatenate([here.variable_scale, here.row_scale])
        is_idle = np.abs(binding.forces) * scale <= IDLE * self.gradient_size
        is_idle &= (binding.sides != 0) & ~here.system.box.fixed
        return not (is_idle.any() or self._program.is_damped)
