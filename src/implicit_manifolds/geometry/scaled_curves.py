"""The curves that LFPSQP and phase 1 step along: sized to each entry, and facing one bound.

They change with the point and the gradient, so they act as a preconditioner. The manifold's own
metric stays that of `UnitCurves`.
"""

from functools import cached_property

import numpy as np

from implicit_manifolds.common.arrays import TINY, Array, Mask
from implicit_manifolds.common.intervals import Box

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
        self.below: Array = w[self.index] - box.bounded_part.lower
        self.above: Array = box.bounded_part.upper - w[self.index]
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
        is_down: Mask = (own > 0) | ((own == 0) & self.nearer_lower)
        return is_down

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
        self._inward: Array = 2.0 * facing_lower - 1.0

    @cached_property
    def curvature(self) -> Array:
        scale = self.gaps.own_scale
        bend: Array = 2 * scale * (scale / np.maximum(4 * self._ahead, scale + TINY))
        return self._inward * bend

    def move(self, step: Array) -> Array:
        w = self.speed * step
        if not self._ahead.size:
            return np.add(w, self.gaps.w, out=w)
        index, straight = self.gaps.index, self._inward * w[self.gaps.index]
        left = self._left(straight)
        # The cubic lies above the straight line from where they meet.
        cubic = self._ahead * (np.maximum(0.5 * left * left * left, self._kept) - 1)
        w[index] = self._inward * np.minimum(np.maximum(straight, cubic), self._room_behind)
        w += self.gaps.w
        w[index] = self.gaps.box.bounded_part.clip(w[index])
        return w

    def velocity(self, step: Array) -> Array:
        velocity, index = self.speed.copy(), self.gaps.index
        straight = self._inward * (velocity * step)[index]
        velocity[index] *= self._left(straight) ** 2 * (straight <= self._room_behind)
        return velocity

    def _left(self, straight: Array) -> Array:
        """How much of the cubic is left: all of it on the straight part, and none at the bound."""
        share = (2 + straight / (self._ahead + TINY)) / 1.5
        return np.minimum(np.maximum(share, 0.0), 1.0)

    @cached_property
    def _kept(self) -> Array:
        kept = np.full(self._ahead.size, KEPT_BY_SLACKS)
        kept[: self._bounded_variables] = KEPT_AHEAD
        return kept

    @cached_property
    def _room_behind(self) -> Array:
        return (1 - _KEPT_BEHIND) * self.gaps.ahead(~self.facing_lower)
