"""A run succeeds only at a local minimum, and stops once it is there."""

import math

import autograd.numpy as anp
import numpy as np
import pymanopt
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from problems import problem_on, solve, sphere
from pymanopt.manifolds import Sphere, Stiefel
from pymanopt.optimizers import ConjugateGradient
from scipy.integrate import odeint
from scipy.optimize import approx_fprime, rosen

from benchmarks.known_minima import outcome
from implicit_manifolds import LFPSQP, ImplicitManifold, Status, minimize
from implicit_manifolds.errors import DenseLimitError

DIFFERENCES = {"backend": "differences"}


@settings(max_examples=80)
@given(st.integers(0, 10**6))
def test_no_success_away_from_a_known_minimum(seed):
    result, excess, allowed = outcome(seed)
    assert not result.success or excess <= allowed


@pytest.mark.parametrize("batch", [200, 5000])
def test_a_minibatch_cost_succeeds_only_near_its_minimum(batch, rng):
    data = rng.normal(size=(20000, 30)) * np.r_[3, np.ones(29)]
    result = solve(
        sphere(30),
        lambda x: -anp.mean((data[rng.integers(20000, size=batch)] @ x) ** 2),
        np.ones(30) / 30**0.5,
        max_iterations=100,
    )
    assert not result.success or np.mean((data @ result.point) ** 2) > 8


def likelihood(p, data):
    return 0.0 if p[1] == 0 else 1 + np.mean(np.log(p[1] ** 2) + (data - p[0]) ** 2 / p[1] ** 2)


@pytest.mark.parametrize("steps", ["auto", "curves"])
def test_no_step_lands_a_variable_exactly_on_zero(steps, rng):
    data = rng.normal(size=50)
    result = minimize(likelihood, [0.0, 2.4], (data,), options=DIFFERENCES | {"steps": steps})
    assert abs(result.x[1]) == pytest.approx(data.std(), abs=1e-4)


def test_an_isolated_value_is_no_success():
    result = minimize(
        lambda x: x @ x + 1 if (x - 1).any() else 0.0, [1.0, 1.0], options=DIFFERENCES
    )
    assert not result.success or result.fun == pytest.approx(1)


def test_the_tip_of_a_set_with_redundant_rows_is_no_vertex():
    nilpotent = ImplicitManifold((3, 3), c=lambda X: X @ X @ X)
    target = np.random.default_rng(0).normal(size=(3, 3))
    result = solve(nilpotent, lambda X: np.sum((X - target) ** 2), target)
    assert not result.success or result.cost < np.sum(target**2) / 2


@pytest.mark.parametrize("seed", range(12))
def test_a_cone_program_from_its_tip(seed):
    rng = np.random.default_rng(seed)
    prices = rng.normal(size=rng.integers(3, 9))
    cone = {"type": "ineq", "fun": lambda x: x[0] - np.linalg.norm(x[1:])}
    ball = {"type": "ineq", "fun": lambda x: 1 - np.linalg.norm(x)}
    result = minimize(lambda x: prices @ x, 0 * prices, constraints=[cone, ball])
    along, across = -prices[0], np.linalg.norm(prices[1:])
    gain = np.linalg.norm(prices) if across <= along else max(0, (along + across) / 2**0.5)
    assert result.success
    assert result.fun == pytest.approx(-gain, abs=1e-6)


@pytest.mark.parametrize("radius", [1e3, 1e6])
def test_a_logarithm_far_out_on_a_hyperboloid(radius):
    sheet = ImplicitManifold(3, c=lambda x: x[0] ** 2 - x[1:] @ x[1:] - 1)
    result = solve(sheet, lambda x: anp.log(x[0]), [np.hypot(1, radius), radius, 0])
    assert result.success
    assert result.cost == pytest.approx(0, abs=1e-8)


def test_a_long_plan_by_differences_stops_once_it_only_creeps():
    def loss(plan):
        plan, capital, heat, total = plan.tolist(), 220.0, 0.9, 0.0
        for t in range(100):
            cut, saved, people = plan[t], plan[100 + t], 11.5 - 4 * 0.87**t
            gross = 5 * math.exp(3 * (1 - 0.975**t)) * people**0.7 * capital**0.3
            dirt = 0.35 * 0.93**t
            net = gross * (1 - 0.0025 * heat**2 - 0.2 * 0.975**t * dirt * cut**2.6)
            total += 0.928**t * people * (((1 - saved) * net / people) ** -0.45 - 1) / -0.45
            heat = 0.995 * heat + 0.006 * dirt * gross * (1 - cut)
            capital = 0.59 * capital + 5 * saved * net
        return 11000 - 150 * total

    bounds = [(0.01, 1)] * 30 + [(0.01, 1.2)] * 70 + [(0.1, 0.9)] * 90 + [(0.249, 0.25)] * 10
    start = np.repeat([0.99, 0.2], 100)
    result = minimize(loss, start, bounds=bounds, options=DIFFERENCES | {"maxfev": 90_000})
    assert result.success


def test_a_gradient_that_is_the_users_own_forward_difference():
    def cost(x):
        return 3 + rosen(x)

    result = minimize(cost, np.full(4, 0.5), jac=lambda x: approx_fprime(x, cost, 1e-7))
    assert result.success
    assert_allclose(result.x, 1, atol=1e-3)


def test_a_wrong_gradient_is_not_excused():
    result = minimize(rosen, np.full(4, 0.5), jac=lambda x: approx_fprime(x, rosen, 1e-2))
    assert not result.success


def test_a_hessian_that_returns_none_is_left_out():
    plain, weights = pymanopt.function.numpy(ball := Sphere(5)), np.arange(1.0, 6)
    problem = pymanopt.Problem(
        ball,
        plain(lambda x: weights @ x**2),
        euclidean_gradient=plain(lambda x: 2 * weights * x),
        euclidean_hessian=plain(lambda x, v: None),
    )
    assert LFPSQP(verbosity=0).run(problem).cost == pytest.approx(1)
    assert minimize(rosen, [0.0, 0.0], hess=lambda x: None).success


def test_a_tolerance_below_rounding_is_named(rng):
    target = rng.normal(size=(30, 3))
    result = solve(Stiefel(30, 3), lambda X: -anp.sum(target * X), min_gradient_norm=1e-100)
    assert result.cost == pytest.approx(-np.linalg.norm(target, "nuc"), rel=1e-13)
    assert result.success or "min_gradient_norm" in result.message


def test_phase_one_takes_no_curvature_through_a_simulation():
    calls = []

    def miss(pushes):
        calls.append(None)
        end = odeint(lambda y, t: np.sin(5 * y + pushes @ t ** np.arange(12)), [0.0, 1.0], [0, 1])
        return end[1] - [5, -5]

    rows = {"type": "eq", "fun": miss}
    result = minimize(np.sum, np.ones(12), constraints=rows, options={"maxiter": 10})
    assert not result.success
    assert len(calls) < 250


def test_a_large_nuclear_norm_gets_as_low_as_conjugate_gradients(rng):
    mixed, group = rng.random((25, 25)), Stiefel(25, 25)

    def cost(Q):
        shuffled = anp.reshape(anp.swapaxes(anp.reshape(Q @ mixed, (5, 5, 5, 5)), 1, 2), (25, 25))
        return anp.sum(anp.linalg.svd(shuffled, compute_uv=False))

    optimizers = ConjugateGradient(verbosity=0), LFPSQP(verbosity=0, max_iterations=400)
    theirs, ours = (o.run(problem_on(group, cost), initial_point=np.eye(25)) for o in optimizers)
    assert ours.cost <= 1.01 * theirs.cost


@pytest.mark.parametrize(("order", "seed"), [(17, 0), (20, 1), (24, 2), (40, 3)])
def test_the_largest_eigenvalue_as_a_semidefinite_program(order, seed):
    matrix = np.random.default_rng(seed).normal(size=(order, order))
    cone = {"type": "psd", "fun": lambda t: t[0] * np.eye(order) - matrix - matrix.T}
    result = minimize(lambda t: t[0], [0.0], constraints=cone)
    assert result.success
    assert result.fun == pytest.approx(np.linalg.eigvalsh(matrix + matrix.T)[-1], abs=1e-7)


def test_nan_in_a_cone_is_not_finite():
    cone = {"type": "psd", "fun": lambda x: np.array([[x[0], np.nan], [np.nan, 1]])}
    assert minimize(lambda x: x @ x, [1.0], constraints=cone).status is Status.NOT_FINITE


def test_a_huge_cone_and_a_huge_count_are_refused():
    cone = {"type": "psd", "fun": lambda t: t[0] * np.eye(1500)}
    with pytest.raises(DenseLimitError, match="1500"):
        minimize(lambda t: t[0], [1.0], constraints=cone)
    with pytest.raises(DenseLimitError, match="count"):
        sphere(3).sample(10**12)


@pytest.mark.parametrize("options", [{}, DIFFERENCES])
def test_a_likelihood_without_a_lower_bound_is_no_success(options):
    def cost(p):
        return 5 * np.log(p[1]) + 2.5 * (p[0] - 2) ** 2 / p[1] ** 2

    bounds, options = [(None, None), (0, None)], options | {"maxiter": 200}
    assert not minimize(cost, [0.0, 1.0], bounds=bounds, options=options).success


@pytest.mark.parametrize("options", [{}, DIFFERENCES])
@pytest.mark.parametrize("unit", [1e9, 1e12])
def test_a_huge_variable_that_starts_at_zero(unit, options):
    result = minimize(
        lambda x: (x[0] / unit - 2) ** 2 + (x[1] - 2) ** 2, [0.0, 0.0], options=options
    )
    assert result.fun < 1e-8 or not result.success
