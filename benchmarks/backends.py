"""JAX beside autograd, on the Thomson problem."""

from functools import partial

import autograd.numpy as anp
import jax.numpy as jnp
import numpy as np
import pymanopt

from benchmarks.tools import best_time, seconds, table
from implicit_manifolds import LFPSQP, ImplicitManifold


def thomson(charges, backend, xp):
    manifold = ImplicitManifold(
        (charges, 3), c=lambda x: xp.sum(x * x, axis=1) - 1, backend=backend
    )
    identity = np.eye(charges)

    @getattr(pymanopt.function, backend)(manifold)
    def energy(x):
        squares = xp.sum(x * x, axis=1)
        distances = squares[:, None] + squares - 2 * x @ x.T
        return xp.sum((1 - identity) / xp.sqrt(distances + identity)) / 2

    start = np.random.default_rng(0).normal(size=(charges, 3))
    return LFPSQP(verbosity=0).run(pymanopt.Problem(manifold, energy), initial_point=start)


def cell(charges, backend, xp):
    time, result = best_time(partial(thomson, charges, backend, xp))
    assert result.success
    return f"{seconds(time)}, {result.hessian_products} products"


def run():
    rows = [[n, cell(n, "autograd", anp), cell(n, "jax", jnp)] for n in (12, 100, 500)]
    return table(["Charges", "autograd", "JAX, compilation included"], rows)
