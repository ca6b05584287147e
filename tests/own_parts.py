"""A user's classes, which the stored pickles name."""

import numpy as np

from implicit_manifolds import ImplicitManifold
from implicit_manifolds.extend import Step


class Remembering(ImplicitManifold):
    """A sphere that keeps its last factorisation."""

    def __init__(self, shape, radius):
        super().__init__(shape)
        self.radius, self.last = radius, None

    def c(self, point):
        return np.sum(point**2) - self.radius**2

    def factorize(self, matrix):
        self.last = super().factorize(matrix)
        return self.last


class Cauchy:
    def step(self, model):
        curvature = model.inner(model.gradient, model.hessian(model.gradient))
        longest = model.progress.step_bound / model.gradient_norm
        length = model.gradient_norm**2 / curvature if curvature > 0 else longest
        return Step(-length * model.gradient)


def doubled(x):
    return 2 * x
