"""Preconditioners for projected CG: a diagonal, a stiffness matrix or the KKT matrix."""

from collections.abc import Callable

import numpy as np

from implicit_manifolds.common.arrays import TINY, Array, LinearMap
from implicit_manifolds.derivatives.function import Function
from implicit_manifolds.geometry.tangent_space import TangentSpace
from implicit_manifolds.linalg.factorization import Factorization
from implicit_manifolds.linalg.hessian import Hessian, HessianRecovery
from implicit_manifolds.linalg.kkt import RIGID, Blocks, DirectKkt, InertiaCorrection
from implicit_manifolds.linalg.product_rows import ProductJacobian
from implicit_manifolds.solver.subproblems.kkt_choice import KktChoice, choose_kkt
from implicit_manifolds.solver.subproblems.stiffness import StiffnessChoice

# A diagonal that varies by less than this is not worth its factorisation.
_MIN_SPREAD = 4.0
_MAX_SPREAD = 1e12
# CG runs of these lengths justify a diagonal that costs products, and a search for a pattern.
_SLOW_CG, _VERY_SLOW_CG = 15, 100
# An entry that stands out costs CG about one iteration, so this many are left alone.
_FEW = 3
# The steps for which one typical curvature is kept.
_LIFETIME = 5
_FEW_ENTRIES_A_ROW = 12
_MAX_DENSE_ROWS = 32


class Preconditioning:
    """Chooses a preconditioner at each point of one run. `count` is told of Hessian products."""

    def __init__(self, cost: Function, count: Callable[[], None]) -> None:
        self._count, self._slowest, self._next_look = count, 0, 0
        self._stiffness = StiffnessChoice(cost, count)
        self._typical: Array | float | None = None
        self._age = 0
        self._recovery: HessianRecovery | None = None
        self._choice: KktChoice | None = None
        self._inertia = InertiaCorrection()

    def record_cg(self, iterations: int) -> None:
        self._slowest = max(self._slowest, iterations)

    def at(
        self, space: TangentSpace, hessian: Hessian, bend: Array, floor: float
    ) -> tuple[LinearMap | None, Factorization | None]:
        """Return the preconditioner, and a better way to correct steps if it brings one.

        `bend` is |k r| on the bounded entries, and `floor` the least curvature to assume.
        """
        if isinstance(jacobian := space.iterate.jacobian, ProductJacobian):
            is_slow = self._slowest > _SLOW_CG
            by_stiffness = self._stiffness.preconditioner(space, jacobian, hessian, is_slow=is_slow)
            # If that matrix is not worth factorising, nor is a KKT matrix that holds it.
            if self._stiffness.is_found:
                return by_stiffness, None
        if self._is_promising(space, hessian) and (solve := self._kkt(space, hessian, bend, floor)):
            return solve, solve
        # A diagonal spoils the Gram matrix of matrix-free rows, so only bounds can justify one.
        is_quick = self._slowest <= _SLOW_CG or space.iterate.jacobian.is_matrix_free
        if is_quick and bend.size <= _FEW:
            return None, None
        self._age = (self._age + 1) % _LIFETIME if isinstance(self._typical, float) else 0
        if not self._age or self._typical is None:
            for _ in range(2 * bool(hessian.products)):
                self._count()
            self._typical = hessian.typical_diagonal(space.iterate.x.size)
        return _diagonal_preconditioner(space, _diagonal(space, self._typical, bend) + floor), None

    def _is_promising(self, space: TangentSpace, hessian: Hessian) -> bool:
        jacobian, n = space.iterate.jacobian, space.iterate.x.size
        is_dear = jacobian.is_matrix_free or (
            jacobian.is_dense and jacobian.shape[0] > _MAX_DENSE_ROWS
        )
        if self._slowest < self._next_look or is_dear:
            return False
        if not (hessian.matrices or hessian.products):
            return False  # the diagonal preconditioner is exact
        if self._slowest > _VERY_SLOW_CG:
            return not any(isinstance(matrix, np.ndarray) for matrix in hessian.matrices)
        return hessian.is_sparse and sum(m.size for m in hessian.matrices) <= _FEW_ENTRIES_A_ROW * n

    def _kkt(
        self, space: TangentSpace, hessian: Hessian, bend: Array, floor: float
    ) -> "KktPreconditioner | None":
        """Only while the factors are cheaper than the CG iterations that they save."""
        here, speed = space.iterate, space.curves.speed
        n = here.x.size
        if self._recovery is None or not hessian.products:
            self._recovery = HessianRecovery(
                n, here.problem.deadline, self._count, 0, 2 * self._slowest
            )
        if (hessian := self._recovery(hessian)).products:
            self._recovery, self._next_look = None, 4 * self._slowest
            return None
        self._choice = self._choice or choose_kkt(here, hessian, is_direct=True)
        solver, is_dear = (
            self._choice.solver,
            self._choice.cg_iterations > max(self._slowest, _VERY_SLOW_CG),
        )
        whole = np.abs(_diagonal(space, hessian.explicit_diagonal(n), bend))
        if is_dear or not isinstance(solver, DirectKkt) or not 0 < whole.max() < np.inf:
            return None
        raised = np.maximum(whole, max(floor, 1e-14 * whole.max()))
        own = _diagonal(space, 0.0 if hessian.diagonal is None else hessian.diagonal, bend)
        own += raised - whole
        metric = 1 / np.where(speed[:n] > 0, speed[:n], 1.0) ** 2
        primal, curvature = np.where(speed[:n] > 0, own[:n] * metric, RIGID), raised[:n] * metric
        dual = speed[n:] ** 2 / own[n:]
        solver.load(Blocks(hessian.matrices, (), primal, here.jacobian, dual, curvature))
        if any(solver.factorize(shift * curvature) for shift in self._inertia.trials(1e-4)):
            return KktPreconditioner(space, solver, own[n:])
        return None


class KktPreconditioner(Factorization):
    """Calling it preconditions a residual. As a factorisation, it corrects in the Hessian's norm.

    The shortest Euclidean correction of a long chain bends its end links sharply, and a retraction
    along it diverges. The Hessian's norm charges for such bends.
    """

    def __init__(self, space: TangentSpace, solver: DirectKkt, slack_curvature: Array) -> None:
        super().__init__(space.factorization.matrix)
        self._plain, self._solver, self._curvature = space.factorization, solver, slack_curvature
        speed, n = space.curves.speed, self.matrix.variables
        self._unit, self._slack_speed = 1 / np.where(speed[:n] > 0, speed[:n], np.inf), speed[n:]

    def __call__(self, residual: Array) -> Array:
        return self._plain.project(self._solve(residual, 0.0))

    def solve(self, rhs: Array) -> Array:
        return self._plain.solve(rhs)

    def min_norm(self, rhs: Array) -> Array:
        return self._solve(np.zeros(self.matrix.speed.size), rhs)

    def _solve(self, residual: Array, rows: Array | float) -> Array:
        n, speed = self._unit.size, self._slack_speed
        rhs = np.concatenate(
            [self._unit * residual[:n], rows + speed * residual[n:] / self._curvature]
        )
        found = self._solver.estimate(rhs)
        found[:n] *= self._unit
        found[n:] = (residual[n:] + speed * found[n:]) / self._curvature
        return found


def _diagonal(space: TangentSpace, hessian_diagonal: Array | float, bend: Array) -> Array:
    """The diagonal a² W + |k r| of the Newton matrix, given that of W."""
    speed, n = space.curves.speed, space.iterate.x.size
    diagonal = np.zeros(speed.size)
    diagonal[:n] = speed[:n] ** 2 * hessian_diagonal
    diagonal[space.iterate.constraints.box.bounded_index] += bend
    return diagonal


def _diagonal_preconditioner(space: TangentSpace, diagonal: Array) -> LinearMap | None:
    """The inverse of a diagonal on the tangent space, by one more factorisation."""
    speed, n = space.curves.speed, space.iterate.x.size
    moving = speed > 0
    largest = diagonal.max(where=moving, initial=0.0)
    if not TINY < largest < np.inf:
        return None
    judged = slice(n) if np.count_nonzero(moving[n:]) <= _FEW else slice(None)
    own, own_moving = diagonal[judged], moving[judged]
    if own.max(where=own_moving, initial=0.0) <= _MIN_SPREAD * own.min(
        where=own_moving, initial=np.inf
    ):
        return None
    root = moving / np.sqrt(np.maximum(diagonal / largest, 1 / _MAX_SPREAD))
    factorization = space.iterate.factorize(speed * root)
    return lambda residual: root * factorization.split(root * residual)[0]
