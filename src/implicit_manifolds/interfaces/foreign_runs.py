"""Run one of Pymanopt's own optimizers from one start, and tell whether it reached a minimum."""

import math
from typing import Any

from pymanopt import Problem
from pymanopt.optimizers import NelderMead, ParticleSwarm
from pymanopt.optimizers.optimizer import Optimizer, OptimizerResult

# The members of a population start this far from the start.
_SPREAD = 0.3
# An answer is compared with points this far from it.
_PROBE = 1e-3


def run_foreign(
    optimizer: Optimizer, problem: Problem, start: Any
) -> tuple[OptimizerResult, str | None]:
    """Return the result of a run, and the reason why it is no minimum, or None if it is one."""
    manifold = problem.manifold
    has_population = isinstance(optimizer, NelderMead | ParticleSwarm)
    if has_population:
        # Pymanopt 2.2's NelderMead refuses a simplex of dim + 1 points, and takes any larger one.
        count = manifold.dim + 2
        if isinstance(optimizer, ParticleSwarm):
            count = vars(optimizer).get("_population_size") or min(40, 10 * manifold.dim)
        steps = (manifold.random_tangent_vector(start) * _SPREAD for _ in range(count - 1))
        start = [start, *(manifold.retraction(start, step) for step in steps)]
    result = optimizer.run(problem, initial_point=start)
    if not math.isfinite(result.cost):
        return result, f"The cost is {result.cost}."
    # A run may converge and still end at a limit, or end by a small step far from a minimum.
    if "min grad norm" in result.stopping_criterion or _is_lowest_nearby(problem, result):
        return result, None
    return result, f"{result.stopping_criterion} There are lower points close by."


def _is_lowest_nearby(problem: Problem, result: OptimizerResult) -> bool:
    """Say whether no probe is lower: along steepest descent, or else along random lines."""
    manifold, point = problem.manifold, result.point
    try:
        gradient = problem.riemannian_gradient(point)
        directions = [gradient * (-1 / (manifold.norm(point, gradient) or 1.0))]
    except NotImplementedError:
        lines = [manifold.random_tangent_vector(point) for _ in range(2 * manifold.dim)]
        directions = [line * sign for line in lines for sign in (1.0, -1.0)]
    costs = (
        problem.cost(manifold.retraction(point, direction * _PROBE)) for direction in directions
    )
    return all(cost >= result.cost - 1e-12 * abs(result.cost) for cost in costs)
