"""Rules for the ufuncs of NumPy and scipy.special, on real operands and on complex ones."""

import functools
import math
import sys
from collections.abc import Callable
from typing import Any

import numpy as np
from scipy import special

from implicit_manifolds.recorder.arrays import as_array, concrete, moved, operand
from implicit_manifolds.recorder.graph.operations import (
    AT_LEAST,
    BY_UFUNC,
    DIVIDE,
    MASK,
    POWER,
    QUOTIENT,
    ROUND,
    VARIABLE_POWER,
)
from implicit_manifolds.recorder.graph.tape import place
from implicit_manifolds.recorder.primitives import (
    RULES,
    applied,
    as_condition,
    combination,
    complex_of,
    is_complex,
    plain,
    product,
    records,
    tape_of,
)
from implicit_manifolds.recorder.scalars import Scalar, Symbolic

for _ufunc, _operation in BY_UFUNC.items():
    RULES[_ufunc] = functools.partial(applied, _operation)


def _is_condition(value: Any) -> bool:
    kind = getattr(value, "dtype", None)
    return isinstance(value, bool) if kind is None else bool(kind.kind == "b")


def _truth(value: Any) -> Any:
    return value if _is_condition(value) else value != 0


@records(np.add)
def _add(a: Any, b: Any) -> Any:
    if _is_condition(a) and _is_condition(b) and np.ndim(plain(a)) + np.ndim(plain(b)):
        return np.logical_or(a, b)  # as NumPy adds boolean arrays
    return combination(np.add(plain(a), plain(b), dtype=float), (a, 1.0), (b, 1.0))


@records(np.subtract)
def _subtract(a: Any, b: Any) -> Any:
    return combination(np.subtract(plain(a), plain(b), dtype=float), (a, 1.0), (b, -1.0))


@records(np.multiply)
def _multiply(a: Any, b: Any) -> Any:
    return as_condition(product(a, b)) if _is_condition(a) and _is_condition(b) else product(a, b)


@records(np.divide)
def _divide(a: Any, b: Any) -> Any:
    if tape_of(a, b).is_exact:
        return applied(DIVIDE, a, b)
    if isinstance(b, Symbolic):
        return product(a, np.reciprocal(b))
    return combination(np.divide(plain(a), b), (a, np.divide(1.0, b)))


@records(np.power, np.float_power)
def _power(a: Any, b: Any) -> Any:
    """Record a ** b. With a variable exponent it is exp(b log a), unless the tape is exact."""
    if isinstance(b, Symbolic):
        return applied(VARIABLE_POWER, a, b) if b.tape.is_exact else np.exp(special.xlogy(b, a))
    if np.ndim(b) == 0 and b in (1, 2):
        return np.square(a) if b == 2 else a * 1.0
    return applied(POWER, a, b)


@records(np.rint)
def _rint(a: Any) -> Any:
    """Record a rounding, and note its line for the fault that arises if a result depends on it."""
    tape = tape_of(a)
    tape.rounding_place = tape.rounding_place or place(sys._getframe())
    return applied(ROUND, a)


@records(np.round, np.around)
def _round(a: Any, decimals: int = 0) -> Any:
    return np.rint(as_array(a) * 10.0**decimals) / 10.0**decimals


@records(np.equal)
def _equal(a: Any, b: Any) -> Any:
    is_equal = as_condition(applied(BY_UFUNC[np.equal], a, b))
    tape_of(is_equal).ties += int(np.count_nonzero(is_equal.plain))
    return is_equal


@records(np.where)
def where(condition: Any, *choices: Any) -> Any:
    """Record np.where as mask(c, a) + mask(not c, b), which takes no branch.

    A choice between constant integers may be an index, so that does take a branch.
    """
    condition = operand(condition)
    if not choices:
        return np.where(concrete(_truth(condition)))
    a, b = map(operand, choices)
    if not isinstance(condition, Symbolic):
        return moved(functools.partial(np.where, condition), a, b)
    if is_complex(a) or is_complex(b):
        return complex_of(where(condition, a.real, b.real), where(condition, a.imag, b.imag))
    if not any(isinstance(c, Symbolic) or np.asarray(c).dtype.kind == "f" for c in (a, b)):
        return np.where(concrete(_truth(condition)), a, b)
    condition = _truth(condition)
    return applied(MASK, condition, a) + applied(MASK, ~condition, b)


@records(np.clip)
def _clip(a: Any, a_min: Any = None, a_max: Any = None, *, min: Any = None, max: Any = None) -> Any:
    a = operand(a)
    low = min if a_min is None else a_min
    high = max if a_max is None else a_max
    a = a if low is None else applied(AT_LEAST, a, operand(low))
    return a if high is None else -applied(AT_LEAST, -1.0 * a, -1.0 * operand(high))


@records(np.isclose)
def _isclose(a: Any, b: Any, rtol: float = 1e-5, atol: float = 1e-8) -> Any:
    a, b = operand(a), operand(b)
    is_close = abs(a - b) <= atol + rtol * abs(b)
    tape_of(is_close).ties += int(np.count_nonzero(is_close.plain))
    return is_close


@records(special.huber)
def _huber(delta: Any, r: Any) -> Any:
    loss = where(abs(r) <= delta, r * r / 2, delta * (abs(r) - delta / 2))
    return where(delta < 0, math.inf, loss)


def _comparison(ufunc: Any) -> Callable[..., Any]:
    return lambda *operands: as_condition(applied(BY_UFUNC[ufunc], *operands))


RULES |= {test: _comparison(test) for test in (np.less, np.less_equal, np.isnan, np.isfinite)}
# Ufuncs that are written in terms of others.
_COMPOSITE: dict[Any, Callable[..., Any]] = {
    np.greater: lambda a, b: RULES[np.less](b, a),
    np.greater_equal: lambda a, b: RULES[np.less_equal](b, a),
    np.not_equal: lambda a, b: ~_equal(a, b),
    np.isinf: lambda a: abs(a) == math.inf,
    np.signbit: lambda a: a < 0,
    **dict.fromkeys((np.logical_not, np.invert), lambda a: as_condition(_subtract(1.0, _truth(a)))),
    **dict.fromkeys((np.logical_and, np.bitwise_and), lambda a, b: _multiply(_truth(a), _truth(b))),
    **dict.fromkeys(
        (np.logical_or, np.bitwise_or), lambda a, b: as_condition(np.maximum(_truth(a), _truth(b)))
    ),
    **dict.fromkeys((np.logical_xor, np.bitwise_xor), lambda a, b: _truth(a) != _truth(b)),
    **dict.fromkeys((np.positive, np.conjugate), lambda a: a * 1.0),
    **dict.fromkeys((np.deg2rad, np.radians), lambda a: a * (math.pi / 180)),
    **dict.fromkeys((np.rad2deg, np.degrees), lambda a: a * (180 / math.pi)),
    **dict.fromkeys((np.minimum, np.fmin), lambda a, b: -np.maximum(-1.0 * a, -1.0 * b)),
    np.fmax: np.maximum,
    np.fabs: np.absolute,
    np.negative: lambda a: a * -1.0,
    np.exp2: lambda a: _power(2.0, a),
    np.hypot: lambda a, b: np.sqrt(a * a + b * b),
    np.floor_divide: lambda a, b: np.floor(applied(QUOTIENT, a, b)),
    np.remainder: lambda a, b: a - b * (a // b),
    np.fmod: lambda a, b: a - np.sign(a) * abs(b) * (abs(a) // abs(b)),
    np.copysign: lambda a, b: where(b < 0, -abs(a), abs(a)),
    np.heaviside: lambda a, b: where(a > 0, 1.0, where(a < 0, 0.0, b * 1.0)),
    special.log1p: np.log1p,
    special.expm1: np.expm1,
    special.cbrt: np.cbrt,
    special.ndtr: lambda a: special.erfc(a / -math.sqrt(2)) / 2,
    special.erfinv: lambda a: special.ndtri((a + 1) / 2) / math.sqrt(2),
    special.logit: lambda a: np.log(a) - np.log1p(-a),
    special.log_expit: lambda a: -np.logaddexp(0.0, -a),
    special.entr: lambda a: -special.xlogy(a, a),
    special.rel_entr: lambda a, b: special.xlogy(a, a) - special.xlogy(a, b),
    special.kl_div: lambda a, b: special.rel_entr(a, b) - a + b,
    special.betaln: lambda a, b: special.gammaln(a) + special.gammaln(b) - special.gammaln(a + b),
}
RULES |= _COMPOSITE


def _times(a: Any, b: Any) -> Any:
    """Return a * b. A factor that is a plain zero leaves no node."""
    return 0.0 if any(isinstance(factor, float) and not factor for factor in (a, b)) else a * b


def _plus(a: Any, b: Any) -> Any:
    """Return a + b. A term that is a plain zero leaves no node."""
    if isinstance(a, float) and not a:
        return b
    return a if isinstance(b, float) and not b else a + b


def parts(value: Any) -> tuple[Any, Any]:
    """Return (Re z, Im z). A real value's imaginary part is a plain zero."""
    if type(value) is Scalar or not is_complex(value):
        return (float(value) if isinstance(value, int) else value), 0.0
    return operand(value.real), operand(value.imag)


def squared_modulus(value: Any) -> Any:
    """Return |z|² = (Re z)² + (Im z)², which is smooth at zero."""
    real, imag = parts(value)
    return _plus(real**2, imag**2)


def _complex_sum(a: Any, b: Any) -> Any:
    return complex_of(*map(_plus, parts(a), parts(b)))


def _complex_product(a: Any, b: Any) -> Any:
    (p, q), (r, s) = parts(a), parts(b)
    return complex_of(_plus(_times(p, r), -_times(q, s)), _plus(_times(p, s), _times(q, r)))


def _polar(modulus: Any, angle: Any) -> Any:
    return complex_of(modulus * np.cos(angle), modulus * np.sin(angle))


def _complex_power(a: Any, b: Any) -> Any:
    """Return a ** b as a product for b = 1, ..., 8, and else as exp(b log a)."""
    if isinstance(b, Symbolic) or np.ndim(b) or b not in range(1, 9):
        return np.exp(b * np.log(a + 0j))
    return functools.reduce(_complex_product, [a] * int(b.real))


@records(np.angle)
def _angle(z: Any, deg: bool = False) -> Any:
    real, imag = parts(operand(z))
    return np.arctan2(imag, real) * (180 / math.pi if deg else 1.0)


#: Rules for ufuncs of which some operand is complex.
COMPLEX_RULES: dict[Any, Callable[..., Any]] = {
    np.add: _complex_sum,
    np.subtract: lambda a, b: _complex_sum(a, -1.0 * b),
    np.multiply: _complex_product,
    np.divide: lambda a, b: _complex_product(a, np.reciprocal(1.0 * b)),
    np.reciprocal: lambda z: np.conjugate(z) * np.reciprocal(squared_modulus(z)),
    np.power: _complex_power,
    np.square: lambda z: z * z,
    np.positive: lambda z: z,
    np.negative: lambda z: z * -1.0,
    np.conjugate: lambda z: complex_of(z.real, -z.imag),
    np.absolute: lambda z: np.sqrt(squared_modulus(z)),
    np.exp: lambda z: _polar(np.exp(z.real), z.imag),
    np.log: lambda z: complex_of(np.log(squared_modulus(z)) / 2, _angle(z)),
    np.sqrt: lambda z: _polar(squared_modulus(z) ** 0.25, _angle(z) / 2),
    np.cosh: lambda z: (np.exp(z) + np.exp(-z)) / 2,
    np.sinh: lambda z: (np.exp(z) - np.exp(-z)) / 2,
    np.tanh: lambda z: np.sinh(z) / np.cosh(z),
    np.cos: lambda z: np.cosh(1j * z),
    np.sin: lambda z: -1j * np.sinh(1j * z),
    np.tan: lambda z: -1j * np.tanh(1j * z),
    np.equal: lambda a, b: (a.real == b.real) & (a.imag == b.imag),
    np.not_equal: lambda a, b: (a.real != b.real) | (a.imag != b.imag),
    np.isfinite: lambda z: np.isfinite(z.real) & np.isfinite(z.imag),
    np.isnan: lambda z: np.isnan(z.real) | np.isnan(z.imag),
}
