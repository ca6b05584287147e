import autograd.numpy as anp
import numpy as np
import pymanopt
import pytest
import scipy.sparse as sp
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from problems import hs71, sphere
from pymanopt.manifolds import Oblique, Sphere, Stiefel
from pymanopt.optimizers import NelderMead, ParticleSwarm, TrustRegions
from scipy.integrate import quad
from scipy.linalg import expm
from scipy.sparse.csgraph import dijkstra
from scipy.spatial.transform import Rotation

from implicit_manifolds import LFPSQP, AffineManifold, ImplicitManifold
from implicit_manifolds.errors import InputError, SolveError


@pytest.mark.parametrize("angle", [0, 1e-6, 1e-3, 0.01, 0.3, 1.5, 2.5, 3.0])
def test_all_four_maps_match_the_sphere(angle):
    builtin, ours = Sphere(4), sphere(4)
    x = builtin.random_point()
    v = angle * builtin.random_tangent_vector(x)
    y = builtin.exp(x, v)
    tolerance = 1e-7 * angle + 1e-14
    assert_allclose(ours.exp(x, v), y, rtol=0, atol=tolerance / 10)
    assert_allclose(ours.log(x, y), v, rtol=0, atol=tolerance)
    assert ours.dist(x, y) == pytest.approx(angle, abs=tolerance)
    assert_allclose(ours.pair_mean(x, y), builtin.pair_mean(x, y), rtol=0, atol=tolerance)


def test_exp_goes_round_and_round():
    assert_allclose(
        sphere(2).exp(np.eye(2)[0], np.array([0, 20.0])), [np.cos(20), np.sin(20)], atol=1e-8
    )


def test_log_works_on_a_sparse_jacobian():
    builtin = Oblique(3, 100)
    x = builtin.random_point()
    v = 3 * builtin.random_tangent_vector(x)
    ours = ImplicitManifold((3, 100), c=lambda x: np.sum(x * x, axis=0) - 1)
    assert_allclose(ours.log(x, builtin.exp(x, v)), v, atol=1e-7)


def test_log_inverts_exp_with_bounds_and_inequalities():
    manifold = hs71()
    x = np.array([2.0, 3.0, 3.0, np.sqrt(18)])
    v = 0.3 * manifold.random_tangent_vector(x)
    assert_allclose(manifold.log(x, manifold.exp(x, v)), v, atol=1e-7)


def test_a_wave_is_not_taken_for_its_chord():
    wave = ImplicitManifold(2, c=lambda x: x[1] - 0.2 * np.cos(x[0]))
    length = quad(lambda t: np.hypot(1, 0.2 * np.sin(t)), 0, 2 * np.pi)[0]
    assert wave.dist([0, 0.2], [2 * np.pi, 0.2]) == pytest.approx(length)


def test_log_raises_where_there_is_no_geodesic():
    hyperbola = ImplicitManifold(2, c=lambda x: x[0] * x[1] - 1)
    with pytest.raises(SolveError, match="No geodesic"):
        hyperbola.log([1.0, 1.0], [-2.0, -0.5])


def on_sphere(rng, *lead):
    points = rng.normal(size=(*lead, 3))
    return points / np.linalg.norm(points, axis=-1, keepdims=True)


def test_there_is_no_distance_between_two_parts():
    hyperbola = ImplicitManifold(2, c=lambda x: x[0] * x[1] - 1)
    gap = ImplicitManifold(2, d=lambda x: 0.01 - x[0] ** 2)
    for manifold in (hyperbola, gap):
        with pytest.warns(RuntimeWarning, match="no path"):
            assert manifold.dist([1.0, 1.0], [-2.0, -0.5]) == np.inf


def test_antipodes():
    a, ours = np.eye(3)[0], sphere(3)
    assert ours.dist(a, -a) == pytest.approx(np.pi)
    assert_allclose(ours.exp(a, ours.log(a, -a)), -a, atol=1e-6)


def test_an_inequality_that_removes_no_point_changes_no_distance():
    a, b = np.array([0.6, 0, 0.8]), np.array([0, 0.6, 0.8])
    capped = ImplicitManifold(3, c=lambda x: x @ x - 1, d=lambda x: 100 * (x[0] - 5))
    assert capped.dist(a, b) == pytest.approx(np.arccos(a @ b))


@pytest.mark.parametrize("backend", ["auto", "differences"])
def test_a_path_goes_round_an_obstacle(backend):
    outside = ImplicitManifold(2, d=lambda x: 1 - x @ x, backend=backend)
    assert outside.dist([-2.0, 0], [2.0, 0]) == pytest.approx(2 * 3**0.5 + np.pi / 3, rel=1e-4)


@given(st.floats(0, 2 * np.pi), st.floats(-3, 3))
def test_a_cylinder_is_a_rolled_plane(angle, height):
    cylinder = ImplicitManifold(3, c=lambda x: x[0] ** 2 + x[1] ** 2 - 1)
    found = cylinder.dist([1.0, 0, 0], [np.cos(angle), np.sin(angle), height])
    assert found == pytest.approx(np.hypot(min(angle, 2 * np.pi - angle), height), abs=1e-6)


def test_a_simplex_is_flat_up_to_its_corners(rng):
    points = np.vstack([np.eye(4), rng.dirichlet(np.ones(4), 3)])
    found = AffineManifold.simplex(4).dist(points, points[:, None])
    assert_allclose(found, np.linalg.norm(points - points[:, None], axis=-1), atol=1e-9)


def test_rotations():
    rotations = ImplicitManifold((3, 3), c=lambda X: X.T @ X - np.eye(3))
    ends = Rotation.random(12, random_state=0)
    assert_allclose(rotations.dist(np.eye(3), ends.as_matrix()), 2**0.5 * ends.magnitude())
    logs = rotations.log(np.eye(3), ends.as_matrix())
    assert_allclose(logs[:, [2, 0, 1], [1, 2, 0]], ends.as_rotvec(), atol=1e-6)


def test_a_torus_against_a_graph_search(rng):
    """Edges reach four steps of a grid, so the graph's paths are under 1% too long."""
    shape, steps = (160, 56), np.mgrid[-4:5, 0:5].reshape(2, -1).T
    around, through = np.indices(shape) * 2 * np.pi / np.reshape(shape, (2, 1, 1))
    radius, number = 2 + 0.7 * np.cos(through), np.arange(around.size).reshape(shape)
    grid = np.stack([radius * np.cos(around), radius * np.sin(around), 0.7 * np.sin(through)], -1)
    points = grid.reshape(-1, 3)
    heads = np.concatenate([np.roll(number, step, (0, 1)).ravel() for step in steps])
    tails = np.tile(number.ravel(), len(steps))
    graph = sp.csr_matrix((np.linalg.norm(points[heads] - points[tails], axis=1), (tails, heads)))
    starts, ends = rng.integers(len(points), size=(2, 12))
    truth = dijkstra(graph, False, starts)[np.arange(12), ends]
    torus = ImplicitManifold(3, c=lambda x: (np.hypot(x[0], x[1]) - 2) ** 2 + x[2] ** 2 - 0.49)
    assert_allclose(torus.dist(points[starts], points[ends]), truth, rtol=0.012)
    there = torus.exp(points[starts], torus.log(points[starts], points[ends]))
    assert_allclose(there, points[ends], atol=1e-4)


def test_the_triangle_inequality_on_an_ellipsoid(rng):
    ellipsoid = ImplicitManifold(3, c=lambda x: np.sum((x / [3, 2, 1]) ** 2) - 1)
    points = on_sphere(rng, 7) * [3, 2, 1]
    direct = ellipsoid.dist(points, points[:, None])
    assert_allclose(direct, direct.T, atol=1e-6)
    assert (direct <= np.min(direct[:, :, None] + direct[None], axis=1) + 1e-6).all()


@pytest.mark.parametrize("backend", ["auto", "differences"])
def test_batches_broadcast(backend, rng):
    ours = ImplicitManifold(3, c=lambda x: x @ x - 1, backend=backend)
    a, b = on_sphere(rng, 4, 1), on_sphere(rng, 5)
    assert_allclose(ours.dist(a, b), np.arccos(np.sum(a * b, axis=-1)))
    assert_allclose(ours.exp(a, ours.log(a, b)), b + 0 * a, atol=1e-6)
    with pytest.raises(InputError, match="must broadcast"):
        ours.dist(a[:, 0], b)


def test_batches_of_several_complex_arrays():
    circles = ImplicitManifold(
        [(1,), (1,)], c=lambda u, v: [abs(u) ** 2 - 1, abs(v) ** 2 - 1], dtype=complex
    )
    angles = np.array([[0.3], [1.0], [-2.0]])
    start, ends = [np.ones(1, complex)] * 2, [np.exp(1j * angles), np.exp(0.5j * angles)]
    assert_allclose(circles.dist(start, ends), np.abs(angles[:, 0]) * 1.25**0.5)
    assert_allclose(circles.log(start, ends), [1j * angles, 0.5j * angles], atol=1e-7)


def test_parallel_transport_on_a_sphere(rng):
    a, b, v = on_sphere(rng, 3, 20)
    v -= a * np.sum(a * v, axis=1, keepdims=True)
    share = np.sum(b * v, axis=1, keepdims=True) / (1 + np.sum(a * b, axis=1, keepdims=True))
    assert_allclose(sphere(3).parallel_transport(a, b, v), v - share * (a + b), atol=1e-6)


def cluster(rng):
    points = 0.4 * rng.normal(size=(5, 3)) + [0, 0, 1]
    return points / np.linalg.norm(points, axis=1, keepdims=True)


def test_the_mean_balances_the_logarithms(rng):
    points, weights = cluster(rng), rng.random(5)
    mean = sphere(3).mean(list(points), weights)
    assert_allclose(weights @ [Sphere(3).log(mean, point) for point in points], 0, atol=1e-6)
    with pytest.raises(InputError, match="weights"):
        sphere(3).mean(points, -weights)


@pytest.mark.parametrize(
    ("decorator", "optimizer", "source"),
    [
        (pymanopt.function.autograd, LFPSQP, "autograd"),
        (pymanopt.function.numpy, LFPSQP, "recorded"),
        (pymanopt.function.autograd, TrustRegions, None),
    ],
)
def test_a_distance_in_a_cost(decorator, optimizer, source, rng):
    ours, points = sphere(3), cluster(rng)
    cost = decorator(ours)(
        lambda x: anp.sum(ours.dist(x, points[1:]) ** 2) + ours.dist(points[0], x) ** 2
    )
    result = optimizer(verbosity=0).run(pymanopt.Problem(ours, cost), initial_point=points[0])
    assert_allclose(sum(Sphere(3).log(result.point, point) for point in points), 0, atol=1e-5)
    assert source is None or result.derivatives["cost"].startswith(f"first: {source}")


@pytest.mark.parametrize(
    ("height", "left", "right"),
    [(lambda t: 0.1 * np.sin(10 * t), 0, 2 * np.pi), (lambda t: np.exp(-((t - 3) ** 2)), -10, 10)],
    ids=["waves", "hill"],
)
def test_a_distance_on_a_graph_is_its_arc_length(height, left, right):
    curve, t = (
        ImplicitManifold(2, c=lambda x: x[1] - height(x[0])),
        np.linspace(left, right, 400_001),
    )
    a, b = [left, height(left)], [right, height(right)]
    assert curve.dist(a, b) == pytest.approx(
        np.hypot(np.diff(t), np.diff(height(t))).sum(), rel=1e-6
    )
    assert_allclose(curve.exp(a, curve.log(a, b)), b, atol=1e-4)


def test_no_path_jumps_a_narrow_gap():
    circles = ImplicitManifold(2, c=lambda x: (x @ x - 1) * ((x[0] - 2.05) ** 2 + x[1] ** 2 - 1))
    with pytest.warns(RuntimeWarning, match="no path"):
        assert circles.dist([0, 1.0], [2.05, 1.0]) == np.inf


@pytest.mark.parametrize("order", [4, 10])
def test_the_unitary_group_has_the_exponential_of_matrices(order, rng):
    group = ImplicitManifold(
        (order, order), c=lambda U: U.conj().T @ U - np.eye(order), dtype=complex
    )
    U, first, second = group.random_point(), *(rng.normal(size=(2, order, order, 2)) @ [1, 1j])
    turn, other = first - first.conj().T, second - second.conj().T
    turn *= 2.5 / np.linalg.norm(turn, 2)
    end, half = U @ expm(turn), expm(turn / 2)
    assert_allclose(group.exp(U, U @ turn), end, atol=1e-7)
    assert_allclose(group.log(U, end), U @ turn, atol=1e-6)
    assert_allclose(group.parallel_transport(U, end, U @ other), U @ half @ other @ half, atol=1e-5)


def test_a_long_frame_has_the_geodesics_of_edelman_arias_and_smith(rng):
    frames, builtin = ImplicitManifold((300, 8), c=lambda X: X.T @ X - np.eye(8)), Stiefel(300, 8)
    X = builtin.random_point()
    V = 2 * builtin.random_tangent_vector(X)
    assert_allclose(frames.exp(X, V), builtin.exp(X, V), atol=1e-8)
    assert_allclose(frames.log(X, builtin.exp(X, V)), V, atol=1e-7)


@pytest.mark.parametrize(
    ("method", "arguments", "message"),
    [
        ("exp", ([1.0, 0, 0], [0, np.nan, 0]), "tangent_vector"),
        ("exp", ([1.0, 0, 0], [0.5, 1, 0]), "tangent_vector is not tangent"),
        ("exp", ([2.0, 0, 0], [0, 1, 0]), "point is not on the set"),
        ("log", ([1.0, 0, 0], [0, 2, 0]), "point_b is not on the set"),
        ("dist", ([[1.0, 0, 0], [0, 0, 0]], [0, 1, 0]), "point_a is not on the set"),
        ("parallel_transport", ([1.0, 0, 0], [0, 1, 0], [1, 0, 0]), "vector is not tangent"),
        ("mean", ([[1.0, 0, 0], [0, 3, 0]],), "points is not on the set"),
    ],
)
def test_a_bad_point_or_vector_is_named(method, arguments, message):
    with pytest.raises(InputError, match=message):
        getattr(sphere(3), method)(*arguments)


def test_ctrl_c_in_an_inner_run_ends_dist(monkeypatch):
    def interrupt(*_):
        raise KeyboardInterrupt

    outside = ImplicitManifold(2, d=lambda x: 1 - x @ x)
    monkeypatch.setattr("implicit_manifolds.solver.loop.take_step", interrupt)
    with pytest.raises(KeyboardInterrupt):
        outside.dist([-2.0, 0], [2.0, 0])


@pytest.mark.parametrize(
    "optimizer",
    [
        NelderMead(max_iterations=8, verbosity=0),
        ParticleSwarm(max_iterations=4, population_size=6, verbosity=0),
    ],
    ids=str,
)
@pytest.mark.parametrize(
    "manifold",
    [
        hs71(),
        AffineManifold.simplex(4),
        ImplicitManifold(4, d=lambda x: x @ x - 1),
        sphere(4, bounds=(0, None)),
    ],
    ids=["hs71", "simplex", "ball", "orthant"],
)
def test_derivative_free_optimizers_find_their_logarithms(manifold, optimizer):
    cost = pymanopt.function.autograd(manifold)(lambda x: x @ np.array([1.0, -2, 3, 0.5]))
    assert manifold.violation(optimizer.run(pymanopt.Problem(manifold, cost)).point) < 1e-8
