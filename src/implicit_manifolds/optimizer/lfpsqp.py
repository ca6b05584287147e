"""LFPSQP as a Pymanopt optimizer: its options, its log and its printing."""

import dataclasses
import math
from collections.abc import Callable
from typing import Any

import numpy as np
from pymanopt import Problem
from pymanopt.optimizers.optimizer import Optimizer

from implicit_manifolds.errors import InputError
from implicit_manifolds.optimizer.directions import Direction, GradientDirection, NewtonDirection
from implicit_manifolds.optimizer.line_searches import ArmijoSearch, GoldenSectionSearch, LineSearch
from implicit_manifolds.optimizer.model import TOLERANCE, Progress, Space
from implicit_manifolds.optimizer.problems import choose_space
from implicit_manifolds.optimizer.report import print_row
from implicit_manifolds.optimizer.result import Iterate, LFPSQPResult
from implicit_manifolds.optimizer.run import Run
from implicit_manifolds.optimizer.stepping import Stepper
from implicit_manifolds.optimizer.stopping import StoppingRules
from implicit_manifolds.threads import limit_blas_threads
from implicit_manifolds.validation import at_least, require_callable

_DIRECTIONS = {"newton": NewtonDirection(), "gradient": GradientDirection()}
_LINE_SEARCHES = {"armijo": ArmijoSearch(), "golden": GoldenSectionSearch()}


class LFPSQP(Optimizer):
    """Locally feasibly projected SQP (Silmore and Swan, arXiv:2111.03236).

    A line-search Newton method whose iterates are all feasible. It runs on an ImplicitManifold, on
    Pymanopt's own manifolds, and on products of both.

    Args:
        direction: "newton", "gradient", or a Direction object.
        line_searcher: "armijo", "golden", or a LineSearch object.
        min_gradient_norm: The KKT error at which the run has converged. With equalities alone, that
            is the largest entry of the projected gradient, relative to the gradient. The default is
            1e-8, or 1e-7 once a Newton step has taken more than 20 CG iterations.
        min_step_size: Stop when two iterates are closer than this.
        min_cost_change: Stop when the cost changes by less than this.
        max_iterations, max_time, max_cost_evaluations: Limits, checked once an iteration.
        callback: Called with each Iterate, the start included. It stops the run by returning True
            or raising StopIteration.
        curvature_products: The Hessian products that may be spent on telling a minimum from a
            saddle point. With 0, any KKT point is accepted.
        blas_threads: The BLAS threads during the run, in the user's functions too. None leaves
            them as they are.
        verbosity: 0 is silent, 1 prints the outcome and 2 the iteration table.
        log_verbosity: From 1, the result's `log` holds every iterate.
    """

    def __init__(
        self,
        *,
        direction: str | Direction = "newton",
        line_searcher: str | LineSearch = "armijo",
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
        super().__init__(
            max_time=max_time,
            max_iterations=max_iterations,
            min_gradient_norm=min_gradient_norm,
            min_step_size=min_step_size,
            max_cost_evaluations=max_cost_evaluations,
            verbosity=verbosity,
            log_verbosity=log_verbosity,
        )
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
        require_callable(callback, "callback")
        self._callback = callback
        self._curvature_products = int(at_least(curvature_products, "curvature_products", 0))
        self._blas_threads = (
            None if blas_threads is None else int(at_least(blas_threads, "blas_threads", 1))
        )

    def run(self, problem: Problem, *, initial_point: Any = None) -> LFPSQPResult:
        """Minimise from `initial_point`, which need not be feasible, or from a random point."""
        return self._solve(lambda progress: choose_space(problem, initial_point, progress))

    def _solve(self, make_space: Callable[[Progress], Space]) -> LFPSQPResult:
        parameters = {"direction": repr(self._direction), "line_searcher": repr(self._line_search)}
        self._initialize_log(optimizer_parameters=parameters)
        is_observed = self._callback is not None or self._verbosity >= 2 or self._log_verbosity >= 1
        # Trial points may overflow or leave a function's domain; the line search deals with that.
        with limit_blas_threads(self._blas_threads), np.errstate(all="ignore"):
            space = make_space(Progress(self._given_tolerance))
            stepper = Stepper(space, self._direction, self._line_search, self._curvature_products)
            result = Run(
                space, stepper, self._rules, self._observe if is_observed else None
            ).solve()
        result.log = self._log
        if self._verbosity >= 1:
            print(f"{result.message} ({result.iterations} iterations, {result.time:.2f} s)")
        return result

    def _observe(self, iterate: Iterate) -> bool:
        self._add_log_entry(**dataclasses.asdict(iterate))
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
