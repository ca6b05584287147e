"""Score small CUTEst problems with 0, 1 or 2 derivatives, in their own units and in others."""

import contextlib
import csv
import itertools
import signal
import time
import warnings
import zlib
from functools import partial
from multiprocessing import Pool
from pathlib import Path

import numpy as np
from scipy.optimize import Bounds, NonlinearConstraint
from threadpoolctl import threadpool_limits

from benchmarks.cutest import Cutest
from benchmarks.robustness import OutOfTime, ring
from benchmarks.solvers import solve
from benchmarks.symbolic.problems import load
from benchmarks.tools import WORKERS, table

SECONDS, SHIFT = 5, 0.01


def rescaled(name, order, digits):
    """The arguments of `minimize` in variables y = x / units, and the units."""
    p, rng = load(name), np.random.default_rng(zlib.crc32(name.encode()))
    units, rows = (10 ** rng.uniform(-digits, digits, size) for size in (p.x0.size, p.gl.size))
    weight, square = 10 ** (rng.uniform(-digits, digits) * 4 / 3), np.outer(units, units)

    def of_y(function, factor):
        return lambda y: factor * function(units * np.array(y, float))

    of_cost = {
        "jac": of_y(p.gradient, weight * units),
        "hess": of_y(lambda x: p.arguments["hess"](x).toarray(), weight * square),
    }
    of_rows = {
        "jac": of_y(lambda x: p.jacobian(x).toarray(), np.outer(rows, units)),
        "hess": lambda y, w: (
            square * p.arguments["constraints"].hess(units * y, rows * w).toarray()
        ),
    }
    of_cost, of_rows = (dict(list(each.items())[:order]) for each in (of_cost, of_rows))
    problem = {"fun": of_y(p.f, weight), "x0": p.x0 / units, **of_cost}
    problem["bounds"] = Bounds(p.xl / units, p.xu / units)
    if rows.size:
        limits = (rows * p.gl, rows * p.gu)
        problem["constraints"] = NonlinearConstraint(of_y(p.g, rows), *limits, **of_rows)
    return problem, units


def attempt(solver, order, digits, row):
    """The time if it is solved, or NaN; and whether a success was false."""
    warnings.simplefilter("ignore")
    problem, units = rescaled(row["name"], order, digits)
    signal.signal(signal.SIGPROF, ring)
    signal.setitimer(signal.ITIMER_PROF, SECONDS, 0.5)
    began = time.process_time()
    try:
        x, claimed = solve(solver, problem, 100 * SECONDS, tight=True)
    except (OutOfTime, Exception):
        return np.nan, False
    finally:
        signal.setitimer(signal.ITIMER_PROF, 0)
    spent, verdict = time.process_time() - began, Cutest(row["name"]).verdict(units * x)
    best = float(row["best_known"] or -1e300)
    excess = min(verdict["kkt"], (verdict["f"] - best) / max(1.0, abs(best)))
    error = np.max([10 * verdict["violation"], excess])
    return spent if claimed and error <= 1e-4 else np.nan, claimed and not error <= 1e-2


def run():
    problems, lines = [], []
    with Path(__file__).with_name("cutest.csv").open() as file:
        for row in csv.DictReader(file):
            with contextlib.suppress(Exception):  # it branches on x
                problems += [row] * bool(load(row["name"]))
    for digits, order in itertools.product((0, 3), range(3)):
        with Pool(WORKERS, initializer=threadpool_limits, initargs=(1,)) as pool:
            ours, theirs = (
                np.array(pool.map(partial(attempt, solver, order, digits), problems, 1)).T
                for solver in ("lfpsqp", "ipopt" if order == 2 else "slsqp")
            )
        ratio = np.exp(np.nanmean(np.log((ours[0] + SHIFT) / (theirs[0] + SHIFT))))
        counts = [f"{np.isfinite(t).sum()} ({false.sum():g})" for t, false in (ours, theirs)]
        lines.append([order, "Other" if digits else "Own", *counts, f"{ratio:.1f}"])
    solved = f"LFPSQP solves, of {len(problems)} (false successes)"
    return table(["Derivatives", "Units", solved, "The peer", "Our time over the peer's"], lines)
