"""Time `minimize` beside SLSQP on everyday programs that give no derivatives."""

import time
from functools import partial

import numpy as np
import scipy.optimize
from threadpoolctl import threadpool_limits

from benchmarks.everyday import OPTIMA
from benchmarks.tools import seconds, table
from implicit_manifolds import minimize

# Added to both times of a ratio: nobody feels a few milliseconds.
SLACK = 0.05
slsqp = partial(scipy.optimize.minimize, method="SLSQP", options={"maxiter": 1000, "ftol": 1e-9})


def violation(arguments, x):
    rows = arguments.get("constraints", [])
    worst = 0.0
    for row in [rows] if isinstance(rows, dict) else rows:
        values = row["fun"](x)
        worst = max(worst, np.max(np.abs(values) if row["type"] == "eq" else -values))
    return worst


def timed(solver, program, optimum):
    """The best processor time of up to three runs, or NaN if the answer is wrong."""
    times = []
    while len(times) < 3 and sum(times) < 5:
        arguments = program()
        start = time.process_time()
        result = solver(**arguments)
        times.append(time.process_time() - start)
    is_low = arguments["fun"](result.x) <= optimum + 1e-4 * abs(optimum) + 1e-9
    is_right = result.success and is_low and violation(arguments, result.x) <= 1e-6
    return min(times) if is_right else np.nan


def run(optima=OPTIMA):
    with threadpool_limits(1):
        times = np.array(
            [[timed(solver, *each) for solver in (minimize, slsqp)] for each in optima.items()]
        )
    ratios = (times[:, 0] + SLACK) / (times[:, 1] + SLACK)
    rows = [
        [
            program.__name__,
            *("wrong" if np.isnan(each) else seconds(each) for each in pair),
            "" if np.isnan(ratio) else f"{ratio:.2f}",
        ]
        for program, pair, ratio in zip(optima, times, ratios, strict=True)
    ]
    right = (f"{count} right" for count in np.isfinite(times).sum(axis=0))
    rows.append(["All", *right, f"{np.exp(np.nanmean(np.log(ratios))):.2f}"])
    return table(["Program", "LFPSQP", "SLSQP", "Ratio"], rows)
