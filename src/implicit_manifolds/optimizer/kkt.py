"""A sparse factorisation of the KKT matrix, as a preconditioner that is close to exact.

It is used only while it is cheaper than the CG iterations that it saves, which is judged from the
pattern before anything is factorised.
"""

import numpy as np
import scipy.sparse as sp

from implicit_manifolds.arrays import (
    Array,
    LinearMap,
    Sparse,
    row_of_entries,
    same_pattern,
    sum_by_index,
)
from implicit_manifolds.derivatives.hessian import Hessian
from implicit_manifolds.derivatives.sparsity import PatternTracker, detect_pattern
from implicit_manifolds.geometry.factorization import Factorization, inverse_lengths
from implicit_manifolds.geometry.frame import Frame
from implicit_manifolds.geometry.ldl import Ldl, SymmetricPattern
from implicit_manifolds.optimizer.fill import factorization_cost, least_cost
from implicit_manifolds.optimizer.model import Progress

# CG iterations after which a sparse Hessian, or one known by products, is worth a look.
_PATIENCE = 100
_FEW_ENTRIES_A_ROW = 12
_MAX_DENSE_ROWS = 32
_DUAL_SHIFT = 1e-10
_SHIFTS = (1e-12, 1e-9, 1e-6, 1e-4, 1e-2, 1.0, 1e2)


def own_diagonal(frame: Frame, hessian_diagonal: Array | float | None, bend: Array) -> Array:
    """The diagonal a² W + |k r| of the Newton matrix, given that of W."""
    speed, n = frame.curves.speed, frame.linearization.x.size
    diagonal = np.zeros(speed.size)
    if hessian_diagonal is not None:
        diagonal[:n] = speed[:n] ** 2 * hessian_diagonal
    diagonal[frame.linearization.system.box.bounded_index] += bend
    return diagonal


class SparseKkt:
    def __init__(self, progress: Progress) -> None:
        self._progress = progress
        self._slowest, self._least_cost = 0, 0.0
        self._structure: _Structure | None = None
        self._tracker: PatternTracker | None = None
        self._is_hopeless = False

    def preconditioner(
        self, frame: Frame, hessian: Hessian, bend: Array, floor: float
    ) -> LinearMap | None:
        self._slowest = max(self._slowest, self._progress.cg_iterations)
        if not self._is_promising(frame, hessian):
            return None
        matrices = self._sparse_terms(hessian, frame.linearization.x.size)
        if matrices is None:
            self._is_hopeless = True
            return None
        if self._slowest > _PATIENCE and self._structure is None:
            self._least_cost = self._least_cost or max(map(least_cost, matrices))
            if self._least_cost > self._slowest:
                return None
        parts = [*matrices, sp.csr_array(frame.factorization.matrix.scaled)]
        if self._structure is None or not self._structure.fits(parts):
            self._structure = _Structure(parts)
        if self._structure.cost_in_cg_iterations > max(self._slowest, _PATIENCE):
            return None
        return self._structure.preconditioner(
            frame, parts, own_diagonal(frame, hessian.diagonal, bend), floor
        )

    def _is_promising(self, frame: Frame, hessian: Hessian) -> bool:
        jacobian, n = frame.linearization.jacobian, frame.linearization.x.size
        is_dense = isinstance(jacobian, np.ndarray)
        if self._is_hopeless or (is_dense and jacobian.shape[0] > _MAX_DENSE_ROWS):
            return False
        if not (hessian.matrices or hessian.products):
            return False  # the diagonal preconditioner is exact
        if self._slowest > _PATIENCE:
            return not any(isinstance(matrix, np.ndarray) for matrix in hessian.matrices)
        return hessian.is_sparse and sum(m.size for m in hessian.matrices) <= _FEW_ENTRIES_A_ROW * n

    def _sparse_terms(self, hessian: Hessian, size: int) -> list[Sparse] | None:
        """The Hessian's matrices, with its products turned into one more by colouring."""
        terms = [matrix for matrix in hessian.matrices if not isinstance(matrix, np.ndarray)]
        if not hessian.products:
            return terms

        def product(vector: Array) -> Array:
            self._progress.counts.hessian_products += 1
            return Hessian(products=hessian.products)(vector)

        def pullback(seeds: Array) -> Array:
            return product(seeds[0])[None]

        if self._tracker is None:
            if (pattern := detect_pattern(pullback, (size, size))) is None:
                return None
            self._tracker = PatternTracker(pattern, tolerance=1e-3)
        recovered = self._tracker.matrix(pullback, lambda: product)
        return None if recovered is None else [*terms, recovered]


class _Structure:
    """The pattern of [[H, Aᵀ], [A, -D]], with the slacks eliminated into the diagonal D.

    `parts` are the terms of the Hessian, and last the scaled Jacobian.
    """

    def __init__(self, parts: list[Sparse]) -> None:
        self._parts = parts
        *terms, jacobian = parts
        self._height, self._width = jacobian.shape
        rows = np.concatenate([row_of_entries(term) for term in terms])
        columns = np.concatenate([term.indices for term in terms])
        self._upper = np.flatnonzero(rows <= columns)
        self._rows, self._columns = rows[self._upper], columns[self._upper]
        self._jacobian_rows = row_of_entries(jacobian)
        self._positions = (
            np.r_[self._rows, self._width + self._jacobian_rows],
            np.r_[self._columns, jacobian.indices],
        )
        self.cost_in_cg_iterations = factorization_cost(*self._positions, self._width, self._height)
        self._pattern: SymmetricPattern | None = None

    def fits(self, parts: list[Sparse]) -> bool:
        return len(parts) == len(self._parts) and all(map(same_pattern, parts, self._parts))

    def preconditioner(
        self, frame: Frame, parts: list[Sparse], diagonal: Array, floor: float
    ) -> LinearMap | None:
        n, speed = self._width, frame.curves.speed
        curvature = np.concatenate([term.data for term in parts[:-1]])[self._upper]
        curvature *= speed[self._rows] * speed[self._columns]

        # Equilibrate, so that the shifts mean the same for every variable and every row.
        weight = np.abs(diagonal)
        for index in (self._rows, self._columns):
            weight += sum_by_index(index, np.abs(curvature), speed.size)
        if not 0 < weight.max() < np.inf:
            return None
        raised = np.maximum(weight, max(floor, 1e-14 * weight.max()))
        diagonal, unit = diagonal + (raised - weight), 1 / np.sqrt(raised)
        normals, slack = parts[-1].data * unit[parts[-1].indices], speed[n:] * unit[n:]
        row_unit = inverse_lengths(
            sum_by_index(self._jacobian_rows, normals**2, self._height) + slack**2
        )
        terms = np.concatenate(
            [
                curvature * unit[self._rows] * unit[self._columns],
                normals * row_unit[self._jacobian_rows],
            ]
        )
        slack, diagonal = slack * row_unit, diagonal * unit**2
        for shift in _SHIFTS:
            shifted = diagonal + shift
            if (ldl := self._factorize(terms, shifted, slack)) is not None:
                return KktSolver(
                    frame.factorization, ldl, (unit * (speed > 0), row_unit), (slack, shifted[n:])
                )
        return None

    def _factorize(self, terms: Array, diagonal: Array, slack: Array) -> Ldl | None:
        """None unless the Hessian is positive definite on the tangent space, by the inertia."""
        n = self._width
        if self._pattern is None:
            self._pattern = SymmetricPattern(*self._positions, n + self._height)
        dual = slack**2 / diagonal[n:] + _DUAL_SHIFT
        ldl = self._pattern.factorize(terms, np.concatenate([diagonal[:n], -dual]))
        pivots = ldl.pivots()
        return ldl if np.count_nonzero(pivots > 0) == n and np.isfinite(pivots).all() else None


class KktSolver(Factorization):
    """Calling it preconditions a residual. As a factorisation, it corrects in the Hessian's norm.

    The shortest Euclidean correction of a long chain bends its end links sharply, and a retraction
    along it diverges. The Hessian's norm charges for such bends.
    """

    def __init__(
        self,
        plain: Factorization,
        ldl: Ldl,
        units: tuple[Array, Array],
        slacks: tuple[Array, Array],
    ) -> None:
        super().__init__(plain.matrix)
        self._plain, self._ldl = plain, ldl
        (self._unit, self._row_unit), (self._slack, self._slack_diagonal) = units, slacks

    def __call__(self, residual: Array) -> Array:
        return self._plain.project(self._solve(self._unit * residual, 0.0))

    def solve(self, rhs: Array) -> Array:
        return self._plain.solve(rhs)

    def min_norm(self, rhs: Array) -> Array:
        return self._solve(np.zeros(self._unit.size), self._row_unit * rhs)

    def _solve(self, forces: Array, rows: Array | float) -> Array:
        n, slack, diagonal = self.matrix.variables, self._slack, self._slack_diagonal
        solution = self._ldl.solve(
            np.concatenate([forces[:n], rows + slack * forces[n:] / diagonal])
        )
        solution[n:] = (forces[n:] + slack * solution[n:]) / diagonal
        return self._unit * solution
