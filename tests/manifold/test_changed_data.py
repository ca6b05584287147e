"""The data that a manifold's functions read may change between runs."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from problems import problem_on, solve
from pymanopt.optimizers import TrustRegions

from implicit_manifolds import LFPSQP, AffineManifold, ImplicitManifold


@pytest.mark.parametrize("optimizer", ["cold", "warm", "TrustRegions"])
@pytest.mark.parametrize("backend", ["auto", "differences", "jax", "matrix"])
def test_a_plane_that_turns_about_the_last_solution(optimizer, backend):
    """Its value there stays zero, so only the Jacobian has changed."""
    if backend == "jax":
        pytest.importorskip("jax")
    normal, target = np.array([[1.0, 0.0, 0.0]]), np.array([1.0, 2.0, 0.0])
    options = {"c_jacobian": normal} if backend == "matrix" else {"backend": backend}
    plane = ImplicitManifold(3, c=lambda x: x @ normal.T.copy(), **options)
    problem = problem_on(plane, lambda x: np.sum((x - target) ** 2))
    runner = (TrustRegions if optimizer == "TrustRegions" else LFPSQP)(verbosity=0)
    first = runner.run(problem, initial_point=np.array([0.0, 1.0, 1.0]))
    normal[0, 2] = 1.0
    start = {"warm_start": first} if optimizer == "warm" else {"initial_point": first.point}
    assert_allclose(runner.run(problem, **start).point, [0.5, 2, -0.5], atol=1e-6)


def test_the_methods_follow_the_data():
    rows, x = np.eye(3)[:2], np.zeros(3)
    line = ImplicitManifold(3, c=lambda x: rows @ x)
    assert (line.dim, line.violation(np.ones(3))) == (1, 1)
    assert_allclose(line.projection(x, np.ones(3)), [0, 0, 1], atol=1e-12)
    rows[:] = [2, 0, 0]
    assert_allclose(line.projection(x, np.ones(3)), [0, 1, 1], atol=1e-12)
    assert (line.dim, line.violation(np.ones(3))) == (2, 2)


def test_a_sparsity_pattern_that_changes():
    weights = np.zeros(150)
    pairs = ImplicitManifold(300, c=lambda x: x[:150] + weights * x[150:][::-1] - 1)
    earlier = solve(pairs, lambda x: x @ x)
    weights[::2] = 1.0
    result = LFPSQP(verbosity=0).run(problem_on(pairs, lambda x: x @ x), warm_start=earlier)
    assert result.cost == pytest.approx(75 + 75 / 2)


def test_an_affine_manifold_whose_matrix_is_edited():
    plane = AffineManifold([[1.0, 0.0]], 1.0)
    solve(plane, lambda x: x @ x)
    plane.matrix[0, 1] = 1.0
    assert_allclose(solve(plane, lambda x: x @ x).point, 0.5)
