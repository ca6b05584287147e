"""Find discontinuities of the cost, such as an adaptive solver's changing steps leave.

Between two jumps the cost is smooth, so nothing at a point betrays them. Both searches halve an
interval again and again: what is smooth fades, and a jump stays.
"""

import math
from collections.abc import Callable

import numpy as np

from implicit_manifolds.common.arrays import Array, norm
from implicit_manifolds.geometry.probing import Probes
from implicit_manifolds.optimizer.constrained.model import ConstrainedModel
from implicit_manifolds.optimizer.line_searches import Arc

_HALVINGS = 6
# The length of the line through a point, each way, as a share of each variable's size.
_REACH = 1e-2
#: Off the run's path, a jump of a lower share of the cost is not worth a search for the trend.
SLIGHT_JUMP = 3e-4


def jump_ahead(arc: Arc, length: float) -> float:
    """The height of one just past the `length` that a line search kept, or 0."""

    def excess(at: float) -> float:
        return arc(at) - arc.initial_cost - arc.slope * at

    low, high = length, min((each for each in arc.costs if each > length), default=math.nan)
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
    return excess(high) - excess(low) if _is_unbroken(points) else 0.0


def jump_nearby(cost: Callable[[Array], float], model: ConstrainedModel) -> float:
    """The height of one on a line through the point, or 0. A smooth cost takes four calls."""
    here = model.balance.linearization
    line = Probes(here).face_line(_REACH * here.variable_scale, 1.0)
    seen: dict[float, tuple[Array | None, float]] = {0.0: (here.x, model.cost)}

    def cost_at(position: float) -> float:
        if position not in seen:
            seen[position] = (point := line(position), math.nan if point is None else cost(point))
        return seen[position][1]

    positions, highest = np.linspace(-1, 1, 5), 0.0
    for _ in range(1 + _HALVINGS):
        fourths = np.abs(np.diff([cost_at(at) for at in positions], 4))
        # A kink's fourth difference halves each time. A jump's stays three times its height.
        height = float(fourths.max()) / 3
        if not height > max(SLIGHT_JUMP * abs(model.cost), (highest := max(highest, height)) / 8):
            return 0.0
        worst = positions[np.argmax(fourths) :][:5]
        positions = np.linspace(worst[0], worst[-1], 9)
    # One that is higher than the cost beside it is a wall, such as a penalty for failure.
    beside = min(abs(cost_at(at)) for at in worst)
    if height >= beside or not _is_unbroken([seen[at][0] for at in worst]):
        return 0.0
    return height * min(1.0, abs(model.cost) / beside)


def _is_unbroken(points: list[Array | None]) -> bool:
    """Of evenly spaced points. The path itself jumps where restoration pins another row."""
    if any(point is None for point in points):
        return False
    moves = np.diff(np.array(points), axis=0)
    return norm(np.ravel(moves - moves[0])) <= 0.1 * norm(moves[0])
