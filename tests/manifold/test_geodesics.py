import numpy as np
import pytest
from numpy.testing import assert_allclose
from problems import hs71, sphere
from pymanopt.manifolds import Oblique, Sphere
from scipy.integrate import quad

from implicit_manifolds import ImplicitManifold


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


def test_log_warns_where_there_is_no_geodesic():
    hyperbola = ImplicitManifold(2, c=lambda x: x[0] * x[1] - 1)
    with pytest.warns(RuntimeWarning, match="no geodesic"):
        assert np.isfinite(hyperbola.log([1.0, 1.0], [-2.0, -0.5])).all()
