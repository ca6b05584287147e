"""Shortest paths and uniform samples on a torus. Saves torus_geometry.png where it is run."""

import matplotlib.pyplot as plt
import numpy as np

from implicit_manifolds import ImplicitManifold

torus = ImplicitManifold(3, c=lambda x: (np.hypot(x[0], x[1]) - 2) ** 2 + x[2] ** 2 - 0.49)
points = torus.sample(3000, rng=0)
outer_share = np.mean(np.hypot(points[:, 0], points[:, 1]) > 2)
assert abs(outer_share - (0.5 + 0.7 / (2 * np.pi))) < 0.04

start, ends = np.array([2.0, 0.0, 0.7]), points[:8]
times = np.linspace(0, 1, 60)[:, None]
paths = torus.exp(start, torus.log(start, ends)[:, None] * times)
assert np.allclose(paths[:, -1], ends, atol=1e-3)

axes = plt.figure(figsize=(7, 4), layout="constrained").add_subplot(projection="3d")
axes.scatter(*points.T, s=2, c=points[:, 2], cmap="Greys", vmin=-1.5, vmax=1.5)
for path in paths:
    axes.plot(*path.T, linewidth=2, marker="o", markevery=[-1])
axes.set_box_aspect((1, 1, 0.26), zoom=1.5)
axes.view_init(40)
axes.set_axis_off()
plt.savefig("torus_geometry.png", dpi=90)
