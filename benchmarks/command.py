"""Run our command and POUNCE's on the same .nl files."""

import contextlib
import subprocess
import sysconfig
import tempfile
import time
from pathlib import Path

import numpy as np

from benchmarks.pyomo_models import MODELS, SIZES
from benchmarks.tools import seconds, table
from implicit_manifolds.interfaces.ampl.reader import read_nl


def attempt(command, path, model):
    """The time, the cost and the duals. The cost is NaN unless it reports success."""
    sol, began = path.with_suffix(".sol"), time.perf_counter()
    sol.unlink(missing_ok=True)
    with contextlib.suppress(subprocess.TimeoutExpired):
        program = Path(sysconfig.get_path("scripts"), command)
        subprocess.run([program, path, "-AMPL"], capture_output=True, timeout=20, check=False)
    spent, sizes = time.perf_counter() - began, (model.limits.lower.size, model.start.size)
    if not sol.exists():
        return spent, np.nan, np.nan
    numbers, _, ending = sol.read_text().partition("objno 0")
    duals, x = np.split(np.array(numbers.split()[-sum(sizes) :], dtype=float), sizes[:1])
    return spent, model.cost.at(x).values[0] if int(ending.split()[0]) < 100 else np.nan, duals


def run():
    rows = []
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder, "model.nl")
        for build in MODELS:
            columns = []
            for size in SIZES:
                build(size).write(str(path))
                model = read_nl(path.read_bytes())
                ours, theirs = (attempt(command, path, model) for command in ("lfpsqp", "pounce"))
                times = " / ".join(seconds(t) if f == f else "fails" for t, f, _ in (ours, theirs))
                gap = np.max(np.abs(ours[2] - theirs[2])) / max(1e-3, np.max(np.abs(theirs[2])))
                columns.append((times, abs(ours[1] - theirs[1]) / max(1, abs(theirs[1])), gap))
            times, *gaps = zip(*columns, strict=True)
            largest = (f"{np.nanmax(each):.0e}" for each in gaps)
            rows.append([build.__name__, f"{model.start.size:,}", *times, *largest])
    sizes = ["Small: ours / POUNCE", "Medium", "Large"]
    return table(["Model", "Variables, when large", *sizes, "Gap in cost", "Gap in duals"], rows)
