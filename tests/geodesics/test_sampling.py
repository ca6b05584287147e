"""Seeded samples against their laws, by Kolmogorov and Smirnov's test."""

import numpy as np
import pymanopt
import pytest
from numpy.testing import assert_allclose
from problems import sphere
from scipy import special, stats

from implicit_manifolds import LFPSQP, AffineManifold, ImplicitManifold, multistart
from implicit_manifolds.errors import InputError, SolveError


def assert_follows(values, cdf):
    assert stats.kstest(values, cdf).pvalue > 1e-4


def torus():
    return ImplicitManifold(3, c=lambda x: (np.hypot(x[0], x[1]) - 2) ** 2 + x[2] ** 2 - 1)


def test_a_torus_is_covered_by_its_area():
    points = torus().sample(3000, rng=0)
    angles = np.arctan2(points[:, 2], np.hypot(*points.T[:2]) - 2)
    assert_follows(angles, lambda t: (t + np.pi + np.sin(t) / 2) / (2 * np.pi))
    assert_follows(np.arctan2(*points.T[:2]), stats.uniform(-np.pi, 2 * np.pi).cdf)
    assert max(map(torus().violation, points[:5])) < 1e-8


@pytest.mark.parametrize("jacobian", [None, lambda x: 2 * x])
def test_von_mises_and_fishers_density(jacobian):
    ours = ImplicitManifold(3, c=lambda x: x @ x - 1, c_jacobian=jacobian)
    heights = ours.sample(100 if jacobian else 2000, lambda x: 4 * x[2], rng=0)[:, 2]
    assert_follows(heights, lambda z: np.expm1(4 * (z + 1)) / np.expm1(8))


def test_a_density_is_called_only_on_the_set():
    seen = []

    def log_density(x):
        seen.append(x)
        return 4 * x[2] + 0 * special.j0(x[0])

    cap = ImplicitManifold(3, c=lambda x: x @ x - 1, d=lambda x: -x[2])
    assert_follows(cap.sample(200, log_density, 0)[:, 2], lambda z: np.expm1(4 * z) / np.expm1(4))
    assert_allclose(np.linalg.norm(seen, axis=1), 1)
    assert np.min(seen, axis=0)[2] >= -1e-8


def test_a_simplex():
    points = AffineManifold.simplex(6).sample(2000, rng=0)
    assert points.min() >= 0
    assert_follows(points[:, 0], stats.beta(1, 5).cdf)


def test_a_ring_between_two_inequalities():
    ring = ImplicitManifold(2, d=lambda x: x @ x, d_bounds=(1, 4))
    assert_follows(np.sum(ring.sample(2000, rng=0) ** 2, axis=1), stats.uniform(1, 3).cdf)


def test_frames_with_repeated_rows():
    frames = ImplicitManifold((3, 2), c=lambda X: X.T @ X - np.eye(2)).sample(1000, rng=0)
    assert frames.shape == (1000, 3, 2)
    assert_follows(frames[:, 0, 1], stats.uniform(-1, 2).cdf)


@pytest.mark.parametrize(
    "rows", [lambda x: x[0] ** 2 + x[1] ** 2 - 1, lambda x: x[2] - x[0] * x[1], lambda x: x[0]]
)
def test_an_unbounded_set_needs_a_density(rows):
    with pytest.raises(InputError, match="Pass log_density"):
        ImplicitManifold(3, c=rows).sample(10, rng=0)


def test_a_density_on_an_unbounded_set():
    cylinder = ImplicitManifold(3, c=lambda x: x[0] ** 2 + x[1] ** 2 - 1)
    assert_follows(
        cylinder.sample(1000, lambda x: -((x[2] - 5) ** 2) / 18, 0)[:, 2], stats.norm(5, 3).cdf
    )


def test_chains_that_disagree_are_an_error():
    with pytest.raises(SolveError, match="disagree"):
        ImplicitManifold(2, c=lambda x: (abs(x[0]) - 9) ** 2 + x[1] ** 2 - 1).sample(20, rng=0)


def test_a_seed_repeats_the_sample():
    assert np.array_equal(sphere(3).sample(5, rng=1), sphere(3).sample(5, rng=1))


def test_multistart_reaches_the_outer_half_of_a_torus():
    ours = torus()
    problem = pymanopt.Problem(ours, pymanopt.function.autograd(ours)(lambda x: x[2]))
    found = multistart(problem, 30, optimizer=LFPSQP(verbosity=0, max_iterations=0), progress=False)
    starts = np.array([failure.result.point for failure in found.failures])
    assert np.mean(np.hypot(*starts.T[:2]) > 2) > 0.4


def test_a_density_with_a_pole_at_a_bound():
    points = AffineManifold.simplex(3).sample(1000, lambda x: -0.7 * np.log(x).sum(), rng=0)
    assert_follows(points[:, 0], stats.beta(0.3, 0.6).cdf)


def test_a_variable_that_is_a_thousand_times_wider():
    mixtures = ImplicitManifold(4, c=lambda x: x[:3].sum() - 1, bounds=(0, [1, 1, 1, 700]))
    points = mixtures.sample(500, rng=0)
    assert_follows(points[:, 3], stats.uniform(0, 700).cdf)
    assert_follows(points[:, 0], stats.beta(1, 2).cdf)


def test_an_ellipse_that_is_rescaled_keeps_its_arc_length():
    heights = ImplicitManifold(2, c=lambda x: x[0] ** 2 + (x[1] / 10) ** 2 - 1).sample(1000, rng=0)
    angles = np.linspace(-np.pi / 2, np.pi / 2, 2001)
    arcs = np.cumsum(np.hypot(np.sin(angles), 10 * np.cos(angles)))
    assert_follows(heights[:, 1], lambda y: np.interp(y, 10 * np.sin(angles), arcs / arcs[-1]))


def test_a_far_part_is_not_missed_in_silence():
    circles = ImplicitManifold(2, c=lambda x: (x @ x - 1) * ((x[0] - 20) ** 2 + x[1] ** 2 - 1))
    with pytest.raises(SolveError, match="separate parts"):
        circles.sample(100, rng=0, progress=False)


def test_a_density_with_a_pole_at_an_inequality():
    disc = ImplicitManifold(2, d=lambda x: x @ x - 1)
    points = disc.sample(1000, lambda x: -np.log(1 - x @ x) / 2, rng=0)
    assert_follows(np.sum(points**2, axis=1), stats.beta(1, 0.5).cdf)


@pytest.mark.parametrize(("inner", "ratio"), [(1.0, 1.2), (0.01, 3.0)])
def test_nested_parts_are_not_weighted_in_silence(inner, ratio):
    rings = ImplicitManifold(2, c=lambda x: (x @ x / inner**2 - 1) * (x @ x / inner**2 - ratio**2))
    with pytest.raises(SolveError, match="separate parts"):
        rings.sample(1000, rng=0, progress=False)
