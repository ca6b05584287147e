"""The Hessian of the Lagrangian in one run: exact, or by quasi-Newton where that is cheaper."""

import numpy as np

from implicit_manifolds.common.arrays import Array, Mask, dense
from implicit_manifolds.derivatives.hessian import Hessian, HessianRecovery
from implicit_manifolds.geometry.frame import PrimalDual
from implicit_manifolds.geometry.linearization import Linearization
from implicit_manifolds.optimizer.implicit.cost import Cost, Objective
from implicit_manifolds.optimizer.implicit.quasi_newton import (
    DenseUpdate,
    LimitedUpdate,
    Secant,
    StrategyUpdate,
    choose_secant,
    made_convex,
    whole_secant,
)
from implicit_manifolds.optimizer.implicit.scaled_set import ScaledSet


class LagrangianHessians:
    def __init__(self, objective: Objective, cost: Cost, scaled_set: ScaledSet) -> None:
        self._objective, self._cost = objective, cost
        system, context = scaled_set.system, scaled_set.context
        self._recovery = HessianRecovery(
            system.variables,
            context.deadline,
            context.counts.add_product,
            memory=system.setting.memory,
        )
        self.secant: Secant | None = None
        self._may_economise, self._is_optional = objective.may_economise, False
        self.is_inherited = False
        #: The last exact Hessian that was all matrices.
        self.latest: Hessian | None = None

    @property
    def is_optional(self) -> bool:
        """Whether the secant only stands in for exact Hessians that would be dearer."""
        return self._is_optional and self.secant is not None

    def choose(self, here: Linearization, gradient: Array) -> None:
        """Also to forget all that was learnt. Only the first choice may be an optional secant."""
        arguments = (self._cost.function, here, gradient, self._objective.strategy)
        self.secant = choose_secant(*arguments, may_economise=False)
        self._is_optional = self.is_inherited = False
        if self.secant is None and self._may_economise:
            self.secant, self._is_optional = choose_secant(*arguments, may_economise=True), True
        self._may_economise = False

    def inherit(self, matrix: Array | None, pairs: list[tuple[Array, Array]]) -> None:
        """What `learnt` gave in an earlier run."""
        update = None if self.secant is None else self.secant.update
        if isinstance(update, DenseUpdate) and matrix is not None:
            update.resume(matrix)
            self.is_inherited = True
        elif isinstance(update, LimitedUpdate):
            for step, change in pairs:
                update.learn(step, change)
        elif isinstance(update, StrategyUpdate) and matrix is not None:
            update.resume(matrix)

    def begin_secant(self, point: PrimalDual, is_held: Mask, matrix: Array | None) -> None:
        """In a warm run, a matrix that is nearly right saves many products with the Hessian.

        Without the `matrix` of an earlier run, one is made to agree with the Hessian along the
        entries of w that are not held.
        """
        here, n = point.linearization, point.euclidean_gradient.size
        if matrix is None:
            normals = np.vstack([np.eye(n)[is_held[:n]], dense(here.jacobian[is_held[n:]])])
            matrix = made_convex(self.exact(point).times_columns(np.eye(n)), normals)
        if matrix is not None:
            self.secant = whole_secant(self._cost.function, here, point.euclidean_gradient)
            self._is_optional = True
            self.inherit(matrix, [])

    def learnt(self) -> tuple[Array | None, list[tuple[Array, Array]]]:
        if self.secant is None:
            return None, []
        if isinstance(update := self.secant.update, LimitedUpdate):
            return None, list(update.pairs)
        return next(map(dense, update.hessian().matrices), None), []

    def convex_matrix(self, point: PrimalDual) -> Array | None:
        """A dense positive definite estimate, if there is any curvature."""
        identity = np.eye(point.euclidean_gradient.size)
        return made_convex(self.for_steps(point).times_columns(identity), identity[:0])

    def exact(self, point: PrimalDual) -> Hessian:
        hessian = self._cost.hessian(point.linearization.x) + point.constraint_hessian
        self.latest = None if hessian.products else hessian
        return hessian

    def for_steps(self, point: PrimalDual) -> Hessian:
        if (secant := self.secant) is None:
            return self.exact(point)
        total = secant.hessian(point)
        if not secant.covers_cost:
            total += self._cost.hessian(point.linearization.x)
        return total if secant.covers_constraints else total + point.constraint_hessian

    def recovered(self, point: PrimalDual) -> Hessian:
        """That for steps, as matrices wherever few products give them."""
        return self.recover(self.for_steps(point))

    def recover(self, given: Hessian) -> Hessian:
        hessian = self._recovery(given)
        self.latest = None if hessian.products else hessian
        return hessian
