"""A cost on one of Pymanopt's own manifolds, through its public interface."""

import copy
import math
from collections.abc import Callable
from functools import cached_property
from typing import Any

import numpy as np
from pymanopt import Problem
from pymanopt.manifolds.manifold import Manifold

from implicit_manifolds.arrays import EPSILON, TINY, Array
from implicit_manifolds.errors import InputError
from implicit_manifolds.geometry.sampling import seeded_globally
from implicit_manifolds.optimizer.model import Model, Point, Progress, Space, Vector
from implicit_manifolds.optimizer.status import not_finite


def coordinates(point: Any) -> Array:
    """All real numbers of a point or a vector, which may be nested sequences of arrays."""
    if isinstance(point, list | tuple):
        return np.concatenate([coordinates(part) for part in point])
    array = np.ravel(point)
    return np.r_[array.real, array.imag] if np.iscomplexobj(array) else array.astype(float)


class BuiltinModel(Model):
    """`hessian` maps a tangent vector to the Riemannian Hessian's product with it."""

    def __init__(
        self,
        manifold: Manifold,
        point: Point,
        gradient: Vector,
        progress: Progress,
        cost: float = 0.0,
        hessian: Callable[[Vector], Vector] | None = None,
    ) -> None:
        self.manifold, self.point, self.gradient, self.cost = manifold, point, gradient, cost
        self.progress, self._hessian = progress, hessian
        self.own_preconditioner: Callable[[Point, Vector], Vector] | None = None
        if not progress.gradient_floor:
            progress.gradient_floor = min(1.0, self.gradient_norm)
        self.kkt_error = self.gradient_norm / max(1.0, abs(cost))
        scale = max(abs(cost), progress.gradient_floor, TINY)
        self.error = max(self.kkt_error, self.gradient_norm / scale)

    def inner(self, vector_a: Vector, vector_b: Vector) -> float:
        return float(np.real(self.manifold.inner_product(self.point, vector_a, vector_b)))

    def project(self, vector: Vector) -> Vector:
        try:
            return self.manifold.to_tangent_space(self.point, vector)
        except NotImplementedError:
            return vector

    def unprojected_hessian(self, vector: Vector) -> Vector:
        self.progress.counts.hessian_products += 1
        return 0.0 * vector if self._hessian is None else self._hessian(vector)

    def retract(self, step: Vector) -> Point | None:
        try:
            point = self.manifold.retraction(self.point, step)
        except np.linalg.LinAlgError:
            return None
        return point if np.isfinite(coordinates(point)).all() else None

    def random_vector(self, rng: np.random.Generator) -> Vector:
        with seeded_globally(rng):
            return self.manifold.random_tangent_vector(self.point)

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


class BuiltinSpace(Space):
    def __init__(
        self,
        problem: Problem,
        preconditioner: Callable[..., Any] | None,
        initial_point: Any,
        progress: Progress,
    ) -> None:
        self._problem, self._manifold, self.progress = problem, problem.manifold, progress
        self._preconditioner, self._initial_point = preconditioner, initial_point
        self._has_hessian = True

    def start(self, deadline: float) -> Model:
        point = (
            self._manifold.random_point() if self._initial_point is None else self._initial_point
        )
        return first_model(self, point)

    def cost(self, point: Point) -> float:
        self.progress.counts.costs += 1
        return float(self._problem.cost(point))

    def model(self, point: Point, cost: float) -> Model | None:
        gradient = self._gradient(point)

        def hessian(vector: Vector) -> Vector:
            return self._hessian(point, gradient, vector)

        model = BuiltinModel(self._manifold, point, gradient, self.progress, cost, hessian)
        model.own_preconditioner = self._preconditioner
        return model if math.isfinite(model.gradient_norm) else None

    def user_point(self, point: Point) -> Any:
        return copy.deepcopy(point)

    def coordinates(self, point: Point) -> Array:
        return coordinates(point)

    def derivatives(self) -> dict[str, str]:
        return describe_problem(self._has_hessian)

    def _gradient(self, point: Point) -> Vector:
        self.progress.counts.gradients += 1
        return require_gradient(lambda: self._problem.riemannian_gradient(point))

    def _hessian(self, point: Point, gradient: Vector, vector: Vector) -> Vector:
        if self._has_hessian:
            try:
                return self._problem.riemannian_hessian(point, vector)
            except NotImplementedError:
                self._has_hessian = False
        step = EPSILON**0.5 / (self._manifold.norm(point, vector) or 1.0)
        moved = self._manifold.retraction(point, step * vector)
        return (self._manifold.transport(moved, point, self._gradient(moved)) - gradient) * (
            1 / step
        )


def first_model(space: Space, point: Point) -> Model:
    cost = space.cost(point)
    model = space.model(point, cost) if math.isfinite(cost) else None
    if model is None:
        raise not_finite(point, cost)
    return model


def require_gradient(evaluate: Callable[[], Any]) -> Any:
    try:
        return evaluate()
    except NotImplementedError as error:
        raise InputError(
            f"The cost has no gradient ({error}). Decorate it with pymanopt.function.autograd, "
            "or give the Problem a euclidean_gradient."
        ) from error


def describe_problem(has_hessian: bool) -> dict[str, str]:
    return {
        "cost": f"first: Pymanopt, second: {'Pymanopt' if has_hessian else 'finite differences'}"
    }
