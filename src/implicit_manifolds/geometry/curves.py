"""The curves that keep each entry of w within its bounds.

`UnitCurves` are the paper's line, parabola and circle (section 4), and give the manifold's metric.
LFPSQP steps along `ScaledCurves`, which are sized to each entry and face one bound. They change
with the point and the gradient, so they act as a preconditioner.
"""

from typing import Any, Protocol

import numpy as np

from implicit_manifolds.common.arrays import TINY, Array, Columns, Mask
from implicit_manifolds.common.caching import cached_property
from implicit_manifolds.common.intervals import BoundSlacks, Box


class Curves(Protocol):
    """A curve w(t) through each entry of `w`, with the `speed` dw/dt there."""

    w: Array
    speed: Array
    #: The entries whose curves are not straight.
    bounded: Columns

    def bend(self, residual: Array) -> Array:
        """Return the Hessian's term k r on the `bounded` entries, where k = d²w/dt²."""

    def move(self, step: Array) -> Array:
        """Return w(t) at t = `step`. It lies inside the box."""

    def velocity(self, step: Array) -> Array:
        """Return dw/dt at t = `step`."""


class Lines:
    """The straight curves w(t) = w + speed · t, for a box without bounds."""

    bounded: Columns = slice(0)

    def __init__(self, w: Array, speed: Array) -> None:
        self.w, self.speed = w, speed

    def bend(self, residual: Array) -> Array:
        return residual[:0]

    def move(self, step: Array) -> Array:
        return self.w + self.speed * step

    def velocity(self, step: Array) -> Array:
        return self.speed


class UnitCurves:
    """The curves at unit speed in the plane of w and y, with the paper's retractions (4.2.1)."""

    def __init__(self, box: Box, w: Array) -> None:
        self._box, self.w, self.bounded = box, w, box.bounded_index
        below, above = w - box.lower, box.upper - w
        self._circles, self._parabolas = box.two_sided, box.one_sided

        self._radius = box.width[self._circles] / 2
        self._cosine = (above[self._circles] - below[self._circles]) / (2 * self._radius)
        self._y = np.sqrt(np.minimum(below, above)[self._parabolas])
        self._inward = np.where(np.isfinite(box.lower[self._parabolas]), 1.0, -1.0)
        self._y_speed = 1 / np.sqrt(1 + 4 * self._y**2)

        self.speed = box.free_speed.copy()
        self.speed[self._circles] = np.sqrt(below[self._circles] * above[self._circles])
        self.speed[self._circles] /= self._radius
        self.speed[self._parabolas] = 2 * self._y * self._y_speed
        curvature = np.zeros_like(w)
        curvature[self._circles] = self._cosine / self._radius
        curvature[self._parabolas] = 2 * self._inward * self._y_speed**4
        self.curvature: Array = curvature[self.bounded]

    def bend(self, residual: Array) -> Array:
        return self.curvature * residual[self.bounded]

    def move(self, step: Array) -> Array:
        return self._box.clip(self.w + self._displacement(step))

    def velocity(self, step: Array) -> Array:
        # The displacement is analytic, so a complex step differentiates it exactly.
        velocity: Array = self._displacement(step + 1e-100j).imag * 1e100
        return velocity

    def _displacement(self, step: Any) -> Any:
        """Return w(t) - w, for a real or a complex step t."""
        displacement = self.speed * step
        if self._circles.size:
            displacement[self._circles] = self._on_circles(step[self._circles])
        if self._parabolas.size:
            displacement[self._parabolas] = self._on_parabolas(step[self._parabolas])
        return displacement

    def _on_circles(self, step: Any) -> Any:
        """Return the change in w of a tangent step, projected towards the circle's centre."""
        stretch = np.sqrt(1 + (step / self._radius) ** 2)
        bend = self._cosine * step**2 / (self._radius * (1 + stretch))
        return (self.speed[self._circles] * step + bend) / stretch

    def _on_parabolas(self, step: Any) -> Any:
        """Return the change in w of a tangent step, projected on the parabola.

        The projection is towards the point that lies one unit along the inward normal.
        """
        y, speed = self._y, self.speed[self._parabolas]
        rise = self._inward * step * self._y_speed
        fall = rise + speed
        linear = self._y_speed + 2 * y * speed + 2 * rise * fall
        share = 2 * rise**2 / (linear + np.sqrt(linear**2 - (2 * rise * fall) ** 2))
        y_change = rise - share * fall
        return self._inward * y_change * (2 * y + y_change)


# A cost may be undefined on a bound, so a step keeps this share of the gap to the bound behind it.
_KEPT_BEHIND = 0.01
#: A variable keeps this share of the gap to the bound that it faces, which may become active.
KEPT_AHEAD = 1e-3
#: A slack keeps only this share, so that its row can become active in one step.
KEPT_BY_SLACKS = 1e-10


class ScaledCurves:
    """Curves that are straight halfway to the bound ahead, and then a cubic that lands on it.

    The curvature k is that of the parabola with its vertex on the bound. So Newton's step towards
    an active bound is twice the slack, which is where both curves land. The straight part keeps
    linear constraints satisfied, and narrow valleys straight, while no bound is close.
    """

    def __init__(
        self, bound_slacks: BoundSlacks, facing_lower: Mask, bounded_variables: int
    ) -> None:
        self.bound_slacks, self.facing_lower = bound_slacks, facing_lower
        self.w, self.bounded = bound_slacks.w, bound_slacks.index
        self._bounded_variables = bounded_variables
        self.speed = bound_slacks.speed(facing_lower)
        self._ahead = bound_slacks.ahead(facing_lower)
        self.inward: Array = 2.0 * facing_lower - 1.0

    def bend(self, residual: Array) -> Array:
        """Return |k r|. With its sign, a bound that is wrongly faced would look like a maximum."""
        scale = self.bound_slacks.bounded_scale
        curvature = 2 * scale * (scale / np.maximum(4 * self._ahead, scale + TINY))
        return curvature * np.abs(residual[self.bounded])

    def move(self, step: Array) -> Array:
        w = self.speed * step
        if not self._ahead.size:
            return np.add(w, self.bound_slacks.w, out=w)
        index = self.bound_slacks.index
        straight = self.inward * w[index]
        left = self._cubic_left(straight)
        # The cubic lies above the straight line from where they meet.
        cubic = self._ahead * (np.maximum(0.5 * left * left * left, self._kept) - 1)
        w[index] = self.inward * np.minimum(np.maximum(straight, cubic), self._room_behind)
        w += self.bound_slacks.w
        w[index] = self.bound_slacks.box.bounded_part.clip(w[index])
        return w

    def velocity(self, step: Array) -> Array:
        velocity, index = self.speed.copy(), self.bound_slacks.index
        straight = self.inward * (velocity * step)[index]
        velocity[index] *= self._cubic_left(straight) ** 2 * (straight <= self._room_behind)
        return velocity

    def _cubic_left(self, straight: Array) -> Array:
        """Return the share u of the cubic that is left: 1 on the straight part, 0 at the bound.

        On the cubic, the distance to the bound is u³ / 2 times that at the start.
        """
        share = (2 + straight / (self._ahead + TINY)) / 1.5
        return np.minimum(np.maximum(share, 0.0), 1.0)

    @cached_property
    def _kept(self) -> Array:
        """The share of its distance from the bound ahead that each bounded entry keeps."""
        kept = np.full(self._ahead.size, KEPT_BY_SLACKS)
        kept[: self._bounded_variables] = KEPT_AHEAD
        return kept

    @cached_property
    def _room_behind(self) -> Array:
        """How far each bounded entry may move away from the bound that it faces."""
        return (1 - _KEPT_BEHIND) * self.bound_slacks.ahead(~self.facing_lower)
