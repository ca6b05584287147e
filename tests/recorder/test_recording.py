"""A recording follows code as it is typed, and leaves everything of the user's as it was."""

import abc
import collections
import dataclasses
import enum
import functools
import itertools
import json
import math
import pickle
import statistics
import sys
import types
from math import exp as grow
from typing import NamedTuple

import numpy as np
import pytest
import scipy.sparse as sp
from numpy import zeros
from numpy.testing import assert_allclose
from scipy import special

from implicit_manifolds import ImplicitManifold, Status, minimize
from implicit_manifolds.recorder.graph import tape

RECORDED = "first: recorded graph"
BUFFER = np.zeros(3)
CALLS = 0

helpers = types.ModuleType("helpers")
exec(
    "import math as m\nseen = []\ndef bowl(v): seen.append(v); return m.cosh(v - 1)", vars(helpers)
)


class Shape(abc.ABC):
    @abc.abstractmethod
    def at(self, v): ...

    def __call__(self, x):
        return sum(self.at(v) for v in x)


@dataclasses.dataclass(frozen=True, slots=True)
class Bowl(Shape):
    centre: float = 1.0

    def at(self, v):
        return math.cosh(v - self.centre)


class Steeper(Bowl):
    def at(self, v):
        return 2 * super().at(v) * self.unit

    @functools.cached_property
    def unit(self):
        return 0.5


class Pair(NamedTuple):
    left: float
    right: float

    @property
    def gap(self):
        return math.cosh(self.left - self.right)


class Mode(enum.Enum):
    ON = 1


class Vector:
    def __init__(self, value):
        self.value = float(value)

    def __sub__(self, other):
        return Vector(self.value - other)

    def __rmul__(self, factor):
        return Vector(factor * self.value)


def buffered(x):
    BUFFER[:] = x
    view = BUFFER[1:]
    view -= 1
    BUFFER[0] -= 1
    return np.cosh(BUFFER).sum()


def counted(x):
    global CALLS
    CALLS += 1
    return sum(helpers.bowl(v) for v in x.tolist())


def with_imports(x):
    import math

    from numpy import empty

    out = empty(3, dtype=float)
    for i, v in zip(range(3), x, strict=True):
        out[i] = math.cosh(v - 1)
    return out.sum()


def with_dicts(x):
    flows = collections.defaultdict(float)
    for name, v in dict(zip("abc", x, strict=True)).items():
        flows[name] += (grow(v - 1) + grow(1 - v)) / 2
    return sum(flows.values())


def with_newton(x):
    total = 0
    for v in x:
        target = root = math.cosh(v - 1) ** 2
        while abs(root * root - target) > 1e-15 * target:
            root = (root + target / root) / 2
        total += root
    return total + 1e-3 * np.sum((x - 1) ** 2)


def with_scatter(x):
    sums, x = zeros(3), np.array(x, dtype=np.float64)
    np.add.at(sums, [0, 1, 2, 0, 1, 2], np.tile(x, 2) / 2)
    x -= x
    return np.cosh(sp.eye(3).tocsr() @ sums - 1 + x).sum()


def with_checks(x, mode=Mode.ON):
    assert isinstance(x, np.ndarray)
    assert isinstance(x[0], float)
    assert not np.isnan(x).any()
    return sum(map(math.cosh, x - mode.value)) if mode is Mode.ON else 0


@functools.cache
def memoised(*x):
    return Bowl()(x)


def cached_by_point(last={}):  # noqa: B006
    def cost(x):
        if not np.array_equal(x, last.get("x")):
            last.update(x=x.copy(), value=Bowl()(x))
        return last["value"]

    return cost


HABITS = [
    Bowl(),
    Steeper().__call__,
    functools.partial(lambda shape, x, scale: scale * shape(x), Bowl(), scale=1),
    lambda x: sum(Pair(v, 1).gap for v in x),
    lambda x: sum(math.cosh((x[0] ** 0 * (Vector(v) - 1)).value) for v in x),
    lambda x: memoised(*x),
    cached_by_point(),
    buffered,
    counted,
    with_imports,
    with_dicts,
    with_newton,
    with_scatter,
    with_checks,
]


@pytest.mark.parametrize("cost", HABITS)
def test_each_habit_is_recorded(cost):
    result = minimize(cost, [0.0, 2.5, 0.3])
    assert result.success
    assert result.derivatives["fun"].startswith(RECORDED)
    assert_allclose([*result.x, result.fun], [1, 1, 1, 3], atol=1e-6)


def test_nothing_of_the_users_changes_during_a_recording():
    """The profile function looks, as another thread might, at every call of the user's code."""
    before, subclasses, faults = dict(globals()), Shape.__subclasses__(), []

    def look(*_):
        is_same = all(globals()[name] is value for name, value in before.items())
        is_plain = BUFFER.dtype == float and math.cosh.__module__ == "math"
        if not (is_same and is_plain and Shape.__subclasses__() == subclasses):
            faults.append(True)

    sys.setprofile(look)
    try:
        ImplicitManifold(3, c=lambda x: buffered(x) + Steeper()(x)).c_jacobian(np.zeros(3))
    finally:
        sys.setprofile(None)
    assert not faults


@pytest.mark.parametrize("options", [{}, {"backend": "autograd"}])
@pytest.mark.parametrize("what", ["x", "term", "total"])
def test_a_history_holds_real_numbers_and_every_call(what, options):
    history = []

    def cost(x):
        term = sum((v - 1) ** 2 for v in x)
        total = term + 1
        history.append({"x": x[0], "term": term, "total": total}[what])
        return total

    result = minimize(cost, np.arange(300.0), options=options)
    assert_allclose(result.x, 1, atol=1e-6)
    assert len(history) == result.nfev
    assert json.loads(json.dumps(history)) == pickle.loads(pickle.dumps(history)) == history
    assert statistics.mean(history) == pytest.approx(np.mean(history))


def test_a_recording_prints_nothing(capsys):
    result = minimize(lambda x: print(f"{x[0]:.3f}") or (x[0] - 1) ** 2, [3.0])
    assert len(capsys.readouterr().out.split()) == result.nfev


def test_a_loop_is_called_a_few_times_however_long_the_run():
    calls = itertools.count()

    def count(frame, event, _):
        if event == "call" and frame.f_code is links.__code__:
            next(calls)

    def links(x):
        return [x[i + 1] - x[i] - 0.01 * math.sin(x[i]) for i in range(999)]

    rows = {"type": "eq", "fun": links}
    sys.setprofile(count)
    try:
        result = minimize(lambda x: np.sum((x - 2) ** 2), np.ones(1000), constraints=rows)
    finally:
        sys.setprofile(None)
    assert result.success
    assert next(calls) < 20


def test_branches_are_recorded_again_where_they_flip():
    data = np.array([0.0, 0.1, 0.2, 0.3, 9.0])

    def huber(x):
        return sum((x[0] - y) ** 2 / 2 if abs(x[0] - y) < 1 else abs(x[0] - y) - 0.5 for y in data)

    result = minimize(huber, [20.0])
    assert result.derivatives["fun"].startswith(RECORDED)
    assert result.x == pytest.approx([0.4])


def swallowing(x):
    try:
        return -special.j0(x[0] - 1)
    except:  # noqa: E722
        return -special.j0(1.0)


def rounding(x):
    return round((x[0] - 1) ** 2, 12)


def truncating(x):
    return (x[0] - 1) ** 2 + int(x[0] / 100)


@pytest.mark.parametrize(("cost", "line"), [(swallowing, 0), (rounding, 1), (truncating, 1)])
def test_what_cannot_be_recorded_is_differenced_and_its_line_is_named(cost, line):
    result = minimize(cost, [2.0], constraints={"type": "ineq", "fun": lambda x: 9 - x[0] ** 2})
    assert result.x == pytest.approx([1], abs=1e-5)
    assert result.derivatives["fun"].startswith("first: finite differences")
    assert f"{__file__}, line {cost.__code__.co_firstlineno + line}:" in result.derivatives["fun"]
    assert result.derivatives["constraints[0]"].startswith(RECORDED)


def test_rounding_for_a_log_does_no_harm():
    log = []
    result = minimize(lambda x: log.append(round(float(x[0]), 3)) or (x[0] - 1) ** 2, [2.0])
    assert result.derivatives["fun"].startswith(RECORDED)
    assert log[-1] == 1


def test_an_error_that_the_code_catches_is_a_branch():
    def cost(x):
        try:
            return (math.sqrt(x[0]) - 1) ** 2
        except ValueError:
            return 1 - x[0]

    assert minimize(cost, [-2.0]).x == pytest.approx([1])


@pytest.mark.parametrize("opaque", [1, 10])
def test_of_many_constraints_only_those_that_fail_are_differenced(opaque):
    rows = [{"type": "ineq", "fun": lambda x, i=i: math.exp(x[i]) - 2} for i in range(20)]
    rows[:opaque] = [
        {"type": "ineq", "fun": lambda x, i=i: special.i0(x[i]) - special.i0(math.log(2))}
        for i in range(opaque)
    ]
    result = minimize(lambda x: x @ x, np.ones(20), constraints=rows)
    assert_allclose(result.x, math.log(2), atol=1e-6)
    assert "i0 has no rule" in result.derivatives["constraints[0]"]
    assert result.derivatives["constraints[19]"].startswith(RECORDED)


def test_data_that_change_are_seen_under_a_warm_start_and_within_a_run():
    data = {"target": 1.0}

    def cost(x):
        return sum(math.cosh(v - data["target"]) for v in x)

    first = minimize(cost, np.zeros(300))
    data["target"] = 2.0
    assert_allclose(minimize(cost, first.x, options={"warm_start": first}).x, 2)
    result = minimize(cost, np.zeros(300), callback=lambda _: data.update(target=-1.0))
    assert result.success
    assert_allclose([*result.x, result.fun], [-1] * 300 + [300])


@pytest.mark.parametrize("iterations", [2, 100])
def test_a_graph_that_goes_wrong_later_decides_nothing(iterations):
    def rows(x):
        hidden = max(float(f"{x[0]:.17g}") - 1.5, 0) ** 3
        return [x[i + 1] - x[i] - (hidden if i == 0 else 0) for i in range(499)]

    result = minimize(
        lambda x: np.sum((x - 3) ** 2),
        np.ones(500),
        constraints={"type": "eq", "fun": rows},
        options={"maxiter": iterations},
    )
    assert np.abs(rows(result.x)).max() < 1e-8
    assert result.fun == pytest.approx(np.sum((result.x - 3) ** 2))
    assert result.success or iterations == 2


def long_loop(x):
    return sum((x[0] - 1) ** 2 for _ in range(30_000))


def test_a_recording_past_its_limit_falls_back(monkeypatch):
    monkeypatch.setattr(tape, "MAX_SINGLES", 1000)
    result = minimize(long_loop, [0.0])
    assert "more than 1,000 operations" in result.derivatives["fun"]
    assert result.x == pytest.approx([1])


def test_a_recording_heeds_the_time_limit():
    result = minimize(long_loop, [0.0], options={"max_time": 0})
    assert (result.status, result.fun) == (Status.MAX_TIME, 30_000)
    rows = {"type": "eq", "fun": long_loop}
    assert minimize(np.sum, [0.0], constraints=rows, options={"max_time": 0}).status == 2


def test_a_recording_lets_ctrl_c_through():
    def cost(x):
        if type(x) is not np.ndarray:
            raise KeyboardInterrupt
        return x @ x

    with pytest.raises(KeyboardInterrupt):
        minimize(cost, [1.0])
