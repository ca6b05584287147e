"""The model of a cost on one of Pymanopt's own manifolds, through its public interface."""

import math
from collections.abc import Callable
from functools import cached_property
from typing import Any

import numpy as np
from pymanopt.manifolds.manifold import Manifold

from implicit_manifolds.common.arrays import EPSILON, TINY, norm
from implicit_manifolds.feasibility.sampling import seeded_globally
from implicit_manifolds.optimizer.context import Context
from implicit_manifolds.optimizer.model import Model, Point, Vector
from implicit_manifolds.optimizer.spaces.builtin.stand_ins import StraightBall
from implicit_manifolds.optimizer.spaces.problem_cost import coordinates

# A unit vector whose numbers are smaller than this shows a metric that is stretched.
_STRETCHED = 1e-2


class BuiltinModel(Model):
    """`hessian` maps a tangent vector to the Riemannian Hessian's product with it."""

    def __init__(
        self,
        manifold: Manifold,
        point: Point,
        gradient: Vector,
        context: Context,
        cost: float = 0.0,
        hessian: Callable[[Vector], Vector] | None = None,
    ) -> None:
        self.manifold, self.point, self.gradient, self.cost = manifold, point, gradient, cost
        self.context, self._hessian = context, hessian
        self.own_preconditioner: Callable[[Point, Vector], Vector] | None = None
        context.scale.note(cost, self.gradient_norm)
        slope = (
            manifold.stationarity(point, gradient)
            if isinstance(manifold, StraightBall)
            else self.gradient_norm
        )
        self.kkt_error = slope / max(1.0, abs(cost))
        scale = max(abs(cost), context.scale.floor_at(cost), TINY)
        self.error = max(self.kkt_error, self.gradient_norm / scale)

    def inner(self, vector_a: Vector, vector_b: Vector) -> float:
        return float(np.real(self.manifold.inner_product(self.point, vector_a, vector_b)))

    def project(self, vector: Vector) -> Vector:
        try:
            return self.manifold.to_tangent_space(self.point, vector)
        except NotImplementedError:
            return vector

    def unprojected_hessian(self, vector: Vector) -> Vector:
        self.context.counts.hessian_products += 1
        return vector * 0.0 if self._hessian is None else self._hessian(vector)

    def retract(self, step: Vector) -> Point | None:
        return retraction(self.manifold, self.point, step)

    def random_vector(self, rng: np.random.Generator) -> Vector:
        with seeded_globally(rng):
            return self.manifold.random_tangent_vector(self.point)

    def transported(self, point: Point, vector: Vector) -> Vector:
        """A tangent vector at a point close by, brought here."""
        try:
            return self.manifold.transport(point, self.point, vector)
        except NotImplementedError:
            return self.project(vector)

    def plateau_direction(self) -> Vector | None:
        """Steepest descent at unit length, if the gradient is small only because of the metric.

        Near the edge of the positive numbers, or of the definite matrices, every gradient is small.
        """
        if not self.gradient_norm > 0:
            return None
        direction = self.gradient * (-1 / self.gradient_norm)
        return direction if norm(coordinates(direction)) < _STRETCHED else None

    @cached_property
    def gradient_norm(self) -> float:
        return self.norm(self.gradient)

    @property
    def preconditioner(self) -> Callable[[Vector], Vector] | None:
        own = self.own_preconditioner
        return None if own is None else lambda vector: own(self.point, vector)

    @property
    def dimension(self) -> int:
        return int(self.manifold.dim)

    @property
    def noise(self) -> float:
        return super().noise + 100 * EPSILON * abs(self.cost)  # a retraction rounds too


def retraction(manifold: Manifold, point: Point, step: Vector) -> Point | None:
    try:
        moved = manifold.retraction(point, step)
    except np.linalg.LinAlgError:
        return None
    return moved if np.isfinite(coordinates(moved)).all() else None


def builtin_ray(manifold: Manifold, point: Point, seed: int) -> Callable[[float], Any]:
    """A retraction in general position, which moves each number by about its length."""
    with seeded_globally(np.random.default_rng(seed)):
        direction = manifold.random_tangent_vector(point) * math.sqrt(max(manifold.dim, 1))
    return lambda length: retraction(manifold, point, direction * length)
