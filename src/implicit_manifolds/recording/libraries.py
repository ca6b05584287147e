"""Stand-ins for what does not dispatch: built-ins, `math`, and NumPy's and SciPy's functions."""

import builtins
import cmath
import functools
import inspect
import math
import numbers
import operator
import statistics
from collections.abc import Callable
from typing import Any

import numpy as np
from scipy import special
from scipy.optimize import Bounds, LinearConstraint, NonlinearConstraint

from implicit_manifolds.recording.arrays import (
    SymbolicArray,
    adopted,
    as_array,
    holds_symbolic,
    operand,
)
from implicit_manifolds.recording.dispatch import call
from implicit_manifolds.recording.functions import Concatenator
from implicit_manifolds.recording.primitives import RULES, complex_of, plain
from implicit_manifolds.recording.scalars import Condition, Number, Scalar, Symbolic

_SCALARS = frozenset({Scalar, float, int, np.float64})


def _number(value: Any) -> Any:
    return value.item() if type(value) is SymbolicArray else value


def _of_numbers(real: Callable[..., Any], rule: Callable[..., Any]) -> Callable[..., Any]:
    """For a function of `math` or `cmath`, which raises where NumPy's gives NaN."""

    def stand_in(*args: Any, **options: Any) -> Any:
        for each in args:
            if isinstance(each, Symbolic):
                break
        else:
            return real(*args, **options)
        found = rule(*map(_number, args), **options)
        if type(found) is Scalar and not math.isfinite(found.number):
            found.tape.is_local = True  # if the user catches the error, no guard says so
            real(*(plain(_number(each)) for each in args))
        return found

    return stand_in


def _direct(ufunc: Any) -> Callable[..., Any]:
    rule = RULES[ufunc]
    return lambda *args: rule(*args) if type(args[0]) is Scalar else ufunc(*args)


def _isclose(a: Any, b: Any, *, rel_tol: float = 1e-9, abs_tol: float = 0.0) -> Any:
    return np.isclose(a - b, 0.0, 0.0, np.maximum(rel_tol * np.maximum(abs(a), abs(b)), abs_tol))


def _log(x: Any, base: Any = None) -> Any:
    return np.log(x) if base is None else np.log(x) / np.log(base)


_SAME_NAMES = """sqrt cbrt exp exp2 expm1 log2 log10 log1p sin cos tan sinh cosh tanh fabs radians
    degrees copysign fmod isnan isinf isfinite"""
_MATH: dict[str, Callable[..., Any]] = {
    **{name: _direct(getattr(np, name)) for name in _SAME_NAMES.split()},
    **{f"a{n}": _direct(getattr(np, f"arc{n}")) for n in ("sin", "cos", "tan", "tan2")},
    **{f"a{n}": _direct(getattr(np, f"arc{n}")) for n in ("sinh", "cosh", "tanh")},
    **{name: _direct(getattr(special, name)) for name in ("erf", "erfc", "gamma")},
    "lgamma": special.gammaln,
    "log": _log,
    "pow": operator.pow,
    "hypot": lambda *sides: np.sqrt(sum(side**2 for side in sides)),
    "isclose": _isclose,
}
_CMATH: dict[str, Callable[..., Any]] = {
    **{
        name: functools.partial(lambda ufunc, z: ufunc(z + 0j), getattr(np, name))
        for name in ("exp", "log", "sqrt", "sin", "cos", "tan", "sinh", "cosh", "tanh")
    },
    "phase": np.angle,
    "polar": lambda z: (abs(z), np.angle(z)),
    "rect": lambda modulus, angle: complex_of(modulus * np.cos(angle), modulus * np.sin(angle)),
}


def _of_sequences(real: Callable[..., Any], rule: Callable[..., Any]) -> Callable[..., Any]:
    def stand_in(*sequences: Any) -> Any:
        lists = list(map(list, sequences))
        return rule(*map(as_array, lists)) if holds_symbolic(lists) else real(*lists)

    return stand_in


def _sum(values: Any, /, start: Any = 0) -> Any:
    if type(values) is SymbolicArray and values.ndim == 1:
        return start + np.sum(values)
    return sum(values, start)


def _extreme(real: Callable[..., Any], ufunc: Any) -> Callable[..., Any]:
    def stand_in(*args: Any, **options: Any) -> Any:
        if len(args) == 2 and not options and {*map(type, args)} <= _SCALARS:
            return RULES[ufunc](*args) if Scalar in map(type, args) else real(args)
        values = args if len(args) > 1 else list(args[0])
        is_numeric = all(isinstance(each, Number | numbers.Real) for each in values)
        if "key" in options or not (is_numeric and holds_symbolic(values)):
            return real(values, **options)
        return ufunc(*values) if len(values) == 2 else ufunc.reduce(as_array(values))

    return stand_in


class Conversion(type):
    """Of a class that converts as `real` does, but leaves variables as they are."""

    real: type
    convert: Callable[..., Any]

    def __call__(cls, *args: Any, **options: Any) -> Any:
        is_symbolic = holds_symbolic(args) or holds_symbolic(tuple(options.values()))
        return (cls.convert if is_symbolic else cls.real)(*args, **options)

    def __instancecheck__(cls, value: Any) -> bool:
        return isinstance(plain(value), cls.real)

    def __getattr__(cls, name: str) -> Any:
        return getattr(cls.real, name)

    def __eq__(cls, other: object) -> bool:
        return other is cls or bool(other == cls.real)

    def __hash__(cls) -> int:
        return hash(cls.real)


def _conversion(real: type, convert: Callable[..., Any]) -> type:
    members = {"real": real, "convert": staticmethod(convert), "dtype": np.dtype(real)}
    return Conversion(real.__name__, (), members)


def _float(value: Any) -> Any:
    value = _number(value)
    if isinstance(value, Condition):
        return value * 1.0
    return value if isinstance(value, Scalar) else float(value)


def _unchecked(real: Any) -> type:
    """For one of SciPy's holders of limits, which would turn them into plain floats."""

    def convert(*args: Any, **options: Any) -> Any:
        given, made = inspect.signature(real).bind(*args, **options), object.__new__(real)
        given.apply_defaults()
        vars(made).update(given.arguments)
        return made

    return _conversion(real, convert)


def _isinstance(value: Any, kinds: Any) -> bool:
    return isinstance(value, kinds) or (
        isinstance(value, Symbolic) and isinstance(value.plain, kinds)
    )


def _vectorize(function: Any, *_: Any, **__: Any) -> Callable[..., Any]:
    def vectorized(*args: Any) -> Any:
        arrays = np.broadcast_arrays(*map(as_array, args))
        found = list(map(function, *(array.ravel() for array in arrays)))
        return as_array(found).reshape(arrays[0].shape)

    return vectorized


def _complex(real: Any, imag: Any = 0.0) -> Any:
    return _number(real) + 1j * _number(imag)


_STAND_INS: dict[Any, Any] = {
    **{getattr(math, name): _of_numbers(getattr(math, name), r) for name, r in _MATH.items()},
    **{getattr(cmath, name): _of_numbers(getattr(cmath, name), r) for name, r in _CMATH.items()},
    math.fsum: _of_sequences(math.fsum, np.sum),
    math.dist: _of_sequences(math.dist, lambda p, q: np.linalg.norm(p - q)),
    statistics.mean: _of_sequences(statistics.mean, np.mean),
    statistics.fmean: _of_sequences(statistics.fmean, np.mean),
    sum: _sum,
    max: _extreme(max, np.maximum),
    min: _extreme(min, np.minimum),
    isinstance: _isinstance,
    float: _conversion(float, _float),
    complex: _conversion(complex, _complex),
    np.float64: _conversion(np.float64, lambda value: operand(as_array(value).astype(float))),
    np.complex128: _conversion(np.complex128, _complex),
    np.isscalar: lambda value: np.isscalar(plain(value)),
    np.vectorize: _vectorize,
    **{holder: _unchecked(holder) for holder in (Bounds, LinearConstraint, NonlinearConstraint)},
}
_BY_IDENTITY = {id(real): stand_in for real, stand_in in _STAND_INS.items()}
_BY_IDENTITY |= {id(each): Concatenator(each) for each in (np.r_, np.c_)}
BUILTINS = {name: _BY_IDENTITY.get(id(value), value) for name, value in vars(builtins).items()}


class _Distribution:
    """Stands in for one of `scipy.stats`, some of whose methods have rules."""

    def __init__(self, real: Any) -> None:
        self._real = real

    def __getattr__(self, name: str) -> Any:
        return stand_in(getattr(self._real, name))

    def __call__(self, *args: Any, **options: Any) -> Any:
        return self._real(*args, **options)


def stand_in(value: Any) -> Any:
    """For an object of a library: itself, or what a recording is to use in its place."""
    if id(value) in _BY_IDENTITY:
        return _BY_IDENTITY[id(value)]
    if getattr(type(value), "__name__", "") == "norm_gen":
        return _Distribution(value)
    if hasattr(value, "_is_autograd_primitive"):
        return stand_in(value.fun) if _is_numerical(value.fun) else value
    is_function = hasattr(value, "__name__") and not isinstance(value, type | np.ufunc)
    if is_function and callable(value) and _is_numerical(value):
        return functools.partial(call, value)
    return adopted(value, copy=True)


def _is_numerical(function: Any) -> bool:
    module = (
        getattr(function, "__module__", None) or type(getattr(function, "__self__", 0)).__module__
    )
    return isinstance(function, np.ufunc) or module.partition(".")[0] in ("numpy", "scipy")
