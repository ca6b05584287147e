import numpy as np
import pytest
import scipy.sparse as sp
from numpy.testing import assert_allclose
from problems import onto_simplex, problem_on, solve
from pymanopt.manifolds import Stiefel
from pymanopt.optimizers import TrustRegions

from implicit_manifolds import AffineManifold, BlockManifold, ImplicitManifold, check_manifold
from implicit_manifolds.errors import InputError


def test_the_simplex_projects_as_sorting_does(rng):
    target = rng.normal(size=(6, 5))
    simplex = AffineManifold.simplex((6, 5), total=2)
    expected = onto_simplex(target.ravel(), 2).reshape(6, 5)
    assert check_manifold(simplex)
    assert_allclose(solve(simplex, lambda x: np.sum((x - target) ** 2)).point, expected, atol=1e-6)
    regions = TrustRegions(verbosity=0).run(
        problem_on(simplex, lambda x: np.sum((x - target) ** 2))
    )
    assert_allclose(regions.point, expected, atol=1e-6)


@pytest.mark.parametrize("bounds", [None, (-100, 100)])
@pytest.mark.parametrize("form", [np.array, sp.csr_array])
def test_an_affine_set_is_factorised_once_where_no_bound_interferes(form, bounds, rng, monkeypatch):
    calls, plain = [], ImplicitManifold.factorize
    monkeypatch.setattr(ImplicitManifold, "factorize", lambda *a: calls.append(1) or plain(*a))
    matrix, rhs, target = rng.normal(size=(3, 8)), rng.normal(size=3), 5 * rng.normal(size=8)
    result = solve(
        AffineManifold(form(matrix), rhs, bounds=bounds),
        lambda x: np.sum((x - target) ** 2),
        np.zeros(8),
    )
    assert_allclose(
        result.point, target - np.linalg.pinv(matrix) @ (matrix @ target - rhs), atol=1e-7
    )
    assert result.iterations > 1
    assert len(calls) == 1


def orthonormal(x):
    return np.einsum("kij,kil->kjl", x, x) - np.eye(2)


def test_redundant_blocks_agree_with_stiefel(rng):
    builtin, ours = Stiefel(4, 2, k=5), BlockManifold((5, 4, 2), c=orthonormal)
    x, target = builtin.random_point(), rng.normal(size=(5, 4, 2))
    assert ours.dim == builtin.dim
    assert check_manifold(ours)
    assert_allclose(ours.projection(x, target), builtin.projection(x, target), atol=1e-10)
    left, _, right = np.linalg.svd(target, full_matrices=False)
    assert_allclose(solve(ours, lambda x: -np.sum(x * target)).point, left @ right, atol=1e-7)


def test_blocks_take_inequalities_bounds_and_hand_written_blocks(rng):
    target = rng.normal(size=(40, 3))
    manifold = BlockManifold(
        (40, 3),
        c=lambda x: x[:, 2],
        d=lambda x: np.sum(x * x, axis=1) - 1,
        d_jacobian=lambda x: 2 * x,
        bounds=(0, None),
    )
    expected = np.maximum(target, 0) * [1, 1, 0]
    expected /= np.maximum(np.linalg.norm(expected, axis=1, keepdims=True), 1)
    assert_allclose(solve(manifold, lambda x: np.sum((x - target) ** 2)).point, expected, atol=1e-5)


@pytest.mark.parametrize(
    ("mistake", "words"),
    [
        (lambda: AffineManifold(np.ones((2, 3)), [1, 2, 3]), "rhs has 3 entries"),
        (lambda: AffineManifold(np.ones((2, 3)), 0, shape=4), "matrix has shape"),
        (lambda: AffineManifold([[1, np.nan]], 0), "matrix.* is nan"),
        (lambda: AffineManifold.simplex(3, total=0), "total"),
        (lambda: BlockManifold((4, 3), c=np.sum), "first axis"),
        (
            lambda: BlockManifold((4, 3), c=lambda x: x[:, 0] * x[::-1, 1]).random_point(),
            "lacks entry",
        ),
    ],
)
def test_bad_input_is_named(mistake, words):
    with pytest.raises(InputError, match=words):
        mistake()
