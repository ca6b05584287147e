"""What all automatic derivatives share: they serve for as long as they work and prove right.

A trace can be wrong silently: a cache returns a constant, a value leaves the tape, or a rule picks
the wrong side of a kink. Only the function's own values can tell.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass
from itertools import pairwise
from typing import Any

import numpy as np

from implicit_manifolds.common.arrays import EPSILON, Array, LinearMap, Matrix, any_of, max_norm
from implicit_manifolds.derivatives.definition import Ray, Setting
from implicit_manifolds.linalg.hessian import Hessian
from implicit_manifolds.linalg.iterative_factors import is_cheaper_matrix_free, may_be_matrix_free
from implicit_manifolds.linalg.jacobian import Jacobian
from implicit_manifolds.linalg.patterns import PatternTracker

DISAGREES = "its gradient disagrees with differences"
#: A start often has zeros or symmetry, which a point this far off it lacks.
GENERIC_DISTANCE = 1e-4
_RAYS = 2


class SourceError(Exception):
    """The derivatives must come from elsewhere. The message says why."""

    def __init__(self, reason: str, *, suits_autograd: bool = False) -> None:
        super().__init__(reason)
        self.suits_autograd = suits_autograd


class RoutineError(ArithmeticError):
    """A routine inside the function has failed at this point, so there is no derivative here."""


@dataclass(frozen=True)
class Subject:
    """The function to differentiate. `call` gives its flat values by a plain call."""

    name: str
    function: Callable[..., Any]
    rows: int
    setting: Setting
    call: LinearMap
    #: The same, without a new call if the last one was at this point.
    known: LinearMap
    #: Whether its first call held on to the argument or the result.
    has_state: bool
    require_dense_fits: Callable[[], None]
    #: The Jacobian's, if the user gave one.
    pattern: PatternTracker | None


class Source(ABC):
    """Any method may raise SourceError."""

    name: str
    #: About how many microseconds one pass of a Hessian product takes; 0 if unknown or slight.
    work = 0.0
    has_hessian = True
    #: Whether the function calls a routine that may fail, and whether each gradient runs it again.
    simulates = is_dear = False
    #: How far each value may be off, if it comes from an iteration.
    noise: Array | None = None
    #: The standard deviation of the part of that error that is rough.
    roughness: Array | None = None
    #: Whether the function is known to have an abs, a maximum, a root or eigenvalues.
    may_have_cusps = False
    #: Whether `value` gives any, and whether some proved not to be the function's.
    gives_values = had_stale_values = False

    def __init__(self, subject: Subject) -> None:
        self._subject, self._setting = subject, subject.setting
        is_open = subject.pattern is None and may_be_matrix_free(
            subject.rows, subject.setting.bounds.lower.size
        )
        #: None until the first Jacobian has shown which route is cheaper.
        self.is_matrix_free: bool | None = None if is_open else False

    def value(self, x: Array) -> Array | None:
        """None where a plain call is quicker, or is needed."""
        return None

    def confirm(self, x: Array) -> None:  # noqa: B027
        """Compare the values that it gives with a plain call."""

    @abstractmethod
    def jacobian(self, x: Array) -> Matrix: ...

    def operator(self, x: Array, *, has_limits: bool) -> Matrix | Jacobian:
        """Return the Jacobian, matrix-free if that seemed cheaper at its first point."""
        if self.is_matrix_free is False or (found := self._products(x)) is None:
            self.is_matrix_free = False
            return self.jacobian(x)
        if self.is_matrix_free is None:
            self.is_matrix_free = is_cheaper_matrix_free(*found, has_limits=has_limits)
        return found[0] if self.is_matrix_free else self.jacobian(x)

    @abstractmethod
    def _products(self, x: Array) -> tuple[Jacobian, float] | None:
        """Return the matrix-free Jacobian and a product's work. None if a matrix is at hand."""

    @abstractmethod
    def hessian(self, x: Array, weights: Array) -> Hessian | None:
        """None if it cannot be had here."""

    @abstractmethod
    def is_affine_at(self, x: Array) -> bool: ...

    @abstractmethod
    def _gradient(self, x: Array, weights: Array) -> Array: ...

    def verify(
        self, x: Array, weights: Array, claimed: Array, scale: float, residual: Array | None
    ) -> bool:
        """Of the gradient that it `claimed`. False if a derivative was wrong, and is mended."""
        for seed in range(_RAYS):
            if self._is_refuted(x, weights, claimed, seed + 1, scale, residual):
                raise self._error(DISAGREES)
        return True

    def verify_somehow(self, x: Array, scale: float) -> bool:
        """Verify the gradient of a random sum of the rows."""
        weights = np.random.default_rng(1).uniform(1, 2, self._subject.rows)
        return self.verify(x, weights, self._gradient(x, weights), scale, None)

    def _error(self, reason: str) -> SourceError:
        return SourceError(reason)

    def _generic_point(self, x: Array) -> Array:
        found = self._setting.ray(x)(GENERIC_DISTANCE)
        return x if found is None else found

    def _is_refuted(
        self,
        x: Array,
        weights: Array,
        slope: Array,
        seed: int,
        scale: float,
        residual: Array | None,
    ) -> bool:
        values, call = self._subject.known(x), self._subject.call
        claim = Claim(
            lambda y: float(weights @ (values if y is x else call(y))),
            lambda y: self._gradient(y, weights),
            x,
            slope,
            float(np.abs(weights) @ np.abs(values)),
        )
        finite = np.nan_to_num(slope, posinf=0, neginf=0)
        scale = max(scale, max_norm(finite * self._setting.sizes(x)))
        return is_refuted(claim, self._setting.ray(x, seed), scale, residual)

    def _require_finite_slopes(self, x: Array, matrix: Matrix) -> None:
        """On a bound, a slope may truly be undefined."""
        bounds = self._setting.bounds
        if any_of(np.isnan(matrix if isinstance(matrix, np.ndarray) else matrix.data)):
            is_inside = (bounds.slack(x) > 0)[bounds.bounded].all()
            if is_inside and np.isfinite(self._subject.known(x)).all():
                raise self._error("its gradient is NaN where its value is not")


_LENGTHS = (1e-4, 1e-5, 1e-6, 1e-7)
_FAR = (1e-2, 1e-1, 1.0)
_TOLERANCE = 1e-7


@dataclass(frozen=True)
class Claim:
    """That a scalar function has this `slope` at x. `gradient` is the source of such claims."""

    value: Callable[[Array], float]
    gradient: LinearMap
    x: Array
    slope: Array
    #: The size of the terms that make up the value, which sets its rounding error.
    terms: float


def is_refuted(claim: Claim, ray: Ray, scale: float, residual: Array | None = None) -> bool:
    """`scale` is the size of a slope that matters, per unit of the ray's length.

    With the `residual` of the KKT conditions, a right gradient is also refuted if it is taken on
    the wrong side of a kink at x, so that the function falls where it claims to rise.
    """
    base = claim.value(claim.x)
    near = [_sample(claim, ray, length) for length in _LENGTHS[1:3]]
    if None not in near and _extrapolated_error(claim, base, near) <= _TOLERANCE * scale:
        return not claim.slope.any() and _is_staircase(claim, ray, base)
    samples = [each for length in _LENGTHS if (each := _traced_sample(claim, ray, length))]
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
    length: float
    point: Array
    value: float
    slope: Array


def _sample(claim: Claim, ray: Ray, length: float) -> _Sample | None:
    point = ray(length)
    if point is None or not np.isfinite(value := claim.value(point)):
        return None
    return _Sample(length, point, value, claim.slope)


def _traced_sample(claim: Claim, ray: Ray, length: float) -> _Sample | None:
    """The trace follows the plain call at the same point, as in a run, where a cache would hit."""
    if (plain := _sample(claim, ray, length)) is None:
        return None
    return _Sample(length, plain.point, plain.value, claim.gradient(plain.point))


def _extrapolated_error(claim: Claim, base: float, samples: list[_Sample | None]) -> float:
    """The error of the slope at x, with the curvature taken out."""
    far, close = (
        (s.value - base - claim.slope @ (s.point - claim.x)) / s.length for s in samples if s
    )
    return abs(float(10 * close - far)) / 9


def _miss(claim: Claim, far: _Sample, close: _Sample, scale: float) -> float:
    """How far the mean slope between two points lies outside the slopes at its ends."""
    chord, length = far.point - close.point, far.length - close.length
    ends = sorted([float(far.slope @ chord), float(close.slope @ chord)])
    rounding = 20 * EPSILON * (claim.terms + float(np.abs(far.slope) @ np.abs(far.point)))
    slack = ends[1] - ends[0] + rounding + _TOLERANCE * scale * length
    rise = far.value - close.value
    return (
        (rise - (ends[0] + ends[1]) / 2) / length
        if not ends[0] - slack <= rise <= ends[1] + slack
        else 0.0
    )


def falls_past_kink(change: Array, direction: Array, residual: Array, scale: float) -> bool:
    """`change` is that of the gradient, a little way along `direction`, less the smooth part."""
    jump = change * direction
    significant = max(1e-4 * scale, 1e-3 * max_norm(jump))
    return bool((np.maximum(jump, jump + residual * direction) < -significant).any())


def _is_staircase(claim: Claim, ray: Ray, base: float) -> bool:
    """Whether the value changes further out, though the gradient is zero there too."""
    for length in _FAR:
        try:
            far = _traced_sample(claim, ray, length)
        except (ArithmeticError, ValueError):  # the run itself need never go this far
            return False
        if far is not None and far.value != base:
            return not far.slope.any()
    return False
