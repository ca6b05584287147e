"""Time a sensitivity beside one more solve, and a layer beside cvxpylayers."""

import functools
import time

import cvxpy
import numpy as np
import torch
from cvxpylayers.torch import CvxpyLayer

from benchmarks.tools import best_time, seconds, table
from implicit_manifolds import minimize, torch_layer
from implicit_manifolds.interfaces.sensitivity import Sensitivity, Solved


def pendulum(count, p):
    h = 5 / count

    def motion(z):
        angle, spin, torque = z.reshape(3, count)
        force = p[0] * torque - p[1] * np.sin(angle) - p[2] * spin
        turned, sped = np.diff(angle) - h * spin[:-1], np.diff(spin) - h * force[:-1]
        return np.concatenate([turned, sped, [angle[0] - p[3], spin[0] - p[4]]])

    def cost(z):
        angle, spin, torque = z.reshape(3, count)
        return h * np.sum(p[5] * (angle - p[6]) ** 2 + p[7] * spin**2 + p[8] * (torque - p[9]) ** 2)

    return {"fun": cost, "x0": np.zeros(3 * count), "constraints": {"type": "eq", "fun": motion}}


def beside_solving(count):
    program, p = functools.partial(pendulum, count), np.linspace(0.5, 1.5, 10)
    solved, began = Solved(program, p), time.perf_counter()
    Sensitivity(solved)
    spent = time.perf_counter() - began
    again = best_time(lambda: minimize(**program(p)))[0]
    return [
        f"Ten sensitivities, {3 * count:,} variables",
        seconds(spent),
        f"A solve: {seconds(again)}",
    ]


def beside_cvxpylayers(size):
    def sparsemax(p):
        return {
            "fun": lambda x: np.sum((x - p) ** 2),
            "x0": np.full(size, 1 / size),
            "bounds": [(0, None)] * size,
            "constraints": {"type": "eq", "fun": lambda x: np.sum(x) - 1},
        }

    x, given = cvxpy.Variable(size), cvxpy.Parameter(size)
    convex = cvxpy.Problem(cvxpy.Minimize(cvxpy.sum_squares(x - given)), [x >= 0, sum(x) == 1])
    theirs = CvxpyLayer(convex, parameters=[given], variables=[x])
    p = torch.tensor(np.random.default_rng(0).normal(size=size) / 4, requires_grad=True)
    times = [
        seconds(best_time(lambda f=layer: (f(p) ** 2).sum().backward())[0])
        for layer in (torch_layer(sparsemax), lambda p: theirs(p)[0])
    ]
    return [f"Projection on a simplex, {size} variables", times[0], f"cvxpylayers: {times[1]}"]


def run():
    rows = [*map(beside_solving, (1000, 10_000)), *map(beside_cvxpylayers, (20, 200))]
    return table(["Task", "LFPSQP", "Beside"], rows)
