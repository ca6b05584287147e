"""Decide when a sparse KKT factorisation, which is close to exact, should precondition CG.

It is used only while it is cheaper than the CG iterations that it saves, which is judged from the
pattern before anything is factorised.
"""

import numpy as np
import scipy.sparse as sp

from implicit_manifolds.common.arrays import (
    Array,
    Sparse,
)
from implicit_manifolds.derivatives.hessian import Hessian
from implicit_manifolds.derivatives.sparsity.hessians import HessianRecovery
from implicit_manifolds.geometry.frame import Frame
from implicit_manifolds.optimizer.context import Context
from implicit_manifolds.optimizer.newton.sparse_kkt import KktSolver, KktStructure

# CG iterations after which a sparse Hessian, or one known by products, is worth a look.
_PATIENCE = 100
_FEW_ENTRIES_A_ROW = 12
_MAX_DENSE_ROWS = 32


def own_diagonal(frame: Frame, hessian_diagonal: Array | float | None, bend: Array) -> Array:
    """The diagonal a² W + |k r| of the Newton matrix, given that of W."""
    speed, n = frame.curves.speed, frame.linearization.x.size
    diagonal = np.zeros(speed.size)
    if hessian_diagonal is not None:
        diagonal[:n] = speed[:n] ** 2 * hessian_diagonal
    diagonal[frame.linearization.system.box.bounded_index] += bend
    return diagonal


class SparseKkt:
    def __init__(self, context: Context) -> None:
        self._context = context
        self._structure: KktStructure | None = None
        self._recovery: HessianRecovery | None = None
        self._next_look = self._slowest = 0

    def solver(
        self, frame: Frame, hessian: Hessian, bend: Array, floor: float, slowest: int
    ) -> KktSolver | None:
        """`slowest` is the most iterations that CG has taken."""
        self._slowest = slowest
        if not self._is_promising(frame, hessian):
            return None
        matrices = self._sparse_terms(hessian, frame.linearization.x.size)
        if matrices is None:
            self._recovery, self._next_look = None, 4 * self._slowest
            return None
        parts = [*matrices, sp.csr_array(frame.factorization.matrix.scaled)]
        if self._structure is None or not self._structure.fits(parts):
            self._structure = KktStructure(parts, _PATIENCE)
        if self._structure.cost_in_cg_iterations > max(self._slowest, _PATIENCE):
            return None
        return self._structure.preconditioner(
            frame, parts, own_diagonal(frame, hessian.diagonal, bend), floor
        )

    def _is_promising(self, frame: Frame, hessian: Hessian) -> bool:
        jacobian, n = frame.linearization.jacobian, frame.linearization.x.size
        is_dense = isinstance(jacobian, np.ndarray)
        if self._slowest < self._next_look or (is_dense and jacobian.shape[0] > _MAX_DENSE_ROWS):
            return False
        if not (hessian.matrices or hessian.products):
            return False  # the diagonal preconditioner is exact
        if self._slowest > _PATIENCE:
            return not any(isinstance(matrix, np.ndarray) for matrix in hessian.matrices)
        return hessian.is_sparse and sum(m.size for m in hessian.matrices) <= _FEW_ENTRIES_A_ROW * n

    def _sparse_terms(self, hessian: Hessian, size: int) -> list[Sparse] | None:
        """The Hessian's matrices, with its products turned into one more by colouring."""
        if self._recovery is None or not hessian.products:
            count = self._context.counts.add_product
            self._recovery = HessianRecovery(
                size, self._context.deadline, count, 0, 2 * self._slowest
            )
        found = self._recovery(hessian)
        terms = [matrix for matrix in found.matrices if not isinstance(matrix, np.ndarray)]
        return None if found.products else terms
