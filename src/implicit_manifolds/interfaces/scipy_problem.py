"""Read SciPy's forms of a cost, bounds and constraints."""

import warnings
from collections.abc import Callable, Mapping
from dataclasses import replace
from typing import Any

import numpy as np
from scipy.optimize import Bounds, LinearConstraint, NonlinearConstraint, OptimizeWarning

from implicit_manifolds.common.arrays import Array
from implicit_manifolds.common.differences import SCHEMES
from implicit_manifolds.common.intervals import Box
from implicit_manifolds.common.validation import one_of, real_matrix, require_callable
from implicit_manifolds.derivatives.backend import load_backend
from implicit_manifolds.derivatives.definition import Definition
from implicit_manifolds.derivatives.precision import in_double_precision
from implicit_manifolds.errors import InputError
from implicit_manifolds.interfaces.scipy_options import spelling_hint
from implicit_manifolds.problem.limits import broadcast_limits, read_limits
from implicit_manifolds.problem.pieces import Constraint
from implicit_manifolds.problem.problem import Objective

Arguments = tuple[Any, ...]
#: The fields of a Definition that set the step of its differences.
Steps = dict[str, Any]
_KEYS = ("type", "fun", "jac", "args", "keep_feasible")


def with_steps(definition: Definition, steps: Steps) -> Definition:
    """Give a definition the options' difference steps, unless it has a derivative or a step."""
    lacks_jacobian = definition.jacobian is None or isinstance(definition.jacobian, str)
    if steps and lacks_jacobian and not definition.has_step:
        return replace(definition, **steps)
    return definition


def read_bounds(bounds: Any, size: int) -> Box:
    """Return the box for a Bounds, a (min, max) pair for each variable, or None."""
    limits = (
        bounds if isinstance(bounds, Bounds) else _sides(() if bounds is None else bounds, size)
    )
    return broadcast_limits(read_limits(limits, "bounds"), "bounds", (size,))


def _sides(bounds: Any, size: int) -> Any:
    """Turn a pair for each variable into (lower, upper)."""
    try:
        pairs = [(_limit(low, -np.inf), _limit(high, np.inf)) for low, high in bounds]
    except (TypeError, ValueError):
        raise InputError(
            "bounds must be scipy.optimize.Bounds, or a (min, max) pair for each variable."
        ) from None
    if len(pairs) not in (0, 1, size):
        raise InputError(f"bounds has {len(pairs)} pairs, but x0 has {size} entries.")
    return np.transpose(pairs) if pairs else (None, None)


def _limit(value: Any, missing: float) -> Any:
    if isinstance(value, float | int):
        return value
    return missing if value is None else np.asarray(value).item()


def read_constraints(constraints: Any, size: int) -> list[Constraint]:
    """Return a Constraint for each of SciPy's, which may come alone or in a list."""
    if constraints is None:
        return []
    if isinstance(constraints, Mapping) or not np.iterable(constraints):
        constraints = [constraints]
    return [_constraint(given, f"constraints[{i}]", size) for i, given in enumerate(constraints)]


def _constraint(given: Any, name: str, size: int) -> Constraint:
    if isinstance(given, Mapping):
        return _from_dict(given, name)
    if isinstance(given, LinearConstraint):
        matrix = real_matrix(given.A, f"{name}.A", np.shape(given.lb), (size,))
        definition = Definition(name, matrix.__matmul__, matrix, backend="differences")
    elif isinstance(given, NonlinearConstraint):
        definition = _from_nonlinear(given, name)
    else:
        raise InputError(
            f"{name} must be a dict, a LinearConstraint or a NonlinearConstraint, "
            f"not {type(given).__name__}."
        )
    limits_name = f"The limits (lb, ub) of {name}"
    limits = read_limits((given.lb, given.ub), limits_name)
    return Constraint(definition, limits, limits_name, np.asarray(given.keep_feasible, dtype=bool))


def _from_nonlinear(given: NonlinearConstraint, name: str) -> Definition:
    require_callable(given.fun, f"{name}.fun")
    jacobian: Any = given.jac
    if not callable(jacobian):
        one_of(jacobian or "2-point", f"{name}.jac", SCHEMES)
        # "2-point" is SciPy's default, so it says only that no Jacobian was given.
        if jacobian == "2-point" and given.finite_diff_rel_step is None:
            jacobian = None
    return Definition(
        name,
        given.fun,
        jacobian,
        hessian=given.hess if callable(given.hess) else None,
        sparsity=given.finite_diff_jac_sparsity,
        relative_step=given.finite_diff_rel_step,
    )


def _from_dict(given: Mapping[str, Any], name: str) -> Constraint:
    missing = [key for key in _KEYS if key not in given]
    hints = "".join(spelling_hint(key, missing) for key in given if key not in _KEYS)
    if "type" not in given:
        raise InputError(f"{name}['type'] is missing. It must be 'eq', 'ineq' or 'psd'.{hints}")
    kind = one_of(str(given["type"]).lower(), f"{name}['type']", ("eq", "ineq", "psd"))
    if given.get("fun") is None:
        raise InputError(
            f"{name} has no 'fun'. Give the constraint's function under that key.{hints}"
        )
    if hints:  # other keys are left alone, as SciPy leaves them
        warnings.warn(f"{name} has a key that is ignored.{hints}", OptimizeWarning, stacklevel=8)
    require_callable(given["fun"], f"{name}['fun']")
    require_callable(given.get("jac"), f"{name}['jac']")
    args = given.get("args", ())
    args = tuple(args) if isinstance(args, tuple | list | np.ndarray) else (args,)
    jacobian = None if given.get("jac") is None else _with_args(given["jac"], args)
    definition = Definition(name, _with_args(given["fun"], args), jacobian)
    if kind == "psd":
        if jacobian is not None:
            raise InputError(f"{name}['jac'] cannot be used with the type 'psd'. Leave it out.")
        return Constraint(definition, is_cone=True)
    limits = np.zeros(()), np.array(0.0 if kind == "eq" else np.inf)
    return Constraint(definition, limits, keep_feasible=bool(given.get("keep_feasible")))


def read_objective(
    fun: Callable[..., Any],
    args: Arguments,
    jac: Any,
    hess: Any,
    hessp: Any,
    backend: str,
    steps: Steps,
) -> Objective:
    """Return the Objective for SciPy's `fun`, `jac`, `hess` and `hessp`, with `args` bound."""
    if not callable(fun):
        raise InputError(f"fun must be a function, not {type(fun).__name__}.")
    require_callable(hessp, "hessp")
    # SciPy turns jac=True into a method of the cost before it calls a custom solver.
    is_joint = jac is True or (getattr(jac, "__self__", None) is fun and _is_scipy_wrapper(fun))
    if is_joint and backend in ("jax", "torch"):
        pair = _with_args(fun if jac is True else getattr(fun, "fun", fun), args)
        fun, args_of_fun, jac = _with_numpy_or_backend(pair, backend), (), True
    else:
        args_of_fun = args
    cost, gradient = _cost_and_gradient(_with_args(fun, args_of_fun), args, jac)
    strategy = hess if hasattr(hess, "get_matrix") else None
    if not (hess is None or callable(hess) or strategy):
        one_of(hess, "hess, if it is no function or update strategy,", SCHEMES)
    definition = Definition(
        "fun",
        cost,
        gradient,
        hessian=(lambda x, _: hess(x, *args)) if callable(hess) else None,
        hessian_product=(lambda x, _, vector: hessp(x, vector, *args)) if hessp else None,
    )
    # Whoever writes a gradient does not expect the cost to be recorded.
    is_plain = is_joint or (backend == "auto" and callable(gradient))
    return Objective(
        with_steps(definition, steps),
        "differences" if is_plain else backend,
        strategy,
        gradient_calls_cost=is_joint,
        allows_quasi_newton=backend in ("auto", "differences") and not isinstance(hess, str),
    )


def _is_scipy_wrapper(fun: Any) -> bool:
    return type(fun).__module__.startswith("scipy.")


def _with_numpy_or_backend(function: Callable[..., Any], backend: str) -> Callable[..., Any]:
    """Wrap a cost that returns its gradient too, and may be written for NumPy or for the backend.

    It gets NumPy's arrays, unless its first call refuses them.
    """
    needs_backend: bool | None = None

    def call(x: Array) -> Any:
        nonlocal needs_backend
        if needs_backend is None:
            try:
                result, needs_backend = function(x.copy()), False
            except (TypeError, AttributeError):
                needs_backend = True
            else:
                return result
        if needs_backend:
            return function(load_backend(backend)(function, x.shape).argument(x))
        return function(x)

    return in_double_precision(call) if backend == "jax" else call


def _cost_and_gradient(
    fun: Callable[..., Any], args: Arguments, jac: Any
) -> tuple[Callable[..., Any], Any]:
    """Return the cost, and its gradient as a function, a scheme's name or None."""
    if jac is True:
        joint = _CostWithGradient(fun)
        return joint.cost, joint.gradient
    if callable(jac):
        return fun, _with_args(jac, args)
    if jac is None or jac is False:
        return fun, None
    return fun, one_of(jac, "jac, if it is no function or True,", SCHEMES)


def _with_args(function: Callable[..., Any], args: Arguments) -> Callable[..., Any]:
    """Return x ↦ function(x, *args)."""
    if not args:
        return function

    def bound(x: Array) -> Any:
        return function(x, *args)

    vars(bound)["__wrapped__"] = function  # so that messages name the user's line
    return bound


class _CostWithGradient:
    """A function that returns (cost, gradient), called once for each point."""

    def __init__(self, function: Callable[..., Any]) -> None:
        self._function = function
        self._point: Array | None = None
        self._gradient: Any = None

    def cost(self, x: Array) -> Any:
        point, result = x.copy(), self._function(x)
        if not isinstance(result, tuple | list) or len(result) != 2:
            raise InputError("With jac=True, fun must return the pair (cost, gradient).")
        self._point, self._gradient = point, result[1]
        return result[0]

    def gradient(self, x: Array) -> Any:
        if self._point is None or not np.array_equal(x, self._point):
            self.cost(x)
        return self._gradient
