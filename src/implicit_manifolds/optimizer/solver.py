"""From the user's options to the parts of a run: all of LFPSQP that needs no Pymanopt."""

import dataclasses
import functools
import math
import time
from collections.abc import Callable
from typing import Any

import numpy as np

from implicit_manifolds.common.threads import limit_blas_threads
from implicit_manifolds.common.validation import at_least, one_of, require_callable
from implicit_manifolds.errors import InputError, TimeLimitError
from implicit_manifolds.optimizer.directions import Direction, GradientDirection, NewtonDirection
from implicit_manifolds.optimizer.line_searches import ArmijoSearch, GoldenSectionSearch, LineSearch
from implicit_manifolds.optimizer.loop import Loop
from implicit_manifolds.optimizer.model import Context, Model, Point
from implicit_manifolds.optimizer.space import Space
from implicit_manifolds.optimizer.status import Iterate, StartError, Status, add_to_log, print_row
from implicit_manifolds.optimizer.termination import StoppingRules

_TOLERANCE = 1e-8
_STEPS = ("auto", "curves", "barrier")
_DIRECTIONS = {"newton": NewtonDirection(), "gradient": GradientDirection()}
_LINE_SEARCHES = {"armijo": ArmijoSearch(), "golden": GoldenSectionSearch()}


@dataclasses.dataclass(frozen=True)
class Ending:
    """The `fields` of an LFPSQPResult, and the model at its point if the gradient is known."""

    fields: dict[str, Any]
    model: Model | None


class Solver:
    """See LFPSQP for the arguments."""

    #: Whether `min_step_size` and `min_cost_change` only ever end a success.
    _is_lenient = False
    _steps = "auto"  # for pickles that lack it

    def __init__(
        self,
        *,
        direction: str | Direction = "newton",
        line_searcher: str | LineSearch = "armijo",
        steps: str = "auto",
        min_gradient_norm: float | None = None,
        min_step_size: float = 0.0,
        min_cost_change: float = 0.0,
        max_iterations: float = 1000,
        max_time: float = 1000,
        max_cost_evaluations: float = math.inf,
        callback: Callable[[Iterate], object] | None = None,
        curvature_products: int = 20,
        blas_threads: int | None = 1,
        verbosity: int = 2,
        log_verbosity: int = 0,
    ) -> None:
        min_gradient_norm = _TOLERANCE if min_gradient_norm is None else min_gradient_norm
        self._verbosity, self._log_verbosity = verbosity, log_verbosity
        self._rules = StoppingRules(
            max_time,
            max_iterations,
            min_gradient_norm,
            min_step_size,
            min_cost_change,
            max_cost_evaluations,
        )
        self._direction: Direction = _choose(direction, "direction", _DIRECTIONS, Direction)
        self._line_search: LineSearch = _choose(
            line_searcher, "line_searcher", _LINE_SEARCHES, LineSearch
        )
        self._steps = one_of(steps, "steps", _STEPS)
        if steps == "barrier" and not isinstance(self._direction, NewtonDirection):
            raise InputError(
                "steps='barrier' takes Newton steps of its own, so it cannot follow this "
                "direction. Leave out one of steps and direction."
            )
        require_callable(callback, "callback")
        self._callback = callback
        self._curvature_products = int(at_least(curvature_products, "curvature_products", 0))
        self._blas_threads = (
            None if blas_threads is None else int(at_least(blas_threads, "blas_threads", 1))
        )

    def run_on(self, make_space: Callable[[Context], Space]) -> Ending:
        log: dict[str, list[Any]] | None = {} if self._log_verbosity >= 1 else None
        is_observed = self._callback is not None or self._verbosity >= 2 or log is not None
        observe = functools.partial(self._observe, log) if is_observed else None
        began = time.time()
        # Trial points may overflow or leave a function's domain; the line search deals with that.
        with limit_blas_threads(self._blas_threads), np.errstate(all="ignore"):
            ending = self._run(make_space(self.context()), observe)
        fields = ending.fields | {"time": time.time() - began}
        if self._verbosity >= 1:
            print("{stopping_criterion} ({iterations} iterations, {time:.2f} s)".format(**fields))
        return Ending(fields | {"log": self._pymanopt_log(log)}, ending.model)

    def _run(self, space: Space, observe: Callable[[Iterate], bool] | None) -> Ending:
        parts = (self._direction, self._line_search)
        loop = Loop(space, self._rules, parts, self._curvature_products, observe)
        try:
            status = loop.run()
            while space.must_begin_again(loop.state.model.point):  # once for each function
                status = loop.run()
        except StartError as error:
            return Ending(
                _fields(space, loop, (error.point, error.cost), error.status, str(error)), None
            )
        except TimeLimitError:
            status = Status.MAX_TIME
        except KeyboardInterrupt:
            if not loop.has_begun:
                raise
            status = Status.INTERRUPTED
        return _ending(space, loop, status)

    def context(self) -> Context:
        is_default = self._direction == NewtonDirection()
        return Context(
            tolerance=self._rules.min_gradient_norm,
            deadline=time.time() + self._rules.max_time,
            steps=self._steps if is_default or self._steps == "barrier" else "curves",
            takes_own_steps=is_default,
            is_shown=self._verbosity >= 2,
            is_lenient=self._is_lenient,
        )

    def _pymanopt_log(self, iterations: dict[str, list[Any]] | None) -> dict[str, Any]:
        parameters = {"direction": repr(self._direction), "line_searcher": repr(self._line_search)}
        parameters["steps"] = self._steps
        return {
            "optimizer": "LFPSQP",
            "stopping_criteria": dataclasses.asdict(self._rules),
            "optimizer_parameters": parameters,
            "iterations": iterations,
        }

    def _observe(self, log: dict[str, list[Any]] | None, row: Iterate) -> bool:
        if log is not None:
            add_to_log(log, row)
        if self._verbosity >= 2:
            print_row(row)
        try:
            answer = None if self._callback is None else self._callback(row)
        except StopIteration:
            return True
        return isinstance(answer, bool | np.bool_) and bool(answer)


def _ending(space: Space, loop: Loop, status: Status) -> Ending:
    """A run that has not converged ends at its lowest point."""
    model, lowest = loop.state.model, loop.state.lowest
    message = space.explain(status, model)
    if status is not Status.CONVERGED:
        model = lowest if lowest.cost < model.cost - model.noise else model
        if (trial := space.lowest_trial)[1] < model.cost - model.noise:
            is_urgent = status in (Status.INTERRUPTED, Status.MAX_TIME)
            if is_urgent or (found := space.model(*trial)) is None:
                return Ending(_fields(space, loop, trial, status, message), None)
            model = found
    evidence = {
        "gradient_norm": model.gradient_norm,
        "kkt_error": model.kkt_error,
        "multipliers": model.multipliers,
        "euclidean_gradient": model.euclidean_gradient,
    }
    fields = _fields(space, loop, (model.point, model.cost), status, message) | evidence
    is_converged = status is Status.CONVERGED
    fields |= space.evidence(model, fields["warm_state"], is_converged=is_converged)
    return Ending(fields, model)


def _fields(
    space: Space, loop: Loop, answer: tuple[Point, float], status: Status, message: str
) -> dict[str, Any]:
    (point, cost), counts = answer, space.context.counts
    return {
        "point": space.user_point(point),
        "cost": cost,
        "violation": space.violation(point),
        "status": status,
        "stopping_criterion": message,
        "iterations": loop.state.iteration if loop.has_begun else 0,
        "step_size": loop.state.step_size if loop.has_begun else 0.0,
        "cost_evaluations": counts.costs,
        "gradient_evaluations": counts.gradients,
        "hessian_products": counts.hessian_products,
        "derivatives": space.derivatives(),
        "warm_state": space.warm_state(),
    }


def _choose(value: Any, name: str, named: dict[str, Any], protocol: type) -> Any:
    if isinstance(value, str) and value in named:
        return named[value]
    # Pymanopt's own line searchers have a `search` too, with other arguments.
    is_foreign = isinstance(value, type) or type(value).__module__.startswith("pymanopt")
    if isinstance(value, protocol) and not is_foreign:
        return value
    choices = ", ".join(map(repr, named))
    raise InputError(f"{name} must be {choices} or a {protocol.__name__} object, not {value!r}.")
