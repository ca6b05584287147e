"""The geometry at one point: its frame, a cost's Lagrangian on it, and users' tangent vectors."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from implicit_manifolds.common.arrays import Array
from implicit_manifolds.common.caching import cached_property
from implicit_manifolds.constraints.system import System
from implicit_manifolds.derivatives.hessian import Hessian
from implicit_manifolds.geometry.curves import Curves, UnitCurves
from implicit_manifolds.geometry.linearization import Linearization
from implicit_manifolds.linalg.dense_gram import Factorization


@dataclass(frozen=True, eq=False)
class Frame:
    """A point, the curves through it, and the factorised Jacobian along them.

    `is_exact` is true of the manifold's own frames. In LFPSQP's, a retraction may return any
    feasible point that is close enough to keep Newton's method fast.
    """

    linearization: Linearization
    curves: Curves
    factorization: Factorization
    is_exact: bool

    @property
    def point(self) -> Any:
        """The point, in the user's shape."""
        return self.linearization.system.form.shaped(self.linearization.x)

    def trial_point(self, step: Array) -> Any:
        """Where a step leads before any correction: inside the bounds, but off the constraints."""
        return self.linearization.system.form.shaped(
            self.curves.move(step)[: self.linearization.x.size]
        )

    def residual(self, step: Array) -> tuple[Array, Array, Array]:
        """x, s and g(x) - s after a step."""
        w = self.curves.move(step)
        x, slack = w[: self.linearization.x.size], w[self.linearization.x.size :]
        return x, slack, self.linearization.system.values(x) - slack


def unit_frame(linearization: Linearization) -> Frame:
    """The frame of the manifold's own metric."""
    curves = UnitCurves(linearization.system.box, linearization.w)
    return Frame(linearization, curves, linearization.factorize(curves.speed), is_exact=True)


@dataclass(frozen=True, eq=False)
class PrimalDual:
    """A point, the cost's gradient there, and some estimate of the multipliers."""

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
class Lagrangian(PrimalDual):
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


class TangentLayout:
    """Users' vectors have no entry for an equality: n + p numbers, in the point's form."""

    def __init__(self, system: System) -> None:
        self._form, self._variables = system.form, system.variables
        self._slacks = system.variables + np.flatnonzero(~system.limits.fixed)
        self._fixed = np.flatnonzero(system.bounds.fixed)
        self._full_size = system.variables + system.rows
        self.size = self._variables + self._slacks.size

    def expand(self, vector: Any, name: str = "tangent_vector") -> Array:
        full, flat = np.zeros(self._full_size), self._form.tangent_numbers(vector, name, self.size)
        full[: self._variables] = flat[: self._variables]
        full[self._slacks] = flat[self._variables :]
        full[self._fixed] = 0.0
        return full

    def compress(self, full: Array) -> Any:
        if self._slacks.size:
            return self._form.tangent(np.concatenate([full[: self._variables], full[self._slacks]]))
        return self._form.tangent(full[: self._variables])

    def noise(self, rng: np.random.Generator) -> Any:
        """Standard normal numbers, in the form of a tangent vector."""
        return self._form.tangent(rng.normal(size=self.size))

    def is_only_like_point(self, vector: Any) -> bool:
        return bool(self._slacks.size) and self._form.is_like_point(vector)
