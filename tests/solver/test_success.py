"""The test of success: what it must not take for a minimum, and what must not move it."""

import numpy as np
import pymanopt
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.polynomial.legendre import Legendre
from numpy.testing import assert_allclose
from problems import solve, symmetric
from pymanopt.manifolds import Product, Sphere

from implicit_manifolds import LFPSQP, ImplicitManifold, Status, minimize
from implicit_manifolds.errors import SensitivityError

BACKENDS = pytest.mark.parametrize("backend", ["auto", "differences"])


def implicit_sphere(size):
    return ImplicitManifold(size, c=lambda x: x @ x - 1)


SPHERES = {
    "implicit": lambda: implicit_sphere(4),
    "built-in": lambda: Sphere(4),
    "product": lambda: Product([implicit_sphere(4), Sphere(4)]),
    "implicit product": lambda: Product([implicit_sphere(4), implicit_sphere(4)]),
}


@pytest.mark.parametrize("kind", SPHERES)
@given(
    seed=st.integers(0, 999),
    constant=st.sampled_from([0.0, -1e4, 1e8]),
    multiple=st.sampled_from([0.0, 1e3, -1e6]),
)
def test_a_constant_or_a_multiple_of_an_equality_changes_no_verdict(kind, seed, constant, multiple):
    rng, manifold = np.random.default_rng(seed), SPHERES[kind]()
    matrix, count = symmetric(rng, 4), 1 + isinstance(manifold, Product)
    starts = [x / np.linalg.norm(x) for x in rng.normal(size=(count, 4))]

    def cost(*points):
        return constant + sum(x @ matrix @ x + multiple * (x @ x - 1) for x in points)

    start = starts if count > 1 else starts[0]
    result = solve(manifold, cost, start)
    assert result.success
    for x in np.reshape(result.point, (count, 4)):
        assert x @ matrix @ x == pytest.approx(np.linalg.eigvalsh(matrix)[0], abs=1e-6)
    assert solve(manifold, cost, start, max_iterations=0).status is Status.MAX_ITERATIONS


@BACKENDS
@pytest.mark.parametrize("kind", ["eq", "ineq", "bound"])
def test_a_large_multiplier_hides_no_other_slope(kind, backend):
    row = {"type": kind, "fun": lambda x: x[0] - 1}
    limits = {"bounds": [(1, None), (None, None)]} if kind == "bound" else {"constraints": row}
    result = minimize(
        lambda x: 1e9 * (x[0] - 1) + (x[1] - 3) ** 2, [1, 0], **limits, options={"backend": backend}
    )
    assert result.success
    assert result.x[1] == pytest.approx(3, abs=1e-2)


@BACKENDS
@pytest.mark.parametrize("start", [[1.0, 1.0], [0.0, 0.0], [0.0, 1.0]])
@pytest.mark.parametrize("power", [3, 5])
def test_an_inflection_is_no_minimum(power, start, backend):
    result = minimize(
        lambda x: x[0] ** power + x[1] ** 2,
        start,
        bounds=[(-2, 2)] * 2,
        options={"backend": backend},
    )
    assert result.success
    assert result.fun == pytest.approx(-(2.0**power))


def test_an_inflection_among_many_rows():
    size = 60
    rows = {"type": "ineq", "fun": lambda x: 4 - x**2}
    result = minimize(lambda x: x[0] ** 3 + x[1:] @ x[1:], np.ones(size), constraints=rows)
    assert result.success
    assert result.fun == pytest.approx(-8)


@BACKENDS
@pytest.mark.parametrize("size", [3, 5])
def test_a_volume_from_zero(size, backend):
    result = minimize(
        lambda x: -np.prod(x),
        np.zeros(size),
        bounds=[(0, None)] * size,
        constraints={"type": "ineq", "fun": lambda x: 2 * size - np.sum(x)},
        options={"backend": backend},
    )
    assert result.success
    assert result.fun == pytest.approx(-(2.0**size))


@BACKENDS
def test_haverlys_pooling_problem_from_zero(backend):
    def cost(z):
        a, b, cx, cy, px, py, _ = z
        return 6 * a + 16 * b + 10 * (cx + cy) - 9 * (px + cx) - 15 * (py + cy)

    def balances(z):
        a, b, _, _, px, py, sulphur = z
        return [a + b - px - py, 3 * a + b - sulphur * (px + py)]

    def limits(z):
        _, _, cx, cy, px, py, sulphur = z
        qualities = [
            2.5 * (px + cx) - sulphur * px - 2 * cx,
            1.5 * (py + cy) - sulphur * py - 2 * cy,
        ]
        return [100 - px - cx, 200 - py - cy, *qualities]

    rows = [{"type": "eq", "fun": balances}, {"type": "ineq", "fun": limits}]
    result = minimize(
        cost, np.zeros(7), bounds=[(0, None)] * 7, constraints=rows, options={"backend": backend}
    )
    assert result.success
    assert result.fun == pytest.approx(-400)


@BACKENDS
@pytest.mark.parametrize("size", [1, 2])
def test_rows_that_are_zero_but_for_rounding(size, backend, rng):
    """The nearest symplectic matrix to zero is orthogonal."""
    form = np.kron([[0, 1.0], [-1, 0]], np.eye(size))

    def symplectic(x):
        return (x.reshape(form.shape).T @ form @ x.reshape(form.shape) - form).ravel()

    start = (np.eye(2 * size) + 1e-3 * rng.normal(size=form.shape)).ravel()
    rows = {"type": "eq", "fun": symplectic}
    result = minimize(lambda x: x @ x, start, constraints=rows, options={"backend": backend})
    assert result.success
    assert result.fun == pytest.approx(2 * size)


@BACKENDS
@pytest.mark.parametrize("kind", ["eq", "ineq"])
def test_an_identity_among_the_rows_is_harmless(kind, backend):
    rows = {"type": kind, "fun": lambda x: [np.sin(x[0]) ** 2 + np.cos(x[0]) ** 2 - 1, x[1] - 3]}
    result = minimize(
        lambda x: np.sum((x - 2) ** 2), [0.3, 4.0], constraints=rows, options={"backend": backend}
    )
    assert result.success
    assert_allclose(result.x, [2, 3], atol=1e-6)


@pytest.mark.parametrize("digits", [8, 10, 12])
def test_a_constraint_that_reads_rounded_variables(digits):
    def margin(x):
        a, b = (float(f"{v:.{digits}g}") for v in x)
        return 1 - (a - 1) ** 2 - (b - 2) ** 2

    result = minimize(lambda x: x @ x, [3.0, 4.0], constraints={"type": "ineq", "fun": margin})
    assert result.fun == pytest.approx((np.sqrt(5) - 1) ** 2, abs=1e-4)


@pytest.mark.parametrize("seed", range(10))
def test_noisy_inequalities_give_no_success_far_from_the_answer(seed):
    rng = np.random.default_rng(seed)
    limits = [
        {"type": "ineq", "fun": lambda x: x[0] - 1 + 0.01 * rng.standard_normal()},
        {"type": "ineq", "fun": lambda x: x[1] - 2 + 0.01 * rng.standard_normal()},
    ]
    result = minimize(lambda x: x[0] + x[1], [6, 7], constraints=limits)
    assert not result.success or result.fun == pytest.approx(3, abs=0.2)


@pytest.mark.parametrize("decimals", [3, 4])
def test_a_cost_that_rounds_one_variable(decimals):
    result = minimize(lambda x: (round(x[0], decimals) - 1) ** 2 + (x[1] - 2) ** 2, [0.3, 0.4])
    assert_allclose(result.x, [1, 2], atol=1e-2)


def test_a_linear_row_is_not_blamed_for_a_kink():
    targets = 1e-12 * np.linspace(1, 2, 10)
    result = minimize(
        lambda x: (x[0] - 1) ** 2 + x[1:].sum(),
        np.r_[3, np.ones(10)],
        jac=lambda x: np.r_[-2 * (x[0] - 1), np.ones(10)],
        constraints={"type": "eq", "fun": lambda x: x[1:] - targets},
    )
    assert "kink" not in result.message
    assert "check_derivatives" in result.message


def test_goddards_rocket_whose_limits_leave_no_interior():
    """Its end conditions lie on its limits. The greatest height is 1.01283."""
    count = 50
    legendre = Legendre.basis(count - 1)
    nodes = np.r_[-1, np.sort(legendre.deriv().roots().real), 1]
    slopes = np.outer(legendre(nodes), 1 / legendre(nodes)) / (
        nodes[:, None] - nodes + np.eye(count)
    )
    slopes -= np.diag(slopes.sum(1))

    def flight(z):
        (h, v, m, u), half = z[:-1].reshape(4, count), z[-1] / 2
        lift = (u - 310 * v * v * np.exp(500 * (1 - h))) / m - h**-2
        ends = [h[0] - 1, v[0], m[0] - 1, v[-1], m[-1] - 0.6]
        return np.r_[
            ends, slopes @ h - half * v, slopes @ v - half * lift, slopes @ m + 2 * half * u
        ]

    def limits(z):
        h, v, m, u = z[:-1].reshape(4, count)
        return np.r_[h - 1, v, m - 0.6, 1 - m, u, 3.5 - u, z[-1] - 0.1]

    s = (nodes + 1) / 2
    result = minimize(
        lambda z: -z[count - 1],
        np.r_[1 + 0.01 * s, 0 * s, 1 - 0.4 * s, 3.5 * (1 - s), 0.3],
        constraints=[{"type": "eq", "fun": flight}, {"type": "ineq", "fun": limits}],
        options={"maxiter": 150},
    )
    assert result.success
    assert result.fun == pytest.approx(-1.01283, abs=1e-5)


def test_the_iteration_limit_bounds_phase_one():
    calls = []

    def jacobian(x):
        calls.append(x)
        return 2 * x

    rows = {"type": "eq", "fun": lambda x: x @ x + 1, "jac": jacobian}
    result = minimize(np.sum, np.ones(3), constraints=rows, options={"maxiter": 25})
    assert not result.success
    assert len(calls) <= 40


@pytest.mark.parametrize("scale", [1e150, 1e300])
@BACKENDS
def test_no_function_is_called_at_a_point_that_is_not_finite(scale, backend):
    seen = []

    def watched(function):
        def call(x):
            if type(x) is np.ndarray:
                seen.append(np.isfinite(x).all())
            return function(x)

        return call

    rows = {"type": "eq", "fun": watched(lambda x: np.exp(-x[0]) * x[1] / scale - scale)}
    minimize(
        watched(lambda x: -scale * x[0]), [1.0, 1.0], constraints=rows, options={"backend": backend}
    )
    minimize(watched(lambda x: -scale * x @ x), [1.0, 1.0], options={"backend": backend})
    assert all(seen)


def test_hasattr_says_no_where_there_is_no_inverse_hessian():
    flat = minimize(lambda x: (x[0] + x[1]) ** 2, [1.0, 2.0])
    on_sphere = solve(Sphere(3), lambda x: x[0] ** 2, np.array([0.6, 0.0, 0.8]))
    for result in (flat, on_sphere):
        assert result.success
        assert not hasattr(result, "hess_inv")
        with pytest.raises(SensitivityError, match="singular"):
            _ = result.hess_inv


@pytest.mark.parametrize("kind", SPHERES)
@pytest.mark.parametrize("opaque", [False, True])
def test_a_plain_numpy_cost_needs_no_gradient(kind, opaque, rng):
    manifold, matrix = SPHERES[kind](), symmetric(rng, 4)

    @pymanopt.function.numpy(manifold)
    def cost(*points):
        points = [np.frombuffer(x.tobytes()) for x in points] if opaque else points
        return sum(np.dot(x, np.dot(matrix, x)) for x in points)

    result = LFPSQP(verbosity=0).run(pymanopt.Problem(manifold, cost))
    assert result.success
    assert ("recorded" in result.derivatives["cost"].split(",")[0]) != opaque
    assert result.cost == pytest.approx(manifold.num_values * np.linalg.eigvalsh(matrix)[0])
