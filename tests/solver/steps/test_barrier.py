"""Barrier steps, forced and by default, through every door that users have."""

import pickle

import numpy as np
import pymanopt
import pytest
import scipy.optimize
import scipy.sparse as sp
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from problems import (
    HS71_COST,
    HS71_POINT,
    HS71_START,
    Chain,
    hs71,
    hs71_cost,
    onto_simplex,
    solve,
    sphere,
    symmetric,
    unit_rows,
)
from scipy.optimize import Bounds, LinearConstraint, NonlinearConstraint, isotonic_regression
from scipy.sparse.linalg import aslinearoperator

from implicit_manifolds import (
    LFPSQP,
    AffineManifold,
    BlockManifold,
    ImplicitManifold,
    Status,
    minimize,
)
from implicit_manifolds.errors import InputError

STEPS = ["auto", "curves", "barrier"]


def increasing(size):
    return LinearConstraint(sp.diags_array([-1.0, 1], offsets=[0, 1], shape=(size - 1, size)), 0)


def noisy_ramp(size):
    return np.linspace(0, 3, size) + np.random.default_rng(0).normal(size=size)


@pytest.mark.parametrize("steps", STEPS)
@pytest.mark.parametrize("backend", ["auto", "differences"])
def test_each_kind_of_step_solves_hs71(steps, backend):
    result = solve(hs71(backend=backend), hs71_cost, HS71_START, steps=steps)
    assert result.success
    assert_allclose(result.point, HS71_POINT, atol=1e-5)
    assert result.multipliers.d == pytest.approx(-0.5522937, abs=1e-5)


@pytest.mark.parametrize("steps", ["auto", "barrier"])
@pytest.mark.parametrize(
    "second",
    [
        {"hess": lambda x: 2 * sp.eye_array(x.size)},
        {"hess": lambda x: 2 * np.eye(x.size)},
        {"hess": lambda x: aslinearoperator(2 * sp.eye_array(x.size))},
        {"hessp": lambda x, v: 2 * v},
        {},
    ],
    ids=["sparse", "dense", "operator", "product", "none"],
)
def test_isotonic_regression_with_every_form_of_hessian(steps, second):
    data, rows, calls = noisy_ramp(300), increasing(300), []

    def cost(x):
        calls.append(np.min(rows.A @ x))
        return np.sum((x - data) ** 2)

    result = minimize(
        cost,
        data,
        jac=lambda x: 2 * (x - data),
        constraints=rows,
        options={"steps": steps},
        **second,
    )
    assert result.success
    assert result.nit < 30
    assert min(calls) >= -1e-8
    assert_allclose(result.x, isotonic_regression(data).x, atol=1e-5)


@given(seed=st.integers(0, 10**6))
def test_linear_programs_agree_with_highs(seed):
    rng = np.random.default_rng(seed)
    rows, inside, cost = rng.normal(size=(45, 20)), rng.uniform(0.1, 0.9, 20), rng.normal(size=20)
    upper = rows @ inside + np.r_[np.zeros(5), rng.uniform(0.01, 1, 40)]
    limits = LinearConstraint(rows, np.r_[upper[:5], np.full(40, -np.inf)], upper)
    result = minimize(
        lambda x: cost @ x,
        rng.normal(size=20),
        jac=lambda x: cost,
        bounds=Bounds(0, 1),
        constraints=limits,
    )
    truth = scipy.optimize.linprog(cost, rows[5:], upper[5:], rows[:5], upper[:5], bounds=(0, 1))
    assert result.success
    assert result.fun == pytest.approx(truth.fun, abs=1e-6)
    assert_allclose(cost + rows.T @ result.multipliers[0] + result.multipliers[1], 0, atol=1e-6)


@pytest.mark.parametrize("form", ["matrix", "traced", "untraceable"])
def test_many_rows_on_few_variables(form):
    angles = np.linspace(0, 2 * np.pi, 20_000, endpoint=False)
    normals, calls = np.c_[np.cos(angles), np.sin(angles)], []

    def room(x):
        calls.append(None)
        return 1 - normals @ (x if form == "traced" else np.asarray(x))

    rows = LinearConstraint(normals, ub=1) if form == "matrix" else {"type": "ineq", "fun": room}
    result = minimize(lambda x: np.sum((x - [3, 4]) ** 2), [5.0, -5.0], constraints=rows)
    assert result.success
    assert len(calls) < 1000
    assert_allclose(result.x, [0.6, 0.8], atol=1e-3)


def test_a_hessian_too_dense_to_recover_goes_through_cg(rng):
    size = 150
    root = rng.normal(size=(2 * size, size))
    target = rng.normal(size=2 * size)
    result = minimize(
        lambda x: np.sum((root @ x - target) ** 2) / 2,
        np.ones(size),
        jac=lambda x: (root @ x - target) @ root,
        hessp=lambda x, v: root @ v @ root,
        bounds=Bounds(0, np.inf),
        options={"steps": "barrier"},
    )
    assert result.success
    assert_allclose(result.x, scipy.optimize.nnls(root, target)[0], atol=1e-5)


def test_a_chain_with_equalities_alone():
    chain = Chain(200)
    links = NonlinearConstraint(chain.c, 0, 0, jac=chain.jacobian, hess=chain.hessian)
    result = minimize(chain.height, chain.start, constraints=links, options={"steps": "barrier"})
    assert result.success
    assert_allclose(result.x, chain.catenary(), atol=1e-4)


@pytest.mark.parametrize("hook", ["factorize", "retraction"])
def test_the_hooks_of_a_subclass_are_used(hook, rng):
    calls = []

    def counted(self, *arguments):
        calls.append(None)
        return getattr(ImplicitManifold, hook)(self, *arguments)

    manifold = type("Own", (ImplicitManifold,), {hook: counted})(
        30, c=lambda x: np.sum(x) - 1, bounds=(0, None)
    )
    target = rng.normal(size=30)
    result = solve(manifold, lambda x: np.sum((x - target) ** 2), np.ones(30) / 30, steps="barrier")
    assert result.success
    assert len(calls) >= 5
    assert_allclose(result.point, onto_simplex(target), atol=1e-5)


def test_the_structured_manifolds(rng):
    target = rng.normal(size=(40, 3))
    target[:, 0] = np.abs(target[:, 0])
    kept = np.maximum(target, 0)
    for manifold, truth in (
        (
            BlockManifold((40, 3), c=unit_rows, bounds=(0, None)),
            kept / np.linalg.norm(kept, axis=1)[:, None],
        ),
        (AffineManifold.simplex((40, 3)), onto_simplex(target.ravel()).reshape(40, 3)),
    ):
        result = solve(
            manifold, lambda x: np.sum((x - target) ** 2), np.ones((40, 3)), steps="barrier"
        )
        assert result.success
        assert_allclose(result.point, truth, atol=1e-4)


def test_a_saddle_point_is_left(rng):
    matrix = symmetric(rng, 6)
    values, vectors = np.linalg.eigh(matrix)
    result = solve(sphere(6), lambda x: x @ matrix @ x, vectors[:, 2], steps="barrier")
    assert result.success
    assert result.cost == pytest.approx(values[0])


def test_a_concave_cost_ends_at_a_vertex():
    rows = LinearConstraint(sp.eye_array(60), -1, 1)
    result = minimize(lambda x: -x @ x, np.zeros(60), jac=lambda x: -2 * x, constraints=rows)
    assert result.success
    assert result.fun == pytest.approx(-60)


@pytest.mark.parametrize("steps", STEPS)
def test_a_set_without_interior(steps):
    pairs = sp.kron(sp.eye_array(30), np.array([[1.0, 1.0], [-1.0, -1.0]]))
    result = minimize(
        lambda x: np.sum((x - np.tile([3, 1], 30)) ** 2),
        np.ones(60),
        jac=lambda x: 2 * (x - np.tile([3, 1], 30)),
        constraints=LinearConstraint(pairs, ub=0),
        options={"steps": steps},
    )
    assert result.success
    assert_allclose(result.x, np.tile([1, -1], 30), atol=1e-6)


@pytest.mark.parametrize("iterations", [1, 2, 3, 5])
@pytest.mark.parametrize("stop", ["limit", "keyboard"])
def test_an_early_stop_returns_the_lowest_point_seen(iterations, stop):
    """The start is on the boundary and nearly right, so the barrier climbs away from it."""
    data, costs = noisy_ramp(200), []

    def cost(x):
        if stop == "keyboard" and len(costs) > iterations:
            raise KeyboardInterrupt
        costs.append(np.sum((x - data) ** 2))
        return costs[-1]

    result = minimize(
        cost,
        isotonic_regression(data).x + 0.01,
        jac=lambda x: 2 * (x - data),
        constraints=increasing(200),
        options={"maxiter": iterations + 99 * (stop == "keyboard")},
    )
    assert result.status == (Status.MAX_ITERATIONS if stop == "limit" else Status.INTERRUPTED)
    assert max(costs) > costs[0]
    assert result.fun == min(costs) == np.sum((result.x - data) ** 2)


def test_a_success_is_never_above_a_feasible_start():
    """From the middle of the box the cost falls to 1, and only near 0 to its lower minimum."""
    result = minimize(
        lambda x: np.sum(-5 * np.exp(-200 * x) - x),
        np.full(40, 1e-5),
        jac=lambda x: 1000 * np.exp(-200 * x) - 1,
        constraints=LinearConstraint(sp.eye_array(40), 0, 1),
        options={"steps": "barrier"},
    )
    assert result.success
    assert result.fun == pytest.approx(-200)


def test_a_restart_from_the_solution_stays_there():
    data = noisy_ramp(200)
    problem = {"fun": lambda x: np.sum((x - data) ** 2), "jac": lambda x: 2 * (x - data)}
    first = minimize(x0=data, constraints=increasing(200), **problem)
    again = minimize(x0=first.x, constraints=increasing(200), **problem)
    assert again.success
    assert again.nit <= 2


def test_an_unbounded_cost_is_named():
    result = minimize(
        lambda x: -np.sum(x),
        np.arange(50.0),
        jac=lambda x: -np.ones(50),
        constraints=increasing(50),
    )
    assert result.status == Status.UNBOUNDED


def test_the_golden_section_searches_barrier_steps():
    result = solve(hs71(), hs71_cost, HS71_START, steps="barrier", line_searcher="golden")
    assert result.success
    assert result.cost == pytest.approx(HS71_COST)


def test_bad_choices_of_steps_are_refused():
    with pytest.raises(InputError, match="steps must be one of 'auto'"):
        LFPSQP(steps="interior")
    with pytest.raises(InputError, match="direction"):
        LFPSQP(steps="barrier", direction="gradient")
    product = pymanopt.manifolds.Product([hs71(), pymanopt.manifolds.Sphere(2)])
    with pytest.raises(InputError, match="one ImplicitManifold"):
        solve(product, lambda x, y: x[0] + y[0], steps="barrier")


def test_the_choice_of_steps_is_pickled():
    optimizer = pickle.loads(pickle.dumps(LFPSQP(steps="barrier", verbosity=0, log_verbosity=1)))
    cost = pymanopt.function.autograd(manifold := hs71())(hs71_cost)
    result = optimizer.run(pymanopt.Problem(manifold, cost), initial_point=HS71_START)
    assert result.log["optimizer_parameters"]["steps"] == "barrier"
