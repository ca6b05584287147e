"""The lowest eigenvalues of a Hermitian matrix, over complex matrices with orthonormal columns."""

import autograd.numpy as anp
import numpy as np
import pymanopt
from pymanopt.optimizers import TrustRegions

from implicit_manifolds import LFPSQP, ImplicitManifold

n, p = 8, 3
half = np.random.default_rng(0).normal(size=(n, n, 2)) @ [1, 1j]
matrix = half + half.conj().T
stiefel = ImplicitManifold((n, p), dtype=complex, c=lambda U: np.conj(U).T @ U - np.eye(p))


@pymanopt.function.autograd(stiefel)
def energy(U):
    return anp.real(anp.trace(anp.conj(U).T @ matrix @ U))


assert stiefel.dim == 2 * n * p - p**2
for optimizer in (LFPSQP(verbosity=1), TrustRegions(verbosity=0)):
    result = optimizer.run(pymanopt.Problem(stiefel, energy), initial_point=stiefel.random_point(0))
    assert np.isclose(result.cost, np.linalg.eigvalsh(matrix)[:p].sum())
