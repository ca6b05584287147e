"""A user's metric, against the closed forms of four geometries."""

import pickle

import autograd.numpy as anp
import numpy as np
import pymanopt
import pytest
import scipy.linalg
import scipy.sparse as sp
from numpy.testing import assert_allclose
from problems import problem_on
from pymanopt.manifolds import PoincareBall, Sphere, SymmetricPositiveDefinite
from pymanopt.optimizers import ConjugateGradient, TrustRegions
from scipy import stats

from implicit_manifolds import LFPSQP, AffineManifold, ImplicitManifold, check_manifold
from implicit_manifolds.errors import InputError, SolveError

SIGNS = np.array([1.0, 1.0, -1.0])


class Hyperboloid(ImplicitManifold):
    def c(self, x):
        return x @ (SIGNS * x) + 1

    def metric(self, x, v):
        return SIGNS * v


def lifted(plane):
    return np.concatenate([plane, np.sqrt(1 + np.sum(plane**2, -1, keepdims=True))], -1)


def disc(**options):
    return ImplicitManifold(
        2, d=lambda x: x @ x - 1, metric=lambda x, v: 4 * v / (1 - x @ x) ** 2, **options
    )


def fisher(size):
    return ImplicitManifold(
        size, c=lambda p: p.sum() - 1, bounds=(0, None), metric=lambda p, v: v / p
    )


def covariances(size):
    def affine_invariant(X, V):
        inverse = np.linalg.inv(X)
        return inverse @ V @ inverse

    return ImplicitManifold(
        (size, size), c=lambda X: X - X.T, psd=lambda X: X, metric=affine_invariant
    )


def test_the_hyperboloid(rng):
    plane, (a, b) = Hyperboloid(3), lifted(2 * rng.normal(size=(2, 6, 2)))
    cosh = -np.sum(a * SIGNS * b, axis=1, keepdims=True)
    velocity = np.arccosh(cosh) * (b - cosh * a) / np.sqrt(cosh**2 - 1)
    assert_allclose(plane.dist(a, b), np.arccosh(cosh[:, 0]), rtol=1e-7)
    assert_allclose(plane.log(a, b), velocity, atol=1e-6)
    assert_allclose(plane.exp(a, velocity), b, atol=1e-6)
    w = plane.random_tangent_vector(a[0])
    carried = w + (b[0] @ (SIGNS * w)) / (1 + cosh[0]) * (a[0] + b[0])
    assert_allclose(plane.parallel_transport(a[0], b[0], w), carried, atol=1e-6)
    middle = (a[0] + b[0]) / np.sqrt(2 + 2 * cosh[0])
    assert_allclose(plane.mean([a[0], b[0]]), middle, atol=1e-5)


def test_the_hyperboloids_projection_gradient_and_hessian(rng):
    plane, x, slope = Hyperboloid(3), lifted(rng.normal(size=2)), rng.normal(size=3)
    u = plane.projection(x, slope)
    assert_allclose(u, slope + (x @ (SIGNS * slope)) * x)
    assert_allclose(
        plane.euclidean_to_riemannian_gradient(x, slope), SIGNS * slope + (x @ slope) * x
    )
    assert_allclose(
        plane.euclidean_to_riemannian_hessian(x, slope, np.zeros(3), u), (slope @ x) * u
    )


@pytest.mark.parametrize("backend", ["auto", "autograd", "differences"])
def test_the_disc_is_pymanopts_poincare_ball(backend, rng):
    ours, theirs, a, b = (
        disc(backend=backend),
        PoincareBall(2),
        np.array([0.9, 0.3]),
        np.array([-0.2, 0.95]),
    )
    slope, product, v = rng.normal(size=(3, 2))
    assert ours.inner_product(a, v, slope) == pytest.approx(theirs.inner_product(a, v, slope))
    for name, arguments in {
        "euclidean_to_riemannian_gradient": (slope,),
        "euclidean_to_riemannian_hessian": (slope, product, v),
        "exp": (v / 20,),
        "log": (b,),
        "dist": (b,),
    }.items():
        assert_allclose(
            getattr(ours, name)(a, *arguments), getattr(theirs, name)(a, *arguments), 1e-5
        )


def test_points_near_the_rim_of_the_disc_are_far_apart():
    a, b = 0.998 * np.array([[1.0, 0.0], [np.cos(2), np.sin(2)]])
    assert disc().dist(a, b) == pytest.approx(PoincareBall(2).dist(a, b))


def test_fishers_simplex_is_a_sphere_of_square_roots(rng):
    simplex, sphere, (p, q) = fisher(4), Sphere(4), rng.dirichlet(np.ones(4), 2)
    velocity = 2 * p**0.5 * sphere.log(p**0.5, q**0.5)
    assert simplex.dist(p, q) == pytest.approx(2 * sphere.dist(p**0.5, q**0.5))
    assert_allclose(simplex.log(p, q), velocity, atol=1e-7)
    assert_allclose(simplex.exp(p, velocity), q, atol=1e-7)
    slope = rng.normal(size=4)
    assert_allclose(simplex.euclidean_to_riemannian_gradient(p, slope), p * (slope - p @ slope))
    assert simplex.dim == 3


def test_uniform_samples_of_fishers_simplex_follow_jeffreys_prior():
    shares = fisher(3).sample(1000, rng=0, progress=False)[:, 0]
    assert stats.kstest(shares, stats.beta(0.5, 1).cdf).pvalue > 1e-4


def test_covariances_match_pymanopts(rng):
    ours, theirs = covariances(3), SymmetricPositiveDefinite(3)
    A, B, slope, product, V = (each + each.T for each in rng.normal(size=(5, 3, 3)) / 3)
    A, B = scipy.linalg.expm(A), scipy.linalg.expm(B)
    for name, arguments in {
        "euclidean_to_riemannian_gradient": (slope,),
        "euclidean_to_riemannian_hessian": (slope, product, V),
        "exp": (V,),
        "log": (B,),
        "dist": (B,),
    }.items():
        expected = getattr(theirs, name)(A, *arguments)
        assert_allclose(getattr(ours, name)(A, *arguments), expected, 1e-6, 1e-6)
    carrier = scipy.linalg.sqrtm(B @ np.linalg.inv(A))
    assert_allclose(ours.parallel_transport(A, B, V), carrier @ V @ carrier.T, atol=1e-6)


@pytest.mark.parametrize("optimizer", [ConjugateGradient, TrustRegions, LFPSQP])
def test_optimizers_find_the_likeliest_distribution(optimizer):
    counts = np.array([1.0, 5, 20, 74])
    problem = problem_on(fisher(4), lambda p: -counts @ anp.log(p) / 100)
    result = optimizer(verbosity=0).run(problem, initial_point=np.full(4, 0.25))
    assert_allclose(result.point, counts / 100, atol=1e-5)


def test_a_large_mass_matrix(rng):
    mass = sp.diags([1.0, 4.0, 1.0], [-1, 0, 1], shape=(3000, 3000)).tocsr()
    shell = ImplicitManifold(3000, c=lambda x: x @ (mass @ x) - 1, metric=lambda x, v: mass @ v)
    x, v = shell.random_point(), rng.normal(size=3000)
    tangent = shell.projection(x, v)
    assert_allclose(tangent, v - (x @ mass @ v) * x, atol=1e-10)
    assert_allclose(
        shell.euclidean_to_riemannian_hessian(x, v, 0 * v, tangent), -(v @ x) * tangent, atol=1e-8
    )


def test_several_arrays_and_complex_entries(rng):
    pair = ImplicitManifold(
        [(2,), (3,)],
        c=lambda z, y: y @ y - 1,
        dtype=[complex, float],
        metric=lambda z, y, u, v: [4 * u, 9 * v],
    )
    a, b = [np.array([1, 1j]), np.eye(3)[0]], [np.array([1j, 1j]), np.eye(3)[1]]
    assert pair.dist(a, b) == pytest.approx(np.hypot(2 * 2**0.5, 3 * np.pi / 2))
    assert check_manifold(pair)


def test_a_distance_in_a_cost_has_the_metrics_gradient():
    ours, target = disc(), np.array([0.5, 0.6])
    cost = pymanopt.function.autograd(ours)(lambda x: ours.dist(x, target) ** 2 / 2)
    x = np.array([-0.3, 0.4])
    assert_allclose(
        pymanopt.Problem(ours, cost).riemannian_gradient(x), -PoincareBall(2).log(x, target), 1e-6
    )


@pytest.mark.parametrize("manifold", [Hyperboloid(3), disc(), fisher(4), covariances(2)])
def test_the_checks_pass(manifold):
    report = check_manifold(manifold)
    assert report, str(report)


def test_a_pickle_keeps_the_metric():
    copy, (a, b) = pickle.loads(pickle.dumps(Hyperboloid(3))), lifted(np.eye(2))
    assert copy.dist(a, b) == pytest.approx(np.arccosh(2))


def test_changed_data_in_a_metric_are_seen():
    weights = np.ones(2)
    plane = ImplicitManifold(2, metric=lambda x, v: weights * v)
    assert plane.dist([0, 0], [1, 0]) == pytest.approx(1)
    weights *= 4
    assert plane.dist([0, 0], [1, 0]) == pytest.approx(2)


def test_a_geodesic_that_leaves_the_set_is_an_error():
    with pytest.raises(SolveError, match="leaves the set"):
        ImplicitManifold(2, bounds=(0, 1), metric=lambda x, v: 2 * v).exp([0.5, 0.5], [1, 0])


@pytest.mark.parametrize(
    ("metric", "message"),
    [
        (lambda x, v: np.tri(3) @ v, "not symmetric"),
        (lambda x, v: SIGNS * v, "not positive"),
        (lambda x, v: v[:2], "shape of its vector"),
    ],
)
def test_a_wrong_metric_is_named(metric, message):
    with pytest.raises(InputError, match=message):
        ImplicitManifold(3, metric=metric).projection(np.ones(3), np.ones(3))


def test_a_metric_and_a_curved_base_exclude_each_other():
    with pytest.raises(InputError, match="curved base"):
        ImplicitManifold(Sphere(3), metric=lambda x, v: v)
    with pytest.raises(InputError, match="cannot be a base"):
        ImplicitManifold(Hyperboloid(3), c=lambda x: x[0])


def test_a_vertical_line_of_the_half_plane_spans_four_decades():
    plane = ImplicitManifold(2, bounds=([-np.inf, 0], None), metric=lambda x, v: v / x[1] ** 2)
    assert plane.dist([0, 1.0], [0, 1e4]) == pytest.approx(np.log(1e4))


def test_a_geodesic_does_not_step_over_a_hole():
    plane = ImplicitManifold(2, d=lambda x: 0.01 - x @ x, metric=lambda x, v: 2 * v)
    with pytest.raises(SolveError, match="leaves the set"):
        plane.exp([-1.0, 0], [4.0, 0])


def test_a_geodesic_keeps_its_digits_as_its_metric_grows():
    plane = ImplicitManifold(2, bounds=([-np.inf, 0], np.inf), metric=lambda x, v: v / x[1] ** 2)
    assert plane.exp([0, 1.0], [0, -30.0])[1] == pytest.approx(np.exp(-30), rel=1e-6, abs=0)


@pytest.mark.parametrize("share", [0, 1e-30])
def test_a_distance_from_where_the_metric_blows_up_is_an_error(share):
    fisher = AffineManifold.simplex(3, metric=lambda x, v: v / x)
    with pytest.raises((InputError, SolveError)):
        fisher.dist([0.5, 0.5, share], [0.2, 0.3, 0.5])


def test_norm_refuses_a_metric_that_is_not_positive():
    indefinite = ImplicitManifold(2, metric=lambda x, v: v * np.array([1.0, -1.0]))
    with pytest.raises(InputError, match="not positive"):
        indefinite.norm([0.0, 0.0], [0.0, 1.0])
