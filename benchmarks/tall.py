"""Time `minimize` beside SLSQP under 100,000 linear inequalities on 10 variables."""

from functools import partial

import numpy as np
import scipy.optimize

from benchmarks.tools import best_time, seconds, table
from implicit_manifolds import minimize


def run():
    rng = np.random.default_rng(0)
    matrix, limits, target = (
        rng.normal(size=(100_000, 10)),
        1 + rng.random(100_000),
        rng.normal(size=10),
    )
    forms = {
        "LinearConstraint": scipy.optimize.LinearConstraint(matrix, ub=limits),
        "A dict": {"type": "ineq", "fun": lambda x: limits - matrix @ x},
    }
    rows = []
    for name, form in forms.items():
        for label, start in (("feasible", np.zeros(10)), ("infeasible", np.ones(10))):
            problem = {"fun": lambda x: np.sum((x - target) ** 2), "x0": start, "constraints": form}
            ours, result = best_time(partial(minimize, **problem))
            theirs, other = best_time(partial(scipy.optimize.minimize, **problem, method="SLSQP"))
            assert result.success
            assert np.isclose(result.fun, other.fun)
            rows.append([name, label, seconds(ours), seconds(theirs)])
    return table(["Rows as", "Start", "LFPSQP", "SLSQP"], rows)
