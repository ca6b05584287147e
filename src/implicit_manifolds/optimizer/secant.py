"""A quasi-Newton Hessian, for the functions whose second derivatives would be too dear."""

import warnings

import numpy as np
from scipy.optimize import HessianUpdateStrategy

from implicit_manifolds.arrays import Array
from implicit_manifolds.derivatives.hessian import Hessian
from implicit_manifolds.geometry.lagrangian import Lagrangian


class Secant:
    """Learns the Hessian of the cost, of λ·g or of their sum, from successive points."""

    def __init__(
        self, strategy: HessianUpdateStrategy, size: int, *, cost: bool, constraints: bool
    ) -> None:
        self._strategy, self.covers_cost, self.covers_constraints = strategy, cost, constraints
        self._strategy.initialize(size, "hess")
        self._last: Lagrangian | None = None
        self._has_learned = False

    def hessian(self, lagrangian: Lagrangian) -> Hessian:
        last, self._last = self._last, lagrangian
        if last is not None:
            self._learn(last, lagrangian)
        if not self._has_learned:
            return Hessian()  # a linear function never teaches anything
        return Hessian(matrices=(np.asarray(self._strategy.get_matrix(), dtype=float),))

    def _learn(self, old: Lagrangian, new: Lagrangian) -> None:
        step = new.frame.linearization.x - old.frame.linearization.x
        before, after = (self._gradient(each, new.multipliers) for each in (old, new))
        if step.any() and np.abs(after - before).max() > 1e-9 * np.abs(after).max():
            with warnings.catch_warnings():
                warnings.simplefilter("ignore")
                self._strategy.update(step, after - before)
            self._has_learned = True

    def _gradient(self, lagrangian: Lagrangian, multipliers: Array) -> Array:
        gradient = self.covers_cost * lagrangian.euclidean_gradient
        if self.covers_constraints:
            return gradient + lagrangian.frame.linearization.pull_back(multipliers)[: gradient.size]
        return gradient
