"""Problems that are solved again and again with changed data.

Each is a generator of SciPy's arguments, which is sent the solution of the last.
"""

import numpy as np
import scipy.sparse as sp
from scipy.optimize import Bounds, NonlinearConstraint

SOLVES = 50
HORIZON, TICK = 60, 0.05


def mpc(has_derivatives):
    """Swing up a disturbed pendulum whose motor is too weak to lift it at once.

    The variables are the angles from upright, the speeds and the torques over the horizon.
    """
    rng, state = np.random.default_rng(0), np.array([2.8, 0.0])
    weights = np.repeat([1.0, 0.1, 0.05], HORIZON)
    upper = np.repeat([np.inf, 5.0, 4.0], HORIZON)

    def advance(angle, speed, torque):
        return angle + TICK * speed, speed + TICK * (9.81 * np.sin(angle) - 0.5 * speed + torque)

    def dynamics(x):
        angle, speed, torque = np.reshape(x, (3, -1))
        before = np.append(state[0], angle[:-1]), np.append(state[1], speed[:-1])
        return x[: 2 * HORIZON] - np.concatenate(advance(*before, torque))

    eye, earlier = sp.eye_array(HORIZON), sp.eye_array(HORIZON, k=-1)
    blocks = [
        [eye - earlier, -TICK * earlier, None],
        [earlier, eye - (1 - TICK / 2) * earlier, -TICK * eye],
    ]
    pattern = sp.csr_array(sp.block_array(blocks))
    by_angle = pattern.indptr[HORIZON + 1 : -1]  # the first entry of each later row of speeds

    def jacobian(x):
        matrix = pattern.copy()
        matrix.data[by_angle] = -TICK * 9.81 * np.cos(x[: HORIZON - 1])
        return matrix

    def hessian(x, multipliers):
        bends = TICK * 9.81 * np.sin(x[: HORIZON - 1]) * multipliers[HORIZON + 1 :]
        return sp.diags_array(np.append(bends, np.zeros(2 * HORIZON + 1)))

    problem = {
        "fun": lambda x: weights @ x**2,
        "bounds": Bounds(-upper, upper),
        "x0": np.zeros(upper.size),
    }
    problem["constraints"] = NonlinearConstraint(dynamics, 0, 0)
    if has_derivatives:
        curvature = sp.diags_array(2 * weights)
        problem |= {"jac": lambda x: 2 * weights * x, "hess": lambda x: curvature}
        problem["constraints"] = NonlinearConstraint(dynamics, 0, 0, jac=jacobian, hess=hessian)
    for _ in range(SOLVES):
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
    given = {"jac": lambda x: rows, "hess": lambda x, _: sp.csr_array((100, 100))}
    for target in np.linspace(0.55, 0.9, SOLVES):
        levels, derivatives = np.array([1, target]), given if has_derivatives else {}
        yield problem | {
            "constraints": NonlinearConstraint(lambda x: rows @ x, levels, levels, **derivatives)
        }
