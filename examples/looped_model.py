"""A battery trades over two days, typed with loops and one dict for each hour."""

import math

import numpy as np

from implicit_manifolds import minimize

HOURS = 48
prices = [50 + 25 * math.sin(2 * math.pi * hour / 24) for hour in range(HOURS)]


def bill(x):
    return sum(price * flow + 0.5 * flow**2 for price, flow in zip(prices, x[:HOURS], strict=True))


def storage(x, hour):
    before = x[HOURS + hour - 1] if hour else 50.0
    return x[HOURS + hour] - before - x[hour] + 1e-3 * x[hour] ** 2


result = minimize(
    bill,
    np.zeros(2 * HOURS),
    bounds=[(-20, 20)] * HOURS + [(0, 100)] * HOURS,
    constraints=[{"type": "eq", "fun": storage, "args": (hour,)} for hour in range(HOURS)],
)
assert result.success
print(
    f"The profit is {-result.fun:.2f}, with derivatives from a {result.derivatives['fun'][7:21]}."
)
