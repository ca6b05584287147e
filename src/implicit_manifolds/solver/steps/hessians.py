"""The Hessian of the Lagrangian in one run: exact, or by quasi-Newton where that is cheaper."""

import numpy as np

from implicit_manifolds.common.arrays import Array, Mask, dense
from implicit_manifolds.linalg.hessian import Hessian, HessianRecovery
from implicit_manifolds.problem.iterate import Iterate
from implicit_manifolds.solver.steps.context import Context
from implicit_manifolds.solver.steps.quasi_newton import (
    DenseUpdate,
    LimitedUpdate,
    Secant,
    StrategyUpdate,
    choose_secant,
    made_convex,
    whole_secant,
)


class LagrangianHessians:
    def __init__(self, start: Iterate, context: Context) -> None:
        self._cost, objective = context.cost, context.cost.objective
        self._recovery = HessianRecovery(
            start.x.size,
            context.deadline,
            context.counts.add_product,
            memory=start.constraints.setting.memory,
        )
        self.secant: Secant | None = None
        self._allows_quasi_newton, self._is_optional = objective.allows_quasi_newton, False
        self.is_inherited = False
        #: The last exact Hessian that was all matrices.
        self.latest: Hessian | None = None

    @property
    def is_optional(self) -> bool:
        """Whether the secant only stands in for exact Hessians that would be dearer."""
        return self._is_optional and self.secant is not None

    def choose(self, here: Iterate) -> None:
        """Choose anew, and forget what was learnt. Only the first secant may be optional."""
        if not here.problem.base.is_euclidean:  # a secant would have to be transported
            return
        arguments = (self._cost.function, here, self._cost.objective.strategy)
        self.secant = choose_secant(*arguments, allows_quasi_newton=False)
        self._is_optional = self.is_inherited = False
        if self.secant is None and self._allows_quasi_newton:
            self.secant, self._is_optional = (
                choose_secant(*arguments, allows_quasi_newton=True),
                True,
            )
        self._allows_quasi_newton = False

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

    def begin_secant(self, point: Iterate, is_held: Mask, matrix: Array | None) -> None:
        """In a warm run, a matrix that is nearly right saves many products with the Hessian.

        Without the `matrix` of an earlier run, one is made to agree with the Hessian along the
        entries of w that are not held.
        """
        matrix = self.made_convex(point, is_held) if matrix is None else matrix
        if matrix is not None:
            self.secant = whole_secant(self._cost.function, point)
            self._is_optional = True
            self.inherit(matrix, [])

    def made_convex(self, point: Iterate, is_held: Mask) -> Array | None:
        """Return a definite matrix that agrees with the Hessian along what is not held."""
        scale, n = point.sizes, point.x.size
        normals = np.vstack(
            [np.eye(n)[is_held[:n]], dense(point.jacobian.matrix[is_held[n:]]) * scale]
        )
        squares = scale[:, None] * scale
        found = made_convex(self.exact(point).dense(n) * squares, normals)
        return None if found is None else found / squares

    def learnt(self) -> tuple[Array | None, list[tuple[Array, Array]]]:
        if self.secant is None:
            return None, []
        if isinstance(update := self.secant.update, LimitedUpdate):
            return None, list(update.pairs)
        return next(map(dense, update.hessian().matrices), None), []

    def convex_matrix(self, point: Iterate) -> Array | None:
        """A dense positive definite estimate, if there is any curvature."""
        identity = np.eye(point.gradient.size)
        return made_convex(self.for_steps(point).times_columns(identity), identity[:0])

    def exact(self, point: Iterate) -> Hessian:
        hessian = self._cost.hessian(point.x) + point.constraint_hessian
        self.latest = None if hessian.products else hessian
        return hessian

    def for_steps(self, point: Iterate) -> Hessian:
        if (secant := self.secant) is None:
            return self.exact(point)
        total = secant.hessian(point)
        if not secant.covers_cost:
            total += self._cost.hessian(point.x)
        return total if secant.covers_constraints else total + point.constraint_hessian

    def recovered(self, point: Iterate) -> Hessian:
        """That for steps, as matrices wherever few products give them."""
        return self.recover(self.for_steps(point))

    def recover(self, given: Hessian) -> Hessian:
        hessian = self._recovery(given)
        self.latest = None if hessian.products else hessian
        return hessian
