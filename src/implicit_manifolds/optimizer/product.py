"""A cost on a product of implicit and built-in manifolds: their models, coupled by its Hessian."""

import copy
import math
import operator
from collections.abc import Callable, Sequence
from typing import Any, Protocol

import numpy as np
import scipy.sparse as sp
from pymanopt.manifolds.product import _ProductTangentVector

from implicit_manifolds.common.arrays import EPSILON, Array
from implicit_manifolds.common.caching import cached_property
from implicit_manifolds.common.intervals import Box, join_boxes
from implicit_manifolds.derivatives.differences.stencils import LocalConstraints
from implicit_manifolds.errors import InputError
from implicit_manifolds.implicit_set import Insides
from implicit_manifolds.manifold import ImplicitManifold
from implicit_manifolds.optimizer.builtin import (
    BuiltinModel,
    builtin_ray,
    explain,
    first_model,
    leave_plateau,
    walkable,
)
from implicit_manifolds.optimizer.implicit.curves import CurveBuilder, CurveModel
from implicit_manifolds.optimizer.implicit.scaled_set import ScaledSet
from implicit_manifolds.optimizer.model import Context, Model, Point, Vector
from implicit_manifolds.optimizer.problem_cost import (
    Neighbourhood,
    ProblemCost,
    ProblemParts,
    coordinates,
    factors_of,
)
from implicit_manifolds.optimizer.riemannian_answer import riemannian_evidence
from implicit_manifolds.optimizer.space import Remedy, Situation, Space
from implicit_manifolds.optimizer.status import StartError, Status

Part = CurveModel | BuiltinModel


class ProductProblem(Protocol):
    """What the model needs of its space."""

    context: Context
    scaled_sets: Sequence[ScaledSet | None]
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
            scaled_set.metric_change(part.frame)
            if scaled_set and isinstance(part, CurveModel)
            else None
            for scaled_set, part in zip(self._space.scaled_sets, self.parts, strict=True)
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
    def initial_trust_radius(self) -> float:
        return math.hypot(*(part.initial_trust_radius for part in self.parts))

    @property
    def violation(self) -> float:
        return max(part.violation for part in self.parts)

    @property
    def multipliers(self) -> list[Any] | None:
        return [part.multipliers for part in self.parts] if any(self._space.scaled_sets) else None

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


class ProductSpace(Space):
    """Points are lists, in which the implicit factors' entries are flat."""

    def __init__(self, parts: ProblemParts, initial_point: Any, context: Context) -> None:
        self._parts, self.context, self.preconditioner = parts, context, parts.preconditioner
        self.manifolds = list(map(walkable, factors_of(parts.problem.manifold)))
        count = len(self.manifolds)
        self._starts = [None] * count if initial_point is None else initial_point
        if not hasattr(self._starts, "__len__") or len(self._starts) != count:
            raise InputError(
                f"initial_point must be a list with a point for each of {count} factors."
            )
        self.scaled_sets = [
            ScaledSet(Insides(manifold), start, context)
            if isinstance(manifold, ImplicitManifold)
            else None
            for manifold, start in zip(self.manifolds, self._starts, strict=True)
        ]
        self._cost: ProblemCost | None = None
        # A point of several arrays, as on FixedRankEmbedded, has no ambient vector like it.
        self.has_hessian = all(
            m.point_layout == 1 or isinstance(m, ImplicitManifold) for m in self.manifolds
        )

    def start(self) -> Model:
        point, failure = [], None
        for manifold, scaled_set, given in zip(
            self.manifolds, self.scaled_sets, self._starts, strict=True
        ):
            try:
                own = given if scaled_set is None else next(scaled_set.starts())
            except StartError as error:
                own, failure = error.point, error
            point.append(manifold.random_point() if own is None else own)
        if failure is not None:
            raise StartError(failure.status, str(failure), point)
        return first_model(self, point, self.bind_cost(point).first_value)

    def bind_cost(self, point: Point) -> ProblemCost:
        pairs = zip(self.scaled_sets, point, strict=True)
        bounds = join_boxes([_unbounded(x) if f is None else f.system.bounds for f, x in pairs])
        near = Neighbourhood(self._ray, bounds, self._local_constraints)
        self._cost = ProblemCost(self._parts, self.user_point(point), near, self.context.counts)
        self.has_hessian &= self._cost.has_hessian
        return self._cost

    def evidence(self, model: Model, warm_state: Any, *, is_converged: bool) -> dict[str, Any]:
        return riemannian_evidence(self, self._parts, model, is_converged=is_converged)

    def cost(self, point: Point) -> float:
        return self._bound_cost(self.user_point(point))

    def euclidean_gradient(self, point: Point) -> list[Any]:
        return list(self._bound_cost.gradient(self.user_point(point)))

    def euclidean_hessian(self, point: Point) -> Callable[[Any], Any]:
        return self._bound_cost.hessian(self.user_point(point))

    def model(self, point: Point, cost: float) -> Model | None:
        gradient = self.euclidean_gradient(point)
        if not np.isfinite(coordinates(gradient)).all():
            return None
        pieces = zip(self.manifolds, self.scaled_sets, point, gradient, strict=True)
        parts = [self._part(*piece, cost) for piece in pieces]
        found = [part for part in parts if part is not None]
        return ProductModel(self, found, cost, gradient) if len(found) == len(parts) else None

    def remedies(self) -> Sequence[Remedy]:
        return [
            Remedy(Situation.ENDING, self._verify_derivatives, is_check=True),
            Remedy(Situation.STUCK, self._rescale),
            Remedy(Situation.ENDING, lambda m: leave_plateau(self, m, m.plateau_direction()), True),
        ]

    def _verify_derivatives(self, model: ProductModel) -> Model | None:
        is_solution = model.kkt_error <= 1e-6
        point, floor = self.user_point(model.point), self.context.scale.slope
        is_right = self._bound_cost.verify(point, model.euclidean_gradient, floor)
        for scaled_set, part in zip(self.scaled_sets, model.parts, strict=True):
            if scaled_set is not None and isinstance(part, CurveModel):
                is_right &= scaled_set.verify(
                    part.primal_dual, part.gradient_size, is_solution=is_solution
                )
        return None if is_right else self.model(model.point, model.cost)

    def _rescale(self, model: Model) -> Model | None:
        pairs = zip(self.scaled_sets, model.point, strict=True)
        changes = [each.rescale(x) for each, x in pairs if each and model.has_collapsed_radius]
        return self.model(model.point, model.cost) if any(changes) else None

    def explain(self, status: Status, model: Model) -> str:
        return explain(self._parts, status)

    def user_point(self, point: Point) -> list[Any]:
        pairs = zip(self.scaled_sets, point, strict=True)
        return [copy.deepcopy(x) if f is None else f.insides.shaped(x) for f, x in pairs]

    def coordinates(self, point: Point) -> Array:
        return coordinates(point)

    def violation(self, point: Point) -> float:
        pairs = zip(self.scaled_sets, point, strict=True)
        return max((f.system.violation(x) for f, x in pairs if f), default=0.0)

    def derivatives(self) -> dict[str, str]:
        return ({} if self._cost is None else self._cost.describe(self.has_hessian)) | {
            f"{function.name} of factor {index}": function.describe()
            for index, scaled_set in enumerate(self.scaled_sets)
            if scaled_set is not None
            for function in scaled_set.system.functions
        }

    @property
    def _bound_cost(self) -> ProblemCost:
        assert self._cost is not None
        return self._cost

    def _part(
        self, manifold: Any, scaled_set: ScaledSet | None, point: Point, gradient: Any, cost: float
    ) -> Part | None:
        if scaled_set is None:
            tangent = manifold.euclidean_to_riemannian_gradient(point, gradient)
            model = BuiltinModel(manifold, point, tangent, self.context, cost)
            return model if np.isfinite(model.gradient_norm) else None
        here = scaled_set.linearize(point)
        if not here.is_finite:
            return None
        curvature = operator.attrgetter("constraint_hessian")
        flat = scaled_set.system.form.vector(gradient, "The gradient")
        return CurveBuilder(scaled_set).model(here, cost, flat, curvature, curvature)

    def _ray(self, point: list[Any], seed: int) -> Callable[[float], Any]:
        rays = [
            builtin_ray(manifold, x, seed)
            if scaled_set is None
            else _implicit_ray(scaled_set, x, seed)
            for manifold, scaled_set, x in zip(self.manifolds, self.scaled_sets, point, strict=True)
        ]
        return lambda length: [
            x if (moved := ray(length)) is None else moved
            for ray, x in zip(rays, point, strict=True)
        ]

    def _local_constraints(self, point: list[Any]) -> LocalConstraints:
        parts = [
            LocalConstraints.of_bounds(coordinates(x), _unbounded(x))
            if scaled_set is None
            else scaled_set.probes(scaled_set.insides.flat(x)).local_constraints
            for scaled_set, x in zip(self.scaled_sets, point, strict=True)
        ]

        def restore(flat: Array) -> Array | None:
            pieces = np.split(flat, np.cumsum([part.x.size for part in parts[:-1]]))
            found = [
                y
                for part, x in zip(parts, pieces, strict=True)
                if (y := part.restore(x)) is not None
            ]
            return np.concatenate(found) if len(found) == len(parts) else None

        return LocalConstraints(
            np.concatenate([part.x for part in parts]),
            join_boxes([part.bounds for part in parts]),
            sp.csr_array(sp.block_diag([sp.csr_array(part.jacobian) for part in parts])),
            join_boxes([part.room for part in parts]),
            np.concatenate([part.kept for part in parts]),
            restore,
        )


def _implicit_ray(scaled_set: ScaledSet, point: Any, seed: int) -> Callable[[float], Any]:
    ray = scaled_set.probes(scaled_set.insides.flat(point)).ray(seed)
    return lambda length: None if (x := ray(length)) is None else scaled_set.insides.shaped(x)


def _unbounded(point: Any) -> Box:
    size = coordinates(point).size
    return Box(np.full(size, -np.inf), np.full(size, np.inf))
