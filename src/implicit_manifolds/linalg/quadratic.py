"""Small convex quadratic programs, by DAQP's dual active-set method."""

from dataclasses import dataclass
from typing import Any

import daqp
import numpy as np
import scipy.linalg
from scipy.sparse.linalg import lsqr

from implicit_manifolds.common.arrays import (
    Array,
    Indices,
    Matrix,
    dense,
    inverse_lengths,
    magnitudes,
    times,
)
from implicit_manifolds.common.intervals import Box

_EQUALITY = 5
_INFINITY = 1e30
_LARGEST_DENSE = 500
_ROUNDS = 10


@dataclass(frozen=True)
class Solution:
    """Multipliers are positive at an upper limit, negative at a lower one, and zero in between."""

    x: Array
    on_bounds: Array
    on_rows: Array


def solve_quadratic(
    hessian: Array,
    gradient: Array,
    box: Box,
    rows: Array,
    limits: Box,
    rank_tolerance: float,
    guess: Solution | None = None,
) -> Solution | None:
    """Minimise over x in `box` with `rows @ x` in `limits`. None if that fails.

    Equalities that the others imply, to within `rank_tolerance`, are left out. `guess` tells
    which constraints may be active.
    """
    free = ~box.fixed
    unit = 1 / np.sqrt(hessian.diagonal()[free])
    scaled = rows[:, free] * unit
    row_unit = inverse_lengths((scaled**2).sum(axis=1))
    scaled *= row_unit[:, None]
    used = (row_unit > 0) & ~limits.fixed
    equalities = np.flatnonzero(limits.fixed & (row_unit > 0))
    used[equalities[independent_rows(rows[equalities][:, free], rank_tolerance)]] = True
    # DAQP's tolerances are absolute, so the unconstrained step is given a length near one.
    size = float(np.abs(gradient[free] * unit).max(initial=0.0)) or 1.0
    lower, upper = (
        (np.append(own[free] / unit, row[used] * row_unit[used]) / size).clip(-_INFINITY, _INFINITY)
        for own, row in ((box.lower, limits.lower), (box.upper, limits.upper))
    )
    start = None if guess is None else np.append(guess.on_bounds[free], guess.on_rows[used])
    curvature = hessian if free.all() else hessian[np.ix_(free, free)]
    found = _daqp(
        (curvature * unit * unit[:, None], gradient[free] * unit / size),
        (np.ascontiguousarray(scaled[used]), upper, lower),
        np.where(np.append(box.fixed[free], limits.fixed[used]), _EQUALITY, 0).astype(np.intc),
        start,
    )
    if found is None:
        return None
    x, on_bounds, on_rows = np.zeros(free.size), np.zeros(free.size), np.zeros(used.size)
    x[free], on_bounds[free] = size * unit * found[0], size * found[1][: unit.size] / unit
    on_rows[used] = size * found[1][unit.size :] * row_unit[used]
    return Solution(box.clip(x), on_bounds, on_rows)


def _daqp(
    cost: tuple[Array, Array], constraints: tuple[Array, ...], sense: Any, start: Array | None
) -> tuple[Array, Array] | None:
    if not cost[1].size:
        return np.zeros(0), np.zeros(sense.size)
    # A degenerate vertex can make a warm start or a tight tolerance cycle.
    for dual_start, tolerance in ((start, 1e-12), (None, 1e-10), (None, 1e-8)):
        x, _, flag, info = daqp.solve(
            *cost, *constraints, sense.copy(), dual_start=dual_start, primal_tol=tolerance
        )
        if flag == 1 and np.isfinite(x).all():
            return x, info["lam"]
    return None


def independent_rows(rows: Array, rank_tolerance: float) -> Indices:
    if len(rows) <= 1:
        return np.arange(len(rows))
    units = rows.T * inverse_lengths((rows**2).sum(axis=1))
    triangle, order = scipy.linalg.qr(units, mode="r", pivoting=True, check_finite=False)
    return np.asarray(order[: np.count_nonzero(np.abs(triangle.diagonal()) > rank_tolerance)])


def shortest_within(box: Box, rows: Matrix, limits: Box) -> Array | None:
    """A short x in `box` with `rows @ x` in `limits`. The limits of an equality must be zero."""
    size = box.lower.size
    if (box.lower > box.upper).any() or (limits.lower > limits.upper).any():
        return None
    if size <= _LARGEST_DENSE:
        found = solve_quadratic(np.eye(size), np.zeros(size), box, dense(rows), limits, 1e-7)
        return None if found is None else found.x
    x, lengths = box.clip(np.zeros(size)), times(magnitudes(rows), np.ones(size))
    pinned = np.array(limits.fixed)
    for _ in range(_ROUNDS):
        miss = limits.clip(times(rows, x)) - times(rows, x)
        if (np.abs(miss) <= 1e-6 * lengths).all():
            return x
        pinned |= miss != 0
        free = np.flatnonzero(box.slack(x) > 0)
        x[free] += lsqr(rows[pinned][:, free], miss[pinned], atol=1e-10, btol=1e-10)[0]
        x = box.clip(x)
    return None
