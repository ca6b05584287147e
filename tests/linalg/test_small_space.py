"""Rows that are linear in products of matrices, against dense linear algebra on the same rows."""

import autograd.numpy as anp
import numpy as np
import pymanopt
import pytest
import scipy.linalg
import scipy.sparse as sp
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from problems import solve
from scipy.sparse.linalg import aslinearoperator

from implicit_manifolds import LFPSQP, ImplicitManifold, minimize, traceable
from implicit_manifolds.linalg.choice import FactorizationChoice
from implicit_manifolds.linalg.factorization import ScaledJacobian
from implicit_manifolds.linalg.product_rows import ProductJacobian
from implicit_manifolds.linalg.small_space import SmallSpaceFactorization, corrected
from implicit_manifolds.recorder import record

N, P = 80, 6
EYE, UPPER, ABOVE = np.eye(P), np.triu_indices(P), np.triu_indices(P, 1)
RNG = np.random.default_rng(0)
TALL = RNG.normal(size=(2 * N, N)) / N**0.5
DENSE, MASS = TALL.T @ TALL, sp.diags([1, 4.0, 1], [-1, 0, 1], shape=(N, N)).tocsr()
WEIGHTS, SKEW = RNG.uniform(1, 2, (N, 1)), sp.kron([[0, 1.0], [-1, 0]], sp.eye(N // 2)).tocsr()
OPERATOR = aslinearoperator(DENSE)


def as_complex(X):
    return X[..., 0] + 1j * X[..., 1]


def hermitian(X):
    miss = as_complex(X).conj().T @ as_complex(X) - EYE
    return np.stack([miss.real, miss.imag])


def by_columns(X):
    return np.array([X[:, i] @ X[:, j] - (i == j) for i, j in zip(*UPPER, strict=True)])


def two_metrics(X):
    return np.array([X[0].T @ DENSE @ X[0] - EYE, X[1].T @ (DENSE @ DENSE) @ X[1] - EYE])


FORMS = {
    "@": ((N, P), lambda X: X.T @ X - EYE),
    "wide": ((P, N), lambda X: X @ X.T - EYE),
    "flat": ((N * P,), lambda x: x.reshape(P, N) @ x.reshape(P, N).T - EYE),
    "triangle": ((N, P), lambda X: (np.dot(X.T, X) - EYE)[UPPER]),
    "einsum": ((N, P), lambda X: np.einsum("ia,ij,jb->ab", X, DENSE, X) - EYE),
    "loop": ((N, P), by_columns),
    "broadcast": ((N, P), lambda X: np.sum(X[:, :, None] * X[:, None], axis=0) - EYE),
    "scaled": ((N, P), lambda X: (EYE - (3 * X).T @ X / N) * np.arange(1, P + 1)),
    "weighted": ((N, P), lambda X: X.T @ (WEIGHTS * X) - EYE),
    "sparse": ((N, P), lambda X: X.T @ (MASS @ X) - EYE),
    "dense": ((N, P), lambda X: X.T @ DENSE @ X - EYE),
    "factored": ((N, P), lambda X: (TALL @ X).T @ (TALL @ X) - EYE),
    "operator": ((N, P), lambda X: X.T @ (OPERATOR @ X) - EYE),
    "symplectic": ((N, P), lambda X: X.T @ (SKEW @ X) - np.kron([[0, 1], [-1, 0]], np.eye(3))),
    "free diagonal": ((N, P), lambda X: (X.T @ X)[ABOVE]),
    "free variables": ((N + 5, P), lambda X: X[5:].T @ X[5:] - EYE),
    "complex": ((N, P, 2), hermitian),
    "stack": ((3, N, P), lambda X: X.mT @ X - EYE),
    "stack with a metric": ((3, N, P), lambda X: X.mT @ DENSE @ X - EYE),
    "sum of a stack": ((3, N, P), lambda X: np.einsum("kia,kib->kab", X, X).sum(axis=0) - EYE),
    "list": ((3, N, P), lambda X: np.array([Y.T @ Y - EYE for Y in X])),
    "two metrics": ((2, N, P), two_metrics),
    "rotations": ((30, 3, 3), lambda X: X.mT @ X - np.eye(3)),
    "squares": ((5, N), lambda X: np.sum(X**2, axis=0) - 1),
    "norms": ((5, N), lambda X: 2 - np.linalg.norm(X, axis=0) / 3),
    "moduli": ((N, 2), lambda X: np.abs(as_complex(X)) ** 2 - 1),
}
OTHER_FORMS = {
    "cubic": lambda X: X.T @ (X * X) - EYE,
    "shifted": lambda X: (X - 1).T @ (X - 1) - EYE,
    "with linear rows": lambda X: np.vstack([X.T @ X - EYE, X.sum(axis=0)]),
    "unsymmetric": lambda X: X.T @ np.triu(DENSE) @ X - EYE,
    "both ways": lambda X: np.concatenate([(X.T @ X).ravel(), np.sum(X * X, axis=1)]),
    "two metrics": lambda X: np.array([X.T @ X, X.T @ DENSE @ X]),
    "mixed columns": lambda X: X.T @ (X @ DENSE[:P, :P]),
}


def rows_of(c, X):
    with np.errstate(all="ignore"):
        return record([c], X).graph.product_rows


def dense_jacobian(c, X):
    """Central differences, which are exact for a quadratic but for rounding."""
    steps = 1e-4 * np.eye(X.size).reshape(-1, *X.shape)
    return np.array([np.ravel(c(X + step) - c(X - step)) / 2e-4 for step in steps]).T


def factorized(rows, X):
    jacobian = ProductJacobian.at(rows, X.ravel(), None)
    found = FactorizationChoice(1e9)(ScaledJacobian(jacobian, np.ones(X.size)))
    assert isinstance(found, SmallSpaceFactorization)
    return jacobian, found


@pytest.mark.parametrize("name", FORMS)
def test_every_way_of_typing_has_the_algebra_of_its_dense_jacobian(name, rng):
    shape, c = FORMS[name]
    X = rng.normal(size=shape)
    truth, (jacobian, factorization) = dense_jacobian(c, X), factorized(rows_of(c, X), X)
    vector, weights = rng.normal(size=X.size), rng.normal(size=len(truth))
    assert_allclose(jacobian.times(vector), truth @ vector, atol=1e-5)
    assert_allclose(jacobian.transpose_times(weights), weights @ truth, atol=1e-5)
    scale = rng.uniform(1, 2, X.size)
    lengths = np.linalg.norm(truth * scale, axis=1)
    assert_allclose(jacobian.row_lengths(scale)[0], lengths, atol=1e-5)

    normals = scipy.linalg.orth(truth.T, rcond=1e-7)
    tangent, coefficients = factorization.split(vector)
    assert factorization.rank == normals.shape[1]
    assert_allclose(tangent, vector - normals @ (vector @ normals), atol=1e-6)
    assert_allclose(coefficients @ truth, vector - tangent, atol=1e-6)
    assert_allclose(factorization.min_norm(truth @ vector), vector - tangent, atol=1e-6)

    step = 1e-3 * tangent.reshape(shape)
    bend = weights @ np.ravel(c(X + step) - 2 * c(X) + c(X - step)) / 1e-6
    assert_allclose(tangent @ jacobian.hessian(weights)(tangent), bend, rtol=1e-4, atol=1e-3)


@pytest.mark.parametrize("name", FORMS)
def test_a_correction_in_the_small_space_reaches_the_set(name, rng):
    shape, c = FORMS[name]
    X = rng.normal(size=shape)
    if name == "symplectic":  # the iteration keeps to the orientation of each pair of columns
        X[:, 3:] = SKEW.T @ X[:, :3]
    with np.errstate(all="ignore"):
        point = corrected(rows_of(c, X), X.ravel(), np.zeros(np.size(c(X))))
    assert_allclose(c(point.reshape(shape)), 0, atol=1e-9)


@pytest.mark.parametrize("name", OTHER_FORMS)
def test_other_rows_are_not_mistaken_for_products(name, rng):
    assert rows_of(OTHER_FORMS[name], rng.normal(size=(N, P))) is None


@settings(max_examples=15, deadline=None, derandomize=True)
@given(st.integers(0, 2**16), st.floats(0, 7), st.floats(0, 9))
def test_projections_stay_exact_with_graded_columns_and_metrics(seed, lengths, stiffness):
    rng = np.random.default_rng(seed)
    metric = np.logspace(0, stiffness, N)[:, None]
    frame = np.linalg.qr(rng.normal(size=(N, P)))[0]
    X, V = frame / metric**0.5 * np.logspace(0, lengths, P), rng.normal(size=(N, P))
    tangent = factorized(rows_of(lambda X: X.T @ (metric * X), X), X)[1].split(V.ravel())[0]
    Y, T = metric * X, tangent.reshape(N, P)
    sizes = np.hypot.outer(*2 * [np.linalg.norm(Y, axis=0)])
    assert_allclose((Y.T @ T + T.T @ Y) / sizes, 0, atol=1e-11)
    basis = np.linalg.qr(Y)[0]
    assert_allclose(basis @ (basis.T @ (V - T)), V - T, atol=1e-9)


def test_the_rank_falls_where_columns_are_dependent(rng):
    shape, c = FORMS["@"]
    X = rng.normal(size=shape)
    X[:, 0], X[:, 1] = 0.0, X[:, 2]
    assert factorized(rows_of(c, X), X)[1].rank == P * (P + 1) // 2 - 3


def test_the_retraction_of_a_frame_is_its_polar_factor(rng):
    manifold = ImplicitManifold((N, P), c=FORMS["triangle"][1])
    X = manifold.random_point()
    V = manifold.projection(X, rng.normal(size=(N, P)))
    assert_allclose(manifold.retraction(X, V), scipy.linalg.polar(X + V)[0], atol=1e-12)


def test_the_factors_of_a_product_share_one_small_space(rng):
    frames = [ImplicitManifold((n, P), c=FORMS["@"][1]) for n in (N, 2 * N)]
    manifold = pymanopt.manifolds.Product(frames)
    result = solve(manifold, lambda U, V: -anp.sum(V * (TALL @ U)))
    assert_allclose(result.cost, -scipy.linalg.svdvals(TALL)[:P].sum())


def test_data_that_change_between_runs_are_seen():
    metric = DENSE.copy()
    manifold = ImplicitManifold((N, P), c=lambda X: X.T @ metric @ X - EYE)
    for _ in range(2):
        least = scipy.linalg.eigvalsh(np.diag(WEIGHTS[:, 0]), metric)[:P].sum()
        assert_allclose(solve(manifold, lambda X: anp.sum(WEIGHTS * X**2)).cost, least)
        metric += np.diag(np.arange(N) / N)


def laplacian(size):
    return sp.diags([-1.0, 2.0, -1.0], [-1, 0, 1], shape=(size, size)).tocsr() * size**2


def least_modes(size):
    return np.sum(4 * size**2 * np.sin(np.arange(1, P + 1) * np.pi / (2 * size + 2)) ** 2)


@pytest.mark.parametrize("size", [300, 3000])
@pytest.mark.parametrize("form", ["stiffness", "gradient"])
def test_a_stiffness_matrix_keeps_the_products_from_growing_with_the_mesh(form, size):
    A = traceable(laplacian(size))
    D = traceable(sp.diags([1.0, -1.0], [0, -1], shape=(size + 1, size)) * size)
    costs = {
        "stiffness": lambda X: anp.sum(X * (A @ X)),
        "gradient": lambda X: anp.sum((D @ X) ** 2),
    }
    result = solve(ImplicitManifold((size, P), c=FORMS["@"][1]), costs[form])
    assert_allclose(result.cost, least_modes(size))
    assert result.hessian_products < 400


def test_a_recorded_hessian_preconditions_too():
    A, start = laplacian(500), np.linalg.qr(np.random.default_rng(1).normal(size=(500, P)))[0]
    result = minimize(
        lambda x: np.sum(x.reshape(-1, P) * (A @ x.reshape(-1, P))),
        start.ravel(),
        constraints={"type": "eq", "fun": lambda x: FORMS["triangle"][1](x.reshape(-1, P))},
    )
    assert result.success
    assert_allclose(result.fun, least_modes(500))
    assert result.nhev < 400


def test_an_easy_cost_needs_no_hessian_until_the_closing_checks():
    manifold = ImplicitManifold((N, P), c=FORMS["@"][1])
    target = pymanopt.function.autograd(manifold)(lambda X: -anp.sum(TALL[:N, :P] * X))
    solver = LFPSQP(verbosity=0, curvature_products=0, min_gradient_norm=1e-4)
    result = solver.run(pymanopt.Problem(manifold, target))
    assert_allclose(result.point, scipy.linalg.polar(TALL[:N, :P])[0], atol=1e-2)
    assert result.hessian_products == 0


@pytest.mark.parametrize("is_dense", [False, True])
@pytest.mark.parametrize("decades", [4, 7])
def test_a_run_converges_however_stiff_the_metric(decades, is_dense, rng):
    n, stiffness = 300, np.logspace(0, decades, 300)
    axes = np.linalg.qr(rng.normal(size=(n, n)))[0] if is_dense else np.eye(n)
    metric, pull = axes * stiffness @ axes.T, rng.normal(size=(n, P))
    manifold = ImplicitManifold((n, P), c=lambda X: X.T @ metric @ X - EYE)
    result = solve(manifold, lambda X: -anp.sum(pull * X))
    assert result.success
    whitened = axes.T @ pull / stiffness[:, None] ** 0.5
    assert_allclose(result.cost, -scipy.linalg.svdvals(whitened).sum())


def test_columns_of_very_different_lengths_take_few_steps(rng):
    lengths, pull = np.logspace(-5, 5, P), rng.normal(size=(N, P))
    manifold = ImplicitManifold((N, P), c=lambda X: X.T @ X - np.diag(lengths**2))
    result = solve(manifold, lambda X: -anp.sum(pull * X / lengths))
    assert_allclose(result.cost, -scipy.linalg.svdvals(pull).sum())
    assert result.iterations < 100


def test_hess_inv_is_an_array(rng):
    pull = rng.normal(size=(N, P))
    result = solve(ImplicitManifold((N, P), c=FORMS["@"][1]), lambda X: -anp.sum(pull * X))
    V = rng.normal(size=(N, P))
    V -= result.point @ (result.point.T @ V)
    expected = V @ np.linalg.inv(result.point.T @ pull)
    assert_allclose(result.hess_inv @ V.ravel(), expected.ravel(), atol=1e-6)
