"""The line, parabola and circle that keep each entry of w in bounds (the paper's section 4)."""

from typing import Any, Protocol

import numpy as np

from implicit_manifolds.common.arrays import Array
from implicit_manifolds.common.intervals import Box


class Curves(Protocol):
    """A curve w(t) through each entry of w."""

    speed: Array

    @property
    def curvature(self) -> Array:
        """The k of the Hessian's term k r, for the entries at `box.bounded_index`."""

    def move(self, step: Array) -> Array:
        """w(t), inside the box."""

    def velocity(self, step: Array) -> Array:
        """dw/dt at t."""


class UnitCurves:
    """The curves at unit speed in the plane of w and y, with the paper's retractions (4.2.1)."""

    def __init__(self, box: Box, w: Array) -> None:
        self._box, self._w = box, w
        below, above = w - box.lower, box.upper - w
        self._circles, self._parabolas = box.two_sided, box.one_sided

        self._radius = box.width[self._circles] / 2
        self._cosine = (above[self._circles] - below[self._circles]) / (2 * self._radius)
        self._y = np.sqrt(np.minimum(below, above)[self._parabolas])
        self._inward = np.where(np.isfinite(box.lower[self._parabolas]), 1.0, -1.0)
        self._y_speed = 1 / np.sqrt(1 + 4 * self._y**2)

        self.speed: Array = np.where(box.fixed, 0.0, 1.0)
        self.speed[self._circles] = np.sqrt(below[self._circles] * above[self._circles])
        self.speed[self._circles] /= self._radius
        self.speed[self._parabolas] = 2 * self._y * self._y_speed
        curvature = np.zeros_like(w)
        curvature[self._circles] = self._cosine / self._radius
        curvature[self._parabolas] = 2 * self._inward * self._y_speed**4
        self.curvature: Array = curvature[box.bounded_index]

    def move(self, step: Array) -> Array:
        return self._box.clip(self._w + self._displacement(step))

    def velocity(self, step: Array) -> Array:
        # The displacement is analytic, so a complex step differentiates it exactly.
        velocity: Array = self._displacement(step + 1e-100j).imag * 1e100
        return velocity

    def _displacement(self, step: Any) -> Any:
        displacement = self.speed * step
        if self._circles.size:
            displacement[self._circles] = self._on_circles(step[self._circles])
        if self._parabolas.size:
            displacement[self._parabolas] = self._on_parabolas(step[self._parabolas])
        return displacement

    def _on_circles(self, step: Any) -> Any:
        """Project towards the centre."""
        stretch = np.sqrt(1 + (step / self._radius) ** 2)
        bend = self._cosine * step**2 / (self._radius * (1 + stretch))
        return (self.speed[self._circles] * step + bend) / stretch

    def _on_parabolas(self, step: Any) -> Any:
        """Project towards the point that lies one unit along the inward normal."""
        y, speed = self._y, self.speed[self._parabolas]
        rise = self._inward * step * self._y_speed
        fall = rise + speed
        linear = self._y_speed + 2 * y * speed + 2 * rise * fall
        share = 2 * rise**2 / (linear + np.sqrt(linear**2 - (2 * rise * fall) ** 2))
        y_change = rise - share * fall
        return self._inward * y_change * (2 * y + y_change)
