"""One seeded sweep: each rule's value, slope and curvature, inside its domain and at its edges.

A graph must agree with plain calls wherever it is used at all. It may decline instead.
"""

import functools
import inspect
import warnings

import numpy as np
import pytest
import scipy.sparse as sp
from scipy import integrate, interpolate, linalg, optimize, special, stats
from scipy.sparse.linalg import spsolve

from implicit_manifolds.common.arrays import dense
from implicit_manifolds.recorder import record
from implicit_manifolds.recorder.primitives import RULES

# Both sides of the usual edges at -1, 0 and 1, and points well away from them.
EDGES = np.array([-30.3, -2.4, -1.001, -0.999, -0.4, -1e-3, 1e-3, 0.35, 0.999, 1.001, 2.7, 25.2])
KNOTS = np.linspace(0, 2, 7)
DATA = np.sin(2 * KNOTS) + KNOTS


def plainly(function, x):
    with warnings.catch_warnings(action="ignore"), np.errstate(all="ignore"):
        try:
            return np.ravel(function(x)).astype(float)
        except (ArithmeticError, ValueError):
            return np.array([np.nan])


def slope_and_doubt(function, x, direction, step):
    """Extrapolate two central differences. Their gap shows a kink, noise or too long a step."""
    near, far = (
        (function(x + h * direction) - function(x - h * direction)) / (2 * h)
        for h in (step, 2 * step)
    )
    return (4 * near - far) / 3, 3 * np.abs(near - far) + 1e-12 * np.abs(function(x)) / step


def assert_close(found, expected, doubt, what):
    is_wrong = np.abs(found - expected) > 1e-5 * np.abs(expected) + doubt + 1e-8
    assert not is_wrong.any(), f"{what}: {found} is not {expected}"


def check(function, x, *, first=None, step=1e-5):
    """Compare at x the graph that was recorded at `first`. Return whether it was used."""
    x = np.array(x, float)
    recording = record([function], x if first is None else np.array(first, float))
    if recording.faults or (recording.is_local and first is not None):
        return False
    graph, truth = recording.graph, plainly(function, x)
    direction = np.random.default_rng(0).uniform(0.5, 1, x.size)
    with np.errstate(all="ignore"):
        point = graph.at(x)
        if not point.keeps_guards:
            return False
        is_defined = np.isfinite(truth)
        assert not (np.isfinite(point.values) & ~is_defined).any(), f"finite at {x}"
        if not (
            is_defined.all() and np.isfinite(point.values).all()
        ):  # then a run calls the function
            return False
        np.testing.assert_allclose(point.values, truth, 1e-9, 1e-12, err_msg=f"value at {x}")
        slope = dense(graph.jacobian(point)) @ direction
        if graph.rule_errors:
            return False
        values = functools.partial(plainly, function)
        assert_close(slope, *slope_and_doubt(values, x, direction, step), f"slope at {x}")
        if recording.has_hessian and not recording.is_local:
            weights = np.linspace(1, 2, truth.size)
            bend = graph.hessian(point, weights)[0](direction)
            change, doubt = slope_and_doubt(
                lambda y: graph.pull(graph.at(y), weights), x, direction, step
            )
            noise = 1e-4 * (np.abs(change).max() + np.abs(slope).max() + np.abs(truth).max())
            assert_close(bend, change, doubt + noise, f"curvature at {x}")
    return True


def takes_floats(ufunc):
    return ufunc.signature is None and any(each.startswith("d" * ufunc.nin) for each in ufunc.types)


UFUNCS = [each for each in RULES if isinstance(each, np.ufunc) and takes_floats(each)]


@pytest.mark.parametrize("ufunc", UFUNCS, ids=lambda ufunc: ufunc.__name__)
def test_each_ufunc(ufunc):
    rng = np.random.default_rng(0)
    points = EDGES[:, None] if ufunc.nin == 1 else rng.choice(EDGES, (60, 2)) * [1, 1.03]
    if ufunc in (np.floor_divide, np.remainder, np.fmod):  # their stairs must be wider than a step
        points = points[np.abs(points[:, 1]) > 0.1]
    used = [check(lambda x: ufunc(*x) * 1.0, x, first=[1.3, 0.6][: ufunc.nin]) for x in points]
    assert any(used) or ufunc is np.rint


CONTINUOUS = """norm halfnorm skewnorm lognorm expon uniform laplace logistic cauchy t gamma
    invgamma chi2 beta weibull_min rayleigh gumbel_r pareto genextreme genpareto"""


@pytest.mark.parametrize("method", ["pdf", "logpdf", "cdf", "logsf", "ppf"])
@pytest.mark.parametrize("name", CONTINUOUS.split())
def test_each_continuous_law(name, method):
    law, rng = getattr(stats, name), np.random.default_rng(0)

    def function(p):
        return getattr(law, method)(p[0], *p[2 : 2 + law.numargs], scale=p[1])

    first = [1.6 if name == "pareto" and method != "ppf" else 0.6, 1.0, 0.7, 1.4]
    shapes = rng.choice([-0.6, -1e-9, 1e-9, 0.05, 0.7, 3.0], (8, 2))
    points = np.column_stack([rng.choice(EDGES[3:-1], 8), rng.choice([-1, 0.7, 1, 2], 8), shapes])
    assert check(function, first)
    for point in points:
        is_on_edge = np.abs(point[2 : 2 + law.numargs]).min(initial=1) < 1e-5
        if not is_on_edge or name in ("skewnorm", "genextreme", "genpareto"):
            check(function, point, first=first)


@pytest.mark.parametrize("method", ["pmf", "logpmf", "cdf", "sf"])
@pytest.mark.parametrize(
    ("law", "k", "points"),
    [
        (functools.partial(stats.binom, 1000), 998, [0.9, 0.9985, 0.99995, 1.1, -0.1]),
        (stats.poisson, 1e6, [1e6, 1.002e6, -1.0]),
        (stats.poisson, 2.5, [2.0, 1e-3]),
        (stats.geom, 3, [0.5, 0.999, 1.5]),
        (functools.partial(stats.nbinom, 2.5), 4, [0.5, 0.999, -0.5]),
        (stats.bernoulli, 1, [0.5, 1e-3, 1.5]),
    ],
)
def test_each_discrete_law(law, k, points, method):
    for point in points:
        step = 1e-6 * max(point, 0.1)
        check(lambda p: getattr(law(p[0]), method)(k), [point], first=points[:1], step=step)


@pytest.mark.parametrize("p", [0.0, 1.0])
def test_a_tail_has_its_slope_on_the_edge(p):
    graph = record([lambda p: stats.binom.sf(0 if p[0] < 0.5 else 4, 5, p[0])], np.array([p])).graph
    assert graph.jacobian(graph.at(np.array([p])))[0, 0] == pytest.approx(5, rel=1e-6)


TABLES = [
    *(interpolate.UnivariateSpline(KNOTS, DATA, s=0, ext=ext) for ext in range(4)),
    *(interpolate.interp1d(KNOTS, DATA, kind) for kind in ("linear", "cubic", "previous")),
    interpolate.interp1d(KNOTS, DATA, bounds_error=False, fill_value=(1, 2)),
    interpolate.interp1d(KNOTS, DATA, "quadratic", fill_value="extrapolate"),
    interpolate.CubicSpline(KNOTS, DATA, extrapolate=False),
    interpolate.CubicSpline(KNOTS, np.cos(np.pi * KNOTS), bc_type="periodic"),
    interpolate.PchipInterpolator(KNOTS, DATA),
    interpolate.make_interp_spline(KNOTS, DATA, 5),
]


@pytest.mark.parametrize("table", TABLES)
def test_each_table(table):
    assert sum([check(lambda p: table(p[0]), [x], first=[0.5]) for x in EDGES])


GRID = np.outer(DATA, DATA**2)
SURFACES = [
    *(interpolate.RectBivariateSpline(KNOTS, KNOTS, GRID, kx=k, ky=k).ev for k in (1, 2, 3)),
    *(
        functools.partial(
            lambda table, *at: table(at),
            interpolate.RegularGridInterpolator((KNOTS, KNOTS), GRID, method, False, fill),
        )
        for method in ("linear", "cubic")
        for fill in (None, 3.0)
    ),
]


@pytest.mark.parametrize("surface", SURFACES)
def test_each_table_of_two_arguments(surface):
    points = np.random.default_rng(0).choice(EDGES[4:-1], (12, 2))
    assert sum([check(lambda p: surface(p[0], p[1]), x, first=[0.5, 0.7]) for x in points])


def height(level, t, y):
    return y[0] - level


def stopped(p):
    return integrate.solve_ivp(lambda t, y: p[:1], (0, 9), [0.0], events=GROUND).t[-1]


GROUND = functools.partial(height, 1.0)
GROUND.terminal = True
HISTOGRAMS = [stats.rv_histogram((counts, KNOTS[:4]), density=True) for counts in np.eye(3) + 1]
COMPLEX = sp.csc_array((3 + 1j) * np.eye(4) + np.eye(4, k=1))
X = np.array([0.9, 0.4, 0.25, 0.7])


def square(x):
    return x.reshape(2, 2) + 2 * np.eye(2)


def decay(p):
    return integrate.solve_ivp(
        lambda t, y: -p[0] * y, (0, 1), [1.0], dense_output=True, rtol=1e-10, atol=1e-12
    )


RECORDED = [
    lambda x: np.linalg.eigvalsh(square(x), "l"),
    lambda x: np.linalg.eigh(square(x), "u")[0],
    lambda x: HISTOGRAMS[0].cdf(x[1]) + HISTOGRAMS[1].cdf(x[1]),
    lambda x: optimize.brentq(lambda y: y**3 - x[0], 0, 2, full_output=True)[1].root,
    lambda x: stats.multivariate_normal.logpdf([1, 2], x[:2], square(x)),
    lambda x: stats.skewnorm.cdf(x[0], x[1] - 0.4 + 1e-12),
    lambda x: (COMPLEX.real.T @ sp.diags(x) @ COMPLEX.real + 2 * sp.eye(4)) @ x,
    stopped,
]
RECORDED_OR_DECLINED = [
    lambda x: np.subtract.reduce(x),
    lambda x: np.divide.reduce(x),
    lambda x: integrate.simpson(np.outer(x[:2], x), x=np.cumsum(GRID[1:3, :4], 1)),
    lambda x: np.vectorize(lambda v, w: v * np.sum(w), excluded=[1])(x, x),
    lambda x: np.vectorize(lambda v: 10 * v, otypes=[int])(x),
    lambda x: interpolate.interp1d(KNOTS[:4], x, bounds_error=False, fill_value=2.0)([0.5, 5]),
    lambda x: interpolate.CubicSpline(KNOTS[:4], x, bc_type=((1, 2.0), "natural"))(0.2),
    lambda x: interpolate.interpn([KNOTS[:4]], x, [[0.5], [5]], "linear", False, 2.0),
    lambda x: interpolate.interp1d([0, 0.3, 0.3, 2], [0, 1, 2, 4])(x[0]),
    lambda x: (square(x).T * 2).ravel("K"),
    lambda x: np.ravel(square(x).T + 1, "A"),
    lambda x: integrate.quad(lambda t: t ** (x[2] / 5 - 1), 0, 1)[0],
    lambda x: integrate.quad(lambda t: np.abs(x[0] - t) ** -0.5, 0, x[0])[0],
    lambda x: decay(x).sol(-x[1]),
    lambda x: np.sum(np.linalg.eigvals(np.array([[x[0], 1], [x[1] - 0.4, x[0]]])).real ** 2),
    lambda x: abs(spsolve(COMPLEX, x)),
    lambda x: (COMPLEX.real * sp.diags(x)) @ x,
    lambda x: linalg.expm(square(x)),
]


def source(function):
    return inspect.getsource(function).strip()[:60]


@pytest.mark.parametrize("function", RECORDED, ids=source)
def test_unusual_arguments(function):
    assert check(function, X)


@pytest.mark.parametrize("function", RECORDED_OR_DECLINED, ids=source)
def test_unusual_arguments_that_may_be_declined(function):
    check(function, X)


def test_log_gamma_is_undefined_below_zero():
    graph = record([special.loggamma], X).graph
    assert np.isnan(graph.at(-X).values).all()
