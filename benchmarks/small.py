"""Time `minimize` beside SLSQP on cheap problems that are solved again and again."""

import time

import numpy as np
import scipy.optimize
from threadpoolctl import threadpool_limits

from benchmarks.programs import violation
from benchmarks.small_problems import PROBLEMS
from benchmarks.tools import seconds, table
from implicit_manifolds import minimize

ROUNDS = 40


def ours(arguments, last):
    return minimize(**arguments, options={"warm_start": last})


def slsqp(arguments, last):
    start = arguments["x0"] if last is None else last.x
    options = {"ftol": 1e-9, "maxiter": 500}
    return scipy.optimize.minimize(**arguments | {"x0": start}, method="SLSQP", options=options)


def median_times(problem, *, is_warm):
    """Return each solver's median processor time. They take turns, so both meet the same load."""
    times, last = {ours: [], slsqp: []}, {ours: None, slsqp: None}
    for number in range(ROUNDS):
        found = {}
        for solver, own in times.items():
            arguments, start = problem(number), time.process_time()
            found[solver] = solver(arguments, last[solver])
            own.append(time.process_time() - start)
        assert found[ours].success
        assert violation(arguments, found[ours].x) < 1e-6
        assert found[ours].fun <= found[slsqp].fun + 1e-5 * (1 + abs(found[slsqp].fun))
        last = found if is_warm else last
    return [np.median(own) for own in times.values()]


def run():
    with threadpool_limits(1):
        times = np.array([[median_times(p, is_warm=w) for w in (False, True)] for p in PROBLEMS])
    ratios = times[..., 0] / times[..., 1]
    rows = [
        [problem.__name__, seconds(own[0, 0]), f"{cold:.1f}", seconds(own[1, 0]), f"{warm:.1f}"]
        for problem, own, (cold, warm) in zip(PROBLEMS, times, ratios, strict=True)
    ]
    cold, warm = np.exp(np.log(ratios).mean(axis=0))
    rows.append(["All", "", f"{cold:.1f}", "", f"{warm:.1f}"])
    return table(["Problem", "Cold", "Over SLSQP's", "Warm", "Over SLSQP's"], rows)
