import tracemalloc

import numpy as np
import pytest
import scipy.sparse as sp
from numpy.testing import assert_allclose
from problems import Chain, problem_on, solve, sphere
from pymanopt.optimizers import TrustRegions
from scipy.linalg import null_space

from implicit_manifolds import ImplicitManifold
from implicit_manifolds.errors import DenseLimitError
from implicit_manifolds.linalg.dense_factors import factorize_dense
from implicit_manifolds.linalg.factorization import ScaledJacobian


def banded(rng):
    return sp.diags_array(
        list(rng.normal(size=(3, 250))), offsets=[0, 3, 90], shape=(250, 400)
    ).tocsr()


def nearly_parallel(rng):
    rows = rng.normal(size=(3, 8))
    return np.vstack([rows, rows[0] + 1e-6 * rng.normal(size=8)])


MATRICES = {
    "Gram": lambda rng: rng.normal(size=(5, 12)),
    "Gram by blocks": lambda rng: rng.normal(size=(60, 700)),
    "ill-conditioned": nearly_parallel,
    "redundant": lambda rng: rng.normal(size=(7, 3)) @ rng.normal(size=(3, 6)),
    "a zero row": lambda rng: np.vstack([np.zeros(4), rng.normal(size=4)]),
    "sparse": banded,
    "sparse, redundant": lambda rng: sp.vstack([rows := banded(rng), rows[:40] + 2 * rows[5:45]]),
    "sparse, full column": lambda rng: sp.hstack([banded(rng), np.ones((250, 1))]),
    "sparse, full row": lambda rng: sp.vstack([banded(rng), np.ones((1, 400))]),
}


@pytest.mark.parametrize("name", MATRICES)
def test_projections_and_ranks_match_dense_algebra(name, rng):
    matrix = MATRICES[name](rng)
    array, size = sp.csr_array(matrix).toarray(), matrix.shape[1]
    units = sp.diags_array(10.0 ** rng.integers(-6, 7, len(array)))
    manifold = ImplicitManifold(size, c=lambda x: units @ (matrix @ x), c_jacobian=units @ matrix)
    basis, vector = null_space(array), rng.normal(size=size)
    assert manifold.dim == basis.shape[1]
    assert_allclose(
        manifold.projection(np.zeros(size), vector), basis @ (basis.T @ vector), atol=1e-8
    )


def test_frames_that_are_alive_together_keep_their_own_factors(rng):
    chain = Chain(150)
    manifold = ImplicitManifold(298, c=chain.c, c_jacobian=chain.jacobian)
    vector = rng.normal(size=298)
    for x in [chain.start, chain.catenary()] * 2:
        assert_allclose(chain.jacobian(x) @ manifold.projection(x, vector), 0, atol=1e-10)


def peak_bytes(function):
    tracemalloc.start()
    try:
        return function(), tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()


@pytest.mark.parametrize("source", ["user", "autograd", "redundant"])
def test_a_long_chain_hangs_as_a_catenary_in_linear_memory(source, rng):
    chain = Chain(3000)
    options = {
        "user": {"c": chain.c, "c_jacobian": chain.jacobian, "c_hessian": chain.hessian},
        "autograd": {"c": chain.c},
        "redundant": {"c": lambda x: np.concatenate([chain.c(x), 3 * chain.c(x)[::7]])},
    }[source]
    start = chain.start + 1e-3 * rng.normal(size=chain.start.size)
    result, peak = peak_bytes(
        lambda: solve(ImplicitManifold(start.size, **options), chain.height, start)
    )
    assert result.success
    assert result.iterations < 30
    assert_allclose(result.point, chain.catenary(), atol=1e-3)
    assert peak < 8 * 3000**2 / 3


@pytest.mark.parametrize("retraction", ["secant", "orthographic", "projection"])
def test_a_sparse_chain_rests_on_a_floor_under_both_optimizers(retraction):
    chain = Chain(80)
    floor = np.tile([-np.inf, -19.0], 79)
    manifold = ImplicitManifold(
        158,
        c=chain.c,
        c_jacobian=chain.jacobian,
        bounds=(floor, None),
        retraction=retraction,
        dense_limit=1e3,
    )
    result = solve(manifold, chain.height, chain.start)
    regions = TrustRegions(verbosity=0).run(
        problem_on(manifold, chain.height), initial_point=chain.start
    )
    assert result.success
    assert np.sum(result.point < floor + 1e-6) > 2
    assert result.cost == pytest.approx(regions.cost, abs=1e-6)


def test_bounds_add_only_linear_memory(rng):
    target = rng.normal(size=20_000)
    result, peak = peak_bytes(lambda: solve(sphere(20_000, bounds=(0, 1)), lambda x: -(target @ x)))
    assert result.cost == pytest.approx(-np.linalg.norm(np.maximum(target, 0)))
    assert peak < 200 * 8 * 20_000


@pytest.mark.parametrize(
    "options", [{}, {"c_jacobian": lambda x: np.ones((300, 400))}, {"backend": "differences"}]
)
def test_a_dense_array_past_the_limit_is_refused(options):
    manifold = ImplicitManifold(400, c=lambda x: x[:300] + np.sum(x), dense_limit=1e5, **options)
    with pytest.raises(DenseLimitError, match=r"300 x 400.*scipy\.sparse.*dense_limit"):
        solve(manifold, np.sum, np.zeros(400))


def test_a_linear_constraint_is_never_differentiated():
    seen = []

    def c(x):
        seen.append(type(x))
        return np.sum(x) - 1

    result = solve(ImplicitManifold(3, c=c, c_jacobian=np.ones(3)), lambda x: np.sum(np.exp(x)))
    assert_allclose(result.point, 1 / 3)
    assert set(seen) == {np.ndarray}
    assert result.derivatives["c"] == "first: user, second: zero"


def test_many_rows_on_few_variables_form_no_gram_matrix(rng):
    rows, vector = rng.normal(size=(600, 3)) @ rng.normal(size=(3, 8)), rng.normal(size=8)
    tangent = factorize_dense(ScaledJacobian(rows, np.ones(8), 1e-10), 1e5).project(vector)
    assert_allclose(tangent, null_space(rows) @ null_space(rows).T @ vector, atol=1e-10)
