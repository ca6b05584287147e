"""Ways back onto the set after a tangent step (Silmore and Swan, sections 3.3 and 4.2).

All correct the step in the curves' coordinates, so the bounds hold exactly throughout.
"""

from dataclasses import dataclass, field
from itertools import pairwise
from typing import Protocol, runtime_checkable

import numpy as np
from scipy.linalg.blas import daxpy

from implicit_manifolds.common.arrays import (
    TINY,
    Array,
    LinearMap,
    all_finite,
    all_of,
    dot,
    max_norm,
    norm,
)
from implicit_manifolds.common.validation import at_least, number_in
from implicit_manifolds.errors import InputError
from implicit_manifolds.geometry.frame import Frame
from implicit_manifolds.geometry.linearization import Linearization

_MAX_HALVINGS = 4
_MAX_SLOW_STEPS = 2
# With few rows, a longer step that diverges is halved sooner than given more Jacobians.
_LONG_STEP = 0.01
_FEW_ROWS = 10


@runtime_checkable
class Retraction(Protocol):
    def retract(self, frame: Frame, step: Array) -> Array | None:
        """A feasible point near `frame.trial_point(step)`, or None to ask for a shorter step."""


@dataclass(frozen=True)
class ProjectionRetraction:
    """The nearest feasible point, by Gauss-Newton steps on a vanishing penalty (section 3.3.2).

    `initial_penalty` is the paper's μ⁰, which here also caps μ, and `max_iterations` its k_max.
    """

    initial_penalty: float = 0.01
    max_iterations: int = 30

    def __post_init__(self) -> None:
        number_in(self.initial_penalty, "initial_penalty", 0)
        at_least(self.max_iterations, "max_iterations", 1)

    def retract(self, frame: Frame, step: Array) -> Array | None:
        state = Trials(frame, step)
        anchor = step if frame.is_exact else None
        slow_steps = 0
        for _ in range(self.max_iterations):
            if state.is_done or not np.isfinite(state.error) or slow_steps > _MAX_SLOW_STEPS:
                break
            if frame.linearization.feasible_set.is_late:
                break
            before = state.error
            if not self._improve(frame, state, anchor) and anchor is None:
                break
            if not state.error < 0.5 * before:
                anchor = None  # the pull towards the trial point is what holds the iteration back
                slow_steps += 1
        return state.best

    def _improve(self, frame: Frame, state: "Trials", anchor: Array | None) -> bool:
        """One damped Gauss-Newton step with backtracking. False if the residual did not fall."""
        here = frame.linearization.feasible_set.linearize(state.x, frame.linearization.sizes)
        if not here.is_finite:
            return False
        start, before = state.step, state.error
        velocity = frame.curves.velocity(start)
        pull = np.zeros_like(start) if anchor is None else anchor - start
        residual = state.residual + here.push_forward(velocity * pull)
        lengths = here.row_lengths(velocity[: here.x.size])
        root_penalty = min(self.initial_penalty**0.5, max_norm(state.residual / state.unit))
        direction = pull + here.damped_step(velocity, residual, root_penalty * lengths)
        for halvings in range(_MAX_HALVINGS):
            state.move_to(start + direction / 2**halvings)
            if state.error < before or state.is_done:
                return True
        state.move_to(start)
        return False


@dataclass(frozen=True)
class OrthographicRetraction:
    """Move along the base point's normal space, by Broyden's method (section 3.3.1).

    Where the iteration diverges or crawls, as when the Jacobian has lost rank and its normal space
    cannot remove the residual, `fallback` takes over.
    """

    max_iterations: int = 20
    fallback: Retraction | None = field(default_factory=ProjectionRetraction)

    def __post_init__(self) -> None:
        at_least(self.max_iterations, "max_iterations", 1)

    def retract(self, frame: Frame, step: Array) -> Array | None:
        state = Trials(frame, step)
        if state.is_done:
            return state.best
        first_error, correct = state.error, self._corrector(frame, step, state.residual)
        updates: list[Array] = []
        for iteration in range(self.max_iterations):
            if state.is_done or not state.error <= first_error * min(1.0, 2.0 ** (2 - iteration)):
                break
            updates.append(broyden_update(updates, state.residual / state.unit))
            if not all_finite(updates[-1]):
                break
            correction = correct(updates[-1] * state.unit)
            state.move_to(np.subtract(state.step, correction, out=correction))
        if state.best is not None or self.fallback is None:
            return state.best
        has_diverged = not state.error < 0.1 * first_error
        if has_diverged and self._prefers_shorter(frame, step):
            return None
        return self.fallback.retract(frame, step)

    def _prefers_shorter(self, frame: Frame, step: Array) -> bool:
        return False

    def _corrector(self, frame: Frame, step: Array, residual: Array) -> LinearMap:
        """The first estimate of the Jacobian's pseudo-inverse."""
        return frame.factorization.min_norm


@dataclass(frozen=True)
class SecantRetraction(OrthographicRetraction):
    """Move along the normal space of the trial point, as estimated from its residual.

    The residual r of a tangent step v is quadratic in v, so the Jacobian there is about
    A + 2 r vᵀ / |v|². That rank-one term follows the set round a bend, as a projection does, at
    the cost of the orthographic retraction. On a sphere it is the projection.
    """

    def _prefers_shorter(self, frame: Frame, step: Array) -> bool:
        """With few rows, divergence means a step too long, and LFPSQP halves it for less."""
        has_few_rows = frame.linearization.values.size <= _FEW_ROWS
        return has_few_rows and not frame.is_exact and norm(step) > _LONG_STEP

    def _corrector(self, frame: Frame, step: Array, residual: Array) -> LinearMap:
        min_norm, length = frame.factorization.min_norm, norm(step)
        tilt = min_norm(residual * (2 / (length + TINY)))
        squared_tilt = float(tilt.dot(tilt))
        # A slight tilt gains nothing, and a huge one comes from rounding and not from the step.
        if not 1e-4 < squared_tilt < 1e4:
            return min_norm
        turn = step / length - tilt

        def correct(rhs: Array) -> Array:
            normal = min_norm(rhs)
            return daxpy(turn, normal, a=tilt.dot(normal) / (1 + squared_tilt))

        return correct


def broyden_update(updates: list[Array], residual: Array) -> Array:
    """Broyden's good method, with the inverse kept as its past steps and not as an m×m matrix."""
    if not updates:
        return residual
    for earlier, later in pairwise(updates):
        residual = residual + later * (earlier.dot(residual) / (earlier.dot(earlier) + TINY))
    last = updates[-1]
    return residual / (1 - dot(last, residual) / (dot(last, last) + TINY))


_NAMED: dict[str, Retraction] = {
    "secant": SecantRetraction(),
    "orthographic": OrthographicRetraction(),
    "projection": ProjectionRetraction(),
}


def choose_retraction(retraction: str | Retraction) -> Retraction:
    if isinstance(retraction, str) and retraction in _NAMED:
        return _NAMED[retraction]
    if isinstance(retraction, Retraction) and not isinstance(retraction, type):
        return retraction
    raise InputError(
        "retraction must be 'secant', 'orthographic', 'projection' or an object with a method "
        f"retract(frame, step), not {retraction!r}."
    )


def retract(retraction: Retraction, frame: Frame, step: Array) -> Array | None:
    """The flat point that a retraction gives, if it is feasible."""
    with np.errstate(all="ignore"):
        return feasible_or_none(frame.linearization, retraction.retract(frame, step))


def feasible_or_none(base: Linearization, point: Array | None) -> Array | None:
    """Users may write retractions, so their results are verified before a cost sees them."""
    if point is None:
        return None
    system = base.system
    if not system.was_just_evaluated(point):
        point = system.form.vector(point, "The retraction's result")
        if not max_norm(system.bounds.excess(point)) <= base.feasible_set.tolerance:
            return None
        point = system.bounds.clip(point)
    return point if base.admits(system.values(point)) else None


# y is the square root of a gap, so residuals are driven far below the feasibility tolerance.
_GOAL = 1e-15
_INEXACT_GOAL = 1e-13
# In an inexact frame, an inequality may miss its slack by this share of the slack's gap.
_LEEWAY = 1e-2


class Trials:
    """The state of one retraction: its latest trial, and its best feasible one."""

    def __init__(self, frame: Frame, step: Array) -> None:
        self._frame, self._base = frame, frame.linearization
        base = self._base
        goal = (_GOAL if frame.is_exact else _INEXACT_GOAL) * base.row_scale
        self._goal = np.maximum(np.minimum(goal, 0.1 * base.tolerance), base.noise / 2)
        self.unit = np.maximum(base.row_scale, base.scale[base.x.size :])
        self.unit[self.unit == 0] = 1.0
        self.best: Array | None = None
        self._best_error = self.error = np.inf
        self.is_done = False
        self.move_to(step)

    def move_to(self, step: Array) -> None:
        self.step = step
        self.x, slack, self.residual = self._frame.residual(step)
        limits, miss = self._base.system.limits, np.abs(self.residual)
        if limits.has_curves and not self._frame.is_exact:
            miss = np.maximum(miss - _LEEWAY * limits.slack(slack), 0.0)
        previous, self.error = self.error, norm(miss / self.unit)
        if all_of(miss <= self._base.tolerance):
            if self.error < self._best_error:
                self.best, self._best_error = self.x, self.error
            self.is_done = all_of(miss <= self._goal)
        # Feasible once, and no longer improving: the residual has reached its rounding error.
        self.is_done |= self.best is not None and not self.error < 0.5 * previous
