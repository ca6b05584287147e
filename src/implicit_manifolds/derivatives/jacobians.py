"""Assemble Jacobians from an autodiff backend, sparse where that pays."""

import numpy as np

from implicit_manifolds.arrays import Array, LinearMap, Matrix, Sparse
from implicit_manifolds.derivatives.backend import Backend
from implicit_manifolds.derivatives.sparsity import ColouredPattern, PatternTracker, detect_pattern
from implicit_manifolds.errors import InputError
from implicit_manifolds.validation import require_dense_fits

# Below these sizes a pass for each row is cheap, and the SVD is the safer factorisation.
_MIN_SPARSE_ROWS = 32
_MIN_SPARSE_ENTRIES = 10_000
_VERIFY_TOLERANCE = 1e-10
_ROWS_PER_BATCH = 256


class AutodiffJacobian:
    """Jacobians by one pass a row, or by one pass a colour of a detected pattern."""

    def __init__(self, backend: Backend, name: str, rows: int, dense_limit: float) -> None:
        self._backend, self._name, self._rows = backend, name, rows
        self._dense_limit = dense_limit
        self._tracker: PatternTracker | None = None

    def detect_sparsity(self, x: Array) -> None:
        """Look for a pattern at `x`, which should have no special symmetry."""
        shape = (self._rows, x.size)
        if self._rows < _MIN_SPARSE_ROWS or self._rows * x.size < _MIN_SPARSE_ENTRIES:
            return
        pattern = detect_pattern(self._backend.pullback(x), shape)
        if pattern is not None and 4 * pattern.nnz <= self._rows * x.size:
            self._tracker = PatternTracker(pattern, _VERIFY_TOLERANCE)

    def __call__(self, x: Array) -> Matrix:
        pullback = self._backend.pullback(x)
        if self._tracker is not None:
            matrix = self._tracker.matrix(pullback, lambda: self._backend.pushforward(x))
            if matrix is not None:
                return matrix
            self._tracker = None
        return self._row_by_row(pullback, x.size)

    def _row_by_row(self, pullback: LinearMap, columns: int) -> Array:
        rows = self._rows
        require_dense_fits(rows, columns, self._dense_limit, f"The Jacobian of {self._name}")
        matrix = np.empty((rows, columns))
        for first in range(0, rows, _ROWS_PER_BATCH):
            count = min(_ROWS_PER_BATCH, rows - first)
            matrix[first : first + count] = pullback(np.eye(count, rows, first))
        return matrix


class PatternJacobian:
    """Jacobians on the user's pattern, which is verified at every point."""

    def __init__(self, backend: Backend, name: str, pattern: Sparse) -> None:
        self._backend, self._name = backend, name
        self._coloured = ColouredPattern(pattern)

    def __call__(self, x: Array) -> Matrix:
        pullback = self._backend.pullback(x)
        matrix = self._coloured.fill(pullback, lambda: self._backend.pushforward(x))
        wrong = self._coloured.wrong_columns(matrix, pullback, _VERIFY_TOLERANCE)
        for column in np.flatnonzero(wrong)[:3]:
            self._require_complete(x, int(column))
        return matrix

    def _require_complete(self, x: Array, column: int) -> None:
        """Rounding can also fail the verification, so read the column itself before refusing."""
        unit = np.eye(1, x.size, column)[0]
        true = self._backend.pushforward(x)(unit)
        missing = np.flatnonzero((np.abs(true) > 0) & (self._coloured.pattern @ unit == 0))
        if missing.size:
            raise InputError(
                f"The sparsity pattern of {self._name} lacks entry ({missing[0]}, {column}), "
                "where the Jacobian is not zero. Add it, or leave the pattern out."
            )
