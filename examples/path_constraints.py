"""Bryson and Denham's control problem with 4,500 variables: turn a mass round short of a wall."""

import numpy as np
import pymanopt

from implicit_manifolds import LFPSQP, ImplicitManifold

WALL = 1 / 9


def turn_round(steps):
    """Each row of a plan holds the position and the speed reached, and the force that led there."""

    def dynamics(plan):
        position, speed, force = plan.T
        speeds = np.concatenate([[1.0], speed])
        moved = np.diff(np.concatenate([[0.0], position])) - (speeds[:-1] + speed) / (2 * steps)
        return np.concatenate([moved, np.diff(speeds) - force / steps, plan[-1, :2] - [0, -1]])

    plans = ImplicitManifold((steps, 3), c=dynamics, d=lambda plan: plan[:, 0] ** 2 - WALL**2)
    effort = pymanopt.function.autograd(plans)(lambda plan: np.mean(plan[:, 2] ** 2) / 2)
    return pymanopt.Problem(plans, effort)


if __name__ == "__main__":
    result = LFPSQP().run(turn_round(1500), initial_point=np.zeros((1500, 3)))
    assert result.success
    assert np.isclose(result.cost, 4 / (9 * WALL), rtol=1e-5)
    # The mass rests against the wall for the middle third of the time.
    assert np.allclose(result.point[500:1000, 0], WALL, atol=1e-5)
