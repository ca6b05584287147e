"""Time AC power flow on PGLib's large cases, beside POUNCE."""

import resource
import statistics
import time
from concurrent.futures import ThreadPoolExecutor
from functools import partial

from threadpoolctl import threadpool_limits

from benchmarks.sparse import FEASIBLE, solve, violation
from benchmarks.symbolic.problems import load
from benchmarks.tools import WORKERS, in_new_process, seconds, table

SECONDS = 400
BEST_KNOWN = {
    "case4661_sdet": 2.2513e06,
    "case6468_rte": 2.0697e06,
    "case9241_pegase": 6.2431e06,
    "case9591_goc": 1.0617e06,
    "case10000_goc": 1.3540e06,
    "case13659_pegase": 8.9480e06,
    "case19402_goc": 1.9778e06,
    "case30000_goc": 1.1423e06,
    "case78484_epigrids": 1.5316e07,
}


def attempt(solver, case):
    """The variables, the time and the peak memory. A run that is not right counts as SECONDS."""
    threadpool_limits(1)
    p, began = load(f"opf {case}"), time.process_time()
    x, _, claimed = solve(solver, p, p.f, SECONDS)
    spent, memory = time.process_time() - began, resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
    is_right = claimed and violation(p, x) <= FEASIBLE and abs(p.f(x) / BEST_KNOWN[case] - 1) < 1e-4
    return x.size, spent if is_right else SECONDS, memory / 1e6


def run():
    with ThreadPoolExecutor(WORKERS) as pool:
        list(pool.map(partial(in_new_process, build), BEST_KNOWN))
        started = [
            pool.map(partial(in_new_process, attempt, solver), BEST_KNOWN)
            for solver in ("pounce", "lfpsqp")
        ]
        theirs, ours = map(list, started)
    rows = [
        [case, f"{runs[0][0]:,}", *(cell(*each[1:]) for each in runs)]
        for case, *runs in zip(BEST_KNOWN, ours, theirs, strict=True)
    ]
    means = (statistics.geometric_mean(each[1] for each in runs) for runs in (ours, theirs))
    rows.append(["Geometric mean", "", *map(seconds, means)])
    return table(["Case", "Variables", "LFPSQP", "POUNCE"], rows)


def build(case):
    """Into the cache, so that building counts in no run's memory."""
    load(f"opf {case}")


def cell(spent, memory):
    return f"{seconds(spent)}, {memory:.1f} GB" if spent < SECONDS else "missed"
