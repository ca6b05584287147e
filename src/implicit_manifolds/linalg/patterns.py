"""Find a matrix's sparsity pattern from products with it, and then its entries from a few more.

Both work on a pullback, the map from rows of weights S to S J. Rows of J that share no column
get one colour and share a pass. A crowded column would force every row into a pass of its own, so
it is read by one forward product instead.
"""

from collections.abc import Callable

import numpy as np
import scipy.sparse as sp

from implicit_manifolds.common.arrays import (
    Array,
    Indices,
    LinearMap,
    Mask,
    Sparse,
    row_of_entries,
    same_pattern,
    sum_by_index,
    unit_vector,
    with_entries,
)
from implicit_manifolds.common.caching import cached_property


def colour_rows(rows: Indices, columns: Indices, shape: tuple[int, int]) -> Indices:
    """Return a colour for each row, such that rows of one colour share no column.

    Each colour is a maximal independent set, found by Luby's rounds: a row joins when it has the
    top priority in all of its columns. That needs no Python loop over the rows.
    """
    colours = np.zeros(shape[0], dtype=np.intp)
    priority = np.random.default_rng(0).permutation(shape[0])
    colour = 0
    while rows.size:
        chosen = _independent_rows(rows, columns, priority, shape[1])
        colours[chosen] = colour
        waiting = ~chosen[rows]
        rows, columns, colour = rows[waiting], columns[waiting], colour + 1
    return colours


def _independent_rows(rows: Indices, columns: Indices, priority: Indices, width: int) -> Mask:
    """Return a maximal set of rows that share no column, given the positions of the entries."""
    chosen = np.zeros(priority.size, dtype=bool)
    while rows.size:
        top = np.full(width, -1)
        np.maximum.at(top, columns, priority[rows])
        beaten = np.zeros_like(chosen)
        beaten[rows[priority[rows] < top[columns]]] = True
        winning = ~beaten[rows]
        chosen[rows[winning]] = True
        taken = np.zeros(width, dtype=bool)
        taken[columns[winning]] = True
        settled = np.zeros_like(chosen)
        settled[rows[taken[columns]]] = True
        contested = ~settled[rows]
        rows, columns = rows[contested], columns[contested]
    return chosen


#: Builds the forward product v ↦ J v when it is needed.
Forward = Callable[[], LinearMap]

# A column with this many entries would need as many colours, so a few such are read apart.
_CROWDED_COLUMN = 64
_MAX_CROWDED_COLUMNS = 32
# Each level of the search splits a group of rows into this many parts.
_SPLIT = 4
# A matrix that is still full when cut into this many groups of rows is taken to be dense.
_GROUPS_TO_JUDGE_DENSE = 15
# Below these sizes a pass for each row or column is cheap, and the SVD is the safer factorisation.
_MIN_SPARSE_ROWS = 32
_MIN_SPARSE_ENTRIES = 10_000


def is_worth_detecting(rows: int, columns: int) -> bool:
    return min(rows, columns) >= _MIN_SPARSE_ROWS and rows * columns >= _MIN_SPARSE_ENTRIES


def is_sparse_enough(pattern: Sparse) -> bool:
    return 4 * pattern.nnz <= pattern.shape[0] * pattern.shape[1]


def _pattern(rows: Indices, columns: Indices, shape: tuple[int, int]) -> Sparse:
    return sp.csr_array((np.ones(rows.size), (rows, columns)), shape=shape)


def detect_pattern(
    pullback: LinearMap, shape: tuple[int, int], max_passes: int = 8000
) -> Sparse | None:
    """Return the pattern of non-zeros at this point, or None if it is dense or takes too long.

    The rows start as one group. Each level splits every group, and asks which parts touch the
    columns that the group touched. That takes O(log m) passes for each colour.
    """
    height, width = shape
    weights = np.random.default_rng(0).uniform(1, 2, height)
    groups: Indices = np.zeros(width, dtype=np.intp)
    columns: Indices = np.arange(width)
    crowded = np.zeros(width, dtype=bool)
    levels = int(np.ceil(np.log(max(height, 2)) / np.log(_SPLIT) + 1e-9))
    for level in reversed(range(levels)):
        span = _SPLIT**level
        parts = np.arange(height) // span
        colours = colour_rows(groups, columns, (int(parts[-1]) // _SPLIT + 1, width))
        passes = _SPLIT * (int(colours.max()) + 1)
        if passes * (level + 1) > max_passes:  # finer levels seldom need fewer colours
            return None
        max_passes -= passes
        groups, columns = _split_groups(pullback, weights, parts, colours, groups, columns)
        if parts[-1] >= _GROUPS_TO_JUDGE_DENSE and groups.size > 0.9 * (parts[-1] + 1) * width:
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
    """Refine the non-zeros (group, column) into non-zeros (part, column), one level finer.

    `parts` gives the part of each row, and `colours` the colour of each group.
    """
    passes = colours[parts // _SPLIT] * _SPLIT + parts % _SPLIT
    hit_parts, hit_columns = [groups[:0]], [columns[:0]]
    for number in np.unique(passes):
        touched = pullback((weights * (passes == number))[None])[0] != 0
        hit = (colours[groups] == number // _SPLIT) & touched[columns]
        hit_parts.append(groups[hit] * _SPLIT + number % _SPLIT)
        hit_columns.append(columns[hit])
    new_groups = np.concatenate(hit_parts)
    exists = new_groups <= parts[-1]
    return new_groups[exists], np.concatenate(hit_columns)[exists]


class ColouredPattern:
    """A pattern with a colouring of its rows, so that one pullback reads all rows of a colour.

    Crowded columns are read by forward products instead, if it `has_forward` ones.
    """

    def __init__(self, pattern: Sparse, *, has_forward: bool) -> None:
        self.pattern = pattern
        height, width = pattern.shape
        self._rows, columns = row_of_entries(pattern), pattern.indices
        crowded = np.bincount(columns, minlength=width) > _CROWDED_COLUMN
        crowded &= has_forward and crowded.sum() <= _MAX_CROWDED_COLUMNS
        self._crowded, ordinary = np.flatnonzero(crowded), np.flatnonzero(~crowded[columns])
        self._colours = colour_rows(self._rows[ordinary], columns[ordinary], (height, width))
        self._colours[np.diff(pattern.indptr) == 0] = -1
        entry_colours = self._colours[self._rows[ordinary]]
        ends = np.cumsum(np.bincount(entry_colours))
        self._entries = np.split(ordinary[np.argsort(entry_colours, kind="stable")], ends)[:-1]
        self._probe = np.random.default_rng(1).uniform(0.5, 1, height)

    def fill(self, pullback: LinearMap, pushforward: Forward | None) -> Sparse:
        """Return the matrix on this pattern, from one product for each colour or crowded column."""
        columns, data = self.pattern.indices, np.empty(self.pattern.nnz)
        for colour, slots in enumerate(self._entries):
            seeds = (self._colours == colour)[None].astype(float)
            data[slots] = pullback(seeds)[0, columns[slots]]
        if self._crowded.size and pushforward is not None:
            push = pushforward()
            for column in self._crowded:
                slots = np.flatnonzero(columns == column)
                data[slots] = push(unit_vector(self.pattern.shape[1], column))[self._rows[slots]]
        return with_entries(self.pattern, data)

    def wrong_columns(
        self, matrix: Sparse, pullback: LinearMap, tolerance: float, noise: Array | float
    ) -> Mask:
        """Return the columns in which one more pass, with random weights, contradicts `matrix`."""
        weighted, width = self._probe[self._rows] * matrix.data, matrix.shape[1]
        size = sum_by_index(matrix.indices, np.abs(weighted), width)
        error = pullback(self._probe[None])[0] - sum_by_index(matrix.indices, weighted, width)
        wrong: Mask = np.abs(error) > tolerance * size + noise
        return wrong


class PatternTracker:
    """Recovers a sparse matrix at point after point: it colours, fills, verifies and widens.

    An entry can be zero where the pattern was detected and not elsewhere, so every matrix is
    verified. A pattern that the user gave is not widened: `refuse` is told the entry that it lacks.
    """

    def __init__(
        self,
        pattern: Sparse,
        refuse: Callable[[int, int], None] | None = None,
        *,
        has_forward: bool = True,
    ) -> None:
        self._refuse, self._has_forward, self.pattern = refuse, has_forward, pattern

    @cached_property
    def _coloured(self) -> ColouredPattern:
        return ColouredPattern(self.pattern, has_forward=self._has_forward)

    def placed(self, matrix: Sparse) -> Sparse:
        """Return a known matrix, stored on the pattern that the user gave."""
        width, pattern = matrix.shape[1], self.pattern
        if same_pattern(matrix, pattern):
            return with_entries(pattern, matrix.data)
        pattern_keys = row_of_entries(pattern) * width + pattern.indices
        matrix_keys = row_of_entries(matrix) * width + matrix.indices
        slots = np.searchsorted(pattern_keys, matrix_keys)
        is_placed = np.append(pattern_keys, -1)[slots] == matrix_keys
        if self._refuse is not None and (is_lacking := ~is_placed & (matrix.data != 0)).any():
            self._refuse(*divmod(int(matrix_keys[np.argmax(is_lacking)]), width))
        data = np.zeros(pattern.nnz)
        data[slots[is_placed]] = matrix.data[is_placed]
        return with_entries(pattern, data)

    def matrix(
        self,
        pullback: LinearMap,
        pushforward: Forward | None,
        tolerance: float,
        noise: Array | float = 0.0,
        detect: Callable[[], Sparse | None] | None = None,
    ) -> Sparse | None:
        """Return the matrix, or None if it is no longer sparse. `detect` finds a new pattern."""
        matrix = self._coloured.fill(pullback, pushforward)
        wrong = self._coloured.wrong_columns(matrix, pullback, tolerance, noise)
        if not wrong.any():
            return matrix
        if self._refuse is not None and pushforward is not None:
            detected = _some_columns(pushforward(), np.flatnonzero(wrong)[:3], matrix.shape)
        else:
            detected = detect() if detect else detect_pattern(pullback, matrix.shape)
        if detected is None:
            return None if self._refuse is None else matrix
        widened = sp.csr_array(detected + self.pattern)
        if widened.nnz == matrix.nnz:  # it was rounding that failed the verification
            return matrix
        if self._refuse is not None:
            rows, columns = (widened.sign() - self.pattern.sign()).nonzero()
            self._refuse(int(rows[0]), int(columns[0]))
        self.pattern = widened
        del self._coloured
        return self._coloured.fill(pullback, pushforward)


def _some_columns(push: LinearMap, columns: Indices, shape: tuple[int, int]) -> Sparse | None:
    """Return the pattern of these columns, from one forward product each."""
    positions, rows = np.nonzero([push(unit_vector(shape[1], column)) for column in columns])
    return _pattern(rows, columns[positions], shape)
