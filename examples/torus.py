"""A path over a torus, and its convergence. Saves torus.png in the working directory."""

import matplotlib.pyplot as plt
import numpy as np
import pymanopt

from implicit_manifolds import LFPSQP, ImplicitManifold, plot_convergence, plot_path

torus = ImplicitManifold(
    3, c=lambda x: (np.sqrt(x[0] ** 2 + x[1] ** 2) - 2) ** 2 + x[2] ** 2 - 0.49
)
target = np.array([3.0, -4.0, 2.0])


@pymanopt.function.autograd(torus)
def squared_distance(x):
    return np.sum((x - target) ** 2)


problem = pymanopt.Problem(torus, squared_distance)
result = LFPSQP(log_verbosity=1).run(problem, initial_point=[-2.0, 0.5, 0.7])
assert abs(np.sqrt(result.cost) - (np.hypot(5 - 2, 2) - 0.7)) < 1e-9

figure = plt.figure(figsize=(11, 4.5), layout="constrained")
window = [(-2.8, 2.8), (-2.8, 2.8), (-0.8, 0.8)]
plot_path(torus, result, limits=window, ax=figure.add_subplot(121, projection="3d"))
plot_convergence(result, ax=figure.add_subplot(122))
figure.savefig("torus.png", dpi=100)
