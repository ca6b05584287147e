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

# The clearance is the ratio of a second difference to the noise. Gross noise gets the least.
_MIN_CLEARANCE = 30.0
# Mere rounding gets the most, which gives the usual step of a central difference.
_MAX_CLEARANCE = 1 / CENTRAL_STEP
# Steps within this factor of the best are kept, and a survey holds for this many steps around.
_LEEWAY = 30.0
_MAX_FITS = 4
# No fitted step exceeds this share of its variable's size.
_LONGEST_STEP = 0.05
#: A start below this says that its variable is that small, until the curvature says otherwise.
SMALL_START = 1e-2
# A cost is noisy if its noise exceeds this share of its size and of its variation.
_NOISY = 1e4 * EPSILON
# "Noise" that exceeds the cost by this factor is a wall close by, such as a penalty for failure.
_WALL = 1e3
# A survey's steps are too short once the cost's rounding is this many times the noise that it saw.
_OUTGROWN = 1e4
# The line on which noise is first measured is this many steps long.
_LINE_STEPS = 7
# The two gradients of a Hessian product lie this many steps apart.
_PRODUCT_STEPS = 10


@dataclass(frozen=True, eq=False)
class _Survey:
    """The second differences (`bends`) that were measured at x, along a stencil's directions."""

    x: Array
    stencil: Stencil
    bends: Array
    is_measured: Mask


class DifferenceGradient:
    """The gradient of a cost f by differences.

    After each call, `error` bounds each entry's error, `curvature` holds the second derivative
    along each direction, and `noise` is the standard deviation σ of f.
    """

    def __init__(
        self, value: Callable[[Array], float], definition: Definition, setting: Setting, x: Array
    ) -> None:
        self._value, self._definition, self._setting = value, definition, setting
        self._survey: _Survey | None = None
        self._first_cost: float | None = None
        self._clearance = _MAX_CLEARANCE
        self.noise = self._cost_at_noise = 0.0
        self._noise_point = x
        self._knows_noise = self._has_steps = False
        is_small = (x != 0) & (np.abs(x) < SMALL_START)
        sizes = setting.sizes(x)
        self._steps = CENTRAL_STEP * np.where(is_small, np.minimum(np.abs(x), sizes), sizes)
        self._fitted_steps = self._steps
        self._x, self._gradient = x, np.zeros(x.size)
        #: Entries that the next call is to copy from the last, and those that now are such copies.
        self.skipped = self.stale = self._is_unsettled = np.zeros(x.size, dtype=bool)
        self.error, self.curvature = np.zeros(x.size), np.zeros(x.size)
        self.is_precise = False
        #: Whether the cost has been seen to carry far more noise than rounding.
        self.is_noisy = False
        #: Whether a step that the user fixed is so short that noise hides the slopes.
        self.is_step_too_short = False

    def __call__(self, x: Array, cost: float, *, is_rough: bool) -> Array:
        """Return ∇f(x), given `cost` = f(x), by the cheapest scheme that is accurate enough."""
        local, survey = self._local_constraints(x), self._survey
        if self._first_cost is None:
            self._first_cost = cost
        is_same_point = x is self._x
        self._x = x
        # A mask over the stencil's directions: one for each variable, and then the lean.
        wanted = np.append(~self.skipped | local.kept.any(), True)
        is_rough &= self._definition.jacobian != "3-point"
        gradient = None
        if survey is not None and EPSILON * abs(cost) > _OUTGROWN * self.noise:
            survey = None
            self._knows_noise = self._has_steps = False
        if (survey is not None or self._has_steps) and is_rough:
            self._knows_noise = False
            gradient = self._forward(local, cost, wanted)
        elif survey is not None and (survey.is_measured | ~wanted).all():
            gradient = self._corrected(local, cost, survey, wanted)
        if gradient is None or not np.isfinite(gradient).all():
            gradient = self._surveyed(local, cost, wanted)
        self.stale = ~wanted[:-1] & (self.stale | (not is_same_point))
        self._gradient = local.tangent_part(np.where(wanted[:-1], gradient, self._gradient))
        self.skipped = np.zeros(x.size, dtype=bool)
        return self._gradient

    def resume(self, steps: Array) -> None:
        """Start from the steps of an earlier run, so that rough gradients need no survey."""
        self._steps = self._fitted_steps = steps
        self._has_steps = True

    def forget_distant_noise(self, x: Array, cost: float) -> bool:
        """Forget noise above rounding that was measured far from x. Say whether there was any.

        The next survey measures it anew.
        """
        reach = _LEEWAY * CENTRAL_STEP * self._setting.sizes(x)
        is_near = (np.abs(x - self._noise_point) <= reach).all()
        if is_near or self.noise <= 10 * EPSILON * abs(cost):
            return False
        self._knows_noise = self.is_noisy = False
        return True

    def forward_steps(self, x: Array) -> Array:
        """Return h = 2 √(σ / |f''|), which minimises the error 2σ / h + |f''| h / 2."""
        share = 1.0 if self._definition.has_step else 2 / math.sqrt(self._clearance)
        return np.maximum(share * self._steps_at(x), _shortest_steps(x) / _LEEWAY)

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
        """The Hessian's diagonal, with zero where it was measured along a leaning direction."""
        return self.settled_curvature * (self._survey is not None and ~self._survey.stencil.leans)

    @property
    def settled_curvature(self) -> Array:
        """`curvature`, with zero where it grew with each shorter step, as it does at a pole."""
        return np.where(self._is_unsettled, 0.0, self.curvature)

    def hessian(self, x: Array) -> LinearMap:
        """Return v ↦ ∇²f(x) v, by differences of forward gradients.

        They are taken a little inside the set, so that each step has room. The entries that are to
        be `skipped` are left zero.
        """
        wanted = np.append(~self.skipped, True)
        self.skipped = np.zeros(x.size, dtype=bool)
        local, lengths = self._local_constraints(x), _PRODUCT_STEPS * self._steps_at(x)
        lengths = np.minimum(lengths, self._setting.sizes(x) / _PRODUCT_STEPS)
        inside = local.inside(lengths)
        unit = np.where(lengths > 0, lengths, np.inf)

        def gradient(offset: Array) -> Array:
            if (point := local.place(inside + offset)) is None:
                return np.full(x.size, np.nan)
            moved = local.moved_to(point)
            stencil = moved.stencil(lengths / _PRODUCT_STEPS)
            return stencil.gradient(self._rises(moved, self._value(point), stencil, 1.0, wanted))

        base = gradient(np.zeros(x.size))

        def product(vector: Array) -> Array:
            length = norm(vector / unit)
            change = gradient(vector * (lengths > 0) / length) - base if length else 0 * x
            return local.tangent_part(np.nan_to_num(change) * wanted[:-1] * length)

        return product

    def _forward(self, local: LocalConstraints, cost: float, wanted: Mask) -> Array:
        """Return the gradient by forward differences, (f(x + h) − f(x)) / h."""
        stencil = local.stencil(self.forward_steps(local.x))
        self._set_error(stencil, 2 * max(self.noise, EPSILON * abs(cost)))
        self.error += np.abs(self.curvature * stencil.steps) / 2
        self.is_precise = False
        return stencil.gradient(self._rises(local, cost, stencil, 1.0, wanted))

    def _corrected(
        self, local: LocalConstraints, cost: float, survey: _Survey, wanted: Mask
    ) -> Array | None:
        """Return (f(x + h) − f(x) − h² f'' / 2) / h, with the survey's f''.

        Return None if the survey no longer holds. Long steps, for noise, leave it little range.
        """
        distance = max_norm((local.x - survey.x) / (self._steps + TINY))
        if distance > _LEEWAY * self._clearance / _MAX_CLEARANCE:
            return None
        stencil = local.stencil(self._steps)
        if not (self._knows_noise and stencil.resembles(survey.stencil)):
            return None
        self._set_error(stencil, 4 * self.noise)
        self.is_precise = True
        return stencil.gradient(self._rises(local, cost, stencil, 1.0, wanted) - survey.bends / 2)

    def _surveyed(self, local: LocalConstraints, cost: float, wanted: Mask) -> Array:
        """Return the gradient by two calls a variable, and fit the steps to the curvature.

        Along each direction, a parabola goes through the rises r(1) and r(m), where r(t) = f(x + t
        h) − f(x). Here m = −1 if there is room behind, and m = 2 if not.
        """
        x = local.x
        self._steps = self._steps_at(x)
        # Gross noise may fall with the cost, so it is measured again once the cost has halved.
        reference = self._cost_at_noise if self.is_noisy else 0.0
        measures_noise = not (self._knows_noise and 2 * abs(cost) >= reference)
        if measures_noise:
            noise = self._measured_noise(local, cost, True)
            self._noise_point, self._cost_at_noise = x, abs(cost)
            if noise > _WALL * (abs(cost) + abs(self._first_cost or 0.0)) > 0:
                noise = EPSILON * abs(cost)
            self.noise = max(noise, EPSILON * abs(cost) / 2, TINY)
            self._knows_noise = True
        slopes, bends = np.zeros(x.size + 1), np.zeros(x.size + 1)
        due, old_curvature = wanted, self.curvature
        for fit in range(_MAX_FITS):
            stencil = local.stencil(self._steps)
            m = np.where(stencil.is_central, -1.0, 2.0)
            rise_1 = self._rises(local, cost, stencil, 1.0, due)
            rise_m = self._rises(local, cost, stencil, m, due)
            if measures_noise and not fit:
                is_flat = (wanted & (rise_1 == 0) & (rise_m == 0))[:-1] & (stencil.steps != 0)
                self.noise = max(self.noise, self._staircase_noise(local, cost, is_flat))
            slopes[due] = ((m**2 * rise_1 - rise_m) / (m * (m - 1)))[due]
            bends[due] = (2 * (rise_m - m * rise_1) / (m * (m - 1)))[due]
            gradient, lengths = stencil.gradient(slopes), np.abs(stencil.steps)
            last_curvature = np.abs(self.curvature)
            self.curvature = bends[:-1] / np.where(lengths > 0, lengths, np.inf) ** 2
            self.curvature[np.abs(bends[:-1]) < 10 * self.noise] = 0.0
            self.curvature = np.where(wanted[:-1], self.curvature, old_curvature)
            has_grown = np.abs(self.curvature) > _LEEWAY * last_curvature
            self._is_unsettled = has_grown & (last_curvature > 0) & (fit > 0)
            best = self._best_steps(x, cost, np.where(wanted[:-1], gradient, self._gradient))
            self.is_step_too_short = bool((_LEEWAY**2 * self._steps < best).any())
            leeway = min(_LEEWAY, self._clearance / 10)
            is_off = (best > leeway * self._steps) | (leeway * best < self._steps)
            is_off &= wanted[:-1]
            if self._definition.has_step or not is_off.any() or fit == _MAX_FITS - 1:
                break
            self._steps = np.where(is_off, best, self._steps)
            is_plain = local.is_plain(stencil) and local.is_plain(local.stencil(self._steps))
            due = np.append(is_off, False) if is_plain else wanted
        self.is_step_too_short &= self._definition.has_step
        self._survey = _Survey(x, stencil, bends, wanted)
        self._fitted_steps = best
        self._set_error(stencil, 4 * self.noise)
        self.is_precise = True
        return gradient

    def _best_steps(self, x: Array, cost: float, gradient: Array) -> Array:
        """Update the clearance κ, and return the steps h = √(κ σ / |f''|), within limits."""
        sizes, curvature = self._setting.sizes(x), np.abs(self.curvature)
        is_known = np.isfinite(curvature) & np.isfinite(gradient)
        variation = np.max(
            (np.abs(gradient) + curvature * sizes) * sizes, where=is_known, initial=0
        )
        relative = self.noise / max(variation, self.noise)
        longest = sizes * np.clip(np.cbrt(relative), CENTRAL_STEP, _LONGEST_STEP)
        self.is_noisy |= self.noise > _NOISY * max(variation, abs(cost))
        spread = min(variation, max(abs(cost), abs(cost - (self._first_cost or 0.0))))
        self._clearance = float(
            np.clip(np.cbrt(spread / self.noise), _MIN_CLEARANCE, _MAX_CLEARANCE)
        )
        best = np.minimum(np.sqrt(self._clearance * self.noise / (curvature + TINY)), longest)
        best = np.where(is_known, best, self._steps / (10 * _LEEWAY))
        return np.asarray(np.minimum(np.maximum(best, _shortest_steps(x)), sizes))

    def _steps_at(self, x: Array) -> Array:
        """Return the fitted steps, grown with any variable that has outgrown its scale."""
        if self._definition.has_step:
            return self._definition.steps(x)
        if self._survey is None:
            return np.asarray(self._steps)
        scale = np.maximum(np.abs(self._survey.x), self._fitted_steps / CENTRAL_STEP)
        return np.asarray(self._fitted_steps * np.maximum(np.abs(x) / (scale + TINY), 1.0))

    def _rises(
        self,
        local: LocalConstraints,
        cost: float,
        stencil: Stencil,
        multiples: Array | float,
        wanted: Mask | bool = True,
    ) -> Array:
        """Return f(x + mᵢ dᵢ) − f(x) for each wanted direction dᵢ, and zero for the others."""
        rises, x = np.zeros(local.x.size + 1), local.x
        multiples = np.broadcast_to(multiples, rises.shape)
        chosen = np.flatnonzero(stencil.is_used & wanted).tolist()
        taken = []

        def points() -> Iterator[Array]:
            is_plain = local.is_plain(stencil)
            targets = local.bounds.clip(x + multiples[:-1] * stencil.steps)
            for index in chosen:
                if is_plain:
                    point: Any = x.copy()
                    point[index] = targets[index]
                elif (point := local.place(multiples[index] * stencil.direction(index))) is None:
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

    def _staircase_noise(self, local: LocalConstraints, cost: float, is_flat: Mask) -> float:
        """Return the noise of a cost that rounds the variables in which it seems flat, or 0.

        Such a cost differs further off, and is flat again there.
        """
        if not is_flat.any():
            return 0.0
        offset = local.line(_LONGEST_STEP * self._setting.sizes(local.x) * is_flat, seed=0)
        try:
            far = self._along(local, cost, offset * is_flat)
            value = far(0.5)
            if not (abs(value - cost) > 10 * self.noise and far(0.500001) == value):
                return 0.0
        except (ArithmeticError, ValueError):  # the run itself need never go there
            return 0.0
        return self._measured_noise(local, cost, is_flat)

    def _along(
        self, local: LocalConstraints, cost: float, offset: Array
    ) -> Callable[[float], float]:
        """Return t ↦ f(x + t offset), which is NaN where no point can be placed."""

        def along(position: float) -> float:
            if not position:
                return cost
            return math.nan if (y := local.place(position * offset)) is None else self._value(y)

        return along

    def _measured_noise(self, local: LocalConstraints, cost: float, moves: Mask | bool) -> float:
        """Return the noise σ, measured on a line in the variables that `moves` marks."""
        sizes = self._setting.sizes(local.x)
        lengths = _LINE_STEPS * np.minimum(self._steps, CENTRAL_STEP * sizes) * moves

        def line(length: float) -> Callable[[float], float]:
            return self._along(local, cost, local.line(length * lengths, seed=0))

        return measure_noise(line, longest=1 / (max_norm(lengths / (sizes + TINY)) + TINY))

    def _set_error(self, stencil: Stencil, rise_error: float) -> None:
        lengths = np.where(stencil.steps == 0, np.inf, np.abs(stencil.steps))
        self.error = rise_error * (1 + stencil.leans) / lengths

    def _local_constraints(self, x: Array) -> LocalConstraints:
        if self._setting.local_constraints is None:
            return LocalConstraints.of_bounds(x, self._setting.bounds)
        return self._setting.local_constraints(x)


def _shortest_steps(x: Array) -> Array:
    """Return the shortest steps that keep four digits when they are added to x."""
    return 1e4 * EPSILON * np.abs(x) + 1e-100
