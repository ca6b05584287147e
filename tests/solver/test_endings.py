"""Runs end at the answer with evidence for it, or promptly and honestly."""

import math
import zlib

import numpy as np
import pytest
import scipy.stats
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy.optimize import approx_fprime, rosen, rosen_der, rosen_hess

from implicit_manifolds import Status, minimize


@pytest.fixture(params=["auto", "differences"])
def run(request):
    def with_backend(*arguments, options=None, **more):
        return minimize(*arguments, **more, options={"backend": request.param} | (options or {}))

    return with_backend


@pytest.mark.parametrize("gap", [1e-9, 1e-12, 1e-5])
def test_a_logarithm_at_the_start_is_not_noise(run, gap):
    result = run(
        lambda p: 305 - p[0] - math.log(5 - p[0]) if p[0] < 5 else math.inf,
        [5 - gap],
        bounds=[(None, 5)],
    )
    assert result.success
    assert result.x == pytest.approx([4], abs=1e-5)


def test_a_likelihood_with_a_pole_reaches_its_local_minimum(run):
    def cost(p, data):
        return -scipy.stats.weibull_min.logpdf(data, p[2], p[0], p[1]).sum()

    for seed in range(12):
        data = 3 + 12 * np.random.default_rng(seed).weibull(1.6, 80)
        result = run(cost, (1, 1, 2), (data,), bounds=[(None, data.min()), (0, None), (0, None)])
        assert result.success
        assert np.abs(approx_fprime(result.x, cost, 1.5e-8, data)).max() < 1e-3
        assert result.nfev < 2000


@pytest.mark.parametrize("seed", range(4))
def test_a_slight_kink_at_the_answer(run, seed):
    matrix = np.random.default_rng(seed).normal(size=(3, 3)) * [300, 30, 3]
    result = run(
        lambda x: 7000 + np.sum((matrix @ (x - 0.1)) ** 2) + max(x[0] - 0.1, (0.1 - x[0]) / 4),
        np.zeros(3),
    )
    assert result.success
    assert result.fun == pytest.approx(7000, abs=1e-5)
    assert result.nit < 100


@pytest.mark.parametrize(("offset", "size"), [(1000, 2), (1e5, 2), (1000, 5)])
def test_a_gradient_that_is_itself_a_difference(run, offset, size):
    """On five variables the function has two minima, and either will do."""

    def cost(x):
        return offset + rosen(x)

    result = run(cost, [-1.2, 1, 1, 1, 1][:size], jac=lambda x: approx_fprime(x, cost))
    assert result.success
    assert "kink" not in result.message
    newton_step = np.linalg.solve(rosen_hess(result.x), rosen_der(result.x))
    assert np.linalg.eigvalsh(rosen_hess(result.x)).min() > 0
    assert newton_step @ rosen_der(result.x) < 2e-5
    assert result.nit < 150


def test_entropy_from_a_vertex(run):
    result = run(
        lambda x: sum(v * math.log(v) for v in x if v),
        [1, 0, 0, 0],
        bounds=[(0, 1)] * 4,
        constraints={"type": "eq", "fun": lambda x: sum(x) - 1},
    )
    assert result.success
    assert_allclose(result.x, 0.25, atol=1e-6)


def test_a_convex_program_in_bad_units(run):
    t, k = np.geomspace(50, 6500, 14), np.arange(5)
    y = 95 * np.log(t) - 290 + np.random.default_rng(1).normal(0, 15, 14)
    result = run(
        lambda p: np.sum((sum(p[j] * t**j for j in k) - y) ** 2),
        np.polyfit(t, y, 4)[::-1],
        constraints={"type": "ineq", "fun": lambda p: k * t[:, None] ** (k - 1.0) @ p},
    )
    assert result.success
    assert result.fun == pytest.approx(7750.398, abs=1e-3)


def test_a_row_of_fixed_variables_gets_the_whole_tolerance(run):
    rows = {"type": "ineq", "fun": lambda v: v[0] - 0.300000000001}
    assert run(lambda v: v[0] ** 2, [0.3], bounds=[(0.3, 0.3)], constraints=rows).success


@pytest.mark.parametrize("amplitude", [1e5, 1e7])
def test_least_squares_with_no_residual_and_large_amplitudes(run, amplitude):
    t = np.linspace(0, 4, 50)

    def curve(p):
        return p[0] * np.exp(-p[1] * t) + p[2] * np.exp(-p[3] * t)

    truth = np.array([amplitude, 0.5, 3 * amplitude, 2.5])
    result = run(lambda p: np.sum((curve(p) - curve(truth)) ** 2), truth * [0.7, 1.2, 1.3, 0.8])
    assert result.success
    assert "kink" not in result.message
    assert_allclose(result.x, truth, rtol=1e-5)


@pytest.mark.parametrize("floor", [0, 1e-20])
def test_an_equilibrium_with_trace_species(run, floor):
    energies = np.array([0.0, 1.0, 25.0, 40.0, -2.0, 18.0])
    result = run(
        lambda n: np.sum(n * (energies + np.log(n))),
        np.full(6, 1 / 6),
        bounds=[(floor, None)] * 6,
        constraints={"type": "eq", "fun": lambda n: n.sum() - 1},
    )
    assert result.success
    assert_allclose(result.x, np.exp(-energies) / np.exp(-energies).sum(), atol=1e-6)


def test_collocation_with_a_heavy_terminal_weight(run):
    count, h = 20, 0.2

    def defects(z):
        angle, spin, torque = z.reshape(3, count)
        rates = np.array([spin, torque - np.sin(angle)])
        steps = np.diff([angle, spin]) - h / 2 * (rates[:, 1:] + rates[:, :-1])
        return np.r_[steps.ravel(), angle[0], spin[0]]

    def cost(z):
        angle, spin, torque = z.reshape(3, count)
        return h * torque @ torque + 1000 * ((angle[-1] - np.pi) ** 2 + spin[-1] ** 2)

    rows = {"type": "eq", "fun": defects}
    result = run(cost, np.zeros(3 * count), constraints=rows)
    peer = scipy.optimize.minimize(cost, result.x, constraints=rows, tol=1e-12)
    assert result.success
    assert result.fun == pytest.approx(peer.fun, rel=1e-7)


@pytest.mark.parametrize("size", [2, 3])
def test_a_least_eigenvalue_as_a_constraint(run, size):
    """The nearest semidefinite matrix has a double eigenvalue at zero, where a run may stall."""
    target = np.diag([-1.0, -2.0, 3.0][:size]) + 0.3
    upper = np.triu_indices(size)

    def matrix(x):
        half = np.zeros((size, size))
        half[upper] = x
        return half + np.triu(half, 1).T

    result = run(
        lambda x: np.sum((matrix(x) - target) ** 2),
        np.eye(size)[upper],
        constraints={"type": "ineq", "fun": lambda x: np.linalg.eigvalsh(matrix(x))[0]},
        options={"maxiter": 200},
    )
    least = np.sum(np.minimum(np.linalg.eigvalsh(target), 0) ** 2)
    assert np.linalg.eigvalsh(matrix(result.x))[0] >= -1e-7
    if result.success:
        assert result.fun == pytest.approx(least, rel=1e-4)
    else:
        # Rounding decides how near to the kink it stops, and so whether the message names one.
        assert result.status in (Status.STALLED, Status.MAX_ITERATIONS)
        assert least - 1e-6 <= result.fun < np.sum((np.eye(size) - target) ** 2)


def awkward(kind, centre, mix):
    def cost(x):
        u = mix @ (np.asarray(x) - centre)
        if kind == "pole":
            return u @ u - 1e-2 / abs(x[0] - 0.9 * centre[0] + 1e-300)
        if kind == "kink":
            return 0.1 * u @ u + np.abs(u[1:]).sum() + max(u[0], -3 * u[0])
        if kind == "noise":
            return 1 + u @ u + 1e-6 * zlib.crc32(np.asarray(x, float).tobytes()) / 2**32
        return u @ u - math.log(x[0] + 2) if x[0] > -2 else math.inf

    return cost


@given(
    st.sampled_from(["pole", "kink", "noise", "inf"]),
    st.sampled_from(["auto", "differences"]),
    st.sampled_from([3, 20, 1000]),
    st.integers(0, 999),
)
def test_calls_are_bounded_and_a_success_is_a_minimum(kind, backend, limit, seed):
    rng = np.random.default_rng(seed)
    size = int(rng.integers(1, 5))
    cost = awkward(kind, rng.normal(size=size), rng.normal(size=(size, size)) + 2 * np.eye(size))
    result = minimize(
        cost, rng.uniform(-1, 1, size), options={"backend": backend, "maxiter": limit}
    )
    assert result.nit <= limit
    assert result.nfev <= (60 + 20 * size) * (result.nit + 2)
    assert result.status is not Status.MAX_ITERATIONS or limit < 1000
    if result.success:
        moves = rng.normal(size=(200, size)) * np.geomspace(1e-6, 1e-3, 200)[:, None]
        lowest = min(cost(result.x + move) for move in moves)
        assert lowest >= result.fun - 1e-5 * max(1, abs(result.fun))
