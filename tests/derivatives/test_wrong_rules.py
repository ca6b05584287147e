"""A rule that is wrong, or that raises, costs time and never an answer."""

import dataclasses
import decimal

import numpy as np
import pytest
import scipy.sparse as sp
from numpy.testing import assert_allclose
from pymanopt.manifolds import Sphere
from scipy import interpolate, linalg, stats
from scipy.integrate import odeint
from scipy.sparse.linalg import onenormest, spsolve

from implicit_manifolds import minimize, sensitivity
from implicit_manifolds.recorder import record
from implicit_manifolds.recorder.graph import operations, schedule


@pytest.fixture
def spoil_sinh(monkeypatch):
    def spoil(**fields):
        right = operations.BY_UFUNC[np.sinh]
        monkeypatch.setitem(operations.OPERATIONS, right.code, dataclasses.replace(right, **fields))
        monkeypatch.setattr(schedule, "_remembered", {})

    return spoil


def tilted(p):
    """Its minimiser is arccosh(p)."""
    return {"fun": lambda x: np.sinh(x[0]) - p * x[0], "x0": [1.0], "bounds": [(0, 9)]}


@pytest.mark.parametrize("error", [1e-4, 0.3])
def test_a_wrong_slope(spoil_sinh, error):
    spoil_sinh(first=(lambda y, a: np.cosh(a) + error,))
    result = minimize(**tilted(3.0))
    assert result.success
    assert_allclose(result.x, np.arccosh(3), atol=1e-6)
    assert "disagrees" in result.derivatives["fun"]


def test_a_wrong_slope_in_a_row(spoil_sinh):
    spoil_sinh(first=(lambda y, a: 1.001 * np.cosh(a),))
    row = {"type": "ineq", "fun": lambda x: np.sinh(x[0]) - 2}
    result = minimize(lambda x: x[0], [3.0], constraints=row)
    assert_allclose(result.multipliers[0], -(5**-0.5), rtol=1e-6)


def test_a_wrong_curvature(spoil_sinh):
    spoil_sinh(second={(0, 0): lambda y, a: 1.01 * y})
    assert_allclose(minimize(**tilted(3.0)).hess_inv, 8**-0.5, rtol=1e-4)
    assert_allclose(sensitivity(tilted, 3.0).dx_dp, 8**-0.5, rtol=1e-4)


def test_a_wrong_slope_in_the_parameter_alone(spoil_sinh):
    spoil_sinh(first=(lambda y, a: 1.01 * np.cosh(a),))
    found = sensitivity(lambda p: {"fun": lambda x: (x[0] - np.sinh(p)) ** 2, "x0": [0.0]}, 1.0)
    assert_allclose(found.dx_dp, np.cosh(1), rtol=1e-5)


def test_a_value_where_the_function_has_none(spoil_sinh):
    spoil_sinh(value=lambda a: np.sinh(a) - 100 * np.maximum(-a, 0))

    def cost(x):
        return sum(np.sinh(x[0]) - 0.03 * k / 20 * x[0] for k in range(200)) + 0 * abs(x[0])

    result = minimize(cost, [4.0], bounds=[(-1, 9)])
    assert result.fun == pytest.approx(cost(result.x))


def test_a_gamma_fit_stays_where_the_law_exists():
    data = stats.gamma.ppf((np.arange(40) + 0.5) / 40, 0.3)
    result = minimize(lambda p: -sum(stats.gamma.logpdf(v, p[0]) for v in data), [2.0])
    assert_allclose(result.x, stats.gamma.fit(data, floc=0, fscale=1)[0], atol=1e-4)


def test_a_binomial_tail_near_one():
    result = minimize(
        lambda p: (stats.binom.sf(998, 1000, p[0]) - 0.95) ** 2, [0.99], bounds=[(0.9, 1)]
    )
    assert_allclose(result.x, stats.beta.ppf(0.95, 999, 2), atol=1e-7)


def test_the_price_of_a_large_poisson_count():
    chance = {"type": "ineq", "fun": lambda x: stats.poisson.sf(1e6, x[0]) - 0.95}
    result = minimize(lambda x: x[0], [1e6], constraints=chance)
    price = -1 / stats.poisson.pmf(1e6, stats.gamma.ppf(0.95, 1e6 + 1))
    assert_allclose(result.multipliers[0], price, rtol=1e-4)


AXIS = np.linspace(0, 2, 7)


def test_a_bilinear_table_has_its_cross_term():
    table = interpolate.RegularGridInterpolator((AXIS, AXIS), 1.9 * np.outer(AXIS, AXIS))
    result = minimize(lambda x: table(x)[0] + np.sum((x - 1.5) ** 2), [0.4, 0.6])
    assert_allclose(result.hess_inv, np.linalg.inv([[2, 1.9], [1.9, 2]]), rtol=1e-5)

    def program(p):
        return {"fun": lambda x: table((x[0], p)) + (x[0] - 1.5) ** 2, "x0": [0.4]}

    assert_allclose(sensitivity(program, 0.8).dx_dp, -0.95, atol=1e-5)


def test_a_clamped_spline_is_flat_outside():
    table = interpolate.UnivariateSpline(AXIS, np.sin(2 * AXIS) + AXIS, s=0, ext="const")
    result = minimize(lambda p: table(p[0]) + (p[0] - 3) ** 2, [2.5])
    assert_allclose(result.x, 3, atol=1e-6)
    assert result.derivatives["fun"].startswith("first: recorded graph")


def test_an_error_in_a_rule_means_differences():
    table = interpolate.interp1d([0, 1, 1, 2], [0, 1, 2, 4], fill_value="extrapolate")
    result = minimize(lambda p: (table(p[0]) - 3) ** 2, [1.2])
    assert_allclose(result.x, 1.5, atol=1e-6)
    assert "a derivative has failed" in result.derivatives["fun"]


def test_sparse_operations_without_a_rule_are_named():
    A = sp.csc_array(3 * np.eye(2) + np.eye(2, k=1))
    entrywise = minimize(lambda x: np.sum(((A * sp.diags(x)) @ np.ones(2) - 1) ** 2), np.ones(2))
    assert_allclose(entrywise.x, 1 / 3, atol=1e-6)
    assert "entrywise" in entrywise.derivatives["fun"]
    solved = minimize(lambda x: np.sum(abs(spsolve(1j * A, x) + 1j) ** 2), np.ones(2))
    assert_allclose(solved.x, [4, 3], atol=1e-5)


def test_shooting_with_a_force_that_is_off_outside_its_interval():
    def miss(p):
        knots, state = np.linspace(0, p[0], 11), np.zeros(2)
        for a, b, left, right in zip(knots, knots[1:], p[1:], p[2:], strict=False):

            def rates(s, t, a=a, b=b, left=left, right=right):
                return s[1], left + (right - left) * (t - a) / (b - a) if a < t <= b else 0

            state = odeint(rates, state, [a, b], rtol=1e-12, atol=1e-12)[1]
        return state - [5, 0]

    result = minimize(
        lambda p: p[0],
        np.r_[2, np.zeros(11)],
        bounds=[(1, 5)] + [(-5, 5)] * 11,
        constraints={"type": "eq", "fun": miss},
        options={"ftol": 1e-6},
    )
    assert result.success
    assert_allclose(result.fun, (75 / 18.5) ** 0.5, atol=1e-5)


SPHERE = Sphere(3)
DRAWS = [
    lambda: sp.random(4, 4, 0.5).nnz,
    lambda: linalg.logm(np.eye(3) + np.tri(3)).sum(),
    lambda: onenormest(np.eye(9) + np.tri(9)),
    lambda: stats.multivariate_normal.cdf(np.ones(3), np.zeros(3), np.eye(3) + 0.5),
    lambda: stats.multivariate_normal(np.zeros(3), np.eye(3) + 0.5).cdf(np.ones(3)),
    lambda: SPHERE.random_point()[0],
    lambda: Sphere(3).random_tangent_vector(np.eye(3)[0])[1],
]


@pytest.mark.parametrize("draw", DRAWS)
def test_a_recording_leaves_the_global_generator_alone(draw):
    np.random.seed(0)
    record([lambda x: x @ x + 0 * draw()], np.ones(2))
    assert np.random.random() == np.random.RandomState(0).random()


def test_a_recording_writes_no_array_and_sets_no_context(tmp_path):
    path, counts, context = str(tmp_path / "array"), np.arange(3), decimal.getcontext()
    for effect in (
        lambda: counts.dump(path),
        lambda: counts.tofile(path),
        lambda: decimal.setcontext(decimal.Context(prec=3)),
    ):
        assert record([lambda x, effect=effect: effect() or x @ x], np.ones(2)).faults
    assert not list(tmp_path.iterdir())
    assert decimal.getcontext() is context


@pytest.mark.parametrize("start", [[0.0, 0.0], [0.0, 1.0], [1.0, 1.0]])
@pytest.mark.parametrize("given", ["nothing", "jac", "hess", "differences"])
def test_hess_inv_is_never_that_of_other_data(given, start):
    """From some starts, the term that changes is zero at every iterate."""
    weights = np.ones(2)
    arguments = {
        "jac": {"jac": lambda x: 2 * weights * (x - 1)},
        "hess": {"jac": lambda x: 2 * weights * (x - 1), "hess": lambda x: 2 * np.diag(weights)},
        "differences": {"options": {"backend": "differences"}},
    }.get(given, {})
    unchanged, changed = (
        minimize(lambda x: weights @ (x - 1) ** 2, start, **arguments) for _ in range(2)
    )
    assert_allclose(unchanged.hess_inv, np.eye(2) / 2, atol=1e-5)
    weights[1] = 4.0
    with pytest.raises(AttributeError, match="data have changed"):
        changed.hess_inv  # noqa: B018


def test_hess_inv_is_never_that_of_another_set():
    bend = [1.0]
    parabola = {"type": "eq", "fun": lambda x: x[1] - bend[0] * x[0] ** 2}
    result = minimize(lambda x: x[1], [0.0, 0.0], constraints=parabola)
    bend[0] = 2.0
    assert not hasattr(result, "hess_inv")
