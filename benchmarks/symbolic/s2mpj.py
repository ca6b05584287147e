"""CUTEst problems as CasADi expressions, from the S2MPJ translations in `optiprofiler`."""

import importlib.util
import operator
import sys
from pathlib import Path

import casadi as ca
import numpy as np
import scipy.sparse as sp

_FUNCTIONS = "sin cos tan exp log log10 sqrt arctan arcsin arccos sinh cosh tanh"


class Symbol:
    """A CasADi scalar that NumPy's object arrays can hold. A branch on its value raises."""

    def __init__(self, value):
        self.value = value

    def __neg__(self):
        return Symbol(-self.value)

    def __pos__(self):
        return self

    def __bool__(self):
        raise TypeError("the problem branches on x")


def _plain(value):
    if isinstance(value, np.ndarray):
        value = value.item()
    return value.value if isinstance(value, Symbol) else float(value)


for _name in ("add", "sub", "mul", "truediv", "pow"):
    _op = getattr(operator, _name)
    setattr(Symbol, f"__{_name}__", lambda a, b, op=_op: Symbol(op(a.value, _plain(b))))
    setattr(Symbol, f"__r{_name}__", lambda a, b, op=_op: Symbol(op(_plain(b), a.value)))
for _name in _FUNCTIONS.split():
    setattr(Symbol, _name, lambda a, name=_name: Symbol(getattr(ca, name)(a.value)))


def _s2mpj(name, arguments):
    """The problem's object, with its element functions able to work on symbols."""
    folder = Path(importlib.util.find_spec("optiprofiler").origin).parent / "problem_libs/s2mpj/src"
    if str(folder) not in sys.path:
        sys.path.insert(0, str(folder))
    source = (folder / "python_problems" / f"{name}.py").read_text()
    source = source.replace("IV_ = np.zeros(", "IV_ = objects(").replace("to_scalar(", "scalar(")
    space = {
        "objects": lambda size: np.zeros(size, object),
        "scalar": lambda v: np.asarray(v).item(),
    }
    exec(compile(source, name, "exec"), space)
    return space[name](*arguments)


def _entry(raw, field, index, default=None):
    values = getattr(raw, field, ())
    return default if index >= len(values) or values[index] is None else values[index]


def cutest(name, *arguments):
    raw = _s2mpj(name, [float(a) if "." in a else int(a) for a in arguments])
    raw.getglobs()
    n, x = int(raw.n), ca.SX.sym("x", int(raw.n))
    symbols = np.array([Symbol(entry) for entry in ca.vertsplit(x)], object)[:, None]

    def times_x(matrix):
        return ca.mtimes(ca.DM(sp.csc_matrix(matrix)), x[: matrix.shape[1]])

    linear = ca.vertsplit(times_x(raw.A)) if hasattr(raw, "A") else []

    def group(index):
        total = Symbol(ca.SX(linear[index] if index < len(linear) else 0)) - _entry(
            raw, "gconst", index, 0
        )
        weights = _entry(raw, "grelw", index)
        for k, element in enumerate(_entry(raw, "grelt", index, ())):
            value = getattr(raw, raw.elftype[element])(
                raw, 1, symbols[list(raw.elvar[element])], element
            )
            total = total + Symbol(_plain(value)) * (1 if weights is None else weights[k])
        if (kind := _entry(raw, "grftype", index, "TRIVIAL")) != "TRIVIAL":
            total = getattr(raw, kind)(raw, 1, total, index)
        return _plain(total) / (_plain(_entry(raw, "gscale", index, 1)) or 1.0)

    f = ca.sum1(ca.vertcat(0, *(group(int(i)) for i in getattr(raw, "objgrps", ()))))
    if hasattr(raw, "H"):
        f += 0.5 * ca.dot(x[: raw.H.shape[0]], times_x(raw.H))
    g = ca.vertcat(ca.SX(0, 1), *(group(int(i)) for i in getattr(raw, "congrps", ())))
    x0 = np.ravel(raw.x0).astype(float)
    ours = ca.Function("both", [x], [f, g])(x0 + 0.01)
    assert np.isclose(float(ours[0]), raw.fx(x0 + 0.01), equal_nan=True), (
        "the cost differs from S2MPJ's"
    )
    if g.numel():
        assert np.allclose(np.ravel(ours[1]), raw.cx(x0 + 0.01).ravel(), equal_nan=True), (
            "g differs from S2MPJ's"
        )
    limits = (raw.clower, raw.cupper) if g.numel() else ([], [])
    return x, f, g, x0[:n], (raw.xlower, raw.xupper), limits
