"""A cost on one of Pymanopt's own manifolds, through its public interface."""

import copy
import functools
import math
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
from pymanopt.manifolds import PoincareBall, UnitaryGroup
from pymanopt.manifolds.manifold import Manifold

from implicit_manifolds.common.arrays import EPSILON, TINY, Array, norm
from implicit_manifolds.common.caching import cached_property
from implicit_manifolds.feasibility.sampling import seeded_globally
from implicit_manifolds.optimizer.model import Context, Model, Point, Vector
from implicit_manifolds.optimizer.problem_cost import (
    Neighbourhood,
    ProblemCost,
    ProblemParts,
    coordinates,
    factors_of,
    require_gradient,
)
from implicit_manifolds.optimizer.riemannian_answer import riemannian_evidence
from implicit_manifolds.optimizer.space import Remedy, Situation, Space
from implicit_manifolds.optimizer.status import STALL_ADVICE, Status, not_finite

# Past this conformal factor, a small gradient says only that the edge is near.
_LARGEST_FACTOR = 1e3


class StraightBall(PoincareBall):
    """With straight steps. Every long geodesic ends at the edge, where all costs look flat."""

    def retraction(self, point: Any, tangent_vector: Any) -> Any:
        moved = point + tangent_vector
        return moved if (np.sum(moved * moved, axis=-1) < 1).all() else np.full_like(moved, np.nan)

    def transport(self, point_a: Any, point_b: Any, tangent_vector_a: Any) -> Any:
        ratio = self.conformal_factor(point_a) / self.conformal_factor(point_b)
        return tangent_vector_a * ratio**2

    def euclidean_to_riemannian_hessian(
        self, point: Any, euclidean_gradient: Any, euclidean_hessian: Any, tangent_vector: Any
    ) -> Any:
        """The second derivative along a straight line, which is the true one at a minimum."""
        return self.euclidean_to_riemannian_gradient(point, euclidean_hessian)

    def stationarity(self, point: Any, gradient: Any) -> float:
        """The gradient's norm, in a metric that stops growing near the edge."""
        factor = self.conformal_factor(point)
        return float(np.linalg.norm(gradient * factor**2 / np.minimum(factor, _LARGEST_FACTOR)))


class ProjectedUnitaryGroup(UnitaryGroup):
    """Pymanopt 2.2 projects on the skew-symmetric matrices, which loses part of every gradient."""

    def projection(self, point: Any, vector: Any) -> Any:
        return self.to_tangent_space(point, np.conj(np.swapaxes(point, -1, -2)) @ vector)


_STAND_INS: dict[type, type[Manifold]] = {
    PoincareBall: StraightBall,
    UnitaryGroup: ProjectedUnitaryGroup,
}


def walkable(manifold: Manifold) -> Manifold:
    """A user's subclass is left as it is."""
    if (kind := _STAND_INS.get(type(manifold))) is None:
        return manifold
    stand_in = copy.copy(manifold)
    stand_in.__class__ = kind
    return stand_in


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


_PLATEAU_LENGTHS = (1.0, 2.0, 4.0, 8.0, 16.0, 32.0)


class BuiltinSpace(Space):
    def __init__(self, parts: ProblemParts, initial_point: Any, context: Context) -> None:
        self._parts, self.context = parts, context
        self._manifold = walkable(parts.problem.manifold)
        self.manifolds = factors_of(self._manifold)
        self.scaled_sets = [None] * len(self.manifolds)
        self._initial_point = initial_point
        self._cost: ProblemCost
        # A point of several arrays, as on FixedRankEmbedded, has no ambient vector like it.
        self._has_hessian = parts.has_riemannian_hessian or self._manifold.point_layout == 1

    def start(self) -> Model:
        point = (
            self._manifold.random_point() if self._initial_point is None else self._initial_point
        )
        return first_model(self, point, self.bind_cost(point).first_value)

    def bind_cost(self, point: Point) -> ProblemCost:
        near = Neighbourhood(functools.partial(builtin_ray, self._manifold))
        self._cost = ProblemCost(self._parts, point, near, self.context.counts)
        return self._cost

    def evidence(self, model: Model, warm_state: Any, *, is_converged: bool) -> dict[str, Any]:
        return riemannian_evidence(self, self._parts, model, is_converged=is_converged)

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

    def remedies(self) -> Sequence[Remedy]:
        return [
            Remedy(Situation.ENDING, self._verify_gradient, is_check=True),
            Remedy(Situation.ENDING, lambda m: leave_plateau(self, m, m.plateau_direction()), True),
        ]

    def _verify_gradient(self, model: Model) -> Model | None:
        if not self._parts.is_automatic or self._parts.has_riemannian_gradient:
            return None
        gradient, floor = self._cost.gradient(model.point), self.context.scale.slope
        is_right = self._cost.verify(model.point, gradient, floor)
        return None if is_right else self.model(model.point, model.cost)

    def explain(self, status: Status, model: Model) -> str:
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
