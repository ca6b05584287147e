"""Hamiltonian Monte Carlo on a set, for many chains at once.

Steps are RATTLE's, with the check of reversibility of Lelièvre, Rousset and Stoltz. Past an
inequality the momentum is reflected, which is reversible too, and keeps volume. Bounds reflect it
too, unless the chains move in coordinates that have none.
"""

from typing import cast

import numpy as np

from implicit_manifolds.common.arrays import TINY, Array, Mask, dense, lengths
from implicit_manifolds.geodesics.metrics import MetricAt
from implicit_manifolds.geodesics.surface import Surface
from implicit_manifolds.geodesics.unbounded import Unconstraining
from implicit_manifolds.geometry.tangent_space import TangentSpace
from implicit_manifolds.linalg.batch_factors import StackedFactorization
from implicit_manifolds.solver.steps.cost import Cost

# The step back must end within this share of a step from where the step began.
_RETURN = 1e-5
# The most that one step adds to the momentum, in units of its typical length.
_LARGEST_KICK = 1.5


class Density:
    """The log density that a `cost` computes, which is called only on the set. None is uniform."""

    def __init__(self, cost: Cost | None) -> None:
        self._cost = cost
        self._graph = None if cost is None else cost.function.slopes.global_graph
        #: Whether its slope can guide the steps. Differences would cost more than they gain.
        self.has_slope = cost is None or not cost.is_by_differences

    def at(self, points: Array, where: Mask) -> Array:
        values = np.full(len(points), -np.inf)
        if self._cost is None:
            values[where] = 0.0
        elif self._graph is not None:
            values[where] = self._graph.linearized(points, has_jacobians=False).values[where, 0]
        else:
            values[where] = [self._cost.probe(x) for x in points[where]]
        return np.where(np.isnan(values), -np.inf, values)

    def slope(self, points: Array, where: Mask) -> Array:
        values = np.zeros(points.shape)
        if self._graph is not None:
            values[where] = self._graph.linearized(points).jacobians[where, 0]
        elif self._cost is not None and self.has_slope and where.any():
            values[where] = [dense(self._cost.function.jacobian(x))[0] for x in points[where]]
        return values


class Chains:
    """`points` has a feasible row for each chain. They move in the `coordinates`, if any."""

    def __init__(
        self,
        surface: Surface,
        density: Density,
        points: Array,
        coordinates: Unconstraining | None,
        rng: np.random.Generator,
    ) -> None:
        self.surface, self.density, self.coordinates, self._rng = surface, density, coordinates, rng
        self._rows, self.points = surface.rows, points
        self._moving = surface if coordinates is None else surface.in_coordinates(coordinates)
        #: The points in the coordinates, and the log density per unit of the surface in those.
        self.positions = points if coordinates is None else coordinates.from_w(points)
        self.log_density = self._log_density(self.positions, np.ones(len(points), bool))

    def move(self, step: float, count: int) -> float:
        """Propose `count` steps of about this size to each chain. Return the share that accept."""
        rng, u = self._rng, self.positions
        steps = step * rng.uniform(0.3, 1.0, (len(u), 1))
        space = self._moving.at(u)
        momentum = space.project(rng.normal(size=u.shape) * self.surface.free_speed)
        energy = lengths(momentum) ** 2 / 2 - self.log_density
        is_inside = np.ones(len(u), bool)
        momentum = self._kicked(momentum, u, space, is_inside, steps / 2)
        for left in reversed(range(count)):
            u, space, momentum = self._position_step(u, space, momentum, steps)
            is_inside = self._is_inside(space.iterate.x) & np.isfinite(u[:, 0])
            momentum = self._kicked(momentum, u, space, is_inside, steps if left else steps / 2)
        x = space.iterate.x
        log_density = self._log_density(u, is_inside & self._rows.admits(x))
        gain = energy - (lengths(momentum) ** 2 / 2 - log_density)
        accepts = gain > -rng.exponential(size=len(u))
        self.positions = np.where(accepts[:, None], u, self.positions)
        self.points = np.where(accepts[:, None], x, self.points)
        self.log_density = np.where(accepts, log_density, self.log_density)
        return float(accepts.mean())

    def replace(self, is_kept: Mask) -> None:
        """Put each chain that is not kept at the point of one that is."""
        others = self._rng.choice(np.flatnonzero(is_kept), is_kept.size)
        chosen = np.where(is_kept, np.arange(is_kept.size), others)
        self.points, self.positions = self.points[chosen], self.positions[chosen]
        self.log_density = self.log_density[chosen]

    def _log_density(self, u: Array, where: Mask) -> Array:
        """Add the volumes of the user's metric, and of the change of coordinates, to the density.

        With a = dx/du and orthonormal normals U, the latter is Π a / √det(U a² Uᵀ).
        """
        surface, coordinates = self.surface, self.coordinates
        x, speed = (u, None) if coordinates is None else coordinates.to_w(u)
        values = self.density.at(x, where)
        if speed is None and surface.metric is None:
            return values
        space = surface.at(x)
        if surface.metric is not None:
            values += MetricAt(surface, space, x).log_volume
        if speed is not None:
            values += np.log(np.abs(speed[:, surface.free_speed > 0])).sum(axis=1)
            values -= cast(StackedFactorization, space.factorization).log_normal_volume(speed)
        return np.where(values < np.inf, values, -np.inf)

    def _position_step(
        self, u: Array, space: TangentSpace, momentum: Array, steps: Array
    ) -> tuple[Array, TangentSpace, Array]:
        """Take one step. A chain whose step back would not return becomes NaN."""
        moved = self._moving.retract(space, u + steps * momentum)
        there = self._moving.at(moved)
        velocity = there.project(moved - u)
        back = self._moving.retract(there, moved - velocity)
        has_returned = lengths(back - u) <= _RETURN * lengths(velocity)
        return np.where(has_returned[:, None], moved, np.nan), there, velocity / steps

    def _is_inside(self, x: Array) -> Mask:
        constraints = self._rows.constraints
        is_inside = np.isfinite(x[:, 0])
        if constraints.bounds.has_curves:
            is_inside &= ~constraints.bounds.excess(x).any(axis=1)
        if constraints.limits.has_curves:
            excess = constraints.limits.excess(self._rows.values(x))
            is_inside &= ~excess[:, ~constraints.limits.fixed].any(axis=1)
        return is_inside

    def _kicked(
        self, momentum: Array, u: Array, space: TangentSpace, is_inside: Mask, steps: Array
    ) -> Array:
        """Add the density's force inside the set, and reflect the momentum outside it.

        The force leaves out the slopes of the determinants. Metropolis's test makes up for that.
        """
        x, speed = space.iterate.x, space.curves.speed
        force = self.density.slope(x, is_inside) * speed
        if self.coordinates is not None:
            force += np.where(is_inside[:, None], self.coordinates.stretch_slope(u), 0.0)
        if force.any():
            kicks = steps * space.project(force)
            # Beside a pole, the whole force would throw out every chain that comes near.
            excess = lengths(kicks)[:, None] / (_LARGEST_KICK * u.shape[1] ** 0.5)
            momentum = momentum + kicks / np.maximum(excess, 1.0)
        if not (is_outside := ~is_inside & np.isfinite(u[:, 0])).any():
            return momentum
        constraints = self._rows.constraints
        outward = x - constraints.bounds.clip(x)
        if constraints.limits.has_curves:
            values, jacobians = self._rows.linearized(x)
            excess = (values - constraints.limits.clip(values)) * ~constraints.limits.fixed
            outward += np.einsum("km,kmn->kn", excess / (lengths(jacobians) ** 2 + TINY), jacobians)
        outward = space.project(outward * speed)
        share = 2 * np.einsum("kn,kn->k", momentum, outward) / (lengths(outward) ** 2 + TINY)
        return np.asarray(momentum - (share * is_outside)[:, None] * outward)
