"""Tests of a slope against the function's values, and of a curvature against its slopes."""

from collections.abc import Callable
from dataclasses import dataclass
from itertools import pairwise

import numpy as np

from implicit_manifolds.common.arrays import EPSILON, Array, LinearMap, Mask, max_norm
from implicit_manifolds.derivatives.definition import Ray, Setting

#: A start often has zeros or symmetry, which a point this far off it lacks.
GENERIC_DISTANCE = 1e-4
# A slope is tested at these lengths on a ray, in sizes of the variables.
_LENGTHS = (1e-4, 1e-5, 1e-6, 1e-7)
# A staircase is flat close by, so it is looked for at these lengths.
_FAR = (1e-2, 1e-1, 1.0)
# A Hessian is tested on chords of these lengths.
_CHORDS = (1e-5, 1e-6)
# A chord says nothing of a variable that it moves by more than this share of its way to a bound.
_CLEARANCE = 3e-3
# A slope may be off by this share.
_TOLERANCE = 1e-7
# The curvature may change by this share over the generic distance.
_BEND = 1e-3


def breaks_trapezoid_rule(rise: Array, first: Array, last: Array, rounding: Array) -> Mask:
    """Say where g(y) − g(x) is not (g'(x) + g'(y)) (y − x) / 2, for two points close together.

    `first` and `last` are the two slopes times y − x. The rule is exact to second order, so only
    a wrong slope, a kink or a sharp bend breaks it.
    """
    allowed = _TOLERANCE * np.abs(rise) + _BEND * np.abs(last - first) + rounding
    return np.greater(np.abs(rise - (first + last) / 2), allowed)


def hessian_matches_gradients(
    hessian: LinearMap, gradient: LinearMap, x: Array, setting: Setting, share: float, scale: float
) -> bool:
    """Say whether H (y − x) = ∇g(y) − ∇g(x) to this `share`, at a point y close to x.

    `scale` is the size of a slope that matters, which sets the gradient's rounding.
    """
    ray, start, sizes = setting.ray(x, 1), gradient(x), setting.sizes(x)
    for length in _CHORDS:
        if (point := ray(length)) is None:
            return True
        # Beside a bound the curvature may be without limit, as that of x log x is.
        is_clear = np.abs(point - x) <= _CLEARANCE * setting.bounds.slack(x)
        change = (gradient(point) - start) * sizes * is_clear
        error = hessian(point - x) * sizes * is_clear - change
        if max_norm(error) <= share * max_norm(change) + 1e-12 * scale:
            return True
    return False


@dataclass(frozen=True)
class Claim:
    """The claim that the scalar function `value` has the gradient `slope` at x.

    `gradient` is the map under test, which gives the claimed gradient at any other point.
    """

    value: Callable[[Array], float]
    gradient: LinearMap
    x: Array
    slope: Array
    #: The size of the terms that make up the value, which sets its rounding error.
    terms: float


def is_refuted(claim: Claim, ray: Ray, scale: float, residual: Array | None = None) -> bool:
    """Say whether the values on a ray contradict the claimed slope.

    `scale` is the size of a slope that matters, per unit of the ray's length. With the `residual`
    of the KKT conditions, a right gradient is also refuted if it is taken on the wrong side of a
    kink at x, so that the function falls where it claims to rise.
    """
    base = claim.value(claim.x)
    near = [_sample(claim, ray, length) for length in _LENGTHS[1:3]]
    if None not in near and _extrapolated_error(claim, base, near) <= _TOLERANCE * scale:
        return not claim.slope.any() and _is_staircase(claim, ray, base)
    samples = [sample for length in _LENGTHS if (sample := _traced_sample(claim, ray, length))]
    if samples:  # a run that starts at its answer has seen no slope at all
        scale = max(scale, abs(samples[0].value - base) / samples[0].length)
    misses = [_miss(claim, far, close, scale) for far, close in pairwise(samples)]
    # Noise misses too, but not by the same slope at two lengths.
    if any(a and b and 0.5 < a / b < 2 for a, b in pairwise(misses)):
        return True
    if residual is None or len(samples) < 2:
        return False
    far, close = samples[-2:]
    direction = (close.point - claim.x) / close.length
    bend = (far.slope - close.slope) * (close.length / (far.length - close.length))
    return falls_past_kink(close.slope - bend - claim.slope, direction, residual, scale)


@dataclass(frozen=True)
class _Sample:
    """The point at some length on a ray, with the function's value and a claimed gradient."""

    length: float
    point: Array
    value: float
    slope: Array


def _sample(claim: Claim, ray: Ray, length: float) -> _Sample | None:
    """Return the value on the ray, with the slope at x, or None if there is no finite value."""
    point = ray(length)
    if point is None or not np.isfinite(value := claim.value(point)):
        return None
    return _Sample(length, point, value, claim.slope)


def _traced_sample(claim: Claim, ray: Ray, length: float) -> _Sample | None:
    """Take the value and then the gradient, in the order of a run, where a cache would hit."""
    if (plain := _sample(claim, ray, length)) is None:
        return None
    return _Sample(length, plain.point, plain.value, claim.gradient(plain.point))


def _extrapolated_error(claim: Claim, base: float, samples: list[_Sample | None]) -> float:
    """Return the slope's error at x, |10 e(h) − e(10h)| / 9, in which the curvature cancels.

    Here e(h) is the forward difference over the length h, less the claimed slope.
    """
    far, close = (
        (s.value - base - claim.slope @ (s.point - claim.x)) / s.length for s in samples if s
    )
    return abs(float(10 * close - far)) / 9


def _miss(claim: Claim, far: _Sample, close: _Sample, scale: float) -> float:
    """Return a chord's slope less the mean slope at its ends, or 0 if it lies between them."""
    chord, length = far.point - close.point, far.length - close.length
    ends = sorted([float(far.slope @ chord), float(close.slope @ chord)])
    rounding = 20 * EPSILON * (claim.terms + float(np.abs(far.slope) @ np.abs(far.point)))
    slack = ends[1] - ends[0] + rounding + _TOLERANCE * scale * length
    rise = far.value - close.value
    if ends[0] - slack <= rise <= ends[1] + slack:
        return 0.0
    return (rise - (ends[0] + ends[1]) / 2) / length


def falls_past_kink(change: Array, direction: Array, residual: Array, scale: float) -> bool:
    """Say whether the slope jumps downwards along a direction, by enough to lead lower.

    `change` is that of the gradient, a little way along `direction`, less the smooth part.
    """
    jump = change * direction
    significant = max(1e-4 * scale, 1e-3 * max_norm(jump))
    return bool((np.maximum(jump, jump + residual * direction) < -significant).any())


def _is_staircase(claim: Claim, ray: Ray, base: float) -> bool:
    """Say whether the value changes further out, though the gradient is zero there too."""
    for length in _FAR:
        try:
            far = _traced_sample(claim, ray, length)
        except (ArithmeticError, ValueError):  # the run itself need never go this far
            return False
        if far is not None and far.value != base:
            return not far.slope.any()
    return False
