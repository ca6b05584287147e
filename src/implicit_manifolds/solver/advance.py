"""From a model to the next one: a line search along each step that it proposes."""

import math

from implicit_manifolds.solver.jumps import meets_jump
from implicit_manifolds.steps.choice import StepChoice
from implicit_manifolds.steps.line_searches import Arc, LineSearch, refine_by_parabolas
from implicit_manifolds.steps.model import Step, StepModel

# A step is shortened this often if a derivative is not finite at its end.
_MAX_RETREATS = 10


def take_step(
    choice: StepChoice, model: StepModel, line_search: LineSearch
) -> tuple[StepModel, Step] | None:
    """Return the next model and the step that led to it, or None if no step leads to one."""
    for step in model.steps():  # in the tangent space: section 3.2
        if (following := _follow(choice, model, step, line_search)) is not None:  # section 3.3
            return following, step
    return None


def _follow(
    choice: StepChoice, model: StepModel, step: Step, line_search: LineSearch
) -> StepModel | None:
    for retreats in range(_MAX_RETREATS):
        share = 0.25**retreats
        arc = Arc(model, step.vector * share if retreats else step.vector, model.context.cost.trial)
        if not -math.inf < arc.slope < 0:
            return None
        length = line_search.search(arc)
        is_blocked = (length or 0.0) < 0.2 and meets_jump(model, arc, length or 0.0)
        if is_blocked or length is None:
            return None
        # A step that the constraints have cut short cannot be extended.
        if model.wants_exact_search and (length < 1 or -arc.slope < 1.5 * step.curvature):
            length = refine_by_parabolas(arc, length)
        point, cost = arc.visit(length)
        if point is None or cost == math.inf:
            continue
        predicted = -length * (arc.slope + 0.5 * length * share**2 * step.curvature)
        ratio = (model.cost - cost + arc.noise) / (predicted + arc.noise) if predicted > 0 else 1.0
        model.learn(step, share * length / (arc.first_length or 1.0), ratio)
        if (following := choice.following(model, point, arc.plain_cost(length))) is not None:
            return following
    return None
