"""Degenerate, badly scaled and ill-posed problems, each with its closed-form answer."""

import itertools
import math
from collections.abc import Callable
from dataclasses import dataclass, field

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.optimize import Bounds, LinearConstraint, NonlinearConstraint

from implicit_manifolds import Status, minimize


@dataclass
class Case:
    cost: Callable
    start: list
    solution: list
    equalities: list = field(default_factory=list)
    lower: float = -np.inf


def sphere(x):
    return x @ x - 1


CASES = {
    "redundant": Case(lambda x: x @ x, [0, 0], [1, 1], [lambda x: x[0] + x[1] - 2] * 3),
    "redundant from afar": Case(lambda x: x @ x, [5, -3], [1, 1], [lambda x: x[0] + x[1] - 2] * 3),
    "start on a bound": Case(lambda x: (x[0] - 1) ** 2, [0], [1], lower=0),
    "vanishing Jacobian": Case(lambda x: x[0], [0, 0, 0], [-1, 0, 0], [sphere]),
    "start at the maximum": Case(lambda x: x[0], [1, 0, 0], [-1, 0, 0], [sphere]),
    "flat cost": Case(
        lambda x: -0.01 * (np.log(x[0]) + 4 * np.log(x[1])),
        [10000, 10000],
        [4000, 16000],
        [lambda x: x[0] + x[1] - 20000],
        lower=1,
    ),
}


def scalings():
    for name, case in CASES.items():
        yield name, "nothing", 1.0
        targets = ["cost", *(["constraint"] if case.equalities else []), *range(len(case.start))]
        for target, factor in itertools.product(targets, (1e-6, 1e6)):
            yield name, target, factor


@pytest.mark.parametrize(("name", "target", "factor"), list(scalings()))
def test_the_solution_does_not_depend_on_units(name, target, factor):
    case = CASES[name]
    units = np.array([factor if target == index else 1.0 for index in range(len(case.start))])
    weights = [factor if target == "constraint" else 1.0, 1.0, 1.0]
    result = minimize(
        lambda x: (factor if target == "cost" else 1.0) * case.cost(x / units),
        case.start * units,
        bounds=Bounds(case.lower * units, np.inf),
        constraints=[
            {"type": "eq", "fun": lambda x, c=c, weight=weight: weight * c(x / units)}
            for c, weight in zip(case.equalities, weights, strict=False)
        ],
    )
    assert result.success, result.message
    assert_allclose(result.x / units, case.solution, rtol=1e-6, atol=1e-6)


def test_a_maximum_is_left_with_finite_differences_too():
    constraint = {"type": "eq", "fun": lambda x: math.fsum(x * x) - 1}
    result = minimize(lambda x: float(x[0]), [1, 0, 0], constraints=constraint)
    assert result.success
    assert result.fun == pytest.approx(-1)


def test_a_large_saddle_is_left():
    diagonal = np.arange(1.0, 501)
    result = minimize(
        lambda x: x @ (diagonal * x), np.eye(500)[100], constraints={"type": "eq", "fun": sphere}
    )
    assert result.fun == pytest.approx(1)


def test_a_maximum_on_an_idle_bound_is_left():
    assert minimize(lambda x: -(x[0] ** 2), [0], bounds=[(0, 2)]).x == pytest.approx([2])


def test_equal_limits_fix_a_variable_and_make_an_equality():
    result = minimize(
        lambda x: x @ x,
        [0, 0, 0],
        bounds=[(3, 3), (-1e20, 1e20), (None, None)],
        constraints=NonlinearConstraint(lambda x: [x[1] + x[2], x[1]], [2, -1e20], [2, 1e20]),
    )
    assert result.success
    assert result.x[0] == 3
    assert_allclose(result.x, [3, 1, 1], atol=1e-8)
    assert_allclose(result.multipliers[0], [-2, 0], atol=1e-7)
    assert_allclose(result.multipliers[1], [-6, 0, 0], atol=1e-7)


@pytest.mark.parametrize("start", [[0, 0, 0], [1, 2, 3], [-1, 5, 0]])
@pytest.mark.parametrize(
    "arguments",
    [
        {"bounds": Bounds(0, np.inf), "constraints": {"type": "ineq", "fun": lambda x: -x.sum()}},
        {"bounds": Bounds(0, 0)},
        {"constraints": LinearConstraint(np.triu(np.ones((3, 3))), 0, 0)},
    ],
    ids=["no interior", "all fixed", "square system"],
)
def test_a_single_point_is_its_own_solution(arguments, start):
    result = minimize(lambda x: np.sum((x - [1, -2, 3]) ** 2), start, **arguments)
    assert result.success, result.message
    assert_allclose(result.x, 0, atol=1e-8)


def test_two_balls_that_touch_give_their_common_point():
    balls = NonlinearConstraint(
        lambda x: [(x[0] - 1) ** 2 + x[1] ** 2, (x[0] + 1) ** 2 + x[1] ** 2], 0, 1
    )
    assert_allclose(minimize(lambda x: x[1], [1, 1], constraints=balls).x, 0, atol=2e-4)


def test_thousands_of_wrong_bounds_are_released_at_once(rng):
    target = rng.normal(size=5000)
    start = np.eye(1, 5000)[0] * 1000
    result = minimize(
        lambda x: np.sum((x - target) ** 2),
        start,
        bounds=Bounds(0, np.inf),
        constraints=LinearConstraint(np.ones(5000), 1000, 1000),
    )
    ordered = np.sort(target)[::-1]
    level = np.max((np.cumsum(ordered) - 1000) / np.arange(1, 5001))
    assert result.success
    assert result.nit < 60
    assert_allclose(result.x, np.maximum(target - level, 0), atol=1e-5)


@pytest.mark.parametrize("bad", [np.nan, np.inf, -np.inf])
def test_a_bad_cost_at_a_trial_point_shrinks_the_step(bad):
    rejected = []

    def cost(x):
        if x[0] > 0.6:
            rejected.append(x)
            return bad
        return math.hypot(0.1, x[0] - 0.5)

    result = minimize(cost, [-2.0], jac=lambda x: (x - 0.5) / np.hypot(0.1, x - 0.5))
    assert rejected
    assert result.success
    assert result.x == pytest.approx([0.5])


def test_a_bad_constraint_at_a_trial_point_shrinks_the_step():
    constraint = {"type": "eq", "fun": lambda x: x[1] - np.log(x[0])}
    result = minimize(lambda x: 100 * x[0] - x[1], [3, np.log(3)], constraints=constraint)
    assert result.success
    assert result.x[0] == pytest.approx(0.01)


def test_a_cost_that_is_undefined_on_its_bound_may_start_there():
    result = minimize(lambda x: np.sum(x * np.log(x)), [0, 1], bounds=Bounds(0, np.inf))
    assert_allclose(result.x, 1 / math.e)


def test_an_empty_set_names_its_worst_constraint_and_never_calls_the_cost():
    calls = []
    result = minimize(
        calls.append,
        [0, 0],
        bounds=[(3, None), (None, None)],
        constraints=[
            {"type": "ineq", "fun": lambda x: x[1] + 5},
            NonlinearConstraint(sphere, -1, 0),
        ],
    )
    assert (result.success, result.status, calls) == (False, Status.INFEASIBLE, [])
    assert "infeasible" in result.message
    assert "constraints[1] is violated by 8" in result.message
    assert result.violation == pytest.approx(8, rel=1e-3)


@pytest.mark.parametrize(
    ("cost", "constraint"),
    [
        (lambda x: x[0], None),
        (lambda x: -(x @ x), None),
        (lambda x: -1e-6 * x[0], lambda x: x[0] + x[1] - 1),
        (lambda x: -x[0], lambda x: x[1] - x[0] ** 2),
        (lambda x: -np.log(1 + x[0] ** 2), lambda x: x[1]),
        (lambda x: -np.exp(x[0]), lambda x: x[1]),
    ],
)
def test_an_unbounded_cost_is_reported_promptly(cost, constraint):
    constraints = {"type": "eq", "fun": constraint} if constraint else ()
    result = minimize(cost, [1.0, 1.0], constraints=constraints)
    assert result.status == Status.UNBOUNDED
    assert "unbounded" in result.message
    assert result.nit < 150


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        ({"fun": lambda x: np.log(x[0] - 5)}, "The cost is nan"),
        ({"fun": np.sum, "jac": lambda x: [np.nan]}, "gradient"),
        (
            {"fun": np.sum, "constraints": {"type": "eq", "fun": lambda x: np.sqrt(x[0] - 5)}},
            "constraints[0] is nan",
        ),
    ],
)
def test_nan_at_the_start_is_reported_with_its_source(arguments, cause):
    result = minimize(x0=[1.0], **arguments)
    assert (result.success, result.status, result.nit) == (False, Status.NOT_FINITE, 0)
    assert cause in result.message


def test_a_wrong_gradient_is_no_success():
    result = minimize(lambda x: x @ x, [1.0, 2.0], jac=lambda x: x - 3)
    assert result.status == Status.STALLED
    assert result.fun <= 5 + 1e-10


def test_a_start_at_the_solution_stays_there():
    result = minimize(lambda x: np.sum((x - 0.1) ** 2), [0.3 - 0.2, 0.1])
    assert result.success
    assert result.nit <= 3
    assert_allclose(result.x, 0.1, atol=1e-15)


def test_a_row_that_holds_only_to_the_tolerance_survives_a_change_of_scale():
    """Two trace amounts sum to nothing, yet each is at least 1e-12, on which scale log acts."""
    result = minimize(
        lambda x: x @ np.log(x),
        [0.2, 0.8, 1e-12, 1e-12],
        jac=lambda x: np.log(x) + 1,
        hess=lambda x: np.diag(1 / x),
        bounds=[(1e-12, None)] * 4,
        constraints=LinearConstraint([[1, 1, 0, 0], [0, 0, 1, 1]], [1, 0], [1, 0]),
    )
    assert result.success
    assert result.fun == pytest.approx(-np.log(2))
