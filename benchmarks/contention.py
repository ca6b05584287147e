"""The slow-down when every core is busy with other work."""

import os
import subprocess
import sys
import timeit
from functools import partial

import numpy as np

from benchmarks import large
from benchmarks.race import SIZES
from benchmarks.tools import seconds, table
from implicit_manifolds import minimize

BUSY = "import time\nend = time.time() + 120\nwhile time.time() < end: pass"


def median_times(problems):
    return [np.median(timeit.repeat(partial(minimize, **p), number=1, repeat=9)) for p in problems]


def run():
    problems = [getattr(large, name)(size) for name, size in SIZES.items()]
    idle = median_times(problems)
    workers = [subprocess.Popen([sys.executable, "-c", BUSY]) for _ in range(os.cpu_count())]
    try:
        busy = median_times(problems)
    finally:
        for worker in workers:
            worker.kill()
            worker.wait()
    rows = [
        [name, seconds(a), seconds(b), f"{b / a:.1f}×"]
        for name, a, b in zip(SIZES, idle, busy, strict=True)
    ]
    return table(["Problem", "Idle", "Busy", "Slow-down"], rows)
