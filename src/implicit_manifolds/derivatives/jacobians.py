"""Assemble Jacobians from autodiff passes or from differences, sparse where that pays."""

from collections.abc import Callable

import numpy as np
import scipy.sparse as sp

from implicit_manifolds.arrays import (
    Array,
    LinearMap,
    Matrix,
    Sparse,
    row_of_entries,
    unit_vector,
    with_entries,
)
from implicit_manifolds.derivatives.backend import Backend
from implicit_manifolds.derivatives.colouring import colour_rows
from implicit_manifolds.derivatives.differences import Differences
from implicit_manifolds.derivatives.sparsity import ColouredPattern, PatternTracker, detect_pattern
from implicit_manifolds.errors import InputError

# Below these sizes a pass for each row is cheap, and the SVD is the safer factorisation.
_MIN_SPARSE_ROWS = 32
_MIN_SPARSE_ENTRIES = 10_000
_VERIFY_TOLERANCE = 1e-10
_DIFFERENCE_TOLERANCE = 1e-6
_ROWS_PER_BATCH = 256


def is_worth_detecting(rows: int, columns: int) -> bool:
    return rows >= _MIN_SPARSE_ROWS and rows * columns >= _MIN_SPARSE_ENTRIES


def _is_sparse(pattern: Sparse) -> bool:
    return 4 * pattern.nnz <= pattern.shape[0] * pattern.shape[1]


class AutodiffJacobian:
    """Jacobians by one pass a row, or by one pass a colour of a detected pattern."""

    def __init__(self, backend: Backend, rows: int, require_dense_fits: Callable[[], None]) -> None:
        self._backend, self._rows, self._require_dense_fits = backend, rows, require_dense_fits
        self._tracker: PatternTracker | None = None

    def detect_sparsity(self, x: Array) -> None:
        """Look for a pattern at `x`, which should have no special symmetry."""
        pattern = detect_pattern(self._backend.pullback(x), (self._rows, x.size))
        if pattern is not None and _is_sparse(pattern):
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
        self._require_dense_fits()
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
        unit = unit_vector(x.size, column)
        true = self._backend.pushforward(x)(unit)
        missing = np.flatnonzero((np.abs(true) > 0) & (self._coloured.pattern @ unit == 0))
        if missing.size:
            raise _incomplete(self._name, missing[0], column)


def _incomplete(name: str, row: int, column: int) -> InputError:
    return InputError(
        f"The sparsity pattern of {name} lacks entry ({row}, {column}), where the Jacobian is not "
        "zero. Add it, or leave the pattern out."
    )


class DifferenceJacobian:
    """Jacobians by a difference for each column, or for each colour of a pattern."""

    def __init__(
        self,
        differences: Differences,
        name: str,
        require_dense_fits: Callable[[], None],
        pattern: Sparse | None,
    ) -> None:
        self._differences, self._require_dense_fits = differences, require_dense_fits
        self._name, self._is_detected = name, False
        self._use(pattern)

    def detect_sparsity(self, x: Array, rows: int) -> None:
        pattern = self._detected(self._differences.at(x)[0], (rows, x.size))
        if pattern is not None and _is_sparse(pattern):
            self._is_detected = True
            self._use(pattern)

    def __call__(self, x: Array) -> Matrix:
        change, step = self._differences.at(x)
        divisor = np.where(step == 0, np.inf, step)
        if (changes := self._sparse_changes(change)) is not None:
            return with_entries(changes, changes.data / divisor[changes.indices])
        self._require_dense_fits()
        return np.column_stack([change(unit_vector(x.size, j)) for j in range(x.size)]) / divisor

    def _sparse_changes(self, change: LinearMap) -> Sparse | None:
        """The pattern is verified at every point. A detected one is widened if it proves short."""
        if self._pattern is None:
            return None
        changes = self._filled(self._pattern, change)
        if _is_complete(changes, change):
            return changes
        found = self._detected(change, changes.shape)
        if not self._is_detected:
            self._require_within(found, self._pattern)
            return changes
        widened = None if found is None else sp.csr_array(found + self._pattern)
        self._use(widened)
        return None if widened is None else self._filled(widened, change)

    def _require_within(self, found: Sparse | None, given: Sparse) -> None:
        if found is not None:
            rows, columns = (found - found.multiply(given.sign())).nonzero()
            if rows.size:
                raise _incomplete(self._name, rows[0], columns[0])

    def _use(self, pattern: Sparse | None) -> None:
        self._pattern = pattern
        if pattern is not None:
            self._rows = row_of_entries(pattern)
            self._colours = colour_rows(pattern.indices, self._rows, pattern.T.shape)

    def _filled(self, pattern: Sparse, change: LinearMap) -> Sparse:
        data = np.empty(pattern.nnz)
        for colour in range(self._colours.max() + 1):
            group = self._colours == colour
            mine = group[pattern.indices]
            data[mine] = change(group.astype(float))[self._rows[mine]]
        return with_entries(pattern, data)

    @staticmethod
    def _detected(change: LinearMap, shape: tuple[int, int]) -> Sparse | None:
        transposed = detect_pattern(lambda seeds: change(seeds[0] / 2)[None], (shape[1], shape[0]))
        return None if transposed is None else sp.csr_array(transposed.T)


def _is_complete(changes: Sparse, change: LinearMap) -> bool:
    """Whether one more difference, along every variable at once, agrees with the columns."""
    weights = np.random.default_rng(1).uniform(0.5, 1, changes.shape[1])
    size = with_entries(changes, np.abs(changes.data)) @ weights
    return bool((np.abs(change(weights) - changes @ weights) <= _DIFFERENCE_TOLERANCE * size).all())
