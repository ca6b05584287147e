"""Sort the options of `minimize`: SciPy's names for its own solvers, and ours."""

import inspect
import warnings
from dataclasses import dataclass
from typing import Any

from scipy.optimize import OptimizeWarning

from implicit_manifolds.common.validation import finite_array
from implicit_manifolds.errors import InputError
from implicit_manifolds.optimizer.solver import Solver

_MANIFOLD = (
    "retraction",
    "backend",
    "constraint_tolerance",
    "rank_tolerance",
    "dense_limit",
    "keep_feasible",
)
_OPTIMIZER = frozenset(inspect.signature(Solver).parameters) - {"callback"}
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
_STEPS = {"eps": "absolute_step", "finite_diff_rel_step": "relative_step"}
# These tune the insides of SLSQP, trust-constr, L-BFGS-B and BFGS, and have no counterpart here.
_WITHOUT_EFFECT = """maxcor maxls workers norm xrtol c1 c2 hess_inv0 barrier_tol sparse_jacobian
    initial_tr_radius initial_constr_penalty initial_barrier_parameter initial_barrier_tolerance
    factorization_method"""


@dataclass(frozen=True)
class Options:
    manifold: dict[str, Any]
    optimizer: dict[str, Any]
    steps: dict[str, Any]
    returns_all: bool
    warm_start: Any


def sort_options(options: dict[str, Any], size: int) -> Options:
    manifold = {name: options.pop(name) for name in _MANIFOLD if name in options}
    # As in SLSQP, `iprint` says how much `disp` prints.
    detail, returns_all = options.pop("iprint", None), bool(options.pop("return_all", False))
    verbosity = 2 if detail is None else min(max(detail, 0), 2)
    optimizer: dict[str, Any] = {"verbosity": verbosity if options.pop("disp", False) else 0}
    optimizer["log_verbosity"] = int(returns_all)
    # A change may have to pass along a chain of variables, one or two iterations for each.
    optimizer["max_iterations"] = max(1000, 5 * size)
    for theirs, ours in _SCIPY_NAMES.items():
        if (value := options.pop(theirs, None)) is not None:
            optimizer[ours] = value
    optimizer |= {name: options.pop(name) for name in _OPTIMIZER if name in options}
    steps = {
        ours: _read_step(value, theirs, size)
        for theirs, ours in _STEPS.items()
        if (value := options.pop(theirs, None)) is not None
    }
    warm_start = options.pop("warm_start", None)
    if unknown := [name for name in options if name not in _WITHOUT_EFFECT.split()]:
        message = f"Unknown solver options: {', '.join(unknown)}"
        warnings.warn(message, OptimizeWarning, stacklevel=4)
    return Options(manifold, optimizer, steps, returns_all, warm_start)


def _read_step(value: Any, name: str, size: int) -> Any:
    step = finite_array(value, name).ravel()
    if step.size not in (1, size) or not step.all():
        raise InputError(f"{name} must be a number that is not zero, or one for each variable.")
    return step
