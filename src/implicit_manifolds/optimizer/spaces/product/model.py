"""The model of a cost on a product: the factors' models, coupled by the cost's Hessian."""

import math
from collections.abc import Callable
from functools import cached_property
from typing import Any, Protocol

import numpy as np
from pymanopt.manifolds.product import _ProductTangentVector

from implicit_manifolds.common.arrays import EPSILON
from implicit_manifolds.optimizer.constrained.terrain import Terrain
from implicit_manifolds.optimizer.context import Context
from implicit_manifolds.optimizer.curves.model import CurveModel
from implicit_manifolds.optimizer.model import Model, Point, Vector
from implicit_manifolds.optimizer.spaces.builtin.model import BuiltinModel

Part = CurveModel | BuiltinModel


class ProductProblem(Protocol):
    """What the model needs of its space."""

    context: Context
    terrains: list[Terrain | None]
    has_hessian: bool
    preconditioner: Callable[..., Any] | None

    def user_point(self, point: Point) -> list[Any]: ...

    def euclidean_gradient(self, point: Point) -> list[Any]: ...

    def euclidean_hessian(self, point: Point) -> Callable[[Any], Any]: ...


class ProductModel(Model):
    def __init__(
        self, space: ProductProblem, parts: list[Part], cost: float, euclidean_gradient: list[Any]
    ) -> None:
        self._space, self.parts, self._euclidean_gradient = space, parts, euclidean_gradient
        self.point, self.cost, self.context = [part.point for part in parts], cost, space.context
        self.gradient = _ProductTangentVector(part.gradient for part in parts)
        self.kkt_error = max(part.kkt_error for part in parts)
        self.error = max(part.error for part in parts)

    def inner(self, vector_a: Vector, vector_b: Vector) -> float:
        return sum(
            part.inner(a, b) for part, a, b in zip(self.parts, vector_a, vector_b, strict=True)
        )

    def project(self, vector: Vector) -> Vector:
        return _ProductTangentVector(part.project(v) for part, v in self._pairs(vector))

    def unprojected_hessian(self, vector: Vector) -> Vector:
        self.context.counts.hessian_products += 1
        if self._space.has_hessian:
            try:
                products = self._ambient_hessian([_embed(*pair) for pair in self._pairs(vector)])
                pieces = zip(self.parts, self._euclidean_gradient, products, vector, strict=True)
                return _ProductTangentVector(_pull(*piece) for piece in pieces)
            except NotImplementedError:
                self._space.has_hessian = False
        return self._difference(vector)

    def retract(self, step: Vector) -> Point | None:
        points = [part.retract(own) for part, own in self._pairs(step)]
        return None if any(point is None for point in points) else points

    def random_vector(self, rng: np.random.Generator) -> Vector:
        return _ProductTangentVector(part.random_vector(rng) for part in self.parts)

    def for_curvature_test(self) -> Model:
        parts = [p.for_curvature_test() if isinstance(p, CurveModel) else p for p in self.parts]
        return ProductModel(self._space, parts, self.cost, self._euclidean_gradient)

    def plateau_direction(self) -> Vector | None:
        found = [p.plateau_direction() if isinstance(p, BuiltinModel) else None for p in self.parts]
        if all(direction is None for direction in found):
            return None
        return _ProductTangentVector(
            p.gradient * 0.0 if d is None else d for p, d in self._pairs(found)
        )

    @cached_property
    def preconditioner(self) -> Callable[[Vector], Vector] | None:
        own = self._space.preconditioner
        if own is None:
            return None
        changes = [
            terrain.metric_change(part.frame) if terrain and isinstance(part, CurveModel) else None
            for terrain, part in zip(self._space.terrains, self.parts, strict=True)
        ]

        def apply(residual: Vector) -> Vector:
            pairs = list(zip(changes, residual, strict=True))
            given = _ProductTangentVector(r if c is None else c.to_manifold(r) for c, r in pairs)
            results = zip(pairs, own(self._user_point, given), strict=True)
            return _ProductTangentVector(z if c is None else c.back(z, r) for (c, r), z in results)

        return apply

    @property
    def dimension(self) -> int:
        return sum(part.dimension for part in self.parts)

    @property
    def noise(self) -> float:
        return sum(part.noise for part in self.parts)

    @property
    def initial_step_bound(self) -> float:
        return math.hypot(*(part.initial_step_bound for part in self.parts))

    @property
    def violation(self) -> float:
        return max(part.violation for part in self.parts)

    @property
    def multipliers(self) -> list[Any] | None:
        return [part.multipliers for part in self.parts] if any(self._space.terrains) else None

    @property
    def euclidean_gradient(self) -> list[Any]:
        return self._euclidean_gradient

    @cached_property
    def _user_point(self) -> Any:
        return self._space.user_point(self.point)

    def _pairs(self, vector: Vector) -> list[tuple[Part, Any]]:
        return list(zip(self.parts, vector, strict=True))

    @cached_property
    def _ambient_hessian(self) -> Callable[[Any], Any]:
        return self._space.euclidean_hessian(self.point)

    def _difference(self, vector: Vector) -> Vector:
        """The Hessian's product, from the gradients at two feasible points close by."""
        step = 1e3 * EPSILON**0.5 / (self.norm(vector) or 1.0)
        ends = [self.retract(vector * (sign * step)) or self.point for sign in (1.0, -1.0)]
        ahead, behind = (
            [
                _comparable(*each)
                for each in zip(self.parts, end, self._space.euclidean_gradient(end), strict=True)
            ]
            for end in ends
        )
        changes = ((a - b) * (0.5 / step) for a, b in zip(ahead, behind, strict=True))
        return _ProductTangentVector(
            _pull(part, None, change, own) if isinstance(part, CurveModel) else change
            for part, change, own in zip(self.parts, changes, vector, strict=True)
        )


def _comparable(part: Part, point: Point, euclidean_gradient: Any) -> Any:
    """A gradient at a point close by, in a form that can be subtracted from another."""
    if isinstance(part, CurveModel):
        return part.form.vector(euclidean_gradient, "The gradient")
    gradient = part.manifold.euclidean_to_riemannian_gradient(point, euclidean_gradient)
    return part.transported(point, gradient)


def _embed(part: Part, vector: Vector) -> Any:
    if isinstance(part, CurveModel):
        return part.form.shaped(part.embed(vector))
    return part.manifold.embedding(part.point, vector)


def _pull(part: Part, euclidean_gradient: Any, product: Any, vector: Vector) -> Vector:
    if isinstance(part, CurveModel):
        flat = part.form.vector(product, "The Hessian's product")
        return part.pull(flat + part.lagrangian_hessian(part.embed(vector)), vector)
    return part.manifold.euclidean_to_riemannian_hessian(
        part.point, euclidean_gradient, product, vector
    )
