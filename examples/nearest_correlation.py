"""The correlation matrix that is nearest to an estimate with negative eigenvalues."""

import numpy as np
import pymanopt

from implicit_manifolds import LFPSQP, ImplicitManifold

N = 15
estimate = np.random.default_rng(0).uniform(-1, 1, (N, N))
estimate = (estimate + estimate.T) / 2
np.fill_diagonal(estimate, 1)

correlations = ImplicitManifold(
    (N, N), c=lambda X: np.append(X - X.T, np.diag(X) - 1), psd=lambda X: X
)


@pymanopt.function.autograd(correlations)
def cost(X):
    return np.sum((X - estimate) ** 2)


result = LFPSQP().run(pymanopt.Problem(correlations, cost), initial_point=np.eye(N))

# The dual matrix is semidefinite and orthogonal to the answer, which proves the minimum global.
dual = result.multipliers.psd
assert np.linalg.eigvalsh(dual).min() > -1e-6
assert abs(np.vdot(dual, result.point)) < 1e-6
assert np.isclose(result.cost, 4.60820345)
