"""Constraints on one of Pymanopt's manifolds, against closed forms."""

import math
import pickle

import autograd.numpy as anp
import numpy as np
import pymanopt
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from pymanopt import manifolds as m
from pymanopt.optimizers import ConjugateGradient, TrustRegions
from scipy.linalg import null_space

from implicit_manifolds import (
    LFPSQP,
    ImplicitManifold,
    Status,
    check_manifold,
    multistart,
    sensitivity,
)
from implicit_manifolds.errors import InputError

RNG = np.random.default_rng(0)
M, A = RNG.normal(size=(7, 5)), RNG.normal(size=(3, 3))
C, Z = M.T @ M, RNG.normal(size=(5, 5)) + 1j * RNG.normal(size=(5, 5))
H, V, W = Z + Z.conj().T, np.array([3.0, -1.0, 2.0, 0.5]), np.array([1.0, 2.0, -2.0])
SINGULAR = np.linalg.svd(M, compute_uv=False)


def problem_on(manifold, cost):
    return pymanopt.Problem(manifold, pymanopt.function.autograd(manifold)(cost))


def solved(manifold, cost, **start):
    np.random.seed(0)
    result = LFPSQP(verbosity=0).run(problem_on(manifold, cost), **start)
    assert result.success, result.message
    assert manifold.violation(result.point) < 1e-8
    return result


def log_determinant(X):
    return np.linalg.slogdet(X)[1]


def sphere(size, **options):
    return ImplicitManifold(size, c=lambda x: x @ x - 1, **options)


def turn_about_the_last_axis():
    return -math.hypot(A[0, 0] + A[1, 1], A[1, 0] - A[0, 1])


# The set, a cost, its least value, and the set's dimension.
CASES = {
    "definite": (
        lambda: ImplicitManifold(m.SymmetricPositiveDefinite(5), c=log_determinant),
        lambda X: anp.sum(C * X),
        5 * np.linalg.det(C) ** (1 / 5),
        14,
    ),
    "fixed rank": (
        lambda: ImplicitManifold(m.FixedRankEmbedded(7, 5, 2), d=lambda u, s, vt: s @ s - 1),
        lambda u, s, vt: -anp.sum(M * ((u * s) @ vt)),
        -np.linalg.norm(SINGULAR[:2]),
        20,
    ),
    "fixed rank, with a linear row": (
        lambda: ImplicitManifold(
            m.FixedRankEmbedded(7, 5, 2), c=lambda u, s, vt: (u[0] * s) @ vt @ M.T[:, :1]
        ),
        lambda u, s, vt: anp.sum(((u * s) @ vt - M) ** 2),
        None,
        19,
    ),
    "Stiefel": (
        lambda: ImplicitManifold(m.Stiefel(7, 5), c=lambda X: X[:2]),
        lambda X: anp.sum(M * X),
        -np.linalg.norm(M[2:], "nuc"),
        10,
    ),
    "Grassmann": (
        lambda: ImplicitManifold(m.Grassmann(5, 2), c=lambda X: np.sum(X[0] ** 2) - 0.5),
        lambda X: anp.sum(X[:2] ** 2),
        0.5,
        5,
    ),
    "rotations": (
        lambda: ImplicitManifold(
            m.SpecialOrthogonalGroup(3), c=lambda R: R[:2, 2], d=lambda R: -R[2, 2]
        ),
        lambda R: anp.sum(A * R),
        A[2, 2] + turn_about_the_last_axis(),
        1,
    ),
    "complex": (
        lambda: ImplicitManifold(m.ComplexCircle(3), c=lambda z: z[0] - z[1]),
        lambda z: anp.real(anp.sum(Z[0, :3] * z)),
        -abs(Z[0, 0] + Z[0, 1]) - abs(Z[0, 2]),
        2,
    ),
    "bounds": (
        lambda: ImplicitManifold(m.Sphere(4), bounds=(0, None)),
        lambda x: -V @ x,
        -np.linalg.norm(np.maximum(V, 0)),
        3,
    ),
    "product": (
        lambda: ImplicitManifold(m.Product([m.Sphere(3), m.Sphere(3)]), c=lambda x, y: x @ y),
        lambda x, y: A[0] @ x + A[1] @ y,
        -np.linalg.norm(A[:2], "nuc"),
        3,
    ),
    "mixed product": (
        lambda: ImplicitManifold(m.Product([sphere(3), m.Sphere(3)]), c=lambda x, y: x @ y),
        lambda x, y: A[0] @ x + A[1] @ y,
        -np.linalg.norm(A[:2], "nuc"),
        3,
    ),
    "implicit product": (
        lambda: ImplicitManifold(m.Product([sphere(3), sphere(3)]), c=lambda x, y: x @ y),
        lambda x, y: A[0] @ x + A[1] @ y,
        -np.linalg.norm(A[:2], "nuc"),
        3,
    ),
    "implicit": (
        lambda: ImplicitManifold(sphere(4, bounds=(0, None)), c=lambda x: x[0] - x[2]),
        lambda x: -V @ x,
        -math.hypot(5 / math.sqrt(2), 0.5),
        2,
    ),
    "three layers": (
        lambda: ImplicitManifold(ImplicitManifold(m.Sphere(4), c=lambda x: x[0]), c=lambda x: x[3]),
        lambda x: V @ x,
        -math.sqrt(5),
        1,
    ),
    "a row that the base keeps anyway": (
        lambda: ImplicitManifold(m.Sphere(4), c=lambda x: [x @ x - 1, x[0]]),
        lambda x: V @ x,
        -np.linalg.norm(V[1:]),
        2,
    ),
    "Euclidean": (
        lambda: ImplicitManifold(m.Euclidean(4), c=lambda x: x @ x - 1),
        lambda x: V @ x,
        -np.linalg.norm(V),
        3,
    ),
}
SOLVABLE = [name for name, case in CASES.items() if case[2] is not None]


@pytest.mark.parametrize("name", SOLVABLE)
def test_the_least_cost_is_found_from_a_random_start(name):
    build, cost, least, _ = CASES[name]
    result = solved(manifold := build(), cost)
    assert result.cost == pytest.approx(least, abs=1e-6)
    assert solved(manifold, cost, warm_start=result).iterations <= 1


@pytest.mark.parametrize("name", CASES)
def test_it_is_a_manifold(name):
    build, _, _, dimension = CASES[name]
    report = check_manifold(manifold := build())
    assert report, report
    assert manifold.dim == dimension


@pytest.mark.parametrize("optimizer", [ConjugateGradient, TrustRegions])
@pytest.mark.parametrize(
    "name", ["definite", "Stiefel", "product", "mixed product", "implicit product", "three layers"]
)
def test_pymanopts_optimizers_run_on_it(name, optimizer):
    build, cost, least, _ = CASES[name]
    manifold = build()
    np.random.seed(0)
    result = optimizer(verbosity=0).run(problem_on(manifold, cost))
    # Stiefel(7, 5) with two rows of zeros is O(5), which has two components.
    other = least + 2 * np.linalg.svd(M[2:], compute_uv=False)[-1] * (name == "Stiefel")
    assert min(abs(result.cost - least), abs(result.cost - other)) < 1e-6


@settings(max_examples=10)
@given(st.integers(0, 2**16))
def test_a_quadratic_on_a_great_sphere_gives_the_least_eigenvalue(seed):
    rng = np.random.default_rng(seed)
    rows, S = rng.normal(size=(2, 6)), rng.normal(size=(6, 6))
    basis, seen = null_space(rows), []

    def cost(x):
        seen.append(max(abs(x @ x - 1), np.abs(rows @ x).max()))
        return float(x @ S @ x)

    manifold = ImplicitManifold(m.Sphere(6), c=lambda x: rows @ x)
    numpy = pymanopt.function.numpy(manifold)
    problem = pymanopt.Problem(
        manifold, numpy(cost), euclidean_gradient=numpy(lambda x: (S + S.T) @ x)
    )
    result = LFPSQP(verbosity=0).run(problem, initial_point=rng.normal(size=6))
    assert result.cost == pytest.approx(np.linalg.eigvalsh(basis.T @ (S + S.T) @ basis)[0] / 2)
    assert max(seen) < 1e-8


def test_multipliers():
    build, cost, least, _ = CASES["definite"]
    assert solved(build(), cost).multipliers.c == pytest.approx(-least / 5, rel=1e-6)
    build, cost, *_ = CASES["bounds"]
    assert_allclose(solved(build(), cost).multipliers.bounds, np.minimum(V, 0), atol=1e-6)
    build, cost, least, _ = CASES["implicit"]
    found = solved(build(), cost).multipliers
    assert (found.c, found.base.c) == pytest.approx((0.5, -least / 2), abs=1e-6)


@pytest.mark.parametrize("backend", ["differences", "autograd"])
def test_other_sources_of_derivatives(backend):
    manifold = ImplicitManifold(m.Sphere(4), d=lambda x: -x[1], backend=backend)
    cost = pymanopt.function.numpy(manifold)(lambda x: -math.fsum(V * x))
    result = LFPSQP(verbosity=0).run(
        pymanopt.Problem(manifold, cost), initial_point=np.full(4, 0.5)
    )
    assert_allclose(result.point, np.maximum(V, 0) / np.linalg.norm(np.maximum(V, 0)), atol=1e-5)


def test_many_rows_need_no_gram_matrix():
    data = np.random.default_rng(1).normal(size=(3, 700))
    manifold = ImplicitManifold(m.Oblique(3, 700), c=lambda X: X[0] - 0.6)
    least = 0.6 * data[0].sum() - 0.8 * np.linalg.norm(data[1:], axis=0).sum()
    assert solved(manifold, lambda X: anp.sum(data * X)).cost == pytest.approx(least)
    assert manifold.dim == 700


def test_it_is_a_factor_of_a_product():
    product = m.Product([CASES["definite"][0](), sphere(3)])
    result = LFPSQP(verbosity=0).run(problem_on(product, lambda X, y: anp.sum(C * X) + W @ y))
    assert result.cost == pytest.approx(CASES["definite"][2] - 3)


def test_sensitivity_to_a_row():
    def program(p):
        return problem_on(ImplicitManifold(m.Sphere(4), c=lambda x: x[0] - p), lambda x: V @ x)

    found, rest = sensitivity(program, 0.6), V[1:] / np.linalg.norm(V[1:])
    assert_allclose(found.dx_dp, [1, *(0.75 * rest)], atol=1e-6)
    assert found.dfun_dp == pytest.approx(V @ found.dx_dp, abs=1e-6)


def test_sensitivity_follows_the_turning_of_the_base():
    def program(p):
        manifold = ImplicitManifold(m.SymmetricPositiveDefinite(5), c=lambda X: X[0, 0] - p)
        return problem_on(manifold, lambda X: anp.sum(C * X) - anp.linalg.slogdet(X)[1])

    found = sensitivity(program, 0.7, np.eye(5))
    X = found.result.point
    assert_allclose(found.dx_dp, np.outer(X[0], X[0]) / X[0, 0] ** 2, atol=1e-5)


def test_pickles_and_multistart():
    manifold = pickle.loads(
        pickle.dumps(ImplicitManifold(m.SymmetricPositiveDefinite(5), c=log_determinant))
    )
    _, cost, least, _ = CASES["definite"]
    assert multistart(problem_on(manifold, cost), 3, seed=0)[0].cost == pytest.approx(least)


def test_an_empty_set_is_reported():
    manifold = ImplicitManifold(m.Sphere(3), c=lambda x: x[0] - 2)
    result = LFPSQP(verbosity=0).run(problem_on(manifold, lambda x: x[1]))
    assert result.status is Status.INFEASIBLE
    assert np.linalg.norm(result.point) == pytest.approx(1)


@pytest.mark.parametrize(
    ("base", "row"),
    [
        (m.Grassmann(5, 2), lambda X: X[0, 0]),
        (m.Grassmann(5, 1), lambda X: X[0, 0] - 0.5),
        (m.PSDFixedRank(5, 2), lambda Y: Y[:, 0] @ Y[:, 0] - 1),
        (m.FixedRankEmbedded(5, 4, 2), lambda u, s, vt: u[0, 0] - 0.5),
    ],
)
def test_a_row_must_be_constant_on_a_quotients_classes(base, row):
    with pytest.raises(InputError, match="stand for the same point"):
        ImplicitManifold(base, c=row).random_point()


@pytest.mark.parametrize(
    "base", [m.FixedRankEmbedded(5, 4, 2), m.ComplexCircle(3), m.Product([m.Sphere(2)] * 2)]
)
def test_bounds_need_one_real_array(base):
    with pytest.raises(InputError, match="bounds need a base whose point is one real array"):
        ImplicitManifold(base, bounds=(0, 1))
