"""Time AC power flow on PGLib's large cases."""

import resource
import time

from benchmarks.symbolic.problems import load
from benchmarks.tools import in_new_process, seconds, table
from implicit_manifolds import minimize

BEST_KNOWN = {
    "case4661_sdet": 2.2513e06,
    "case6468_rte": 2.0697e06,
    "case9241_pegase": 6.2431e06,
    "case9591_goc": 1.0617e06,
    "case10000_goc": 1.3540e06,
    "case13659_pegase": 8.9480e06,
    "case19402_goc": 1.9778e06,
    "case30000_goc": 1.1423e06,
}


def attempt(case):
    arguments, began = load(f"opf {case}").arguments, time.process_time()
    result = minimize(**arguments, options={"max_time": 400})
    spent, memory = time.process_time() - began, resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
    is_right = result.success and abs(result.fun / BEST_KNOWN[case] - 1) < 1e-4
    ending = "right" if is_right else result.status.name
    return [
        case,
        f"{result.x.size:,}",
        ending,
        result.nit,
        seconds(spent),
        f"{memory / 1e6:.1f} GB",
    ]


def run():
    rows = [in_new_process(attempt, case) for case in BEST_KNOWN]
    return table(["Case", "Variables", "Ending", "Iterations", "Time", "Peak memory"], rows)
