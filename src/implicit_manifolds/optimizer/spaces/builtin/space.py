"""A cost on one of Pymanopt's own manifolds."""

import copy
import functools
import math
from collections.abc import Callable
from typing import Any

from implicit_manifolds.common.arrays import EPSILON, Array
from implicit_manifolds.optimizer.context import Context
from implicit_manifolds.optimizer.model import Model, Point, Vector
from implicit_manifolds.optimizer.outcome.status import STALL_ADVICE, Status, not_finite
from implicit_manifolds.optimizer.spaces.builtin.model import BuiltinModel, builtin_ray
from implicit_manifolds.optimizer.spaces.builtin.stand_ins import walkable
from implicit_manifolds.optimizer.spaces.interface import Space
from implicit_manifolds.optimizer.spaces.problem_cost import (
    Neighbourhood,
    ProblemCost,
    ProblemParts,
    coordinates,
    require_gradient,
)

_PLATEAU_LENGTHS = (1.0, 2.0, 4.0, 8.0, 16.0, 32.0)


class BuiltinSpace(Space):
    def __init__(self, parts: ProblemParts, initial_point: Any, context: Context) -> None:
        self._parts, self._manifold, self.context = (
            parts,
            walkable(parts.problem.manifold),
            context,
        )
        self._initial_point = initial_point
        self._cost: ProblemCost
        # A point of several arrays, as on FixedRankEmbedded, has no ambient vector like it.
        self._has_hessian = parts.has_riemannian_hessian or self._manifold.point_layout == 1

    def start(self) -> Model:
        point = (
            self._manifold.random_point() if self._initial_point is None else self._initial_point
        )
        near = Neighbourhood(functools.partial(builtin_ray, self._manifold))
        self._cost = ProblemCost(self._parts, point, near, self.context.counts)
        return first_model(self, point, self._cost.first_value)

    def cost(self, point: Point) -> float:
        return self._cost(point)

    def model(self, point: Point, cost: float) -> Model | None:
        euclidean, gradient = self._gradients(point)
        ambient = functools.cache(lambda: self._cost.hessian(point))

        def hessian(vector: Vector) -> Vector:
            return self._hessian(model, euclidean, ambient, vector)

        model = BuiltinModel(self._manifold, point, gradient, self.context, cost, hessian)
        model.own_preconditioner = self._parts.preconditioner
        return model if math.isfinite(model.gradient_norm) else None

    def review(self, model: Model, *, is_solution: bool) -> Model | None:
        assert isinstance(model, BuiltinModel)
        if self._parts.is_automatic and not self._parts.has_riemannian_gradient:
            floor = self.context.scale.slope
            if not self._cost.verify(model.point, self._cost.gradient(model.point), floor):
                return self.model(model.point, model.cost)
        return leave_plateau(self, model, model.plateau_direction())

    def explain(self, status: Status) -> str:
        return explain(self._parts, status)

    def user_point(self, point: Point) -> Any:
        return copy.deepcopy(point)

    def coordinates(self, point: Point) -> Array:
        return coordinates(point)

    def derivatives(self) -> dict[str, str]:
        return self._cost.describe(self._has_hessian)

    def _gradients(self, point: Point) -> tuple[Any, Vector]:
        """The Euclidean one, if there is one, and the Riemannian one."""
        if self._parts.has_riemannian_gradient:
            self.context.counts.gradients += 1
            return None, require_gradient(lambda: self._parts.problem.riemannian_gradient(point))
        euclidean = self._cost.gradient(point)
        return euclidean, self._manifold.euclidean_to_riemannian_gradient(point, euclidean)

    def _hessian(
        self, model: BuiltinModel, euclidean: Any, ambient: Callable[[], Any], vector: Vector
    ) -> Vector:
        manifold, point = self._manifold, model.point
        if self._has_hessian:
            try:
                if (
                    euclidean is None
                    or self._parts.has_riemannian_hessian
                    or not self._cost.has_hessian
                ):
                    return self._parts.problem.riemannian_hessian(point, vector)
                product = ambient()(manifold.embedding(point, vector))
                return manifold.euclidean_to_riemannian_hessian(point, euclidean, product, vector)
            except NotImplementedError:
                self._has_hessian = False
        step = EPSILON**0.5 / (model.norm(vector) or 1.0)
        moved = manifold.retraction(point, vector * step)
        return (model.transported(moved, self._gradients(moved)[1]) - model.gradient) * (1 / step)


def first_model(space: Space, point: Point, cost: float) -> Model:
    model = space.model(point, cost) if math.isfinite(cost) else None
    if model is None:
        raise not_finite(point, cost)
    return model


def leave_plateau(space: Space, model: Model, direction: Vector | None) -> Model | None:
    """The lowest of a few long steps, if it is clearly lower."""
    if direction is None:
        return None
    points = [
        y for length in _PLATEAU_LENGTHS if (y := model.retract(direction * length)) is not None
    ]
    costs = [space.cost(point) for point in points]
    enough = model.cost - model.noise - 100 * model.context.tolerance * max(1.0, abs(model.cost))
    lower = [(cost, index) for index, cost in enumerate(costs) if -math.inf < cost < enough]
    if not lower:
        return None
    cost, index = min(lower)
    return space.model(points[index], cost)


def explain(parts: ProblemParts, status: Status) -> str:
    is_given = parts.gradient or parts.hessian or parts.has_riemannian_gradient
    return status.message + STALL_ADVICE * bool(is_given and status is Status.STALLED)
