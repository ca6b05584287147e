"""The saddle-point matrix by one sparse LDLᵀ, which never forms J Jᵀ."""

import numpy as np
import scipy.sparse as sp
from scipy.sparse.linalg import SuperLU, splu

from implicit_manifolds.common.arrays import (
    Array,
    Indices,
    Sparse,
    row_of_entries,
    same_pattern,
    sum_by_index,
    times,
)
from implicit_manifolds.linalg.ldl import Ldl, SymmetricPattern
from implicit_manifolds.linalg.saddle.interface import Blocks, DirectSaddle

# The factorisation does not pivot. These shares of the diagonal keep it stable in any order.
_PRIMAL_SHIFT = 1e-10
_DUAL_SHIFT = 1e-10
_PIVOTED_SHIFT = 1e-16


class SparseSaddle(DirectSaddle):
    """The ordering is kept for as long as the entries fall within all that were seen before."""

    def __init__(self) -> None:
        self._parts: list[Sparse] = []
        self._pattern: SymmetricPattern | None = None
        self._ldl: Ldl | None = None
        self._lu: SuperLU | None = None
        self._is_pivoting = False

    def load(self, blocks: Blocks) -> None:
        parts = [*map(as_sparse, blocks.matrices), as_sparse(blocks.jacobian)]
        if len(parts) != len(self._parts) or not all(map(same_pattern, parts, self._parts)):
            self._locate(parts)
        assert self._pattern is not None
        jacobian, diagonal, n = parts[-1], self._pattern.diagonal_slots, blocks.primal.size
        terms = np.concatenate([part.data for part in parts])[self._upper]
        self._data = sum_by_index(self._slots, terms, self._pattern.identity.nnz)
        self._diagonal = self._data[diagonal] + np.concatenate([blocks.primal, -blocks.dual])
        self._data[diagonal] = 0.0
        self._triangle.data = self._mirror.data = self._data
        self._curvature = np.maximum(np.abs(self._diagonal[:n]), blocks.floor)
        self._squares.data, self._dual = np.square(jacobian.data), blocks.dual

    def factorize(self, shift: Array) -> bool:
        assert self._pattern is not None
        n, curvature = shift.size, self._curvature + shift
        reach = self._squares @ (1 / curvature)
        reach[reach == 0] = 1.0
        self.weights = 1 / np.sqrt(np.concatenate([curvature, reach + self._dual]))
        self._shifted = self._diagonal.copy()
        self._shifted[:n] += shift
        data = self._data.copy()
        data[self._pattern.diagonal_slots] = np.concatenate(
            [
                self._shifted[:n] + _PRIMAL_SHIFT * curvature,
                -np.maximum(self._dual, _DUAL_SHIFT * reach),
            ]
        )
        self._ldl = self._lu = None  # frees the solver, which holds the ordering
        self._ldl = Ldl(self._pattern, data)
        pivots = self._ldl.pivots()
        return np.count_nonzero(pivots > 0) == n and bool(np.isfinite(pivots).all())

    def estimate(self, rhs: Array) -> Array:
        if self._is_pivoting:
            self._lu = self._lu or self._pivoted()
            return self.weights * self._lu.solve(self.weights * rhs)
        assert self._ldl is not None
        return self._ldl.solve(rhs)

    def times(self, vector: Array) -> Array:
        product = times(self._triangle, vector)
        product += times(self._mirror, vector)
        product += self._shifted * vector
        return product

    def sharpen(self) -> bool:
        """From now on the LDLᵀ gives only the inertia, and SuperLU, which pivots, solves."""
        was_pivoting, self._is_pivoting = self._is_pivoting, True
        return not was_pivoting

    def _pivoted(self) -> SuperLU:
        scale = sp.diags_array(self.weights)
        signs = np.where(np.arange(self.weights.size) < self._curvature.size, 1.0, -1.0)
        diagonal = sp.diags_array(self._shifted * self.weights**2 + _PIVOTED_SHIFT * signs)
        return splu(sp.csc_array(scale @ (self._triangle + self._mirror) @ scale + diagonal))

    def _locate(self, parts: list[Sparse]) -> None:
        *hessians, jacobian = parts
        rows, columns = triangle_entries(hessians, jacobian)
        upper = np.flatnonzero(rows >= columns)
        self._parts, self._upper = parts, upper
        rows, columns, size = rows[upper], columns[upper], sum(jacobian.shape)
        if self._pattern is None:
            self._pattern = SymmetricPattern(rows, columns, size)
        elif self._pattern.find(rows, columns) is None:
            self._pattern = self._pattern.widened(rows, columns)
        slots = self._pattern.find(rows, columns)
        assert slots is not None
        self._slots, self._squares = slots, jacobian.copy()
        self._triangle = self._pattern.identity.copy()
        self._mirror = self._triangle.T


def triangle_entries(hessians: list[Sparse], jacobian: Sparse) -> tuple[Indices, Indices]:
    """The row and the column of each stored entry, with J below H."""
    rows = [*map(row_of_entries, hessians), jacobian.shape[1] + row_of_entries(jacobian)]
    return np.concatenate(rows), np.concatenate([part.indices for part in (*hessians, jacobian)])


def as_sparse(matrix: Array | Sparse) -> Sparse:
    return sp.csr_array(matrix) if isinstance(matrix, np.ndarray) else matrix
