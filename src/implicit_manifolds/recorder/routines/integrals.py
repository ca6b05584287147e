"""Integrals of samples, and of functions by `quad`."""

import math
from collections.abc import Callable
from typing import Any

import numpy as np
from numpy.polynomial import legendre
from scipy import integrate
from scipy.integrate import quad

from implicit_manifolds.common.arrays import TINY, Array
from implicit_manifolds.recorder.arrays import as_array, operand
from implicit_manifolds.recorder.functions import trapezoids
from implicit_manifolds.recorder.graph.tape import RECORDING, stop
from implicit_manifolds.recorder.primitives import plain, to_first_order
from implicit_manifolds.recorder.routines.callbacks import (
    Callback,
    arguments_of,
    fail,
    plain_copy,
    run,
)
from implicit_manifolds.recorder.routines.jumps import jumps_along
from implicit_manifolds.recorder.scalars import Symbolic
from implicit_manifolds.recorder.scientific import linear_along_axis

_NODES, _WEIGHTS = legendre.leggauss(8)
# A panel is done once halving it changes the integral by less than this share.
_ACCURACY = 1e-9
# After so many halvings, a panel is about as narrow as rounding.
_MAX_HALVINGS = 50
# Halving ends once more panels than this are left, which bounds the work.
_MOST_PANELS = 2000
# The last halving may change the integral by this many times the accuracy.
_UNRESOLVED = 100
# The first panels each hold this many of the points that quad chose.
_POINTS_A_PANEL = 10
# The microseconds that quad adds to a call of the integrand.
_OVERHEAD = 1


def _quad(*args: Any, **options: Any) -> Any:
    """Return nodes for I = ∫ f(x, p) dx from a to b, by Leibniz's rule.

    dI = (∫ ∂f/∂p dx) dp + f(b) db − f(a) da. A jump of f at x = s(p) adds (f⁻ − f⁺) ds.
    """
    given = arguments_of(quad, args, options)
    if given.get("weight") or given.get("complex_func"):
        stop("quad has no rule for weights or complex functions")
    extra_args = given.pop("args", ())
    integrand = Callback(
        given.pop("func"), extra_args if isinstance(extra_args, tuple) else (extra_args,)
    )
    abscissas: list[float] = []

    def logged(x: float, *rest: Any) -> Any:
        abscissas.append(x)
        return integrand.function(x, *rest)

    value, *report = run(quad, func=logged, args=integrand.args, **plain_copy(given))
    if not math.isfinite(value):
        fail("quad")
    integral = value
    ends = [operand(given[name]) for name in "ab"]
    if (parameters := integrand.parameters).size and abscissas:
        low, high = map(plain, ends)
        points = np.unique(abscissas)
        jumps = jumps_along(integrand, tuple, lambda x: x[:, None], points)
        edges = [*points[_POINTS_A_PANEL // 2 :: _POINTS_A_PANEL], *(jump.after for jump in jumps)]
        slopes = _integral(
            lambda x: integrand.linearized(x[:, None], tuple)[1][:, 0, 1:],
            np.array([low, high, *edges]),
            points,
        )
        for jump in jumps:
            slopes = slopes + np.diff(jump.values[:, 0]) * jump.normal[1:] / jump.normal[0]
        slopes = slopes * (1.0 if high >= low else -1.0)
        integral = to_first_order(integral, slopes, parameters)
    for sign, end in zip((-1, 1), ends, strict=True):
        if isinstance(end, Symbolic):
            height = sign * float(integrand.function(plain(end), *integrand.args))
            if not math.isfinite(height):
                stop("quad has no rule for a variable end at which the integrand is singular")
            integral = to_first_order(integral, np.array([height]), as_array(end)[None])
    RECORDING.get().add_noise(as_array(integral).nodes, report[0])
    integrand.count_calls(len(abscissas), _OVERHEAD)
    return (integral, *report)


def _integral(function: Callable[[Array], Array], edges: Array, abscissas: Array) -> Array:
    """Integrate each column by Gauss's rule, halving panels until that changes nothing.

    An infinite range is mapped by x = centre + width · tan(u), fitted to quad's own `abscissas`.
    """
    is_infinite = np.isinf(edges).any()
    centre = np.median(abscissas)
    width = np.median(np.abs(abscissas - np.median(abscissas))) or 1.0
    edges = np.unique(np.arctan((edges - centre) / width) if is_infinite else edges)

    def panels(starts: Array, ends: Array) -> Array:
        halves = (ends - starts)[:, None] / 2
        x, weights = starts[:, None] + halves * (1 + _NODES), halves * _WEIGHTS
        if is_infinite:
            x, weights = centre + width * np.tan(x), weights * width / np.cos(x) ** 2
        values = np.nan_to_num(function(x.ravel()), posinf=0, neginf=0).reshape(*x.shape, -1)
        return np.asarray(np.einsum("pk,pkn->pn", weights, values))

    starts, ends = edges[:-1], edges[1:]
    coarse = panels(starts, ends)
    allowed = _ACCURACY * np.abs(coarse).sum(axis=0) + TINY
    total = np.zeros(coarse.shape[1])
    for _ in range(_MAX_HALVINGS):
        middles = (starts + ends) / 2
        starts, ends = np.r_[starts, middles], np.r_[middles, ends]
        halves = panels(starts, ends)
        errors = np.abs(halves[: middles.size] + halves[middles.size :] - coarse)
        is_rough = np.tile((errors > allowed).any(axis=1), 2)
        total += halves[~is_rough].sum(axis=0)
        starts, ends, coarse = starts[is_rough], ends[is_rough], halves[is_rough]
        if not 0 < starts.size <= _MOST_PANELS:
            break
    if starts.size and (errors.sum(axis=0) > _UNRESOLVED * allowed).any():
        stop("the slopes of quad's integrand are too singular to integrate")
    return np.asarray(total + coarse.sum(axis=0))


def _cumulative_trapezoid(
    y: Any, x: Any = None, dx: Any = 1.0, axis: int = -1, initial: Any = None
) -> Any:
    sums = np.cumsum(trapezoids(y, x, dx, axis), axis)
    return sums if initial is None else np.insert(sums, 0, 0.0, axis)


RULES = {
    integrate.trapezoid: lambda y, x=None, dx=1.0, axis=-1: np.sum(
        trapezoids(y, x, dx, axis), axis
    ),
    integrate.cumulative_trapezoid: _cumulative_trapezoid,
    integrate.simpson: linear_along_axis(integrate.simpson),
}
RULES_WITH_CALLBACKS = {quad: _quad}
