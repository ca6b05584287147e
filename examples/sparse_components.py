"""Sparse principal components: a cost with abs, on orthonormal frames. The zeros are exact."""

import numpy as np
import pymanopt

from implicit_manifolds import LFPSQP, ImplicitManifold

FEATURES, COMPONENTS = 300, 5
rng = np.random.default_rng(0)
data = rng.normal(size=(2, 50, FEATURES))[1]
data /= np.linalg.norm(data, axis=0)

frames = ImplicitManifold((FEATURES, COMPONENTS), c=lambda X: X.T @ X - np.eye(COMPONENTS))


@pymanopt.function.autograd(frames)
def cost(X):
    return 0.5 * np.sum(np.abs(X)) - np.sum((data @ X) ** 2)


dense = np.linalg.svd(data)[2][:COMPONENTS].T
result = LFPSQP().run(pymanopt.Problem(frames, cost), initial_point=dense)

zeros = np.mean(np.abs(result.point) < 1e-7)
print(f"{zeros:.0%} of the loadings are zero")
assert result.success
assert zeros > 0.4
