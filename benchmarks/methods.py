"""Time each method of a typed set, in steps of the same set built in."""

import time

import numpy as np
from pymanopt import manifolds
from threadpoolctl import threadpool_limits

from benchmarks.tools import in_new_process, table
from implicit_manifolds import ImplicitManifold

POINTS, BUDGET, ADDED = 100, 0.2, 1e-4


def orthonormal(columns):
    return lambda X: X.conj().mT @ X - np.eye(columns)


SETS = {
    "Sphere, 3": (manifolds.Sphere(3), lambda x: x @ x - 1),
    "Sphere, 10,000": (manifolds.Sphere(10_000), lambda x: np.linalg.norm(x) - 1),
    "SO(3)": (manifolds.SpecialOrthogonalGroup(3), orthonormal(3)),
    "U(10)": (manifolds.UnitaryGroup(10), orthonormal(10)),
    "Stiefel, 100 × 5": (manifolds.Stiefel(100, 5), orthonormal(5)),
    "Stiefel, 1000 × 20": (manifolds.Stiefel(1000, 20), orthonormal(20)),
    "Oblique, 10 × 1000": (manifolds.Oblique(10, 1000), lambda X: np.sum(X * X, axis=0) - 1),
    "500 frames, 3 × 3": (manifolds.Stiefel(3, 3, k=500), orthonormal(3)),
    "2000 phases": (manifolds.ComplexCircle(2000), lambda z: np.abs(z) ** 2 - 1),
}


def mean_time(call, cases):
    """The first call sets things up, and does not count."""
    call(*cases[0])
    began, count = time.process_time(), 0
    while count < len(cases) - 1 and time.process_time() - began < BUDGET:
        call(*cases[count := count + 1])
    return (time.process_time() - began) / count


def measured(name):
    builtin, c = SETS[name]
    np.random.seed(0)
    points = [builtin.random_point() for _ in range(POINTS)]
    noise = np.random.normal(size=points[0].shape).astype(points[0].dtype) / points[0].size ** 0.5

    def typed():
        return ImplicitManifold(noise.shape, c=c, dtype=noise.dtype.type)

    def step_on(manifold):
        return lambda x, _: manifold.retraction(x, manifold.projection(x, noise) / 3)

    def log(x, v):
        return ours.log(x, builtin.retraction(x, builtin.projection(x, v)))

    ours, other = typed(), typed()
    cases = [(x, other.projection(x, noise)) for x in points]
    calls = (
        step_on(ours),
        lambda x, v: ours.euclidean_to_riemannian_hessian(x, noise, noise, v),
        lambda *_: ours.random_point(),
        lambda *_: typed().dim,
        ours.exp,
        log,
    )
    with threadpool_limits(1):
        unit = ADDED + mean_time(step_on(builtin), cases)
        return [name, *(f"{mean_time(call, cases) / unit:.1f}" for call in calls)]


def run():
    header = [
        "Set",
        "A step",
        "A Hessian's conversion",
        "`random_point`",
        "A new set's `dim`",
        "`exp`",
        "`log`",
    ]
    return table(header, [in_new_process(measured, name) for name in SETS])
