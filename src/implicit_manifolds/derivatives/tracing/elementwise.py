"""Rules for the ufuncs of NumPy and scipy.special, each from its partial derivatives."""

import math
from collections.abc import Callable
from typing import Any

import autograd.numpy as anp
import numpy as np
from autograd.extend import defvjp_argnums, primitive
from autograd.tracer import getval
from scipy import special

from implicit_manifolds.derivatives.tracing.primitives import RULES, fit, operand, traces

Partial = Callable[..., Any]

_GAUSS = 1 / math.sqrt(2 * math.pi)


def _define(function: Any, *partials: Partial | None) -> Callable[..., Any]:
    """Each partial takes the incoming gradient g, the result y, and then the arguments."""
    # A lambda, because wrapping the ufunc itself would replace autograd's own rule for everyone.
    recorded = primitive(lambda *arguments: function(*arguments))

    def gradients(traced: tuple[int, ...], result: Any, arguments: Any, _: Any) -> Any:
        pairs = [(partials[number], arguments[number]) for number in traced]
        if any(partial is None for partial, _ in pairs):
            raise NotImplementedError(f"{function.__name__} has no derivative in that argument")
        return lambda g: [fit(p(g, result, *arguments), own) for p, own in pairs if p]

    defvjp_argnums(recorded, gradients)
    RULES[function] = lambda *arguments: recorded(*map(operand, arguments))
    return RULES[function]


def _power_base(g: Any, _: Any, base: Any, exponent: Any) -> Any:
    if not isinstance(exponent, int | float):
        return g * exponent * base ** (exponent - (exponent != 0))
    if exponent == 2:
        return g * (2 * base)
    return g * (exponent * base ** (exponent - 1)) if exponent not in (0, 1) else g * exponent


def _nonzero(value: Any) -> Any:
    return value + (value == 0)


def _share(own: Any, other: Any, result: Any) -> Any:
    """1 where `own` was chosen. A tie is shared."""
    own, other, result = getval(own), getval(other), getval(result)
    return (own == result) / (1.0 + (own == other))


def _absolute(g: Any, y: Any, x: Any) -> Any:
    if np.iscomplexobj(getval(x)):
        return g * anp.conj(x) / _nonzero(y)
    return g * np.sign(getval(x))


_define(np.add, lambda g, *_: g, lambda g, *_: g)
_define(np.subtract, lambda g, *_: g, lambda g, *_: -g)
_define(np.multiply, lambda g, y, a, b: g * b, lambda g, y, a, b: g * a)
_define(np.divide, lambda g, y, a, b: g / b, lambda g, y, a, b: -g * y / b)
_define(np.remainder, lambda g, *_: g, lambda g, y, a, b: -g * np.floor(a / b))
_define(np.hypot, lambda g, y, a, b: g * a / _nonzero(y), lambda g, y, a, b: g * b / _nonzero(y))
_define(
    np.arctan2,
    lambda g, y, a, b: g * b / (a * a + b * b),
    lambda g, y, a, b: -g * a / (a * a + b * b),
)
_define(np.logaddexp, lambda g, y, a, b: g * np.exp(a - y), lambda g, y, a, b: g * np.exp(b - y))
_define(special.zeta, None, lambda g, y, s, q: -g * s * _zeta(s + 1, q))
_define(special.xlogy, lambda g, y, a, b: g * np.log(b), lambda g, y, a, b: g * a / (b + (a == 0)))
_define(special.xlog1py, lambda g, y, a, b: g * np.log1p(b), lambda g, y, a, b: g * a / (1 + b))
_define(special.rel_entr, lambda g, y, a, b: g * (np.log(a / b) + 1), lambda g, y, a, b: -g * a / b)
_define(special.kl_div, lambda g, y, a, b: g * np.log(a / b), lambda g, y, a, b: g * (1 - a / b))
_define(
    special.betaln,
    lambda g, y, a, b: g * (special.digamma(a) - special.digamma(a + b)),
    lambda g, y, a, b: g * (special.digamma(b) - special.digamma(a + b)),
)
for _power in (np.power, np.float_power):
    _define(_power, _power_base, lambda g, y, a, b: g * y * np.log(_nonzero(a)))
for _chooser in (np.maximum, np.minimum, np.fmax, np.fmin):
    _define(
        _chooser, lambda g, y, a, b: g * _share(a, b, y), lambda g, y, a, b: g * _share(b, a, y)
    )

_zeta: Callable[..., Any] = RULES.pop(special.zeta)
_UNARY: dict[Any, Partial] = {
    np.positive: lambda g, y, x: g,
    np.negative: lambda g, y, x: -g,
    np.conjugate: lambda g, y, x: np.conjugate(g),
    np.absolute: _absolute,
    np.fabs: _absolute,
    np.square: lambda g, y, x: g * (2 * x),
    np.sqrt: lambda g, y, x: g / (2 * y),
    np.cbrt: lambda g, y, x: g / (3 * y * y),
    np.reciprocal: lambda g, y, x: -g * y * y,
    np.exp: lambda g, y, x: g * y,
    np.exp2: lambda g, y, x: g * y * math.log(2),
    np.expm1: lambda g, y, x: g * (y + 1),
    np.log: lambda g, y, x: g / x,
    np.log2: lambda g, y, x: g / (x * math.log(2)),
    np.log10: lambda g, y, x: g / (x * math.log(10)),
    np.log1p: lambda g, y, x: g / (1 + x),
    np.sin: lambda g, y, x: g * np.cos(x),
    np.cos: lambda g, y, x: -g * np.sin(x),
    np.tan: lambda g, y, x: g * (1 + y * y),
    np.arcsin: lambda g, y, x: g / np.sqrt(1 - x * x),
    np.arccos: lambda g, y, x: -g / np.sqrt(1 - x * x),
    np.arctan: lambda g, y, x: g / (1 + x * x),
    np.sinh: lambda g, y, x: g * np.cosh(x),
    np.cosh: lambda g, y, x: g * np.sinh(x),
    np.tanh: lambda g, y, x: g * (1 - y * y),
    np.arcsinh: lambda g, y, x: g / np.sqrt(x * x + 1),
    np.arccosh: lambda g, y, x: g / np.sqrt(x * x - 1),
    np.arctanh: lambda g, y, x: g / (1 - x * x),
    **dict.fromkeys((np.deg2rad, np.radians), lambda g, y, x: g * (math.pi / 180)),
    **dict.fromkeys((np.rad2deg, np.degrees), lambda g, y, x: g * (180 / math.pi)),
    special.gammaln: lambda g, y, x: g * special.digamma(x),
    special.gamma: lambda g, y, x: g * y * special.digamma(x),
    special.digamma: lambda g, y, x: g * _zeta(2, x),
    special.erf: lambda g, y, x: g * np.exp(-x * x) * (2 / math.sqrt(math.pi)),
    special.erfc: lambda g, y, x: g * np.exp(-x * x) * (-2 / math.sqrt(math.pi)),
    special.expit: lambda g, y, x: g * y * special.expit(-x),
    special.log_expit: lambda g, y, x: g * special.expit(-x),
    special.logit: lambda g, y, x: g / (x * (1 - x)),
    special.ndtr: lambda g, y, x: g * np.exp(-x * x / 2) * _GAUSS,
    special.log_ndtr: lambda g, y, x: g * np.exp(-x * x / 2 - y) * _GAUSS,
    special.ndtri: lambda g, y, x: g * np.exp(y * y / 2) / _GAUSS,
    special.entr: lambda g, y, x: -g * (np.log(x) + 1),
    special.log1p: lambda g, y, x: g / (1 + x),
    special.expm1: lambda g, y, x: g * (y + 1),
}
for _function, _partial in _UNARY.items():
    _define(_function, _partial)

_select = _define(
    np.where,
    None,
    lambda g, y, condition, a, b: np.where(condition, g, 0.0),
    lambda g, y, condition, a, b: np.where(condition, 0.0, g),
)


@traces(np.where)
def where(condition: Any, *choices: Any) -> Any:
    return _select(getval(condition), *choices) if choices else np.where(getval(condition))


@traces(np.clip)
def _clip(a: Any, a_min: Any = None, a_max: Any = None, *, min: Any = None, max: Any = None) -> Any:
    """On a limit the slope is the inner one, since the same limit is often a bound too."""
    a, low, high = operand(a), min if a_min is None else a_min, max if a_max is None else a_max
    a = a if low is None else where(a < operand(low), low, a)
    return a if high is None else where(a > operand(high), high, a)


def _constant(function: Any) -> Callable[..., Any]:
    def on_values(*arguments: Any, **options: Any) -> Any:
        return function(*(_value(each) for each in arguments), **options)

    return on_values


def _value(argument: Any) -> Any:
    if isinstance(argument, list | tuple):
        return type(argument)(map(_value, argument))
    return getval(argument)


# These are piecewise constant or describe the array. Rounding to decimals is left out: it makes
# a staircase whose slope is not the function's.
_CONSTANT = """equal not_equal less less_equal greater greater_equal sign signbit floor ceil trunc
    floor_divide isfinite isinf isnan isreal iscomplexobj isrealobj logical_and logical_or
    logical_not all any allclose isclose array_equal argmax argmin argsort argpartition argwhere
    nonzero flatnonzero count_nonzero searchsorted digitize shape ndim size result_type zeros_like
    ones_like empty_like triu_indices_from tril_indices_from diag_indices_from"""
RULES.update({getattr(np, name): _constant(getattr(np, name)) for name in _CONSTANT.split()})
