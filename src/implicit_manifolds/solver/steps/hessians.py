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
    """Gives W = ∇²f + Σ λᵢ ∇²gᵢ at each iterate. A `secant`, if any, stands in for part or all."""

    def __init__(self, start: Iterate, context: Context) -> None:
        self._cost, objective = context.cost, context.cost.objective
        self._recovery = HessianRecovery(
            start.x.size,
            context.deadline,
            context.counts.add_product,
            memory=start.constraints.setting.memory,
        )
        self.secant: Secant | None = None
        self._allows_quasi_newton = objective.allows_quasi_newton
        self._is_optional = False
        self.is_inherited = False
        #: The last exact Hessian that was all matrices.
        self.latest: Hessian | None = None

    @property
    def is_optional(self) -> bool:
        """Whether the secant only stands in for exact Hessians that would cost more."""
        return self._is_optional and self.secant is not None

    def choose(self, iterate: Iterate) -> None:
        """Choose a new secant, or exact Hessians. Only the first secant may be optional."""
        if not iterate.problem.base.is_euclidean:  # a secant would have to be transported
            return
        arguments = (self._cost.function, iterate, self._cost.objective.strategy)
        self.secant = choose_secant(*arguments, allows_quasi_newton=False)
        self._is_optional = self.is_inherited = False
        if self.secant is None and self._allows_quasi_newton:
            self.secant = choose_secant(*arguments, allows_quasi_newton=True)
            self._is_optional = True
        self._allows_quasi_newton = False

    def inherit(self, matrix: Array | None, pairs: list[tuple[Array, Array]]) -> None:
        """Start the secant from the matrix or the pairs that `learnt` gave in an earlier run."""
        update = None if self.secant is None else self.secant.update
        if isinstance(update, DenseUpdate) and matrix is not None:
            update.resume(matrix)
            self.is_inherited = True
        elif isinstance(update, LimitedUpdate):
            for step, change in pairs:
                update.learn(step, change)
        elif isinstance(update, StrategyUpdate) and matrix is not None:
            update.resume(matrix)

    def begin_secant(self, iterate: Iterate, is_held: Mask, matrix: Array | None) -> None:
        """Give a warm run a secant, for a nearly right matrix saves many Hessian products.

        Without the `matrix` of an earlier run, one is made to agree with the Hessian along the
        entries of w that are not held.
        """
        matrix = self.made_convex(iterate, is_held) if matrix is None else matrix
        if matrix is not None:
            self.secant = whole_secant(self._cost.function, iterate)
            self._is_optional = True
            self.inherit(matrix, [])

    def made_convex(self, iterate: Iterate, is_held: Mask) -> Array | None:
        """Return a definite matrix that agrees with the Hessian along what is not held."""
        scale, n = iterate.sizes, iterate.x.size
        normals = np.vstack(
            [np.eye(n)[is_held[:n]], dense(iterate.jacobian.matrix[is_held[n:]]) * scale]
        )
        squares = scale[:, None] * scale
        convex = made_convex(self.exact(iterate).dense(n) * squares, normals)
        return None if convex is None else convex / squares

    def learnt(self) -> tuple[Array | None, list[tuple[Array, Array]]]:
        """Return the secant's dense matrix, or else its limited-memory pairs (s, y)."""
        if self.secant is None:
            return None, []
        if isinstance(update := self.secant.update, LimitedUpdate):
            return None, list(update.pairs)
        return next(map(dense, update.hessian().matrices), None), []

    def convex_matrix(self, iterate: Iterate) -> Array | None:
        """Return a dense positive definite estimate of W, or None if there is no curvature."""
        identity = np.eye(iterate.gradient.size)
        return made_convex(self.for_steps(iterate).times_columns(identity), identity[:0])

    def exact(self, iterate: Iterate) -> Hessian:
        """Return W from the functions' own second derivatives."""
        hessian = self._cost.hessian(iterate.x) + iterate.constraint_hessian
        self.latest = None if hessian.products else hessian
        return hessian

    def for_steps(self, iterate: Iterate) -> Hessian:
        """Return W with the secant in place of the terms that it covers."""
        if (secant := self.secant) is None:
            return self.exact(iterate)
        total = secant.hessian(iterate)
        if not secant.covers_cost:
            total += self._cost.hessian(iterate.x)
        return total if secant.covers_constraints else total + iterate.constraint_hessian

    def recovered(self, iterate: Iterate) -> Hessian:
        """Return `for_steps`, as matrices wherever a few products give them."""
        return self.recover(self.for_steps(iterate))

    def recover(self, given: Hessian) -> Hessian:
        """Turn the products in a Hessian into matrices, wherever a few of them suffice."""
        hessian = self._recovery(given)
        self.latest = None if hessian.products else hessian
        return hessian
