"""AffineManifold and BlockManifold beside ImplicitManifold with the same constraints."""

from functools import partial

import numpy as np
import pymanopt

from benchmarks.tools import best_time, seconds, table
from implicit_manifolds import LFPSQP, AffineManifold, BlockManifold, ImplicitManifold


def nearest(make_manifold, target, start):
    """Minimise a smooth distance that takes Newton's method several steps."""
    manifold = make_manifold()
    plain = pymanopt.function.numpy(manifold)
    problem = pymanopt.Problem(
        manifold,
        plain(lambda x: np.sum(np.cosh(x - target))),
        euclidean_gradient=plain(lambda x: np.sinh(x - target)),
        euclidean_hessian=plain(lambda x, v: np.cosh(x - target) * v),
    )
    return LFPSQP(verbosity=0).run(problem, initial_point=start)


def frames(x):
    """Each row holds two orthonormal vectors."""
    first, second = x[:, :3], x[:, 3:]
    return np.stack(
        [np.sum(a * b, axis=1) for a, b in ((first, first), (second, second), (first, second))],
        axis=1,
    ) - [1, 1, 0]


def cases(rng):
    matrix, size = rng.normal(size=(200, 4000)), 100_000
    yield (
        "Affine, 200 × 4,000",
        partial(AffineManifold, matrix, 0),
        partial(ImplicitManifold, 4000, c=lambda x: matrix @ x, c_jacobian=matrix),
        2 * rng.normal(size=4000),
        np.zeros(4000),
    )
    yield (
        "Simplex, n = 100,000",
        partial(AffineManifold.simplex, size, size / 10),
        partial(ImplicitManifold, size, c=lambda x: np.sum(x) - size / 10, bounds=(0, None)),
        rng.normal(size=size),
        np.full(size, 0.1),
    )
    for label, c, row in (
        ("20,000 spheres", lambda x: np.sum(x * x, axis=1) - 1, [1.0, 0, 0]),
        ("20,000 pairs of orthonormal vectors", frames, [1.0, 0, 0, 0, 1, 0]),
    ):
        start = np.tile(row, (20_000, 1))
        manifolds = (partial(kind, start.shape, c=c) for kind in (BlockManifold, ImplicitManifold))
        yield label, *manifolds, start + 0.2 * rng.normal(size=start.shape), start


def run():
    rows = []
    for label, *manifolds, target, start in cases(np.random.default_rng(0)):
        (fast, result), (slow, reference) = (
            best_time(partial(nearest, m, target, start)) for m in manifolds
        )
        assert result.success
        assert np.isclose(result.cost, reference.cost, rtol=1e-7)
        rows.append([label, seconds(fast), seconds(slow), f"{slow / fast:.1f}×"])
    return table(["Set", "Structured", "ImplicitManifold", "Speed-up"], rows)
