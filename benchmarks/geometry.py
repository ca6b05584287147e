"""Time geodesics beside Pymanopt, samples beside Mici, and training steps beside geoopt."""

import logging
import time

import geoopt
import mici
import numpy as np
import torch
from pymanopt.manifolds import SpecialOrthogonalGroup, Sphere, Stiefel, UnitaryGroup
from threadpoolctl import threadpool_limits

from benchmarks.tools import best_time, table
from implicit_manifolds import ImplicitManifold
from implicit_manifolds.geoopt import Manifold

PAIRS, DRAWS = 10_000, 2000


def geodesics():
    rng, theirs = np.random.default_rng(0), Sphere(3)
    ours = ImplicitManifold(3, c=lambda x: x @ x - 1)
    a, b = (each / np.linalg.norm(each, axis=1)[:, None] for each in rng.normal(size=(2, PAIRS, 3)))
    for name, other in {"exp": ours.log(a, b), "log": b, "dist": b}.items():
        own, single = getattr(ours, name), getattr(theirs, name)
        batched = best_time(lambda f=own, y=other: f(a, y), 3)[0]
        looped = best_time(lambda f=single, y=other: list(map(f, a, y)), 3)[0]
        yield (
            f"`{name}` on a sphere, for one of {PAIRS:,} pairs",
            batched / PAIRS,
            "Pymanopt",
            looped / PAIRS,
        )


def matrix_geodesics():
    """Pymanopt and geomstats have closed forms, except for the logarithm of a frame."""
    np.trapz = np.trapezoid  # geomstats imports this name, which NumPy has dropped
    from geomstats.geometry import special_orthogonal, stiefel

    def typed(shape, dtype=float):
        return ImplicitManifold(shape, c=lambda X: X.conj().T @ X - np.eye(shape[1]), dtype=dtype)

    def timed(function, *arguments):
        return best_time(lambda: function(*arguments), 3)[0]

    np.random.seed(0)
    rotations, ours = SpecialOrthogonalGroup(3), typed((3, 3))
    a, b = np.reshape([rotations.random_point() for _ in range(200)], (2, 100, 3, 3))
    task = "`dist` on SO(3), for one of 100 pairs"
    own = best_time(lambda: ours.dist(a, b), 1)[0] / 100  # a second call would be remembered
    yield task, own, "Pymanopt", timed(lambda: list(map(rotations.dist, a, b))) / 100
    yield (
        task,
        own,
        "geomstats",
        timed(special_orthogonal.SpecialOrthogonal(3).metric.dist, a, b) / 100,
    )

    for name, theirs, ours in (
        ("U(10)", UnitaryGroup(10), typed((10, 10), complex)),
        ("Stiefel 1000 × 20", Stiefel(1000, 20), typed((1000, 20))),
    ):
        x = theirs.random_point()
        v = theirs.random_tangent_vector(x)
        yield (
            f"`exp` on {name}",
            timed(ours.exp, x, theirs.embedding(x, v)),
            "Pymanopt",
            timed(theirs.exp, x, v),
        )
    frames, ends = stiefel.Stiefel(1000, 20).metric, [theirs.exp(x, t * v) for t in (0.9, 1, 1.1)]
    own, peer = (
        min(best_time(lambda f=f, y=y: f(y), 1)[0] for y in ends)
        for f in (lambda y: ours.log(x, y), lambda y: frames.log(y, x))
    )
    yield "`log` on Stiefel 1000 × 20", own, "geomstats, in the canonical metric", peer


def torus_rows(x):
    return np.array([(np.sqrt(x[0] ** 2 + x[1] ** 2) - 2) ** 2 + x[2] ** 2 - 1])


def torus_jacobian(x):
    return 2 * np.append((1 - 2 / np.hypot(x[0], x[1])) * x[:2], x[2])[None]


def by_mici():
    system = mici.systems.DenseConstrainedEuclideanMetricSystem(
        lambda _: 0.0,
        torus_rows,
        grad_neg_log_dens=np.zeros_like,
        jacob_constr=torus_jacobian,
        dens_wrt_hausdorff=True,
    )
    integrator, rng = (
        mici.integrators.ConstrainedLeapfrogIntegrator(system),
        np.random.default_rng(0),
    )
    run = mici.samplers.DynamicMultinomialHMC(system, integrator, rng).sample_chains(
        200, DRAWS // 4, [np.array([3.0, 0, 0])] * 4, n_process=1, display_progress=False
    )
    return np.array(run.traces["pos"])


def effective_size(chains):
    """The least over the coordinates, from autocorrelations summed while they are positive."""
    centred, length = chains - chains.mean(axis=(0, 1)), chains.shape[1]
    spectrum = (np.abs(np.fft.rfft(centred, 2 * length, axis=1)) ** 2).mean(axis=0)
    covariance = np.fft.irfft(spectrum, axis=0)[:length]
    kept = np.cumprod(covariance > 0, axis=0) * covariance / covariance[0]
    return chains[..., 0].size / (2 * kept.sum(axis=0) - 1).max()


def samples():
    def ours():
        """Draws come in rounds of one for each of 256 chains."""
        return (
            ImplicitManifold(3, c=torus_rows).sample(2048, rng=0).reshape(-1, 256, 3).swapaxes(0, 1)
        )

    own, theirs = (
        taken / effective_size(chains)
        for taken, chains in (best_time(f, 1) for f in (ours, by_mici))
    )
    yield "One effective sample of a torus", own, "Mici", theirs


def a_step(manifold, start):
    weight, target = (
        geoopt.ManifoldParameter(start.clone(), manifold=manifold),
        torch.randn(start.shape),
    )
    optimizer, times = geoopt.optim.RiemannianAdam([weight], 1e-2), []
    for _ in range(40):
        began = time.perf_counter()
        optimizer.zero_grad()
        (weight - target).square().sum().backward()
        optimizer.step()
        times.append(time.perf_counter() - began)
    return np.median(times)


def training():
    torch.set_num_threads(1)
    torch.manual_seed(0)
    frames = Manifold((256, 32), c=lambda X: X.T @ X - torch.eye(32))
    for name, ours, theirs, shape in (
        ("Stiefel 256 × 32", frames, geoopt.Stiefel(), (256, 32)),
        ("Stiefel 256 × 32", frames, geoopt.EuclideanStiefel(), (256, 32)),
        (
            "10,000 unit vectors in 32 dimensions",
            Manifold(32, c=lambda x: x @ x - 1),
            geoopt.Sphere(),
            (10_000, 32),
        ),
    ):
        start = theirs.projx(torch.randn(shape))
        peer = f"geoopt's `{type(theirs).__name__}`"
        yield f"A step of Adam on {name}", a_step(ours, start), peer, a_step(theirs, start)


def run():
    logging.getLogger("mici").setLevel(logging.ERROR)  # it reports every rejected step
    with threadpool_limits(1):
        found = [*geodesics(), *matrix_geodesics(), *samples(), *training()]
    rows = [
        [task, f"{1e6 * own:,.0f} µs", f"{peer}, {1e6 * theirs:,.0f} µs", f"{own / theirs:.2f}"]
        for task, own, peer, theirs in found
    ]
    return table(["Task", "Ours", "Peer", "Ratio"], rows)
