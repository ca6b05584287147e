"""Sort the options of `minimize`: SciPy's names for its own solvers, and ours."""

import difflib
import inspect
import numbers
import warnings
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

from scipy.optimize import OptimizeWarning

from implicit_manifolds.common.validation import finite_array
from implicit_manifolds.errors import InputError
from implicit_manifolds.solver.solver import Solver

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
_WITHOUT_EFFECT = """maxcor maxls norm xrtol c1 c2 hess_inv0 barrier_tol sparse_jacobian
    initial_tr_radius initial_constr_penalty initial_barrier_parameter initial_barrier_tolerance
    factorization_method"""
_OTHERS = ("disp", "iprint", "return_all", "warm_start", "cost_first", "workers")
_KNOWN = (*_SCIPY_NAMES, *_STEPS, *_OTHERS, *_MANIFOLD, *sorted(_OPTIMIZER))


@dataclass(frozen=True)
class Options:
    """The options of `minimize`, sorted by what takes them.

    Attributes:
        manifold: The arguments that ImplicitManifold has too.
        optimizer: The arguments of the Solver.
        steps: The steps of finite differences, as fields of a Definition.
        returns_all, warm_start, cost_first, workers: The options that `minimize` handles itself.
    """

    manifold: dict[str, Any]
    optimizer: dict[str, Any]
    steps: dict[str, Any]
    returns_all: bool
    warm_start: Any
    cost_first: bool | None
    workers: Any


def sort_options(options: dict[str, Any], size: int) -> Options:
    """Sort the options for `size` variables, and warn of unknown ones. This consumes the dict."""
    manifold = {name: options.pop(name) for name in _MANIFOLD if name in options}
    # As in SLSQP, `iprint` says how much `disp` prints.
    detail = options.pop("iprint", None)
    verbosity = 2 if detail is None else min(max(detail, 0), 2)
    optimizer: dict[str, Any] = {"verbosity": verbosity if options.pop("disp", False) else 0}
    returns_all = bool(options.pop("return_all", False))
    optimizer["log_verbosity"] = int(returns_all)
    # A change may have to pass along a chain of variables, one or two iterations for each.
    optimizer["max_iterations"] = max(1000, 5 * size)
    for scipy_name, our_name in _SCIPY_NAMES.items():
        if (value := options.pop(scipy_name, None)) is not None:
            optimizer[our_name] = value
    optimizer |= {name: options.pop(name) for name in _OPTIMIZER if name in options}
    steps = {
        our_name: _read_step(value, scipy_name, size)
        for scipy_name, our_name in _STEPS.items()
        if (value := options.pop(scipy_name, None)) is not None
    }
    warm_start = options.pop("warm_start", None)
    cost_first = options.pop("cost_first", None)
    workers = options.pop("workers", None)
    if cost_first not in (None, True, False):
        raise InputError(f"cost_first must be True, False or None, not {cost_first!r}.")
    is_count = isinstance(workers, numbers.Integral) and (workers == -1 or int(workers) > 0)
    if not (workers is None or is_count or callable(workers)):
        raise InputError(
            f"workers must be a positive int, -1 or a function like map, not {workers!r}."
        )
    if unknown := [name for name in options if name not in _WITHOUT_EFFECT.split()]:
        hints = "".join(spelling_hint(name, _KNOWN) for name in unknown)
        message = f"Unknown solver options: {', '.join(unknown)}"
        if hints:
            message += f".{hints}"
        warnings.warn(message, OptimizeWarning, stacklevel=5)
    return Options(manifold, optimizer, steps, returns_all, warm_start, cost_first, workers)


def spelling_hint(name: Any, known: Sequence[str]) -> str:
    """Return a sentence that suggests a known name, after a space, or else an empty string."""
    by_spelling = {candidate.replace("_", "").lower(): candidate for candidate in reversed(known)}
    word = str(name).replace("_", "").lower()
    close = [
        candidate for candidate in by_spelling if len(candidate) > 2 and word.startswith(candidate)
    ]
    close = difflib.get_close_matches(word, by_spelling, 1, 0.85) or close
    close = close or difflib.get_close_matches(word, by_spelling, 1, 0.7)
    return f" For {name!r}, did you mean {by_spelling[close[0]]!r}?" if close else ""


def _read_step(value: Any, name: str, size: int) -> Any:
    step = finite_array(value, name).ravel()
    if step.size not in (1, size) or not step.all():
        raise InputError(f"{name} must be a number that is not zero, or one for each variable.")
    return step
