"""Steer a car round an obstacle, and stop the solver early: the plan can still be driven."""

import numpy as np
import pymanopt

from implicit_manifolds import LFPSQP, ImplicitManifold, Status

STEPS, GOAL, OBSTACLE, RADIUS = 30, np.array([4.0, 0.0]), np.array([2.0, 0.0]), 1.0


def moves(plan):
    """Each row of a plan holds the x and y reached, and the heading and distance driven."""
    return np.column_stack([np.cos(plan[:, 2]), np.sin(plan[:, 2])]) * plan[:, 3:]


def dynamics(plan):
    positions = np.concatenate([np.zeros((1, 2)), plan[:, :2]])
    return np.concatenate([np.diff(positions, axis=0) - moves(plan), positions[-1:] - GOAL])


plans = ImplicitManifold(
    (STEPS, 4),
    c=dynamics,
    d=lambda plan: np.sum((plan[:, :2] - OBSTACLE) ** 2, axis=1),
    d_bounds=(RADIUS**2, None),
    bounds=([None, None, -1.5, 0], [None, None, 1.5, 0.5]),
)


@pymanopt.function.autograd(plans)
def effort(plan):
    return STEPS * np.sum(plan[:, 3] ** 2)


time = np.linspace(0, 1, STEPS + 1)[1:]
sketch = np.column_stack([4 * time, 2 * np.sin(np.pi * time), np.cos(np.pi * time), 0 * time + 0.2])
problem = pymanopt.Problem(plans, effort)
early = LFPSQP(max_iterations=2).run(problem, initial_point=sketch)
final = LFPSQP().run(problem, initial_point=early.point)

driven = np.cumsum(moves(early.point), axis=0)
assert early.status == Status.MAX_ITERATIONS
assert np.linalg.norm(driven[-1] - GOAL) < 1e-8
assert np.linalg.norm(driven - OBSTACLE, axis=1).min() > RADIUS - 1e-8
# The shortest way is two tangents and an arc.
assert final.success
assert abs(np.sqrt(final.cost) - (2 * np.sqrt(3) + np.pi / 3)) < 5e-3
