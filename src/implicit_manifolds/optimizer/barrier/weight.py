"""The barrier's weight μ, by Mehrotra's probe: it falls as fast as a step without it would go."""

import numpy as np

from implicit_manifolds.common.arrays import Array
from implicit_manifolds.interior.faces import InteriorPoint, longest_step
from implicit_manifolds.interior.newton import Change

# Shares of the cost's typical term at the start, and of the average gap * dual at each step.
_FIRST = 0.1
_LEAST = 1e-3
# Steps shorter than this scrape along the boundary, and μ rises to lift them off it.
_SCRAPING = 0.1
_LIFT = 3


class Weight:
    def __init__(self, typical: float) -> None:
        self.first = self.value = _FIRST * typical
        self.last_length = 1.0

    def update(self, point: InteriorPoint, probe: Change) -> Array:
        """Returns the probe's second-order term in gap * dual, for the step to make up for."""
        count, average = point.gaps.size, point.complementarity
        primal = longest_step(point.gaps, probe.gaps, 1.0)
        dual = longest_step(point.duals, probe.duals, 1.0)
        reached = (point.gaps + primal * probe.gaps).dot(point.duals + dual * probe.duals) / count
        share = max(min(reached / average, 1.0) ** 3, _LEAST)
        if max(primal, self.last_length) < _SCRAPING:
            share = _LIFT * max(1.0, min(self.value, self.first * count) / average)
        self.value = share * average
        return np.asarray(probe.gaps * probe.duals * min(primal, dual))
