import dataclasses
import pickle
from pathlib import Path

import numpy as np
import pytest
import scipy.optimize
import scipy.sparse as sp
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from problems import HS71_COST, Chain, hs71, hs71_cost, onto_simplex, problem_on, solve, sphere
from pymanopt.manifolds import Product, Sphere
from pymanopt.optimizers import TrustRegions
from scipy.optimize import BFGS, Bounds, LinearConstraint, NonlinearConstraint, isotonic_regression

from implicit_manifolds import LFPSQP, ImplicitManifold, Status, minimize
from implicit_manifolds.errors import InputError
from implicit_manifolds.linalg import ldl

SOURCES = ["exact", "gradient", "traced", "differences"]


def simplex(target, total, source, calls=None, **options):
    def cost(x):
        if calls is not None:
            calls.append(abs(np.sum(x) - total))
        return np.sum((x - target) ** 2)

    problem = {
        "bounds": Bounds(0, np.inf),
        "constraints": LinearConstraint(np.ones(target.size), total, total),
    }
    if source in ("exact", "gradient"):
        problem["jac"] = lambda x: 2 * (x - target)
    if source == "exact":
        problem["hess"] = lambda x: 2 * np.eye(x.size)
    options["backend"] = "differences" if source == "differences" else "auto"
    return minimize(cost, np.ones(target.size), **problem, options=options)


@pytest.mark.parametrize("source", SOURCES)
@given(seed=st.integers(0, 10**6), change=st.sampled_from([0.0, 0.01, 0.3, 10.0]))
def test_any_change_of_the_data_gives_the_right_answer(source, seed, change):
    rng = np.random.default_rng(seed)
    target = rng.normal(size=12)
    earlier = simplex(target, 2.0, source)
    target, total = (
        target + change * rng.normal(size=12),
        2 * np.exp(change * rng.uniform(-0.5, 0.5)),
    )
    calls = [] if source in ("exact", "gradient") else None
    result = simplex(target, total, source, calls, warm_start=earlier)
    assert result.success
    assert_allclose(result.x, onto_simplex(target, total), atol=1e-5 * max(1, total))
    assert max(calls or [0]) <= 1e-8


@pytest.mark.parametrize("steps", ["auto", "barrier", "curves"])
@pytest.mark.parametrize("is_pickled", [False, True])
def test_many_inequalities(steps, is_pickled, rng):
    data = np.linspace(0, 3, 400) + rng.normal(size=400)
    problem = {
        "fun": lambda x: np.sum((x - data) ** 2),
        "x0": np.linspace(0, 1, 400),
        "jac": lambda x: 2 * (x - data),
        "hess": lambda x: 2 * sp.eye_array(400),
        "constraints": LinearConstraint(
            sp.diags_array([-1.0, 1], offsets=[0, 1], shape=(399, 400)), 0
        ),
    }
    cold = minimize(**problem, options={"steps": steps})
    data += 0.02 * rng.normal(size=400)
    earlier = pickle.loads(pickle.dumps(cold)) if is_pickled else cold
    warm = minimize(**problem, options={"steps": steps, "warm_start": earlier})
    assert warm.success
    assert warm.nit <= (cold.nit if steps == "curves" else 1)
    assert_allclose(warm.x, isotonic_regression(data).x, atol=1e-5)


def test_a_chain_whose_end_moves_keeps_its_ordering(monkeypatch):
    chain = Chain(300)
    links = NonlinearConstraint(chain.c, 0, 0, jac=chain.jacobian, hess=chain.hessian)
    problem = {"fun": chain.height, "x0": chain.start, "constraints": links}
    problem |= {
        "jac": lambda x: np.tile([0, 1 / 299], 299),
        "hess": lambda x: sp.csr_array((598, 598)),
    }
    earlier, patterns, original = minimize(**problem), [], ldl.SymmetricPattern.__init__
    monkeypatch.setattr(
        ldl.SymmetricPattern, "__init__", lambda *given: patterns.append(original(*given))
    )
    chain.end[0] -= 0.5
    result = minimize(**problem, options={"warm_start": earlier})
    assert result.success
    assert result.nit <= 3
    assert patterns == []
    assert_allclose(result.x, chain.catenary(), atol=1e-4)


@pytest.mark.parametrize("is_pickled", [False, True])
@pytest.mark.parametrize("given", [{"options": {"backend": "differences"}}, {"hess": BFGS}])
def test_a_secant_keeps_what_it_has_learnt(given, is_pickled, rng):
    root, target = rng.normal(size=(30, 15)) * np.geomspace(1, 10, 15), rng.normal(size=30)

    def fit(earlier):
        own = (
            {"hess": BFGS(), "jac": lambda x: 2 * (root @ x - target) @ root}
            if "hess" in given
            else {}
        )
        options = given.get("options", {}) | {"warm_start": earlier}
        return minimize(
            lambda x: np.sum((root @ x - target) ** 2), np.ones(15), **own, options=options
        )

    cold = fit(None)
    target += 0.1 * rng.normal(size=30)
    warm = fit(pickle.loads(pickle.dumps(cold)) if is_pickled else cold)
    bare = fit(scipy.optimize.OptimizeResult(x=cold.x))
    assert warm.success
    assert warm.nit < 0.75 * bare.nit
    assert_allclose(warm.x, np.linalg.lstsq(root, target)[0], atol=1e-6)


@pytest.mark.parametrize("source", SOURCES)
def test_a_minimum_that_turns_into_a_saddle_is_left(source):
    signs = np.ones(10)
    problem = {"fun": lambda x: signs @ x**2 + np.sum(x**4), "x0": np.zeros(10)}
    if source in ("exact", "gradient"):
        problem["jac"] = lambda x: 2 * signs * x + 4 * x**3
    if source == "exact":
        problem["hess"] = lambda x: np.diag(2 * signs + 12 * x**2)
    options = {"backend": "differences"} if source == "differences" else {}
    earlier = minimize(**problem, options=options)
    signs[3] = -1
    result = minimize(**problem, options=options | {"warm_start": earlier})
    assert result.success
    assert result.fun == pytest.approx(-0.25)


def test_bounds_that_move_appear_or_vanish():
    def solved(bounds, earlier):
        problem = {"jac": lambda x: 2 * (x - 2), "hess": lambda x: 2 * np.eye(3), "bounds": bounds}
        return minimize(
            lambda x: np.sum((x - 2) ** 2), np.zeros(3), **problem, options={"warm_start": earlier}
        )

    result = None
    for upper in ([1, 1, 3], [0.5, 1.5, 3], [np.inf, 1, 1], None, [1, 1, 1]):
        result = solved(upper and Bounds(-5, upper), result)
        assert result.success
        assert_allclose(result.x, np.minimum(upper or 2, 2), atol=1e-6)


def test_a_set_that_has_become_empty_and_then_returns():
    target = np.arange(4.0)
    empty = simplex(target, -1.0, "exact", warm_start=simplex(target, 1.0, "exact"))
    assert empty.status == Status.INFEASIBLE
    assert_allclose(simplex(target, 1.0, "exact", warm_start=empty).x, [0, 0, 0, 1], atol=1e-6)


def test_lfpsqp_with_complex_variables_and_several_arrays():
    goal = np.array([1.0 + 0j, 2.0])
    manifold = ImplicitManifold(
        [(2,), (2,)], dtype=[complex, float], c=lambda z, r: z - goal * r, bounds=[None, (1, 2)]
    )
    problem, optimizer = (
        problem_on(manifold, lambda z, r: np.sum(np.abs(z) ** 2)),
        LFPSQP(verbosity=0),
    )
    earlier = optimizer.run(problem)
    goal += 0.1j
    result = optimizer.run(problem, warm_start=earlier, initial_point="is not looked at")
    assert result.iterations <= 1
    assert_allclose(result.point[0], goal, atol=1e-6)
    assert dataclasses.asdict(result)["cost"] == result.cost


def test_results_of_other_optimizers_manifolds_and_releases():
    optimizer = LFPSQP(verbosity=0)
    for manifold in (sphere(3), Sphere(3), Product([sphere(3), Sphere(2)])):
        problem = problem_on(manifold, lambda *x: sum(each[0] for each in x))
        earlier = TrustRegions(verbosity=0, min_gradient_norm=1e-10).run(problem)
        assert optimizer.run(problem, warm_start=earlier).iterations == 0
    stored = Path(__file__).parents[1] / "stored" / "everything.pickle"
    for name in ("result", "scipy"):
        earlier = pickle.loads(stored.read_bytes())[name]
        result = optimizer.run(problem_on(hs71(), hs71_cost), warm_start=earlier)
        assert result.iterations <= 1
        assert result.cost == pytest.approx(HS71_COST)


def test_a_result_of_another_shape_is_refused():
    optimizer, earlier = LFPSQP(verbosity=0), solve(sphere(3), np.sum)
    two_rows = ImplicitManifold(3, c=lambda x: x[:2])
    for manifold, words in (
        (sphere(4), "shape"),
        (two_rows, r"\[1\] rows"),
        (Sphere(2), r"must have shape \(2,\)"),
    ):
        with pytest.raises(
            InputError, match=f"warm_start is from a problem of another shape.*{words}"
        ):
            optimizer.run(problem_on(manifold, np.sum), warm_start=earlier)
    with pytest.raises(InputError, match="warm_start is from"):
        minimize(np.sum, np.ones(2), options={"warm_start": earlier})
    with pytest.raises(InputError, match="warm_start must be the result"):
        minimize(np.sum, np.ones(3), options={"warm_start": np.ones(3)})


def test_a_traced_sparse_hessian_is_not_traded_for_a_secant(rng):
    target = np.linspace(0, 3, 150) + rng.normal(size=150)
    problem = {
        "fun": lambda x: np.sum((x - target) ** 2),
        "x0": np.arange(150.0),
        "constraints": {"type": "ineq", "fun": np.diff},
    }
    earlier = minimize(**problem)
    target += 0.01 * rng.normal(size=150)
    result = minimize(**problem, options={"warm_start": earlier})
    assert result.derivatives["fun"] == "first: recorded graph, second: recorded graph"
    assert_allclose(result.x, isotonic_regression(target).x, atol=1e-6)
