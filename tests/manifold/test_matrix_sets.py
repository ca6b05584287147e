"""Sets of matrices whose Jacobian is never formed, against closed forms and Pymanopt's own."""

import autograd.numpy as anp
import numpy as np
import pymanopt
import pytest
import scipy.linalg
import scipy.sparse as sp
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from pymanopt.manifolds import Stiefel
from pymanopt.optimizers import ConjugateGradient, SteepestDescent, TrustRegions

from implicit_manifolds import LFPSQP, ImplicitManifold, sensitivity

N, P = 300, 24
RNG = np.random.default_rng(0)
M, EYE, UPPER = RNG.normal(size=(N, P)), np.eye(P), np.triu_indices(P)
MASS = sp.diags([1 / 6, 2 / 3, 1 / 6], [-1, 0, 1], shape=(N, N)).tocsr()
# The Jacobian would take 33 MB.
NO_ROOM = {"dense_limit": 1e7}


def orthonormality(X):
    return X.T @ X - EYE


def problem_on(manifold, cost=lambda X: -anp.sum(M * X)):
    return pymanopt.Problem(manifold, pymanopt.function.autograd(manifold)(cost))


def solved(manifold, *cost, **start):
    result = LFPSQP(verbosity=0).run(problem_on(manifold, *cost), **start)
    assert result.success, result.message
    assert "matrix-free" in result.derivatives["c"]
    return result


def nuclear_norm(matrix):
    return np.linalg.norm(matrix, "nuc")


TYPINGS = {
    "@": orthonormality,
    "dot": lambda X: np.dot(X.T, X) - EYE,
    "einsum": lambda X: np.einsum("ki,kj->ij", X, X) - EYE,
    "upper triangle": lambda X: orthonormality(X)[UPPER],
    "blocks": lambda X: [X.T @ X[:, :12] - EYE[:, :12], X.T @ X[:, 12:] - EYE[:, 12:]],
}


@pytest.mark.parametrize("name", TYPINGS)
def test_the_polar_factor_is_found_from_a_random_start(name):
    manifold = ImplicitManifold((N, P), c=TYPINGS[name], **NO_ROOM)
    assert_allclose(solved(manifold).point, scipy.linalg.polar(M)[0], atol=1e-5)
    assert manifold.dim == Stiefel(N, P).dim


@pytest.mark.parametrize("metric", [MASS, MASS.toarray()], ids=["sparse", "dense"])
def test_a_metric(metric):
    manifold = ImplicitManifold((N, P), c=lambda X: X.T @ (metric @ X) - EYE)
    whitened = np.linalg.solve(np.linalg.cholesky(MASS.toarray()), M)
    assert_allclose(solved(manifold).cost, -nuclear_norm(whitened))


def test_complex_entries():
    Z = M + 1j * M[::-1]
    manifold = ImplicitManifold((N, P), c=lambda X: X.conj().T @ X - EYE, dtype=complex)
    result = solved(manifold, lambda X: -anp.real(anp.sum(Z.conj() * X)))
    assert_allclose(result.cost, -nuclear_norm(Z))


def test_several_arrays():
    manifold = ImplicitManifold([(200, P), (100, P)], c=lambda U, V: U.T @ U + V.T @ V - EYE)
    result = solved(manifold, lambda U, V: -anp.sum(M[:200] * U) - anp.sum(M[200:] * V))
    assert_allclose(result.cost, -nuclear_norm(M))


def test_further_rows():
    manifold = ImplicitManifold((N, P), c=lambda X: np.append(orthonormality(X), X[0]))
    assert_allclose(solved(manifold).cost, -nuclear_norm(M[1:]))


@pytest.mark.parametrize("backend", ["autograd", "jax", "torch"])
def test_backends(backend):
    library = pytest.importorskip(backend)
    identity = library.eye(P) if backend == "torch" else EYE
    manifold = ImplicitManifold((N, P), c=lambda X: X.T @ X - identity, backend=backend, **NO_ROOM)
    assert_allclose(solved(manifold).cost, -nuclear_norm(M))


def test_a_subclass():
    class Frames(ImplicitManifold):
        def c(self, X):
            return orthonormality(X)

        def retraction(self, point, tangent_vector):
            return scipy.linalg.polar(point + tangent_vector)[0]

    assert_allclose(solved(Frames((N, P), **NO_ROOM)).cost, -nuclear_norm(M))


def test_multipliers():
    found = solved(ImplicitManifold((N, P), c=orthonormality)).multipliers.c
    assert_allclose(found + found.T, scipy.linalg.polar(M)[1], atol=1e-4)


@pytest.mark.parametrize("kind", ["bounds", "d"])
def test_a_limit_on_the_first_row(kind):
    upper = np.full((N, P), np.inf)
    upper[0] = 0.0
    limit = {"bounds": (-upper, upper)} if kind == "bounds" else {"d": lambda X: [X[0], -X[0]]}
    result = LFPSQP(verbosity=0).run(
        problem_on(ImplicitManifold((N, P), c=orthonormality, **limit, **NO_ROOM))
    )
    assert result.success
    assert_allclose(result.cost, -nuclear_norm(M[1:]))


def test_a_warm_start():
    manifold, moved = ImplicitManifold((N, P), c=orthonormality), M + 0.01 * M[::-1]
    first = solved(manifold)
    second = solved(manifold, lambda X: -anp.sum(moved * X), warm_start=first)
    assert_allclose(second.cost, -nuclear_norm(moved))
    assert second.iterations < first.iterations


def test_a_sensitivity():
    def program(p):
        manifold = ImplicitManifold((N, P), c=orthonormality, **NO_ROOM)
        return problem_on(manifold, lambda X: -anp.sum((M + p * M[::-1]) * X))

    ahead, behind = (scipy.linalg.polar(M + p * M[::-1])[0] for p in (0.1001, 0.0999))
    assert_allclose(sensitivity(program, 0.1).dx_dp, (ahead - behind) / 2e-4, atol=1e-5)


@pytest.mark.parametrize("optimizer", [SteepestDescent, ConjugateGradient, TrustRegions])
def test_pymanopts_optimizers(optimizer):
    manifold = ImplicitManifold((N, P), c=orthonormality, **NO_ROOM)
    assert_allclose(optimizer(verbosity=0).run(problem_on(manifold)).cost, -nuclear_norm(M))


@settings(max_examples=5)
@given(st.integers(0, 1000))
def test_the_projection_is_that_of_stiefel(seed):
    point, vector = np.random.default_rng(seed).normal(size=(2, N, P))
    point = np.linalg.qr(point)[0]
    found = ImplicitManifold((N, P), c=orthonormality, **NO_ROOM).projection(point, vector)
    assert_allclose(found, Stiefel(N, P).projection(point, vector), atol=1e-9)


@pytest.mark.parametrize("optimizer", [LFPSQP, ConjugateGradient, TrustRegions])
def test_a_run_stays_on_the_starts_component(optimizer):
    basis = np.linalg.qr(M[:15, :15])[0]
    C = basis * np.geomspace(1, 10, 15) @ basis.T
    shapes = ImplicitManifold((15, 15), c=lambda X: np.append(X - X.T, np.linalg.det(X) - 1))
    problem = problem_on(shapes, lambda X: anp.trace(C @ X))
    result = optimizer(verbosity=0, max_iterations=100).run(problem, initial_point=np.eye(15))
    assert_allclose(result.cost, 15 * np.linalg.det(C) ** (1 / 15), rtol=1e-5)


def test_autograds_hessian_is_trusted_near_a_bound():
    price = np.random.default_rng(0).random((20, 20))
    plans = ImplicitManifold(
        (20, 20), c=lambda X: anp.concatenate([X.sum(0) - 1, X.sum(1) - 1]), bounds=(0, None)
    )
    problem = problem_on(plans, lambda X: anp.sum(price * X) + 0.01 * anp.sum(X * anp.log(X)))
    result = LFPSQP(verbosity=0).run(problem)
    assert result.success
    assert "second: autograd" in result.derivatives["cost"]


def test_the_projection_on_nonnegative_frames(rng):
    support = np.eye(5)[rng.integers(5, size=100)]
    frame = support * (rng.random((100, 1)) + 0.1)
    target = frame / np.linalg.norm(frame, axis=0) + 0.001 * rng.normal(size=frame.shape)
    frames = ImplicitManifold((100, 5), c=lambda X: X.T @ X - np.eye(5), bounds=(0, None))
    problem = problem_on(frames, lambda X: anp.sum((X - target) ** 2))
    result = LFPSQP(verbosity=0).run(problem, initial_point=target)
    kept = support * target
    assert_allclose(result.point, kept / np.linalg.norm(kept, axis=0), atol=1e-5)
