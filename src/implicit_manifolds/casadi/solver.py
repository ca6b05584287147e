"""A solver that is called as those of `casadi.nlpsol` are."""

import time
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from implicit_manifolds.casadi.model import Model, casadi, read_problem
from implicit_manifolds.common.arrays import Array
from implicit_manifolds.common.intervals import Box
from implicit_manifolds.common.naming import published
from implicit_manifolds.common.validation import one_of
from implicit_manifolds.errors import InputError, SolveError
from implicit_manifolds.interfaces.modelling import Duals, ModelSolver, translate_options
from implicit_manifolds.interfaces.scipy_options import spelling_hint
from implicit_manifolds.interfaces.scipy_run import Callback
from implicit_manifolds.solver.status import IterateReport, Status

_DEFAULTS = {
    "x0": 0.0,
    "p": 0.0,
    "lbx": -np.inf,
    "ubx": np.inf,
    "lbg": -np.inf,
    "ubg": np.inf,
    "lam_x0": 0.0,
    "lam_g0": 0.0,
}
_OUTPUTS = ("x", "f", "g", "lam_x", "lam_g", "lam_p")
_WITHOUT_EFFECT = ("print_time", "record_time", "verbose", "detect_simple_bounds", "calc_lam_p")
_IPOPT_WORDS = {
    Status.CONVERGED: "Solve_Succeeded",
    Status.MAX_ITERATIONS: "Maximum_Iterations_Exceeded",
    Status.MAX_TIME: "Maximum_CpuTime_Exceeded",
    Status.MAX_COST_EVALUATIONS: "Maximum_Iterations_Exceeded",
    Status.SMALL_STEP: "Search_Direction_Becomes_Too_Small",
    Status.SMALL_COST_CHANGE: "Search_Direction_Becomes_Too_Small",
    Status.STALLED: "Search_Direction_Becomes_Too_Small",
    Status.INFEASIBLE: "Infeasible_Problem_Detected",
    Status.UNBOUNDED: "Diverging_Iterates",
    Status.NOT_FINITE: "Invalid_Number_Detected",
    Status.INTERRUPTED: "User_Requested_Stop",
    Status.CALLBACK: "User_Requested_Stop",
}
INTEGERS = "Integer variables are not supported. Relax or fix {}."


@published("casadi")
def nlpsol(
    name: str, solver: str, problem: Mapping[str, Any], options: Mapping[str, Any] | None = None
) -> "Solver":
    """Build the derivatives of a problem and return a solver for it, as `casadi.nlpsol` does.

    The problem is min f(x, p) subject to lbg <= g(x, p) <= ubg and lbx <= x <= ubx.

    Args:
        name: The solver's name, for messages.
        solver: Must be "lfpsqp".
        problem: A dict with "x" and any of "p", "f" and "g", all SX or all MX; or a Function from
            x and p to f and g.
        options: Those of `minimize`; `expand`, `error_on_fail` and `iteration_callback`; and
            IPOPT's `tol`, `max_iter`, `max_cpu_time`, `constr_viol_tol` and `print_level`. They may
            also stand under "lfpsqp" or "ipopt".

    Returns:
        A Solver. Call it with the start, the parameters and the limits.

    Raises:
        InputError: The solver's name, the problem or an option is unusable, or a variable is
            discrete.
    """
    one_of(solver, "solver", ("lfpsqp",))
    return Solver(name, problem, options or {})


class _ReturnStatus(str):
    """IPOPT's words for a status. Programs may also compare it with the status's own name."""

    name: str

    def __eq__(self, other: object) -> bool:
        return other in (str(self), self.name)

    def __ne__(self, other: object) -> bool:
        return not self == other

    __hash__ = str.__hash__


@published("casadi")
class Solver:
    """The solver that `nlpsol` returns, for one problem with any parameters and limits.

    Call it with x0, p, lbx, ubx, lbg, ubg, lam_x0 and lam_g0. It takes numbers only, and cannot be
    part of a CasADi graph.
    """

    def __init__(self, name: str, problem: Mapping[str, Any], options: Mapping[str, Any]) -> None:
        self._name, self._problem, self._given = name, read_problem(problem), dict(options)
        settings = _flattened(options)
        if any(settings.pop("discrete", ())):
            raise InputError(INTEGERS.format("those that the option 'discrete' marks"))
        self._raises = settings.pop("error_on_fail", False)
        self._watcher = settings.pop("iteration_callback", None)
        self._model = model = Model(
            self._problem,
            expands=settings.pop("expand", False),
            has_hessians=settings.get("hessian_approximation") != "limited-memory",
        )
        self._options = translate_options(settings)
        self._stats: dict[str, Any] = {}
        self._solver = ModelSolver(model.cost, model.rows)

    def __reduce__(self) -> tuple[Any, ...]:
        return Solver, (self._name, self._problem, self._given), {"_stats": self._stats}

    def __call__(self, *ordered: Any, **named: Any) -> Any:
        """Solve min f(x, p) subject to lbg <= g(x, p) <= ubg and lbx <= x <= ubx.

        Args:
            *ordered, **named: x0, p, lbx, ubx, lbg, ubg, lam_x0 and lam_g0. A single number is
                broadcast. Limits are infinite by default, and the rest zero. Multipliers that are
                not all zero make a warm start.

        Returns:
            A dict of x, f, g, lam_x, lam_g and lam_p as DMs, with ∇f + Jᵀ lam_g + lam_x = 0; or a
            tuple of them, for ordered arguments. `stats()` says whether the run succeeded.

        Raises:
            InputError: An argument is unknown, symbolic, NaN or of the wrong size, or an option of
                `minimize` is invalid.
            SolveError: The run failed, under the option `error_on_fail`.
        """
        outputs = self.call(_by_name(ordered) | named)
        return tuple(outputs.values()) if ordered else outputs

    def call(self, arguments: Mapping[str, Any] | Sequence[Any]) -> Any:
        """Solve as a call does. Return a dict for a dict of arguments, and a list for a list."""
        if not isinstance(arguments, Mapping):
            return list(self.call(_by_name(arguments)).values())
        outputs, result = self.run(arguments, self._watch if self._watcher is not None else None)
        if self._raises and not result.success:
            raise SolveError(f"{self._name}: {result.message}", result)
        return outputs

    def run(self, arguments: Mapping[str, Any], callback: Callback) -> tuple[dict[str, Any], Any]:
        """Return CasADi's outputs and the result of `minimize`, whether or not it succeeds."""
        began = time.time()
        given = self._read_arguments(arguments)
        self._model.p = given["p"]
        duals = Duals(given["lam_g0"], given["lam_x0"])
        result = self._solver.solve(
            given["x0"],
            Box(given["lbx"], given["ubx"]),
            Box(given["lbg"], given["ubg"]),
            self._options,
            duals if any(dual.any() for dual in duals) else None,
            callback,
        )
        status = Status(result.status)
        return_status = _ReturnStatus(_IPOPT_WORDS[status])
        return_status.name = status.name
        self._stats = {
            "success": bool(result.success),
            "return_status": return_status,
            "message": result.message,
            "iter_count": result.nit,
            "t_wall_total": time.time() - began,
        }
        return self._outputs(result.x, result.fun, *map(np.nan_to_num, Duals.of(result))), result

    def stats(self) -> dict[str, Any]:
        """Return success, return_status, message, iter_count and t_wall_total of the last call."""
        return dict(self._stats)

    def _outputs(self, x: Array, cost: float, lam_g: Array, lam_x: Array) -> dict[str, Any]:
        values = (x, cost, self._model.values(x), lam_x, lam_g)
        lam_p = casadi.DM(self._problem.sparsity_in(1), self._model.lam_p(x, lam_g).tolist())
        outputs = [*(casadi.DM(np.ravel(value).tolist()) for value in values), lam_p]
        return dict(zip(_OUTPUTS, outputs, strict=True))

    def _watch(self, iterate: IterateReport) -> bool:
        """Call the `iteration_callback`, which stops the run by returning 1. Its duals are zero."""
        x, lam_g = iterate.point, np.zeros(self._problem.numel_out(1))
        outputs = self._outputs(x, iterate.cost, lam_g, 0 * x).values()
        wanted: Any = [
            value if self._watcher.numel_in(i) else [] for i, value in enumerate(outputs)
        ]
        return bool(self._watcher.call(wanted)[0])

    def _read_arguments(self, given: Mapping[str, Any]) -> dict[str, Array]:
        """Return every argument as a flat array of its full size, with defaults filled in."""
        for name in given.keys() - _DEFAULTS.keys():
            hint = spelling_hint(name, list(_DEFAULTS))
            raise InputError(f"The solver takes {', '.join(_DEFAULTS)}, but not {name}.{hint}")
        problem = self._problem
        arguments = {}
        for name, default in _DEFAULTS.items():
            flat = _flat(given.get(name, ()), name)
            size = problem.numel_out(1) if "g" in name else problem.nnz_in(1 if name == "p" else 0)
            if name == "p" and size < flat.size == problem.numel_in(1):
                flat = flat[problem.sparsity_in(1).find()]
            if flat.size not in (0, 1, size) or np.isnan(flat).any():
                raise InputError(f"{name} must have 1 or {size} entries, none of them NaN.")
            arguments[name] = np.full(size, flat if flat.size else default)
        return arguments


def _flat(value: Any, name: str) -> Array:
    """Return numbers as a flat array, by columns as CasADi orders them."""
    value = getattr(value, "cat", value)  # of a struct
    if isinstance(value, casadi.SX | casadi.MX):
        raise InputError(f"{name} must be numbers. This solver cannot be part of a graph.")
    value = value.full() if isinstance(value, casadi.DM) else value
    value = value.toarray() if hasattr(value, "toarray") else value
    return np.ravel(np.asarray(value, dtype=float), order="F")


def _flattened(options: Mapping[str, Any]) -> dict[str, Any]:
    """Return the options in one dict, without the groups or prefixes "ipopt" and "lfpsqp"."""
    flat: dict[str, Any] = {}
    for name, value in options.items():
        if name in ("ipopt", "lfpsqp"):
            flat |= value
        elif name not in _WITHOUT_EFFECT:
            flat[name.removeprefix("ipopt.").removeprefix("lfpsqp.")] = value
    return flat


def _by_name(ordered: Sequence[Any]) -> dict[str, Any]:
    """Return the solver's ordered arguments under their names."""
    if len(ordered) > len(_DEFAULTS):
        raise InputError(
            f"The solver takes {len(_DEFAULTS)} arguments, not {len(ordered)}: "
            f"{', '.join(_DEFAULTS)}."
        )
    return dict(zip(_DEFAULTS, ordered, strict=False))
