"""Costs and rows with abs, max and norms, against linear programs and closed forms."""

import pickle

import autograd.numpy as anp
import numpy as np
import pymanopt
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from pymanopt.manifolds import Product, Sphere
from scipy.optimize import linprog

from implicit_manifolds import LFPSQP, ImplicitManifold, minimize, sensitivity

TARGET = np.array([3.0, -0.4, 0.2, -2.0, 0.0, 1.5])


def shrunk(values, by):
    return np.sign(values) * np.maximum(np.abs(values) - by, 0)


def solved(*arguments, **more):
    result = minimize(*arguments, **more)
    assert result.message == "Converged: the KKT conditions hold."
    return result


def lasso(x, target=TARGET):
    return np.sum((x - target) ** 2) / 2 + np.sum(np.abs(x))


ABSOLUTE_VALUES = {
    "abs": lambda x: np.abs(x).sum(),
    "a loop": lambda x: sum(abs(v) for v in x),
    "maximum": lambda x: np.maximum(x, -x).sum(),
    "minimum": lambda x: -np.minimum(x, -x).sum(),
    "max": lambda x: sum(max(v, 0, -v) for v in x),
    "clip": lambda x: np.sum(np.clip(x, 0, None) - np.clip(x, None, 0)),
    "norm": lambda x: np.linalg.norm(x, 1),
    "root": lambda x: np.sum((x**2) ** 0.5),
    "hypot": lambda x: np.hypot(0.6 * x, 0.8 * x).sum(),
    "complex": lambda x: np.abs((0.6 + 0.8j) * x).sum(),
    "under a logarithm": lambda x: np.log(np.exp(np.abs(x).sum())),
    "past a branch": lambda x: np.abs(x).sum() if x[0] > 0.5 else np.abs(-x).sum(),
}


@pytest.mark.parametrize("start", [0.0, 1.0])
@pytest.mark.parametrize("name", ABSOLUTE_VALUES)
def test_soft_thresholding_ends_at_zero(name, start):
    penalty = ABSOLUTE_VALUES[name]
    result = solved(lambda x: np.sum((x - TARGET) ** 2) / 2 + penalty(x), np.full(6, start))
    assert_allclose(result.x, shrunk(TARGET, 1), atol=1e-7)
    assert_allclose(result.fun, lasso(shrunk(TARGET, 1)))
    assert_allclose(result.jac, 0, atol=1e-6)


@given(st.integers(0, 1000), st.sampled_from([1, np.inf]), st.sampled_from([8, 60]))
def test_a_robust_fit_is_a_linear_program(seed, order, rows):
    r = np.random.default_rng(seed)
    A, b = r.normal(size=(rows, 3)), r.normal(size=rows)
    slacks = np.eye(rows) if order == 1 else np.ones((rows, 1))
    prices = np.r_[0, 0, 0, np.ones(slacks.shape[1])]
    truth = linprog(
        prices, np.block([[A, -slacks], [-A, -slacks]]), np.r_[b, -b], bounds=(None, None)
    )
    result = solved(lambda x: np.linalg.norm(A @ x - b, order), np.zeros(3))
    assert_allclose(result.fun, truth.fun, rtol=1e-6)


def test_expected_shortfall_with_a_cost_for_trading(rng):
    n, days = 10, 200
    R, held = rng.standard_t(4, (days, n)), np.full(n, 1 / n)
    eye, none = np.eye(n), np.zeros((n, days + 1))
    of_days = [-R, -np.ones((days, 1)), -np.eye(days), np.zeros((days, n))]
    rows = np.block([of_days, [eye, none, -eye], [-eye, none, -eye]])
    prices = np.r_[0 * held, 1, np.full(days, 20 / days), np.full(n, 0.1)]
    limits = [(0, 1)] * n + [(None, None)] + [(0, None)] * (days + n)
    budget = [np.arange(prices.size) < n]
    truth = linprog(prices, rows, np.r_[np.zeros(days), held, -held], budget, [1], limits)
    result = solved(
        lambda z: (
            z[n] + 20 * np.maximum(0, -R @ z[:n] - z[n]).mean() + abs(z[:n] - held).sum() / 10
        ),
        np.r_[held, 0],
        bounds=limits[: n + 1],
        constraints={"type": "eq", "fun": lambda z: z[:n].sum() - 1},
    )
    assert_allclose(result.fun, truth.fun, rtol=1e-6)


@pytest.mark.parametrize("start", [0.0, 5.0])
def test_the_projection_on_a_ball_of_the_one_norm(start):
    ball = {"type": "ineq", "fun": lambda x: 3.5 - np.abs(x).sum()}
    result = solved(lambda x: np.sum((x - TARGET) ** 2) / 2, np.full(6, start), constraints=ball)
    assert_allclose(result.x, shrunk(TARGET, 1), atol=1e-7)
    assert_allclose(result.multipliers, [[-1]], atol=1e-6)
    assert result.active[0].all()


def test_groups_end_at_zero():
    groups = TARGET.reshape(2, 3).T / [[1], [9], [1]]
    lengths = np.linalg.norm(groups, axis=1, keepdims=True)
    result = solved(
        lambda x: (
            np.sum((x - groups.ravel()) ** 2) / 2 + np.linalg.norm(x.reshape(3, 2), axis=1).sum()
        ),
        np.zeros(6),
    )
    assert_allclose(result.x, (groups * shrunk(lengths, 1) / lengths).ravel(), atol=1e-8)


def test_thousands_of_kinks(rng):
    target = rng.normal(size=5000)
    result = solved(lasso, np.zeros(5000), args=(target,), options={"dense_limit": 1e7})
    assert_allclose(result.x, shrunk(target, 1), atol=1e-5)


def test_steering_with_a_distance_in_the_one_norm():
    def cost(u):
        east, north, heading, speed, total = 3, 4, 1, 2.5, 0
        for push, turn in u.reshape(-1, 2):
            east, north = east + speed * np.cos(heading) / 4, north + speed * np.sin(heading) / 4
            heading, speed = heading + 0.1 * speed * turn, 0.95 * speed + 0.25 * push
            total += abs(east - 8) + abs(north - 7) + heading * heading
        return total

    assert solved(cost, np.zeros(40), bounds=[(-1, 1)] * 40).fun < 34.75


def unit_sphere():
    return ImplicitManifold(6, c=lambda x: x @ x - 1)


@pytest.mark.parametrize("decorator", [pymanopt.function.autograd, pymanopt.function.numpy])
@pytest.mark.parametrize("make", [unit_sphere, lambda: Sphere(6)])
def test_a_sparse_direction_on_a_sphere(make, decorator):
    sphere, truth = make(), shrunk(TARGET, 1) / np.linalg.norm(shrunk(TARGET, 1))
    cost = decorator(sphere)(lambda x: anp.sum(anp.abs(x)) - TARGET @ x)
    start = TARGET / np.linalg.norm(TARGET)
    result = LFPSQP(verbosity=0).run(pymanopt.Problem(sphere, cost), initial_point=start)
    assert result.success
    assert_allclose(result.point, truth, atol=1e-7)


def test_kinks_on_a_product():
    ball = ImplicitManifold(6, d=lambda x: np.abs(x).sum() - 3.5)
    both = Product([Sphere(6), ball])
    cost = pymanopt.function.autograd(both)(lambda u, x: anp.sum((x - TARGET) ** 2) / 2 - u[0])
    result = LFPSQP(verbosity=0).run(pymanopt.Problem(both, cost))
    assert result.success
    assert_allclose(result.point, [np.eye(6)[0], shrunk(TARGET, 1)], atol=1e-6)
    assert_allclose(result.multipliers[1].d, 1, atol=1e-6)


def test_the_user_sees_only_their_own_variables():
    seen, calls = [], []

    def cost(x):
        calls.append(x.copy())
        return lasso(x)

    def callback(intermediate_result):
        seen.append((intermediate_result.x, intermediate_result.fun))

    result = solved(cost, np.ones(6), callback=callback)
    assert len(calls) == result.nfev
    assert_allclose([value for _, value in seen], [lasso(x) for x, _ in seen])
    assert_allclose(result.hess_inv, np.diag(np.abs(TARGET) > 1), atol=1e-6)
    stored = pickle.loads(pickle.dumps(result))
    again = solved(lasso, np.ones(6), args=(1.1 * TARGET,), options={"warm_start": stored})
    assert_allclose(again.x, shrunk(1.1 * TARGET, 1), atol=1e-7)


def test_a_sensitivity():
    def program(p):
        return {"fun": lambda x: np.sum((x - TARGET) ** 2) / 2 + p * abs(x).sum(), "x0": np.ones(6)}

    found = sensitivity(program, 1.0)
    assert_allclose(found.dx_dp, -np.sign(shrunk(TARGET, 1)), atol=1e-5)
    assert_allclose(found.dfun_dp, np.abs(shrunk(TARGET, 1)).sum(), atol=1e-5)
    assert_allclose(found.predict(1.1), shrunk(TARGET, 1.1), atol=1e-5)


@pytest.mark.parametrize("iterations", [0, 1, 2, 3])
def test_a_run_that_stops_early_is_no_worse_than_its_start(iterations):
    start = shrunk(TARGET, 1.001)
    result = minimize(lasso, start, options={"maxiter": iterations})
    assert result.fun == lasso(result.x) <= lasso(start)


def eigenvalue_fit(x):
    return np.sum((np.linalg.eigvalsh(np.array([[x[0], x[1]], [x[1], x[0]]])) - [1, 3]) ** 2)


@pytest.mark.parametrize(
    ("cost", "least"),
    [
        (lambda x: x[0] ** 2 - abs(x[0]) + (x[1] - 2) ** 2, -0.25),
        (lambda x: x[0] ** 2 - max(x[0], -x[0]) + abs(x[1]), -0.25),
        (lambda x: (np.linalg.norm(x) - 1) ** 2, 0.0),
        (eigenvalue_fit, 0.0),
    ],
)
@pytest.mark.parametrize("backend", ["auto", "autograd"])
def test_a_kink_that_bends_down_is_left(cost, least, backend):
    result = minimize(cost, [0.0, 0.0], options={"backend": backend})
    assert result.success
    assert_allclose(result.fun, least, atol=1e-7)
