"""Properties of random problems."""

import numpy as np
import pytest
import scipy.sparse as sp
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from problems import problem_on, solve, symmetric
from scipy.linalg import solve_triangular
from scipy.optimize import Bounds, LinearConstraint, linprog, nnls

from implicit_manifolds import ImplicitManifold, minimize

seeds = st.integers(0, 2**32 - 1)


def random_problem(seed):
    """Curved equalities, inequalities and mixed bounds, all satisfied at a hidden point."""
    rng = np.random.default_rng(seed)
    size = rng.integers(3, 8)
    hidden, matrix = rng.normal(size=size), symmetric(rng, size)
    rows, limits = rng.normal(size=(rng.integers(1, size - 1), size)), rng.normal(size=(2, size))
    below, above = np.where(rng.random((2, size)) < 0.5, rng.uniform(0.1, 2, (2, size)), np.inf)
    manifold = ImplicitManifold(
        size,
        c=lambda x: rows @ (x + 0.3 * np.sin(x) - hidden - 0.3 * np.sin(hidden)),
        d=lambda x: limits @ (x - hidden) + np.sum((x - hidden) ** 2),
        d_bounds=(None, 4),
        bounds=(hidden - below, hidden + above),
    )
    return manifold, lambda x: x @ matrix @ x + np.sum(np.cos(x)), rng


@given(seeds, st.sampled_from(["newton", "gradient"]), st.sampled_from(["armijo", "golden"]))
def test_every_cost_call_is_feasible_and_the_cost_descends(seed, direction, line_searcher):
    manifold, cost, rng = random_problem(seed)
    called_at = []

    def watched(x):
        if isinstance(x, np.ndarray):
            called_at.append(x)
        return cost(x)

    options = {"direction": direction, "line_searcher": line_searcher, "max_iterations": 6}
    result = solve(manifold, watched, rng.normal(size=manifold.shape), log_verbosity=1, **options)
    assert max(map(manifold.violation, called_at)) <= 1e-8
    assert np.diff(result.log["iterations"]["cost"]).max(initial=0) <= 1e-10


@given(seeds)
def test_success_means_that_the_multipliers_satisfy_kkt(seed):
    manifold, cost, rng = random_problem(seed)
    result = solve(manifold, cost, rng.normal(size=manifold.shape))
    x, found = result.point, result.multipliers
    forces = found.c @ manifold.c_jacobian(x) + found.d @ manifold.d_jacobian(x) + found.bounds
    assert result.success
    assert_allclose(result.euclidean_gradient + forces, 0, atol=1e-5)
    assert found.d.min() > -1e-5
    assert_allclose(found.d * (manifold.d(x) - 4), 0, atol=1e-5)


@given(seeds)
def test_the_projection_is_idempotent_and_the_hessian_symmetric(seed):
    manifold, cost, rng = random_problem(seed)
    x = manifold.random_point(rng)
    u, v = (manifold.projection(x, rng.normal(size=x.size + 2)) for _ in range(2))
    assert_allclose(manifold.projection(x, u), u, atol=1e-12)
    hessian = problem_on(manifold, cost).riemannian_hessian
    assert u @ hessian(x, v) == pytest.approx(v @ hessian(x, u), abs=1e-9)


@given(seeds)
def test_convex_quadratic_programs_agree_with_their_dual(seed):
    rng = np.random.default_rng(seed)
    size, count = rng.integers(2, 10), rng.integers(1, 15)
    root, linear = (
        np.linalg.cholesky(np.cov(rng.normal(size=(size, 30)))),
        3 * rng.normal(size=size),
    )
    rows = rng.normal(size=(count, size))
    limits = rows @ rng.normal(size=size) + rng.random(count)

    # Lawson and Hanson's least-distance program, solved by non-negative least squares.
    free = -np.linalg.solve(root @ root.T, linear)
    system = np.vstack([-solve_triangular(root, rows.T, lower=True), rows @ free - limits])
    residual = system @ nnls(system, np.eye(size + 1)[-1])[0] - np.eye(size + 1)[-1]
    expected = free - solve_triangular(root.T, residual[:-1] / residual[-1])

    result = minimize(
        lambda x: linear @ x + np.sum((x @ root) ** 2) / 2,
        np.zeros(size),
        constraints=LinearConstraint(rows, ub=limits),
    )
    assert result.success
    assert_allclose(result.x, expected, atol=1e-5)


def test_thousands_of_dense_inequalities_on_few_variables_agree_with_highs(rng):
    rows, cost = rng.normal(size=(2000, 10)), rng.normal(size=10)
    result = minimize(lambda x: cost @ x, np.zeros(10), constraints=LinearConstraint(rows, ub=1))
    assert result.success
    assert result.fun == pytest.approx(linprog(cost, rows, np.ones(2000), bounds=(None, None)).fun)


@pytest.mark.parametrize("seed", range(4))
def test_degenerate_sparse_linear_programs_agree_with_highs(seed):
    rng = np.random.default_rng(seed)
    rows = sp.diags_array(list(rng.normal(size=(4, 100))), offsets=[0, 1, 7, 100], shape=(100, 200))
    target = rows @ (rng.integers(0, 3, 200) * (rng.random(200) < 0.5))
    cost = rng.normal(size=200)
    result = minimize(
        lambda x: cost @ x,
        rng.random(200),
        bounds=Bounds(0, 5),
        constraints=LinearConstraint(rows, target, target),
    )
    assert result.success
    assert result.fun == pytest.approx(
        linprog(cost, A_eq=rows, b_eq=target, bounds=(0, 5)).fun, abs=1e-4
    )
