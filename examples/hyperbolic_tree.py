"""Embed a tree in the hyperbolic plane. Saves hyperbolic_tree.png where it is run."""

import autograd.numpy as anp
import matplotlib.pyplot as plt
import numpy as np
import pymanopt
from scipy.sparse.csgraph import shortest_path

from implicit_manifolds import ImplicitManifold


def poincare(x, v):
    return 4 * v / (1 - np.sum(x**2, axis=-1, keepdims=True)) ** 2


def discs(*shape):
    return ImplicitManifold(shape, d=lambda x: np.sum(x**2, axis=-1) - 1, metric=poincare)


# A root with three children, each of which has two. Every edge has the length 1.2.
parents = np.array([0, 0, 0, 1, 1, 2, 2, 3, 3])
edges = np.zeros((10, 10))
edges[parents, np.arange(1, 10)] = 1.2
first, second = np.triu_indices(10, 1)
wanted = shortest_path(edges, directed=False)[first, second]
disc, layouts = discs(2), discs(10, 2)


@pymanopt.function.autograd(layouts)
def distortion(nodes):
    return anp.mean((disc.dist(nodes[first], nodes[second]) / wanted - 1) ** 2)


angles = 2 * np.pi * np.array([0, 0, 4, 8, -1, 1, 3, 5, 7, 9]) / 12
radii = np.array([0.01, 0.2, 0.2, 0.2, *[0.4] * 6])
start = radii[:, None] * np.column_stack([np.cos(angles), np.sin(angles)])
optimizer = pymanopt.optimizers.ConjugateGradient(min_gradient_norm=1e-3, verbosity=0)
result = optimizer.run(pymanopt.Problem(layouts, distortion), initial_point=start)
assert result.cost**0.5 < 0.1

nodes, times = result.point, np.linspace(0, 1, 30)[:, None]
branches = disc.exp(nodes[parents, None], disc.log(nodes[parents], nodes[1:])[:, None] * times)
leaves = nodes[4:]
rim = disc.exp(leaves[:, None], disc.log(leaves, np.roll(leaves, 1, axis=0))[:, None] * times)

axes = plt.figure(figsize=(4, 4), layout="constrained").add_subplot(aspect=1)
axes.add_patch(plt.Circle((0, 0), 1, color="0.93"))
axes.plot(*rim.T, color="0.6", linestyle=":")
axes.plot(*branches.T, color="C0", marker="o", markevery=[0, -1])
axes.set_axis_off()
plt.savefig("hyperbolic_tree.png", dpi=90)
