"""The gradient of a cost by differences whose steps fit each variable and the noise.

A survey takes two calls a variable, and gives the curvature along each. The steps follow from
that: a second difference should stand well clear of the noise, and no more. Far from the answer,
one forward call a variable is enough. Near it, the surveyed curvature is taken out of a forward
difference, which makes it as good as a central one at half the price.
"""

import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np

from implicit_manifolds.common.arrays import EPSILON, TINY, Array, LinearMap, Mask, max_norm, norm
from implicit_manifolds.common.differences import CENTRAL_STEP
from implicit_manifolds.derivatives.definition import Definition, Setting
from implicit_manifolds.derivatives.noise import measure_noise
from implicit_manifolds.derivatives.stencils import LocalConstraints, Stencil

# How far a second difference should exceed the noise, where that is gross or mere rounding.
_CLEARANCE = (30.0, 1 / CENTRAL_STEP)
# Steps within this factor of the best are kept, and a survey holds for this many steps around.
_LEEWAY = 30.0
_MAX_FITS = 4
_LONGEST_STEP = 0.05
#: A start below this says that its variable is that small, until the curvature says otherwise.
SMALL_START = 1e-2
_NOISY = 1e4 * EPSILON
# "Noise" that exceeds the cost by this factor is a wall close by, such as a penalty for failure.
_WALL = 1e3
# A survey's steps are too short once the cost's rounding is this many times the noise that it saw.
_OUTGROWN = 1e4
_LINE_STEPS = 7
_PRODUCT_STEPS = 10


@dataclass(frozen=True, eq=False)
class _Survey:
    """`bends` are the second differences along the stencil's directions."""

    x: Array
    stencil: Stencil
    bends: Array
    is_measured: Mask


class DifferenceGradient:
    """After each call, `error` bounds each entry's error, and `curvature` is the diagonal's."""

    def __init__(
        self, value: Callable[[Array], float], definition: Definition, setting: Setting, x: Array
    ) -> None:
        self._value, self._definition, self._setting = value, definition, setting
        self._survey: _Survey | None = None
        self._first_cost: float | None = None
        self._clearance = _CLEARANCE[1]
        self.noise = self._cost_at_noise = 0.0
        self._noise_point = x
        self._knows_noise = self._has_steps = False
        is_small = (x != 0) & (np.abs(x) < SMALL_START)
        sizes = setting.sizes(x)
        self._steps = CENTRAL_STEP * np.where(is_small, np.minimum(np.abs(x), sizes), sizes)
        self._best, self._x, self._gradient = self._steps, x, np.zeros(x.size)
        #: Entries that the next call is to copy from the last, and those that now are such copies.
        self.skipped = self.stale = self._is_unsettled = np.zeros(x.size, dtype=bool)
        self.error, self.curvature = np.zeros(x.size), np.zeros(x.size)
        self.is_precise = False
        #: Whether the cost has been seen to carry far more noise than rounding.
        self.is_noisy = False
        #: Whether a step that the user fixed is so short that noise hides the slopes.
        self.is_step_too_short = False

    def __call__(self, x: Array, cost: float, *, is_rough: bool) -> Array:
        around, survey = self._around(x), self._survey
        self._first_cost = cost if self._first_cost is None else self._first_cost
        is_same_point, self._x = x is self._x, x
        wanted = np.append(~self.skipped | around.kept.any(), True)
        is_rough &= self._definition.jacobian != "3-point"
        gradient = None
        if survey is not None and EPSILON * abs(cost) > _OUTGROWN * self.noise:
            survey, self._knows_noise, self._has_steps = None, False, False
        if (survey is not None or self._has_steps) and is_rough:
            self._knows_noise = False
            gradient = self._forward(around, cost, wanted)
        elif survey is not None and (survey.is_measured | ~wanted).all():
            gradient = self._corrected(around, cost, survey, wanted)
        if gradient is None or not np.isfinite(gradient).all():
            gradient = self._surveyed(around, cost, wanted)
        self.stale = ~wanted[:-1] & (self.stale | (not is_same_point))
        self._gradient = around.tangent_part(np.where(wanted[:-1], gradient, self._gradient))
        self.skipped = np.zeros(x.size, dtype=bool)
        return self._gradient

    def resume(self, steps: Array) -> None:
        """Steps from an earlier run spare rough gradients the first survey."""
        self._steps = self._best = steps
        self._has_steps = True

    def forget_distant_noise(self, x: Array, cost: float) -> bool:
        """Whether there was any to forget, beyond rounding. The next survey measures it anew."""
        reach = _LEEWAY * CENTRAL_STEP * self._setting.sizes(x)
        is_near = (np.abs(x - self._noise_point) <= reach).all()
        if is_near or self.noise <= 10 * EPSILON * abs(cost):
            return False
        self._knows_noise = self.is_noisy = False
        return True

    def forward_steps(self, x: Array) -> Array:
        share = 1.0 if self._definition.has_step else 2 / math.sqrt(self._clearance)
        return np.maximum(share * self._steps_at(x), _shortest(x) / _LEEWAY)

    @property
    def steps(self) -> Array:
        return np.asarray(self._steps)

    @property
    def is_resolved(self) -> Mask:
        """Where a step was found that is short enough for the curvature, as none is at a wall."""
        return np.asarray(
            np.less_equal(
                np.abs(self.curvature) * self._steps**2,
                _LEEWAY**2 * 10 * self._clearance * self.noise,
            )
        )

    @property
    def diagonal(self) -> Array:
        """The Hessian's, and zero where it was measured along a leaning direction."""
        return self.settled_curvature * (self._survey is not None and ~self._survey.stencil.leans)

    @property
    def settled_curvature(self) -> Array:
        """Zero where it grew with each shorter step, as it does at a pole."""
        return np.where(self._is_unsettled, 0.0, self.curvature)

    def hessian(self, x: Array) -> LinearMap:
        """Products from forward gradients, a little inside the set so that each step has room.

        The entries that are to be `skipped` are left zero.
        """
        wanted, self.skipped = np.append(~self.skipped, True), np.zeros(x.size, dtype=bool)
        around, lengths = self._around(x), _PRODUCT_STEPS * self._steps_at(x)
        lengths = np.minimum(lengths, self._setting.sizes(x) / _PRODUCT_STEPS)
        inside, unit = around.inside(lengths), np.where(lengths > 0, lengths, np.inf)

        def gradient(offset: Array) -> Array:
            if (point := around.place(inside + offset)) is None:
                return np.full(x.size, np.nan)
            there = around.moved_to(point)
            stencil = there.stencil(lengths / _PRODUCT_STEPS)
            return stencil.gradient(self._rises(there, self._value(point), stencil, 1.0, wanted))

        base = gradient(np.zeros(x.size))

        def product(vector: Array) -> Array:
            length = norm(vector / unit)
            change = gradient(vector * (lengths > 0) / length) - base if length else 0 * x
            return around.tangent_part(np.nan_to_num(change) * wanted[:-1] * length)

        return product

    def _forward(self, around: LocalConstraints, cost: float, wanted: Mask) -> Array:
        stencil = around.stencil(self.forward_steps(around.x))
        self._set_error(stencil, 2 * max(self.noise, EPSILON * abs(cost)))
        self.error += np.abs(self.curvature * stencil.steps) / 2
        self.is_precise = False
        return stencil.gradient(self._rises(around, cost, stencil, 1.0, wanted))

    def _corrected(
        self, around: LocalConstraints, cost: float, survey: _Survey, wanted: Mask
    ) -> Array | None:
        """None if the survey no longer holds. Long steps, for noise, leave it little range."""
        moves = max_norm((around.x - survey.x) / (self._steps + TINY))
        if moves > _LEEWAY * self._clearance / _CLEARANCE[1]:
            return None
        stencil = around.stencil(self._steps)
        if not (self._knows_noise and stencil.resembles(survey.stencil)):
            return None
        self._set_error(stencil, 4 * self.noise)
        self.is_precise = True
        return stencil.gradient(self._rises(around, cost, stencil, 1.0, wanted) - survey.bends / 2)

    def _surveyed(self, around: LocalConstraints, cost: float, wanted: Mask) -> Array:
        x, self._steps = around.x, self._steps_at(around.x)
        is_new = not (self._knows_noise and 2 * abs(cost) >= self.is_noisy * self._cost_at_noise)
        if is_new:
            found, self._cost_at_noise = self._measured_noise(around, cost, True), abs(cost)
            self._noise_point = x
            if found > _WALL * (abs(cost) + abs(self._first_cost or 0.0)) > 0:
                found = EPSILON * abs(cost)
            self.noise, self._knows_noise = max(found, EPSILON * abs(cost) / 2, TINY), True
        slopes, bends = np.zeros(x.size + 1), np.zeros(x.size + 1)
        due, known = wanted, self.curvature
        for fit in range(_MAX_FITS):
            stencil = around.stencil(self._steps)
            second = np.where(stencil.is_central, -1.0, 2.0)
            one, two = (self._rises(around, cost, stencil, m, due) for m in (1.0, second))
            if is_new and not fit:
                is_flat = (wanted & (one == 0) & (two == 0))[:-1] & (stencil.steps != 0)
                self.noise = max(self.noise, self._height_of_steps(around, cost, is_flat))
            slopes[due] = ((second**2 * one - two) / (second * (second - 1)))[due]
            bends[due] = (2 * (two - second * one) / (second * (second - 1)))[due]
            gradient, lengths = stencil.gradient(slopes), np.abs(stencil.steps)
            before = np.abs(self.curvature)
            self.curvature = bends[:-1] / np.where(lengths > 0, lengths, np.inf) ** 2
            self.curvature[np.abs(bends[:-1]) < 10 * self.noise] = 0.0
            self.curvature = np.where(wanted[:-1], self.curvature, known)
            self._is_unsettled = (np.abs(self.curvature) > _LEEWAY * before) & (before * fit > 0)
            best = self._best_steps(x, cost, np.where(wanted[:-1], gradient, self._gradient))
            self.is_step_too_short = bool((_LEEWAY**2 * self._steps < best).any())
            leeway = min(_LEEWAY, self._clearance / 10)
            is_off = (best > leeway * self._steps) | (leeway * best < self._steps)
            is_off &= wanted[:-1]
            if self._definition.has_step or not is_off.any() or fit == _MAX_FITS - 1:
                break
            self._steps = np.where(is_off, best, self._steps)
            is_plain = around.is_plain(stencil) and around.is_plain(around.stencil(self._steps))
            due = np.append(is_off, False) if is_plain else wanted
        self.is_step_too_short &= self._definition.has_step
        self._survey, self._best = _Survey(x, stencil, bends, wanted), best
        self._set_error(stencil, 4 * self.noise)
        self.is_precise = True
        return gradient

    def _best_steps(self, x: Array, cost: float, gradient: Array) -> Array:
        sizes, curvature = self._setting.sizes(x), np.abs(self.curvature)
        is_known = np.isfinite(curvature) & np.isfinite(gradient)
        variation = np.max(
            (np.abs(gradient) + curvature * sizes) * sizes, where=is_known, initial=0
        )
        relative = self.noise / max(variation, self.noise)
        longest = sizes * np.clip(np.cbrt(relative), CENTRAL_STEP, _LONGEST_STEP)
        self.is_noisy |= self.noise > _NOISY * max(variation, abs(cost))
        spread = min(variation, max(abs(cost), abs(cost - (self._first_cost or 0.0))))
        self._clearance = float(np.clip(np.cbrt(spread / self.noise), *_CLEARANCE))
        best = np.minimum(np.sqrt(self._clearance * self.noise / (curvature + TINY)), longest)
        best = np.where(is_known, best, self._steps / (10 * _LEEWAY))
        return np.asarray(np.minimum(np.maximum(best, _shortest(x)), sizes))

    def _steps_at(self, x: Array) -> Array:
        """The last survey's best steps, grown with any variable that has outgrown its scale."""
        if self._definition.has_step:
            return self._definition.steps(x)
        if self._survey is None:
            return np.asarray(self._steps)
        scale = np.maximum(np.abs(self._survey.x), self._best / CENTRAL_STEP)
        return np.asarray(self._best * np.maximum(np.abs(x) / (scale + TINY), 1.0))

    def _rises(
        self,
        around: LocalConstraints,
        cost: float,
        stencil: Stencil,
        multiples: Array | float,
        wanted: Mask | bool = True,
    ) -> Array:
        """The change of the cost along each direction, times its multiple."""
        rises, x = np.zeros(around.x.size + 1), around.x
        multiples = np.broadcast_to(multiples, rises.shape)
        chosen, taken = np.flatnonzero(stencil.is_used & wanted).tolist(), []

        def points() -> Iterator[Array]:
            is_plain = around.is_plain(stencil)
            targets = around.bounds.clip(x + multiples[:-1] * stencil.steps)
            for index in chosen:
                if is_plain:
                    point: Any = x.copy()
                    point[index] = targets[index]
                elif (point := around.place(multiples[index] * stencil.direction(index))) is None:
                    continue
                taken.append(index)
                yield point

        values = self._values(points())
        rises[taken] = np.array(values) - cost
        return rises

    def _values(self, points: Iterator[Array]) -> list[float]:
        if (batch := self._definition.batch) is None:
            return list(map(self._value, points))
        values = [float(np.asarray(result).item()) for result in batch(list(points))]
        for _ in values:
            self._setting.on_call()
        return values

    def _height_of_steps(self, around: LocalConstraints, cost: float, is_flat: Mask) -> float:
        """Return the noise of a cost that rounds the variables in which it seems flat, or 0.

        Such a cost differs further off, and is flat again there.
        """
        if not is_flat.any():
            return 0.0
        offset = around.line(_LONGEST_STEP * self._setting.sizes(around.x) * is_flat, seed=0)
        try:
            far = self._along(around, cost, offset * is_flat)
            if not (abs((value := far(0.5)) - cost) > 10 * self.noise and far(0.500001) == value):
                return 0.0
        except (ArithmeticError, ValueError):  # the run itself need never go there
            return 0.0
        return self._measured_noise(around, cost, is_flat)

    def _along(
        self, around: LocalConstraints, cost: float, offset: Array
    ) -> Callable[[float], float]:
        def along(position: float) -> float:
            if not position:
                return cost
            return math.nan if (y := around.place(position * offset)) is None else self._value(y)

        return along

    def _measured_noise(self, around: LocalConstraints, cost: float, moves: Mask | bool) -> float:
        sizes = self._setting.sizes(around.x)
        lengths = _LINE_STEPS * np.minimum(self._steps, CENTRAL_STEP * sizes) * moves

        def line(length: float) -> Callable[[float], float]:
            return self._along(around, cost, around.line(length * lengths, seed=0))

        return measure_noise(line, longest=1 / (max_norm(lengths / (sizes + TINY)) + TINY))

    def _set_error(self, stencil: Stencil, rise_error: float) -> None:
        lengths = np.where(stencil.steps == 0, np.inf, np.abs(stencil.steps))
        self.error = rise_error * (1 + stencil.leans) / lengths

    def _around(self, x: Array) -> LocalConstraints:
        if self._setting.local_constraints is None:
            return LocalConstraints.of_bounds(x, self._setting.bounds)
        return self._setting.local_constraints(x)


def _shortest(x: Array) -> Array:
    return 1e4 * EPSILON * np.abs(x) + 1e-100
