"""Feasible points around an iterate, at which a cost is tested or differenced."""

from dataclasses import replace

import numpy as np

from implicit_manifolds.common.arrays import Array, Mask, all_finite, any_of, max_norm
from implicit_manifolds.common.caching import cached_property
from implicit_manifolds.common.intervals import Box
from implicit_manifolds.derivatives.definition import Ray
from implicit_manifolds.derivatives.stencils import LocalConstraints
from implicit_manifolds.geometry.restoration import Restorer
from implicit_manifolds.problem.base import EUCLIDEAN
from implicit_manifolds.problem.flat_rows import FlatRows
from implicit_manifolds.problem.iterate import Iterate


class Probes:
    def __init__(self, here: Iterate) -> None:
        self.here, self._bounds, self._limits = (
            here,
            here.constraints.bounds,
            here.constraints.limits,
        )
        self._rays: dict[int, Ray] = {}

    def ray(self, seed: int) -> Ray:
        """Return a curve in general position, which leaves the bounds that are held."""
        if seed not in self._rays:
            direction = self._bounds.inward(self.here.x, self.here.variable_scale, seed)
            self._rays[seed] = self._curve(direction, None, seed)
        return self._rays[seed]

    def active_line(self, lengths: Array, longest: float) -> Ray:
        """Return a curve through the point, both ways, along the limits that are near."""
        here = self.here
        direction = self.free_direction(lengths, longest)
        is_near = self._limits.slack(here.values) <= longest * here.row_lengths(direction)
        return self._curve(direction, np.where(is_near, self._limits.clip(here.values), np.nan), 3)

    def free_direction(self, lengths: Array, longest: float) -> Array:
        """Return a random direction that the bounds allow `longest` times over, both ways."""
        x = self.here.x
        is_free: Mask = self._bounds.slack(x) > 2 * longest * lengths
        return is_free * Box(x - np.inf, x + np.inf).inward(x, lengths, seed=3)

    @cached_property
    def local_constraints(self) -> LocalConstraints:
        here, limits, kept = self.here, self._limits, self.here.constraints.kept
        is_ignored, inside = limits.fixed & ~kept, limits.clip(here.values)
        if here.jacobian.is_matrix_free and is_ignored.all():
            return LocalConstraints.of_bounds(here.x, self._bounds)
        room = Box(
            np.where(is_ignored, -np.inf, limits.lower - inside),
            np.where(is_ignored, np.inf, limits.upper - inside),
        )
        if not here.problem.base.under_rows.is_euclidean:  # differences leave the base
            ambient = replace(here.problem, base=EUCLIDEAN, flat_rows=FlatRows())
            here = Iterate(ambient, here.x, is_rough=here.is_rough)
        restore = Restorer(here, ~is_ignored)
        return LocalConstraints(here.x, self._bounds, here.jacobian.matrix, room, kept, restore)

    def _curve(self, direction: Array, targets: Array | None, seed: int) -> Ray:
        here, x = self.here, self.here.x
        scale, known = np.where(direction != 0, np.abs(direction), np.inf), dict[float, Array]()
        tangent = here.base_point.random_vector(seed, direction)

        def point(length: float) -> Array | None:
            if length in known:
                return known[length]
            # Towards a point found further out, there is little left to restore.
            further = next((each for each in known if 0 < length / each <= 1), None)
            heading = direction if further is None else (known[further] - x) / further
            trial = here.base_point.retract(
                length * tangent, self._bounds.clip(x + length * heading)
            )
            restore = self._restore_roughly if targets is None else self._restore
            found = restore(trial, targets) if all_finite(trial) else None
            if found is None or not max_norm((found - x) / scale) > 1e-3 * abs(length):
                return None
            known[length] = found
            return found

        return point

    @cached_property
    def _restore(self) -> Restorer:
        return Restorer(self.here)

    @cached_property
    def _restore_roughly(self) -> Restorer:
        """A ray's points need only be feasible, for their users take each chord as it is."""
        return Restorer(self.here, accuracy=0.0 if any_of(self.here.constraints.kept) else 1.0)
