"""A cost on one ImplicitManifold."""

import math
from typing import Any, cast

from implicit_manifolds.common.arrays import Array
from implicit_manifolds.errors import TimeLimitError
from implicit_manifolds.implicit_set import Insides
from implicit_manifolds.optimizer.barrier.model import BarrierModel
from implicit_manifolds.optimizer.constrained.cost import Cost, Objective
from implicit_manifolds.optimizer.constrained.jumps import jump_ahead
from implicit_manifolds.optimizer.constrained.model import ConstrainedModel
from implicit_manifolds.optimizer.constrained.terrain import Terrain
from implicit_manifolds.optimizer.context import Context
from implicit_manifolds.optimizer.line_searches import Arc
from implicit_manifolds.optimizer.model import Model
from implicit_manifolds.optimizer.outcome.status import StartError, Status, not_finite
from implicit_manifolds.optimizer.quasi_newton.model import ProgramModel
from implicit_manifolds.optimizer.spaces.implicit.models import Models
from implicit_manifolds.optimizer.spaces.implicit.review import Reviewer
from implicit_manifolds.optimizer.spaces.interface import Space
from implicit_manifolds.optimizer.warm.earlier import Earlier
from implicit_manifolds.optimizer.warm.legacy import Legacy
from implicit_manifolds.optimizer.warm.model import ActiveSetModel
from implicit_manifolds.optimizer.warm.predictor import warm_starts

# A jump of this share of the cost makes false minima, even if the step at hand gets past it.
_GROSS_JUMP = 1e-2


class ImplicitSpace(Space):
    _cost: Cost
    _models: Models
    _reviewer: Reviewer

    def __init__(
        self, insides: Insides, objective: Objective, start: Any, context: Context
    ) -> None:
        """`start` is a point, an Earlier or None."""
        self._earlier = start if isinstance(start, Earlier) else None
        if self._earlier is not None:
            start = insides.shaped(self._earlier.flat_point(insides.form))
            insides.memory.update(self._earlier.legacy.memory | insides.memory)
        self.terrain = Terrain(insides, start, context)
        self._objective, self.context = objective, context
        self._is_differentiated = False

    def start(self) -> Model:
        terrain, failures, earlier = self.terrain, [], self._earlier
        terrain.use_rough_jacobians(True)
        for x, guess in warm_starts(terrain, earlier):
            cost = self._cost = Cost(self._objective, terrain, x)
            self._models = Models(terrain, self._objective, cost)
            self._reviewer = Reviewer(terrain, cost, self._models)
            if earlier is not None:
                self._models.resume(earlier.legacy, guess)
            try:
                model = (
                    self._models.first(x, cost.first_value)
                    if math.isfinite(cost.first_value)
                    else None
                )
            except TimeLimitError:
                raise StartError(
                    Status.MAX_TIME, Status.MAX_TIME.message, x, cost.first_value
                ) from None
            self._is_differentiated = math.isfinite(cost.first_value)
            if model is not None:
                return model
            failures.append(not_finite(x, cost.first_value, terrain.is_given(x)))
        raise failures[0]

    def must_begin_again(self, point: Array) -> bool:
        cost = [self._cost.function] if self._is_differentiated else []
        functions = [*cost, *self.terrain.system.functions]
        if not any([function.has_misled(point) for function in functions]):  # noqa: C419
            return False
        self.terrain.x0, self._earlier = point, None
        return True

    def cost(self, point: Array) -> float:
        return self._cost(point)

    def model(self, point: Array, cost: float) -> Model | None:
        return self._models.following(point, cost)

    def reconsider(self, model: Model) -> Model | None:
        if (kept := self._reviewer.before_step(cast(ConstrainedModel, model))) is None:
            return None
        if self._models.relay.is_crawling(kept) and not self.has_obstacle:
            return self._models.handed_over(kept, is_stalled=False) or kept
        return kept

    def review(self, model: Model, *, is_solution: bool) -> Model | None:
        return self._reviewer.before_end(cast(ConstrainedModel, model), is_solution=is_solution)

    def curvature_test(self, model: Model, max_products: int) -> tuple[Model, int] | None:
        """Where a product costs as much as a gradient, the test gets a small share of the run.

        A run that has hardly moved has learnt nothing of the curvature, and gets the whole test.
        """
        if isinstance(model, BarrierModel | ActiveSetModel):
            if self._models.curvature.secant is None and model.is_convex:
                return None
            here, gradient = model.balance.linearization, model.balance.euclidean_gradient
            model = self._models.on_curves(here, model.cost, gradient)
        gradients, is_by_differences = self.context.counts.gradients, self._cost.differences
        is_inherited = self._models.curvature.is_inherited
        has_learnt = gradients > 3 or (is_inherited and not self.terrain.is_given(model.point))
        if (is_by_differences or isinstance(model, ProgramModel)) and has_learnt:
            is_dear = is_by_differences or is_inherited
            share = max(2, gradients // 10) if is_dear else max(4, gradients // 4)
            max_products = min(max_products, share) if model.point.size > 6 else max_products
        return model.for_curvature_test(), max_products

    def meets_jump(self, arc: Arc, length: float) -> bool:
        """One that is larger than the cost itself is a wall, such as a penalty for failure."""
        last, first = self._models.last, self.context.scale.first_cost
        if not (isinstance(last, ProgramModel) and last.is_by_differences):
            return False
        height, gain = jump_ahead(arc, length), last.cost - arc(length)
        if not 0 < height <= abs(last.cost) + abs(first - last.cost):
            return False
        if height > min(gain, _GROSS_JUMP * abs(last.cost)):
            self._cost.jump = height
            self._cost.describe_noise(last)
        return height > gain

    @property
    def has_obstacle(self) -> bool:
        return self._reviewer.obstacle is not None

    def explain(self, status: Status) -> str:
        return self._reviewer.explain(status)

    def rescale(self, point: Array) -> bool:
        return self.terrain.rescale(point)

    def user_point(self, point: Array) -> Any:
        return self.terrain.insides.shaped(point)

    def coordinates(self, point: Array) -> Array:
        return point

    def violation(self, point: Array) -> float:
        return self.terrain.system.violation(point)

    def legacy(self) -> Legacy | None:
        return self._models.legacy() if self._is_differentiated else None

    def derivatives(self) -> dict[str, str]:
        if not self._is_differentiated:
            return {self._objective.definition.name: "not differentiated"}
        secant, system = self._models.curvature.secant, self.terrain.system
        by_secant, cost = secant is not None and secant.covers_constraints, self._cost.function
        sources = {function: function.describe(by_secant) for function in system.functions}
        described = {cost.name: cost.describe(secant is not None and secant.covers_cost)}
        return described | {
            member.name: member.describe(sources[member.function]) for member in system.members
        }
