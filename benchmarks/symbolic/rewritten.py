"""The peer for `typed_models`: the model rewritten in CasADi, and solved by IPOPT.

To spare the rewriting, each function runs once on symbols, while `np`, `math` and a few builtins in
its module are replaced by stand-ins. It knows only enough for these models. A branch is frozen as
it was taken, and the solve is repeated from its answer until the recording stays the same. A user
would write `if_else` instead, so the benchmark divides the time by `rounds`.
"""

import builtins
import inspect
import math
import operator
import types
from contextlib import contextmanager

import casadi as ca
import cyipopt
import numpy as np
import scipy.sparse as sp
from scipy.optimize import Bounds, LinearConstraint, OptimizeResult

OPTIONS = {
    "print_time": False,
    "ipopt": {"print_level": 0, "sb": "yes", "bound_relax_factor": 0.0, "constr_viol_tol": 1e-7},
}
branches = []


class Number:
    """A CasADi scalar, and its value at the point of the recording."""

    __slots__ = ("symbol", "value")

    def __init__(self, symbol, value):
        self.symbol, self.value = symbol, value

    def __neg__(self):
        return Number(-self.symbol, -self.value)

    def __abs__(self):
        return Number(ca.fabs(self.symbol), abs(self.value))


def _parts(a):
    return (a.symbol, a.value) if isinstance(a, Number) else (float(a), float(a))


def _binary(op, flip=False):
    def method(a, b):
        if isinstance(b, np.ndarray):
            return NotImplemented
        (s, v), (t, w) = map(_parts, (b, a) if flip else (a, b))
        return Number(op(s, t), op(v, w))

    return method


def _branch(op):
    return lambda a, b: branches.append(op(a.value, _parts(b)[1])) or branches[-1]


for _name in ("add", "sub", "mul", "truediv", "pow"):
    setattr(Number, f"__{_name}__", _binary(getattr(operator, _name)))
    setattr(Number, f"__r{_name}__", _binary(getattr(operator, _name), flip=True))
for _name in ("lt", "le", "gt", "ge"):
    setattr(Number, f"__{_name}__", _branch(getattr(operator, _name)))


def _lifted(symbolic, plain, count=1):
    def scalar(*arguments):
        symbols, values = zip(*map(_parts, arguments), strict=False)
        return (
            Number(symbolic(*symbols), plain(*values))
            if any(isinstance(a, Number) for a in arguments)
            else plain(*values)
        )

    return np.frompyfunc(scalar, count, 1)


class StandIn:
    def __init__(self, module, **own):
        self.__dict__.update(own, module=module)

    def __getattr__(self, name):
        return getattr(self.module, name)


_UNARY = {
    name: _lifted(getattr(ca, name), getattr(math, name))
    for name in ("sin", "cos", "tan", "exp", "log", "log1p", "sqrt", "tanh")
}
_FILLED = {
    name: lambda shape, name=name: getattr(np, name)(shape).astype(object)
    for name in ("zeros", "ones", "empty")
}
_OBJECTS = dict.fromkeys(("array", "asarray"), lambda a, dtype=None: np.array(a, object))
_NORM = StandIn(np.linalg, norm=lambda a: _UNARY["sqrt"](np.sum(a * a)))
NUMPY = StandIn(np, **_UNARY, **_FILLED, **_OBJECTS, linalg=_NORM, square=lambda a: a * a)
MATH = StandIn(math, **_UNARY, pow=operator.pow, fsum=sum, hypot=_lifted(ca.hypot, math.hypot, 2))
BUILTINS = {"float": lambda a: a, "max": _lifted(ca.fmax, builtins.max, 2)}


def _stand_in(value):
    if value is np or value is math:
        return NUMPY if value is np else MATH
    name = getattr(value, "__name__", "")
    return next(
        (
            vars(own)[name]
            for own in (NUMPY, MATH)
            if name in vars(own) and value is getattr(own.module, name)
        ),
        value,
    )


def _times(matrix, other):
    if getattr(other, "dtype", None) != np.dtype(object):
        return matrix._matmul_dispatch(other)
    spans = (slice(*ends) for ends in zip(matrix.indptr, matrix.indptr[1:], strict=False))
    return np.array([matrix.data[span] @ other[matrix.indices[span]] for span in spans], object)


@contextmanager
def _standing_in(function):
    """Replaces names in the function's module, and float arrays in its closure, for one call."""
    function = getattr(function, "__func__", function)
    if not isinstance(function, types.FunctionType):
        function = type(function).__call__
    space = getattr(function, "__globals__", {})
    space = {} if space is globals() else space
    cells = [
        cell
        for cell in getattr(function, "__closure__", None) or ()
        if isinstance(cell.cell_contents, np.ndarray)
    ]
    cells = [(cell, cell.cell_contents) for cell in cells if cell.cell_contents.dtype == float]
    before = dict(space)
    space.update({key: _stand_in(value) for key, value in before.items()} | BUILTINS)
    for cell, array in cells:
        cell.cell_contents = array.astype(object)
    sp.csr_matrix.__matmul__ = _times
    try:
        yield
    finally:
        del sp.csr_matrix.__matmul__
        for cell, array in cells:
            cell.cell_contents = array
        for key in BUILTINS:
            del space[key]
        space.update(before)


def rows_of(constraints):
    """Each constraint as (function, further arguments, lower, upper)."""
    for row in constraints if isinstance(constraints, (list, tuple)) else [constraints]:
        if isinstance(row, dict):
            yield row["fun"], row.get("args", ()), 0, 0 if row["type"] == "eq" else np.inf
        elif isinstance(row, LinearConstraint):
            yield sp.csr_matrix(row.A).__matmul__, (), row.lb, row.ub
        else:
            yield row.fun, (), row.lb, row.ub


def box_of(bounds, n):
    if bounds is None or isinstance(bounds, Bounds):
        return [
            np.broadcast_to(getattr(bounds, side, end), n)
            for side, end in (("lb", -np.inf), ("ub", np.inf))
        ]
    return [
        np.array([end if pair[i] is None else pair[i] for pair in bounds], float)
        for i, end in enumerate((-np.inf, np.inf))
    ]


def record(symbols, point, fun, args, constraints):
    """The cost, the rows and their limits."""
    x = np.array(
        [Number(*pair) for pair in zip(ca.vertsplit(symbols), map(float, point), strict=False)],
        object,
    )

    def column(function, arguments):
        with _standing_in(function):
            return ca.vertcat(
                *(_parts(entry)[0] for entry in np.ravel(np.array(function(x, *arguments), object)))
            )

    rows = [
        (column(function, more), low, high) for function, more, low, high in rows_of(constraints)
    ]
    limits = (
        np.concatenate([[], *(np.broadcast_to(row[i], row[0].numel()) for row in rows)])
        for i in (1, 2)
    )
    return column(fun, args), ca.vertcat(ca.SX(0, 1), *(row[0] for row in rows)), *limits


def with_matrices(fun, x0, bounds, constraints):
    """CasADi takes minutes over the dense `portfolio`, so IPOPT gets derivatives by hand."""
    data = {
        name: value
        for f in (fun, *(row["fun"] for row in constraints))
        for name, value in inspect.getclosurevars(f).nonlocals.items()
    }
    S, mu, sums = (
        data["S"],
        data["mu"],
        np.vstack([np.ones(len(x0)), np.equal.outer(np.arange(11), data["sector"])]),
    )
    lower = np.tril_indices(len(x0))
    problem = types.SimpleNamespace(
        objective=fun,
        gradient=lambda w: -mu,
        constraints=lambda w: np.r_[w @ S @ w, sums @ w],
        jacobian=lambda w: np.r_[2 * S @ w, sums.ravel()],
        hessian=lambda w, weights, _: 2 * weights[0] * S[lower],
    )
    solver = cyipopt.Problem(
        len(x0),
        13,
        problem,
        *box_of(bounds, len(x0)),
        [-np.inf, 1] + [-np.inf] * 11,
        [0.08**2, 1] + [0.12] * 11,
    )
    for option in OPTIONS["ipopt"].items():
        solver.add_option(*option)
    x, info = solver.solve(x0)
    return OptimizeResult(x=x, success=info["status"] == 0, status=0, nit=0)


def minimize(fun, x0, args=(), bounds=None, constraints=()):
    if fun.__qualname__.startswith("portfolio."):
        return with_matrices(fun, x0, bounds, constraints)
    low, high = box_of(bounds, len(x0))
    x, symbols, taken, result = np.clip(x0, low, high), ca.SX.sym("x", len(x0)), None, None
    for rounds in range(1, 31):
        branches.clear()
        f, g, lbg, ubg = record(symbols, x, fun, args, constraints)
        if branches == taken:
            break
        taken, solver = (
            list(branches),
            ca.nlpsol("peer", "ipopt", {"x": symbols, "f": f, "g": g}, OPTIONS),
        )
        x = np.ravel(solver(x0=x, lbx=low, ubx=high, lbg=lbg, ubg=ubg)["x"])
        result = OptimizeResult(
            x=x,
            success=solver.stats()["success"],
            status=0,
            nit=solver.stats()["iter_count"],
            rounds=rounds,
        )
        if not taken:
            break
    return result
