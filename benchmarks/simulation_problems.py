"""Programs with a simulation, a root, an integral or a table inside, as engineers type them.

Each function returns the arguments of `minimize`. OPTIMA holds the least cost known from that
start."""

import numpy as np
from scipy import linalg, stats
from scipy.integrate import odeint, quad, solve_ivp
from scipy.interpolate import CubicSpline, RectBivariateSpline, interp1d
from scipy.optimize import brentq, fsolve


def batch_reactor(stages=25):
    """The temperature profile that leaves the most of B in A -> B -> C."""

    def rates(c, t, kelvin):
        first, second = 4000 * np.exp(-2500 / kelvin), 620000 * np.exp(-5000 / kelvin)
        return [-first * c[0] ** 2, first * c[0] ** 2 - second * c[1]]

    def cost(profile):
        c = [1.0, 0.0]
        for kelvin in profile:
            c = odeint(rates, c, [0, 1 / stages], args=(kelvin,))[-1]
        return -c[1]

    return {"fun": cost, "x0": np.full(stages, 340.0), "bounds": [(298, 398)] * stages}


def crane(knots=10):
    """Move a trolley one metre and leave its load at rest. The cost and the rows each simulate."""
    times = np.linspace(0, 3, knots)

    def simulate(force):
        push = interp1d(times, force, kind="cubic", fill_value="extrapolate")

        def motion(t, s):
            _, speed, angle, spin = s
            u = float(push(t))
            return [speed, u, spin, -9.81 * np.sin(angle) - u * np.cos(angle)]

        return solve_ivp(motion, (0, 3), [0, 0, 0, 0], rtol=1e-6, atol=1e-8).y[:, -1]

    return {
        "fun": lambda force: np.trapezoid(force**2, times),
        "x0": np.zeros(knots),
        "bounds": [(-1, 1)] * knots,
        "constraints": {"type": "eq", "fun": lambda force: simulate(force) - [1, 0, 0, 0]},
    }


def stiff_kinetics():
    def simulate(log_rates):
        a, b, c = 10**log_rates

        def rates(t, y):
            return [
                -a * y[0] + c * y[1] * y[2],
                a * y[0] - c * y[1] * y[2] - b * y[1] ** 2,
                b * y[1] ** 2,
            ]

        run = solve_ivp(
            rates,
            (0, 1e3),
            [1, 0, 0],
            method="BDF",
            t_eval=np.geomspace(0.01, 999, 20),
            rtol=1e-7,
            atol=1e-11,
        )
        return run.y * np.array([[1], [1e4], [1]])

    measured = simulate(np.log10([0.04, 3e7, 1e4])) + np.random.default_rng(0).normal(
        0, 0.003, (3, 20)
    )
    return {
        "fun": lambda p: np.sum((simulate(p) - measured) ** 2),
        "x0": [-1.0, 7.0, 3.5],
        "bounds": [(-3, 0), (5, 9), (2, 6)],
    }


def epidemic(weeks=20, knots=20):
    """A contact rate at each knot, fitted to daily cases."""
    days, times = np.arange(7 * weeks), np.linspace(0, 7 * (weeks - 1), knots)

    def cases(contact):
        def rates(y, t):
            s, e, i = y
            new = np.interp(t, times, contact) * s * i
            return [-new, new - e / 4, e / 4 - i / 6]

        return odeint(rates, [0.999, 0, 0.001], days)[:, 1] * 1e5 / 4

    seen = np.random.default_rng(0).poisson(cases(0.3 + 0.1 * np.cos(times / 14)))

    def cost(contact):
        expected = cases(contact) + 1
        return np.sum((expected - seen) ** 2 / expected) + 1e3 * np.sum(np.diff(contact) ** 2)

    return {"fun": cost, "x0": np.full(knots, 0.3), "bounds": [(0.05, 1)] * knots}


def pipe_ladder(rungs=10):
    """The cheapest pipes that keep every junction's head up. The heads come from fsolve."""
    pipes = [(0, 1), (0, 2)] + [(i, i + 2) for i in range(1, 2 * rungs - 1)]
    pipes += [(i, i + 1) for i in range(1, 2 * rungs, 2)]
    demand = np.random.default_rng(0).uniform(0.5, 1.5, 2 * rungs)

    def heads(diameters):
        def imbalance(h):
            level, net = np.r_[100.0, h], np.zeros(2 * rungs + 1)
            for (i, j), d in zip(pipes, diameters, strict=False):
                drop = level[i] - level[j]
                flow = d**2.5 * drop / (drop**2 + 1) ** 0.25
                net[i] -= flow
                net[j] += flow
            return net[1:] - demand

        return fsolve(imbalance, np.full(2 * rungs, 99.0), xtol=1e-11)

    return {
        "fun": lambda d: np.sum(d**2.6),
        "x0": np.full(len(pipes), 2.0),
        "bounds": [(0.6, 3)] * len(pipes),
        "constraints": {"type": "ineq", "fun": lambda d: heads(d) - 60},
    }


def flash_train(drums=12):
    """The temperatures of a row of flash drums, each solved by brentq."""
    boiling = np.array([300.0, 330.0, 360.0, 400.0])

    def products(kelvins):
        liquid, vapour = np.full(4, 0.25), np.zeros(4)
        for kelvin in kelvins:
            k, z = np.exp(10 * (1 - boiling / kelvin)), liquid / liquid.sum()
            split = brentq(
                lambda v: np.sum(z * (k - 1) / (1 + v * (k - 1))),  # noqa: B023
                1 / (1 - k.max()) + 1e-9,
                1 / (1 - k.min()) - 1e-9,
            )
            leaving = liquid * split * k / (1 + split * (k - 1))
            liquid, vapour = liquid - leaving, vapour + leaving
        return vapour

    return {
        "fun": lambda t: -products(t)[0] + 1e-4 * np.sum(np.diff(t) ** 2),
        "x0": np.linspace(335, 345, drums),
        "bounds": [(325, 375)] * drums,
        "constraints": {"type": "ineq", "fun": lambda t: 0.02 - products(t)[3]},
    }


def hybrid_drive(steps=60):
    """Split a demand between a battery and an engine whose fuel use is a table."""
    speeds, torques = np.linspace(1, 6, 12), np.linspace(0, 3, 12)
    fuel = RectBivariateSpline(
        speeds, torques, 0.2 * speeds[:, None] + np.outer(speeds, torques + 0.15 * torques**2)
    )
    speed, demand = 3.5 + 2 * np.sin(np.arange(steps) / 5), 1.5 + np.cos(np.arange(steps) / 3)

    def charge(torque):
        power = speed * (demand - torque)
        return 20 - np.cumsum(power + 0.02 * power**2)

    return {
        "fun": lambda torque: sum(fuel(s, t)[0, 0] for s, t in zip(speed, torque, strict=False)),
        "x0": demand.copy(),
        "bounds": [(0, 3)] * steps,
        "constraints": [
            {"type": "ineq", "fun": charge},
            {"type": "eq", "fun": lambda torque: charge(torque)[-1] - 20},
        ],
    }


def slide(knots=14):
    """The fastest slide through a spline's knots."""
    xs = np.linspace(0, 2, knots + 2)

    def duration(depths):
        depth = CubicSpline(xs, np.r_[0, depths, 1])
        slope = depth.derivative()
        return quad(
            lambda x: np.sqrt((1 + slope(x) ** 2) / (1 + 19.62 * max(depth(x), 0))), 0, 2, limit=200
        )[0]

    return {"fun": duration, "x0": xs[1:-1] / 2, "bounds": [(0.01, 2)] * knots}


def output_feedback(states=24, inputs=5, outputs=8):
    r = np.random.default_rng(0)
    A = r.normal(size=(states, states)) / np.sqrt(states) - 1.2 * np.eye(states)
    B, C = r.normal(size=(states, inputs)), r.normal(size=(outputs, states))

    def cost(gains):
        K = gains.reshape(inputs, outputs) @ C
        if np.linalg.eigvals(A - B @ K).real.max() >= 0:
            return 1e6
        return np.trace(linalg.solve_continuous_lyapunov((A - B @ K).T, -np.eye(states) - K.T @ K))

    return {"fun": cost, "x0": np.zeros(inputs * outputs)}


def survival(patients=4000, covariates=25):
    r = np.random.default_rng(0)
    X = r.normal(size=(patients, covariates))
    event = np.exp(X @ r.normal(0, 0.2, covariates)) * r.weibull(1.5, patients)
    time, is_seen = np.minimum(event, 2), event < 2

    def nll(p):
        law = stats.weibull_min(p[0], scale=np.exp(X @ p[1:]))
        return -np.sum(np.where(is_seen, law.logpdf(time), law.logsf(time)))

    return {
        "fun": nll,
        "x0": np.r_[1.0, np.zeros(covariates)],
        "bounds": [(0.1, 10)] + [(-2, 2)] * covariates,
    }


def gate_pulse(slices=30):
    """A pulse that swaps the lowest two of three levels."""
    lower = np.diag(np.sqrt([1.0, 2.0]), 1)
    drift, drives = np.diag([0, 0, -2.0]), (lower + lower.T, 1j * (lower.T - lower))

    def cost(pulse):
        U = np.eye(3, dtype=complex)
        for a, b in pulse.reshape(slices, 2):
            U = linalg.expm(-0.2j * (drift + a * drives[0] + b * drives[1])) @ U
        return 1 - abs(U[0, 1] + U[1, 0]) ** 2 / 4 + 1e-3 * np.sum(pulse**2)

    return {"fun": cost, "x0": np.full(2 * slices, 0.1), "bounds": [(-1, 1)] * (2 * slices)}


OPTIMA = {
    batch_reactor: -0.6105357965,
    crane: 0.4209825287,
    stiff_kinetics: 0.0004006331526,
    epidemic: 155.7064815,
    pipe_ladder: 58.82831762,
    flash_train: -0.1920430518,
    hybrid_drive: 442.6673457,
    slide: 0.7027673765,
    output_feedback: 12.93316324,
    survival: 2191.910188,
    gate_pulse: 0.00228006118,
}
