"""Time `minimize` beside SLSQP on programs that simulate, and a gradient as an ODE fit grows."""

import time

import numpy as np
from scipy.integrate import odeint
from scipy.optimize import approx_fprime

from benchmarks import programs
from benchmarks.simulation_problems import OPTIMA, epidemic
from benchmarks.tools import seconds, table
from implicit_manifolds.recorder import record


def least_time(work):
    times = []
    for _ in range(5):
        start = time.process_time()
        work()
        times.append(time.process_time() - start)
    return min(times)


def forced_pendulum(count):
    """Fit the amplitudes of a force."""
    frequencies, times = np.linspace(0.2, 3, count), np.linspace(0, 20, 100)

    def cost(amplitudes):
        def rates(y, t):
            return [y[1], amplitudes @ np.cos(frequencies * t) - np.sin(y[0])]

        return np.sum((odeint(rates, [0, 0], times)[:, 0] - np.sin(times) / 2) ** 2)

    return cost, np.full(count, 0.2 / count)


def tabulated_epidemic(count):
    return epidemic(knots=count)["fun"], 0.3 + 0.1 * np.cos(np.linspace(0, 10, count))


def gradient_times(cost, x):
    def by_rule():
        graph = record([cost], x).graph
        return graph.pull(graph.at(x), np.ones(1))

    return least_time(by_rule), least_time(lambda: approx_fprime(x, cost))


def gradient_row(fit):
    pairs = zip(gradient_times(*fit(20)), gradient_times(*fit(200)), strict=True)
    return [fit.__name__, *(f"{seconds(a)} → {seconds(b)}, {b / a:.1f}×" for a, b in pairs)]


def run():
    header = ["From 20 to 200 parameters", "A recorded gradient", "Forward differences"]
    rows = [gradient_row(forced_pendulum), gradient_row(tabulated_epidemic)]
    return f"{programs.run(OPTIMA)}\n\n{table(header, rows)}"
