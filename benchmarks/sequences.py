"""Problems that are solved again and again with changed data.

Each is a generator of SciPy's arguments, which is sent the solution of the last.
"""

import numpy as np
import scipy.sparse as sp
from scipy.optimize import Bounds, LinearConstraint, NonlinearConstraint

SOLVES = 50
HORIZON, TICK = 30, 0.1


def mpc(has_derivatives):
    """A disturbed Van der Pol oscillator follows a wave, within limits on its force and speed.

    The variables are the positions, the speeds and the forces over the horizon.
    """
    rng, state = np.random.default_rng(0), np.zeros(2)
    weights, goal = np.repeat([10.0, 0.1, 0.1], HORIZON), np.zeros(3 * HORIZON)
    lower = np.repeat([-np.inf, -0.6, -1.2], HORIZON)
    upper = np.repeat([np.inf, np.inf, 1.2], HORIZON)

    def advance(position, speed, force):
        return position + TICK * speed, speed + TICK * (
            (1 - position**2) * speed - position + force
        )

    def before(x):
        position, speed, force = np.reshape(x, (3, -1))
        return np.append(state[0], position[:-1]), np.append(state[1], speed[:-1]), force

    def dynamics(x):
        return x[: 2 * HORIZON] - np.concatenate(advance(*before(x)))

    now, past = np.arange(HORIZON), np.arange(HORIZON - 1)
    rows = np.r_[
        now, now + HORIZON, now + HORIZON, past + 1, past + 1, np.tile(past + HORIZON + 1, 2)
    ]
    columns = np.r_[now, now + HORIZON, now + 2 * HORIZON, np.tile(np.r_[past, past + HORIZON], 2)]
    constant = np.repeat([1, 1, -TICK, -1, -TICK], [HORIZON] * 3 + [HORIZON - 1] * 2)
    curved = np.r_[past, past, past + HORIZON], np.r_[past, past + HORIZON, past]

    def jacobian(x):
        position, speed = x[past], x[past + HORIZON]
        slopes = TICK * (2 * position * speed + 1), -1 - TICK * (1 - position**2)
        return sp.csr_array((np.concatenate([constant, *slopes]), (rows, columns)))

    def hessian(x, multipliers):
        factor = 2 * TICK * multipliers[HORIZON + 1 :]
        entries = np.concatenate([factor * x[past + HORIZON], factor * x[past], factor * x[past]])
        return sp.csr_array((entries, curved), shape=(x.size, x.size))

    problem = {"fun": lambda x: weights @ (x - goal) ** 2, "x0": np.zeros(3 * HORIZON)}
    problem |= {"bounds": Bounds(lower, upper), "constraints": NonlinearConstraint(dynamics, 0, 0)}
    if has_derivatives:
        curvature = sp.diags_array(2 * weights, format="csr")
        problem |= {"jac": lambda x: 2 * weights * (x - goal), "hess": lambda x: curvature}
        problem["constraints"] = NonlinearConstraint(dynamics, 0, 0, jac=jacobian, hess=hessian)
    for step in range(SOLVES):
        goal[:HORIZON] = 0.6 * np.sin(1.5 * TICK * (step + np.arange(HORIZON)))
        plan = yield problem
        state[:] = advance(*state, plan[2 * HORIZON]) + 0.002 * rng.normal(size=2)


def frontier(has_derivatives):
    """The least variance of 100 assets, none short or above a tenth, as the mean return rises."""
    rng = np.random.default_rng(0)
    loadings, returns = rng.normal(size=(100, 5)), rng.uniform(0, 1, 100)
    covariance = loadings @ loadings.T + np.diag(rng.uniform(1, 10, 100))
    problem = {"fun": lambda x: x @ covariance @ x / 2, "x0": np.full(100, 0.01)}
    problem["bounds"] = Bounds(np.zeros(100), np.full(100, 0.1))
    if has_derivatives:
        problem |= {"jac": lambda x: covariance @ x, "hess": lambda x: covariance}
    rows = np.vstack([np.ones(100), returns])
    for target in np.linspace(0.55, 0.9, SOLVES):
        levels = np.array([1, target])
        if has_derivatives:
            yield problem | {"constraints": LinearConstraint(rows, levels, levels)}
        else:
            yield problem | {"constraints": NonlinearConstraint(lambda x: rows @ x, levels, levels)}
