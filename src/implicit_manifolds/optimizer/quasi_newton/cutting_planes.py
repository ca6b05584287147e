"""Descend along a kink of the cost by the proximal bundle method.

One gradient knows only one side of a kink. The tangent planes from many points know all of them.
"""

import math
from collections import deque

import numpy as np

from implicit_manifolds.common.arrays import TINY, Array, dense, max_norm
from implicit_manifolds.common.intervals import Box, join_boxes
from implicit_manifolds.geometry.linearization import Linearization
from implicit_manifolds.geometry.restoration import Restorer
from implicit_manifolds.linalg.quadratic import solve_quadratic
from implicit_manifolds.optimizer.constrained.cost import Cost
from implicit_manifolds.optimizer.constrained.model import ConstrainedModel
from implicit_manifolds.optimizer.constrained.terrain import Terrain
from implicit_manifolds.optimizer.quasi_newton.model import step_limits

# Each is a row of a dense quadratic program.
_MAX_PLANES = 100

#: A point, the cost there and its gradient.
Plane = tuple[Array, float, Array]


def slide(terrain: Terrain, cost: Cost, model: ConstrainedModel) -> tuple[Array, float]:
    """The lowest point found and its cost. All calls are at feasible points."""
    here, lowest, gradient = (
        model.balance.linearization,
        model.cost,
        model.balance.euclidean_gradient,
    )
    planes = deque([(here.x, lowest, gradient)], maxlen=_MAX_PLANES)
    stiffness = max_norm(gradient * here.variable_scale) + TINY
    for _ in range(min(30 + 10 * here.x.size, 3 * _MAX_PLANES)):
        step, promise = _step(here, lowest, list(planes), stiffness)
        if promise <= model.noise + 1e-12 * abs(lowest) or terrain.context.is_late:
            break
        x = Restorer(here)(here.system.bounds.clip(here.x + step))
        value = math.inf if x is None else cost(x)
        slope = (
            cost.gradient(x, value, is_rough=False) if x is not None and value < math.inf else None
        )
        if x is None or slope is None:
            stiffness *= 4
            continue
        planes.append((x, value, slope))
        share = (lowest - value) / promise
        stiffness *= 0.5 if share > 0.7 else 1.0 if share > 0 else 1.2
        if share > 0.01:
            here, lowest = terrain.linearize(x), value
    return here.x, lowest


def _step(
    here: Linearization, cost: float, planes: list[Plane], stiffness: float
) -> tuple[Array, float]:
    """The step that minimises the highest plane and a spring, and the gain that it promises."""
    points, values, slopes = map(np.array, zip(*planes, strict=True))
    drops = np.abs(cost - values - np.sum(slopes * (here.x - points), axis=1))
    (box, room), count = step_limits(here, 1.0), len(planes)
    # The last variable is the height of the highest plane. DAQP needs a little curvature on it.
    springs = np.append(stiffness / (here.variable_scale**2 + TINY), 1e-2 / stiffness)
    found = solve_quadratic(
        np.diag(springs),
        np.append(np.zeros(here.x.size), 1.0),
        join_boxes([box, Box(np.array([-np.inf]), np.array([np.inf]))]),
        np.block(
            [
                [dense(here.jacobian), np.zeros((here.values.size, 1))],
                [slopes, -np.ones((count, 1))],
            ]
        ),
        join_boxes([room, Box(np.full(count, -np.inf), drops)]),
        here.feasible_set.rank_tolerance,
    )
    return (0 * here.x, 0.0) if found is None else (found.x[:-1], -float(found.x[-1]))
