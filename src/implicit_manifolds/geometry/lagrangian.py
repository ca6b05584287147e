"""A cost's gradient at one frame: its tangent part, its multipliers and the Riemannian Hessian."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from implicit_manifolds.common.arrays import Array
from implicit_manifolds.derivatives.hessian import Hessian
from implicit_manifolds.geometry.frame import Frame
from implicit_manifolds.geometry.linearization import Linearization


@dataclass(frozen=True, eq=False)
class Balance:
    """A cost's gradient against the constraints' forces, for some estimate of the multipliers."""

    linearization: Linearization
    euclidean_gradient: Array
    multipliers: Array

    @cached_property
    def residual(self) -> Array:
        """r = ∇f + Jᵀλ, for x and for the slacks."""
        residual = self.linearization.pull_back(self.multipliers)
        residual[: self.euclidean_gradient.size] += self.euclidean_gradient
        return residual

    @cached_property
    def constraint_hessian(self) -> Hessian:
        here = self.linearization
        return here.system.hessian(here.x, self.multipliers, is_rough=here.feasible_set.is_rough)


@dataclass(frozen=True, eq=False)
class Lagrangian(Balance):
    """With the least-squares multipliers of a frame, which leave a tangent `gradient`."""

    frame: Frame
    gradient: Array

    @classmethod
    def of(cls, frame: Frame, euclidean_gradient: Array) -> "Lagrangian":
        padded = np.concatenate([euclidean_gradient, np.zeros(frame.linearization.values.size)])
        gradient, normal = frame.factorization.split(frame.curves.speed * padded)
        return cls(frame.linearization, euclidean_gradient, -normal, frame, gradient)

    def hessian(self, cost_product: Array, vector: Array) -> Array:
        """P[a W(a v) + k r v], given the cost's share of W(a v)."""
        curves, n = self.frame.curves, cost_product.size
        index = self.frame.linearization.system.box.bounded_index
        product = np.zeros_like(vector)
        product[:n] = cost_product + self.constraint_hessian(curves.speed[:n] * vector[:n])
        product *= curves.speed
        product[index] += curves.curvature * self.residual[index] * vector[index]
        return self.frame.factorization.split(product)[0]

    @property
    def is_held_by_bound(self) -> bool:
        """Whether the gradient asks to leave a bound that a tangent vector cannot leave."""
        curves, index = self.frame.curves, self.frame.linearization.system.box.bounded_index
        pull = -np.sign(curves.curvature) * self.residual[index]
        significant = 1e-6 * np.abs(self.euclidean_gradient).max()
        return bool(((curves.speed[index] < 1e-7) & (pull > significant)).any())
