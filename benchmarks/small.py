"""Time `minimize` beside SLSQP on cheap problems that are solved again and again."""

import time

import numpy as np
import scipy.optimize
from threadpoolctl import threadpool_limits

from benchmarks.programs import violation
from benchmarks.small_problems import PROBLEMS
from benchmarks.tools import seconds, table
from implicit_manifolds import minimize

ROUNDS, LOOPS = 40, 5


def ours(arguments, last):
    return minimize(**arguments, options={"warm_start": last})


def slsqp(arguments, last):
    start = arguments["x0"] if last is None else last.x
    options = {"ftol": 1e-9, "maxiter": 500}
    return scipy.optimize.minimize(**arguments | {"x0": start}, method="SLSQP", options=options)


def loop(solver, problem, *, is_warm):
    """Return the median processor time of a solve, and each solve's result."""
    times, results = [], []
    for number in range(ROUNDS):
        arguments, start = problem(number), time.process_time()
        results.append(solver(arguments, results[-1] if is_warm and results else None))
        times.append(time.process_time() - start)
    return np.median(times), results


def median_times(problem, *, is_warm):
    """Return each solver's time. Each has whole loops to itself, and so keeps its caches warm."""
    runs = [[loop(each, problem, is_warm=is_warm) for each in (ours, slsqp)] for _ in range(LOOPS)]
    (_, found), (_, theirs) = runs[0]
    for number, (result, peer) in enumerate(zip(found, theirs, strict=True)):
        assert result.success
        assert violation(problem(number), result.x) < 1e-6
        assert result.fun <= peer.fun + 1e-5 * (1 + abs(peer.fun))
    return np.min([[spent for spent, _ in pair] for pair in runs], axis=0)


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
