"""A set is the same manifold however it is typed."""

import math

import autograd
import autograd.numpy as anp
import numpy as np
import pytest
import scipy.sparse as sp
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from problems import problem_on, solve, unit_norm
from pymanopt import manifolds
from pymanopt.optimizers import TrustRegions
from scipy.sparse.linalg import aslinearoperator

from benchmarks.typed_sets import FORMS, SETS, Truth, faults, five_bar
from implicit_manifolds import ImplicitManifold
from implicit_manifolds.errors import DenseLimitError, InfeasibleError, InputError, SolveError
from implicit_manifolds.problem.form import coordinates


@settings(max_examples=40)
@given(st.sampled_from(SETS), st.sampled_from(sorted(FORMS)), st.integers(0, 1000))
def test_every_form_has_the_geometry_of_dense_algebra(build, form, seed):
    assert list(faults(build, form, seed)) == []


@pytest.mark.parametrize("form", FORMS)
def test_a_linkage_in_every_form(form):
    assert list(faults(five_bar, form, 0)) == []


def planar_loop(lengths):
    def closure(angles):
        motion = np.eye(3)
        for angle, length in zip(angles, lengths, strict=True):
            cos, sin = np.cos(angle), np.sin(angle)
            motion = motion @ np.array(
                [[cos, -sin, length * cos], [sin, cos, length * sin], [0, 0, 1]]
            )
        return motion - np.eye(3)

    return ImplicitManifold(len(lengths), c=closure)


def test_the_crank_of_a_four_bar_turns_fully_from_every_start():
    linkage = planar_loop([1, 2.5, 2, 3])
    assert linkage.dim == 1
    for seed in range(8):
        result = solve(linkage, lambda q: np.cos(q[0]), linkage.random_point(seed))
        assert result.success
        assert result.cost == pytest.approx(-1)


def test_bricards_overconstrained_loop_is_a_curve():
    def closure(angles):
        motion = np.eye(4)
        for number, angle in enumerate(angles):
            cos, sin, twist = np.cos(angle), np.sin(angle), (-1.0) ** number
            rows = [[cos, 0, sin * twist, cos], [sin, 0, -cos * twist, sin], [0, twist, 0, 0]]
            motion = motion @ np.array([*rows, [0, 0, 0, 1]])
        return motion - np.eye(4)

    loop = ImplicitManifold(6, c=closure)
    start = np.array([-1.0, np.arccos(-np.cos(1) / (1 + np.cos(1)))] * 3)
    assert loop.dim == 1
    assert solve(loop, lambda q: np.sum(np.cos(q[::2])), start).cost == pytest.approx(-1.5)


@pytest.mark.parametrize("base", [3, manifolds.Sphere(3)], ids=["in space", "on a base"])
@pytest.mark.parametrize("kind", [None, "differences", np.asarray, sp.csr_array, aslinearoperator])
def test_a_flat_row_adds_nothing_to_the_rank(kind, base):
    def rows(x):
        height = x[2] - 0.6
        return anp.array([x @ x - 1, anp.sin(height), anp.cos(height) - 1])

    options = {"backend": kind} if isinstance(kind, str) else {}
    if callable(kind):
        options = {"c_jacobian": lambda x: kind(autograd.jacobian(rows)(x))}
    circle = ImplicitManifold(base, c=rows, **options)
    assert circle.dim == 1
    assert_allclose(circle.projection(np.array([0.8, 0, 0.6]), np.ones(3)), [0, 1, 0], atol=1e-6)
    result = solve(circle, lambda x: x[1], np.array([0.8, 0, 0.6]))
    assert result.success
    assert result.cost == pytest.approx(-0.8)


def test_a_flat_row_leaves_the_differences_of_the_others_precise():
    truth = Truth(*five_bar(np.random.default_rng(0)))
    linkage = ImplicitManifold(5, c=truth.c, backend="differences")
    assert_allclose(linkage.c_jacobian(truth.x), autograd.jacobian(truth.c)(truth.x), atol=1e-8)


def projectors(size, rank):
    return ImplicitManifold((size, size), c=lambda P: (P @ P - P, P - P.T, np.trace(P) - rank))


@pytest.mark.parametrize(("size", "rank"), [(10, 2), (12, 9), (14, 1)])
def test_projectors_are_found_from_any_seed(size, rank):
    manifold = projectors(size, rank)
    assert manifold.dim == rank * (size - rank)
    for seed in range(3):
        values = np.linalg.eigvalsh(manifold.random_point(seed))
        assert_allclose(values, np.arange(size) >= size - rank, atol=1e-7)


def test_trust_regions_run_on_projectors():
    problem = problem_on(projectors(6, 2), lambda P: np.sum(np.arange(6) * np.diag(P)))
    assert TrustRegions(verbosity=0).run(problem).cost == pytest.approx(1)


def test_the_rank_of_sparse_rows_that_depend_on_others_by_large_factors():
    chain = sp.eye_array(150, 151) - sp.eye_array(150, 151, k=1)
    weights = sp.csr_array(np.logspace(0, -4, 150)[None] * (np.arange(150) % 15 == 0))
    matrix = sp.csr_array(sp.vstack([chain, weights @ chain]))
    assert ImplicitManifold(151, c=lambda x: matrix @ x, c_jacobian=matrix).dim == 1


def test_a_matrix_free_group_with_both_of_its_equations():
    group = ImplicitManifold((60, 60), c=lambda X: (X.T @ X - np.eye(60), X @ X.T - np.eye(60)))
    assert group.dim == 60 * 59 // 2


def test_dim_needs_a_point_and_takes_one_that_the_user_knows():
    needle = ImplicitManifold(2, c=lambda x: np.exp(-((x[0] - 1e4) ** 2) * 1e4) - 0.5)
    with pytest.raises(InfeasibleError, match="feasible_point"):
        _ = needle.dim
    needle.feasible_point([1e4 + 0.008, 0])
    assert needle.dim == 1


@pytest.mark.parametrize(
    "rows", [lambda x: x @ x, lambda x: x[:2] @ x[:2], lambda x: (x @ x - 1, x[0] - 1)]
)
def test_equations_with_no_simple_zero_give_no_dim(rows):
    with pytest.raises(SolveError, match="sum of squares"):
        _ = ImplicitManifold(3, c=rows).dim


@pytest.mark.parametrize("radius", [1e-5, 1e5])
def test_a_sphere_of_any_size_has_its_dim(radius):
    assert ImplicitManifold(3, c=lambda x: x @ x / radius**2 - 1).dim == 2


@pytest.mark.parametrize(
    "base",
    [
        manifolds.ComplexCircle(3),
        manifolds.Grassmann(4, 2),
        manifolds.HermitianPositiveDefinite(3),
        manifolds.Oblique(3, 2),
        manifolds.SpecialHermitianPositiveDefinite(3),
        manifolds.SpecialOrthogonalGroup(3),
        manifolds.Stiefel(4, 2),
        manifolds.SymmetricPositiveDefinite(3),
        manifolds.UnitaryGroup(2),
    ],
    ids=str,
)
def test_the_dimension_of_a_base_is_the_rank_of_its_tangent_vectors(base):
    point = base.random_point()
    tangents = [coordinates(base.random_tangent_vector(point) + 0j) for _ in range(30)]
    assert ImplicitManifold(base).dim == np.linalg.matrix_rank(tangents, 1e-8)


def ill_conditioned(rng, rows=100, columns=300):
    left = np.linalg.qr(rng.normal(size=(rows, rows)))[0]
    right = np.linalg.qr(rng.normal(size=(columns, rows)))[0]
    return (left * np.logspace(0, -4, rows)) @ right.T, right


def plane_of(matrix, **options):
    operator = aslinearoperator(matrix)
    return ImplicitManifold(300, c=lambda x: matrix @ x, c_jacobian=lambda _: operator, **options)


def test_iterations_that_do_not_converge_give_way_to_the_matrix(rng):
    (matrix, normals), vector = ill_conditioned(rng), rng.normal(size=300)
    plane, x = plane_of(matrix), np.zeros(300)
    assert_allclose(plane.projection(x, vector), vector - normals @ (vector @ normals), atol=1e-7)
    assert_allclose(plane.multipliers(x, vector).c, -np.linalg.lstsq(matrix.T, vector)[0], 1e-5)


def test_they_raise_if_the_matrix_is_too_large(rng):
    plane = plane_of(ill_conditioned(rng)[0], dense_limit=1e4)
    with pytest.raises(DenseLimitError):
        plane.projection(np.zeros(300), rng.normal(size=300))


def test_a_start_off_its_base_is_mended_or_refused():
    ring = ImplicitManifold(manifolds.Sphere(3), c=lambda x: x[2])
    assert solve(ring, lambda x: x[0], np.array([0.0, 3.0, 0.0])).cost == pytest.approx(-1)
    states = ImplicitManifold(manifolds.SymmetricPositiveDefinite(2), c=lambda X: np.trace(X) - 1)
    with pytest.raises(InputError, match="initial_point"):
        solve(states, np.sum, np.diag([2.0, -1.0]))


def test_pymanopts_optimizers_refuse_a_corner_that_they_cannot_leave():
    simplex = ImplicitManifold(3, c=lambda x: x.sum() - 1, bounds=(0, None))
    problem = problem_on(simplex, lambda x: np.sum((x - 1 / 3) ** 2))
    with pytest.raises(InputError, match="on a bound"):
        TrustRegions(verbosity=0).run(problem, initial_point=np.eye(3)[0])


def test_a_hermitian_base_has_an_inverse_hessian():
    target = np.array([[2, 0.5j], [-0.5j, 1]])
    base = manifolds.HermitianPositiveDefinite(2)
    result = solve(base, lambda X: anp.sum(anp.real((X - target) * anp.conj(X - target))))
    assert np.trace(result.hess_inv) == pytest.approx(4 / 2)


def test_factorize_is_told_the_point():
    seen = []

    class Watched(ImplicitManifold):
        def factorize(self, matrix):
            seen.append((matrix.point, matrix.jacobian))
            return super().factorize(matrix)

    solve(Watched((2, 2), c=unit_norm), np.sum)
    assert seen
    for point, jacobian in seen:
        assert_allclose(jacobian, 2 * point.reshape(1, 4))


def test_dim_takes_a_known_point_where_c_raises_at_random_ones():
    curve = ImplicitManifold(2, c=lambda x: x[0] - math.log(x[1] - 50))
    curve.feasible_point([0.0, 52.0])
    assert curve.dim == 1


def test_the_violation_includes_the_base():
    assert ImplicitManifold(manifolds.Sphere(3), c=lambda x: x[0]).violation([0, 5, 0]) == 4


def test_no_retraction_returns_an_infeasible_point():
    with pytest.raises(InputError, match="infeasible"):
        ImplicitManifold(3, c=unit_norm).retraction(np.zeros(3), np.zeros(3))


def minors(X):
    pairs = [(0, 1), (0, 2), (1, 2)]
    return np.array([X[i, j] * X[k, m] - X[i, m] * X[k, j] for i, k in pairs for j, m in pairs])


@pytest.mark.parametrize(
    ("rows", "dim", "nearest"),
    [
        (minors, 5, lambda s: s[1] ** 2 + s[2] ** 2),
        (
            lambda E: 2 * E @ E.T @ E - np.trace(E @ E.T) * E,
            6,
            lambda s: (s[0] - s[1]) ** 2 / 2 + s[2] ** 2,
        ),
    ],
    ids=["rank one", "essential"],
)
def test_phase_one_keeps_off_the_tip_of_a_cone(rows, dim, nearest):
    target = np.array([[1.0, 0.2, -0.5], [0.3, -0.8, 0.1], [0.6, 0.4, 0.9]])
    cone = ImplicitManifold((3, 3), c=rows)
    assert cone.dim == dim
    result = solve(cone, lambda X: np.sum((X - target) ** 2), target)
    assert result.cost == pytest.approx(nearest(np.linalg.svd(target)[1]))


def test_a_multiple_of_the_sine_of_pi_is_no_equation():
    circle = ImplicitManifold(3, c=lambda x: np.array([x @ x - 1, x[2], np.sin(np.pi) * x[1]]))
    assert circle.dim == 1
    assert solve(circle, lambda x: x[1]).cost == pytest.approx(-1)
