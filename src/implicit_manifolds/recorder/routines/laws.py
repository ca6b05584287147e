"""The densities and distribution functions of `scipy.stats`.

The common laws have formulas, of the standardised variable z and the shapes. Every other method of
a continuous law, and any other distribution function, is one node with derivatives by differences.
"""

import functools
import math
from collections.abc import Callable
from typing import Any

import numpy as np
from scipy import stats
from scipy.special import betaln, gammaln, log_ndtr, xlog1py, xlogy

from implicit_manifolds.recorder.arrays import as_array, operand
from implicit_manifolds.recorder.graph.tape import stop
from implicit_manifolds.recorder.primitives import Composite
from implicit_manifolds.recorder.routines.elementary import by_differences, elementary
from implicit_manifolds.recorder.scalars import Symbolic

# log √(2π)
_LOG_ROOT = math.log(2 * math.pi) / 2


def _log_choose(n: Any, k: Any) -> Any:
    return gammaln(n + 1) - gammaln(k + 1) - gammaln(n - k + 1)


_LOG_DENSITIES: dict[Any, Callable[..., Any]] = {
    "norm": lambda z: -(z**2) / 2 - _LOG_ROOT,
    "halfnorm": lambda z: -(z**2) / 2 - _LOG_ROOT + math.log(2),
    "skewnorm": lambda z, a: -(z**2) / 2 - _LOG_ROOT + math.log(2) + log_ndtr(a * z),
    "lognorm": lambda z, s: -((np.log(z) / s) ** 2) / 2 - np.log(s * z) - _LOG_ROOT,
    "expon": lambda z: -z,
    "uniform": lambda z: 0 * z,
    "laplace": lambda z: -abs(z) - math.log(2),
    "logistic": lambda z: -z - 2 * np.logaddexp(0.0, -z),
    "cauchy": lambda z: -np.log1p(z**2) - math.log(math.pi),
    "t": lambda z, df: -(df + 1) / 2 * np.log1p(z**2 / df) - np.log(df) / 2 - betaln(0.5, df / 2),
    "gamma": lambda z, a: xlogy(a - 1, z) - z - gammaln(a),
    "invgamma": lambda z, a: -(a + 1) * np.log(z) - 1 / z - gammaln(a),
    "chi2": lambda z, df: xlogy(df / 2 - 1, z / 2) - z / 2 - gammaln(df / 2) - math.log(2),
    "beta": lambda z, a, b: xlogy(a - 1, z) + xlog1py(b - 1, -z) - betaln(a, b),
    "weibull_min": lambda z, c: np.log(c) + xlogy(c - 1, z) - z**c,
    "rayleigh": lambda z: np.log(z) - z**2 / 2,
    "gumbel_r": lambda z: -z - np.exp(-z),
    "pareto": lambda z, b: np.log(b) - (b + 1) * np.log(z),
    "poisson": lambda k, mu: xlogy(k, mu) - mu - gammaln(k + 1),
    "bernoulli": lambda k, p: xlogy(k, p) + xlog1py(1 - k, -p),
    "binom": lambda k, n, p: _log_choose(n, k) + xlogy(k, p) + xlog1py(n - k, -p),
    "nbinom": lambda k, n, p: _log_choose(k + n - 1, k) + xlogy(n, p) + xlog1py(k, -p),
    "geom": lambda k, p: xlog1py(k - 1, -p) + np.log(p),
}
_LOG_TAILS: dict[tuple[Any, str], Callable[..., Any]] = {
    ("norm", "cdf"): log_ndtr,
    ("norm", "sf"): lambda z: log_ndtr(-z),
    ("lognorm", "cdf"): lambda z, s: log_ndtr(np.log(z) / s),
    ("lognorm", "sf"): lambda z, s: log_ndtr(-np.log(z) / s),
    ("logistic", "cdf"): lambda z: -np.logaddexp(0.0, -z),
    ("logistic", "sf"): lambda z: -np.logaddexp(0.0, z),
    ("expon", "sf"): lambda z: -z,
    ("weibull_min", "sf"): lambda z, c: -(z**c),
    ("gumbel_r", "cdf"): lambda z: -np.exp(-z),
}
# Their formulas are NaN at the lower edge of the support, where the density is zero.
_ZERO_AT_EDGE = ("lognorm", "invgamma")
_METHODS = ["pdf", "logpdf", "pmf", "logpmf", "cdf", "logcdf", "sf", "logsf", "ppf", "isf"]


def _evaluate(method: str, law: Any, x: Any, *args: Any, **options: Any) -> Any:
    """Return nodes for law.method(x, *shapes, loc, scale)."""
    names = (law.shapes or "").replace(",", " ").split()
    given = dict(zip([*names, "loc", "scale"], args, strict=False)) | options
    shapes = [operand(given[name]) for name in names]
    x, loc, scale = operand(x), operand(given.get("loc", 0.0)), operand(given.get("scale", 1.0))
    value = _for_valid_parameters(method, law, x, shapes, loc, scale)
    return value + _nan_if_invalid(law, shapes, scale)


def _for_valid_parameters(
    method: str, law: Any, x: Any, shapes: list[Any], loc: Any, scale: Any
) -> Any:
    """Return the method's value, on the assumption that the parameters are valid."""
    if method in ("ppf", "isf"):
        return loc + scale * _numerically(law, method, x, shapes)
    z = operand(np.divide(x - loc, scale))
    kind = method.removeprefix("log")
    name = _identity(law)
    is_density = kind in ("pdf", "pmf")
    formula = _LOG_DENSITIES.get(name) if is_density else _LOG_TAILS.get((name, kind))
    if formula is None or (kind == "pmf" and (isinstance(z, Symbolic) or np.any(z % 1))):
        value = _numerically(law, method, z, shapes)
        if not is_density:
            return value
        return value / scale if kind == method else value - np.log(scale)
    logarithm = formula(z, *shapes) - (np.log(scale) if is_density else 0.0)
    if math.isfinite(law.a):
        is_inside = z > law.a if name in _ZERO_AT_EDGE else z >= law.a
        logarithm = _where(is_inside, logarithm, 0.0 if kind == "sf" else -np.inf)
    if math.isfinite(law.b):
        logarithm = _where(z <= law.b, logarithm, -np.inf)
    return np.exp(logarithm) if kind == method else logarithm


def _identity(law: Any) -> Any:
    """Return the name of one of SciPy's own laws, which each frozen copy shares; else the law."""
    name = str(law.name)
    return name if type(law) is type(getattr(stats, name, stats)) else law


def _nan_if_invalid(law: Any, shapes: list[Any], scale: Any) -> Any:
    """Return zero where the law takes these parameters, and else NaN, as SciPy does."""

    def derivative(orders: tuple[int, ...], scale: Any, *shapes: Any) -> Any:
        if any(orders):
            return np.zeros(np.shape(scale))
        low = law.support(*shapes)[0] if shapes else 0.0
        return np.where((scale > 0) & ~np.isnan(low), 0.0, np.nan)

    return elementary((_identity(law), "is valid"), derivative, [scale, *shapes])


def _where(condition: Any, value: Any, otherwise: float) -> Any:
    """Return np.where(condition, value, otherwise), with no node if the condition must hold."""
    is_sure = not isinstance(condition, Symbolic) and np.all(condition)
    return value if is_sure else np.where(condition, as_array(value), otherwise)


def _numerically(law: Any, method: str, z: Any, shapes: list[Any]) -> Any:
    """Return a method of the standardised law as one operation, with slopes by differences."""
    if isinstance(law, stats.rv_discrete) and (isinstance(z, Symbolic) or method in ("ppf", "isf")):
        stop(f"{law.name}.{method} is a staircase")

    def scales(z: Any, *shapes: Any) -> list[Any]:
        low, high = (0.0, 1.0) if method in ("ppf", "isf") else law.support(*shapes)
        room = np.minimum(np.minimum(abs(z - low), abs(high - z)), np.maximum(abs(z), 1.0))
        return [np.where(room > 0, room, 1.0), *(np.maximum(abs(shape), 1.0) for shape in shapes)]

    return elementary(
        (_identity(law), method), by_differences(getattr(law, method), scales), [z, *shapes]
    )


class _Frozen(Composite):
    """A frozen law, such as norm(loc, scale), with variables among its parameters."""

    def __init__(self, law: Any, *args: Any, **options: Any) -> None:
        self._law, self._args, self._options = law, args, options

    def rebuilt(self, copier: Callable[[Any], Any], *, is_plain: bool) -> Any:
        make = self._law if is_plain else functools.partial(_Frozen, self._law)
        return make(*copier(self._args), **copier(self._options))

    def __getattr__(self, method: str) -> Any:
        if method not in _METHODS:
            stop(f"{method} of a law with variables has no rule")
        rule = _multinormal if self._law is stats.multivariate_normal else _evaluate
        return lambda x: rule(method, self._law, x, *self._args, **self._options)


def _of_frozen(method: str, frozen: Any, x: Any) -> Any:
    return _evaluate(method, frozen.dist, x, *frozen.args, **frozen.kwds)


def _multinormal(
    method: str, _: Any, x: Any, mean: Any = None, cov: Any = 1.0, allow_singular: bool = False
) -> Any:
    """Return the density of N(mean, L Lᵀ) at x, or its logarithm.

    That is −|L⁻¹ (x − mean)|² / 2 − Σ log Lᵢᵢ − n log √(2π).
    """
    if "pdf" not in method or allow_singular:
        stop(
            f"multivariate_normal has no rule for {'a singular law' if allow_singular else method}"
        )
    mean = 0.0 if mean is None else mean
    gaps = as_array(x) - as_array(mean)
    cov = as_array(cov)
    size = max(np.size(mean), len(cov) if cov.ndim else 1)
    rows = np.reshape(gaps, (-1, size))
    cov = cov if cov.ndim == 2 else cov * np.eye(size)
    factor = np.linalg.cholesky(cov)  # it reads the lower triangle, as SciPy does
    squares = np.sum(np.linalg.solve(factor, rows.T) ** 2, axis=0)
    log_density = np.squeeze(-squares / 2 - np.sum(np.log(np.diagonal(factor))) - size * _LOG_ROOT)[
        ()
    ]
    return log_density if method == "logpdf" else np.exp(log_density)


_LAWS = (stats.rv_continuous, stats.rv_discrete)
_MULTINORMAL = type(stats.multivariate_normal)
_FROZEN = stats.distributions.rv_frozen
METHOD_RULES: dict[tuple[type, str], Callable[..., Any]] = {
    **{(kind, "__call__"): _Frozen for kind in (*_LAWS, _MULTINORMAL)},
    **{(kind, name): functools.partial(_evaluate, name) for kind in _LAWS for name in _METHODS},
    **{(_FROZEN, name): functools.partial(_of_frozen, name) for name in _METHODS},
    **{(_MULTINORMAL, name): functools.partial(_multinormal, name) for name in ("pdf", "logpdf")},
}
