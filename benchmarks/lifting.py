"""Time problems with kinks and cones, beside CVXPY and beside the same lifted by hand."""

import numpy as np
from threadpoolctl import threadpool_limits

from benchmarks.lifting_problems import CONES, KINKS
from benchmarks.tools import best_time, seconds, table


def timed(build, name):
    """Each run builds the problem anew, so that CVXPY compiles it each time."""
    return best_time(lambda: build()[name](), repeats=3) if name in build() else None


def run():
    rows, ratios = [], {"peer": [], "by hand": []}
    with threadpool_limits(1):
        for build in KINKS + CONES:
            taken, cost = timed(build, "ours")
            row, gap = [build.__name__, seconds(taken)], 0.0
            for name, listed in ratios.items():
                if (other := timed(build, name)) is not None:
                    listed.append(taken / other[0])
                    gap = max(gap, (cost - other[1]) / abs(other[1]), key=abs)
                row.append("" if other is None else f"{taken / other[0]:.2f}")
            rows.append([*row, f"{gap:.0e}" if np.isfinite(cost) else "missed"])
    means = [f"{np.exp(np.mean(np.log(each))):.2f}" for each in ratios.values()]
    header = ["Problem", "LFPSQP", "Over CVXPY's time", "Over that lifted by hand", "Gap in cost"]
    return table(header, [*rows, ["All", "", *means, ""]])
