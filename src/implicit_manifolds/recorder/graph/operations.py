"""The nonlinear operations on single numbers, each with its first and second derivatives."""

import math
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any

import numpy as np
from scipy import special

#: A partial derivative, as a function of the result y and then of the operands.
Partial = Callable[..., Any]

#: The codes of the nodes that are no `Operation`.
INPUT, LINEAR, PRODUCT, BLOCK = range(4)

_GAUSS = 1 / math.sqrt(2 * math.pi)
_ERF = 2 / math.sqrt(math.pi)
_LN2, _LN10 = math.log(2), math.log(10)


@dataclass(frozen=True)
class Operation:
    """A function of a few numbers, with its partial derivatives.

    `first` has a partial for each operand, or None where that is zero. `second` holds the second
    partials that are not zero, by the pair of operands.
    """

    code: int
    value: Callable[..., Any]
    first: tuple[Partial | None, ...]
    second: dict[tuple[int, int], Partial] = field(default_factory=dict)
    #: For a table, the values of its first operand at which one piece ends and the next begins.
    knots: Any = None
    #: Whether its slopes are continuous.
    is_smooth: bool = True


OPERATIONS: dict[int, Operation] = {}
#: The operations that are a ufunc of NumPy or SciPy.
BY_UFUNC: dict[Any, Operation] = {}


def _define(value: Any, *first: Partial | None, **second: Partial) -> Operation:
    """Register an operation. Its second partials are named aa, ab and bb, for operands a and b."""
    pairs = {("ab".index(name[0]), "ab".index(name[1])): rule for name, rule in second.items()}
    code = BLOCK + 1 + len(OPERATIONS)
    OPERATIONS[code] = BY_UFUNC[value] = Operation(code, value, first, pairs, is_smooth=bool(pairs))
    return OPERATIONS[code]


def _scaled_power(factor: Any, base: Any, exponent: Any) -> Any:
    """Return factor · base ** exponent, which is zero wherever the factor is, even at base 0."""
    return factor * base ** np.where(factor == 0, 0.0, exponent)


def _mills(y: Any, a: Any) -> Any:
    """Return φ(a) / Φ(a), the slope of y = log Φ(a) for the standard normal law."""
    return np.exp(-a * a / 2 - y) * _GAUSS


def _trigamma(a: Any) -> Any:
    return special.zeta(2, a)


# The first and second derivative of each function y = f(a).
_SMOOTH: dict[Any, tuple[Partial, Partial]] = {
    np.square: (lambda y, a: 2 * a, lambda y, a: 2.0),
    np.reciprocal: (lambda y, a: -y * y, lambda y, a: 2 * y * y * y),
    np.sqrt: (lambda y, a: 0.5 / y, lambda y, a: -0.25 / (y * a)),
    np.cbrt: (lambda y, a: 1 / (3 * y * y), lambda y, a: -2 / (9 * y * y * a)),
    np.exp: (lambda y, a: y, lambda y, a: y),
    np.expm1: (lambda y, a: np.exp(a), lambda y, a: np.exp(a)),
    np.log: (lambda y, a: 1 / a, lambda y, a: -1 / (a * a)),
    np.log1p: (lambda y, a: 1 / (1 + a), lambda y, a: -1 / (1 + a) ** 2),
    np.sin: (lambda y, a: np.cos(a), lambda y, a: -y),
    np.cos: (lambda y, a: -np.sin(a), lambda y, a: -y),
    np.tan: (lambda y, a: 1 + y * y, lambda y, a: 2 * y * (1 + y * y)),
    np.arcsin: (lambda y, a: (1 - a * a) ** -0.5, lambda y, a: a * (1 - a * a) ** -1.5),
    np.arccos: (lambda y, a: -((1 - a * a) ** -0.5), lambda y, a: -a * (1 - a * a) ** -1.5),
    np.arctan: (lambda y, a: 1 / (1 + a * a), lambda y, a: -2 * a / (1 + a * a) ** 2),
    np.sinh: (lambda y, a: np.cosh(a), lambda y, a: y),
    np.cosh: (lambda y, a: np.sinh(a), lambda y, a: y),
    np.tanh: (lambda y, a: 1 - y * y, lambda y, a: -2 * y * (1 - y * y)),
    np.arcsinh: (lambda y, a: (a * a + 1) ** -0.5, lambda y, a: -a * (a * a + 1) ** -1.5),
    np.arccosh: (lambda y, a: (a * a - 1) ** -0.5, lambda y, a: -a * (a * a - 1) ** -1.5),
    np.arctanh: (lambda y, a: 1 / (1 - a * a), lambda y, a: 2 * a / (1 - a * a) ** 2),
    special.gammaln: (lambda y, a: special.digamma(a), lambda y, a: _trigamma(a)),
    special.loggamma: (lambda y, a: special.digamma(a), lambda y, a: _trigamma(a)),
    special.gamma: (
        lambda y, a: y * special.digamma(a),
        lambda y, a: y * (special.digamma(a) ** 2 + _trigamma(a)),
    ),
    special.digamma: (lambda y, a: _trigamma(a), lambda y, a: -2 * special.zeta(3, a)),
    special.erf: (lambda y, a: _ERF * np.exp(-a * a), lambda y, a: -2 * _ERF * a * np.exp(-a * a)),
    special.erfc: (lambda y, a: -_ERF * np.exp(-a * a), lambda y, a: 2 * _ERF * a * np.exp(-a * a)),
    special.expit: (
        lambda y, a: y * special.expit(-a),
        lambda y, a: y * special.expit(-a) * (1 - 2 * y),
    ),
    special.log_ndtr: (_mills, lambda y, a: -_mills(y, a) * (a + _mills(y, a))),
    special.ndtri: (
        lambda y, a: np.exp(y * y / 2) / _GAUSS,
        lambda y, a: y * np.exp(y * y) / _GAUSS**2,
    ),
}
for _ufunc, (_slope, _curvature) in _SMOOTH.items():
    _define(_ufunc, _slope, aa=_curvature)

_define(
    np.arctan2,
    lambda y, a, b: b / (a * a + b * b),
    lambda y, a, b: -a / (a * a + b * b),
    aa=lambda y, a, b: -2 * a * b / (a * a + b * b) ** 2,
    ab=lambda y, a, b: (a * a - b * b) / (a * a + b * b) ** 2,
    bb=lambda y, a, b: 2 * a * b / (a * a + b * b) ** 2,
)
_define(
    np.logaddexp,
    lambda y, a, b: np.exp(a - y),
    lambda y, a, b: np.exp(b - y),
    aa=lambda y, a, b: np.exp(a + b - 2 * y),
    ab=lambda y, a, b: -np.exp(a + b - 2 * y),
    bb=lambda y, a, b: np.exp(a + b - 2 * y),
)
_define(
    special.xlogy,
    lambda y, a, b: np.log(b),
    lambda y, a, b: a / b,
    ab=lambda y, a, b: 1 / b,
    bb=lambda y, a, b: -a / (b * b),
)
_define(
    special.xlog1py,
    lambda y, a, b: np.log1p(b),
    lambda y, a, b: a / (1 + b),
    ab=lambda y, a, b: 1 / (1 + b),
    bb=lambda y, a, b: -a / (1 + b) ** 2,
)
#: a · b in a batch of points, where b is not one weight that they share.
MULTIPLY = Operation(PRODUCT, np.multiply, (lambda y, a, b: b, lambda y, a, b: a))
#: The larger of a and b. At a tie, each has the slope 1/2.
MAXIMUM = _define(
    np.maximum, lambda y, a, b: (a > b) + 0.5 * (a == b), lambda y, a, b: (b > a) + 0.5 * (a == b)
)
for _ufunc in (np.sign, np.floor, np.ceil, np.trunc, np.isnan, np.isfinite):
    _define(_ufunc, None)
for _ufunc in (np.less, np.less_equal, np.equal):
    _define(_ufunc, None, None)

ABSOLUTE = _define(np.absolute, lambda y, a: np.sign(a))
#: a ** b, for a constant b.
POWER = _define(
    np.power,
    lambda y, a, b: _scaled_power(b, a, b - 1),
    None,
    aa=lambda y, a, b: _scaled_power(b * (b - 1), a, b - 2),
)
#: The larger of a and b. At a tie it follows a, as `clip` must, whose limit is often a bound too.
AT_LEAST = _define(lambda a, b: np.maximum(a, b), lambda y, a, b: a >= b, lambda y, a, b: a < b)
#: b where a holds, and else zero even if b is NaN.
MASK = _define(lambda a, b: np.where(a, b, 0.0), None, lambda y, a, b: a != 0)
#: A staircase whose slope is not the function's. No result may depend on it.
ROUND = _define(np.rint, None)

# The next four round as the user's code does, which a staircase such as floor(49 / 49) needs.
DIVIDE = _define(
    np.divide,
    lambda y, a, b: 1 / b,
    lambda y, a, b: -y / b,
    ab=lambda y, a, b: -1 / (b * b),
    bb=lambda y, a, b: 2 * y / (b * b),
)
VARIABLE_POWER = _define(
    np.float_power,
    lambda y, a, b: _scaled_power(b, a, b - 1),
    lambda y, a, b: special.xlogy(y, a),
    aa=lambda y, a, b: _scaled_power(b * (b - 1), a, b - 2),
    ab=lambda y, a, b: a ** (b - 1) + b * special.xlogy(a ** (b - 1), a),
    bb=lambda y, a, b: special.xlogy(special.xlogy(y, a), a),
)
LOG10 = _define(np.log10, lambda y, a: 1 / (_LN10 * a), aa=lambda y, a: -1 / (_LN10 * a * a))
LOG2 = _define(np.log2, lambda y, a: 1 / (_LN2 * a), aa=lambda y, a: -1 / (_LN2 * a * a))
#: a / b, but never rounded up to a whole number, so that its floor is a // b.
QUOTIENT = _define(
    lambda a, b: np.minimum(a / b, np.nextafter(np.floor_divide(a, b) + 1, -np.inf)),
    *DIVIDE.first,
    ab=DIVIDE.second[0, 1],
    bb=DIVIDE.second[1, 1],
)
#: sign(a) |a| ** b, for a constant b.
SIGNED_POWER = _define(
    lambda a, b: np.sign(a) * np.abs(a) ** b,
    lambda y, a, b: _scaled_power(b, np.abs(a), b - 1),
    None,
    aa=lambda y, a, b: _scaled_power(b * (b - 1) * np.sign(a), np.abs(a), b - 2),
)
