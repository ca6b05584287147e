"""Whole runs whose functions simulate, solve or integrate."""

import itertools

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.integrate import odeint, quad, solve_ivp
from scipy.interpolate import interp1d
from scipy.optimize import brentq

from benchmarks.simulation_problems import epidemic, stiff_kinetics
from implicit_manifolds import minimize, sensitivity

TIMES = np.linspace(0, 4, 30)
DATA = 2 * np.exp(-0.7 * TIMES) + np.random.default_rng(0).normal(0, 0.05, TIMES.size)
DECAYS = {
    "odeint": lambda x: odeint(lambda y, t: -x[1] * y, x[0], TIMES)[:, 0],
    "solve_ivp": lambda x: solve_ivp(
        lambda t, y: -x[1] * y, (0, 4), x[:1], t_eval=TIMES, rtol=1e-6, atol=1e-9
    ).y[0],
    "quad": lambda x: np.array(
        [quad(lambda s: x[0] * x[1] * np.exp(-x[1] * s), t, np.inf)[0] for t in TIMES]
    ),
    "brentq": lambda x: np.array(
        [brentq(lambda y, t: np.log(y / x[0]) + x[1] * t, 1e-9, 99, t) for t in TIMES]
    ),
}


def exact_decay(x):
    return x[0] * np.exp(-x[1] * TIMES)


def is_recorded(result):
    return all(each.startswith("first: recorded") for each in result.derivatives.values())


def fit(model, data=DATA):
    return {
        "fun": lambda x: np.sum((model(x) - data) ** 2) / (2 * 0.05**2),
        "x0": [1.0, 1.0],
        "bounds": [(0.1, 5)] * 2,
    }


@pytest.mark.parametrize("name", DECAYS)
def test_a_fit_and_its_covariance(name):
    result, truth = minimize(**fit(DECAYS[name])), minimize(**fit(exact_decay))
    assert result.success
    assert is_recorded(result)
    assert_allclose(result.x, truth.x, rtol=1e-4)
    assert_allclose(result.hess_inv, truth.hess_inv, rtol=2e-3)


@pytest.mark.parametrize("name", DECAYS)
def test_the_sensitivity_of_a_fit(name):
    def slopes(model):
        def program(p):
            return fit(lambda x: p[0] * model(x), DATA + p[1])

        return sensitivity(program, np.array([1.0, 0.0])).dx_dp

    assert_allclose(slopes(DECAYS[name]), slopes(exact_decay), rtol=2e-3, atol=2e-4)


def test_a_parameter_inside_a_simulated_constraint():
    """The least push that carries a sledge one metre in one second, against a drag p."""

    def program(p):
        def miss(x):
            return odeint(lambda y, t: [y[1], x[0] - p[0] * y[1]], [0, x[1]], [0, 1])[-1, 0] - 1

        return {"fun": lambda x: x @ x, "x0": [1, 1], "constraints": {"type": "eq", "fun": miss}}

    def answer(drag):
        coasting = (1 - np.exp(-drag)) / drag
        gains = np.array([(1 - coasting) / drag, coasting])
        return gains / (gains @ gains)

    expected = (answer(0.50001) - answer(0.49999)) / 2e-5
    assert_allclose(sensitivity(program, np.array([0.5])).dx_dp[:, 0], expected, rtol=1e-3)


@pytest.mark.parametrize("rtol", [1e-6, 1e-9])
def test_a_switching_time(rtol):
    """Full thrust and then full brake: the fastest way to rest one metre off takes two seconds."""

    def miss(x):
        def rates(t, y):
            return [y[1], 1.0 if t < x[0] else -1.0]

        return solve_ivp(rates, (0, x[1]), [0, 0], rtol=rtol, atol=rtol / 100).y[:, -1] - [1, 0]

    result = minimize(lambda x: x[1], [0.5, 1.5], constraints={"type": "eq", "fun": miss})
    assert result.success
    assert is_recorded(result)
    assert_allclose(result.x, [1, 2], atol=1e3 * rtol)


@pytest.mark.parametrize(
    ("cost", "answer"),
    [
        (lambda x: (brentq(lambda y: y - 100 * x[0], -1, 1) - 0.9) ** 2, 0.009),
        (lambda x: (interp1d([-0.01, 0.01], [-1, 1])(x[0]) - 0.9) ** 2, 0.009),
        (
            lambda x: (
                (solve_ivp(lambda t, y: 100 * x * y**2, (0, 1), [1], rtol=1e-8).y[0, -1] - 4) ** 2
            ),
            0.0075,
        ),
    ],
)
@pytest.mark.parametrize("backend", ["auto", "differences"])
def test_a_routine_that_fails_at_a_trial_point_shrinks_the_step(cost, answer, backend):
    result = minimize(cost, [0.0], options={"backend": backend})
    assert result.success
    assert_allclose(result.x, answer, rtol=1e-4)


def test_a_routine_that_fails_at_the_start_raises_its_own_error():
    with pytest.raises(ValueError, match="different signs"):
        minimize(lambda x: brentq(lambda y: y - x[0], -1, 1), [5.0])


def test_one_constraint_that_cannot_be_recorded_leaves_the_others_recorded():
    def compiled(x):
        return 1 - np.frombuffer(x.tobytes())[0] ** 2

    rows = [compiled, *(lambda x, i=i: 1 - x[i] ** 2 for i in range(1, 12))]
    result = minimize(
        lambda x: np.sum((x - 2) ** 2),
        np.zeros(12),
        constraints=[{"type": "ineq", "fun": each} for each in rows],
    )
    assert_allclose(result.x, 1, atol=1e-6)
    sources = [text for name, text in result.derivatives.items() if name != "fun"]
    assert sorted("first: recorded" in each for each in sources) == [False] + [True] * 11


@pytest.mark.parametrize("backend", ["auto", "differences"])
def test_shooting_through_an_integrator_whose_error_is_rough(backend):
    pieces, runs = 10, []

    def miss(z):
        runs.append(None)
        h, state = z[0] / pieces, [0.0, 0.0]
        for a, b in itertools.pairwise(z[1:]):

            def rates(s, t, a=a, b=b):
                return s[1], (a + (b - a) * t / h) * (0 < t <= h)

            state = odeint(rates, state, [0, h], rtol=1e-12, atol=1e-12)[-1]
        return [state[0] - 5, state[1]]

    result = minimize(
        lambda z: z[0],
        np.r_[2, np.zeros(pieces + 1)],
        bounds=[(1, 5)] + [(-5, 5)] * (pieces + 1),
        constraints={"type": "eq", "fun": miss},
        options={"backend": backend},
    )
    # Full force but for one ramp through zero at the middle, which takes two pieces.
    assert_allclose(result.fun, (1 / 4 - 1 / 300) ** -0.5, atol=1e-5)
    assert len(runs) < 2500


def test_an_index_is_rounded_and_not_truncated():
    rates = [1.0, 2.0, 5.0]

    def cost(x):
        path = solve_ivp(lambda t, y: -x[0] * rates[round(t)] * y, (0, 1.9), [1.0], rtol=1e-9)
        return path.y[0, -1]

    result = minimize(cost, [0.2], options={"maxiter": 0})
    assert is_recorded(result)
    assert result.jac[0] == pytest.approx(-4.5 * np.exp(-0.9), rel=1e-3)


@pytest.mark.parametrize(("program", "least"), [(epidemic, 155.7065), (stiff_kinetics, 4.00633e-4)])
def test_an_integrators_noise_costs_neither_the_recording_nor_the_success(program, least):
    result = minimize(**program())
    assert result.success
    assert is_recorded(result)
    assert result.fun == pytest.approx(least, rel=1e-4)
