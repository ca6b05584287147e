"""From the user's start to the first model, at a feasible point with a finite cost."""

import contextlib
import itertools
import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from implicit_manifolds.common.arrays import Array, all_finite, max_norm
from implicit_manifolds.common.intervals import Box
from implicit_manifolds.errors import TimeLimitError
from implicit_manifolds.problem.iterate import Iterate
from implicit_manifolds.problem.problem import Problem
from implicit_manifolds.problem.sizes import with_small_units
from implicit_manifolds.solver.phase_one.conflict import describe_infeasibility
from implicit_manifolds.solver.phase_one.monitor import Monitor
from implicit_manifolds.solver.phase_one.search import search
from implicit_manifolds.solver.status import TOO_LATE, TOO_LONG, StartError, Status, not_finite
from implicit_manifolds.solver.steps.active_set import Guess
from implicit_manifolds.solver.steps.choice import StepChoice
from implicit_manifolds.solver.steps.context import Context
from implicit_manifolds.solver.steps.model import StepModel
from implicit_manifolds.solver.steps.warm_state import WarmState
from implicit_manifolds.solver.warm_start import EarlierResult, warm_entry

# A start that misses by more than this is spared its Jacobian.
_PLAINLY_INFEASIBLE = 1e-2
_MAX_STARTS = 4


@dataclass(frozen=True)
class Start:
    """Where a run begins.

    Attributes:
        x: A flat point, which need not be feasible.
        is_given: Whether the user gave it. Otherwise it is random, or the solver's own.
        earlier: The result that a warm start is from.
    """

    x: Array
    is_given: bool = True
    earlier: EarlierResult | None = None

    def is_at(self, iterate: Iterate) -> bool:
        """Say whether this iterate is at the user's own start."""
        return self.is_given and max_norm(iterate.x - self.x) <= iterate.problem.tolerance


class _Entry(NamedTuple):
    """A feasible iterate to begin from.

    `guess` is a warm start's active set, and `is_inside` says that phase 1 found the iterate.
    """

    iterate: Iterate
    guess: Guess | None = None
    is_inside: bool = False


def first_model(
    problem: Problem, start: Start, monitor: Monitor, new_context: Callable[[Iterate], Context]
) -> tuple[StepModel, StepChoice]:
    """Try feasible points until the cost and its gradient are finite. Raises StartError."""
    failures = []
    warm = WarmState() if start.earlier is None else start.earlier.warm_state
    for entry, guess, is_inside in _entries(problem, start, monitor):
        iterate = entry.with_ceiling()
        context = new_context(iterate)
        choice, cost = StepChoice(iterate, context), context.cost
        try:
            model = choice.first(iterate, warm, guess, is_inside=is_inside)
        except TimeLimitError:
            status = Status.MAX_TIME
            raise StartError(status, status.message, iterate.x, cost.first_value) from None
        if model is not None:
            return model, choice
        failures.append(
            not_finite(iterate.x, cost.first_value, start.is_at(iterate), cost.function.name)
        )
    raise failures[0]


def _entries(problem: Problem, start: Start, monitor: Monitor) -> Iterator[_Entry]:
    """Yield feasible points to begin from. A warm start's comes first.

    A feasible start is used as it is. Only if it lies on a bound, where costs such as x log x are
    undefined, is another one sought.
    """
    constraints = problem.constraints
    iterate = Iterate(problem, constraints.bounds.clip(start.x), is_rough=True)
    try:
        if start.earlier is not None and (entry := warm_entry(iterate, start.earlier)) is not None:
            yield _Entry(*entry)
        is_near = max_norm(iterate.x - start.x) <= problem.tolerance
        if (
            is_near
            and constraints.violation(iterate.x) <= _PLAINLY_INFEASIBLE
            and iterate.is_feasible
        ):
            yield _Entry(iterate)
            if (constraints.box.slack(iterate.w) <= 0)[constraints.box.bounded].any():
                with contextlib.suppress(StartError):
                    yield next(_phase_one_entries(problem, start, monitor))
        else:
            yield from _phase_one_entries(problem, start, monitor)
    except TimeLimitError:
        raise StartError(Status.MAX_TIME, TOO_LATE, iterate.x) from None


def _phase_one_entries(problem: Problem, start: Start, monitor: Monitor) -> Iterator[_Entry]:
    """Yield points from phase 1. Raises StartError if it finds none at all."""
    constraints, x0 = problem.constraints, start.x
    if problem.hooks.sizes is None:
        problem = with_small_units(problem, constraints.bounds.clip(x0))
    if start.is_given:
        x = constraints.bounds.push_inside(x0)
        if not all_finite(constraints.values(x)):
            detail = f"At the start, {constraints.worst_rows(x, math.inf)}."
            raise StartError(Status.NOT_FINITE, f"{Status.NOT_FINITE.message} {detail}", x)
    outcomes = search(problem, x0, monitor)
    if not (first := next(outcomes)).is_feasible:
        raise _failure(problem, first.x, monitor)
    narrowed = (
        replace(problem, constraints=constraints.within(bounds))
        for bounds in _safer_bounds(constraints.bounds, x0, first.x)
        if problem.base.is_euclidean
    )
    safer = (next(search(narrow, x0, monitor, attempts=4)) for narrow in narrowed)
    for outcome in itertools.chain([first], safer, itertools.islice(outcomes, _MAX_STARTS - 1)):
        if outcome.is_feasible:
            yield _Entry(Iterate(problem, outcome.x, is_rough=True), is_inside=True)


def _safer_bounds(bounds: Box, start: Array, feasible: Array) -> Iterator[Box]:
    """Yield narrower bounds that exclude the feasible point, in case the cost fails there.

    A cost that is finite at the start mostly fails by a change of sign, or by overflow. So one box
    keeps the start's signs, and the other its size.
    """
    x0 = bounds.clip(start)
    if ((feasible * x0 <= 0) & (x0 != 0)).any():
        lower = np.where(x0 > 0, np.maximum(bounds.lower, 0), bounds.lower)
        yield Box(lower, np.where(x0 < 0, np.minimum(bounds.upper, 0), bounds.upper))
    if max_norm(feasible) > (reach := max(1.0, max_norm(x0))):
        yield Box(np.maximum(bounds.lower, -reach), np.minimum(bounds.upper, reach))


def _failure(problem: Problem, x: Array, monitor: Monitor) -> StartError:
    """Return the error for a phase 1 that failed, with x as its least infeasible point."""
    if problem.is_late or (monitor.is_spent and not monitor.has_stalled):
        status = Status.MAX_TIME if problem.is_late else Status.MAX_ITERATIONS
        why = TOO_LATE if status is Status.MAX_TIME else TOO_LONG
        worst = problem.constraints.worst_rows(x, problem.tolerance)
        return StartError(status, f"{why} At the best point found, {worst}.", x)
    detail = describe_infeasibility(problem, x)
    return StartError(Status.INFEASIBLE, f"{Status.INFEASIBLE.message} {detail}", x)
