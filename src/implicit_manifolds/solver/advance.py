"""From a model to the next one: a line search along each step that it proposes."""

import math

from implicit_manifolds.solver.jumps import meets_jump
from implicit_manifolds.solver.steps.choice import StepChoice
from implicit_manifolds.solver.steps.line_searches import Arc, LineSearch, refine_by_parabolas
from implicit_manifolds.solver.steps.model import Step, StepModel

# A step is shortened this often if a derivative is not finite at its end.
_MAX_RETREATS = 10
# A step that took more Hessian products than this is worth a correction before it is shortened.
_EXPENSIVE_PRODUCTS = 20
_MAX_CORRECTIONS = 3


def take_step(choice: StepChoice, model: StepModel, line_search: LineSearch) -> StepModel | None:
    """Return the next model, or None if no step leads to one."""
    for step in model.steps():  # in the tangent space: section 3.2
        if (following := _follow(choice, model, step, line_search)) is not None:  # section 3.3
            return following
    return None


def _follow(
    choice: StepChoice, model: StepModel, step: Step, line_search: LineSearch
) -> StepModel | None:
    """Search along one step, and return the model at the accepted point, or None."""
    for retreats in range(_MAX_RETREATS):
        share = 0.25**retreats
        arc = Arc(model, step.vector * share if retreats else step.vector, model.context.cost.trial)
        if not -math.inf < arc.slope < 0:
            return None
        if not retreats and (following := _along_valley(choice, model, step, arc)) is not None:
            return following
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
        model.learn(
            step, share * length / (arc.first_length or 1.0), _gain_ratio(arc, cost, predicted)
        )
        if (following := choice.after_step(model, point, arc.plain_cost(length))) is not None:
            return following
    return None


def _along_valley(choice: StepChoice, model: StepModel, step: Step, arc: Arc) -> StepModel | None:
    """Take an expensive step whole, with a second-order correction where it gains too little.

    A straight step climbs the wall of a curved valley. The trust radius would stay short, and CG
    would find the same flat direction again at every step.
    """
    if step.products <= _EXPENSIVE_PRODUCTS:
        return None
    point, cost = arc.visit(1.0)
    predicted = -arc.slope - 0.5 * step.curvature
    if point is None or cost == math.inf or _gain_ratio(arc, cost, predicted) > 0.75:
        return None
    for _ in range(_MAX_CORRECTIONS):
        trial = choice.trial(model, point, cost)
        correction = None if trial is None else trial.valley_step(step)
        if trial is None or correction is None:
            return None
        point, cost = Arc(trial, correction, model.context.cost.trial).visit(1.0)
        if point is None or not cost < trial.cost:
            return None
        if (ratio := _gain_ratio(arc, cost, predicted)) > 0.1:
            break
    else:
        return None
    model.learn(step, 1.0, ratio)
    return choice.after_step(model, point, cost)


def _gain_ratio(arc: Arc, cost: float, predicted: float) -> float:
    """Return (actual gain + noise) / (predicted gain + noise), or 1 if none was predicted."""
    gain = arc.initial_cost - cost
    return (gain + arc.noise) / (predicted + arc.noise) if predicted > 0 else 1.0
