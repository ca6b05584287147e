"""The paper's two regions that pinch to a point. Saves pinch.png in the working directory."""

import matplotlib.pyplot as plt
import numpy as np
import pymanopt
from scipy.optimize import Bounds

from implicit_manifolds import LFPSQP, ImplicitManifold, plot_path
from implicit_manifolds.extend import ArmijoSearch


def figure_eight(x):
    height = (1 - x[0] ** 2) * x[0] ** 2
    return np.array([x[1] - height, -height - x[1]])


def two_lobes(x):
    return np.cos(x[0]) ** 2 + x[1] ** 2 - 1


def cost(x):
    return -x[0] - x[1] / 2


# A set, a start, the lowest cost, and the window to draw.
REGIONS = [
    (ImplicitManifold(2, d=figure_eight), [-0.8, -0.1], -1.0, [(-1.15, 1.15), (-0.45, 0.45)]),
    (
        ImplicitManifold(2, d=two_lobes, bounds=Bounds([-2, -np.inf], [2, np.inf])),
        [-1.8, -0.6],
        -2 - np.sin(2) / 2,
        [(-2.8, 2.8), (-1.1, 1.1)],
    ),
]
STEPS = {
    "Newton steps": {"direction": "newton"},
    "gradient steps": {"direction": "gradient", "line_searcher": ArmijoSearch(initial_step=0.5)},
}


def cross(manifold, start, lowest, options):
    problem = pymanopt.Problem(manifold, pymanopt.function.autograd(manifold)(cost))
    result = LFPSQP(verbosity=0, log_verbosity=1, **options).run(problem, initial_point=start)
    assert result.success
    assert abs(result.cost - lowest) < 1e-7
    assert max(map(manifold.violation, result.log["iterations"]["point"])) <= 1e-8
    return result


def pinch(picture="pinch.png"):
    figure, axes = plt.subplots(2, 1, figsize=(8, 6.6), layout="constrained")
    counts = []
    for ax, (manifold, start, lowest, window) in zip(axes, REGIONS, strict=True):
        results = {
            label: cross(manifold, start, lowest, options) for label, options in STEPS.items()
        }
        plot_path(manifold, results, cost=cost, limits=window, ax=ax)
        counts.append([result.iterations for result in results.values()])
    figure.savefig(picture, dpi=100)
    (first_newton, first_gradient), (second_newton, second_gradient) = counts
    here = (
        f"costs -1 and -2 - sin(2)/2, every iterate feasible; {first_newton} and {second_newton} "
        f"Newton steps, {first_gradient} and {second_gradient} gradient steps"
    )
    return "Both pinched regions", "cross the pinch", here


if __name__ == "__main__":
    print(*pinch(), sep="\n  ")
