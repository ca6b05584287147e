"""Approximate a table by a product W H of low rank, whose rows must each sum to one."""

import numpy as np
import pymanopt

from implicit_manifolds import LFPSQP, ImplicitManifold

rng = np.random.default_rng(0)
table = rng.dirichlet(np.ones(3), 20) @ rng.dirichlet(np.ones(15), 3)
factors = ImplicitManifold(
    [(20, 3), (3, 15)], c=lambda W, H: (W @ H).sum(axis=1) - 1, bounds=[(0, None), None]
)


@pymanopt.function.autograd(factors)
def misfit(W, H):
    return np.sum((W @ H - 1.2 * table) ** 2)


start = [rng.random((20, 3)), rng.random((3, 15))]
result = LFPSQP(verbosity=1).run(pymanopt.Problem(factors, misfit), initial_point=start)
W, H = result.point
# The rows of the target sum to 1.2, and the best cure is to take the same off every entry.
assert result.success
assert W.min() >= 0
assert np.allclose(W @ H, 1.2 * table - 0.2 / 15, atol=1e-6)
