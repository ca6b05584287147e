"""Coordinates in which the manifold's metric is Euclidean: arc length along each bound curve."""

import numpy as np

from implicit_manifolds.common.arrays import Array
from implicit_manifolds.common.intervals import Box

_NEWTON_STEPS = 6


class ArcLength:
    """Maps w to arc length and back. Lengths past a bound lie on the curve's other half."""

    def __init__(self, box: Box) -> None:
        self._box = box
        self._circles, self._parabolas = box.two_sided, box.one_sided
        self._diameter = box.width[self._circles]
        has_lower = np.isfinite(box.lower)
        self._vertex = np.where(has_lower, box.lower, box.upper)[self._parabolas]
        self._inward = np.where(has_lower, 1.0, -1.0)[self._parabolas]

    def from_w(self, w: Array) -> Array:
        lengths = w.copy()
        if not self._box.has_curves:
            return lengths
        below, above = (
            (w - self._box.lower)[..., self._circles],
            (self._box.upper - w)[..., self._circles],
        )
        lengths[..., self._circles] = self._diameter * np.arctan2(np.sqrt(below), np.sqrt(above))
        y = np.sqrt(np.abs(w[..., self._parabolas] - self._vertex))
        lengths[..., self._parabolas] = self._inward * _parabola_length(y)
        return lengths

    def to_w(self, lengths: Array) -> tuple[Array, Array]:
        """Return w and its derivative by arc length. The last axis runs over the entries."""
        w, speed = lengths.copy(), np.ones_like(lengths) * ~self._box.fixed
        if self._circles.size:
            half_angle = lengths[..., self._circles] / self._diameter
            rise = self._diameter * np.sin(half_angle) ** 2
            w[..., self._circles] = self._box.lower[self._circles] + rise
            speed[..., self._circles] = np.sin(2 * half_angle)
        if self._parabolas.size:
            y = _parabola_parameter(self._inward * lengths[..., self._parabolas])
            w[..., self._parabolas] = self._vertex + self._inward * y**2
            speed[..., self._parabolas] = 2 * y / np.sqrt(1 + 4 * y**2)
        return self._box.clip(w), speed


def _parabola_length(y: Array) -> Array:
    return y * np.sqrt(1 + 4 * y**2) / 2 + np.arcsinh(2 * y) / 4


def _parabola_parameter(length: Array) -> Array:
    y: Array = length / np.sqrt(np.maximum(np.abs(length), 1.0))
    for _ in range(_NEWTON_STEPS):
        y = y - (_parabola_length(y) - length) / np.sqrt(1 + 4 * y**2)
    return y
