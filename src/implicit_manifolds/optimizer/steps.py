"""From a model and a step to the next model: the line search, and the next trust radius."""

import math

from implicit_manifolds.optimizer.directions import GradientDirection, negative_curvature
from implicit_manifolds.optimizer.line_searches import Arc, LineSearch, refine_by_parabolas
from implicit_manifolds.optimizer.model import Model, Step
from implicit_manifolds.optimizer.space import Space

# A step is shortened this often if a derivative is not finite at its end.
_MAX_RETREATS = 10
_SADDLE_LENGTHS = [4.0**-power for power in range(20)]


def take_step(space: Space, model: Model, step: Step, line_search: LineSearch) -> Model | None:
    """The next iterate, or None if neither the step nor the gradient leads to one."""
    progress, following = model.progress, _follow(space, model, step, line_search)
    if following is None and model.own_step is None:
        # A user's direction or preconditioner may fail where the gradient does not.
        progress.trust_radius = min(progress.trust_radius, model.initial_trust_radius)
        following = _follow(space, model, GradientDirection().step(model), line_search)
    if model.own_step is None:
        progress.previous_gradient_norm = model.gradient_norm
    return following


def leave_saddle(space: Space, model: Model, max_products: int) -> Model | None:
    """A lower point along negative curvature, if the point is a saddle or a maximum."""
    if not max_products or (test := space.curvature_test(model, max_products)) is None:
        return None
    model = test[0]
    if (step := negative_curvature(*test)) is None:
        return None
    for length in _SADDLE_LENGTHS:
        expected = -0.5 * step.curvature * length**2
        if expected < max(100 * model.noise, model.context.tolerance**2 * abs(model.cost)):
            break
        for sign in (1.0, -1.0):
            point, cost = Arc(model, step.vector, space.trial_cost).visit(sign * length)
            is_lower = cost < model.cost - 0.01 * expected - model.noise
            if is_lower and (following := space.model(point, cost)) is not None:
                return following
    return None


def _follow(space: Space, model: Model, step: Step, line_search: LineSearch) -> Model | None:
    for retreats in range(_MAX_RETREATS):
        share = 0.25**retreats
        arc = Arc(model, step.vector * share if retreats else step.vector, space.trial_cost)
        if not -math.inf < arc.slope < 0:
            return None
        length = line_search.search(arc)
        is_blocked = (length or 0.0) < 0.2 and space.meets_jump(arc, length or 0.0)
        if is_blocked or length is None:
            return None
        # A step that the constraints have cut short cannot be extended.
        if model.wants_exact_search and (length < 1 or -arc.slope < 1.5 * step.curvature):
            length = refine_by_parabolas(arc, length)
        point, cost = arc.visit(length)
        if cost == math.inf:
            continue
        predicted = -length * (arc.slope + 0.5 * length * share**2 * step.curvature)
        ratio = (model.cost - cost + arc.noise) / (predicted + arc.noise) if predicted > 0 else 1.0
        kept = share * length / (arc.first_length or 1.0)
        model.progress.update(model.norm(step.vector), kept, ratio)
        if (following := space.model(point, arc.plain_cost(length))) is not None:
            return following
    return None
