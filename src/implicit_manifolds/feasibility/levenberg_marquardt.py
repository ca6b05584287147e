"""One attempt of phase 1: Levenberg-Marquardt on g(x) - s, with w strictly inside its box."""

import math
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from implicit_manifolds.common.arrays import TINY, Array, all_of, any_of, max_norm, norm, times
from implicit_manifolds.common.intervals import Box
from implicit_manifolds.feasibility.monitor import Monitor, Outcome
from implicit_manifolds.geometry.curves import BoundSlacks
from implicit_manifolds.geometry.linearization import FeasibleSet, Linearization

_MAX_ITERATIONS = 200
_MAX_CLIPPING_ROUNDS = 6
_MAX_DAMPING = 1e12
_MAX_TRUST = 1e4


@dataclass(frozen=True)
class Strategy:
    """How an attempt treats the bounds and the variables' sizes."""

    #: How far off the bounds it starts, as a share of each variable's size.
    push: float
    #: The share of the distance to a bound that one step must leave.
    kept_slack: float
    #: Whether large variables move further than small ones.
    is_relative: bool
    #: Unbounded variables move this many times more freely at first, and the others as much less.
    lead_of_unbounded: float = 1.0


class Attempt:
    def __init__(
        self, feasible_set: FeasibleSet, x: Array, monitor: Monitor, strategy: Strategy
    ) -> None:
        self._set, self._monitor, self._strategy = feasible_set, monitor, strategy
        self._limits = feasible_set.system.limits
        lead = strategy.lead_of_unbounded
        self._trust = np.where(feasible_set.system.bounds.bounded, 1 / lead, lead)
        x = feasible_set.system.bounds.push_inside(
            x, np.maximum(np.abs(x), feasible_set.units), strategy.push
        )
        self._here = feasible_set.linearize(x, self._sizes(x))
        self._unit = self._row_units()
        self._slack = self._limits.push_inside(self._here.values, self._unit)
        self._damping = 1e-4

    def run(self) -> Outcome:
        feasible: Array | None = None
        gains: list[float] = []
        while self._here.is_finite and len(gains) < _MAX_ITERATIONS:
            if self._here.admits(self._here.values):
                feasible = self._here.x
                if self._is_settled() or (gains and gains[-1] > 0.5):
                    break
            if _is_stuck(gains) or (gain := self._advance()) is None:
                break
            gains.append(gain)
            self._monitor.record(self._here)
        return Outcome(self._here.x if feasible is None else feasible, feasible is not None)

    def _is_settled(self) -> bool:
        """Whether the equalities hold to rounding, and the inequalities with room to spare."""
        here = self._here
        room = 0.5 * self._limits.slack(self._slack)
        return all_of(np.abs(here.values - self._slack) <= room + here.rounding)

    def _sizes(self, x: Array) -> Array:
        return self._trust * (self._set.sizes(x) if self._strategy.is_relative else self._set.units)

    def _row_units(self) -> Array:
        unit = np.maximum(self._here.row_scale, 1e-8 * self._limits.excess(self._here.values))
        return np.where(unit > 0, unit, 1.0)

    def _advance(self) -> float | None:
        """Take one step. Returns the factor by which the residual fell, or None at a dead end."""
        here, n = self._here, self._here.x.size
        error = norm((here.values - self._slack) / self._unit)
        while self._damping < _MAX_DAMPING and error > 0 and not self._monitor.is_late:
            w, predicted = self._trial()
            if predicted < error:
                x = w[:n]
                values = self._set.system.values(x)
                slack = self._relaxed(w[n:], values)
                reached = norm((values - slack) / self._unit)
                ratio = (error - reached) / (error - predicted)
                if ratio > 1e-4 and self._accept(x, slack, is_slow=reached > 0.5 * error):
                    self._damping *= _damping_factor(ratio)
                    return reached / error
            if here.admits(here.values):
                break
            self._damping = max(10 * self._damping, 1e-6)
        return None

    def _accept(self, x: Array, slack: Array, *, is_slow: bool) -> bool:
        there = self._set.linearize(x, self._sizes(x))
        if not there.is_finite:
            return False
        if is_slow:
            self._update_trust(there, np.abs(there.values - slack) / self._unit**2)
            there = replace(there, sizes=self._sizes(x))
        self._here, self._slack = there, slack
        self._unit = np.maximum(self._row_units(), 0.1 * self._unit)
        return True

    def _update_trust(self, there: Linearization, weights: Array) -> None:
        """Lean on the variables whose columns of the Jacobian hold still.

        Gauss-Newton sees no curvature, so in a narrow valley it keeps moving the steep, curved
        variables and neglects the flat, linear one that leads out.
        """
        new: Any = there.jacobian
        change = times(weights, abs(new - self._here.jacobian))
        size = times(weights, abs(new))
        factor = np.where(change > 0.5 * size, 0.5, np.where(change < 0.1 * size, 2.0, 1.0))
        self._trust = np.clip(self._trust * factor, 1 / _MAX_TRUST, _MAX_TRUST)

    def _relaxed(self, slack: Array, values: Array) -> Array:
        """A slack follows its row wherever that keeps it well inside."""
        return np.where(
            self._limits.slack(values) >= 0.5 * self._limits.slack(slack), values, slack
        )

    def _speed(self, w: Array, residual: Array) -> Array:
        """Each entry slows down near the bound that the residual pushes it towards."""
        room = Box(self._unit, 1e6 * self._unit).clip(self._limits.slack(self._slack))
        scale = np.concatenate([self._here.variable_scale, np.minimum(room, self._limits.width)])
        bound_slacks = BoundSlacks(self._set.system.box, w, scale)
        return bound_slacks.speed(
            bound_slacks.pushed_at(self._here.pull_back(residual / self._unit**2))
        ).copy()

    def _trial(self) -> tuple[Array, float]:
        """A damped step inside the box, and the residual that the linear model expects of it.

        Entries that the step would carry too close to a bound are held, and the rest solved again.
        """
        here, box, share = self._here, self._set.system.box, 1 - self._strategy.kept_slack
        w, residual = np.concatenate([here.x, self._slack]), here.values - self._slack
        speed, room = (
            self._speed(w, residual),
            Box(share * (box.lower - w), share * (box.upper - w)),
        )
        damping = self._damping**0.5 * min(1.0, max_norm(residual / self._unit)) * self._unit + TINY
        held, best, least = np.zeros_like(w), np.zeros_like(w), math.inf
        for _ in range(_MAX_CLIPPING_ROUNDS):
            step = here.damped_step(speed, residual + here.push_forward(held), damping)
            wanted = held + speed * step
            change = room.clip(wanted)
            if (expected := norm((residual + here.push_forward(change)) / self._unit)) < least:
                best, least = change, expected
            if not any_of(clipped := change != wanted) or self._monitor.is_late:
                break
            held[clipped], speed[clipped] = change[clipped], 0.0
        return box.clip(w + best), least


def _damping_factor(ratio: float) -> float:
    """From the actual gain over the predicted one, which is exactly 1 for linear constraints."""
    if abs(ratio - 1) < 1e-6:
        return 1e-6
    return 0.1 if ratio > 0.75 else 1.0 if ratio > 0.25 else 4.0


def _is_stuck(gains: list[float]) -> bool:
    return any(
        len(gains) >= steps and math.prod(gains[-steps:]) > total
        for steps, total in ((4, 0.9999), (10, 0.95))
    )
