"""Cheap problems, each a function of the round in which its data are solved for."""

import numpy as np

BUDGET = {"type": "eq", "fun": lambda w: np.sum(w) - 1}
RETURNS = np.random.default_rng(0).normal(2e-3, 0.01, (400, 10)) + np.random.default_rng(1).normal(
    0, 0.01, (400, 1)
)


def hs71(k):
    return {
        "fun": lambda x: x[0] * x[3] * np.sum(x[:3]) + x[2],
        "x0": [1, 5, 5, 1],
        "bounds": [(1, 5)] * 4,
        "constraints": [
            {"type": "eq", "fun": lambda x: x @ x - 40 - k / 50},
            {"type": "ineq", "fun": lambda x: np.prod(x) - 25},
        ],
    }


def hs71_with_gradients(k):
    arguments = hs71(k)
    arguments["jac"] = lambda x: np.array(
        [x[3] * (x[0] + np.sum(x[:3])), x[0] * x[3], x[0] * x[3] + 1, x[0] * np.sum(x[:3])]
    )
    arguments["constraints"][0]["jac"] = lambda x: 2 * x
    arguments["constraints"][1]["jac"] = lambda x: np.prod(x) / x
    return arguments


def household(k):
    wealth = 1 + k / 20
    return {
        "fun": lambda x: (
            -np.log(x[0]) + 0.5 * x[1] ** 2 - 0.95 * np.log(0.1 + wealth + x[1] - x[0])
        ),
        "x0": [0.5, 0.5],
        "bounds": [(0.01, 10), (0, 1)],
        "constraints": {"type": "ineq", "fun": lambda x: wealth + x[1] - x[0]},
    }


def backtest(k):
    window = RETURNS[k : k + 250]
    mean, covariance = 252 * window.mean(axis=0), 252 * np.cov(window.T)
    return {
        "fun": lambda w: -(w @ mean) / np.sqrt(w @ covariance @ w),
        "x0": np.full(10, 0.1),
        "bounds": [(0, 0.4)] * 10,
        "constraints": BUDGET,
    }


def can(k):
    return {
        "fun": lambda x: 2 * np.pi * x[0] * (x[0] + x[1]),
        "x0": [3.0, 10.0],
        "bounds": [(1, 10), (1, 30)],
        "constraints": {"type": "eq", "fun": lambda x: np.pi * x[0] ** 2 * x[1] - 330 - k},
    }


def arm(k):
    goal = np.array([2 + 0.5 * np.cos(k / 20), 1 + 0.5 * np.sin(k / 20)])

    def hand(q):
        angles = np.cumsum(q)
        return np.array([np.sum(np.cos(angles)), np.sum(np.sin(angles))]) * 0.6

    return {
        "fun": lambda q: np.sum((q - 0.2) ** 2),
        "x0": np.full(6, 0.2),
        "bounds": [(-1, 1)] * 6,
        "constraints": {"type": "eq", "fun": lambda q: hand(q) - goal},
    }


def cruise(k):
    def cost(pedal):
        speed, total = 20 + k / 20, 0.0
        for u in pedal:
            speed += 0.5 * (2 * u - 0.002 * speed**2)
            total += (speed - 25) ** 2 + 3 * u**2
        return total

    return {
        "fun": cost,
        "x0": np.zeros(12),
        "bounds": [(-1, 1)] * 12,
        "constraints": {"type": "ineq", "fun": lambda u: 0.04 - np.diff(u) ** 2},
    }


def decay_fit(k):
    t = np.linspace(0, 4, 50)
    y = 3 * np.exp(-(1 + k / 100) * t) + 0.5 + 0.05 * np.sin(37 * t)
    return {
        "fun": lambda p: np.sum((p[0] * np.exp(-p[1] * t) + p[2] - y) ** 2),
        "x0": [1.0, 0.5, 0.0],
        "bounds": [(0, None)] * 3,
    }


PROBLEMS = [hs71, hs71_with_gradients, household, backtest, can, arm, cruise, decay_fit]
