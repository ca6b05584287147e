"""A cost on a product of implicit and built-in manifolds."""

import copy
import operator
from collections.abc import Callable
from typing import Any, cast

import numpy as np
from pymanopt import Problem
from pymanopt.manifolds.product import Product

from implicit_manifolds.arrays import Array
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
from implicit_manifolds.optimizer.model import Model, Point, Progress, Space
from implicit_manifolds.optimizer.preconditioning import Preconditioning
from implicit_manifolds.optimizer.product_model import Part, ProductModel
from implicit_manifolds.optimizer.status import StartError
from implicit_manifolds.validation import real_vector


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
            cast(Product, problem.manifold).manifolds,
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
