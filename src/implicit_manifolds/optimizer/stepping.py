"""From a model and a step to the next model: the line search, and the bound on the next step."""

import math
from collections.abc import Callable

from implicit_manifolds.optimizer.directions import GradientDirection, negative_curvature
from implicit_manifolds.optimizer.line_searches import Arc, LineSearch
from implicit_manifolds.optimizer.model import Model, Point, Step
from implicit_manifolds.optimizer.quasi_newton.searches import cross_kink, refine_by_parabolas
from implicit_manifolds.optimizer.spaces.interface import Space

# A step is shortened this often if a derivative is not finite at its end.
_MAX_RETREATS = 10
_ESCAPE_LENGTHS = [4.0**-power for power in range(20)]
# Below this step bound the variables' sizes are measured anew, but at most once in so many steps.
_COLLAPSED_BOUND = 1e-3
_RESCALE_INTERVAL = 10


class Stepper:
    """It owns the run's Progress. `cost` is called at its trial points."""

    def __init__(
        self,
        space: Space,
        cost: Callable[[Point], float],
        line_search: LineSearch,
        curvature_products: int,
    ) -> None:
        self._space, self._cost, self._progress = space, cost, space.context.progress
        self._line_search, self._curvature_products = line_search, curvature_products
        self._steps_until_rescale = 0

    def restart(self, model: Model) -> None:
        """Forget the last steps, which did not lead to this model."""
        progress = self._progress
        progress.step_bound = model.initial_step_bound
        progress.previous_gradient_norm = progress.steps_since_cut = math.inf

    def search(self, model: Model, step: Step) -> Model | None:
        """The next iterate, or None if neither the step nor the gradient leads to one."""
        following = self._follow(model, step)
        if following is None and model.own_step is None:
            # A user's direction or preconditioner may fail where the gradient does not.
            self._progress.step_bound = min(self._progress.step_bound, model.initial_step_bound)
            following = self._follow(model, GradientDirection().step(model))
        self._progress.previous_gradient_norm = model.gradient_norm
        return following

    def escape(self, model: Model) -> Model | None:
        """A lower point along negative curvature, if the point is a saddle or a maximum."""
        products = self._curvature_products
        if not products or (test := self._space.curvature_test(model, products)) is None:
            return None
        model = test[0]
        if (step := negative_curvature(*test)) is None:
            return None
        for length in _ESCAPE_LENGTHS:
            expected = -0.5 * step.curvature * length**2
            if expected < max(100 * model.noise, model.context.tolerance**2 * abs(model.cost)):
                break
            for sign in (1.0, -1.0):
                point, cost = Arc(model, step.vector, self._cost).visit(sign * length)
                is_lower = cost < model.cost - 0.01 * expected - model.noise
                if is_lower and (following := self._space.model(point, cost)) is not None:
                    self._progress.step_bound = length
                    return following
        return None

    def rescaled(self, model: Model) -> Model:
        """A step bound that has collapsed may mean that a variable's size is far off."""
        self._steps_until_rescale -= 1
        is_collapsed = self._progress.step_bound <= _COLLAPSED_BOUND and model.own_step is None
        if not is_collapsed or self._steps_until_rescale > 0:
            return model
        self._steps_until_rescale = _RESCALE_INTERVAL
        if not self._space.rescale(model.point):
            return model
        self._progress.step_bound = 0.5
        return self._space.model(model.point, model.cost) or model

    def _follow(self, model: Model, step: Step) -> Model | None:
        for retreats in range(_MAX_RETREATS):
            share = 0.25**retreats
            arc = Arc(model, step.vector * share if retreats else step.vector, self._cost)
            if not -math.inf < arc.slope < 0:
                return None
            length = self._line_search.search(arc)
            is_blocked = (length or 0.0) < 0.2 and self._space.meets_jump(arc, length or 0.0)
            if is_blocked or length is None:
                return None
            # A step that the constraints have cut short cannot be extended.
            if model.is_near_kink:
                length = cross_kink(arc, length)
            elif model.wants_exact_search and (length < 1 or -arc.slope < 1.5 * step.curvature):
                length = refine_by_parabolas(arc, length)
            point, cost = arc.visit(length)
            if cost == math.inf:
                continue
            ratio = _agreement(model, step, length * share, model.cost - cost)
            self._update_bound(
                model.norm(step.vector), share * length / (arc.first_length or 1.0), ratio
            )
            if (following := self._space.model(point, arc.plain_cost(length))) is not None:
                return following
        return None

    def _update_bound(self, proposed: float, kept: float, ratio: float) -> None:
        """`kept` is the share of its first trial that the line search settled on."""
        progress, taken = self._progress, kept * proposed
        progress.steps_since_cut = 0 if kept < 0.2 else progress.steps_since_cut + 1
        progress.poor_steps += kept < 1 or ratio < 0.25
        bound = progress.step_bound
        if ratio < 0.25:
            bound = 0.5 * taken
        elif kept < 1:
            bound = taken if ratio < 0.75 else 2 * taken
        elif ratio > 0.75:
            bound = max(bound, (4 if abs(ratio - 1) < 0.05 else 2) * taken)
        progress.step_bound = min(max(bound, 1e-14), 1e50)


def _agreement(model: Model, step: Step, length: float, decrease: float) -> float:
    """The actual decrease over the predicted one."""
    predicted = -length * (model.inner(model.gradient, step.vector) + 0.5 * length * step.curvature)
    return (decrease + model.noise) / (predicted + model.noise) if predicted > 0 else 1.0
