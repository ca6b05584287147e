"""SciPy's front door: `minimize`, and `lfpsqp` as a method for scipy.optimize.minimize."""

import contextlib
import functools
import inspect
import pickle
import time
import warnings
from collections.abc import Callable, Iterator
from concurrent.futures import ProcessPoolExecutor
from typing import Any

import numpy as np
from scipy.optimize import OptimizeResult, OptimizeWarning

from implicit_manifolds.common.arrays import Array
from implicit_manifolds.common.naming import published
from implicit_manifolds.common.validation import finite_array, require_callable
from implicit_manifolds.derivatives.precision import precision_scope
from implicit_manifolds.errors import InputError
from implicit_manifolds.interfaces.call_order import solve_in_the_right_order
from implicit_manifolds.interfaces.scipy_options import sort_options
from implicit_manifolds.interfaces.scipy_problem import read_constraints, read_objective
from implicit_manifolds.interfaces.scipy_run import Program, bunch
from implicit_manifolds.solver.status import IterateReport, Status


@published()
def minimize(
    fun: Callable[..., Any],
    x0: Any,
    args: Any = (),
    method: Any = None,
    jac: Any = None,
    hess: Any = None,
    hessp: Callable[..., Any] | None = None,
    bounds: Any = None,
    constraints: Any = (),
    tol: float | None = None,
    callback: Callable[..., Any] | None = None,
    options: dict[str, Any] | None = None,
) -> OptimizeResult:
    """Minimise `fun` by LFPSQP, with the arguments of `scipy.optimize.minimize`.

    `options` takes those of SLSQP, trust-constr and L-BFGS-B, the arguments of LFPSQP, and
    retraction, backend, constraint_tolerance, rank_tolerance, dense_limit and keep_feasible of
    ImplicitManifold. `warm_start` is an earlier result, whose point replaces `x0`.

    The result adds `violation`, `kkt_error`, `derivatives` and `multipliers`: an array for each
    constraint and then, if there are bounds, one for them, with jac + Σ Jᵀ multipliers = 0.
    """
    if method not in (None, lfpsqp) and str(method).lower() != "lfpsqp":
        message = f"method={method!r} is ignored: this function always runs LFPSQP."
        warnings.warn(message, OptimizeWarning, stacklevel=2)
    settings = {"tol": tol} | (options or {})
    return lfpsqp(fun, x0, args, jac, hess, hessp, bounds, constraints, callback, **settings)


@published()
def lfpsqp(
    fun: Callable[..., Any],
    x0: Any,
    args: Any = (),
    jac: Any = None,
    hess: Any = None,
    hessp: Callable[..., Any] | None = None,
    bounds: Any = None,
    constraints: Any = (),
    callback: Callable[..., Any] | None = None,
    **options: Any,
) -> OptimizeResult:
    """The same solver, for `scipy.optimize.minimize(..., method=lfpsqp)`."""
    began, args = time.time(), args if isinstance(args, tuple) else (args,)
    with precision_scope():
        program = read_program(fun, x0, args, jac, hess, hessp, bounds, constraints, options)
        with _batches(program.options.workers, fun, args) as batch:
            found = solve_in_the_right_order(program, _adapt_callback(callback), batch)
    if found.status is Status.CALLBACK:
        found["message"] = f"`callback` raised `StopIteration` or returned True. {found['message']}"
    found["execution_time"] = time.time() - began
    return found


def read_program(
    fun: Callable[..., Any],
    x0: Any,
    args: Any = (),
    jac: Any = None,
    hess: Any = None,
    hessp: Callable[..., Any] | None = None,
    bounds: Any = None,
    constraints: Any = (),
    options: dict[str, Any] | None = None,
    **_: Any,
) -> Program:
    start = np.atleast_1d(finite_array(x0, "x0"))
    if start.ndim != 1 or not start.size:
        raise InputError(
            f"x0 must have one dimension and at least one entry, not the shape {start.shape}. "
            "Flatten it, or use ImplicitManifold, which takes any shape."
        )
    chosen, args = (
        sort_options(dict(options or {}), start.size),
        args if isinstance(args, tuple) else (args,),
    )
    backend = chosen.manifold.get("backend", "auto")
    objective = read_objective(fun, args, jac, hess, hessp, backend, chosen.steps)
    return Program(start, bounds, read_constraints(constraints, start.size), objective, chosen)


@contextlib.contextmanager
def _batches(workers: Any, fun: Callable[..., Any], args: tuple[Any, ...]) -> Iterator[Any]:
    """Processes are started only if differences are taken."""
    if workers is None or workers == 1:
        yield None
        return
    call = functools.partial(_call, fun, args)
    if callable(workers):
        yield functools.partial(workers, call)
        return
    try:
        pickle.dumps(call)
    except (pickle.PicklingError, AttributeError, TypeError) as error:
        raise InputError(
            f"With workers={workers}, fun and args must pickle ({error}). Define fun at the top of "
            "a module, or pass the map of a thread pool as workers."
        ) from None
    with ProcessPoolExecutor(None if workers == -1 else workers) as pool:
        yield functools.partial(pool.map, call)


def _call(fun: Callable[..., Any], args: tuple[Any, ...], x: Array) -> Any:
    return fun(x, *args)


def _adapt_callback(
    callback: Callable[..., Any] | None,
) -> Callable[[IterateReport], object] | None:
    """SciPy tells its callback forms apart by signature, and calls none at the start."""
    require_callable(callback, "callback")
    if callback is None:
        return None
    required, names = _parameters(callback)

    def adapted(iterate: IterateReport) -> object:
        if iterate.iteration == 0:
            return False
        state = bunch(
            x=iterate.point,
            fun=iterate.cost,
            nit=iterate.iteration,
            niter=iterate.iteration,
            nfev=iterate.cost_evaluations,
            violation=iterate.violation,
            kkt_error=iterate.kkt_error,
            constr_violation=iterate.violation,
            optimality=iterate.kkt_error,
        )
        if required == 2:  # trust-constr's form, which stops the run by returning True
            return callback(iterate.point, state)
        if names == {"intermediate_result"}:
            callback(intermediate_result=state)
        else:
            callback(iterate.point)
        return False

    return adapted


def _parameters(function: Callable[..., Any]) -> tuple[int, set[str]]:
    """How many positional arguments a function requires, and the names of all its parameters."""
    try:
        parameters = inspect.signature(function).parameters
    except ValueError:  # some built-ins have no signature
        return 1, set()
    positional = (inspect.Parameter.POSITIONAL_ONLY, inspect.Parameter.POSITIONAL_OR_KEYWORD)
    required = sum(p.kind in positional and p.default is p.empty for p in parameters.values())
    return required, set(parameters)
