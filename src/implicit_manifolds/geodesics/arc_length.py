"""Coordinates in which the manifold's metric is Euclidean: arc length along each bound curve."""

import numpy as np

from implicit_manifolds.common.arrays import TINY, Array
from implicit_manifolds.common.intervals import Box

_NEWTON_STEPS = 6


class ArcLength:
    """Maps w to arc length and back. Lengths past a bound lie on the curve's other half.

    Lengths are measured from the allowed w₀ that is nearest zero, so a far bound costs no digits.
    Between two bounds, w = lower + width sin² φ, and the length is width (φ - φ₀). At the gap
    (sinh u)² / 4 from one bound, it is (δ + sinh δ cosh(u + u₀)) / 4, where δ = u - u₀. Both avoid
    cancellation by sin² φ - sin² φ₀ = sin(φ + φ₀) sin(φ - φ₀), and the same for sinh.
    """

    def __init__(self, box: Box) -> None:
        self._box, self._origin = box, box.clip(np.zeros(box.lower.size))
        self._circles, self._parabolas = box.two_sided, box.one_sided
        self._width = box.width[self._circles]
        has_lower = np.isfinite(box.lower)
        self._vertex = np.where(has_lower, box.lower, box.upper)[self._parabolas]
        self._inward = np.where(has_lower, 1.0, -1.0)[self._parabolas]
        self._sin_phi0, self._cos_phi0 = self._on_circles(self._origin)
        self._u0 = self._on_parabolas(self._origin)

    def from_w(self, w: Array) -> Array:
        """Return the arc lengths. The last axis runs over the entries."""
        lengths, moves = w.copy(), w - self._origin
        sine, cosine = self._on_circles(w)
        sin_sum = sine * self._cos_phi0 + cosine * self._sin_phi0  # sin(φ + φ₀)
        sin_difference = moves[..., self._circles] / self._width / np.maximum(sin_sum, TINY)
        turn = np.arctan2(sin_difference, cosine * self._cos_phi0 + sine * self._sin_phi0)
        lengths[..., self._circles] = self._width * turn
        u_sum = self._on_parabolas(w) + self._u0
        rise = self._inward * moves[..., self._parabolas]
        delta = np.arcsinh(4 * rise / np.maximum(np.sinh(u_sum), TINY))
        lengths[..., self._parabolas] = self._inward * self._parabola_length(delta)
        return lengths

    def to_w(self, lengths: Array) -> tuple[Array, Array]:
        """Return w and its derivative by arc length."""
        w, speed = lengths.copy(), np.ones_like(lengths) * ~self._box.fixed
        if self._circles.size:
            turn = lengths[..., self._circles] / self._width
            phi0 = np.arctan2(self._sin_phi0, self._cos_phi0)
            move = self._width * np.sin(turn) * np.sin(turn + 2 * phi0)
            w[..., self._circles] = self._origin[self._circles] + move
            speed[..., self._circles] = np.sin(2 * (turn + phi0))
        if self._parabolas.size:
            delta = self._parabola_parameter(self._inward * lengths[..., self._parabolas])
            move = self._inward * np.sinh(delta) * np.sinh(delta + 2 * self._u0) / 4
            w[..., self._parabolas] = self._origin[self._parabolas] + move
            speed[..., self._parabolas] = np.tanh(delta + self._u0)
        return self._box.clip(w), speed

    def _on_circles(self, w: Array) -> tuple[Array, Array]:
        """Return sin φ and cos φ."""
        below, above = w - self._box.lower, self._box.upper - w
        return (
            np.sqrt(below[..., self._circles] / self._width),
            np.sqrt(above[..., self._circles] / self._width),
        )

    def _on_parabolas(self, w: Array) -> Array:
        """Return u."""
        return np.asarray(np.arcsinh(2 * np.sqrt(np.abs(w[..., self._parabolas] - self._vertex))))

    def _parabola_length(self, delta: Array) -> Array:
        return np.asarray((delta + np.sinh(delta) * np.cosh(delta + 2 * self._u0)) / 4)

    def _parabola_parameter(self, length: Array) -> Array:
        """Return δ by Newton's method, from gap = min(s, s²) at the length s from the vertex."""
        from_vertex = length - self._parabola_length(-self._u0)
        delta = (
            np.arcsinh(2 * from_vertex / np.sqrt(np.maximum(np.abs(from_vertex), 1.0))) - self._u0
        )
        for _ in range(_NEWTON_STEPS):
            delta -= 2 * (self._parabola_length(delta) - length) / np.cosh(delta + self._u0) ** 2
        return np.asarray(delta)
