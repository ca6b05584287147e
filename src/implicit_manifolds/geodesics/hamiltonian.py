"""Hamiltonian Monte Carlo on a set, for many chains at once.

Steps are RATTLE's, with the check of reversibility of Lelièvre, Rousset and Stoltz. Past a bound or
an inequality the momentum is reflected, which is reversible too, and keeps volume.
"""

import numpy as np

from implicit_manifolds.common.arrays import TINY, Array, Mask, dense, lengths
from implicit_manifolds.geodesics.surface import Surface
from implicit_manifolds.geometry.tangent_space import TangentSpace
from implicit_manifolds.solver.steps.cost import Cost

# The step back must end within this share of a step from where the step began.
_RETURN = 1e-5


class Density:
    """The log density that a `cost` computes, which is called only on the set. None is uniform."""

    def __init__(self, cost: Cost | None) -> None:
        self._cost = cost
        self._graph = None if cost is None else cost.function.slopes.whole_graph
        #: Whether its slope can guide the steps. Differences would cost more than they gain.
        self.has_slope = cost is None or not cost.is_by_differences

    def logarithm(self, points: Array, where: Mask) -> Array:
        found = np.full(len(points), -np.inf)
        if self._cost is None:
            found[where] = 0.0
        elif self._graph is not None:
            found[where] = self._graph.linearized(points, has_jacobians=False).values[where, 0]
        else:
            found[where] = [self._cost.probe(x) for x in points[where]]
        return np.where(np.isnan(found), -np.inf, found)

    def slope(self, points: Array, where: Mask) -> Array:
        found = np.zeros(points.shape)
        if self._graph is not None:
            found[where] = self._graph.linearized(points).jacobians[where, 0]
        elif self._cost is not None and self.has_slope and where.any():
            found[where] = [dense(self._cost.function.jacobian(x))[0] for x in points[where]]
        return found


class Chains:
    """`points` has a feasible row for each chain."""

    def __init__(
        self, surface: Surface, density: Density, points: Array, rng: np.random.Generator
    ) -> None:
        self._surface, self._rows, self.density = surface, surface.rows, density
        self.points, self._rng = points, rng
        self.logarithm = density.logarithm(points, np.ones(len(points), bool))

    def move(self, step: float, count: int) -> float:
        """Propose `count` steps of about this size to each chain. Return the share that accept."""
        rng, x = self._rng, self.points
        steps = step * rng.uniform(0.3, 1.0, (len(x), 1))
        space = self._surface.at(x)
        momentum = space.project(rng.normal(size=x.shape) * self._surface.free_speed)
        energy = lengths(momentum) ** 2 / 2 - self.logarithm
        is_inside = np.ones(len(x), bool)
        momentum = self._kicked(momentum, x, space, is_inside, steps / 2)
        for left in reversed(range(count)):
            x, space, momentum = self._drifted(x, space, momentum, steps)
            is_inside = self._is_inside(x)
            momentum = self._kicked(momentum, x, space, is_inside, steps if left else steps / 2)
        logarithm = self.density.logarithm(x, is_inside & self._rows.admits(x))
        gain = energy - (lengths(momentum) ** 2 / 2 - logarithm)
        accepts = gain > -rng.exponential(size=len(x))
        self.points = np.where(accepts[:, None], x, self.points)
        self.logarithm = np.where(accepts, logarithm, self.logarithm)
        return float(accepts.mean())

    def _drifted(
        self, x: Array, space: TangentSpace, momentum: Array, steps: Array
    ) -> tuple[Array, TangentSpace, Array]:
        """Take one step. A chain whose step back would not return becomes NaN."""
        moved = self._surface.retract(space, steps * momentum)
        there = self._surface.at(moved)
        velocity = there.project(moved - x)
        back = self._surface.retract(there, -velocity)
        moved[~(lengths(back - x) <= _RETURN * lengths(velocity))] = np.nan
        return moved, there, velocity / steps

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
        self, momentum: Array, x: Array, space: TangentSpace, is_inside: Mask, steps: Array
    ) -> Array:
        """Add the density's force inside the set, and reflect the momentum outside it."""
        force = self.density.slope(x, is_inside) * self._surface.free_speed
        momentum = momentum + steps * space.project(force) if force.any() else momentum
        if not (is_outside := ~is_inside & np.isfinite(x[:, 0])).any():
            return momentum
        constraints = self._rows.constraints
        outward = x - constraints.bounds.clip(x)
        if constraints.limits.has_curves:
            values, jacobians = self._rows.linearized(x)
            excess = (values - constraints.limits.clip(values)) * ~constraints.limits.fixed
            outward += np.einsum("km,kmn->kn", excess / (lengths(jacobians) ** 2 + TINY), jacobians)
        outward = space.project(outward * self._surface.free_speed)
        share = 2 * np.einsum("kn,kn->k", momentum, outward) / (lengths(outward) ** 2 + TINY)
        return np.asarray(momentum - (share * is_outside)[:, None] * outward)
