"""Newton steps from a warm start, which hold the bounds that held before and mend that choice."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace

import numpy as np

from implicit_manifolds.common.arrays import Array, max_norm
from implicit_manifolds.linalg.hessian import Hessian
from implicit_manifolds.problem import tolerances
from implicit_manifolds.problem.iterate import Iterate
from implicit_manifolds.solver.steps.context import Context
from implicit_manifolds.solver.steps.model import LowCurvature, Step, StepModel
from implicit_manifolds.solver.steps.sqp import reduced_gradient
from implicit_manifolds.solver.subproblems.active_set import ActiveSet, Binding
from implicit_manifolds.solver.subproblems.kkt_choice import choose_kkt


@dataclass(frozen=True)
class Guess:
    """The rows' multipliers, and the dual on each entry of w: zero where no bound holds it."""

    multipliers: Array
    duals: Array


def active_set_model(
    here: Iterate, guess: Guess, context: Context, hessian_at: Callable[[Iterate], Hessian]
) -> "ActiveSetModel | None":
    """Return None if a factorisation would be dear, or if the guess cannot be mended."""
    hessian = hessian_at(here.with_multipliers(guess.multipliers))
    if not (choice := choose_kkt(here, hessian)).is_cheap:
        return None
    size = max(max_norm(here.gradient * here.variable_scale), context.scale.slope) or 1.0
    program = ActiveSet(here, choice.solver, size)
    if (binding := program.solve(hessian, here.gradient, guess.duals)) is None:
        return None
    return ActiveSetModel(here, context, program, binding, hessian_at)


class ActiveSetModel(StepModel):
    """Vectors are changes of x."""

    patience, is_provisional = 5, True

    def __init__(
        self,
        here: Iterate,
        context: Context,
        program: ActiveSet,
        binding: Binding,
        hessian_at: Callable[[Iterate], Hessian],
    ) -> None:
        super().__init__(here.with_multipliers(binding.multipliers), context)
        self._program, self._binding, self._hessian_at = program, binding, hessian_at
        self.gradient = reduced_gradient(self.iterate)

    def steps(self) -> Iterator[Step]:
        yield Step(self._binding.step, self._binding.curvature)

    def retract(self, step: Array) -> Array | None:
        return self._program.land(step, self._binding.sides)

    def successor(self, there: Iterate) -> StepModel | None:
        """The last step's multipliers may already prove the point, which spares a Hessian."""
        binding, context = self._binding, self.context
        at_rest = replace(binding, step=0 * self.point, curvature=0.0)
        model = ActiveSetModel(there, context, self._program, at_rest, self._hessian_at)
        if model.optimality.is_met:
            return model
        guess = Guess(binding.multipliers, binding.duals)
        return active_set_model(there, guess, context, self._hessian_at)

    def low_curvature(self, max_products: int) -> LowCurvature | None:
        """The inertia has shown that there is no saddle, unless it took an idle bound as held."""
        here, binding = self.iterate, self._binding
        scale = np.concatenate([here.variable_scale, here.row_scale])
        is_idle = np.abs(binding.duals) * scale <= tolerances.IDLE * self.optimality.gradient_size
        is_idle &= (binding.sides != 0) & ~here.constraints.box.fixed
        return None if is_idle.any() or self._program.is_shifted else LowCurvature(self, [])
