"""Find a matrix's sparsity pattern from products with it, and then its entries from a few more.

Both work on a pullback, the map from rows of weights S to S J. Rows of J that share no column
share a pass. A crowded column would force every row into a pass of its own, so it is read by one
forward product instead.
"""

from collections.abc import Callable

import numpy as np
import scipy.sparse as sp

from implicit_manifolds.arrays import (
    Array,
    Indices,
    LinearMap,
    Mask,
    Sparse,
    row_of_entries,
    unit_vector,
    with_entries,
)
from implicit_manifolds.derivatives.colouring import colour_rows

_CROWDED_COLUMN = 64
_MAX_CROWDED_COLUMNS = 32
_SPLIT = 4
# A matrix that is still full when cut into this many groups of rows is taken to be dense.
_TELLING_GROUPS = 15


def _pattern(rows: Indices, columns: Indices, shape: tuple[int, int]) -> Sparse:
    return sp.csr_array((np.ones(rows.size), (rows, columns)), shape=shape)


def detect_pattern(
    pullback: LinearMap, shape: tuple[int, int], max_passes: int = 8000
) -> Sparse | None:
    """The entries that are non-zero at this point, or None if that would take too many passes.

    The rows start as one group. Each level splits every group, and asks which parts touch the
    columns that the whole touched. That takes O(log m) passes for each colour.
    """
    height, width = shape
    weights = np.random.default_rng(0).uniform(1, 2, height)
    groups: Indices = np.zeros(width, dtype=np.intp)
    columns: Indices = np.arange(width)
    crowded = np.zeros(width, dtype=bool)
    for level in reversed(range(int(np.ceil(np.log(max(height, 2)) / np.log(_SPLIT) + 1e-9)))):
        span = _SPLIT**level
        parts = np.arange(height) // span
        colours = colour_rows(groups, columns, (int(parts[-1]) // _SPLIT + 1, width))
        passes = _SPLIT * (int(colours.max()) + 1)
        if passes * (level + 1) > max_passes:  # finer levels seldom need fewer colours
            return None
        max_passes -= passes
        groups, columns = _split_groups(pullback, weights, parts, colours, groups, columns)
        if parts[-1] >= _TELLING_GROUPS and groups.size > 0.9 * (parts[-1] + 1) * width:
            return None
        crowded |= np.bincount(columns, minlength=width) > _CROWDED_COLUMN
        if crowded.sum() > _MAX_CROWDED_COLUMNS:
            return None
        groups, columns = groups[~crowded[columns]], columns[~crowded[columns]]
    full_rows, full_columns = np.meshgrid(np.arange(height), np.flatnonzero(crowded))
    return _pattern(np.r_[groups, full_rows.ravel()], np.r_[columns, full_columns.ravel()], shape)


def _split_groups(
    pullback: LinearMap,
    weights: Array,
    parts: Indices,
    colours: Indices,
    groups: Indices,
    columns: Indices,
) -> tuple[Indices, Indices]:
    passes = colours[parts // _SPLIT] * _SPLIT + parts % _SPLIT
    found_groups, found_columns = [groups[:0]], [columns[:0]]
    for number in np.unique(passes):
        touched = pullback((weights * (passes == number))[None])[0] != 0
        hit = (colours[groups] == number // _SPLIT) & touched[columns]
        found_groups.append(groups[hit] * _SPLIT + number % _SPLIT)
        found_columns.append(columns[hit])
    found = np.concatenate(found_groups)
    exists = found <= parts[-1]
    return found[exists], np.concatenate(found_columns)[exists]


class ColouredPattern:
    """A pattern, with the passes that fill it."""

    def __init__(self, pattern: Sparse) -> None:
        self.pattern = pattern
        height, width = pattern.shape
        self._rows, columns = row_of_entries(pattern), pattern.indices
        crowded = np.bincount(columns, minlength=width) > _CROWDED_COLUMN
        self._crowded = np.flatnonzero(crowded & (crowded.sum() <= _MAX_CROWDED_COLUMNS))
        ordinary = ~np.isin(columns, self._crowded)
        self._colours = colour_rows(self._rows[ordinary], columns[ordinary], (height, width))
        self._colour_count = int(self._colours.max()) + 1
        self._probe = np.random.default_rng(1).uniform(1, 2, height)

    def fill(self, pullback: LinearMap, pushforward: Callable[[], LinearMap]) -> Sparse:
        columns, data = self.pattern.indices, np.empty(self.pattern.nnz)
        entry_colours = self._colours[self._rows]
        for colour in range(self._colour_count):
            mine = entry_colours == colour
            data[mine] = pullback((self._colours == colour)[None].astype(float))[0, columns[mine]]
        if self._crowded.size:
            push = pushforward()
            for column in self._crowded:
                mine = columns == column
                data[mine] = push(unit_vector(self.pattern.shape[1], column))[self._rows[mine]]
        return with_entries(self.pattern, data)

    def wrong_columns(self, matrix: Sparse, pullback: LinearMap, tolerance: float) -> Mask:
        """Where one more pass, with random weights, disagrees with the filled matrix."""
        size = self._probe @ with_entries(matrix, np.abs(matrix.data))
        error = np.abs(pullback(self._probe[None])[0] - self._probe @ matrix)
        wrong: Mask = error > tolerance * size
        return wrong


class PatternTracker:
    """Recovers a sparse matrix at point after point, and widens the pattern when it proves short.

    An entry can be zero where the pattern was detected and not elsewhere, so every matrix is
    verified before it is returned.
    """

    def __init__(self, pattern: Sparse, tolerance: float) -> None:
        self._coloured = ColouredPattern(pattern)
        self._tolerance = tolerance

    def matrix(self, pullback: LinearMap, pushforward: Callable[[], LinearMap]) -> Sparse | None:
        """The matrix, or None if it has stopped being sparse."""
        matrix = self._coloured.fill(pullback, pushforward)
        if not self._coloured.wrong_columns(matrix, pullback, self._tolerance).any():
            return matrix
        found = detect_pattern(pullback, matrix.shape)
        if found is None:
            return None
        self._coloured = ColouredPattern(sp.csr_array(found + self._coloured.pattern))
        return self._coloured.fill(pullback, pushforward)
