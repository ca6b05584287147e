"""Run other libraries' jobs with SciPy's minimize and with ours, each in a new process."""

import contextlib
import tempfile
import time
import warnings

import numpy as np
import scipy.optimize
from threadpoolctl import threadpool_limits

from benchmarks.library_jobs import JOBS
from benchmarks.tools import in_new_process, seconds, table

SHIFT = 0.01


def attempt(name, is_ours):
    """The value, the time and the cost calls."""
    from implicit_manifolds import minimize

    calls, solver = [], minimize if is_ours else scipy.optimize.minimize

    def counted(*arguments, **options):
        calls.append((result := solver(*arguments, **options)).nfev)
        return result

    scipy.optimize.minimize = counted
    with tempfile.TemporaryDirectory() as folder, contextlib.chdir(folder):
        run = JOBS[name]()
        with threadpool_limits(1), warnings.catch_warnings(action="ignore"):
            began = time.process_time()
            value = run()
            return value, time.process_time() - began, sum(calls)


def run():
    rows, ratios = [], []
    for name in JOBS:
        outcomes = [in_new_process(attempt, name, is_ours) for is_ours in (True, False)]
        least = np.nanmin([outcome[0] for outcome in outcomes])
        is_right = [value <= least + 1e-3 * max(abs(least), 0.1) for value, *_ in outcomes]
        cells = [
            f"{seconds(spent)}, {calls} calls{'' if right else ', wrong'}"
            for (_, spent, calls), right in zip(outcomes, is_right, strict=True)
        ]
        ratios += [(outcomes[0][1] + SHIFT) / (outcomes[1][1] + SHIFT)] * all(is_right)
        rows.append([name, *cells])
    mean = f"Our time over SciPy's: {np.exp(np.mean(np.log(ratios))):.2f} on the mean."
    return f"{table(['Job', 'LFPSQP', 'SciPy'], rows)}\n\n{mean}"
