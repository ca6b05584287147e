"""The Thomson problem: 12 charges on a sphere settle on an icosahedron. Uses many starts."""

import numpy as np
import pymanopt

from implicit_manifolds import BlockManifold, multistart

spheres = BlockManifold((12, 3), c=lambda x: np.sum(x**2, axis=1) - 1)
first, second = np.triu_indices(12, 1)


@pymanopt.function.autograd(spheres)
def energy(x):
    return np.sum(np.sum((x[first] - x[second]) ** 2, axis=1) ** -0.5)


# Every rotation of a minimum is another one, so they are told apart by their cost.
minima = multistart(pymanopt.Problem(spheres, energy), 8, distinct="cost", n_jobs=2)
print(minima)
assert abs(minima[0].cost - 49.165253) < 1e-6
