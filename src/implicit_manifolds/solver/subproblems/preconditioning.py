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
# A wider spread is cut off, lest that factorisation lose all its digits.
_MAX_SPREAD = 1e12
# A longer run of CG justifies a diagonal that costs products.
_SLOW_CG = 15
# A longer run justifies a search for the Hessian's pattern.
_VERY_SLOW_CG = 100
# An entry that stands out costs CG about one iteration, so this many are left alone.
_FEW_OUTLIERS = 3
# The steps for which one typical curvature is kept.
_LIFETIME = 5
# A Hessian this sparse is tried in a KKT matrix before CG has been slow.
_FEW_ENTRIES_A_ROW = 12
# More dense rows than this make a KKT matrix too expensive to factorise.
_MAX_DENSE_ROWS = 32


class Preconditioning:
    """Chooses a preconditioner at each point of one run. `count` is told of Hessian products."""

    def __init__(self, cost: Function, count: Callable[[], None]) -> None:
        self._count = count
        #: The most iterations that CG has taken.
        self._longest_cg = 0
        #: The iterations that it must take before a pattern is searched for again.
        self._next_look = 0
        self._stiffness = StiffnessChoice(cost, count)
        self._typical: Array | float | None = None
        self._age = 0
        self._recovery: HessianRecovery | None = None
        self._choice: KktChoice | None = None
        self._inertia = InertiaCorrection()

    def record_cg(self, iterations: int) -> None:
        self._longest_cg = max(self._longest_cg, iterations)

    def at(
        self, space: TangentSpace, hessian: Hessian, bend: Array, floor: float
    ) -> tuple[LinearMap | None, Factorization | None]:
        """Return the preconditioner, and a better way to correct steps if it brings one.

        `bend` is |k r| on the bounded entries, and `floor` the least curvature to assume.
        """
        if isinstance(jacobian := space.iterate.jacobian, ProductJacobian):
            is_slow = self._longest_cg > _SLOW_CG
            by_stiffness = self._stiffness.preconditioner(space, jacobian, hessian, is_slow=is_slow)
            # If that matrix is not worth factorising, nor is a KKT matrix that holds it.
            if self._stiffness.is_found:
                return by_stiffness, None
        if self._is_promising(space, hessian) and (solve := self._kkt(space, hessian, bend, floor)):
            return solve, solve
        # A diagonal spoils the Gram matrix of matrix-free rows, so only bounds can justify one.
        is_quick = self._longest_cg <= _SLOW_CG or space.iterate.jacobian.is_matrix_free
        if is_quick and bend.size <= _FEW_OUTLIERS:
            return None, None
        self._age = (self._age + 1) % _LIFETIME if isinstance(self._typical, float) else 0
        if not self._age or self._typical is None:
            if hessian.products:  # the estimate takes two
                self._count()
                self._count()
            self._typical = hessian.typical_diagonal(space.iterate.x.size)
        return _diagonal_preconditioner(space, _diagonal(space, self._typical, bend) + floor), None

    def _is_promising(self, space: TangentSpace, hessian: Hessian) -> bool:
        """Say whether a KKT preconditioner is worth a look."""
        jacobian, n = space.iterate.jacobian, space.iterate.x.size
        is_expensive = jacobian.is_matrix_free or (
            jacobian.is_dense and jacobian.shape[0] > _MAX_DENSE_ROWS
        )
        if self._longest_cg < self._next_look or is_expensive:
            return False
        if not (hessian.matrices or hessian.products):
            return False  # the diagonal preconditioner is exact
        if self._longest_cg > _VERY_SLOW_CG:
            return not any(isinstance(matrix, np.ndarray) for matrix in hessian.matrices)
        return hessian.is_sparse and sum(m.size for m in hessian.matrices) <= _FEW_ENTRIES_A_ROW * n

    def _kkt(
        self, space: TangentSpace, hessian: Hessian, bend: Array, floor: float
    ) -> "KktPreconditioner | None":
        """Factorise the KKT matrix, or return None if that costs more than the CG it saves."""
        iterate, speed = space.iterate, space.curves.speed
        n = iterate.x.size
        if self._recovery is None or not hessian.products:
            self._recovery = HessianRecovery(
                n, iterate.problem.deadline, self._count, 0, 2 * self._longest_cg
            )
        if (hessian := self._recovery(hessian)).products:
            self._recovery, self._next_look = None, 4 * self._longest_cg
            return None
        self._choice = self._choice or choose_kkt(iterate, hessian, is_direct=True)
        solver = self._choice.solver
        is_expensive = self._choice.cg_iterations > max(self._longest_cg, _VERY_SLOW_CG)
        total = np.abs(_diagonal(space, hessian.explicit_diagonal(n), bend))
        if is_expensive or not isinstance(solver, DirectKkt) or not 0 < total.max() < np.inf:
            return None
        raised = np.maximum(total, max(floor, 1e-14 * total.max()))
        added = _diagonal(space, 0.0 if hessian.diagonal is None else hessian.diagonal, bend)
        added += raised - total
        metric = 1 / np.where(speed[:n] > 0, speed[:n], 1.0) ** 2
        primal = np.where(speed[:n] > 0, added[:n] * metric, RIGID)
        curvature = raised[:n] * metric
        dual = speed[n:] ** 2 / added[n:]
        solver.load(Blocks(hessian.matrices, (), primal, iterate.jacobian, dual, curvature))
        if any(solver.factorize(shift * curvature) for shift in self._inertia.trials(1e-4)):
            return KktPreconditioner(space, solver, added[n:])
        return None


class KktPreconditioner(Factorization):
    """A factorised KKT matrix, which preconditions CG and corrects steps in the Hessian's norm.

    The shortest Euclidean correction of a long chain bends its end links sharply, and a retraction
    along it diverges. The Hessian's norm charges for such bends.
    """

    def __init__(self, space: TangentSpace, solver: DirectKkt, slack_curvature: Array) -> None:
        super().__init__(space.factorization.matrix)
        self._plain, self._solver, self._curvature = space.factorization, solver, slack_curvature
        speed, n = space.curves.speed, self.matrix.variables
        self._unit = 1 / np.where(speed[:n] > 0, speed[:n], np.inf)
        self._slack_speed = speed[n:]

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
        solution = self._solver.estimate(rhs)
        solution[:n] *= self._unit
        solution[n:] = (residual[n:] + speed * solution[n:]) / self._curvature
        return solution


def _diagonal(space: TangentSpace, hessian_diagonal: Array | float, bend: Array) -> Array:
    """Return the diagonal a² W + |k r| of the Newton matrix, given that of W."""
    speed, n = space.curves.speed, space.iterate.x.size
    diagonal = np.zeros(speed.size)
    diagonal[:n] = speed[:n] ** 2 * hessian_diagonal
    diagonal[space.iterate.constraints.box.bounded_index] += bend
    return diagonal


def _diagonal_preconditioner(space: TangentSpace, diagonal: Array) -> LinearMap | None:
    """Return r ↦ D^(-1/2) P D^(-1/2) r, the inverse of a diagonal D on the tangent space.

    P projects in the rescaled variables, by one more factorisation. Return None if D is nearly
    a multiple of the identity.
    """
    speed, n = space.curves.speed, space.iterate.x.size
    moving = speed > 0
    largest = diagonal.max(where=moving, initial=0.0)
    if not TINY < largest < np.inf:
        return None
    judged = slice(n) if np.count_nonzero(moving[n:]) <= _FEW_OUTLIERS else slice(None)
    entries, is_moving = diagonal[judged], moving[judged]
    highest = entries.max(where=is_moving, initial=0.0)
    lowest = entries.min(where=is_moving, initial=np.inf)
    if highest <= _MIN_SPREAD * lowest:
        return None
    root = moving / np.sqrt(np.maximum(diagonal / largest, 1 / _MAX_SPREAD))
    factorization = space.iterate.factorize(speed * root)
    return lambda residual: root * factorization.split(root * residual)[0]
