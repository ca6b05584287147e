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
# All distances are in sizes of the variables. These are probed along flat directions.
_FLAT_LENGTHS = (1 / 2, 1 / 16, 1 / 128)
# The distance of the two probes beside a kink.
_RIDGE = 1e-4
# Probes stop growing past this distance, even if the cost has not changed.
_FURTHEST = 1e9
# The distances of the probes across a plateau.
_PLATEAU_LENGTHS = (1.0, 2.0, 4.0, 8.0, 16.0, 32.0)


def leave_stationary_point(run: Run) -> Finding:
    """Test the curvature, and return a model at a lower point along it if there is one."""
    if not run.curvature_products or (run.model.is_certified and run.state.diagnosis):
        return None
    low = run.choice.low_curvature(run.model, _affordable_products(run))
    lower = _along_low_curvature(run.choice, low)
    return lower or _leave_first_bounds(run, is_flat=bool(low.steps))


def _affordable_products(run: Run) -> int:
    """Return how many Hessian products the test of curvature may take.

    Where a product costs as much as a gradient, the test gets a small share of the run. A run that
    has hardly moved has learnt nothing of the curvature, and gets the whole test.
    """
    model, hessians = run.model, run.choice.hessians
    gradients, is_expensive = model.context.counts.gradients, run.cost.gradient_is_expensive
    has_learnt = gradients > 3 or (hessians.is_inherited and not run.start.is_at(model.iterate))
    if not ((is_expensive or hessians.secant) and has_learnt and model.point.size > 6):
        return run.curvature_products
    is_frugal = is_expensive or hessians.is_inherited
    share = max(2, gradients // 10) if is_frugal else max(4, gradients // 4)
    return min(run.curvature_products, share)


def _leave_first_bounds(run: Run, *, is_flat: bool) -> StepModel | None:
    """Go on from inside, if the start's bounds were never left and the point is degenerate.

    A start at zero hides every product of variables from the gradient and the Hessian.
    """
    model, iterate, first = run.model, run.model.iterate, run.state.unmoved
    bounds = iterate.constraints.bounds
    if first is None or run.state.situation is not Situation.SOLVED or not bounds.has_curves:
        return None
    has_stayed = np.abs(iterate.x - first) <= tolerances.IDLE * iterate.variable_scale
    is_unseen = has_stayed & (bounds.slack(first) == 0) & bounds.bounded
    if not any_of(is_unseen):
        return None
    duals = np.abs(iterate.residual[: iterate.x.size]) * iterate.variable_scale
    is_idle = any_of(is_unseen & (duals <= tolerances.IDLE * model.optimality.gradient_size))
    reached = np.count_nonzero(
        iterate.constraints.box.slack(iterate.w) <= tolerances.IDLE * iterate.scale
    )
    if not ((is_flat and is_idle) or (has_stayed.all() and reached > iterate.x.size)):
        return None
    return run.choice.from_inside(model)


def _along_low_curvature(choice: StepChoice, low: LowCurvature) -> StepModel | None:
    """Seek a lower model along negative curvature, across a plateau, and along flat directions."""
    model, steps, plateau = low
    if steps and steps[0].curvature < 0 and (lower := _leave_saddle(choice, model, steps[0])):
        return lower
    if plateau is not None and (lower := _look(choice, model, plateau.vector, _PLATEAU_LENGTHS)):
        return lower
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
    length = curves.norm(direction)
    if not length > 0:
        return None
    ends = [curves.retract(direction * (sign * _RIDGE / length)) for sign in (1, -1)]
    costs = [math.nan if end is None else model.context.cost.probe(end) for end in ends]
    margin = _RIDGE**1.5 * model.optimality.gradient_size + 10 * model.noise
    if not sum(costs) - 2 * model.cost < -margin:
        return None
    if (end := ends[int(np.argmin(costs))]) is None:
        return None
    model.context.scale.forget_slope()
    return choice.precise_model(curves, end, min(costs))


def _leave_saddle(choice: StepChoice, model: StepModel, step: Step) -> StepModel | None:
    """Backtrack both ways along curvature κ < 0, until a length t gains 1% of −κ t² / 2."""
    for length in _SADDLE_LENGTHS:
        expected = -0.5 * step.curvature * length**2
        if expected < max(100 * model.noise, model.context.tolerance**2 * abs(model.cost)):
            break
        for sign in (1.0, -1.0):
            point, cost = Arc(model, step.vector, model.context.cost.trial).visit(sign * length)
            if point is None or not cost < model.cost - 0.01 * expected - model.noise:
                continue
            if (following := choice.after_step(model, point, cost)) is not None:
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

    visits = [visit(length) for length in lengths]
    length = lengths[0]
    # Where the cost has not changed at all, the variables may be far larger than they seem.
    furthest = visits[0]
    while abs(furthest[1] - model.cost) <= margin and length < _FURTHEST:
        reach = distance(furthest[0])
        length = 1e3 * length
        furthest = visit(length)
        visits.append(furthest)
        if distance(furthest[0]) < 100 * reach:  # the set ends here
            break
    lower = [(point, value) for point, value in visits if -math.inf < value < model.cost - margin]
    lowest, least = min(lower, key=lambda pair: pair[1], default=(None, math.nan))
    if lowest is None:
        return None
    model.context.scale.forget_slope()
    return choice.precise_model(model, lowest, least)
