"""A cost on a product of implicit and built-in manifolds."""

import copy
import math
import operator
from collections.abc import Callable
from functools import cached_property
from typing import Any

import numpy as np
from pymanopt import Problem
from pymanopt.manifolds.product import _ProductTangentVector

from implicit_manifolds.arrays import EPSILON, Array
from implicit_manifolds.errors import InputError
from implicit_manifolds.manifold import ImplicitManifold
from implicit_manifolds.optimizer.builtin_space import (
    BuiltinModel,
    coordinates,
    describe_problem,
    first_model,
    require_gradient,
)
from implicit_manifolds.optimizer.factor import Factor
from implicit_manifolds.optimizer.implicit_model import ImplicitModel, Services
from implicit_manifolds.optimizer.model import Model, Point, Progress, Space, Vector
from implicit_manifolds.optimizer.preconditioning import Preconditioning
from implicit_manifolds.optimizer.status import StartError
from implicit_manifolds.validation import real_vector

Part = ImplicitModel | BuiltinModel


class ProductModel(Model):
    """Each part models its own factor's geometry; the cost's Hessian couples them."""

    def __init__(
        self, space: "ProductSpace", parts: list[Part], cost: float, euclidean_gradient: list[Any]
    ) -> None:
        self._space, self._parts, self._euclidean_gradient = space, parts, euclidean_gradient
        self.point, self.cost, self.progress = [part.point for part in parts], cost, space.progress
        self.gradient = _ProductTangentVector(part.gradient for part in parts)
        self.kkt_error = max(part.kkt_error for part in parts)
        self.error = max(part.error for part in parts)

    def inner(self, vector_a: Vector, vector_b: Vector) -> float:
        return sum(
            part.inner(a, b) for part, a, b in zip(self._parts, vector_a, vector_b, strict=True)
        )

    def project(self, vector: Vector) -> Vector:
        return _ProductTangentVector(part.project(v) for part, v in self._pairs(vector))

    def unprojected_hessian(self, vector: Vector) -> Vector:
        self.progress.counts.hessian_products += 1
        if self._space.ambient_hessian is None:
            products = self._difference(vector)
        else:
            ambient = [_embed(part, own) for part, own in self._pairs(vector)]
            products = self._space.ambient_hessian(self._user_point, ambient)
        pieces = zip(self._parts, self._euclidean_gradient, products, vector, strict=True)
        return _ProductTangentVector(_pull(*piece) for piece in pieces)

    def retract(self, step: Vector) -> Point | None:
        points = [part.retract(own) for part, own in self._pairs(step)]
        return None if any(point is None for point in points) else points

    def random_vector(self, rng: np.random.Generator) -> Vector:
        return _ProductTangentVector(part.random_vector(rng) for part in self._parts)

    def for_curvature_test(self) -> Model:
        parts = [p.for_curvature_test() if isinstance(p, ImplicitModel) else p for p in self._parts]
        return ProductModel(self._space, parts, self.cost, self._euclidean_gradient)

    @cached_property
    def preconditioner(self) -> Callable[[Vector], Vector] | None:
        own = self._space.preconditioner
        if own is None:
            return None
        changes = [
            factor.metric_change(part.frame) if factor and isinstance(part, ImplicitModel) else None
            for factor, part in zip(self._space.factors, self._parts, strict=True)
        ]

        def apply(residual: Vector) -> Vector:
            pairs = list(zip(changes, residual, strict=True))
            given = _ProductTangentVector(r if c is None else c.to_manifold(r) for c, r in pairs)
            results = zip(pairs, own(self._user_point, given), strict=True)
            return _ProductTangentVector(z if c is None else c.back(z, r) for (c, r), z in results)

        return apply

    @property
    def dimension(self) -> int:
        return sum(part.dimension for part in self._parts)

    @property
    def noise(self) -> float:
        return sum(part.noise for part in self._parts)

    @property
    def initial_step_bound(self) -> float:
        return math.hypot(*(part.initial_step_bound for part in self._parts))

    @property
    def violation(self) -> float:
        return max(part.violation for part in self._parts)

    @property
    def multipliers(self) -> list[Any]:
        return [part.multipliers for part in self._parts]

    @property
    def euclidean_gradient(self) -> list[Any]:
        return self._euclidean_gradient

    @cached_property
    def _user_point(self) -> Any:
        return self._space.user_point(self.point)

    def _pairs(self, vector: Vector) -> list[tuple[Part, Any]]:
        return list(zip(self._parts, vector, strict=True))

    def _difference(self, vector: Vector) -> list[Any]:
        """The Euclidean Hessian's product, from the gradient at a feasible point close by."""
        step = 1e3 * EPSILON**0.5 / (self.norm(vector) or 1.0)
        ends = [self.retract(vector * (sign * step)) or self.point for sign in (1.0, -1.0)]
        ahead, behind = map(self._space.euclidean_gradient, ends)
        return [np.subtract(a, b) / (2 * step) for a, b in zip(ahead, behind, strict=True)]


def _embed(part: Part, vector: Vector) -> Any:
    if isinstance(part, ImplicitModel):
        return part.embed(vector).reshape(part.euclidean_gradient.shape)
    return part.manifold.embedding(part.point, vector)


def _pull(part: Part, euclidean_gradient: Any, product: Any, vector: Vector) -> Vector:
    if isinstance(part, ImplicitModel):
        return part.pull(np.ravel(product) + part.lagrangian_hessian(part.embed(vector)), vector)
    return part.manifold.euclidean_to_riemannian_hessian(
        part.point, euclidean_gradient, product, vector
    )


class ProductSpace(Space):
    """Points are lists, in which the implicit factors' entries are flat."""

    def __init__(
        self,
        problem: Problem,
        ambient_hessian: Callable[..., Any] | None,
        preconditioner: Callable[..., Any] | None,
        initial_point: Any,
        progress: Progress,
    ) -> None:
        self._problem, self._manifolds, self.progress = (
            problem,
            problem.manifold.manifolds,
            progress,
        )
        self.ambient_hessian, self.preconditioner = ambient_hessian, preconditioner
        count = len(self._manifolds)
        self._starts = [None] * count if initial_point is None else initial_point
        if not hasattr(self._starts, "__len__") or len(self._starts) != count:
            raise InputError(
                f"initial_point must be a list with a point for each of {count} factors."
            )
        self.factors = [
            Factor(manifold, start) if isinstance(manifold, ImplicitManifold) else None
            for manifold, start in zip(self._manifolds, self._starts, strict=True)
        ]

    def start(self, deadline: float) -> Model:
        point, failure = [], None
        for manifold, factor, given in zip(
            self._manifolds, self.factors, self._starts, strict=True
        ):
            try:
                own = given if factor is None else next(factor.starts(deadline)).x
            except StartError as error:
                own, failure = error.point, error
            point.append(manifold.random_point() if own is None else own)
        if failure is not None:
            raise StartError(failure.status, failure.detail, point)
        return first_model(self, point)

    def cost(self, point: Point) -> float:
        self.progress.counts.costs += 1
        return float(self._problem.cost(self.user_point(point)))

    def euclidean_gradient(self, point: Point) -> list[Any]:
        self.progress.counts.gradients += 1
        return list(
            require_gradient(lambda: self._problem.euclidean_gradient(self.user_point(point)))
        )

    def model(self, point: Point, cost: float) -> Model | None:
        gradient = self.euclidean_gradient(point)
        if not np.isfinite(coordinates(gradient)).all():
            return None
        pieces = zip(self._manifolds, self.factors, point, gradient, strict=True)
        parts = [self._part(*piece, cost) for piece in pieces]
        found = [part for part in parts if part is not None]
        return ProductModel(self, found, cost, gradient) if len(found) == len(parts) else None

    def rescale(self, point: Point) -> bool:
        changes = [f.rescale(x) for f, x in zip(self.factors, point, strict=True) if f]
        return any(changes)

    def user_point(self, point: Point) -> list[Any]:
        pairs = zip(self.factors, point, strict=True)
        return [copy.deepcopy(x) if f is None else f.manifold._shaped(x) for f, x in pairs]

    def coordinates(self, point: Point) -> Array:
        return coordinates(point)

    def violation(self, point: Point) -> float:
        return max(f.system.violation(x) for f, x in zip(self.factors, point, strict=True) if f)

    def derivatives(self) -> dict[str, str]:
        return describe_problem(self.ambient_hessian is not None) | {
            f"{function.name} of factor {index}": function.describe()
            for index, factor in enumerate(self.factors)
            if factor is not None
            for function in factor.system.functions
        }

    def _part(
        self, manifold: Any, factor: Factor | None, point: Point, gradient: Any, cost: float
    ) -> Part | None:
        if factor is None:
            tangent = manifold.euclidean_to_riemannian_gradient(point, gradient)
            return BuiltinModel(manifold, point, tangent, self.progress, cost)
        here = factor.linearize(point)
        if not here.is_finite:
            return None
        curvature = operator.attrgetter("constraint_hessian")
        services = Services(
            self.progress, factor.retract, curvature, curvature, Preconditioning(self.progress)
        )
        flat = real_vector(gradient, "The gradient", point.size)
        return ImplicitModel(
            factor.settle(here, flat, strictly=self.progress.was_cut_short), cost, services
        )
