"""The Hessian of the Lagrangian in one run: exact, or from a secant where that is cheaper."""

import numpy as np

from implicit_manifolds.common.arrays import Array, Mask, dense
from implicit_manifolds.derivatives.hessian import Hessian
from implicit_manifolds.geometry.lagrangian import Balance
from implicit_manifolds.geometry.linearization import Linearization
from implicit_manifolds.optimizer.constrained.cost import Cost, Objective
from implicit_manifolds.optimizer.quasi_newton.secant import Secant, choose_secant, whole_secant
from implicit_manifolds.optimizer.quasi_newton.updates import (
    DenseUpdate,
    LimitedUpdate,
    StrategyUpdate,
    made_convex,
)


class Curvature:
    def __init__(self, objective: Objective, cost: Cost) -> None:
        self._objective, self._cost = objective, cost
        self.secant: Secant | None = None
        #: Whether the secant only stands in for exact Hessians that would be a little dearer.
        self._is_thrifty = False
        self.has_met_kink = self.is_inherited = False
        #: The last exact Hessian that was all matrices.
        self.latest: Hessian | None = None

    def choose(self, here: Linearization, gradient: Array) -> None:
        """Also to forget all that was learnt. A thrifty secant gets no second chance."""
        objective, was_thrifty = self._objective, self._is_thrifty
        arguments = (self._cost.function, here, gradient, objective.strategy)
        self.secant = choose_secant(*arguments, may_economise=False)
        self._is_thrifty = self.has_met_kink = self.is_inherited = False
        if self.secant is None and objective.may_economise and not was_thrifty:
            self.secant = choose_secant(*arguments, may_economise=True)
            self._is_thrifty = self.secant is not None

    def inherit(self, matrix: Array | None, lessons: list[tuple[Array, Array]]) -> None:
        """What `learnt` gave in an earlier run."""
        update = None if self.secant is None else self.secant.update
        if isinstance(update, DenseUpdate) and matrix is not None:
            update.resume(matrix)
            self.is_inherited = True
        elif isinstance(update, LimitedUpdate):
            for step, change in lessons:
                update.learn(step, change)
        elif isinstance(update, StrategyUpdate) and matrix is not None:
            update.resume(matrix)

    def stand_in(self, balance: Balance, is_held: Mask, matrix: Array | None) -> None:
        """In a warm run, a matrix that is nearly right saves many products with the Hessian.

        Without the `matrix` of an earlier run, one is made to agree with the Hessian along the
        entries of w that are not held.
        """
        here, n = balance.linearization, balance.euclidean_gradient.size
        if matrix is None:
            normals = np.vstack([np.eye(n)[is_held[:n]], dense(here.jacobian[is_held[n:]])])
            matrix = made_convex(self.exact(balance).times_columns(np.eye(n)), normals)
        if matrix is not None:
            self.secant = whole_secant(self._cost.function, here, balance.euclidean_gradient)
            self._is_thrifty = True
            self.inherit(matrix, [])

    def learnt(self) -> tuple[Array | None, list[tuple[Array, Array]]]:
        if self.secant is None or self.has_met_kink:
            return None, []
        if isinstance(update := self.secant.update, LimitedUpdate):
            return None, list(update.pairs)
        return next(map(dense, update.hessian().matrices), None), []

    def renew(self, here: Linearization, gradient: Array) -> None:
        """At each point: a thrifty secant uses up what it was to save, and a trace may fail."""
        is_spent = self._is_thrifty and self.lessons > 30 + 3 * here.x.size
        if is_spent or (self.secant is None and self._cost.differences is not None):
            self.choose(here, gradient)

    def meet_kink(self, balance: Balance) -> None:
        """Exact Hessians jam at a kink, of which they know nothing. A new secant slides along."""
        here, gradient = balance.linearization, balance.euclidean_gradient
        self.secant = whole_secant(self._cost.function, here, gradient, is_smooth=False)
        self._is_thrifty, self.has_met_kink = False, True

    def drop_secant(self) -> None:
        self.secant, self._is_thrifty = None, False

    @property
    def lessons(self) -> int:
        return 0 if self.secant is None else self.secant.lessons

    def exact(self, balance: Balance) -> Hessian:
        hessian = self._cost.hessian(balance.linearization.x) + balance.constraint_hessian
        self.latest = None if hessian.products else hessian
        return hessian

    def for_steps(self, balance: Balance) -> Hessian:
        if (secant := self.secant) is None:
            return self.exact(balance)
        total = secant.hessian(balance)
        if not secant.covers_cost:
            total += self._cost.hessian(balance.linearization.x)
        return total if secant.covers_constraints else total + balance.constraint_hessian
