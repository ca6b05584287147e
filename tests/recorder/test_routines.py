"""The rules for SciPy's routines, against closed forms and dense linear algebra."""

import autograd
import autograd.numpy as anp
import numpy as np
import pytest
import scipy.sparse as sp
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy import interpolate, linalg, optimize, stats
from scipy.integrate import odeint, quad, solve_ivp
from scipy.sparse.linalg import spsolve

from implicit_manifolds.common.arrays import dense
from implicit_manifolds.recorder import record

P = np.array([0.7, 1.3, 0.4])
TIMES = np.linspace(0, 2, 5)
TIGHT = {"rtol": 1e-9, "atol": 1e-11}


def recorded(function, x=P):
    recording = record([function], x)
    assert not recording.faults
    return recording, recording.graph.at(x)


def assert_slopes(function, closed_form, x=P, tolerance=1e-6):
    """The value is the real routine's, and the Jacobian is the closed form's."""
    recording, point = recorded(function, x)
    assert_allclose(point.values, np.ravel(function(x)), rtol=1e-10, atol=1e-12)
    expected = autograd.jacobian(lambda p: anp.ravel(closed_form(p)))(x)
    found = dense(recording.graph.jacobian(point))
    assert_allclose(found, expected, atol=tolerance * np.abs(expected).max())


def assert_curvature(function, closed_form, x=P):
    recording, point = recorded(function, x)
    weights = np.linspace(1, 2, point.values.size)
    expected = autograd.hessian(lambda p: weights @ anp.ravel(closed_form(p)))(x)
    assert recording.has_hessian
    found = recording.graph.hessian(point, weights)[0].dense(x.size)
    assert_allclose(found, expected, atol=1e-6 * np.abs(expected).max())


def differences(function, x, step=1e-5):
    columns = [np.ravel(function(x + e)) - np.ravel(function(x - e)) for e in step * np.eye(x.size)]
    return np.transpose(columns) / (2 * step)


def assert_matches_differences(function, x=P, step=1e-5):
    recording, point = recorded(function, x)
    assert_allclose(point.values, np.ravel(function(x)), rtol=1e-9, atol=1e-12)
    expected = differences(function, x, step)
    found = dense(recording.graph.jacobian(point))
    assert_allclose(found, expected, atol=1e-6 * np.abs(expected).max())


def relaxation(p, t=TIMES):
    """The solution of y' = p0 (p1 - y) from y = p2."""
    return p[1] + (p[2] - p[1]) * anp.exp(-p[0] * t)


class Tank:
    def __init__(self, p):
        self.rate, self.level = p[:2]

    def rates(self, t, y):
        return self.rate * (self.level - y)


@pytest.mark.parametrize("method", ["RK45", "RK23", "DOP853", "Radau", "BDF", "LSODA"])
def test_solve_ivp_with_each_method(method):
    def simulate(p):
        rates = Tank(p).rates
        return solve_ivp(rates, (0, 2), [p[2]], method, TIMES, **TIGHT).y[0]

    assert_slopes(simulate, relaxation)


@pytest.mark.parametrize(
    "simulate",
    [
        lambda p: odeint(lambda y, t: p[0] * (p[1] - y), p[2], TIMES),
        lambda p: odeint(lambda y, t, a, b: [a * (b - y[0])], [p[2]], TIMES, (p[0], p[1])),
        lambda p: odeint(Tank(p).rates, p[2:], TIMES, tfirst=True, full_output=True)[0],
        lambda p: (
            solve_ivp(
                lambda t, y, q: q[0] * (q[1] - y), (0, 2), p[2:], t_eval=TIMES, args=(p,), **TIGHT
            ).y
        ),
        lambda p: solve_ivp(Tank(p).rates, (0, 2), p[2:], dense_output=True, **TIGHT).sol(TIMES),
        lambda p: solve_ivp(Tank(p).rates, (0, 2), p[2:], "BDF", TIMES, vectorized=True, **TIGHT).y,
    ],
)
def test_each_way_to_pass_parameters(simulate):
    assert_slopes(simulate, relaxation, tolerance=1e-5)


@pytest.mark.parametrize("sign", [1, -1])
def test_variable_times(sign):
    def closed_form(p):
        return anp.exp(p[0] * (anp.sin(sign * p[1]) - anp.sin(sign * p[2])))

    def by_odeint(p):
        return odeint(lambda y, t: p[0] * np.cos(t) * y, 1.0, sign * p[:0:-1], **TIGHT)[-1]

    def by_solve_ivp(p):
        span = sign * p[2], sign * p[1]
        return solve_ivp(lambda t, y: p[0] * np.cos(t) * y, span, [1.0], **TIGHT).y[0, -1]

    assert_slopes(by_odeint, closed_form)
    assert_slopes(by_solve_ivp, closed_form)


def test_a_stiff_system():
    def simulate(p):
        def rates(t, y):
            return [-p[0] * y[0], 1e6 * p[1] * (y[0] - y[1])]

        return solve_ivp(rates, (0, 2), [1, p[2]], "BDF", TIMES[1:], **TIGHT).y[1]

    assert_slopes(simulate, lambda p: anp.exp(-p[0] * TIMES[1:]) / (1 - p[0] / (1e6 * p[1])))


def test_a_terminal_event():
    def ground(t, y):
        return y[0]

    ground.terminal = True

    def fall(p):
        run = solve_ivp(lambda t, y: [y[1], -p[0]], (0, 9), p[1:], events=ground, **TIGHT)
        return [run.t_events[0][0], run.y_events[0][0, 1], run.t[-1], run.y[1, -1]]

    def closed_form(p):
        speed = anp.sqrt(p[2] ** 2 + 2 * p[0] * p[1])
        return anp.array([(p[2] + speed) / p[0], -speed] * 2)

    assert_slopes(fall, closed_form)


def test_events_that_read_variables():
    def crossings(p):
        def level(t, y):
            return y[0] - p[2]

        return solve_ivp(lambda t, y: [np.cos(t)], (0, 3), [0], events=level, **TIGHT).t_events[0]

    assert_slopes(crossings, lambda p: anp.array([anp.arcsin(p[2]), np.pi - anp.arcsin(p[2])]))


def test_one_call_after_another():
    def simulate(p):
        y = [1.0]
        for rate in p:
            y = odeint(lambda y, t, k: -k * y**2, y, [0, 1], (rate,), **TIGHT)[-1]
        return y

    assert_slopes(simulate, lambda p: 1 / (1 + anp.sum(p)))


def test_rates_that_branch_on_the_time():
    def simulate(p):
        return odeint(lambda y, t: -y * (p[0] if t < 0.6 else p[1]), p[2], [0, 2], **TIGHT)[-1]

    assert_slopes(simulate, lambda p: p[2] * anp.exp(-0.6 * p[0] - 1.4 * p[1]), tolerance=1e-4)


def test_rates_that_saturate():
    def simulate(p):
        return odeint(lambda y, t: min(y[0], p[1]), p[2], [0, 2], **TIGHT)[-1]

    assert_slopes(simulate, lambda p: p[1] * (3 - anp.log(p[1] / p[2])), tolerance=1e-4)


def test_rates_that_jump_at_a_variable_time():
    def simulate(p):
        return odeint(lambda y, t: p[1] if t < p[0] else -p[2], 0.0, [0, 2], **TIGHT)[-1]

    assert_slopes(simulate, lambda p: p[0] * p[1] - (2 - p[0]) * p[2], tolerance=1e-4)


def test_rates_that_jump_at_a_state():
    def simulate(p):
        return odeint(lambda y, t: p[1] if y[0] < p[0] else p[2], 0.0, [0, 2], **TIGHT)[-1]

    assert_slopes(simulate, lambda p: p[0] + (2 - p[0] / p[1]) * p[2], tolerance=1e-4)


@pytest.mark.parametrize(
    ("control", "weights"),
    [
        (lambda p: lambda t: np.interp(t, [0, 1, 2], p), [1 / 2, 1, 1 / 2]),
        (lambda p: interpolate.interp1d([0, 1, 2], p, fill_value="extrapolate"), [1 / 2, 1, 1 / 2]),
        (lambda p: interpolate.CubicSpline([0, 1, 2], p), [1 / 3, 4 / 3, 1 / 3]),
        (lambda p: lambda t: p[min(int(t * 1.5), 2)], [2 / 3] * 3),
    ],
)
def test_an_interpolated_control(control, weights):
    def simulate(p):
        force = control(p)
        return solve_ivp(lambda t, y: force(t) * y, (0, 2), [1.0], **TIGHT).y[0, -1]

    assert_slopes(simulate, lambda p: anp.exp(anp.dot(np.array(weights), p)), tolerance=1e-4)


@settings(max_examples=15, derandomize=True, deadline=None)
@given(st.integers(0, 999))
def test_a_linear_system_has_the_slopes_of_its_exponential(seed):
    x = np.random.default_rng(seed).normal(size=9)
    recording, point = recorded(
        lambda a: odeint(lambda y, t: a.reshape(3, 3) @ y, P, [0, 1], **TIGHT)[-1], x
    )
    expected = [linalg.expm_frechet(x.reshape(3, 3), e.reshape(3, 3))[1] @ P for e in np.eye(9)]
    found = dense(recording.graph.jacobian(point))
    assert_allclose(found.T, expected, atol=1e-6 * np.abs(expected).max())


def cubic(y, a, b):
    return a * y**3 - b


@pytest.mark.parametrize(
    "solve",
    [
        lambda p: optimize.fsolve(cubic, 1.0, (p[0], p[1]), xtol=1e-13),
        lambda p: optimize.fsolve(lambda y: cubic(y, *p[:2]), p[2:] + 1, full_output=True)[0],
        lambda p: optimize.root(cubic, [1.0], (p[0], p[1]), tol=1e-13).x,
        lambda p: (
            optimize.root(
                lambda y: (cubic(y, *p[:2]), [3 * p[0] * y**2]), [1.0], jac=True, tol=1e-13
            ).x
        ),
        lambda p: optimize.root_scalar(cubic, (p[0], p[1]), bracket=(0, 9)).root,
        lambda p: optimize.brentq(cubic, 0, 5 + p[2], (p[0], p[1])),
        lambda p: optimize.bisect(cubic, 0, 5, (p[0], p[1])),
        lambda p: optimize.newton(cubic, 1.0, args=(p[0], p[1]), tol=1e-13),
        lambda p: optimize.newton(lambda y: cubic(y, *p[:2]), 1.0, lambda y: 3 * p[0] * y**2),
    ],
)
def test_a_root(solve):
    assert_slopes(solve, lambda p: (p[1] / p[0]) ** (1 / 3))
    assert_curvature(solve, lambda p: (p[1] / p[0]) ** (1 / 3))


def test_a_system_of_equations():
    def solve(p):
        return optimize.fsolve(lambda y: [y[0] * y[1] - p[0], y[0] / y[1] - p[1]], [1, 1])

    assert_slopes(solve, lambda p: anp.sqrt(anp.array([p[0] * p[1], p[0] / p[1]])))


@pytest.mark.parametrize(
    "build",
    [
        lambda p: sp.diags([p + 2, -p[1:], -p[1:]], [0, 1, -1], format="csc"),
        lambda p: sp.csr_array(
            (np.r_[p + 2, -p[1:], -p[1:]], ([0, 1, 2, 0, 1, 1, 2], [0, 1, 2, 1, 2, 0, 1]))
        ),
        lambda p: (2 * sp.eye(3) + sp.diags(p) - sp.diags([p[1:], p[1:]], [1, -1])).tocsc(),
    ],
)
def test_spsolve(build):
    def closed_form(p):
        return anp.linalg.solve(anp.diag(p + 2) - anp.diag(p[1:], 1) - anp.diag(p[1:], -1), p**2)

    assert_slopes(lambda p: spsolve(build(p), p**2), closed_form)
    assert_curvature(lambda p: spsolve(build(p), p**2), closed_form)


def plant(p):
    return anp.array([[-p[0], p[2]], [-p[2] / 2, -p[1] / 2]])


def test_lyapunov_equations():
    def continuous(p):
        whole = anp.kron(plant(p), np.eye(2)) + anp.kron(np.eye(2), plant(p))
        return anp.linalg.solve(whole, anp.ravel(anp.diag(p[:2])))

    def discrete(p):
        whole = np.eye(4) - anp.kron(plant(p), plant(p))
        return anp.linalg.solve(whole, anp.ravel(anp.diag(p[:2])))

    for check in (assert_slopes, assert_curvature):
        check(lambda p: linalg.solve_continuous_lyapunov(plant(p), np.diag(p[:2])), continuous)
        check(lambda p: linalg.solve_discrete_lyapunov(plant(p), np.diag(p[:2])), discrete)


def test_riccati_equations():
    def continuous(p):
        return p[2] * (p[0] + anp.sqrt(p[0] ** 2 + p[1] / p[2]))

    def discrete(p):
        half = (p[1] + p[2] * (p[0] ** 2 - 1)) / 2
        return half + anp.sqrt(half**2 + p[1] * p[2])

    for check in (assert_slopes, assert_curvature):
        check(lambda p: linalg.solve_continuous_are([[p[0]]], [[1]], [[p[1]]], p[2]), continuous)
        check(lambda p: linalg.solve_discrete_are([[p[0]]], [[1]], [[p[1]]], p[2]), discrete)
    for solve in (linalg.solve_continuous_are, linalg.solve_discrete_are):
        assert_matches_differences(lambda p, f=solve: f(plant(p), p[:2, None], np.eye(2), p[2]))


def test_expm():
    def closed_form(p):
        cos, sin = anp.cos(p[1] * p[2]), anp.sin(p[1] * p[2])
        return anp.exp(p[0]) * anp.array([[cos, -sin], [sin, cos]])

    def real(p):
        return linalg.expm(np.array([[p[0], -p[1] * p[2]], [p[1] * p[2], p[0]]]))

    def with_complex(p):
        found = linalg.expm(np.array([[p[0] + 1j * p[1] * p[2]]]))[0, 0]
        return [found.real, -found.imag, found.imag, found.real]

    for function in (real, with_complex):
        assert_slopes(function, closed_form)
        assert_curvature(function, closed_form)


def test_eigvals():
    def spectrum(p):
        found = np.linalg.eigvals(np.array([[p[0], -p[1]], [p[2], p[0]]]))
        return [found.real.max(), found.imag.max()]

    assert_slopes(spectrum, lambda p: anp.array([p[0], anp.sqrt(p[1] * p[2])]))


@pytest.mark.parametrize(
    ("integral", "closed_form"),
    [
        (
            lambda p: quad(lambda t: np.exp(p[0] * t), p[2], p[1])[0],
            lambda p: (anp.exp(p[0] * p[1]) - anp.exp(p[0] * p[2])) / p[0],
        ),
        (
            lambda p: quad(lambda t, a: np.exp(-a * t * t), -np.inf, np.inf, args=p[0])[0],
            lambda p: anp.sqrt(np.pi / p[0]),
        ),
        (lambda p: quad(lambda t: t ** (p[0] - 1), 0, 1)[0], lambda p: 1 / p[0]),
        (lambda p: quad(lambda t: abs(t - p[2]), 0, 1)[0], lambda p: p[2] ** 2 - p[2] + 0.5),
        (lambda p: quad(lambda t: p[0] * (t < p[2]), 0, 1)[0], lambda p: p[0] * p[2]),
    ],
)
def test_quad(integral, closed_form):
    assert_slopes(integral, closed_form)


KNOTS = np.linspace(0, 2, 6)
SPLINES = [
    interpolate.CubicSpline,
    interpolate.make_interp_spline,
    interpolate.InterpolatedUnivariateSpline,
    lambda x, y: interpolate.UnivariateSpline(x, y, s=0),
    lambda x, y: interpolate.interp1d(x, y, kind="cubic"),
    lambda x, y: lambda at: interpolate.splev(at, interpolate.splrep(x, y)),
]


@pytest.mark.parametrize("spline", SPLINES)
def test_a_spline_through_a_cubic_is_that_cubic(spline):
    table = spline(KNOTS, KNOTS**3)
    for check in (assert_slopes, assert_curvature):
        check(lambda p: table(p), lambda p: p**3)
        check(lambda p: spline(KNOTS, (KNOTS - p[0]) ** 3)(p[1:]), lambda p: (p[1:] - p[0]) ** 3)


@settings(max_examples=20, derandomize=True, deadline=None)
@given(st.integers(0, 999))
def test_a_monotone_spline_through_any_data(seed):
    x, at = np.random.default_rng(seed).normal(size=6), np.linspace(-0.1, 2.1, 23)
    # No seed has a kink within this step.
    assert_matches_differences(lambda y: interpolate.PchipInterpolator(KNOTS**1.5, y)(at), x, 1e-7)


def test_the_slope_and_the_integral_of_a_spline():
    def parts(p):
        spline = interpolate.CubicSpline(KNOTS, p[0] * KNOTS**3)
        return [spline(p[1], 1), spline.derivative(2)(p[2]), spline.integrate(0, p[1])]

    assert_slopes(parts, lambda p: p[0] * anp.array([3 * p[1] ** 2, 6 * p[2], p[1] ** 4 / 4]))


@pytest.mark.parametrize(
    "look_up",
    [
        lambda p: np.interp(p[1:], KNOTS, p[0] * KNOTS),
        lambda p: p[0] * np.interp(p[1:], KNOTS, KNOTS),
        lambda p: np.interp(p[1:], KNOTS / p[0], KNOTS),
        lambda p: interpolate.interp1d(KNOTS, p[0] * KNOTS)(p[1:]),
        lambda p: p[0] * interpolate.PchipInterpolator(KNOTS, KNOTS)(p[1:]),
        lambda p: interpolate.PchipInterpolator(KNOTS, p[0] * KNOTS)(p[1:]),
        lambda p: p[0] * interpolate.Akima1DInterpolator(KNOTS, KNOTS)(p[1:]),
        lambda p: p[0] * interpolate.splev(p[1:], interpolate.splrep(KNOTS, KNOTS)),
    ],
)
def test_a_table_of_a_line_is_that_line(look_up):
    x = P + 0.01
    assert_slopes(look_up, lambda p: p[0] * p[1:], x)


@pytest.mark.parametrize(
    "surface",
    [
        lambda z: interpolate.RectBivariateSpline(KNOTS, KNOTS, z).ev,
        lambda z: lambda x, y: interpolate.RectBivariateSpline(KNOTS, KNOTS, z)(x, y)[0, 0],
        lambda z: lambda x, y: interpolate.RegularGridInterpolator((KNOTS, KNOTS), z)([x, y]),
        lambda z: lambda x, y: interpolate.interpn((KNOTS, KNOTS), z, [x, y]),
    ],
)
def test_a_table_of_two_arguments(surface):
    table, x = np.outer(KNOTS, KNOTS + 1), P + 0.01
    fixed = surface(table)
    assert_slopes(lambda p: fixed(p[0], p[1]), lambda p: p[0] * (p[1] + 1), x)
    assert_slopes(
        lambda p: surface(p[2] * table)(p[0], p[1]), lambda p: p[2] * p[0] * (p[1] + 1), x
    )


CONTINUOUS = """norm halfnorm skewnorm lognorm expon uniform laplace logistic cauchy t gamma
    invgamma chi2 beta weibull_min rayleigh gumbel_r pareto genextreme f"""


@pytest.mark.parametrize("name", CONTINUOUS.split())
@pytest.mark.parametrize("method", ["pdf", "logpdf", "cdf", "logsf", "ppf"])
def test_a_continuous_law(name, method):
    law, x = getattr(stats, name), np.array([0.3, 0.1, 0.4 if name == "pareto" else 1.2, 0.6, 0.9])

    def plainly(p):
        return getattr(law, method)(p[3:], *(p[0] + np.arange(law.numargs)), loc=p[1], scale=p[2])

    def frozen(p):
        return getattr(law(*(p[0] + np.arange(law.numargs)), p[1], p[2]), method)(p[3:])

    assert_matches_differences(plainly, x)
    assert_matches_differences(frozen, x)


def test_laws_against_closed_forms():
    fixed = stats.expon(scale=2.0)
    assert_slopes(fixed.cdf, lambda p: 1 - anp.exp(-p / 2))
    assert_curvature(
        lambda p: stats.norm.logpdf(p[0], p[1], p[2]),
        lambda p: -(((p[0] - p[1]) / p[2]) ** 2) / 2 - anp.log(p[2]),
    )
    assert_slopes(lambda p: stats.beta.cdf(p[2], p[0], 1), lambda p: p[2] ** p[0])
    assert_slopes(lambda p: stats.poisson.cdf(1, p), lambda p: anp.exp(-p) * (1 + p))
    assert_slopes(lambda p: stats.binom(5, p[2]).pmf(1), lambda p: 5 * p[2] * (1 - p[2]) ** 4)


@pytest.mark.parametrize(
    "density",
    [
        lambda p: stats.poisson.logpmf([0, 2, 5], p),
        lambda p: stats.nbinom.logpmf([0, 2, 5], p[1], p[2]),
        lambda p: stats.geom(p[2]).pmf([1, 2, 5]),
        lambda p: stats.bernoulli.logpmf([0, 1], p[::2]),
        lambda p: stats.multivariate_normal.logpdf(np.eye(2), p[:2], np.eye(2) + p[2]),
        lambda p: stats.multivariate_normal(p[:2], np.diag(p[1:])).pdf([0.5, 1]),
    ],
)
def test_other_laws(density):
    assert_matches_differences(density)
