"""Coordinates u in which bounds lie infinitely far off, and all variables have about one scale.

A density that is a power of the distance to a bound, as Dirichlet's is, becomes smooth in them.
"""

from dataclasses import dataclass

import numpy as np
from scipy.special import expit

from implicit_manifolds.common.arrays import TINY, Array, Mask
from implicit_manifolds.common.caching import cached_property
from implicit_manifolds.common.intervals import Box


@dataclass(frozen=True)
class Unconstraining:
    """With z = `scale` u, a free variable is z, and one with two bounds lower + width / (1 + e⁻ᶻ).

    One with a single bound lies k log(1 + eᶻ) from it, where k is the `knee`.
    """

    box: Box
    scale: Array
    knee: Array

    def from_w(self, x: Array) -> Array:
        """Return u. There are no slacks here, so w is x."""
        below, above = (np.maximum(gap, TINY) for gap in (x - self.box.lower, self.box.upper - x))
        gap = np.minimum(below, above) / self.knee
        z = np.where(self._is_one_sided, gap + np.log(-np.expm1(-gap)), x)
        return np.asarray(np.where(self._is_two_sided, np.log(below / above), z) / self.scale)

    def to_w(self, u: Array) -> tuple[Array, Array]:
        """Return x and dx/du."""
        box = self.box
        z = np.where(box.fixed, box.lower, self.scale * u)
        if not box.has_curves:
            return z, np.broadcast_to(self.scale * box.free_speed, z.shape)
        rising, falling, has_lower = expit(z), expit(-z), np.isfinite(box.lower)
        inward = np.where(has_lower, self.knee, -self.knee)
        beside = np.where(has_lower, box.lower, box.upper) + inward * np.logaddexp(0, z)
        between = np.where(z < 0, box.lower + box.width * rising, box.upper - box.width * falling)
        kinds = [self._is_two_sided, self._is_one_sided]
        speed = np.select(kinds, [box.width * rising * falling, inward * rising], box.free_speed)
        return np.select(kinds, [between, beside], z), self.scale * speed

    def stretch_slope(self, u: Array) -> Array:
        """Return the gradient of Σ log |dx/du|."""
        z, kinds = self.scale * u, [self._is_two_sided, self._is_one_sided]
        return np.asarray(self.scale * np.select(kinds, [-np.tanh(z / 2), expit(-z)], 0.0))

    @cached_property
    def _is_two_sided(self) -> Mask:
        return np.isfinite(self.box.width) & ~self.box.fixed

    @cached_property
    def _is_one_sided(self) -> Mask:
        return np.asarray(np.isfinite(self.box.lower) != np.isfinite(self.box.upper))
