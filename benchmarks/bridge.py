"""Time an iteration of Pymanopt's optimizers on an ImplicitManifold, and on the set built in."""

import time

import numpy as np
import pymanopt
from pymanopt import manifolds, optimizers
from threadpoolctl import threadpool_limits

from benchmarks.tools import table
from implicit_manifolds import ImplicitManifold

WITH_GRADIENT = ("SteepestDescent", "ConjugateGradient", "TrustRegions")
WITHOUT = ("NelderMead", "ParticleSwarm")
SETS = {
    "Sphere(3)": (manifolds.Sphere(3), lambda x: x @ x - 1),
    "Sphere(200)": (manifolds.Sphere(200), lambda x: x @ x - 1),
    "Oblique(3, 50)": (manifolds.Oblique(3, 50), lambda x: np.sum(x**2, axis=0) - 1),
    "Stiefel(30, 4)": (manifolds.Stiefel(30, 4), lambda x: x.T @ x - np.eye(4)),
    "Stiefel(1000, 20)": (manifolds.Stiefel(1000, 20), lambda x: x.T @ x - np.eye(20)),
}


def an_iteration(name, manifold, start):
    matrix = np.random.default_rng(0).normal(size=(min(len(start), 200), len(start)))
    weights = np.random.default_rng(1).normal(size=start.shape)

    @pymanopt.function.autograd(manifold)
    def cost(x):
        return np.sum((matrix @ x) ** 2) / len(x) + np.sum(weights * x)

    np.random.seed(0)
    optimizer = getattr(optimizers, name)(verbosity=0, max_iterations=30, max_time=10)
    given = {} if name in WITHOUT else {"initial_point": start}
    began = time.process_time()
    result = optimizer.run(pymanopt.Problem(manifold, cost), **given)
    return (time.process_time() - began) / max(result.iterations, 1)


def ratio(name, builtin, c):
    np.random.seed(1)
    start = builtin.random_point()
    if name in WITHOUT and start.size > 3:
        return ""
    ours = min(an_iteration(name, ImplicitManifold(start.shape, c=c), start) for _ in range(3))
    return f"{ours / min(an_iteration(name, builtin, start) for _ in range(3)):.1f}×"


def run():
    names = (*WITH_GRADIENT, *WITHOUT)
    with threadpool_limits(1):
        rows = [[label, *(ratio(name, *pair) for name in names)] for label, pair in SETS.items()]
    return table(["Set", *names], rows)
