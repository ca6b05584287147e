"""Optimal power flow on a made-up AC grid, in plain NumPy. Its sparsity is detected."""

import numpy as np
import scipy.optimize
from scipy.optimize import Bounds, NonlinearConstraint

from implicit_manifolds import minimize


def power_flow(buses):
    """A ring with chords, a generator at every third bus, and all in per-unit values."""
    rng, bus = np.random.default_rng(0), np.arange(buses)
    conductance, susceptance = rng.uniform([1, -15], [3, -8], (2 * buses, 2)).T
    demand, price, runs = rng.uniform(0.2, 0.6, buses), rng.uniform(10, 40, buses), bus % 3 == 0
    ends = np.r_[bus, bus], np.r_[bus + 1, bus + 5] % buses

    def flows(x, near, far):
        """The active and reactive power that enter each line at its near end."""
        angle, volts = x[:buses], x[buses : 2 * buses]
        delta, both = angle[near] - angle[far], volts[near] * volts[far]
        along, across = volts[near] ** 2 - both * np.cos(delta), both * np.sin(delta)
        return (
            conductance * along - susceptance * across,
            -susceptance * along - conductance * across,
        )

    def balance(x):
        sent, received = np.reshape(
            np.stack([*flows(x, *ends), *flows(x, *ends[::-1])]), (2, 2, 2, -1)
        )
        out = sent.sum(axis=1) + np.roll(received[:, 0], 1, 1) + np.roll(received[:, 1], 5, 1)
        return np.ravel(x[2 * buses :].reshape(2, -1) - out - np.outer([1, 0.3], demand))

    def loading(x):
        active, reactive = flows(x, *ends)
        return active**2 + reactive**2

    def cost(x):
        active = x[2 * buses : 3 * buses]
        return price @ active + 2 * active @ active

    swing = np.where(bus == 0, 0, np.inf)
    return {
        "fun": cost,
        "x0": np.repeat([0.0, 1.0, 0.0, 0.0], buses),
        "bounds": Bounds(
            np.r_[-swing, np.full(buses, 0.95), np.zeros(buses), -1.0 * runs],
            np.r_[swing, np.full(buses, 1.05), 2.5 * runs, 1.0 * runs],
        ),
        "constraints": [
            NonlinearConstraint(balance, 0, 0),
            NonlinearConstraint(loading, -np.inf, 0.5**2),
        ],
    }


if __name__ == "__main__":
    problem = power_flow(30)
    result = minimize(**problem, options={"disp": True})
    print("Price of power at each bus:", np.round(-result.multipliers[0][:30], 1))
    assert result.success
    assert np.count_nonzero(result.multipliers[1] > 1e-3) > 0  # some lines are congested
    reference = scipy.optimize.minimize(**problem, method="SLSQP", tol=1e-9)
    assert np.isclose(result.fun, reference.fun, rtol=1e-6)
