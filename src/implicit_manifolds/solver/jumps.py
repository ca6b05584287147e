"""Find discontinuities of the cost: ahead of a line search, and around a point."""

import math
from collections.abc import Callable

import numpy as np

from implicit_manifolds.common.arrays import Array, norm
from implicit_manifolds.common.intervals import Box
from implicit_manifolds.geometry.probes import Probes
from implicit_manifolds.problem.iterate import Iterate
from implicit_manifolds.solver.steps.line_searches import Arc
from implicit_manifolds.solver.steps.model import StepModel

_HALVINGS = 6
# A jump of this share of the cost makes false minima, even if the step at hand gets past it.
_GROSS_JUMP = 1e-2
# A slack below this share of its variable has lost half its digits.
_FEW_DIGITS = 1e-8
# The length of the line through a point, each way, as a share of each variable's size.
_REACH = 1e-2
#: Off the run's path, a jump of a lower share of the cost is not worth a search for the trend.
SLIGHT_JUMP = 3e-4


def meets_jump(model: StepModel, arc: Arc, length: float) -> bool:
    """Say whether a discontinuity cut a line search to this length, so that the step fails.

    A jump that matters is recorded in `cost.jump`. One that is larger than the cost itself is a
    wall, such as a penalty for failure, and is ignored.
    """
    cost, first_cost = model.context.cost, model.context.scale.first_cost
    if not cost.is_by_differences or model.axes is None:
        return False
    height = _jump_ahead(arc, length, model.iterate.constraints.bounds)
    if not 0 < height <= abs(model.cost) + abs(first_cost - model.cost):
        return False
    gain = model.cost - arc(length)
    if height > min(gain, _GROSS_JUMP * abs(model.cost)):
        cost.jump = height
    return height > gain


def _jump_ahead(arc: Arc, length: float, bounds: Box) -> float:
    """Return the height of a jump just past the `length` that a line search kept, or 0."""

    def excess(at: float) -> float:
        return arc(at) - arc.initial_cost - arc.slope * at

    low = length
    high = min((tried for tried in arc.costs if tried > length), default=math.nan)
    height = excess(high) - excess(low) if high > low else 0.0
    is_sudden = low == 0 or height > 10 * abs(excess(low)) * (high / low) ** 2
    if not (is_sudden and 10 * arc.noise < height < math.inf):
        return 0.0
    for _ in range(_HALVINGS):
        middle = (low + high) / 2
        is_early = 2 * excess(middle) > excess(low) + excess(high)
        low, high = (low, middle) if is_early else (middle, high)
        if not excess(high) - excess(low) > height / 3:
            return 0.0
    points = [arc.point(at) for at in (low, high, 2 * high - low)]
    if not _is_unbroken(points):
        return 0.0
    # A pole on a bound is as sudden, but only where the slack changes by a good share of itself,
    # or is so small beside its variable that it changes in steps.
    before, after = (bounds.slack(np.asarray(point))[bounds.bounded] for point in points[:2])
    is_rounded = before < _FEW_DIGITS * np.abs(np.asarray(points[0]))[bounds.bounded]
    is_pole = (np.abs(after - before) > 0.1 * before * ~is_rounded).any()
    return 0.0 if is_pole else excess(high) - excess(low)


def jump_nearby(cost: Callable[[Array], float], iterate: Iterate) -> float:
    """Return the height of a jump on a line through the point, or 0. It takes 4 calls or more."""
    line = Probes(iterate).active_line(_REACH * iterate.variable_scale, 1.0)
    seen: dict[float, tuple[Array | None, float]] = {0.0: (iterate.x, iterate.cost)}

    def cost_at(position: float) -> float:
        if position not in seen:
            point = line(position)
            seen[position] = point, math.nan if point is None else cost(point)
        return seen[position][1]

    positions, highest = np.linspace(-1, 1, 5), 0.0
    for _ in range(1 + _HALVINGS):
        fourth_differences = np.abs(np.diff([cost_at(at) for at in positions], 4))
        # A kink's fourth difference halves each time. A jump's stays three times its height.
        height = float(fourth_differences.max()) / 3
        highest = max(highest, height)
        if not height > max(SLIGHT_JUMP * abs(iterate.cost), highest / 8):
            return 0.0
        worst = positions[np.argmax(fourth_differences) :][:5]
        positions = np.linspace(worst[0], worst[-1], 9)
    # One that is higher than the cost beside it is a wall, such as a penalty for failure.
    beside = min(abs(cost_at(at)) for at in worst)
    if height >= beside or not _is_unbroken([seen[at][0] for at in worst]):
        return 0.0
    return height * min(1.0, abs(iterate.cost) / beside)


def _is_unbroken(points: list[Array | None]) -> bool:
    """Say whether the points are evenly spaced on a line, to within a tenth of their spacing.

    They are not if the path itself jumps, as where restoration pins another row.
    """
    if any(point is None for point in points):
        return False
    moves = np.diff(np.array(points), axis=0)
    return norm(np.ravel(moves - moves[0])) <= 0.1 * norm(moves[0])
