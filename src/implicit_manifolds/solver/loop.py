"""LFPSQP's outer loop (Silmore and Swan, algorithm 2.1), and what it tries when progress stops."""

import math
from collections.abc import Callable
from dataclasses import dataclass

from implicit_manifolds.common.arrays import Array, max_norm, norm
from implicit_manifolds.errors import InputError
from implicit_manifolds.problem import tolerances
from implicit_manifolds.problem.iterate import Iterate
from implicit_manifolds.problem.optimality import CostScale
from implicit_manifolds.problem.problem import Problem
from implicit_manifolds.solver.advance import take_step
from implicit_manifolds.solver.phase_one.monitor import Monitor
from implicit_manifolds.solver.remedies import Remedies
from implicit_manifolds.solver.start import Start, first_model
from implicit_manifolds.solver.status import IterateReport, Status
from implicit_manifolds.solver.steps.context import Context
from implicit_manifolds.solver.steps.cost import Cost, Counts
from implicit_manifolds.solver.steps.directions import DEFAULT_DIRECTION, Direction
from implicit_manifolds.solver.steps.line_searches import LineSearch
from implicit_manifolds.solver.steps.model import StepModel
from implicit_manifolds.solver.termination import (
    Mark,
    Situation,
    State,
    StoppingRules,
    assess,
    is_converged,
    termination,
    without_steps,
)

_GROWTH_OF_PATIENCE = 1.5


@dataclass(frozen=True)
class Settings:
    """The options of one run. See LFPSQP for their meaning."""

    rules: StoppingRules
    direction: Direction
    line_search: LineSearch
    steps: str
    curvature_products: int
    is_shown: bool
    #: Whether the limits on the step and on the change in cost only ever end a success.
    is_lenient: bool
    #: It sees every iterate, and ends the run by returning True.
    observe: Callable[[IterateReport], bool] | None
    #: It sees every iterate's flat point first, which is cheaper than a report.
    watch: Callable[..., None] | None


class Loop:
    state: State
    remedies: Remedies

    def __init__(self, settings: Settings) -> None:
        self._settings, self._rules = settings, settings.rules
        self.counts, self._scale = Counts(), CostScale()
        self.has_begun = False
        #: On a lifted problem, the user's cost at a point that has this lifted cost.
        self.own_cost: Callable[[Array, float], float] | None = None

    def run(
        self, problem: Problem, start: Start, until: Callable[[State], bool] | None = None
    ) -> Status | None:
        """Iterate until the run ends, or return None once `until` holds.

        Raises StartError if there is no point to begin from.
        """
        self._begin(problem, start)
        while (status := self._termination()) is None:
            if until is not None and until(self.state):
                return None
            if self.state.situation is Situation.ADVANCING and self.state.remedy is None:
                self._step()
            elif not (self._continue_remedy() or self._try_next_remedy()):
                self._go_on_without_remedy()
        return status

    def _termination(self) -> Status | None:
        has_diagnosis, is_lenient = self.remedies.diagnosis is not None, self._settings.is_lenient
        return termination(
            self.state, self._rules, has_diagnosis=has_diagnosis, is_lenient=is_lenient
        )

    def _begin(self, problem: Problem, start: Start) -> None:
        settings, earlier = self._settings, self.state if self.has_begun else None
        if settings.steps == "barrier" and not problem.base.is_euclidean:
            raise InputError(
                "steps='barrier' cannot run on Pymanopt's own manifolds. Leave it out, or write "
                "all factors as constraints of one ImplicitManifold."
            )
        monitor = Monitor(self._rules.max_iterations, is_shown=settings.is_shown and not earlier)
        model, self.choice = first_model(problem, start, monitor, self._new_context)
        size = max(1.0, max_norm(model.point))
        self.state, self.has_begun = State(model, model, size=size, first_size=size), True
        self.remedies = Remedies(self.choice, self.state, start, settings.curvature_products)
        self._table = self.remedies.table()
        self._restart(Situation.STARTING)
        if earlier is None:
            self._show()
        else:
            self.state.iteration, self.state.passes = earlier.iteration, earlier.passes + 1

    def _new_context(self, start: Iterate) -> Context:
        settings = self._settings
        is_default = settings.direction == DEFAULT_DIRECTION
        return Context(
            Cost(start, self.counts),
            self.counts,
            self._scale,
            self._rules.min_gradient_norm,
            start.problem.deadline,
            settings.steps if is_default or settings.steps == "barrier" else "curves",
            settings.direction,
            is_default,
        )

    def _step(self) -> None:
        state, before = self.state, self.state.model
        if (taken := take_step(self.choice, before, self._settings.line_search)) is None:
            state.situation = without_steps(before)
            return
        found, state.cost_change = taken[0], abs(taken[0].cost - before.cost)
        self._move_to(found, is_iterate=True)
        state.last_step, state.situation = (before, taken[1]), assess(state, self._rules)
        if not state.tried:
            return
        significant = max(2 * found.noise, tolerances.SIGNIFICANT * abs(found.cost))
        if state.lowest.cost < state.tried_cost - significant:
            state.tried, self.remedies.diagnosis = set(), None
        else:
            state.tried = {remedy for remedy in state.tried if not remedy.is_check}

    def _try_next_remedy(self) -> bool:
        state = self.state
        for remedy in self._table:
            if state.situation not in remedy.when or remedy in state.tried:
                continue
            if state.situation is not Situation.STARTING:
                state.tried.add(remedy)
            state.tried_cost, found = state.lowest.cost, remedy.apply(state.model)
            if isinstance(found, StepModel):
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
        if isinstance(found, StepModel):
            self._adopt(found, is_iterate=True)
        else:
            self._move_to(state.model, is_iterate=True)
        return True

    def _go_on_without_remedy(self) -> None:
        state = self.state
        is_hopeless = state.situation is Situation.SLOW and self.remedies.diagnosis is not None
        if is_hopeless or state.situation in Situation.ENDING:
            state.is_exhausted = True
            return
        state.patience *= _GROWTH_OF_PATIENCE if state.situation is Situation.SLOW else 1
        state.last_digit = Mark(state.model.cost, state.model.error)
        state.situation = Situation.SOLVED if is_converged(state.model) else Situation.ADVANCING

    def _adopt(self, model: StepModel, *, is_iterate: bool) -> None:
        """Go on from what a remedy has found."""
        state = self.state
        is_slow = state.situation is Situation.SLOW and model.point is not state.model.point
        state.patience *= _GROWTH_OF_PATIENCE if is_slow else 1
        self._move_to(model, is_iterate=is_iterate)
        state.tried_cost = state.lowest.cost
        self._restart(Situation.SOLVED if is_converged(model) else Situation.ADVANCING)

    def _restart(self, situation: Situation) -> None:
        """Forget the last steps, which did not lead to this model."""
        state, model = self.state, self.state.model
        state.situation, state.cost_change = situation, math.inf
        state.last_gain, state.last_digit = (Mark(model.cost, model.error) for _ in range(2))
        model.progress.restart(model.initial_trust_radius)

    def _move_to(self, model: StepModel, *, is_iterate: bool) -> None:
        state, distance = self.state, norm(model.point - self.state.model.point)
        state.model, state.passes = model, state.passes + 1
        state.lowest = model if model.cost <= state.lowest.cost else state.lowest
        if (is_iterate or distance) and state.iteration < self._rules.max_iterations:
            state.iteration, state.last_step = state.iteration + 1, None
            state.previous_step_size, state.step_size = state.step_size or math.inf, distance
            state.size = max_norm(model.point)
            self._show()

    def _show(self) -> None:
        state, model, settings = self.state, self.state.model, self._settings
        if settings.watch is not None:
            settings.watch(model.point[: model.iterate.constraints.form.size])
        if settings.observe is not None:
            report = IterateReport(
                iteration=state.iteration,
                point=model.iterate.constraints.form.shaped(model.point),
                cost=model.cost
                if self.own_cost is None
                else self.own_cost(model.point, model.cost),
                gradient_norm=model.gradient_norm,
                kkt_error=model.kkt_error,
                violation=max_norm(model.iterate.excess),
                step_size=state.step_size,
                cost_evaluations=self.counts.costs,
            )
            state.is_stopped = settings.observe(report)
