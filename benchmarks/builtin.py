"""LFPSQP on implicit manifolds beside TrustRegions on Pymanopt's hand-written ones."""

from functools import partial

import numpy as np
import pymanopt
import scipy.sparse as sp
from pymanopt.manifolds import Oblique, Sphere, Stiefel
from pymanopt.optimizers import TrustRegions

from benchmarks import large
from benchmarks.solvers import solve
from benchmarks.tools import best_time, seconds, table
from implicit_manifolds import LFPSQP, ImplicitManifold, traceable

SEEDS = range(3)


def symmetric(size, seed):
    return large.rayleigh(size, seed)["hess"](None)


def sphere(seed):
    """Each case is a built-in manifold, the constraints, their derivatives, and a linear map."""
    derivatives = {"c_jacobian": lambda x: 2 * x, "c_hessian_product": lambda x, w, v: 2 * w * v}
    return Sphere(2000), lambda x: x @ x - 1, derivatives, symmetric(2000, seed), lambda a, x: a @ x


def oblique(seed, rank=12, count=500):
    columns = np.arange(rank * count).reshape(rank, count).T.ravel()
    starts = np.arange(0, rank * count + 1, rank)
    derivatives = {
        "c_jacobian": lambda x: sp.csr_array((2 * x.T.ravel(), columns, starts)),
        "c_hessian_product": lambda x, w, v: 2 * w * v,
    }
    matrix = symmetric(count, seed)
    return (
        Oblique(rank, count),
        lambda x: np.sum(x * x, axis=0) - 1,
        derivatives,
        matrix,
        lambda a, x: (a @ x.T).T,
    )


def stiefel(seed, size=1000, rank=5):
    first, second = np.triu_indices(rank)
    rows, weights = np.arange(first.size), np.arange(1.0, rank + 1)

    def jacobian(x):
        blocks = np.zeros((rows.size, size, rank))
        blocks[rows, :, first] = x.T[second]
        blocks[rows, :, second] += x.T[first]
        return blocks

    def hessian_product(x, w, v):
        upper = np.zeros((rank, rank))
        upper[first, second] = w
        return v @ (upper + upper.T)

    derivatives = {"c_jacobian": jacobian, "c_hessian_product": hessian_product}
    return (
        Stiefel(size, rank),
        lambda x: (x.T @ x - np.eye(rank))[first, second],
        derivatives,
        symmetric(size, seed),
        lambda a, x: (a @ x) * weights,
    )


def quadratic(manifold, matrix, apply, by_hand):
    """The problem of minimising ⟨x, apply(matrix, x)⟩ / 2."""
    if not by_hand:
        operator = traceable(matrix)
        cost = pymanopt.function.autograd(manifold)(lambda x: np.sum(x * apply(operator, x)) / 2)
        return pymanopt.Problem(manifold, cost)
    plain = pymanopt.function.numpy(manifold)
    return pymanopt.Problem(
        manifold,
        plain(lambda x: np.vdot(x, apply(matrix, x)) / 2),
        euclidean_gradient=plain(lambda x: apply(matrix, x)),
        euclidean_hessian=plain(lambda x, v: apply(matrix, v)),
    )


def compare(case, by_hand, seed):
    builtin, c, derivatives, matrix, apply = case(seed)
    np.random.seed(seed)
    start = builtin.random_point()

    def ours():
        manifold = ImplicitManifold(start.shape, c=c, **(derivatives if by_hand else {}))
        return LFPSQP(verbosity=0).run(
            quadratic(manifold, matrix, apply, by_hand), initial_point=start
        )

    def theirs():
        return TrustRegions(verbosity=0).run(
            quadratic(builtin, matrix, apply, by_hand), initial_point=start
        )

    (our_time, result), (their_time, reference) = best_time(ours), best_time(theirs)
    assert result.success
    assert result.cost <= reference.cost + 1e-4 * abs(reference.cost)
    return our_time, their_time


def run():
    rows = []
    for case in (sphere, oblique, stiefel):
        for by_hand in (True, False):
            ours, theirs = np.mean([compare(case, by_hand, seed) for seed in SEEDS], axis=0)
            scipy = ""
            if case is sphere and by_hand:
                runs = (
                    partial(solve, "trust-constr", large.rayleigh(2000, seed), 12) for seed in SEEDS
                )
                scipy = seconds(np.mean([best_time(each)[0] for each in runs]))
            source = "by hand" if by_hand else "autograd"
            rows.append(
                [
                    case.__name__.title(),
                    source,
                    seconds(ours),
                    seconds(theirs),
                    f"{ours / theirs:.2f}",
                    scipy,
                ]
            )
    return table(
        ["Manifold", "Derivatives", "LFPSQP", "TrustRegions", "Ratio", "trust-constr"], rows
    )
