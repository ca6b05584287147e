"""The KKT matrix by one sparse LDLᵀ, which never forms J Jᵀ."""

from dataclasses import dataclass

import numpy as np

from implicit_manifolds.common.arrays import (
    Array,
    Indices,
    Matrix,
    Sparse,
    as_sparse,
    row_of_entries,
    same_pattern,
    squares,
    sum_by_index,
    times,
    with_entries,
)
from implicit_manifolds.linalg.kkt import Blocks, DirectKkt
from implicit_manifolds.linalg.ldl import Ldl, PivotedLdl, SymmetricPattern

# The factorisation does not pivot. These shares of the diagonal keep it stable in any order.
_PRIMAL_SHIFT = 1e-10
_DUAL_SHIFT = 1e-10
# A smaller shift is less stable, but leaves refinement less to undo.
_FINE_DUAL_SHIFT = 1e-14
# With pivoting, the shift need only keep redundant rows from making the matrix singular.
_PIVOTED_SHIFT = 1e-16
# The dual shift and whether to pivot, from the quickest to the most accurate.
_SETTINGS = [(_DUAL_SHIFT, False), (_FINE_DUAL_SHIFT, False), (_DUAL_SHIFT, True)]


@dataclass(frozen=True)
class _Placing:
    """Where the entries of the `parts` of H, and last of J, go in a `pattern`.

    H is symmetric, so only the entries in `upper`, of one triangle, are given `slots`.
    """

    parts: list[Sparse]
    upper: Indices
    slots: Indices
    pattern: SymmetricPattern


class Analysis:
    """A KKT matrix's pattern and ordering, which widens to hold every entry that it is shown."""

    def __init__(self) -> None:
        self._last: _Placing | None = None

    def fits(self, hessians: tuple[Matrix, ...], jacobian: Matrix) -> bool:
        """Return whether these matrices need no wider pattern."""
        parts = list(map(as_sparse, (*hessians, jacobian)))
        return self._within(parts, may_widen=False) is not None

    def place(self, parts: list[Sparse]) -> _Placing:
        """Return where the entries of the parts of H, and last of J, go. It widens if it must."""
        placing = self._within(parts, may_widen=True)
        assert placing is not None
        return placing

    def _within(self, parts: list[Sparse], *, may_widen: bool) -> _Placing | None:
        last = self._last
        if last and len(parts) == len(last.parts) and all(map(same_pattern, parts, last.parts)):
            return last
        rows, columns = triangle_entries(parts[:-1], parts[-1])
        upper = np.flatnonzero(rows >= columns)
        rows, columns = rows[upper], columns[upper]
        if last is not None and (slots := last.pattern.find(rows, columns)) is not None:
            self._last = _Placing(parts, upper, slots, last.pattern)
        elif may_widen:
            size = sum(parts[-1].shape)
            pattern = (
                last.pattern.widened(rows, columns)
                if last
                else SymmetricPattern(rows, columns, size)
            )
            # In a widened pattern, the slots of the new entries come last.
            slots = pattern.slots[pattern.slots.size - rows.size :]
            self._last = _Placing(parts, upper, slots, pattern)
        else:
            return None
        return self._last


class SparseKkt(DirectKkt):
    """Solves by a regularised sparse LDLᵀ, which pivots only if refinement leaves a poor result."""

    def __init__(self, analysis: Analysis | None = None) -> None:
        self.analysis = analysis or Analysis()
        self._ldl: Ldl | None = None
        self._pivoted: PivotedLdl | None = None
        self._is_pivoting = False
        self._dual_shift = _DUAL_SHIFT

    def load(self, blocks: Blocks) -> None:
        parts = [*map(as_sparse, blocks.matrices), as_sparse(blocks.jacobian.matrix)]
        placing = self.analysis.place(parts)
        self._pattern = pattern = placing.pattern
        diagonal, n = pattern.diagonal_slots, blocks.primal.size
        terms = np.concatenate([part.data for part in parts])[placing.upper]
        self._data = sum_by_index(placing.slots, terms, pattern.identity.nnz)
        self._diagonal = self._data[diagonal] + np.concatenate([blocks.primal, -blocks.dual])
        self._data[diagonal] = 0.0
        self._triangle = with_entries(pattern.identity, self._data)
        self._mirror = with_entries(pattern.mirror, self._data)
        self._curvature = np.maximum(np.abs(self._diagonal[:n]), blocks.floor)
        self._squares, self._dual = squares(parts[-1]), blocks.dual

    def factorize(self, shift: Array) -> bool:
        n = shift.size
        curvature = self._curvature + shift
        schur_diagonal = times(self._squares, 1 / curvature)
        schur_diagonal[schur_diagonal == 0] = 1.0
        self.weights = 1 / np.sqrt(np.concatenate([curvature, schur_diagonal + self._dual]))
        self._shift, self._shifted = shift, self._diagonal.copy()
        self._shifted[:n] += shift
        data = self._data.copy()
        if self._is_pivoting:
            data[self._pattern.diagonal_slots] = np.concatenate(
                [self._shifted[:n], -np.maximum(self._dual, _PIVOTED_SHIFT * schur_diagonal)]
            )
            if self._pivoted is None or self._pivoted.pattern is not self._pattern:
                self._pivoted = PivotedLdl(self._pattern)
            if (positive := self._pivoted.factorize(data, self.weights)) is not None:
                return positive == n
            self._is_pivoting = False
        data[self._pattern.diagonal_slots] = np.concatenate(
            [
                self._shifted[:n] + _PRIMAL_SHIFT * curvature,
                -np.maximum(self._dual, self._dual_shift * schur_diagonal),
            ]
        )
        self._ldl = None  # frees the solver, which holds the ordering
        self._ldl = Ldl(self._pattern, data)
        return not self._ldl.has_failed and np.count_nonzero(self._ldl.pivots > 0) == n

    def estimate(self, rhs: Array) -> Array:
        if self._is_pivoting and self._pivoted is not None:
            return self._pivoted.solve(rhs)
        assert self._ldl is not None
        return self._ldl.solve(rhs)

    def times(self, vector: Array) -> Array:
        product = times(self._triangle, vector)
        product += times(self._mirror, vector)
        product += self._shifted * vector
        return product

    def sharpen(self) -> bool:
        """Try less regularisation, and then pivoting. A factor of the wrong inertia is skipped."""
        before = self._dual_shift, self._is_pivoting
        for setting in _SETTINGS[_SETTINGS.index(before) + 1 :]:
            self._dual_shift, self._is_pivoting = setting
            if self.factorize(self._shift) and self._is_pivoting == setting[1]:
                return True
        if before != _SETTINGS[-1]:
            self._dual_shift, self._is_pivoting = before
            self.factorize(self._shift)
        return False


def triangle_entries(hessians: list[Sparse], jacobian: Sparse) -> tuple[Indices, Indices]:
    """Return the row and the column of each stored entry, with J below H."""
    rows = [*map(row_of_entries, hessians), jacobian.shape[1] + row_of_entries(jacobian)]
    return np.concatenate(rows), np.concatenate([part.indices for part in (*hessians, jacobian)])
