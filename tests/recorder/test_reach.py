"""Every numerical function that a recording may reach is right on symbols, or stops it."""

import importlib
import subprocess
import sys
import warnings

import numpy as np

from implicit_manifolds.recorder import reach, record

MODULES = """math cmath statistics operator numpy numpy.linalg numpy.fft numpy.polynomial.polynomial
    numpy.polynomial.chebyshev numpy.polynomial.legendre numpy.lib.stride_tricks scipy.linalg
    scipy.special scipy.sparse scipy.sparse.linalg scipy.spatial.distance scipy.stats
    scipy.interpolate scipy.integrate scipy.optimize scipy.signal scipy.fft scipy.ndimage"""
ARGUMENTS = [
    "x[0]",
    "x",
    "x.reshape(3, 3) + 3 * np.eye(3)",
    "x[0], x[1]",
    "x[:3], x[3:6]",
    "x.reshape(3, 3) + 3 * np.eye(3), x.reshape(3, 3).T",
    "x, 2",
    "np.eye(3) + 0.3",
    "4, 4",
]
X = np.random.default_rng(0).uniform(0.2, 0.9, 9)
STEP = 1e-6 * np.cos(np.arange(9))
# These return uninitialised memory, or run a test suite.
UNDEFINED = {"empty", "empty_like", "test"}


def recorded_wrongly(function):
    """Say whether it draws numbers, or has another value or slope. None if it is not recorded."""
    drawn = np.random.get_state()[2]
    recording = record([function], X)
    if np.random.get_state()[2] != drawn:
        return True
    if recording.faults or recording.has_text:
        return None
    try:
        here, ahead, behind = (np.ravel(function(X + t * STEP)).astype(float) for t in (0, 1, -1))
    except Exception:  # the recorder is used only where a plain call works
        return None
    point = recording.graph.at(X)
    if here.shape != point.values.shape or not np.allclose(point.values, here, equal_nan=True):
        return True
    change, is_finite = recording.graph.push(point, STEP), np.isfinite(ahead - behind)
    return not np.allclose(change[is_finite], (ahead - behind)[is_finite] / 2, 1e-4, 1e-11)


def main():
    warnings.simplefilter("ignore")
    verdicts = {}
    for module in map(importlib.import_module, MODULES.split()):
        for name in getattr(module, "__all__", dir(module)):
            value = getattr(module, name)
            if name in UNDEFINED or not (reach.is_routine(value) and reach.is_pure(value)):
                continue
            for arguments in ARGUMENTS:
                function = eval(
                    f"lambda x: f({arguments})", {"f": value, "np": np, "__name__": "user"}
                )
                verdicts[f"{module.__name__}.{name}({arguments})"] = recorded_wrongly(function)
    print(*(call for call, is_wrong in verdicts.items() if is_wrong), sep="\n", end="")
    assert list(verdicts.values()).count(False) > 800


def test_each_function_on_the_list(tmp_path):
    """It runs in a process of its own, because compiled code may crash on symbols."""
    run = subprocess.run([sys.executable, __file__], capture_output=True, text=True, cwd=tmp_path)
    assert (run.returncode, run.stdout) == (0, ""), run.stderr[-2000:]
    assert not list(tmp_path.iterdir())


if __name__ == "__main__":
    main()
