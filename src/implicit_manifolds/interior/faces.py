"""The finite bounds of w = (x, s) as one list, and a primal-dual point between them."""

from dataclasses import dataclass

import numpy as np

from implicit_manifolds.common.arrays import EPSILON, Array, sum_by_index
from implicit_manifolds.common.intervals import Box
from implicit_manifolds.geometry.linearization import Linearization

#: A step takes at most this share of any gap or dual.
TO_BOUNDARY = 0.99


class Faces:
    """Face k keeps sign[k] * (w[index[k]] - limit[k]) positive."""

    def __init__(self, box: Box) -> None:
        lower = np.flatnonzero(np.isfinite(box.lower) & ~box.fixed)
        upper = np.flatnonzero(np.isfinite(box.upper) & ~box.fixed)
        self.box, self.index = box, np.concatenate([lower, upper])
        self.count = self.index.size
        self.sign = np.concatenate([np.ones(lower.size), -np.ones(upper.size)])
        self._limit = np.concatenate([box.lower[lower], box.upper[upper]])
        #: A gap below this cannot be told from zero.
        self.resolution: Array = EPSILON * np.abs(self._limit) + 1e-100

    def gaps(self, w: Array) -> Array:
        gaps: Array = np.maximum(self.sign * (w[self.index] - self._limit), self.resolution)
        return gaps

    def opening(self, change: Array) -> Array:
        """How a change of w changes each gap."""
        return np.asarray(self.sign * change[self.index])

    def total(self, values: Array) -> Array:
        """For each entry of w, the sum over its faces."""
        return sum_by_index(self.index, values, self.box.lower.size)

    def force(self, duals: Array) -> Array:
        """The push of the faces on w."""
        return self.total(self.sign * duals)


@dataclass(frozen=True)
class InteriorPoint:
    """`duals` are the faces' multipliers, all positive, and `multipliers` those of the rows."""

    here: Linearization
    w: Array
    gaps: Array
    duals: Array
    multipliers: Array

    @property
    def miss(self) -> Array:
        return self.here.values - self.w[self.here.x.size :]

    @property
    def complementarity(self) -> float:
        return float(self.gaps.dot(self.duals)) / max(self.gaps.size, 1)


def longest_step(values: Array, change: Array, share: float) -> float:
    """The length, at most 1, at which some positive value has lost this share of itself."""
    return share / max(share, -float((change / values).min(initial=0.0)))
