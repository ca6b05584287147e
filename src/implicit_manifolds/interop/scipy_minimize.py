"""SciPy's front door: `minimize`, and `lfpsqp` as a method for scipy.optimize.minimize."""

import inspect
import warnings
from collections.abc import Callable
from typing import Any

import numpy as np
from scipy.optimize import OptimizeResult, OptimizeWarning

from implicit_manifolds.constraints.system import System
from implicit_manifolds.errors import InputError
from implicit_manifolds.interop.scipy_problem import ScipySet, read_objective
from implicit_manifolds.optimizer.factor import Factor
from implicit_manifolds.optimizer.implicit_space import ImplicitSpace
from implicit_manifolds.optimizer.report import Iterate
from implicit_manifolds.optimizer.run import Fields
from implicit_manifolds.optimizer.solver import Solver
from implicit_manifolds.optimizer.status import Status
from implicit_manifolds.validation import finite_array, require_callable

_MANIFOLD_OPTIONS = (
    "retraction",
    "backend",
    "constraint_tolerance",
    "rank_tolerance",
    "dense_limit",
)
_OPTIMIZER_OPTIONS = frozenset(inspect.signature(Solver).parameters) - {"callback"}
_SCIPY_NAMES = {
    "tol": "min_gradient_norm",
    "gtol": "min_gradient_norm",
    "xtol": "min_step_size",
    "ftol": "min_cost_change",
    "maxiter": "max_iterations",
    "maxfev": "max_cost_evaluations",
    "maxfun": "max_cost_evaluations",
    "verbose": "verbosity",
}
_RESULT_NAMES = {
    "message": "stopping_criterion",
    "status": "status",
    "fun": "cost",
    "x": "point",
    "nit": "iterations",
    "nfev": "cost_evaluations",
    "njev": "gradient_evaluations",
    "nhev": "hessian_products",
    "violation": "violation",
    "derivatives": "derivatives",
}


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

    `options` takes maxiter, maxfev, disp, gtol, xtol and ftol, the arguments of LFPSQP, and
    retraction, backend, constraint_tolerance, rank_tolerance and dense_limit of ImplicitManifold.

    The result adds `violation`, `kkt_error`, `derivatives` and `multipliers`: an array for each
    constraint and then, if there are bounds, one for them, with jac + Σ Jᵀ multipliers = 0.
    """
    if method not in (None, lfpsqp) and str(method).lower() != "lfpsqp":
        message = f"method={method!r} is ignored: this function always runs LFPSQP."
        warnings.warn(message, OptimizeWarning, stacklevel=2)
    settings = {"tol": tol} | (options or {})
    return lfpsqp(fun, x0, args, jac, hess, hessp, bounds, constraints, callback, **settings)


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
    start = np.atleast_1d(finite_array(x0, "x0"))
    if start.ndim != 1 or not start.size:
        raise InputError(
            f"x0 must have one dimension and at least one entry, not the shape {start.shape}. "
            "Flatten it, or use ImplicitManifold, which takes any shape."
        )
    geometry, settings = _sort_options(options)
    manifold = ScipySet(start.size, bounds, constraints, **geometry)
    args = args if isinstance(args, tuple) else (args,)
    objective = read_objective(fun, args, jac, hess, hessp, manifold._backend)
    optimizer = Solver(callback=_adapt_callback(callback), **settings)
    result = optimizer._solve(
        lambda progress: ImplicitSpace(Factor(manifold, start), objective, progress)
    )
    return _scipy_result(result, manifold._geometry().feasible_set.system, bounds is not None)


def _sort_options(options: dict[str, Any]) -> tuple[dict[str, Any], dict[str, Any]]:
    """The options of the manifold, and those of the optimizer."""
    geometry = {name: options.pop(name) for name in _MANIFOLD_OPTIONS if name in options}
    settings: dict[str, Any] = {"verbosity": 2 if options.pop("disp", False) else 0}
    for theirs, ours in _SCIPY_NAMES.items():
        if (value := options.pop(theirs, None)) is not None:
            settings[ours] = value
    settings |= {name: options.pop(name) for name in _OPTIMIZER_OPTIONS if name in options}
    if options:
        warnings.warn(
            f"Unknown solver options: {', '.join(options)}", OptimizeWarning, stacklevel=4
        )
    return geometry, settings


def _adapt_callback(callback: Callable[..., Any] | None) -> Callable[[Iterate], object] | None:
    """SciPy tells its callback forms apart by signature, and calls none at the start."""
    require_callable(callback, "callback")
    if callback is None:
        return None
    required, names = _parameters(callback)

    def adapted(iterate: Iterate) -> object:
        if iterate.iteration == 0:
            return False
        state = _bunch(
            x=iterate.point,
            fun=iterate.cost,
            nit=iterate.iteration,
            nfev=iterate.cost_evaluations,
            violation=iterate.violation,
            kkt_error=iterate.kkt_error,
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


def _bunch(**fields: Any) -> OptimizeResult:
    result = OptimizeResult()
    for name, value in fields.items():
        setattr(result, name, value)
    return result


def _scipy_result(fields: Fields, system: System, has_bounds: bool) -> OptimizeResult:
    unknown, found = np.full(system.variables, np.nan), fields.get("multipliers")
    rows = system.split(np.full(system.rows, np.nan) if found is None else found.d)
    on_bounds = [unknown if found is None else found.bounds] if has_bounds else []
    return _bunch(
        **{theirs: fields[ours] for theirs, ours in _RESULT_NAMES.items()},
        success=fields["status"] is Status.CONVERGED,
        jac=fields.get("euclidean_gradient", unknown),
        multipliers=[*map(np.ravel, rows), *on_bounds],
        kkt_error=fields.get("kkt_error", np.nan),
        **({} if fields["log"]["iterations"] is None else {"log": fields["log"]}),
    )
