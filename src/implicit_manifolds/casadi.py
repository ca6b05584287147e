"""CasADi's front doors: `nlpsol` for an SX or MX problem, and `solve` for an `Opti`."""

import time
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np
import scipy.sparse as sp

from implicit_manifolds.api.modelling import Duals, ModelSolver, translate_options
from implicit_manifolds.api.scipy_options import spelling_hint
from implicit_manifolds.common.arrays import Array, with_entries
from implicit_manifolds.common.extras import import_extra
from implicit_manifolds.common.intervals import Box
from implicit_manifolds.common.validation import one_of
from implicit_manifolds.derivatives.definition import Definition
from implicit_manifolds.errors import InputError, SolveError

__all__ = ["nlpsol", "solve"]

casadi = import_extra("casadi", "casadi")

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
# Up to this many entries, a dense matrix is quicker to work with.
_DENSE = 2500


def nlpsol(
    name: str, solver: str, problem: Mapping[str, Any], options: Mapping[str, Any] | None = None
) -> "Solver":
    """As `casadi.nlpsol`, with "lfpsqp" as the solver. The derivatives are built here, once.

    `options` are those of `minimize`, `expand`, `error_on_fail`, and IPOPT's `tol`, `max_iter`,
    `max_cpu_time` and `print_level`. They may also stand under "lfpsqp" or "ipopt".
    """
    one_of(solver, "solver", ("lfpsqp",))
    return Solver(name, problem, options or {})


class Solver:
    """Call it with x0, p, lbx, ubx, lbg, ubg, lam_x0 and lam_g0."""

    def __init__(self, name: str, problem: Mapping[str, Any], options: Mapping[str, Any]) -> None:
        self._name, settings = name, _flattened(options)
        self._raises, expands = settings.pop("error_on_fail", False), settings.pop("expand", False)
        self._options = translate_options(settings)
        x, p, f, g = _read_problem(problem, expands=expands)
        weights, self._p = type(x).sym("weights", g.numel()), np.zeros(p.numel())
        sizes = {"x": x.numel(), "p": p.numel(), "g": g.numel()}
        self._sizes = {
            key: sizes["g" if "g" in key else "p" if key == "p" else "x"] for key in _DEFAULTS
        }

        def compiled(expression: Any, *more: Any, is_matrix: bool = False) -> Callable[..., Any]:
            call = _compile([x, p, *more], expression, is_matrix=is_matrix)
            return lambda point, *rest: call(point, self._p, *rest)

        cost_hessian = compiled(casadi.hessian(f, x)[0], is_matrix=True)
        cost = Definition(
            "f", compiled(f), compiled(casadi.gradient(f, x)), lambda y, _: cost_hessian(y)
        )
        self._values, rows = compiled(g), None
        if g.numel():
            jacobian = compiled(casadi.jacobian(g, x), is_matrix=True)
            hessian = casadi.hessian(casadi.dot(weights, g), x)[0]
            rows = Definition(
                "g", self._values, jacobian, compiled(hessian, weights, is_matrix=True)
            )
        self._lam_p = compiled(-casadi.gradient(f + casadi.dot(weights, g), p), weights)
        self._model, self._stats = ModelSolver(cost, rows), dict[str, Any]()

    def __call__(self, *ordered: Any, **named: Any) -> Any:
        """A dict of x, f, g, lam_x, lam_g and lam_p; or a tuple of them, for ordered arguments."""
        began, given = (
            time.time(),
            self._read_arguments(dict(zip(_DEFAULTS, ordered, strict=False)) | named),
        )
        self._p, duals = given["p"], Duals(given["lam_g0"], given["lam_x0"])
        result = self._model.solve(
            given["x0"],
            Box(given["lbx"], given["ubx"]),
            Box(given["lbg"], given["ubg"]),
            self._options,
            duals if any(each.any() for each in duals) else None,
        )
        self._stats = {
            "success": bool(result.success),
            "return_status": "Solve_Succeeded" if result.success else result["status"].name,
            "message": result.message,
            "iter_count": result.nit,
            "t_wall_total": time.time() - began,
        }
        if self._raises and not result.success:
            raise SolveError(f"{self._name}: {result.message}", result)
        lam_g, lam_x = map(np.nan_to_num, Duals.of(result))
        x = result.x
        values = (x, result.fun, self._values(x), lam_x, lam_g, self._lam_p(x, lam_g))
        outputs = tuple(casadi.DM(np.ravel(each).tolist()) for each in values)
        return outputs if ordered else dict(zip(_OUTPUTS, outputs, strict=True))

    def stats(self) -> dict[str, Any]:
        """Of the last call: success, return_status, message, iter_count and t_wall_total."""
        return dict(self._stats)

    def _read_arguments(self, given: dict[str, Any]) -> dict[str, Array]:
        for name in given.keys() - _DEFAULTS.keys():
            hint = spelling_hint(name, list(_DEFAULTS))
            raise InputError(f"The solver takes {', '.join(_DEFAULTS)}, but not {name}.{hint}")
        read = {}
        for name, size in self._sizes.items():
            value = given.get(name, ())
            if isinstance(value, casadi.SX | casadi.MX):
                raise InputError(f"{name} must be numbers. This solver cannot be part of a graph.")
            value = value.full() if isinstance(value, casadi.DM) else value
            flat = np.ravel(np.asarray(value, dtype=float), order="F")
            if flat.size not in (0, 1, size) or np.isnan(flat).any():
                raise InputError(f"{name} must have 1 or {size} entries, none of them NaN.")
            read[name] = np.full(size, flat if flat.size else _DEFAULTS[name])
        return read


def _flattened(options: Mapping[str, Any]) -> dict[str, Any]:
    flat: dict[str, Any] = {}
    for name, value in options.items():
        if name in ("ipopt", "lfpsqp"):
            flat |= value
        elif name not in ("print_time", "record_time", "verbose"):
            flat[name.removeprefix("ipopt.").removeprefix("lfpsqp.")] = value
    return flat


def _read_problem(problem: Mapping[str, Any], *, expands: bool) -> list[Any]:
    is_dict = isinstance(problem, Mapping) and set(problem) <= set("xpfg")
    if not (is_dict and isinstance(x := problem.get("x"), casadi.SX | casadi.MX)):
        raise InputError("problem must be a dict with 'x', an SX or MX, and any of 'p', 'f', 'g'.")
    kind = type(x)
    p, f, g = (
        kind(problem.get(key, default))
        for key, default in zip("pfg", (kind(0, 1), 0, kind(0, 1)), strict=True)
    )
    if f.numel() != 1:
        raise InputError(f"problem['f'] must be one number, not of shape {f.shape}. Sum it.")
    x, p, f, g = (casadi.reshape(each, each.numel(), 1) for each in (x, p, f, g))
    try:
        function = casadi.Function("problem", [x, p], [f, g])
    except RuntimeError as error:
        reason = str(error).splitlines()[-1]
        raise InputError(
            f"problem must depend on the symbols 'x' and 'p' alone: {reason}"
        ) from None
    if not (expands and kind is casadi.MX):
        return [x, p, f, g]
    x, p = casadi.SX.sym("x", x.numel()), casadi.SX.sym("p", p.numel())
    return [x, p, *function.expand()(x, p)]


def _compile(symbols: list[Any], expression: Any, *, is_matrix: bool) -> Callable[..., Any]:
    """It writes straight into NumPy's arrays. CasADi's own conversions cost more than the work."""
    # CasADi stores by columns, so a transpose's entries are in the order of a CSR matrix.
    shape, is_sparse = expression.shape, is_matrix and expression.numel() > _DENSE
    output = expression.T if is_sparse else casadi.densify(expression.T)
    buffer, run = casadi.Function("part", symbols, [output]).buffer()
    inputs, entries = [np.zeros(symbol.numel()) for symbol in symbols], np.zeros(output.nnz())
    for index, array in enumerate(inputs):
        buffer.set_arg(index, array.data)
    buffer.set_res(0, entries.data)
    if is_sparse:
        indices = np.array(output.row(), np.int32), np.array(output.colind(), np.int32)
        pattern = sp.csr_array((entries, *indices), shape=shape)

    def call(*arguments: Array) -> Any:
        for array, argument in zip(inputs, arguments, strict=True):
            array[:] = argument
        run()
        found = entries.copy() if buffer.ret() == 0 else np.full(entries.size, np.nan)
        return (
            with_entries(pattern, found) if is_sparse else found.reshape(shape if is_matrix else -1)
        )

    return call


class Solution:
    """What `solve` found."""

    def __init__(self, symbols: list[Any], numbers: list[Any], stats: dict[str, Any]) -> None:
        self._symbols, self._numbers, self._stats = symbols, numbers, stats

    def value(self, expression: Any) -> Any:
        """Of an expression in the variables, parameters and duals. A vector comes back flat."""
        found = casadi.Function("value", self._symbols, [casadi.MX(expression)])(*self._numbers)
        return float(found) if found.is_scalar() else np.squeeze(found.full())

    def stats(self) -> dict[str, Any]:
        return dict(self._stats)


def solve(opti: Any, options: Mapping[str, Any] | None = None) -> Solution:
    """Solve an `Opti` from its initial values. Raises SolveError if that fails, as Opti does.

    The derivatives are kept until the problem or the options change.
    """
    if not isinstance(opti, casadi.Opti):
        raise InputError(f"opti must be a casadi.Opti, not {type(opti).__name__}.")
    problem = {"x": opti.x, "p": opti.p, "f": opti.f, "g": opti.g}
    limits = casadi.Function("limits", [opti.p], [opti.lbg, opti.ubg])
    key = casadi.Function("key", [opti.x, opti.p], [opti.f, opti.g]).serialize(), repr(options)
    if vars(opti).get("_lfpsqp", (None,))[0] != key:
        vars(opti)["_lfpsqp"] = (
            key,
            Solver("opti", problem, {"error_on_fail": True, **(options or {})}),
        )
    solver, initial = vars(opti)["_lfpsqp"][1], opti.initial()
    try:
        p = opti.value(opti.p) if opti.np else np.empty(0)
    except RuntimeError:
        raise InputError("Give every parameter of opti a value, with opti.set_value.") from None
    lower, upper = limits(p)
    duals = opti.value(opti.lam_g, initial) if opti.ng else ()
    found = solver(x0=opti.value(opti.x, initial), p=p, lbg=lower, ubg=upper, lam_g0=duals)
    # Symbols that the problem does not use still have their initial values.
    used = casadi.vertcat(opti.x, opti.p, opti.lam_g)
    known = {hash(symbol) for symbol in casadi.symvar(used)}
    others = [symbol for symbol in opti.advanced.symvar() if hash(symbol) not in known]
    symbols = [opti.x, opti.p, opti.lam_g, *others]
    numbers = [found["x"], p, found["lam_g"], *(_initial(opti, each) for each in others)]
    return Solution(symbols, numbers, solver.stats())


def _initial(opti: Any, symbol: Any) -> Any:
    try:
        return opti.value(symbol, opti.initial())
    except RuntimeError:
        return np.nan
