"""SciPy's front door: `minimize`, and `lfpsqp` as a method for scipy.optimize.minimize."""

import inspect
import warnings
from collections.abc import Callable
from typing import Any

import numpy as np
from scipy.optimize import OptimizeResult, OptimizeWarning

from implicit_manifolds.common.validation import finite_array, require_callable
from implicit_manifolds.constraints.system import System
from implicit_manifolds.errors import InputError
from implicit_manifolds.implicit_set import Insides
from implicit_manifolds.interop.scipy_options import sort_options
from implicit_manifolds.interop.scipy_problem import ScipySet, read_objective
from implicit_manifolds.optimizer.implicit.model import ConstrainedModel
from implicit_manifolds.optimizer.implicit.space import ImplicitSpace
from implicit_manifolds.optimizer.implicit.warm_start import Earlier
from implicit_manifolds.optimizer.model import Context
from implicit_manifolds.optimizer.solver import Ending, Solver
from implicit_manifolds.optimizer.status import Iterate, Status

_RESULT_NAMES = {
    "message": "stopping_criterion",
    "status": "status",
    "fun": "cost",
    "x": "point",
    "nit": "iterations",
    "niter": "iterations",
    "nfev": "cost_evaluations",
    "njev": "gradient_evaluations",
    "nhev": "hessian_products",
    "violation": "violation",
    "constr_violation": "violation",
    "maxcv": "violation",
    "derivatives": "derivatives",
    "warm_state": "warm_state",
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
    chosen = sort_options(options, start.size)
    insides = Insides(ScipySet(start.size, bounds, constraints, chosen.steps, **chosen.manifold))
    args = args if isinstance(args, tuple) else (args,)
    objective = read_objective(fun, args, jac, hess, hessp, insides.backend, chosen.steps)
    optimizer = _LenientSolver(callback=_adapt_callback(callback), **chosen.optimizer)
    begin = start if chosen.warm_start is None else Earlier(chosen.warm_start)
    spaces: list[ImplicitSpace] = []

    def make_space(context: Context) -> ImplicitSpace:
        spaces.append(ImplicitSpace(insides, objective, begin, context))
        return spaces[0]

    ending = optimizer.run_on(make_space)
    found = _scipy_result(ending, spaces[0].scaled_set.system, bounds is not None)
    if found.status is Status.CALLBACK:
        found["message"] = f"`callback` raised `StopIteration` or returned True. {found['message']}"
    if chosen.returns_all:
        found["allvecs"] = (ending.fields["log"]["iterations"] or {}).get("point", [])
    return found


class _LenientSolver(Solver):
    """To SciPy's users `ftol` and `xtol` are ways to succeed, and never ways to fail."""

    _is_lenient = True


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


def _bunch(**fields: Any) -> OptimizeResult:
    result = OptimizeResult()
    for name, value in fields.items():
        setattr(result, name, value)
    return result


def _scipy_result(ending: Ending, system: System, has_bounds: bool) -> OptimizeResult:
    fields, unknown = ending.fields, np.full(system.variables, np.nan)
    primal_dual = ending.model.primal_dual if isinstance(ending.model, ConstrainedModel) else None
    rows = system.split(
        np.full(system.rows, np.nan) if primal_dual is None else primal_dual.multipliers
    )
    on_bounds = (
        [unknown if primal_dual is None else fields["multipliers"].bounds] if has_bounds else []
    )
    return _bunch(
        **{theirs: fields[ours] for theirs, ours in _RESULT_NAMES.items()},
        success=fields["status"] is Status.CONVERGED,
        jac=fields.get("euclidean_gradient", unknown),
        multipliers=[*map(np.ravel, rows), *on_bounds],
        kkt_error=fields.get("kkt_error", np.nan),
        optimality=fields.get("kkt_error", np.nan),
        **({"log": fields["log"]} if fields["log"]["iterations"] else {}),
    )
