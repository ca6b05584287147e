"""Feasible points around a feasible one, at which a cost may be tested or differenced."""

from functools import cached_property

import numpy as np

from implicit_manifolds.common.arrays import Array, Mask, max_norm
from implicit_manifolds.common.intervals import Box
from implicit_manifolds.derivatives.definition import Ray
from implicit_manifolds.derivatives.differences.surroundings import Surroundings
from implicit_manifolds.geometry.linearization import Linearization
from implicit_manifolds.geometry.restoration import Restorer


class Probes:
    def __init__(self, here: Linearization) -> None:
        self.here, self._bounds, self._limits = here, here.system.bounds, here.system.limits

    def ray(self, seed: int) -> Ray:
        """A curve in general position, which leaves the bounds that are held."""
        return self._curve(self._bounds.inward(self.here.x, self.here.variable_scale, seed), None)

    def face_line(self, lengths: Array, longest: float) -> Ray:
        """A curve through the point, both ways, along the bounds and inequalities that are near."""
        here = self.here
        direction = self.free_direction(lengths, longest)
        is_near = self._limits.gap(here.values) <= longest * here.row_lengths(direction)
        return self._curve(direction, np.where(is_near, self._limits.clip(here.values), np.nan))

    def free_direction(self, lengths: Array, longest: float) -> Array:
        """A random one that can be followed `longest` times, both ways, within the bounds."""
        x = self.here.x
        is_free: Mask = self._bounds.gap(x) > 2 * longest * lengths
        return is_free * Box(x - np.inf, x + np.inf).inward(x, lengths, seed=3)

    @cached_property
    def surroundings(self) -> Surroundings:
        here, limits, kept = self.here, self._limits, self.here.system.kept
        is_ignored, inside = limits.fixed & ~kept, limits.clip(here.values)
        room = Box(
            np.where(is_ignored, -np.inf, limits.lower - inside),
            np.where(is_ignored, np.inf, limits.upper - inside),
        )
        return Surroundings(
            here.x, self._bounds, here.jacobian, room, kept, Restorer(here, ~is_ignored)
        )

    def _curve(self, direction: Array, targets: Array | None) -> Ray:
        x, scale = self.here.x, np.where(direction != 0, np.abs(direction), np.inf)

        known: dict[float, Array] = {}

        def point(length: float) -> Array | None:
            # Towards a point found further out, there is little left to restore.
            further = next((each for each in known if 0 < length / each <= 1), None)
            heading = direction if further is None else (known[further] - x) / further
            found = self._restore(self._bounds.clip(x + length * heading), targets)
            has_moved = found is not None and max_norm((found - x) / scale) > 1e-3 * abs(length)
            if found is None or not has_moved:
                return None
            known[length] = found
            return found

        return point

    @cached_property
    def _restore(self) -> Restorer:
        return Restorer(self.here)
