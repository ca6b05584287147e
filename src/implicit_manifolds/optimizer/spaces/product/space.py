"""A cost on a product of implicit and built-in manifolds."""

import copy
import operator
from collections.abc import Callable
from typing import Any, cast

import numpy as np
import scipy.sparse as sp
from pymanopt.manifolds.product import Product

from implicit_manifolds.common.arrays import Array
from implicit_manifolds.common.intervals import Box, join_boxes
from implicit_manifolds.derivatives.differences.surroundings import Surroundings
from implicit_manifolds.errors import InputError
from implicit_manifolds.implicit_set import Insides
from implicit_manifolds.manifold import ImplicitManifold
from implicit_manifolds.optimizer.constrained.terrain import Terrain
from implicit_manifolds.optimizer.context import Context
from implicit_manifolds.optimizer.curves.builder import CurveBuilder
from implicit_manifolds.optimizer.curves.model import CurveModel
from implicit_manifolds.optimizer.model import Model, Point
from implicit_manifolds.optimizer.outcome.status import StartError, Status
from implicit_manifolds.optimizer.spaces.builtin.model import BuiltinModel, builtin_ray
from implicit_manifolds.optimizer.spaces.builtin.space import explain, first_model, leave_plateau
from implicit_manifolds.optimizer.spaces.builtin.stand_ins import walkable
from implicit_manifolds.optimizer.spaces.interface import Space
from implicit_manifolds.optimizer.spaces.problem_cost import (
    Neighbourhood,
    ProblemCost,
    ProblemParts,
    coordinates,
)
from implicit_manifolds.optimizer.spaces.product.model import Part, ProductModel


class ProductSpace(Space):
    """Points are lists, in which the implicit factors' entries are flat."""

    def __init__(self, parts: ProblemParts, initial_point: Any, context: Context) -> None:
        self._parts, self.context, self.preconditioner = parts, context, parts.preconditioner
        self._manifolds = list(map(walkable, cast(Product, parts.problem.manifold).manifolds))
        count = len(self._manifolds)
        self._starts = [None] * count if initial_point is None else initial_point
        if not hasattr(self._starts, "__len__") or len(self._starts) != count:
            raise InputError(
                f"initial_point must be a list with a point for each of {count} factors."
            )
        self.terrains = [
            Terrain(Insides(manifold), start, context)
            if isinstance(manifold, ImplicitManifold)
            else None
            for manifold, start in zip(self._manifolds, self._starts, strict=True)
        ]
        self._cost: ProblemCost | None = None
        # A point of several arrays, as on FixedRankEmbedded, has no ambient vector like it.
        self.has_hessian = all(
            m.point_layout == 1 or isinstance(m, ImplicitManifold) for m in self._manifolds
        )

    def start(self) -> Model:
        point, failure = [], None
        for manifold, terrain, given in zip(
            self._manifolds, self.terrains, self._starts, strict=True
        ):
            try:
                own = given if terrain is None else next(terrain.starts())
            except StartError as error:
                own, failure = error.point, error
            point.append(manifold.random_point() if own is None else own)
        if failure is not None:
            raise StartError(failure.status, str(failure), point)
        pairs = zip(self.terrains, point, strict=True)
        bounds = join_boxes([_unbounded(x) if f is None else f.system.bounds for f, x in pairs])
        near = Neighbourhood(self._ray, bounds, self._surroundings)
        self._cost = ProblemCost(self._parts, self.user_point(point), near, self.context.counts)
        self.has_hessian &= self._cost.has_hessian
        return first_model(self, point, self._cost.first_value)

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
        pieces = zip(self._manifolds, self.terrains, point, gradient, strict=True)
        parts = [self._part(*piece, cost) for piece in pieces]
        found = [part for part in parts if part is not None]
        return ProductModel(self, found, cost, gradient) if len(found) == len(parts) else None

    def review(self, model: Model, *, is_solution: bool) -> Model | None:
        assert isinstance(model, ProductModel)
        point, floor = self.user_point(model.point), self.context.scale.slope
        is_right = self._bound_cost.verify(point, model.euclidean_gradient, floor)
        for terrain, part in zip(self.terrains, model.parts, strict=True):
            if terrain is not None and isinstance(part, CurveModel):
                is_right &= terrain.verify(
                    part.balance, part.gradient_size, is_solution=is_solution
                )
        if not is_right:
            return self.model(model.point, model.cost)
        return leave_plateau(self, model, model.plateau_direction())

    def explain(self, status: Status) -> str:
        return explain(self._parts, status)

    def rescale(self, point: Point) -> bool:
        changes = [f.rescale(x) for f, x in zip(self.terrains, point, strict=True) if f]
        return any(changes)

    def user_point(self, point: Point) -> list[Any]:
        pairs = zip(self.terrains, point, strict=True)
        return [copy.deepcopy(x) if f is None else f.insides.shaped(x) for f, x in pairs]

    def coordinates(self, point: Point) -> Array:
        return coordinates(point)

    def violation(self, point: Point) -> float:
        pairs = zip(self.terrains, point, strict=True)
        return max((f.system.violation(x) for f, x in pairs if f), default=0.0)

    def derivatives(self) -> dict[str, str]:
        return ({} if self._cost is None else self._cost.describe(self.has_hessian)) | {
            f"{function.name} of factor {index}": function.describe()
            for index, terrain in enumerate(self.terrains)
            if terrain is not None
            for function in terrain.system.functions
        }

    @property
    def _bound_cost(self) -> ProblemCost:
        assert self._cost is not None
        return self._cost

    def _part(
        self, manifold: Any, terrain: Terrain | None, point: Point, gradient: Any, cost: float
    ) -> Part | None:
        if terrain is None:
            tangent = manifold.euclidean_to_riemannian_gradient(point, gradient)
            model = BuiltinModel(manifold, point, tangent, self.context, cost)
            return model if np.isfinite(model.gradient_norm) else None
        here = terrain.linearize(point)
        if not here.is_finite:
            return None
        curvature = operator.attrgetter("constraint_hessian")
        flat = terrain.system.form.vector(gradient, "The gradient")
        return CurveBuilder(terrain).model(here, cost, flat, curvature, curvature)

    def _ray(self, point: list[Any], seed: int) -> Callable[[float], Any]:
        rays = [
            builtin_ray(manifold, x, seed) if terrain is None else _implicit_ray(terrain, x, seed)
            for manifold, terrain, x in zip(self._manifolds, self.terrains, point, strict=True)
        ]
        return lambda length: [
            x if (moved := ray(length)) is None else moved
            for ray, x in zip(rays, point, strict=True)
        ]

    def _surroundings(self, point: list[Any]) -> Surroundings:
        parts = [
            Surroundings.of_bounds(coordinates(x), _unbounded(x))
            if terrain is None
            else terrain.probes(terrain.insides.flat(x)).surroundings
            for terrain, x in zip(self.terrains, point, strict=True)
        ]

        def restore(flat: Array) -> Array | None:
            pieces = np.split(flat, np.cumsum([part.x.size for part in parts[:-1]]))
            found = [
                y
                for part, x in zip(parts, pieces, strict=True)
                if (y := part.restore(x)) is not None
            ]
            return np.concatenate(found) if len(found) == len(parts) else None

        return Surroundings(
            np.concatenate([part.x for part in parts]),
            join_boxes([part.bounds for part in parts]),
            sp.csr_array(sp.block_diag([sp.csr_array(part.jacobian) for part in parts])),
            join_boxes([part.room for part in parts]),
            np.concatenate([part.kept for part in parts]),
            restore,
        )


def _implicit_ray(terrain: Terrain, point: Any, seed: int) -> Callable[[float], Any]:
    ray = terrain.probes(terrain.insides.flat(point)).ray(seed)
    return lambda length: None if (x := ray(length)) is None else terrain.insides.shaped(x)


def _unbounded(point: Any) -> Box:
    size = coordinates(point).size
    return Box(np.full(size, -np.inf), np.full(size, np.inf))
