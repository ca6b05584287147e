"""LFPSQP's outer loop (Silmore and Swan, algorithm 2.1), and what it tries when progress stops."""

import math
from collections.abc import Callable

from implicit_manifolds.common.arrays import max_norm, norm
from implicit_manifolds.optimizer.directions import Direction
from implicit_manifolds.optimizer.line_searches import LineSearch
from implicit_manifolds.optimizer.model import Model
from implicit_manifolds.optimizer.space import Remedy, Situation, Space
from implicit_manifolds.optimizer.status import Iterate, Status
from implicit_manifolds.optimizer.steps import leave_saddle, take_step
from implicit_manifolds.optimizer.termination import (
    SIGNIFICANT,
    Mark,
    State,
    StoppingRules,
    assess,
    is_converged,
    termination,
    without_steps,
)

# A barrier's last parameter leaves the cost less than this share above its minimum.
_ABOVE = 1e-5
_GROWTH_OF_PATIENCE = 1.5


class Loop:
    """`observe` sees every iterate, and ends the run by returning True."""

    state: State

    def __init__(
        self,
        space: Space,
        rules: StoppingRules,
        parts: tuple[Direction, LineSearch],
        curvature_products: int,
        observe: Callable[[Iterate], bool] | None,
    ) -> None:
        self._space, self._rules, self._observe = space, rules, observe
        self._direction, self._line_search = parts
        self._saddle_test = Remedy(
            Situation.ENDING,
            lambda model: leave_saddle(space, model, curvature_products),
            is_check=True,
        )
        self.has_begun = False

    def run(self) -> Status:
        """Every model is at a feasible point. Raises StartError if there is none."""
        self._begin()
        while (status := self._termination()) is None:
            if self.state.situation is Situation.ADVANCING and self.state.remedy is None:
                self._step()
            elif not (self._continue_remedy() or self._try_next_remedy()):
                self._go_on_without_remedy()
        return status

    def _termination(self) -> Status | None:
        has_diagnosis = self._space.diagnosis is not None
        return termination(self.state, self._rules, has_diagnosis=has_diagnosis)

    def _begin(self) -> None:
        space, earlier = self._space, self.state if self.has_begun else None
        space.lowest_trial, model = (None, math.inf), space.start()
        size = max(1.0, max_norm(space.coordinates(model.point)))
        self.state, self.has_begun = State(model, model, size=size, first_size=size), True
        self._remedies = (
            *space.remedies(),
            self._saddle_test,
            Remedy(Situation.ENDING, self._lowest),
        )
        self._restart(Situation.STARTING)
        if earlier is None:
            self._show()
        else:
            self.state.iteration, self.state.passes = earlier.iteration, earlier.passes + 1

    def _step(self) -> None:
        state = self.state
        step = self._direction.step(state.model)  # in the tangent space: section 3.2
        found = take_step(self._space, state.model, step, self._line_search)  # section 3.3
        if found is None:
            state.situation = without_steps(state.model)
            return
        state.cost_change = abs(found.cost - state.model.cost)
        self._move_to(found, is_iterate=True)
        state.situation = assess(state, self._rules)
        significant = max(2 * found.noise, SIGNIFICANT * abs(found.cost))
        if state.tried and state.lowest.cost < state.tried_cost - significant:
            state.tried, self._space.diagnosis = set(), None
        elif state.tried:
            state.tried = {remedy for remedy in state.tried if not remedy.is_check}

    def _try_next_remedy(self) -> bool:
        state = self.state
        for remedy in self._remedies:
            if state.situation not in remedy.when or remedy in state.tried:
                continue
            if state.situation is not Situation.STARTING:
                state.tried.add(remedy)
            state.tried_cost, found = state.lowest.cost, remedy.apply(state.model)
            if isinstance(found, Model):
                self._adopt(found, is_iterate=False)
                return True
            state.remedy = found
            if self._continue_remedy():
                return True
        return False

    def _continue_remedy(self) -> bool:
        state = self.state
        if state.remedy is None:
            return False
        if (found := next(state.remedy, False)) is False:
            state.remedy = None
            return state.situation is Situation.ADVANCING
        if isinstance(found, Model):
            self._adopt(found, is_iterate=True)
        else:
            self._move_to(state.model, is_iterate=True)
        return True

    def _go_on_without_remedy(self) -> None:
        state = self.state
        is_hopeless = state.situation is Situation.SLOW and self._space.diagnosis is not None
        if is_hopeless or state.situation in Situation.ENDING:
            state.is_exhausted = True
            return
        state.patience *= _GROWTH_OF_PATIENCE if state.situation is Situation.SLOW else 1
        state.last_digit = Mark(state.model.cost, state.model.error)
        state.situation = Situation.SOLVED if is_converged(state.model) else Situation.ADVANCING

    def _adopt(self, model: Model, *, is_iterate: bool) -> None:
        """What a remedy has found."""
        state = self.state
        state.patience *= _GROWTH_OF_PATIENCE if state.situation is Situation.SLOW else 1
        self._move_to(model, is_iterate=is_iterate)
        state.tried_cost = state.lowest.cost
        self._restart(Situation.SOLVED if is_converged(model) else Situation.ADVANCING)

    def _restart(self, situation: Situation) -> None:
        """Forget the last steps, which did not lead to this model."""
        state, model = self.state, self.state.model
        state.situation, state.cost_change = situation, math.inf
        state.last_gain, state.last_digit = (Mark(model.cost, model.error) for _ in range(2))
        model.progress.restart(model.initial_trust_radius)

    def _move_to(self, model: Model, *, is_iterate: bool) -> None:
        state, there = self.state, self._space.coordinates(model.point)
        distance = norm(there - self._space.coordinates(state.model.point))
        state.model, state.passes = model, state.passes + 1
        state.lowest = model if model.cost <= state.lowest.cost else state.lowest
        if (is_iterate or distance) and state.iteration < self._rules.max_iterations:
            state.iteration, state.step_size = state.iteration + 1, distance
            state.size = max_norm(there)
            self._show()

    def _lowest(self, model: Model) -> Model | None:
        """The barrier may climb out of a valley and end above it."""
        lowest = self.state.lowest
        if model.cost - lowest.cost <= max(_ABOVE * max(1.0, abs(model.cost)), lowest.noise):
            return None
        return self._space.model(lowest.point, lowest.cost)

    def _show(self) -> None:
        if self._observe is not None:
            state, model = self.state, self.state.model
            row = Iterate(
                iteration=state.iteration,
                point=self._space.user_point(model.point),
                cost=model.cost,
                gradient_norm=model.gradient_norm,
                kkt_error=model.kkt_error,
                violation=model.violation,
                step_size=state.step_size,
                cost_evaluations=model.context.counts.costs,
            )
            state.is_stopped = self._observe(row)
