"""The curves that LFPSQP and phase 1 step along: sized to each entry, and facing one bound.

They change with the point and the gradient, so they act as a preconditioner. The manifold's own
metric stays that of `UnitCurves`.
"""

import numpy as np

from implicit_manifolds.arrays import TINY, Array, Mask
from implicit_manifolds.constraints.box import Box

# A step that runs into the bound behind it keeps this share of its distance from it.
_KEPT_GAP = 0.01


class Gaps:
    """The distances of the bounded entries of w from their bounds, and their speeds to each."""

    def __init__(self, box: Box, w: Array, scale: Array) -> None:
        self.box, self.w, self.scale = box, w, scale
        self.index = box.bounded_index
        self.own_scale = scale[self.index]
        self.below: Array = w[self.index] - box.lower[self.index]
        self.above: Array = box.upper[self.index] - w[self.index]
        self.nearer_lower: Mask = self.below <= self.above
        self.speed_down = self._speed(self.below)
        self.speed_up = self._speed(self.above)

    def speed(self, facing_lower: Mask) -> Array:
        """The speed of every entry, given the bound that each bounded one faces."""
        if not self.box.has_curves:
            return self.scale
        speed = self.scale.copy()
        speed[self.index] = np.where(facing_lower, self.speed_down, self.speed_up)
        return speed

    def pushed_at(self, gradient: Array) -> Mask:
        """Whether descent moves each bounded entry towards its lower bound."""
        own = gradient[self.index]
        return (own > 0) | ((own == 0) & self.nearer_lower)

    def ahead(self, facing_lower: Mask) -> Array:
        return np.where(facing_lower, self.below, self.above)

    def _speed(self, gap: Array) -> Array:
        return np.sqrt(self.own_scale * np.minimum(4 * gap, self.own_scale))


class ScaledCurves:
    """A parabola with its vertex on the bound ahead, or a line where that bound is infinite.

    The bound behind is kept by clipping.
    """

    def __init__(self, gaps: Gaps, facing_lower: Mask) -> None:
        self.gaps, self.facing_lower = gaps, facing_lower
        self.speed = gaps.speed(facing_lower)
        index, scale = gaps.index, gaps.own_scale
        bend = 2 * scale * (scale / np.maximum(4 * gaps.ahead(facing_lower), scale + TINY))
        self.curvature: Array = np.where(facing_lower, bend, -bend)
        lower, upper = gaps.box.lower[index], gaps.box.upper[index]
        self._floor = lower + _KEPT_GAP * np.where(facing_lower | np.isinf(lower), 0, gaps.below)
        self._ceiling = upper - _KEPT_GAP * np.where(~facing_lower | np.isinf(upper), 0, gaps.above)

    def move(self, step: Array) -> Array:
        w = self.speed * step
        w += self.gaps.w
        if self._floor.size:
            bent = self._bent(step)
            w[self.gaps.index] = np.minimum(np.maximum(bent, self._floor), self._ceiling)
        return w

    def velocity(self, step: Array) -> Array:
        velocity = self.speed.copy()
        velocity[self.gaps.index] += self.curvature * step[self.gaps.index]
        velocity[self.gaps.index] *= ~self.clipped(step)
        return velocity

    def clipped(self, step: Array) -> Mask:
        """Which bounded entries the step would carry into the bound behind them."""
        bent = self._bent(step)
        return np.where(self.facing_lower, bent > self._ceiling, bent < self._floor)

    def _bent(self, step: Array) -> Array:
        index = self.gaps.index
        own = step[index]
        return self.gaps.w[index] + own * (self.speed[index] + 0.5 * self.curvature * own)
