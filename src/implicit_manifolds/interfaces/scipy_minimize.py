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

    It solves min f(x) subject to lb <= g(x) <= ub for each constraint g, and to the bounds on x.
    Every iterate is feasible.

    Args:
        fun: The cost, `fun(x, *args)`.
        x0: The start, of one dimension. It need not be feasible.
        args: Further arguments of `fun`, `jac`, `hess` and `hessp`.
        method: Any other method's name is ignored, with a warning.
        jac: `jac(x, *args)` giving the gradient; True if `fun` returns (cost, gradient); or
            "2-point", "3-point" or "cs". The default is a recorded graph, or finite differences
            where that fails.
        hess: `hess(x, *args)` giving a dense or sparse matrix or a LinearOperator; `BFGS()` or
            `SR1()`; or a scheme's name, for differences of the gradient.
        hessp: `hessp(x, vector, *args)` giving the Hessian's product instead.
        bounds: A `scipy.optimize.Bounds`, or a (min, max) pair for each variable, with None for no
            bound.
        constraints: Dicts, LinearConstraints and NonlinearConstraints, alone or in a list. A dict's
            type is "eq" for g(x) = 0, "ineq" for g(x) >= 0, or "psd" for a semidefinite matrix.
        tol: The KKT error at which the run has converged. The default is 1e-8.
        callback: `callback(x)`, `callback(intermediate_result)` or `callback(x, state)`, called
            after each iteration. StopIteration ends the run, and so does True from the last form.
        options: Those of SLSQP, trust-constr and L-BFGS-B; the arguments of LFPSQP; and retraction,
            backend, constraint_tolerance, rank_tolerance, dense_limit and keep_feasible of
            ImplicitManifold. `warm_start` is an earlier result, whose point replaces `x0`.
            `cost_first` forces or forbids calling the cost first at each point, as SciPy does.
            An unknown option gives a warning.

    Returns:
        An OptimizeResult. A run that fails, or finds no feasible point, says so in its `status`.
        Beside x, fun, jac, success, status, message, nit, nfev, njev and nhev, it has:

        - violation: The largest violation of a constraint or a bound.
        - kkt_error: The relative error in the KKT conditions, which `tol` limits.
        - multipliers: An array for each constraint and then, if there are bounds, one for them,
          with jac + Σ Jᵀ multipliers = 0.
        - active: Booleans, laid out like `multipliers`, that are true where a limit is reached.
        - hess_inv: The inverse of the reduced Hessian, computed when it is first read.
        - derivatives: The source of each function's derivatives.

    Raises:
        InputError: An argument, or what one of the functions returned, is unusable.
        DenseLimitError: The run needs a dense array larger than `dense_limit`.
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
    """Minimise `fun` by LFPSQP, as the method in `scipy.optimize.minimize(..., method=lfpsqp)`.

    It solves min f(x) subject to lb <= g(x) <= ub for each constraint g, and to the bounds on x.

    Args:
        fun, x0, args, jac, hess, hessp, bounds, constraints, callback: As for
            `implicit_manifolds.minimize`.
        **options: Its `tol`, and the entries of its `options`.

    Returns:
        The OptimizeResult that `implicit_manifolds.minimize` describes.

    Raises:
        InputError: An argument, or what one of the functions returned, is unusable.
        DenseLimitError: The run needs a dense array larger than `dense_limit`.
    """
    began = time.time()
    args = args if isinstance(args, tuple) else (args,)
    with precision_scope():
        program = read_program(fun, x0, args, jac, hess, hessp, bounds, constraints, options)
        with _batches(program.options.workers, fun, args) as batch:
            result = solve_in_the_right_order(program, _adapt_callback(callback), batch)
    if result.status is Status.CALLBACK:
        result["message"] = (
            f"`callback` raised `StopIteration` or returned True. {result['message']}"
        )
    result["execution_time"] = time.time() - began
    return result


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
    """Check the arguments of `minimize`, and return them as a Program. No function is called."""
    start = np.atleast_1d(finite_array(x0, "x0"))
    if start.ndim != 1 or not start.size:
        raise InputError(
            f"x0 must have one dimension and at least one entry, not the shape {start.shape}. "
            "Flatten it, or use ImplicitManifold, which takes any shape."
        )
    settings = sort_options(dict(options or {}), start.size)
    args = args if isinstance(args, tuple) else (args,)
    backend = settings.manifold.get("backend", "auto")
    objective = read_objective(fun, args, jac, hess, hessp, backend, settings.steps)
    return Program(start, bounds, read_constraints(constraints, start.size), objective, settings)


@contextlib.contextmanager
def _batches(workers: Any, fun: Callable[..., Any], args: tuple[Any, ...]) -> Iterator[Any]:
    """Yield a function from a list of points to their costs, or None if there are no workers.

    Processes are started only if differences are taken.
    """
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
    """Return a callback for the solver that calls the user's as SciPy does.

    SciPy tells its forms of callback apart by their signature, and calls none at the start.
    """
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
    """Return how many positional arguments a function requires, and all its parameter names."""
    try:
        parameters = inspect.signature(function).parameters
    except ValueError:  # some built-ins have no signature
        return 1, set()
    positional = (inspect.Parameter.POSITIONAL_ONLY, inspect.Parameter.POSITIONAL_OR_KEYWORD)
    required = sum(p.kind in positional and p.default is p.empty for p in parameters.values())
    return required, set(parameters)
