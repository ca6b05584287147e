"""Tell a minimum from a saddle, an inflection or a plateau, at a point that is stationary.

Negative curvature leads down. Where the curvature is about zero, a quadratic model proves nothing,
so the cost is compared with its values a finite way off.
"""

import math
from collections.abc import Sequence

import numpy as np

from implicit_manifolds.common.arrays import TINY, Array, max_norm
from implicit_manifolds.problem import tolerances
from implicit_manifolds.solver.steps.choice import StepChoice
from implicit_manifolds.solver.steps.line_searches import Arc
from implicit_manifolds.solver.steps.model import LowCurvature, Step, StepModel

_SADDLE_LENGTHS = [4.0**-power for power in range(20)]
# The distances of a look, in sizes of the variables: where it is flat, at a kink, and on a plateau.
_FLAT_LENGTHS = (1 / 2, 1 / 16, 1 / 128)
_RIDGE = 1e-4
_PLATEAU_LENGTHS = (1.0, 2.0, 4.0, 8.0, 16.0, 32.0)


def leave_stationary_point(choice: StepChoice, low: LowCurvature) -> StepModel | None:
    """Return a model at a lower point along the low curvature, if there is one."""
    model, steps, plateau = low
    if steps and steps[0].curvature < 0 and (found := _leave_saddle(choice, model, steps[0])):
        return found
    if plateau is not None and (found := _look(choice, model, plateau.vector, _PLATEAU_LENGTHS)):
        return found
    if not steps:
        return None
    # A mix in general position meets any cubic term in the flat directions, one way or the other.
    shares = np.random.default_rng(0).uniform(0.5, 1.0, len(steps))
    mix = shares @ np.array([step.vector for step in steps]) / np.linalg.norm(shares)
    return _look(choice, model, mix, _FLAT_LENGTHS) or _look(choice, model, -mix, _FLAT_LENGTHS)


def leave_ridge(choice: StepChoice, model: StepModel) -> StepModel | None:
    """Return a model at a lower point close by, if the cost falls on both sides of its tangent."""
    curves = choice.on_curves(model.iterate)
    direction = curves.random_vector(np.random.default_rng(0))
    if not (length := curves.norm(direction)) > 0:
        return None
    ends = [curves.retract(direction * (sign * _RIDGE / length)) for sign in (1, -1)]
    costs = [math.nan if end is None else model.context.cost.probe(end) for end in ends]
    margin = _RIDGE**1.5 * model.optimality.gradient_size + 10 * model.noise
    if not sum(costs) - 2 * model.cost < -margin or (end := ends[int(np.argmin(costs))]) is None:
        return None
    model.context.scale.forget_slope()
    return choice.precise(curves, end, min(costs))


def look_past_answer(
    choice: StepChoice, model: StepModel, before: StepModel, step: Step
) -> StepModel | None:
    """Extend the `step` that led here from `before`, for steps halve their way to an inflection."""
    moved = max_norm((model.point - before.point) / (model.iterate.variable_scale + TINY))
    lengths = [length / moved for length in _FLAT_LENGTHS if length > 4 * moved > 0]
    return _look(choice, before, step.vector, lengths, model)


def _leave_saddle(choice: StepChoice, model: StepModel, step: Step) -> StepModel | None:
    for length in _SADDLE_LENGTHS:
        expected = -0.5 * step.curvature * length**2
        if expected < max(100 * model.noise, model.context.tolerance**2 * abs(model.cost)):
            break
        for sign in (1.0, -1.0):
            point, cost = Arc(model, step.vector, model.context.cost.trial).visit(sign * length)
            if point is None or not cost < model.cost - 0.01 * expected - model.noise:
                continue
            if (following := choice.following(model, point, cost)) is not None:
                return following
    return None


def _look(
    choice: StepChoice,
    model: StepModel,
    direction: Array,
    lengths: Sequence[float],
    answer: StepModel | None = None,
) -> StepModel | None:
    """Return the lowest of a few long steps, if it is clearly lower than the answer."""
    answer, cost = answer or model, model.context.cost
    margin = tolerances.STALL_ALLOWANCE * model.context.tolerance * answer.optimality.gradient_size
    lowest, enough = None, answer.cost - 10 * answer.noise - 10 * cost.noise - margin
    for length in lengths:
        point = model.retract(direction * length)
        if point is not None and -math.inf < (value := cost.probe(point)) < enough:
            lowest, enough = point, value
    if lowest is None:
        return None
    model.context.scale.forget_slope()
    return choice.precise(answer, lowest, enough)
