"""Small problems and helpers that several test modules share."""

import numpy as np
import pymanopt
import scipy.sparse as sp
from scipy.optimize import brentq

from implicit_manifolds import LFPSQP, ImplicitManifold

# Hock and Schittkowski's problem 71, which has all three kinds of constraint.
HS71_START = np.array([1.0, 5.0, 5.0, 1.0])
HS71_POINT = [1.0, 4.7429996, 3.8211500, 1.3794083]
HS71_COST = 17.0140173


def hs71_cost(x):
    return x[0] * x[3] * np.sum(x[:3]) + x[2]


def hs71_sphere(x):
    return np.sum(x**2) - 40


def hs71(**options):
    return ImplicitManifold(
        4, c=hs71_sphere, d=np.prod, d_bounds=(25, np.inf), bounds=(1, 5), **options
    )


def unit_norm(x):
    return np.sum(x * x) - 1


def unit_rows(x):
    return np.sum(x * x, axis=1) - 1


def sphere(shape, **options):
    return ImplicitManifold(shape, c=unit_norm, **options)


def problem_on(manifold, cost, **options):
    return pymanopt.Problem(
        manifold, pymanopt.function.autograd(manifold)(lambda *x: cost(*x)), **options
    )


def solve(manifold, cost, start=None, **options):
    return LFPSQP(verbosity=0, **options).run(problem_on(manifold, cost), initial_point=start)


def symmetric(rng, size):
    matrix = rng.normal(size=(size, size))
    return matrix + matrix.T


def onto_simplex(target, total=1.0):
    """The Euclidean projection, by sorting."""
    levels = (np.cumsum(np.sort(target)[::-1]) - total) / np.arange(1, target.size + 1)
    return np.maximum(target - levels.max(), 0)


class Chain:
    """Unit links between two fixed ends, with the joints' x and y interleaved."""

    def __init__(self, links):
        angles = np.linspace(-1, 1, links)
        joints = np.cumsum(np.c_[np.cos(angles), np.sin(angles)], axis=0)
        self.links, self.end, self.start = links, joints[-1], joints[:-1].ravel()
        steps = sp.eye_array(links, links - 1) - sp.eye_array(links, links - 1, k=-1)
        self.difference = sp.csr_array(sp.kron(steps, sp.eye_array(2)))
        self.pairs = sp.csr_array(sp.kron(sp.eye_array(links), np.ones((1, 2))))

    def vectors(self, x):
        return np.diff(np.vstack([np.zeros(2), x.reshape(-1, 2), self.end]), axis=0)

    def c(self, x):
        return np.sum(self.vectors(x) ** 2, axis=1) - 1

    def jacobian(self, x):
        return 2 * self.pairs @ sp.diags_array(self.vectors(x).ravel()) @ self.difference

    def hessian(self, _, weights):
        return 2 * self.difference.T @ sp.diags_array(np.repeat(weights, 2)) @ self.difference

    def height(self, x):
        return np.mean(x[1::2])

    def catenary(self):
        """At rest the links' slopes grow by equal steps."""
        loads = np.arange(self.links) - (self.links - 1) / 2
        tension = brentq(
            lambda h: np.sum(h / np.hypot(h, loads)) - self.end[0], 1e-3, 1e7, rtol=1e-14
        )
        links = np.c_[np.full(self.links, tension), loads] / np.hypot(tension, loads)[:, None]
        return np.cumsum(links, axis=0)[:-1].ravel()
