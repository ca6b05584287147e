"""Shortest paths that lie far from their chords, against arc lengths by quadrature."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.spatial import ConvexHull

from implicit_manifolds import ImplicitManifold
from implicit_manifolds.errors import InputError, SolveError

CURVES = {
    "thin ellipse": (
        lambda x: (x[0] / 30) ** 2 + x[1] ** 2 - 1,
        lambda t: [30 * np.sin(t), np.cos(t)],
        (1.0, 2.4),
    ),
    "egg, whose blunt end is the longer way": (
        lambda x: (x[0] / 5) ** 2 + (x[1] * np.exp(x[0] / 3)) ** 2 - 1,
        lambda t: [5 * np.sin(t), np.cos(t) * np.exp(-5 * np.sin(t) / 3)],
        (0.1, 3.0),
    ),
    "tall waves": (lambda x: x[1] - np.sin(5 * x[0]), lambda t: [t, np.sin(5 * t)], (0.0, 3.0)),
}


@pytest.mark.parametrize("depth", [None, 4.0], ids=["curve", "extruded"])
@pytest.mark.parametrize("name", CURVES)
def test_a_path_goes_round_sharp_tips(name, depth):
    c, curve, times = CURVES[name]
    points = np.transpose(curve(np.linspace(*times, 400_001)))
    length = np.linalg.norm(np.diff(points, axis=0), axis=1).sum()
    a, b = points[[0, -1]]
    if depth:
        a, b, length = np.append(a, 0), np.append(b, depth), np.hypot(length, depth)
    manifold = ImplicitManifold(a.size, c=c)
    assert manifold.dist(a, b) == pytest.approx(length, rel=1e-6)
    assert_allclose(manifold.exp(a, manifold.log(a, b)), b, atol=1e-4)


@pytest.mark.parametrize("end", [5.0, 10.0])
def test_a_path_does_not_balance_on_a_hill(end):
    def height(x, y):
        return 0.3 * np.exp(-(x**2 + y**2) / 0.16)

    x = np.linspace(-end, end, 20_001)
    y = 0.6 * (1 - abs(x) / end)
    beside = np.linalg.norm(np.diff([x, y, height(x, y)]), axis=0).sum()
    hill = ImplicitManifold(3, c=lambda p: p[2] - height(p[0], p[1]))
    assert 2 * end < hill.dist([-end, 0, 0], [end, 0, 0]) < beside


def test_a_mass_matrix_favours_the_far_side_of_a_torus():
    mass = np.array([[2.0, 1.0], [1.0, 1.0]])

    def metric(X, V):
        along = np.stack([-X[1], X[0]])
        return along * (mass @ np.sum(along * V, 0)) + X * np.sum(X * V, 0)

    torus = ImplicitManifold((2, 2), c=lambda X: np.sum(X * X, 0) - 1, metric=metric)
    angles = np.array([[2.2, 1.9], [-1.4, -2.6], [3.0, 1.0], [0.5, -2.0]])
    ways = angles[:, None] + 2 * np.pi * np.mgrid[-1:2, -1:2].reshape(2, -1).T
    truth = np.sqrt(np.vecdot(ways, ways @ mass)).min(axis=1)
    ends = np.stack([np.cos(angles), np.sin(angles)], axis=1)
    assert_allclose(torus.dist([[1.0, 1.0], [0.0, 0.0]], ends), truth, rtol=1e-6)


def outside_ellipse(width):
    return ImplicitManifold(2, d=lambda x: 1 - ((x[0] - 0.53) / width) ** 2 - (2 * x[1]) ** 2)


def test_a_path_goes_round_a_narrow_obstacle():
    t = np.linspace(0, np.pi, 20_001)
    hull = ConvexHull([[0, 0], [1, 0], *np.transpose([0.53 + 0.1 * np.cos(t), np.sin(t) / 2])])
    assert outside_ellipse(0.1).dist([0, 0], [1, 0]) == pytest.approx(hull.area - 1, rel=1e-4)


def test_a_path_that_cannot_be_resolved_is_an_error():
    with pytest.raises(SolveError, match="bends too sharply"):
        outside_ellipse(0.01).dist([0, 0], [1, 0])


@pytest.mark.parametrize("bounds", [(-1e9, 1e9), (-1e9, None), (None, 1e15)])
def test_far_bounds_cost_no_digits(bounds):
    sphere = ImplicitManifold(3, c=lambda x: x @ x - 1, bounds=bounds)
    assert_allclose(sphere.exp([1.0, 0, 0], [0, 1.0, 0]), [np.cos(1), np.sin(1), 0], atol=1e-8)


def test_a_point_is_off_the_set_however_far_from_the_origin():
    cylinder = ImplicitManifold(3, c=lambda x: x[0] ** 2 + x[1] ** 2 - 1)
    with pytest.raises(InputError, match="point_a is not on the set"):
        cylinder.dist([1.5, 0, 1000], [0, 1, 1000])
