"""LFPSQP's options, log and printing: all of it that needs no Pymanopt."""

import dataclasses
import functools
import math
from collections.abc import Callable
from typing import Any

import numpy as np

from implicit_manifolds.errors import InputError
from implicit_manifolds.optimizer.directions import Direction, GradientDirection, NewtonDirection
from implicit_manifolds.optimizer.line_searches import ArmijoSearch, GoldenSectionSearch, LineSearch
from implicit_manifolds.optimizer.model import TOLERANCE, Progress, Space
from implicit_manifolds.optimizer.relay import STEPS
from implicit_manifolds.optimizer.report import Iterate, add_to_log, print_row
from implicit_manifolds.optimizer.run import Fields, Run
from implicit_manifolds.optimizer.stepping import Stepper
from implicit_manifolds.optimizer.stopping import StoppingRules
from implicit_manifolds.threads import limit_blas_threads
from implicit_manifolds.validation import at_least, one_of, require_callable

_DIRECTIONS = {"newton": NewtonDirection(), "gradient": GradientDirection()}
_LINE_SEARCHES = {"armijo": ArmijoSearch(), "golden": GoldenSectionSearch()}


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
        self._given_tolerance = min_gradient_norm
        min_gradient_norm = TOLERANCE if min_gradient_norm is None else min_gradient_norm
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
        self._steps = one_of(steps, "steps", STEPS)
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

    def _solve(self, make_space: Callable[[Progress], Space]) -> Fields:
        log: dict[str, list[Any]] | None = {} if self._log_verbosity >= 1 else None
        is_observed = self._callback is not None or self._verbosity >= 2 or log is not None
        observe = functools.partial(self._observe, log) if is_observed else None
        # Trial points may overflow or leave a function's domain; the line search deals with that.
        with limit_blas_threads(self._blas_threads), np.errstate(all="ignore"):
            space = make_space(self._progress())
            stepper = Stepper(space, self._direction, self._line_search, self._curvature_products)
            fields = Run(space, stepper, self._rules, observe, self._is_lenient).solve()
        if self._verbosity >= 1:
            print("{stopping_criterion} ({iterations} iterations, {time:.2f} s)".format(**fields))
        return fields | {"log": self._pymanopt_log(log)}

    def _progress(self) -> Progress:
        is_default = self._direction == NewtonDirection()
        steps = self._steps if is_default or self._steps == "barrier" else "curves"
        return Progress(self._given_tolerance, is_default, steps, is_shown=self._verbosity >= 2)

    def _pymanopt_log(self, iterations: dict[str, list[Any]] | None) -> dict[str, Any]:
        parameters = {"direction": repr(self._direction), "line_searcher": repr(self._line_search)}
        parameters["steps"] = self._steps
        return {
            "optimizer": "LFPSQP",
            "stopping_criteria": dataclasses.asdict(self._rules),
            "optimizer_parameters": parameters,
            "iterations": iterations,
        }

    def _observe(self, log: dict[str, list[Any]] | None, iterate: Iterate) -> bool:
        if log is not None:
            add_to_log(log, iterate)
        if self._verbosity >= 2:
            print_row(iterate)
        try:
            answer = None if self._callback is None else self._callback(iterate)
        except StopIteration:
            return True
        return isinstance(answer, bool | np.bool_) and bool(answer)


def _choose(value: Any, name: str, named: dict[str, Any], protocol: type) -> Any:
    if isinstance(value, str) and value in named:
        return named[value]
    # Pymanopt's own line searchers have a `search` too, with other arguments.
    is_foreign = isinstance(value, type) or type(value).__module__.startswith("pymanopt")
    if isinstance(value, protocol) and not is_foreign:
        return value
    choices = ", ".join(map(repr, named))
    raise InputError(f"{name} must be {choices} or a {protocol.__name__} object, not {value!r}.")
