"""Assemble a Jacobian from a backend's passes, sparse where that pays."""

from collections.abc import Callable

import numpy as np

from implicit_manifolds.common.arrays import Array, LinearMap, Matrix, unit_vector
from implicit_manifolds.derivatives.autodiff.backend import Passes
from implicit_manifolds.derivatives.sparsity.patterns import (
    PatternTracker,
    detect_pattern,
    is_sparse_enough,
)

_VERIFY_TOLERANCE = 1e-10
_ROWS_PER_BATCH = 256
# A pass for a column costs about this many passes for a row.
_FORWARD_PASS = 2


def detect_tracker(backend: Passes, x: Array, rows: int) -> PatternTracker | None:
    """Look for a pattern at `x`, which should have no special symmetry."""
    pattern = detect_pattern(backend.pullback(x), (rows, x.size))
    return PatternTracker(pattern) if pattern is not None and is_sparse_enough(pattern) else None


class AutodiffJacobian:
    """By one pass a colour of a pattern; or else a row or a column, whichever are fewer."""

    def __init__(
        self,
        backend: Passes,
        rows: int,
        require_dense_fits: Callable[[], None],
        tracker: PatternTracker | None,
    ) -> None:
        self._backend, self._rows, self._require_dense_fits = backend, rows, require_dense_fits
        self._tracker, self._has_forward = tracker, True

    def __call__(self, x: Array) -> Matrix:
        pullback = self._backend.pullback(x)
        if self._tracker is not None:
            matrix = self._tracker.matrix(
                pullback, lambda: self._backend.pushforward(x), _VERIFY_TOLERANCE
            )
            if matrix is not None:
                return matrix
            self._tracker = None
        self._require_dense_fits()
        if self._has_forward and self._rows > _FORWARD_PASS * (x.size + _FORWARD_PASS):
            try:
                push = self._backend.pushforward(x)
                return np.column_stack([push(unit_vector(x.size, i)) for i in range(x.size)])
            except Exception:  # it may need a second derivative that an operation lacks
                self._has_forward = False
        return self._row_by_row(pullback, x.size)

    def _row_by_row(self, pullback: LinearMap, columns: int) -> Array:
        rows = self._rows
        matrix = np.empty((rows, columns))
        for first in range(0, rows, _ROWS_PER_BATCH):
            count = min(_ROWS_PER_BATCH, rows - first)
            matrix[first : first + count] = pullback(np.eye(count, rows, first))
        return matrix
