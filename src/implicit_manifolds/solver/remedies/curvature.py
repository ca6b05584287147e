"""Tell a minimum from a saddle, an inflection or a plateau, at a point that is stationary.

Negative curvature leads down. Where the curvature is about zero, a quadratic model proves nothing,
so the cost is compared with its values a finite way off.
"""

import math
from collections.abc import Sequence

import numpy as np

from implicit_manifolds.common.arrays import Array, any_of, norm
from implicit_manifolds.problem import tolerances
from implicit_manifolds.solver.remedies.remedy import Finding, Run
from implicit_manifolds.solver.steps.choice import StepChoice
from implicit_manifolds.solver.steps.line_searches import Arc
from implicit_manifolds.solver.steps.model import LowCurvature, Step, StepModel
from implicit_manifolds.solver.termination import Situation

_SADDLE_LENGTHS = [tolerances.FIRST_REACH / 4.0**power for power in range(20)]
# The distances of a look, in sizes of the variables: where it is flat, at a kink, and on a plateau.
_FLAT_LENGTHS = (1 / 2, 1 / 16, 1 / 128)
_RIDGE, _FURTHEST = 1e-4, 1e9
_PLATEAU_LENGTHS = (1.0, 2.0, 4.0, 8.0, 16.0, 32.0)


def leave_stationary_point(run: Run) -> Finding:
    """Test the curvature, and return a model at a lower point along it if there is one."""
    if not run.curvature_products or (run.model.is_certified and run.state.diagnosis):
        return None
    low = run.choice.low_curvature(run.model, _affordable_products(run))
    return _along_low_curvature(run.choice, low) or _leave_first_bounds(
        run, is_flat=bool(low.steps)
    )


def _affordable_products(run: Run) -> int:
    """Where a product costs as much as a gradient, the test gets a small share of the run.

    A run that has hardly moved has learnt nothing of the curvature, and gets the whole test.
    """
    model, hessians = run.model, run.choice.hessians
    gradients, is_expensive = model.context.counts.gradients, run.cost.gradient_is_expensive
    has_learnt = gradients > 3 or (hessians.is_inherited and not run.start.is_at(model.iterate))
    if not ((is_expensive or hessians.secant) and has_learnt and model.point.size > 6):
        return run.curvature_products
    is_dear = is_expensive or hessians.is_inherited
    share = max(2, gradients // 10) if is_dear else max(4, gradients // 4)
    return min(run.curvature_products, share)


def _leave_first_bounds(run: Run, *, is_flat: bool) -> StepModel | None:
    """Go on from inside, if the start's bounds were never left and the point is degenerate.

    A start at zero hides every product of variables from the gradient and the Hessian.
    """
    model, here, first = run.model, run.model.iterate, run.state.unmoved
    bounds = here.constraints.bounds
    if first is None or run.state.situation is not Situation.SOLVED or not bounds.has_curves:
        return None
    has_stayed = np.abs(here.x - first) <= tolerances.IDLE * here.variable_scale
    if not any_of(is_unseen := has_stayed & (bounds.slack(first) == 0) & bounds.bounded):
        return None
    duals = np.abs(here.residual[: here.x.size]) * here.variable_scale
    is_idle = any_of(is_unseen & (duals <= tolerances.IDLE * model.optimality.gradient_size))
    reached = np.count_nonzero(here.constraints.box.slack(here.w) <= tolerances.IDLE * here.scale)
    if not ((is_flat and is_idle) or (has_stayed.all() and reached > here.x.size)):
        return None
    return run.choice.from_inside(model)


def _along_low_curvature(choice: StepChoice, low: LowCurvature) -> StepModel | None:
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


def leave_ridge(run: Run) -> Finding:
    """Look beside a kink that bends down, where the mean of two slopes may pass for zero."""
    model, choice = run.model, run.choice
    if not (run.curvature_products and run.cost.may_be_on_ridge(model.point)):
        return None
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
    choice: StepChoice, model: StepModel, direction: Array, lengths: Sequence[float]
) -> StepModel | None:
    """Return the lowest of a few long steps, if it is clearly lower than the answer."""
    cost = model.context.cost
    margin = tolerances.STALL_ALLOWANCE * model.context.tolerance * model.optimality.gradient_size
    margin += 10 * model.noise + 10 * cost.noise

    def visit(length: float) -> tuple[Array | None, float]:
        point = model.retract(direction * length)
        return point, math.nan if point is None else cost.probe(point)

    def distance(point: Array | None) -> float:
        return 0.0 if point is None else norm(point - model.point)

    visits, length = [visit(length) for length in lengths], lengths[0]
    # Where the cost has not changed at all, the variables may be far larger than they seem.
    furthest = visits[0]
    while abs(furthest[1] - model.cost) <= margin and length < _FURTHEST:
        reach = distance(furthest[0])
        visits.append(furthest := visit(length := 1e3 * length))
        if distance(furthest[0]) < 100 * reach:  # the set ends here
            break
    lower = [(point, value) for point, value in visits if -math.inf < value < model.cost - margin]
    lowest, least = min(lower, key=lambda pair: pair[1], default=(None, math.nan))
    if lowest is None:
        return None
    model.context.scale.forget_slope()
    return choice.precise(model, lowest, least)
