"""Where a callback jumps along a path, and how those places move with the variables."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from implicit_manifolds.common.arrays import Array
from implicit_manifolds.recorder.graph.tape import stop
from implicit_manifolds.recorder.routines.callbacks import Callback, Inputs

# Each round cuts an interval into this many parts.
_PARTS = 32
# So many rounds locate a jump to 32⁻⁶ ≈ 1e-9 of its interval.
_ROUNDS = 6
_MOST_JUMPS = 500


class Jump(NamedTuple):
    """A jump of a callback, which lies between the two close times `before` and `after`."""

    before: float
    after: float
    #: The callback's values at those two times.
    values: Array
    #: The gradient of the condition that switches, as `Callback.normal` gives it.
    normal: Array


def jumps_along(
    callback: Callback, inputs: Inputs, path: Callable[[Array], Array], mesh: Array
) -> list[Jump]:
    """Find the jumps within a mesh of times. `path` gives the callback's points at some times."""
    grid = mesh[None]
    for _ in range(_ROUNDS + 1):
        pieces = callback.pieces(path(grid.ravel()), inputs).reshape(grid.shape)
        rows, columns = np.nonzero(np.diff(pieces))
        if not rows.size:
            return []
        if rows.size > _MOST_JUMPS:
            stop("a function that it hands to SciPy switches too often")
        ends = np.column_stack([grid[rows, columns], grid[rows, columns + 1]])
        grid = np.linspace(ends[:, 0], ends[:, 1], _PARTS + 1, axis=1)
    pairs = path(ends.ravel())
    values = callback.linearized(pairs, inputs)[0].reshape(len(ends), 2, -1)
    pairs = pairs.reshape(len(ends), 2, -1)
    return [
        Jump(before, after, values[i], callback.normal(pairs[i], inputs))
        for i, (before, after) in enumerate(ends)
    ]
