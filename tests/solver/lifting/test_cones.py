"""Semidefinite constraints, against eigenvalue decompositions."""

import pickle

import autograd.numpy as anp
import numpy as np
import pymanopt
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from pymanopt.manifolds import Sphere
from pymanopt.optimizers import ConjugateGradient

from implicit_manifolds import LFPSQP, ImplicitManifold, Status, minimize, sensitivity
from implicit_manifolds.errors import InfeasibleError, InputError


def hermitian(n, seed=0, kind=float):
    parts = np.random.default_rng(seed).normal(size=(2, n, n))
    whole = parts[0] + 1j * parts[1] if kind is complex else parts[0]
    return (whole + whole.conj().T) / 2


def positive_part(matrix):
    values, vectors = np.linalg.eigh(matrix)
    return (vectors * np.maximum(values, 0)) @ vectors.conj().T


def identity(X):
    return X


def asymmetry(X):
    return X - X.conj().T


def solved(manifold, cost, **start):
    problem = pymanopt.Problem(manifold, pymanopt.function.autograd(manifold)(cost))
    result = LFPSQP(verbosity=0).run(problem, **start)
    assert result.success, result.message
    return result


def distance_to(C):
    return lambda X: anp.sum(anp.real((X - C) * anp.conj(X - C))) / 2


@settings(max_examples=12)
@given(st.integers(0, 1000), st.sampled_from([2, 6, 20]), st.sampled_from([float, complex]))
def test_the_projection_on_the_cone_and_its_dual(seed, n, kind):
    C = hermitian(n, seed, kind)
    result = solved(ImplicitManifold((n, n), c=asymmetry, psd=identity, dtype=kind), distance_to(C))
    assert_allclose(result.point, positive_part(C), atol=1e-6)
    assert_allclose(result.multipliers.psd, positive_part(-C), atol=1e-6)


@pytest.mark.parametrize("start", [np.zeros((5, 5)), -np.eye(5)])
def test_a_start_on_the_edge_or_outside(start):
    C = hermitian(5)
    result = solved(ImplicitManifold((5, 5), psd=identity), distance_to(C), initial_point=start)
    assert_allclose(result.point, positive_part(C), atol=1e-6)


def test_the_nearest_correlation_matrix():
    """Alternating projections with Dykstra's correction give the truth."""
    truth = C = hermitian(15)
    correction = np.zeros_like(C)
    for _ in range(3000):
        inside = positive_part(shifted := truth - correction)
        correction, truth = inside - shifted, inside - np.diag(inside.diagonal() - 1)
    correlations = ImplicitManifold(
        (15, 15), c=lambda X: np.append(X - X.T, np.diag(X) - 1), psd=identity
    )
    assert_allclose(solved(correlations, distance_to(C)).point, truth, atol=1e-6)


@pytest.mark.parametrize("backend", ["auto", "differences", "jax", "torch"])
def test_a_matrix_inequality_gives_a_repeated_largest_eigenvalue(backend):
    library = pytest.importorskip({"jax": "jax.numpy", "torch": "torch"}.get(backend, "numpy"))
    basis, calls = np.linalg.qr(hermitian(4))[0], []
    A = basis * [2.0, 2.0, 1.0, -1.0] @ basis.T

    def gap(t):
        return t[0] * library.asarray(np.eye(4)) - library.asarray(A)

    def cost(t):
        calls.extend([t[0]] if isinstance(t, np.ndarray) else [])
        return t[0]

    rows = {"type": "psd", "fun": gap}
    result = minimize(cost, [0.0], constraints=rows, options={"backend": backend})
    assert result.success
    assert_allclose([result.fun, np.trace(result.multipliers[0])], [2, 1])
    assert min(calls, default=2) >= 2 - 1e-7


def test_a_list_of_matrices_of_numbers():
    rows = {"type": "psd", "fun": lambda x: [[[x[0], 1], [1, x[1]]], np.eye(3) * (4 - x[0])]}
    result = minimize(lambda x: x[0] + 25 * x[1], [1.0, 0.0], constraints=rows)
    assert_allclose(result.x, [4, 0.25], atol=1e-7)
    assert [each.shape for each in result.multipliers[0]] == [(2, 2), (3, 3)]


def test_a_measurement_that_tells_two_states_apart():
    """Helstrom's bound, by a subclass with several arrays."""

    class Measurements(ImplicitManifold):
        def c(self, E, F):
            return [asymmetry(E), E + F - np.eye(3)]

        def psd(self, E, F):
            return [E, F]

    gap = hermitian(3, 1, complex)
    manifold = Measurements([(3, 3), (3, 3)], dtype=complex)
    result = solved(manifold, lambda E, F: -anp.real(anp.sum(gap.conj() * (E - F))))
    assert_allclose(result.cost, -np.abs(np.linalg.eigvalsh(gap)).sum())


def test_a_curved_matrix_on_a_curved_base():
    cap = ImplicitManifold(
        Sphere(3), psd=lambda x: np.array([[x[0], 0.5], [0.5, x[0] ** 2 + 0.25]])
    )
    assert_allclose(solved(cap, lambda x: x[0] - x[1]).point, [0.5, 0.75**0.5, 0], atol=1e-6)


def test_a_cone_and_kinks_together():
    C = np.array([[1.0, 3.0], [3.0, 1.0]])
    rows = {"type": "psd", "fun": lambda x: x.reshape(2, 2)}
    result = minimize(
        lambda x: (
            3 * abs(x - C.ravel())[::3].sum() + abs(x - C.ravel())[1:3].sum() + abs(x[1] - x[2])
        ),
        np.zeros(4),
        constraints=rows,
    )
    assert result.success
    assert_allclose(result.x, 1, atol=1e-6)


def test_an_empty_set_is_reported():
    def opposed(x):
        return np.array([[x[0], 1], [1, -x[0]]])

    result = minimize(np.sum, [0.3], constraints={"type": "psd", "fun": opposed})
    assert (result.status, result.nfev) == (Status.INFEASIBLE, 0)
    assert "constraints[0]" in result.message
    with pytest.raises(InfeasibleError, match="psd"):
        ImplicitManifold(1, psd=opposed).random_point()


@pytest.mark.parametrize("function", [lambda x: x, lambda x: np.ones((2, 3)) * x[0], np.sum])
def test_a_result_that_is_not_square_is_refused(function):
    with pytest.raises(InputError, match="psd must return a square matrix"):
        ImplicitManifold(3, psd=function).random_point()


def test_it_is_a_pymanopt_manifold():
    cone, C = (
        pickle.loads(pickle.dumps(ImplicitManifold((3, 3), c=asymmetry, psd=identity))),
        np.diag([2.0, 1.0, -1.0]) + 0.2,
    )
    assert cone.dim == 6
    assert cone.violation(-np.eye(3)) == pytest.approx(1)
    problem = pymanopt.Problem(cone, pymanopt.function.autograd(cone)(distance_to(C)))
    found = ConjugateGradient(verbosity=0, max_iterations=100).run(problem).point
    assert_allclose(found, positive_part(C), atol=1e-3)


def test_a_sensitivity_and_a_warm_start():
    C, D = hermitian(4), hermitian(4, 1)

    def program(p):
        rows = {"type": "psd", "fun": lambda x: x.reshape(4, 4)}
        return {
            "fun": lambda x: np.sum((x - (C + p * D).ravel()) ** 2),
            "x0": np.ones(16),
            "constraints": rows,
        }

    found = sensitivity(program, 0.5)
    ahead, behind = (positive_part(C + p * D).ravel() for p in (0.5001, 0.4999))
    assert_allclose(found.dx_dp, (ahead - behind) / 2e-4, atol=1e-5)
    again = minimize(**program(0.5001), options={"warm_start": found.result})
    assert_allclose(again.x, ahead, atol=1e-6)


def test_a_run_that_is_stuck_on_eigenvalues_points_to_psd():
    rows = {"type": "ineq", "fun": lambda x: np.linalg.eigvalsh(x.reshape(6, 6))}
    start, target = np.eye(6).ravel(), hermitian(6).ravel()
    result = minimize(
        lambda x: np.sum((x - target) ** 2), start, constraints=rows, options={"maxiter": 3}
    )
    assert "'psd'" in result.message
