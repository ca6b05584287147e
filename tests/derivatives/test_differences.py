"""Differences that fit the problem: its scales, its noise and its constraints."""

import math

import numpy as np
import pymanopt
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from problems import onto_simplex
from scipy.integrate import solve_ivp
from scipy.optimize import LinearConstraint, NonlinearConstraint

from implicit_manifolds import LFPSQP, ImplicitManifold, minimize
from implicit_manifolds.common.intervals import Box
from implicit_manifolds.derivatives.definition import Definition, Setting
from implicit_manifolds.derivatives.function import Function

DIFFERENCES = {"backend": "differences"}


def test_a_small_variable():
    result = minimize(lambda x: math.log(x[0]) + 2e-6 / x[0], [1e-5], bounds=[(1e-12, None)])
    assert result.success
    assert result.x == pytest.approx([2e-6], rel=1e-6)


def test_a_large_variable_that_acts_on_a_small_scale():
    result = minimize(lambda x: math.exp(x[0] - 1e5) - (x[0] - 1e5), [1e5 + 1])
    assert result.success
    assert result.x == pytest.approx([1e5], abs=1e-6)


@pytest.mark.parametrize("options", [{}, DIFFERENCES])
@pytest.mark.parametrize(
    ("amplitude", "start"), [(3e-9, 1e-9), (3e-9, 0.0), (3e9, 1e9), (3e-4, 1e-4)]
)
def test_a_fit_in_any_units(amplitude, start, options):
    t = np.linspace(0, 5, 20)
    data = amplitude * np.exp(-t / 2)
    result = minimize(
        lambda p: np.sum((p[0] * np.exp(-t / p[1]) - data) ** 2),
        [start, 1],
        bounds=[(0, None), (0.1, None)],
        options=options,
    )
    assert result.success
    assert_allclose(result.x, [amplitude, 2], rtol=1e-5)


def test_a_tiny_start_may_stand_for_zero():
    result = minimize(lambda x: math.fsum((x - 1) ** 2), [1e-12, 1e-9])
    assert_allclose(result.x, 1, atol=1e-7)


def test_a_constraint_on_a_small_variable():
    floor = {"type": "ineq", "fun": lambda x: math.log(x[0]) + x[1] + 16}
    result = minimize(
        lambda x: 1e7 * x[0] + x[1], [1e-6, 0], bounds=[(1e-12, 1), (None, None)], constraints=floor
    )
    assert result.success
    assert result.x[0] == pytest.approx(1e-7, rel=1e-4)


def bowl(x):
    return (x[0] - 1) ** 2 + 3 * (x[1] + 2) ** 2 + (x[0] - 1) * (x[1] + 2)


def through_ode(x):
    return solve_ivp(lambda t, y: [bowl(x) * np.cos(t) ** 2 * (1 + y[0] / 50)], (0, 9), [0.0]).y[
        0, -1
    ]


@pytest.mark.parametrize("start", [[0.0, 0.0], [3.3, 1.7]])
@pytest.mark.parametrize(
    ("cost", "accuracy"),
    [
        (lambda x: round(bowl(x), 4), 2e-2),
        (lambda x: np.round(bowl(x), 4), 2e-2),
        (lambda x: np.floor(bowl(x) * 1e4) / 1e4, 2e-2),
        (lambda x: np.round(bowl(x), 1), 0.5),
        (lambda x: bowl(x.astype(np.float32)), 1e-3),
        (lambda x: np.float32(5) + bowl(np.float32(x)), 3e-3),
        (lambda x: float(bowl(x)) + 1e-5 * np.random.normal(), 2e-2),
    ],
)
def test_noise_sets_the_accuracy_and_says_so(cost, accuracy, start):
    result = minimize(cost, start)
    assert result.success
    assert "noise" in result.message
    assert_allclose(result.x, [1, -2], atol=accuracy)


def test_a_cost_through_an_adaptive_solver():
    result = minimize(through_ode, [0.0, 0.0])
    assert result.success
    assert_allclose(result.x, [1, -2], atol=1e-3)


def test_a_penalty_for_failure_is_not_taken_for_noise():
    result = minimize(lambda x: 1e10 if x[0] > 0.5 else math.fsum([bowl(x)]), [0.0, 0.0])
    assert not result.success


def test_a_smooth_cost_is_not_called_noisy():
    assert "noise" not in minimize(bowl, [0.0, 0.0], options=DIFFERENCES).message


def test_a_bound_written_as_an_inequality_is_not_crossed():
    positive = {"type": "ineq", "fun": lambda x: x[0]}
    result = minimize(lambda x: 1000 * x[0] - math.log(x[0]), [0.1], constraints=positive)
    assert result.success
    assert result.x == pytest.approx([1e-3], rel=1e-6)


@given(st.integers(0, 2**16))
def test_differences_cross_no_inequality_and_stray_little_from_an_equality(seed):
    rng = np.random.default_rng(seed)
    rows, target, seen = rng.normal(size=(6, 4)), 3 * rng.normal(size=4), []
    rows *= np.sign(rows @ [1, -1, 0, 0])[:, None]  # so that the set has room

    def cost(x):
        seen.append(x)
        return math.fsum(np.cosh(x - target))

    constraints = [
        LinearConstraint(rows, 0, np.inf),
        {"type": "ineq", "fun": lambda x: 1 - x @ x},
        {"type": "eq", "fun": np.sum},
    ]
    result = minimize(cost, np.zeros(4), constraints=constraints)
    exact = minimize(lambda x: np.sum(np.cosh(x - target)), np.zeros(4), constraints=constraints)
    assert result.success
    assert_allclose(result.x, exact.x, atol=1e-5)
    seen = np.array(seen)
    assert (seen @ rows.T).min() > -1e-8
    assert (seen**2).sum(axis=1).max() < 1 + 1e-8
    assert np.abs(seen.sum(axis=1)).max() / 4 < 5e-4


def on_sphere(x):
    if abs(x @ x - 1) > 1e-12:
        raise ValueError("off the sphere")
    return math.fsum(x * [1, 2, 2] + x**3)


def test_differences_along_a_kept_equality():
    sphere = NonlinearConstraint(lambda x: x @ x, 1, 1, keep_feasible=True)
    result = minimize(
        on_sphere, [1.0, 1.0, 0.0], constraints=sphere, options={"backend": "differences"}
    )
    exact = minimize(lambda x: x @ [1, 2, 2] + np.sum(x**3), [1.0, 1.0, 0.0], constraints=sphere)
    assert result.success
    assert_allclose(result.x, exact.x, atol=1e-6)
    assert_allclose(result.jac, 0, atol=1e-6)
    assert np.isnan(result.multipliers[0]).all()
    manifold = ImplicitManifold(3, c=lambda x: x @ x - 1, keep_feasible=True)
    problem = pymanopt.Problem(manifold, pymanopt.function.numpy(manifold)(on_sphere))
    found = LFPSQP(verbosity=0).run(problem, initial_point=[1.0, 1.0, 0.0])
    assert_allclose(found.point, exact.x, atol=1e-6)


@pytest.mark.parametrize("start", [np.full(5, 0.2), np.eye(5)[0]])
def test_differences_along_a_simplex(start):
    target = np.array([-0.3, 0.9, 0.4, -1.0, 0.2])

    def cost(x):
        assert abs(x.sum() - 1) < 1e-13
        assert x.min() >= 0
        return math.fsum((x - target) ** 2)

    total = LinearConstraint(np.ones(5), 1, 1, keep_feasible=True)
    result = minimize(cost, start, bounds=[(0, None)], constraints=total)
    assert result.success
    assert_allclose(result.x, onto_simplex(target), atol=1e-6)


def test_an_iteration_takes_about_one_call_a_variable(rng):
    matrix = rng.normal(size=(60, 30))
    result = minimize(lambda x: math.fsum(np.cosh(matrix @ x / 5 - 1)), np.zeros(30))
    assert result.success
    assert result.nfev < 1.4 * 30 * (result.nit + 1)


def test_many_variables_take_a_limited_memory():
    weights = np.linspace(1, 3, 600)
    result = minimize(lambda x: float(weights @ np.cosh(x - 1)), np.zeros(600))
    assert result.success
    assert_allclose(result.x, 1, atol=1e-5)
    assert result.nfev < 2 * 600 * (result.nit + 2)


@pytest.mark.parametrize("size", [2, 30])
@pytest.mark.parametrize("start", [0.0, 1.0])
def test_a_saddle_is_left(size, start):
    def cost(x):
        return math.fsum([*(np.arange(1, size) * x[1:] ** 2), (x[0] ** 2 - 1) ** 2])

    result = minimize(cost, np.r_[0, np.full(size - 1, start)])
    assert result.success
    assert result.fun < 1e-10


@pytest.mark.parametrize("has_jacobian", [False, True])
def test_hundreds_of_small_constraints_take_few_calls(has_jacobian):
    calls, size = [0], 60

    def gap(x, i, j):
        calls[0] += 1
        return x[j] - x[i]

    pairs = [(i, j) for i in range(size) for j in range(i + 1, min(i + 5, size))]
    slope = (lambda x, i, j: np.eye(size)[j] - np.eye(size)[i]) if has_jacobian else None
    constraints = [{"type": "ineq", "fun": gap, "jac": slope, "args": pair} for pair in pairs]
    constraints.insert(3, LinearConstraint(np.ones(size), -np.inf, 1e4))
    target = np.arange(size) + np.tile([1.0, -1.0], size // 2)
    result = minimize(
        lambda x: (x - target) @ (x - target), np.zeros(size), constraints=constraints
    )
    assert_allclose(result.x, np.arange(size) // 2 * 2 + 0.5, atol=1e-6)
    assert_allclose(np.ravel(result.multipliers[:6]), [-1, 0, 0, 0, 0, 0], atol=1e-6)
    assert calls[0] < 3 * size * len(pairs)
    assert has_jacobian or "second: zero" in result.derivatives["constraints[7]"]


def test_a_constraint_that_was_linear_may_bend():
    wall = {"type": "ineq", "fun": lambda x: 3 - x[1] - max(float(x[0]) - 1, 0) ** 2}
    result = minimize(lambda x: -x[0] - x[1], [0.0, 0.0], constraints=wall)
    assert result.success
    assert_allclose(result.x, [1.5, 2.75], atol=1e-6)


def test_jumps_along_a_narrow_valley_do_not_end_the_run_far_up_it():
    def cost(x):
        jump = np.sin(np.floor(40 * x).dot([12.9, 78.2, 37.7]))
        return float(1e4 * (x[0] - x[1]) ** 2 + 1e4 * (x[1] - x[2]) ** 2 + 30 * x[2] ** 2 + jump)

    for start in ([2.0, 2.1, 1.9], [-3.0, -2.0, -2.5]):
        assert minimize(cost, start).fun < 1.5


def test_rows_that_cancel_large_terms_at_the_origin():
    """The speeds are at their limit and the accelerations are zero, so nothing shows the terms."""
    limit = {
        "type": "ineq",
        "fun": lambda u: 4.5 - (4.5 + np.cumsum(np.asarray(u)) / 10) - 1e-4 * np.sin(u[0]) ** 2,
    }
    result = minimize(lambda u: np.sum((u - 1) ** 2), np.full(6, -1e-9), constraints=limit)
    assert result.success
    assert_allclose(result.x, 0, atol=1e-4)


def test_hessian_products_beside_a_logarithms_pole():
    x = np.array([1.0, 1e-3, 1e-9, 1e-14])
    setting = Setting(x.shape, Box(np.zeros(4), np.full(4, np.inf)), "differences", np.inf)
    function = Function(Definition("cost", lambda y: y @ np.log(y), np.log), setting, x)
    for sign in (1, -1):
        vector = sign * np.sqrt(x)
        assert_allclose(function.hessian(x, np.ones(1))(vector), vector / x, rtol=2e-3)
