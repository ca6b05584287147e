"""LFPSQP's outer loop (Silmore and Swan, algorithm 2.1), and what it tries when progress stops."""

import math
from collections.abc import Callable
from dataclasses import dataclass

from implicit_manifolds.common.arrays import max_norm, norm
from implicit_manifolds.errors import InputError, TimeLimitError
from implicit_manifolds.problem import tolerances
from implicit_manifolds.problem.iterate import Iterate
from implicit_manifolds.problem.optimality import CostScale
from implicit_manifolds.problem.problem import Problem
from implicit_manifolds.solver.advance import take_step
from implicit_manifolds.solver.ending import Ending, conclude, failed_start
from implicit_manifolds.solver.lifted_ending import lowered
from implicit_manifolds.solver.lifting.formulation import Formulation, Restart
from implicit_manifolds.solver.phase_one.monitor import Monitor
from implicit_manifolds.solver.remedies.remedy import Remedy, Run
from implicit_manifolds.solver.remedies.table import remedies_for
from implicit_manifolds.solver.start import Start, first_model
from implicit_manifolds.solver.status import Diagnosis, IterateReport, StartError, Status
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
    reached_limit,
    termination,
    without_steps,
)

# A run that is found slow waits this many times longer before it is found slow again.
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
    """One run. Each pass takes a step, or tries a remedy, or changes the problem's formulation."""

    state: State

    def __init__(self, settings: Settings, problem: Problem) -> None:
        self._settings, self._rules = settings, settings.rules
        self._counts, self._scale = Counts(), CostScale()
        self._formulation = Formulation(problem, self._counts)
        self._has_begun = False
        #: The remedies that have been tried since the lowest cost was `_tried_cost`.
        self._tried: set[Remedy] = set()
        self._tried_cost = math.inf

    def run(self, start: Start) -> Ending:
        """Run from this start to the end, and report in terms of the user's problem."""
        formulation = self._formulation
        try:
            self._begin_first(start)
            status = self._iterate(start)
        except StartError as error:
            return lowered(failed_start(formulation.problem, self._counts, error), formulation)
        except TimeLimitError:
            status = Status.MAX_TIME
        except KeyboardInterrupt:
            if not self._has_begun:
                raise
            status = Status.INTERRUPTED
        if not self._has_begun:
            problem = formulation.original
            late = StartError(status, status.message, problem.constraints.bounds.clip(start.x))
            return failed_start(problem, self._counts, late)
        ending = conclude(formulation.problem, self.state, self._run.choice, status)
        return lowered(ending, formulation)

    def _iterate(self, start: Start) -> Status:
        """Make passes until the run ends, and return why it did."""
        formulation = self._formulation
        while True:
            state = self.state
            status = termination(state, self._rules, is_lenient=self._settings.is_lenient)
            if (restart := formulation.next(state, status, start)) is not None:
                try:
                    self._begin(restart)
                except StartError as error:  # the run stays as it stood
                    if error.status in (Status.MAX_TIME, Status.MAX_ITERATIONS):
                        return error.status
                    if status is not None:
                        return Status.STALLED
            elif status is not None:
                is_saddle = status is Status.CONVERGED and formulation.is_at_saddle(state.model)
                return Status.STALLED if is_saddle else status
            elif state.situation is Situation.ADVANCING and state.findings is None:
                self._step()
            elif not (self._continue_remedy() or self._try_next_remedy()):
                self._go_on_without_remedy()

    def _begin_first(self, start: Start) -> None:
        """Begin the run. Raises StartError if there is no point to begin from."""
        try:
            self._begin(self._formulation.first(start))
        except StartError as error:
            if (restart := self._formulation.after_failed_start(start, error)) is None:
                raise
            self._begin(restart)

    def _begin(self, restart: Restart) -> None:
        """Find a first model of this problem, and make a new state. Iterations count on."""
        lifting, problem, start = restart
        settings = self._settings
        earlier = self.state if self._has_begun else None
        if earlier is None:
            self._formulation.lifting = lifting  # a failed start is reported in its terms
        if settings.steps == "barrier" and not problem.base.is_euclidean:
            raise InputError(
                "steps='barrier' cannot run on Pymanopt's own manifolds. Leave it out, or write "
                "all factors as constraints of one ImplicitManifold."
            )
        monitor = Monitor(self._rules.max_iterations, is_shown=settings.is_shown and not earlier)
        model, choice = first_model(problem, start, monitor, self._new_context)
        size = max(1.0, max_norm(model.point))
        self.state = State(model, model, size=size, first_size=size)
        self._has_begun = True
        self.state.trail.append(model.point)
        self.state.unmoved = model.point if start.earlier is None else None
        self._run = Run(self.state, choice, start, settings.curvature_products)
        self._formulation.lifting = lifting
        self._tried = set()
        self._restart(Situation.STARTING)
        if earlier is None:
            self._show()
        else:
            self.state.iteration, self.state.passes = earlier.iteration, earlier.passes + 1

    def _new_context(self, start: Iterate) -> Context:
        settings = self._settings
        is_default = settings.direction == DEFAULT_DIRECTION
        return Context(
            Cost(start, self._counts),
            self._counts,
            self._scale,
            self._rules.min_gradient_norm,
            start.problem.deadline,
            settings.steps if is_default or settings.steps == "barrier" else "curves",
            settings.direction,
            is_default,
        )

    def _step(self) -> None:
        """Take one step and assess it. A significant gain makes every remedy due again."""
        state = self.state
        if (model := take_step(self._run.choice, state.model, self._settings.line_search)) is None:
            state.situation = without_steps(state.model)
            return
        state.cost_change = abs(model.cost - state.model.cost)
        self._move_to(model, is_iterate=True)
        state.situation = assess(state, self._rules)
        if not self._tried:
            return
        significant = max(2 * model.noise, tolerances.SIGNIFICANT * abs(model.cost))
        if state.lowest.cost < self._tried_cost - significant:
            self._tried, state.diagnosis = set(), None
        else:
            self._renew_repeated_remedies()

    def _renew_repeated_remedies(self) -> None:
        self._tried = {remedy for remedy in self._tried if not remedy.is_repeated}

    def _try_next_remedy(self) -> bool:
        """Try the remedies that are due, in order. Return False if none changes anything."""
        state = self.state
        for remedy in remedies_for(state.situation):
            if remedy in self._tried:
                continue
            if state.situation is not Situation.STARTING:
                self._tried.add(remedy)
            self._tried_cost = state.lowest.cost
            finding = remedy.apply(self._run)
            if isinstance(finding, StepModel):
                self._adopt(finding, is_iterate=False)
                return True
            if isinstance(finding, Diagnosis):
                state.diagnosis = finding
            elif finding is not None:
                state.findings = finding
                if self._continue_remedy():
                    return True
        return False

    def _continue_remedy(self) -> bool:
        """Take one finding of a long remedy. Return False if the run needs another remedy."""
        state = self.state
        if state.findings is None:
            return False
        for finding in state.findings:
            if isinstance(finding, Diagnosis):
                state.diagnosis = finding
                continue
            if finding is None:
                self._move_to(state.model, is_iterate=True)
            else:
                self._adopt(finding, is_iterate=True)
            return True
        state.findings = None
        return state.situation is Situation.ADVANCING

    def _go_on_without_remedy(self) -> None:
        """Mark the run as exhausted, or let a starting or slow one go on with its steps."""
        state = self.state
        is_hopeless = state.situation is Situation.SLOW and state.diagnosis is not None
        if is_hopeless or state.situation in Situation.ENDING:
            state.is_exhausted = True
            return
        if state.situation is Situation.SLOW:
            state.patience *= _GROWTH_OF_PATIENCE
        state.last_digit = Mark(state.model.cost, state.model.error)
        state.situation = Situation.SOLVED if is_converged(state.model) else Situation.ADVANCING

    def _adopt(self, model: StepModel, *, is_iterate: bool) -> None:
        """Go on from what a remedy has found."""
        state = self.state
        has_moved = model.point is not state.model.point
        if has_moved:
            if state.situation is Situation.SLOW:
                state.patience *= _GROWTH_OF_PATIENCE
            if state.situation is Situation.SOLVED:
                state.unmoved = None
            # A new answer gets every check again, and so does what a check has found.
            if is_converged(model) or state.situation is Situation.SOLVED:
                self._renew_repeated_remedies()
        self._move_to(model, is_iterate=is_iterate)
        self._tried_cost = state.lowest.cost
        # Checks are exempt from the limits, but a chain of them at new points is not.
        is_solved = is_converged(model) and not (has_moved and reached_limit(state, self._rules))
        self._restart(Situation.SOLVED if is_solved else Situation.ADVANCING)

    def _restart(self, situation: Situation) -> None:
        """Forget the last steps, which did not lead to this model."""
        state, model = self.state, self.state.model
        state.situation, state.cost_change = situation, math.inf
        state.last_gain = Mark(model.cost, model.error)
        state.last_digit = Mark(model.cost, model.error)
        model.progress.restart(model.initial_trust_radius)

    def _move_to(self, model: StepModel, *, is_iterate: bool) -> None:
        """Make this the run's model. It counts as an iteration if it has moved or `is_iterate`."""
        state = self.state
        distance = norm(model.point - state.model.point)
        if distance:
            state.trail.append(state.model.point)
        state.model = model
        state.passes += 1
        if model.cost <= state.lowest.cost:
            state.lowest = model
        if (is_iterate or distance) and state.iteration < self._rules.max_iterations:
            state.iteration += 1
            state.previous_step_size, state.step_size = state.step_size or math.inf, distance
            state.size = max_norm(model.point)
            self._show()

    def _show(self) -> None:
        """Pass the present iterate to the watcher and the observer."""
        state, model, settings = self.state, self.state.model, self._settings
        if settings.watch is not None:
            settings.watch(model.point[: model.iterate.constraints.form.size])
        if settings.observe is not None:
            report = IterateReport(
                iteration=state.iteration,
                point=model.iterate.constraints.form.shaped(model.point),
                cost=self._formulation.user_cost(model),
                gradient_norm=model.gradient_norm,
                kkt_error=model.kkt_error,
                violation=max_norm(model.iterate.excess),
                step_size=state.step_size,
                cost_evaluations=self._counts.costs,
            )
            state.is_stopped = settings.observe(report)
