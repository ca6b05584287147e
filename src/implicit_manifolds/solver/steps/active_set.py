"""Newton steps from a warm start, which begin from the earlier active set and correct it."""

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
    iterate: Iterate, guess: Guess, context: Context, hessian_at: Callable[[Iterate], Hessian]
) -> "ActiveSetModel | None":
    """Solve the quadratic program at an iterate from a guess of its duals, and return its model.

    Return None if a factorisation would be expensive, or if the active set does not settle.
    """
    hessian = hessian_at(iterate.with_multipliers(guess.multipliers))
    if not (choice := choose_kkt(iterate, hessian)).is_cheap:
        return None
    size = max(max_norm(iterate.gradient * iterate.variable_scale), context.scale.slope) or 1.0
    program = ActiveSet(iterate, choice.solver, size)
    if (binding := program.solve(hessian, iterate.gradient, guess.duals)) is None:
        return None
    return ActiveSetModel(iterate, context, program, binding, hessian_at)


class ActiveSetModel(StepModel):
    """The step of a quadratic program that `ActiveSet` has solved. Vectors are changes of x."""

    patience = 5
    is_provisional = True

    def __init__(
        self,
        iterate: Iterate,
        context: Context,
        program: ActiveSet,
        binding: Binding,
        hessian_at: Callable[[Iterate], Hessian],
    ) -> None:
        super().__init__(iterate.with_multipliers(binding.multipliers), context)
        self._program, self._binding, self._hessian_at = program, binding, hessian_at
        self.gradient = reduced_gradient(self.iterate)

    def steps(self) -> Iterator[Step]:
        yield Step(self._binding.step, self._binding.curvature)

    def retract(self, step: Array) -> Array | None:
        return self._program.land(step, self._binding.sides)

    def successor(self, next_iterate: Iterate) -> StepModel | None:
        """Return the next model, with no new Hessian if the last multipliers pass the KKT test."""
        binding, context = self._binding, self.context
        at_rest = replace(binding, step=0 * self.point, curvature=0.0)
        model = ActiveSetModel(next_iterate, context, self._program, at_rest, self._hessian_at)
        if model.optimality.is_met:
            return model
        guess = Guess(binding.multipliers, binding.duals)
        return active_set_model(next_iterate, guess, context, self._hessian_at)

    def low_curvature(self, max_products: int) -> LowCurvature | None:
        """Report no saddle if the inertia was right, unshifted and with no idle bound held."""
        iterate, binding = self.iterate, self._binding
        scale = np.concatenate([iterate.variable_scale, iterate.row_scale])
        is_idle = np.abs(binding.duals) * scale <= tolerances.IDLE * self.optimality.gradient_size
        is_idle &= (binding.sides != 0) & ~iterate.constraints.box.fixed
        return None if is_idle.any() or self._program.is_shifted else LowCurvature(self, [])
