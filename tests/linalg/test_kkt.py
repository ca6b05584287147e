import numpy as np
import pytest
import scipy.linalg
import scipy.sparse as sp
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from problems import symmetric

from implicit_manifolds.linalg import sparse_kkt
from implicit_manifolds.linalg.jacobian import as_jacobian
from implicit_manifolds.linalg.kkt import Blocks, DenseKkt
from implicit_manifolds.linalg.sparse_kkt import SparseKkt


@pytest.mark.parametrize("kind", [DenseKkt, SparseKkt])
@given(seed=st.integers(0, 10**6), shift=st.sampled_from([0.0, 2.0, 20.0]))
def test_inertia_and_solution_agree_with_dense_algebra(kind, seed, shift):
    rng, n, equalities, m = np.random.default_rng(seed), 8, 3, 14
    hessian, jacobian = symmetric(rng, n), rng.normal(size=(m, n))
    dual = np.r_[np.zeros(equalities), 10 ** rng.uniform(-3, 3, m - equalities)]
    solver = kind()
    solver.load(
        Blocks((sp.csr_array(hessian),), (), np.zeros(n), as_jacobian(jacobian), dual, np.ones(n))
    )
    whole = np.block([[hessian + shift * np.eye(n), jacobian.T], [jacobian, -np.diag(dual)]])
    is_convex = np.count_nonzero(scipy.linalg.eigvalsh(whole) > 0) == n
    assert solver.factorize(np.full(n, shift)) == is_convex
    rhs = rng.normal(size=n + m)
    assert_allclose(solver.solve(rhs), np.linalg.solve(whole, rhs), rtol=1e-5, atol=1e-6)


def test_a_sparse_pattern_may_change_between_loads(rng):
    solver, jacobian = SparseKkt(), sp.csr_array(np.ones((1, 5)))
    for offset in (1, 2, 1):
        hessian = sp.csr_array(sp.eye_array(5, k=offset) + sp.eye_array(5, k=-offset))
        solver.load(
            Blocks((hessian,), (), np.full(5, 3.0), as_jacobian(jacobian), np.zeros(1), np.ones(5))
        )
        assert solver.factorize(np.zeros(5))
        whole = sp.block_array([[hessian + 3 * sp.eye_array(5), jacobian.T], [jacobian, None]])
        rhs = rng.normal(size=6)
        assert_allclose(whole @ solver.solve(rhs), rhs, atol=1e-8)


@pytest.mark.parametrize("can_pivot", [True, False])
def test_a_zero_pivot_in_a_sharper_factor_does_not_spoil_the_solution(can_pivot, monkeypatch, rng):
    """The rows are too ill-conditioned for the first factor, and the empty one stops the second."""
    monkeypatch.setattr(sparse_kkt, "_FINE_DUAL_SHIFT", 0.0)
    if not can_pivot:
        monkeypatch.setattr(sparse_kkt.PivotedLdl, "factorize", lambda *_: None)
    n, solver = 30, SparseKkt()
    left, _, right = np.linalg.svd(rng.normal(size=(n, n)))
    singular = np.concatenate([np.ones(10), np.geomspace(1e-5, 1e-6, n - 10)])
    jacobian = np.vstack([left * singular @ right, np.zeros(n)])
    solver.load(Blocks((), (), np.ones(n), as_jacobian(jacobian), np.zeros(n + 1), np.ones(n)))
    assert solver.factorize(np.zeros(n))
    targets = np.append(rng.normal(size=n), 0.0)
    step = solver.solve(np.concatenate([np.zeros(n), targets]))[:n]
    share_missed = np.linalg.norm(jacobian @ step - targets) / np.linalg.norm(targets)
    assert share_missed < (1e-6 if can_pivot else 0.5)
