"""A recording touches nothing real, and no answer rests on a graph that has lost a slope."""

import collections
import contextlib
import io
import logging
import math
import multiprocessing.pool
import os
import signal
import subprocess
import sys
import tempfile
import threading
import tracemalloc
from pathlib import Path

import numpy as np
import pytest
import scipy.optimize
import scipy.sparse as sp
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy import interpolate, special
from scipy.spatial.distance import pdist, squareform

from implicit_manifolds import ImplicitManifold, minimize, sensitivity, traceable
from implicit_manifolds.recorder import record

START = [0.3, 0.4]


def bowl(x):
    return (x[0] - 1) ** 2 + (x[1] - 2) ** 2


def assert_solved(cost, answer=(1, 2), **options):
    result = minimize(cost, START, options=options)
    assert result.success
    assert_allclose(result.x, answer, atol=1e-3)
    return result


def without_rule(value):
    """It is zero, but it ends a recording."""
    return 0 * special.airy(value)[0]


def test_the_working_directory_and_a_lock_are_left_alone(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    os.mkdir("run")
    lock = threading.Lock()

    def cost(x):
        assert lock.acquire(timeout=5)
        os.chdir("run")
        value = bowl(x) + without_rule(x[0])
        os.chdir("..")
        lock.release()
        return value

    assert "lock" in assert_solved(cost).derivatives["fun"]
    assert Path.cwd() == tmp_path


def test_numbered_folders_do_not_collide(tmp_path):
    calls, folder = [], str(tmp_path)

    def cost(x):
        calls.append(None)
        os.mkdir(f"{folder}/{len(calls)}")
        return bowl(x)

    assert assert_solved(cost).nfev == len(calls) == len(os.listdir(folder))


@pytest.mark.skipif(not hasattr(signal, "SIGUSR1"), reason="it needs POSIX signals")
def test_a_signals_exception_reaches_the_user():
    def expire(*_):
        raise TimeoutError

    def interrupt(frame, event, _):
        if event == "call" and frame.f_code is bowl.__code__ and frame.f_globals is not globals():
            signal.raise_signal(signal.SIGUSR1)

    earlier = signal.signal(signal.SIGUSR1, expire)
    sys.setprofile(interrupt)
    try:
        with pytest.raises(TimeoutError):
            minimize(bowl, START)
    finally:
        sys.setprofile(None)
        signal.signal(signal.SIGUSR1, earlier)


def test_a_pipe_is_not_waited_for():
    code = "import sys\nfor l in sys.stdin: print(sum((float(w) - 1) ** 2 for w in l.split()))"
    with subprocess.Popen([sys.executable, "-uc", code], stdin=-1, stdout=-1, text=True) as child:

        def cost(x):
            print(*x, file=child.stdin, flush=True)
            return float(child.stdout.readline())

        assert_solved(cost, [1, 1])


def test_a_pool_gets_no_symbols():
    with multiprocessing.pool.ThreadPool(1) as pool:
        assert_solved(lambda x: sum(pool.map(bowl, [x, x])))


def retries_bare(x):
    while True:
        try:
            return bowl(x) + without_rule(x[0])
        except:  # noqa: E722
            continue


def retries_after_a_test(x):
    while True:
        try:
            return bowl(x) + without_rule(x[0])
        except KeyError:
            return 0
        except:  # noqa: E722
            pass


def retries_on_base_exception(x):
    while True:
        with contextlib.suppress(BaseException):
            return bowl(x) + without_rule(x[0])


def retries_on_a_missing_keyword(x):
    while True:
        try:
            return bowl(x) + np.sum(0 * x, initial=0.0)
        except Exception:
            continue


@pytest.mark.parametrize(
    "cost",
    [retries_bare, retries_after_a_test, retries_on_base_exception, retries_on_a_missing_keyword],
)
def test_no_handler_catches_the_stop(cost):
    assert assert_solved(cost).derivatives["fun"].startswith("first: finite differences")


def test_a_callback_of_compiled_code_prints_nothing(capfd):
    def cost(x):
        found = scipy.optimize.leastsq(lambda y: y**3 + y - 2 * x[0], [1.0], xtol=1e-13)[0]
        return bowl([found[0], x[1]])

    assert_solved(cost)
    assert capfd.readouterr() == ("", "")


def test_compiled_code_gets_no_symbols(rng):
    def cost(x):
        return np.sum((squareform(pdist(x.reshape(4, 2))) - (1 - np.eye(4))) ** 2)

    assert_allclose(minimize(cost, rng.normal(size=8)).fun, 6 - 4 * math.sqrt(2), atol=1e-6)


def test_a_sparse_matrix_is_copied():
    A = sp.csr_array(np.eye(2))

    def cost(x):
        A.data += x
        value = bowl(A @ np.ones(2) - 1)
        A.data -= x
        return value

    assert_solved(cost)
    assert type(A.data) is np.ndarray
    assert_allclose(A.data, 1)


def test_views_stay_views():
    whole = np.zeros((2, 3))
    column, turned = whole[:, 1], whole.T

    def cost(x):
        whole[:, 1] = x
        return bowl([column[0], turned[1, 1]])

    assert assert_solved(cost).derivatives["fun"].startswith("first: recorded graph")


def test_a_hidden_module_is_no_error(monkeypatch):
    monkeypatch.setitem(sys.modules, "jax", None)
    assert ImplicitManifold(3, c=lambda x: x @ x - 1).dim == 2


def test_what_is_not_read_is_not_copied():
    class Model:
        def __init__(self):
            self.table, self.rows = np.ones(2_000_000), [{"a": [i]} for i in range(20_000)]
            self.settings = {"table": self.table, "rows": self.rows, "unit": np.ones(1)}

        def __call__(self, x):
            return bowl(x) * self.settings["unit"][0] * self.rows[1]["a"][0]

    model = Model()
    tracemalloc.start()
    recording = record([model], np.array(START))
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert not recording.faults
    assert peak < 2e6


def test_a_table_is_not_written_out(tmp_path):
    table, path = pytest.importorskip("pandas").DataFrame({"a": [1.0]}), str(tmp_path / "log")

    def cost(x):
        (table * x[0]).to_csv(path, mode="a", header=False)
        return bowl(x)

    assert assert_solved(cost).nfev == len(Path(path).read_text().splitlines())


def test_a_matrix_that_is_wrapped_for_autograd_is_traced_by_it():
    A = traceable(sp.eye(2).tocsr())
    assert "autograd" in assert_solved(lambda x: bowl(A @ x)).derivatives["fun"]


# Graphs that are constant in a variable


def bisection(p):
    low, high = 0.0, 10.0
    for _ in range(60):
        middle = (low + high) / 2
        low, high = (low, middle) if middle**3 + middle > p else (middle, high)
    return low


def warm_loop():
    state = [1.0]

    def root(p):
        while abs(state[0] ** 3 + state[0] - p) > 1e-13:
            state[0] -= (state[0] ** 3 + state[0] - p) / (3 * state[0] ** 2 + 1)
        return state[0]

    return root


def through_a_spline():
    spline = interpolate.BSpline([0, 0, 1, 1], [0.0, 0.0], 1)

    def half(p):
        spline.c[1] = p
        return spline(0.5)

    return half


# Each is 1 at 2, with the slope given.
HIDDEN = {
    "bisection": (lambda: bisection, 0.25),
    "warm loop": (warm_loop, 0.25),
    "text": (lambda: lambda p: float(f"{p}") / 2, 0.5),
    "spline's data": (through_a_spline, 0.5),
}


@pytest.mark.parametrize("name", HIDDEN)
def test_a_lost_slope_is_found_at_the_start(name):
    hidden = HIDDEN[name][0]()
    result = minimize(lambda x: bowl([hidden(x[0]), x[1]]), START, options={"maxiter": 1})
    assert result.derivatives["fun"].startswith("first: finite differences")
    assert_solved(lambda x: bowl([hidden(x[0]), x[1]]), [2, 2])


@pytest.mark.parametrize("name", HIDDEN)
def test_a_lost_slope_in_a_row(name):
    hidden = HIDDEN[name][0]()
    row = {"type": "ineq", "fun": lambda x: 1 - hidden(x[0])}
    assert_allclose(minimize(lambda x: (x[0] - 5) ** 2, [1.0], constraints=row).x, 2, atol=1e-6)


@pytest.mark.parametrize("name", HIDDEN)
def test_a_lost_slope_in_a_sensitivity(name):
    hidden, slope = HIDDEN[name][0](), HIDDEN[name][1]

    def program(p):
        target = hidden(p)
        return {"fun": lambda x: (x[0] - target) ** 2, "x0": [0.0]}

    assert_allclose(sensitivity(program, 2.0).dx_dp, slope, atol=1e-4)


def test_loops_that_run_until_they_converge_are_seldom_recorded():
    def root(p):
        z = 1.0
        while abs(z**3 + z - p) > 1e-13:
            z -= (z**3 + z - p) / (3 * z * z + 1)
        return z

    targets = np.linspace(1, 2, 100)
    result = minimize(
        lambda x: sum((root(v) - t) ** 2 for v, t in zip(x, targets, strict=True)), np.ones(100)
    )
    assert result.derivatives["fun"].startswith("first: recorded graph")
    assert_allclose(result.x, targets**3 + targets, atol=1e-4)


# Costs made of stateful pieces


def pieces(folder, stream):
    """Return functions that each leave one trace of a value, and functions that read the traces."""
    listed, wrapped, local = [], collections.UserList(), threading.local()
    local.seen, sent, counter, path = [], [], np.zeros(1, int), f"{folder}/log"
    logger = logging.Logger("cost")
    logger.addHandler(logging.StreamHandler(logged := io.StringIO()))

    def receiver():
        while True:
            sent.append((yield))

    def write(value):
        with open(path, "a") as log:
            log.write(f"{value}\n")

    def count(_):
        counter[0] += 1

    next(generator := receiver())
    return {
        "list": (listed.append, lambda: listed),
        "wrapped list": (wrapped.append, lambda: wrapped),
        "thread's list": (lambda value: local.seen.append(value), lambda: local.seen),
        "generator": (generator.send, lambda: sent),
        "file": (write, lambda: np.loadtxt(path).tolist()),
        "output": (lambda value: print(value), lambda: np.array(stream.getvalue().split(), float)),
        "logger": (logger.warning, lambda: np.array(logged.getvalue().split(), float)),
        "counter": (count, lambda: [None] * counter[0]),
    }


@given(st.sets(st.sampled_from(sorted(pieces("", None))), min_size=1, max_size=3), st.booleans())
def test_effects_are_those_of_plain_calls(names, stops_halfway):
    """Under either backend, each piece holds one plain number for each call, and the same ones."""
    for backend in ("differences", "auto"):
        with (
            tempfile.TemporaryDirectory() as folder,
            contextlib.redirect_stdout(io.StringIO()) as out,
        ):
            chosen = [each for name, each in pieces(folder, out).items() if name in names]
            effects = [effect for effect, _ in chosen]

            def cost(x, effects=effects):
                value = sum(math.cosh(v - 1) for v in x)
                for effect in effects:
                    effect(value)
                return value + (without_rule(x[0]) if stops_halfway else 0)

            result = assert_solved(cost, [1, 1], backend=backend)
            traces = [list(read()) for _, read in chosen]
        assert {len(trace) for trace in traces} == {result.nfev}
        traces = [trace for trace in traces if trace[0] is not None]
        assert all(isinstance(value, float) for trace in traces for value in trace)
        assert all(trace == traces[0] and result.fun in trace for trace in traces)


def doubled_entries(A):
    own = A.copy()
    own.data *= 2
    return own


def view_of_a_doubled_matrix(A):
    own = A.copy()
    view = own.T
    own *= 2
    return view


@pytest.mark.parametrize(
    "change",
    [abs, round, lambda A: A > 0, lambda A: A != 0, doubled_entries, view_of_a_doubled_matrix],
)
def test_work_on_a_constant_sparse_matrix_is_recorded(change):
    A = sp.csr_array([[2.0, -1.0], [0.0, 3.0]])
    answer = np.linalg.solve(change(A).toarray() * 1.0, [1, 2])
    result = assert_solved(lambda x: bowl(change(A) @ x), answer)
    assert "first: recorded graph" in result.derivatives["fun"]


def test_a_table_is_sampled_in_real_calls_alone():
    table = pytest.importorskip("pandas").DataFrame({"y": [1.0, 2.0]})
    result = assert_solved(lambda x: bowl(x) + 0 * table.sample(frac=1).to_numpy().sum())
    assert "draws random numbers" in result.derivatives["fun"]
