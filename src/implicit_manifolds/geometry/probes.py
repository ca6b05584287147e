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
    """Feasible curves through an iterate, and the local constraints that differences must keep."""

    def __init__(self, iterate: Iterate) -> None:
        self.iterate = iterate
        self._bounds = iterate.constraints.bounds
        self._limits = iterate.constraints.limits
        self._rays: dict[int, Ray] = {}

    def ray(self, seed: int) -> Ray:
        """Return a curve in general position, which leaves the bounds that are held."""
        if seed not in self._rays:
            direction = self._bounds.inward(self.iterate.x, self.iterate.variable_scale, seed)
            self._rays[seed] = self._curve(direction, None, seed)
        return self._rays[seed]

    def active_line(self, lengths: Array, longest: float) -> Ray:
        """Return a curve through the point, both ways, along the limits that are near."""
        iterate = self.iterate
        direction = self.free_direction(lengths, longest)
        is_near = self._limits.slack(iterate.values) <= longest * iterate.row_lengths(direction)
        return self._curve(
            direction, np.where(is_near, self._limits.clip(iterate.values), np.nan), 3
        )

    def free_direction(self, lengths: Array, longest: float) -> Array:
        """Return a random direction, with zeros where a bound is within 2 · longest · lengths."""
        x = self.iterate.x
        is_free: Mask = self._bounds.slack(x) > 2 * longest * lengths
        return is_free * Box(x - np.inf, x + np.inf).inward(x, lengths, seed=3)

    @cached_property
    def local_constraints(self) -> LocalConstraints:
        """The bounds, the linearised rows and the restorer that keep differences feasible.

        Equalities are ignored unless they must be kept.
        """
        iterate, limits, kept = self.iterate, self._limits, self.iterate.constraints.kept
        is_ignored = limits.fixed & ~kept
        inside = limits.clip(iterate.values)
        if iterate.jacobian.is_matrix_free and is_ignored.all():
            return LocalConstraints.of_bounds(iterate.x, self._bounds)
        room = Box(
            np.where(is_ignored, -np.inf, limits.lower - inside),
            np.where(is_ignored, np.inf, limits.upper - inside),
        )
        if not iterate.problem.base.under_rows.is_euclidean:  # differences leave the base
            ambient = replace(iterate.problem, base=EUCLIDEAN, flat_rows=FlatRows())
            iterate = Iterate(ambient, iterate.x, is_rough=iterate.is_rough)
        restore = Restorer(iterate, ~is_ignored)
        return LocalConstraints(
            iterate.x, self._bounds, iterate.jacobian.matrix, room, kept, restore
        )

    def _curve(self, direction: Array, targets: Array | None, seed: int) -> Ray:
        """Return the map t ↦ x + t · direction, restored to the set, or None where that fails.

        A row with a target that is not NaN is restored to that value.
        """
        iterate, x = self.iterate, self.iterate.x
        scale = np.where(direction != 0, np.abs(direction), np.inf)
        known: dict[float, Array] = {}
        tangent = iterate.base_point.random_vector(seed, direction)

        def point(length: float) -> Array | None:
            if length in known:
                return known[length]
            # Towards a point found further out, there is little left to restore.
            further = next((distance for distance in known if 0 < length / distance <= 1), None)
            heading = direction if further is None else (known[further] - x) / further
            trial = iterate.base_point.retract(
                length * tangent, self._bounds.clip(x + length * heading)
            )
            restore = self._restore_roughly if targets is None else self._restore
            restored = restore(trial, targets) if all_finite(trial) else None
            if restored is None or not max_norm((restored - x) / scale) > 1e-3 * abs(length):
                return None
            known[length] = restored
            return restored

        return point

    @cached_property
    def _restore(self) -> Restorer:
        return Restorer(self.iterate)

    @cached_property
    def _restore_roughly(self) -> Restorer:
        """A restorer that stops once a point is feasible, unless some equality must be kept.

        That is enough for a ray, whose users take each chord as it is.
        """
        return Restorer(
            self.iterate, accuracy=0.0 if any_of(self.iterate.constraints.kept) else 1.0
        )
