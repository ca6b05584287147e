"""From the user's options to the parts of a run: all of LFPSQP that needs no Pymanopt."""

import dataclasses
import functools
import math
import time
from collections.abc import Callable
from typing import Any

import numpy as np

from implicit_manifolds.common.arrays import Array
from implicit_manifolds.common.threads import limit_blas_threads
from implicit_manifolds.common.validation import at_least, one_of, require_callable
from implicit_manifolds.errors import InputError
from implicit_manifolds.problem import tolerances
from implicit_manifolds.problem.problem import Problem
from implicit_manifolds.solver.ending import Ending
from implicit_manifolds.solver.loop import Loop, Settings
from implicit_manifolds.solver.start import Start
from implicit_manifolds.solver.status import (
    IterateReport,
    add_to_log,
    print_row,
)
from implicit_manifolds.solver.steps.directions import (
    DEFAULT_DIRECTION,
    Direction,
    GradientDirection,
    NewtonDirection,
)
from implicit_manifolds.solver.steps.line_searches import (
    ArmijoSearch,
    GoldenSectionSearch,
    LineSearch,
)
from implicit_manifolds.solver.termination import StoppingRules

_STEPS = ("auto", "curves", "barrier")
_DIRECTIONS = {"newton": DEFAULT_DIRECTION, "gradient": GradientDirection()}
_LINE_SEARCHES = {"armijo": ArmijoSearch(), "golden": GoldenSectionSearch()}


class Solver:
    """It checks the user's options, and runs the loop with them. See LFPSQP for the arguments."""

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
        callback: Callable[[IterateReport], object] | None = None,
        curvature_products: int = 20,
        blas_threads: int | None = 1,
        verbosity: int = 2,
        log_verbosity: int = 0,
    ) -> None:
        min_gradient_norm = tolerances.KKT if min_gradient_norm is None else min_gradient_norm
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

    def solve(
        self,
        build: Callable[[float], tuple[Problem, Start]],
        watch: Callable[[Array], None] | None = None,
    ) -> Ending:
        """Run on the problem that `build` makes for a deadline. `watch` sees each iterate's x."""
        log: dict[str, list[Any]] | None = {} if self._log_verbosity >= 1 else None
        is_observed = self._callback is not None or self._verbosity >= 2 or log is not None
        settings = Settings(
            self._rules,
            self._direction,
            self._line_search,
            self._steps,
            self._curvature_products,
            self._verbosity >= 2,
            self._is_lenient,
            functools.partial(self._observe, log) if is_observed else None,
            watch,
        )
        began = time.time()
        # Trial points may overflow or leave a function's domain; the line search deals with that.
        with limit_blas_threads(self._blas_threads), np.errstate(all="ignore"):
            problem, start = build(began + self._rules.max_time)
            ending = Loop(settings, problem).run(start)
        ending.seconds, ending.log = time.time() - began, log
        if self._verbosity >= 1:
            print(f"{ending.message} ({ending.iterations} iterations, {ending.seconds:.2f} s)")
        return ending

    def pymanopt_log(self, iterations: dict[str, list[Any]] | None) -> dict[str, Any]:
        """Return the log in the form that Pymanopt's optimizers give it."""
        parameters = {"direction": repr(self._direction), "line_searcher": repr(self._line_search)}
        parameters["steps"] = self._steps
        return {
            "optimizer": "LFPSQP",
            "stopping_criteria": dataclasses.asdict(self._rules),
            "optimizer_parameters": parameters,
            "iterations": iterations,
        }

    def _observe(self, log: dict[str, list[Any]] | None, report: IterateReport) -> bool:
        """Log and print an iterate, and return whether the callback asks to stop."""
        if log is not None:
            add_to_log(log, report)
        if self._verbosity >= 2:
            print_row(report)
        try:
            answer = None if self._callback is None else self._callback(report)
        except StopIteration:
            return True
        return isinstance(answer, bool | np.bool_) and bool(answer)


def _choose(value: Any, name: str, named: dict[str, Any], protocol: type) -> Any:
    """Return the object that an option names or is. Raises InputError if it is neither."""
    if isinstance(value, str) and value in named:
        return named[value]
    # Pymanopt's own line searchers have a `search` too, with other arguments.
    is_foreign = isinstance(value, type) or type(value).__module__.startswith("pymanopt")
    if isinstance(value, protocol) and not is_foreign:
        return value
    choices = ", ".join(map(repr, named))
    raise InputError(f"{name} must be {choices} or a {protocol.__name__} object, not {value!r}.")
