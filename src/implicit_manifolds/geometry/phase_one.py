"""Find a feasible point from any start, without the cost.

Levenberg-Marquardt on g(x) - s, with w kept strictly inside its box. An attempt that stalls is
followed by one from a perturbed start.
"""

import math
import time
from dataclasses import dataclass

import numpy as np

from implicit_manifolds.arrays import TINY, Array, max_norm, norm
from implicit_manifolds.constraints.box import Box
from implicit_manifolds.geometry.linearization import FeasibleSet, Linearization
from implicit_manifolds.geometry.scaled_curves import Gaps

_PUSH = 0.01
_KEPT_GAP = 0.01
_ATTEMPTS = 12
_MAX_ITERATIONS = 200
_MAX_CLIPPING_ROUNDS = 6
_PATIENCE = 10


@dataclass(frozen=True)
class Outcome:
    """A feasible point, or else the least infeasible one that was reached."""

    x: Array
    is_feasible: bool


def push_inside(box: Box, values: Array, scale: Array | float = 1.0) -> Array:
    """Clip to the box, and then keep a little way off its faces."""
    clipped = box.clip(values)
    return box.inset(_PUSH * np.minimum(scale, box.width)).clip(clipped)


def find_feasible(feasible_set: FeasibleSet, x: Array, deadline: float = math.inf) -> Outcome:
    """`deadline` is on the clock of `time.time`."""
    system, rng = feasible_set.system, np.random.default_rng(0)
    origin = closest = start = push_inside(system.bounds, x, np.maximum(np.abs(x), 1.0))
    least = math.inf
    with np.errstate(all="ignore"):
        for attempt in range(_ATTEMPTS):
            outcome = _Attempt(feasible_set, start, rescale=attempt % 2 == 0).run(deadline)
            if outcome.is_feasible:
                return outcome
            if (violation := system.violation(outcome.x)) < least:
                closest, least = outcome.x, violation
            if time.time() > deadline:
                break
            spread = 1e-2 * 2.0**attempt
            start = _perturbed(system.bounds, origin if attempt % 3 else closest, spread, rng)
    return Outcome(closest, is_feasible=False)


def _perturbed(bounds: Box, x: Array, spread: float, rng: np.random.Generator) -> Array:
    size = np.maximum(np.abs(x), 1.0)
    moved = x + spread * np.minimum(size, bounds.width) * rng.normal(size=x.size)
    return push_inside(bounds, 2 * bounds.clip(moved) - moved, size)


class _Attempt:
    """One run of Levenberg-Marquardt. With `rescale`, the rows are weighed anew at each point."""

    def __init__(self, feasible_set: FeasibleSet, x: Array, *, rescale: bool) -> None:
        self._set, self._limits, self._rescale = feasible_set, feasible_set.system.limits, rescale
        self._here = feasible_set.linearize(x)
        self._unit = self._row_units()
        self._slack = push_inside(self._limits, self._here.values, self._unit)
        self._damping = 1e-4

    def run(self, deadline: float) -> Outcome:
        feasible: Array | None = None
        gains: list[float] = []
        for _ in range(_MAX_ITERATIONS):
            if not self._here.is_finite:
                break
            if self._here.admits(self._here.values):
                feasible = self._here.x
                if self._is_settled() or (gains and gains[-1] > 0.5):
                    break
            is_stuck = len(gains) >= _PATIENCE and math.prod(gains[-_PATIENCE:]) > 0.95
            if is_stuck or time.time() > deadline or (gain := self._advance()) is None:
                break
            gains.append(gain)
        return Outcome(self._here.x if feasible is None else feasible, feasible is not None)

    def _is_settled(self) -> bool:
        here = self._here
        allowed = 0.5 * self._limits.gap(self._slack) + np.maximum(
            here.noise, 1e-6 * here.tolerance
        )
        return bool((np.abs(here.values - self._slack) <= allowed).all())

    def _row_units(self) -> Array:
        here = self._here
        unit = np.maximum(here.row_scale, 1e-8 * self._limits.excess(here.values))
        return np.where(unit > 0, unit, 1.0)

    def _advance(self) -> float | None:
        """Take one step. Returns the factor by which the residual fell, or None at a dead end."""
        here, n = self._here, self._here.x.size
        error = norm((here.values - self._slack) / self._unit)
        while self._damping < 1e12 and error > 0:
            w, predicted = self._trial()
            x = w[:n]
            values = self._set.system.values(x) if predicted < error else here.values
            slack = self._relaxed(w[n:], values)
            reached = norm((values - slack) / self._unit)
            ratio = (error - reached) / (error - predicted) if predicted < error else -1.0
            if ratio > 1e-4 and (there := self._set.linearize(x)).is_finite:
                self._damping *= 0.1 if ratio > 0.75 else 1.0 if ratio > 0.25 else 4.0
                self._here, self._slack = there, slack
                if self._rescale:
                    self._unit = np.maximum(self._row_units(), 0.1 * self._unit)
                return reached / error
            if here.admits(here.values):
                break
            self._damping = max(10 * self._damping, 1e-6)
        return None

    def _relaxed(self, slack: Array, values: Array) -> Array:
        """A slack follows its row wherever the row is the deeper inside."""
        return np.where(self._limits.gap(values) >= 0.5 * self._limits.gap(slack), values, slack)

    def _trial(self) -> tuple[Array, float]:
        """A damped step inside the box, and the residual that the linear model expects of it."""
        here, box, n = self._here, self._set.system.box, self._here.x.size
        w, residual = np.r_[here.x, self._slack], here.values - self._slack
        slack_scale = np.maximum(
            self._unit, np.minimum(self._limits.gap(self._slack), 1e6 * self._unit)
        )
        gaps = Gaps(box, w, np.r_[here.variable_scale, np.minimum(slack_scale, self._limits.width)])
        slope = here.pull_back(residual / self._unit**2)[gaps.index]
        speed = gaps.speed(np.where(slope == 0, gaps.nearer_lower, slope > 0)).copy()
        room = Box((1 - _KEPT_GAP) * (box.lower - w), (1 - _KEPT_GAP) * (box.upper - w))
        damping = self._damping**0.5 * min(1.0, max_norm(residual / self._unit)) * self._unit + TINY

        held, best, least = np.zeros_like(w), np.zeros_like(w), math.inf
        for _ in range(_MAX_CLIPPING_ROUNDS):
            remaining = residual + here.jacobian @ held[:n] - held[n:]
            wanted = held + speed * here.damped_step(speed, remaining, damping)
            change = room.clip(wanted)
            expected = norm((residual + here.jacobian @ change[:n] - change[n:]) / self._unit)
            if expected < least:
                best, least = change, expected
            clipped = change != wanted
            if not clipped.any():
                break
            held[clipped], speed[clipped] = change[clipped], 0.0
        return box.clip(w + best), least
