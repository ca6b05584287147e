"""Assemble, factorise and solve the sparse KKT matrix of one Newton step."""

import numpy as np

from implicit_manifolds.common.arrays import (
    Array,
    Sparse,
    inverse_lengths,
    row_of_entries,
    same_pattern,
    sum_by_index,
)
from implicit_manifolds.geometry.frame import Frame
from implicit_manifolds.linalg.fill import predict_fill
from implicit_manifolds.linalg.gram.interface import Factorization
from implicit_manifolds.linalg.ldl import Ldl, SymmetricPattern

_DUAL_SHIFT = 1e-10
# Added to the Hessian, one after the other, until it is positive definite on the tangent space.
_SHIFTS = (1e-12, 1e-9, 1e-6, 1e-4, 1e-2, 1.0, 1e2)


class KktStructure:
    """The pattern of [[H, Aᵀ], [A, -D]], with the slacks eliminated into the diagonal D.

    `parts` are the terms of the Hessian, and last the scaled Jacobian. A cost below `enough` CG
    iterations need not be predicted more closely.
    """

    def __init__(self, parts: list[Sparse], enough: float) -> None:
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
        size = self._width + self._height
        iteration = 4 * self._positions[0].size + 20 * size
        fill = predict_fill(*self._positions, size, enough * iteration)
        self.cost_in_cg_iterations = fill.work / iteration
        self._pattern: SymmetricPattern | None = None

    def fits(self, parts: list[Sparse]) -> bool:
        return len(parts) == len(self._parts) and all(map(same_pattern, parts, self._parts))

    def preconditioner(
        self, frame: Frame, parts: list[Sparse], diagonal: Array, floor: float
    ) -> "KktSolver | None":
        n, speed = self._width, frame.curves.speed
        curvature = np.concatenate([term.data for term in parts[:-1]])[self._upper]
        curvature *= speed[self._rows] * speed[self._columns]
        weight = self._row_weights(curvature, diagonal)
        if not 0 < weight.max() < np.inf:
            return None
        # Equilibrate, so that the shifts mean the same for every variable and every row.
        raised = np.maximum(weight, max(floor, 1e-14 * weight.max()))
        diagonal, unit = diagonal + (raised - weight), 1 / np.sqrt(raised)
        curvature *= unit[self._rows] * unit[self._columns]
        normals, slack = parts[-1].data * unit[parts[-1].indices], speed[n:] * unit[n:]
        row_unit = inverse_lengths(
            sum_by_index(self._jacobian_rows, normals**2, self._height) + slack**2
        )
        terms = np.concatenate([curvature, normals * row_unit[self._jacobian_rows]])
        slack, diagonal = slack * row_unit, diagonal * unit**2
        for shift in _SHIFTS:
            shifted = diagonal + shift
            if (ldl := self._factorize(terms, shifted, slack)) is not None:
                return KktSolver(
                    frame.factorization, ldl, (unit * (speed > 0), row_unit), (slack, shifted[n:])
                )
        return None

    def _row_weights(self, curvature: Array, diagonal: Array) -> Array:
        weight = np.abs(diagonal)
        for index in (self._rows, self._columns):
            weight += sum_by_index(index, np.abs(curvature), diagonal.size)
        return weight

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
