"""The curves that LFPSQP and phase 1 step along: sized to each entry, and facing one bound.

They change with the point and the gradient, so they act as a preconditioner. The manifold's own
metric stays that of `UnitCurves`.
"""

from functools import cached_property

import numpy as np

from implicit_manifolds.arrays import TINY, Array, Indices, Mask
from implicit_manifolds.intervals import Box

# A step keeps at least these shares of its distance from a bound, where a cost may be undefined.
_KEPT_BEHIND = 0.01
KEPT_AHEAD = 1e-3
KEPT_BY_SLACKS = 1e-10


class Gaps:
    """The distances of the bounded entries of w from their bounds, and their speeds to each."""

    def __init__(self, box: Box, w: Array, scale: Array) -> None:
        self.box, self.w, self.scale = box, w, scale
        self.index = box.bounded_index
        self.own_scale = scale[self.index]
        self.below: Array = w[self.index] - box.lower[self.index]
        self.above: Array = box.upper[self.index] - w[self.index]
        self.nearer_lower: Mask = self.below <= self.above

    def speed(self, facing_lower: Mask) -> Array:
        """The speed of every entry, given the bound that each bounded one faces."""
        if not self.box.has_curves:
            return self.scale
        speed = self.scale.copy()
        speed[self.index] = self.own_speed(self.ahead(facing_lower))
        return speed

    def pushed_at(self, gradient: Array) -> Mask:
        """Whether descent moves each bounded entry towards its lower bound."""
        own: Array = gradient[self.index]
        return np.where(own == 0, self.nearer_lower, own > 0)

    def ahead(self, facing_lower: Mask) -> Array:
        return np.where(facing_lower, self.below, self.above)

    def own_speed(self, gap: Array) -> Array:
        return np.sqrt(self.own_scale * np.minimum(4 * gap, self.own_scale))


class ScaledCurves:
    """Straight for the first half of the way to the bound ahead, and then a cubic that lands on it.

    `curvature` is that of the parabola with its vertex on the bound. It makes Newton's step towards
    an active bound twice the gap, which is where both curves land. The straight part keeps linear
    constraints satisfied, and narrow valleys straight, while no bound is close.
    """

    def __init__(self, gaps: Gaps, facing_lower: Mask, bounded_variables: int) -> None:
        self.gaps, self.facing_lower = gaps, facing_lower
        self._bounded_variables = bounded_variables
        self.speed = gaps.speed(facing_lower)
        self._ahead = gaps.ahead(facing_lower)
        self._inward: Array = np.where(facing_lower, 1.0, -1.0)

    @cached_property
    def curvature(self) -> Array:
        scale = self.gaps.own_scale
        bend: Array = 2 * scale * (scale / np.maximum(4 * self._ahead, scale + TINY))
        return self._inward * bend

    def move(self, step: Array) -> Array:
        w = self.speed * step
        if not self._ahead.size:
            return np.add(w, self.gaps.w, out=w)
        index, box = self.gaps.index, self.gaps.box
        w[index] = self._inward * self._rise(self._inward * w[index])[0]
        w += self.gaps.w
        w[index] = box[index].clip(w[index])
        return w

    def velocity(self, step: Array) -> Array:
        velocity, index = self.speed.copy(), self.gaps.index
        straight = self._inward * (velocity * step)[index]
        _, bent, left = self._rise(straight)
        slope = np.where(straight > self._room_behind, 0.0, 1.0)
        slope[bent] = left**2
        velocity[index] *= slope
        return velocity

    def _rise(self, straight: Array) -> tuple[Array, Indices, Array]:
        """The change of each gap, the entries that are on the cubic, and how much of it is left."""
        rise = np.minimum(straight, self._room_behind)
        bent = np.flatnonzero(straight < -0.5 * self._ahead)
        gap = self._ahead[bent]
        left = np.maximum(2 + straight[bent] / (gap + TINY), 0.0) / 1.5
        kept = np.where(bent < self._bounded_variables, KEPT_AHEAD, KEPT_BY_SLACKS)
        rise[bent] = gap * (np.maximum(0.5 * left * left * left, kept) - 1)
        return rise, bent, left

    @cached_property
    def _room_behind(self) -> Array:
        return (1 - _KEPT_BEHIND) * self.gaps.ahead(~self.facing_lower)
