"""Score each solver on the CUTEst problems of cutest.csv."""

import csv
import signal
import warnings
from functools import partial
from multiprocessing import Pool
from pathlib import Path

import numpy as np
from scipy.optimize import Bounds, NonlinearConstraint
from threadpoolctl import threadpool_limits

from benchmarks.cutest import FEASIBLE, Cutest, solved
from benchmarks.solvers import solve
from benchmarks.tools import WORKERS, table

SECONDS = 15
SOLVERS = {"lfpsqp": "LFPSQP", "ipopt": "IPOPT", "slsqp": "SLSQP", "trust-constr": "trust-constr"}


class OutOfTime(BaseException):
    pass


def ring(*_):
    raise OutOfTime


def attempt(solver, row):
    warnings.simplefilter("ignore")
    p = Cutest(row["name"])
    constraint = NonlinearConstraint(p.g, p.gl, p.gu, jac=p.jac, hess=p.g_hess)
    problem = {"fun": p.f, "x0": p.x0, "jac": p.grad, "hess": p.hess}
    problem |= {"bounds": Bounds(p.xl, p.xu), "constraints": constraint}
    outcome = {"name": p.name, "solved": False, "claimed": False, "strayed": False}
    signal.signal(signal.SIGALRM, ring)
    signal.setitimer(signal.ITIMER_REAL, SECONDS, 0.5)  # repeats: S2MPJ has bare excepts
    try:
        x, claimed = solve(solver, problem, SECONDS - 2, tight=True)
    except (OutOfTime, Exception):
        return outcome
    finally:
        signal.setitimer(signal.ITIMER_REAL, 0)
    sample = p.f_points[:: max(1, len(p.f_points) // 50)]
    return outcome | {
        "solved": solved(p.verdict(x), float(row["best_known"] or -1e300)),
        "claimed": claimed,
        "strayed": any(p.violation(point) > FEASIBLE for point in sample),
        "calls": len(p.f_points),
    }


def run():
    with Path(__file__).with_name("cutest.csv").open() as file:
        problems = list(csv.DictReader(file))
    rows, unsolved = [], {}
    for solver, label in SOLVERS.items():
        with Pool(WORKERS, initializer=threadpool_limits, initargs=(1,)) as pool:
            outcomes = pool.map(partial(attempt, solver), problems, chunksize=1)
        good = [outcome for outcome in outcomes if outcome["solved"]]
        false = sum(outcome["claimed"] and not outcome["solved"] for outcome in outcomes)
        strayed = sum(outcome["strayed"] for outcome in outcomes)
        rows.append(
            [label, len(good), false, strayed, f"{np.median([o['calls'] for o in good]):g}"]
        )
        unsolved[solver] = ", ".join(
            outcome["name"] for outcome in outcomes if not outcome["solved"]
        )
    header = [
        "Solver",
        f"Solved of {len(problems)}",
        "False successes",
        "With infeasible cost calls",
        "Median cost calls",
    ]
    losses = (
        f"LFPSQP does not solve {unsolved['lfpsqp']}.\nIPOPT does not solve {unsolved['ipopt']}."
    )
    return f"{table(header, rows)}\n\n{losses}"
