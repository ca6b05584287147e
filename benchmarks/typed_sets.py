"""Sets, the ways in which users type them, and their geometry by dense linear algebra.

A set gives its rows as a function of a flat point, a point near it, and its dimension. A form gives
ImplicitManifold's arguments, from those rows and their count.
"""

import autograd
import autograd.numpy as anp
import numpy as np
import pymanopt
import scipy.sparse as sp
from scipy.sparse.linalg import aslinearoperator

from implicit_manifolds import LFPSQP, ImplicitManifold


def sphere(rng):
    return lambda x: anp.array([x @ x - 1]), rng.normal(size=5) / 2, 4


def torus(rng):
    def rows(x):
        return anp.array([(anp.sqrt(x[0] ** 2 + x[1] ** 2) - 2) ** 2 + x[2] ** 2 - 1])

    return rows, np.array([2, 2, 0.5]) + rng.normal(size=3) / 9, 2


def frames(rng):
    def rows(x):
        return anp.ravel(x.reshape(6, 3).T @ x.reshape(6, 3) - np.eye(3))

    return rows, np.linalg.qr(rng.normal(size=(6, 3)))[0].ravel(), 12


def projectors(rng):
    def rows(x):
        matrix = x.reshape(6, 6)
        squares, skew = anp.ravel(matrix @ matrix - matrix), anp.ravel(matrix - matrix.T)
        return anp.concatenate([squares, skew, anp.array([anp.trace(matrix) - 2])])

    basis = np.linalg.qr(rng.normal(size=(6, 2)))[0]
    return rows, (basis @ basis.T).ravel(), 8


def five_bar(rng):
    """A closed linkage, typed as a product of motions less the identity."""

    def rows(angles):
        motion = np.eye(3)
        for angle in angles:
            cos, sin = anp.cos(angle), anp.sin(angle)
            motion = motion @ anp.array([[cos, -sin, cos], [sin, cos, sin], [0, 0, 1]])
        return anp.ravel((motion - np.eye(3))[:2])

    return rows, 2 * np.pi / 5 + rng.normal(size=5) / 9, 2


def margins(rng):
    def rows(x):
        return anp.concatenate([anp.sum(x.reshape(4, 4), axis) - 1 for axis in (0, 1)])

    return rows, rng.random(16), 9


def chain(rng):
    def rows(x):
        joints = x.reshape(41, 2)
        return anp.sum((joints[1:] - joints[:-1]) ** 2, 1) - 1

    return rows, np.cumsum(rng.random((41, 2)) + 0.2, 0).ravel(), 42


SETS = [sphere, torus, frames, projectors, five_bar, margins, chain]


def mixed_rows(c, count, rng):
    left, right = (np.linalg.qr(rng.normal(size=(count, count)))[0] for _ in range(2))
    mixing = left * np.logspace(0, -3, count) @ right
    return {"c": lambda x: mixing @ c(x)}


def other_units(c, count, rng):
    units = 10 ** rng.uniform(-4, 4, count)
    return {"c": lambda x: units * c(x)}


def with_jacobian(kind):
    return lambda c, *_: {"c": c, "c_jacobian": lambda x: kind(autograd.jacobian(c)(x))}


FORMS = {
    "plain": lambda c, *_: {"c": c},
    "twice": lambda c, *_: {"c": lambda x: anp.concatenate([c(x), -2 * c(x)])},
    "other units": other_units,
    "mixed rows": mixed_rows,
    "bent": lambda c, *_: {"c": lambda x: c(x) + c(x) ** 3},
    "flat rows": lambda c, *_: {
        "c": lambda x: anp.concatenate([c(x), anp.sqrt(1 + c(x) ** 2) - 1])
    },
    "two pieces": lambda c, *_: {"c": lambda x: (c(x)[0], c(x)[None, :])},
    "dense Jacobian": with_jacobian(np.asarray),
    "sparse Jacobian": with_jacobian(sp.csr_array),
    "operator": with_jacobian(aslinearoperator),
    "differences": lambda c, *_: {"c": c, "backend": "differences"},
}


class Truth:
    """The geometry at the point of the set that Newton's method finds from x."""

    def __init__(self, c, x, dim):
        self.c, self.dim, self.x = c, dim, np.array(x, float)
        rank = self.x.size - dim
        for _ in range(30):
            left, values, right = np.linalg.svd(autograd.jacobian(c)(self.x), full_matrices=False)
            self.inverse = right[:rank].T / values[:rank] @ left[:, :rank].T
            self.normals = right[:rank]
            self.x = self.x - self.inverse @ c(self.x)
        assert np.abs(c(self.x)).max() < 1e-13

    def project(self, vector):
        return vector - self.normals.T @ (self.normals @ vector)

    def hessian(self, gradient, product, vector):
        multipliers = -self.inverse.T @ gradient
        curvature = autograd.hessian_vector_product(lambda x: multipliers @ self.c(x))
        return self.project(product + curvature(self.x, vector))


def faults(build, form, seed):
    """Yield each way in which the set, typed in this form, differs from the truth."""
    truth, rng = Truth(*build(np.random.default_rng(seed))), np.random.default_rng(seed + 1)
    x, accuracy = truth.x, 1e-4 if form == "differences" else 1e-7
    manifold = ImplicitManifold(x.size, **FORMS[form](truth.c, truth.c(x).size, rng))
    gradient, product = rng.normal(size=(2, x.size))
    tangent, normal = truth.project(gradient), gradient - truth.project(gradient)
    tangent, normal = tangent / np.linalg.norm(tangent), normal / np.linalg.norm(normal)
    if manifold.dim != truth.dim:
        yield f"dim {manifold.dim}"
    if not np.allclose(manifold.projection(x, product), truth.project(product), atol=accuracy):
        yield "projection"
    hessian = manifold.euclidean_to_riemannian_hessian(x, gradient, product, tangent)
    if not np.allclose(hessian, truth.hessian(gradient, product, tangent), atol=100 * accuracy):
        yield "Hessian"
    end = manifold.retraction(x, 0.005 * tangent)
    drift = np.linalg.norm(truth.project(end - x) - 0.005 * tangent)
    if np.abs(truth.c(end)).max() > 1e-7 or drift > 5e-6:
        yield "retraction"
    target, start = x + 0.05 * normal, Truth(truth.c, x + 0.3 * tangent, truth.dim).x
    cost = pymanopt.function.autograd(manifold)(lambda y: anp.sum((y - target) ** 2))
    result = LFPSQP(verbosity=0).run(pymanopt.Problem(manifold, cost), initial_point=start)
    if np.linalg.norm(result.point - x) > 1e-5 or not result.success:
        yield f"nearest point: {result.status.name}"
