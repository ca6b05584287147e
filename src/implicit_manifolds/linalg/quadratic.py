"""Small convex quadratic programs, by DAQP's dual active-set method."""

from dataclasses import dataclass
from typing import Any

import daqp
import numpy as np
from scipy.sparse.linalg import lsqr

from implicit_manifolds.common.arrays import (
    Array,
    Indices,
    Matrix,
    all_finite,
    dense,
    inverse_lengths,
    magnitudes,
    max_norm,
    times,
    unit_rows,
)
from implicit_manifolds.common.intervals import Box
from implicit_manifolds.linalg.small import independent_columns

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
    free = ~box.fixed if box.has_fixed else slice(None)
    unit, columns = 1 / np.sqrt(hessian.diagonal()[free]), rows[:, free]
    scaled = columns * unit
    row_unit = inverse_lengths(np.einsum("ij,ij->i", scaled, scaled))
    used = row_unit > 0
    if (equalities := (limits.fixed & used).nonzero()[0]).size > 1:
        used[equalities] = False
        used[equalities[independent_rows(columns[equalities], rank_tolerance)]] = True
    row_unit, slope = row_unit[used], gradient[free] * unit
    # DAQP's tolerances are absolute, so the unconstrained step is given a length near one.
    size = max_norm(slope) or 1.0
    lower = np.concatenate([box.lower[free] / unit, limits.lower[used] * row_unit]) / size
    upper = np.concatenate([box.upper[free] / unit, limits.upper[used] * row_unit]) / size
    sense = np.zeros(lower.size, np.intc)
    sense[unit.size :] = _EQUALITY * limits.fixed[used]
    found = _daqp(
        (np.ascontiguousarray(hessian[free][:, free] * unit * unit[:, None]), slope / size),
        (np.ascontiguousarray(scaled[used] * row_unit[:, None]), _finite(upper), _finite(lower)),
        sense,
        None if guess is None else np.concatenate([guess.on_bounds[free], guess.on_rows[used]]),
    )
    if found is None:
        return None
    x, on_bounds, on_rows = np.zeros(gradient.size), np.zeros(gradient.size), np.zeros(used.size)
    x[free], on_bounds[free] = size * unit * found[0], size * found[1][: unit.size] / unit
    on_rows[used] = size * found[1][unit.size :] * row_unit
    return Solution(box.clip(x), on_bounds, on_rows)


def _finite(limits: Array) -> Array:
    return np.minimum(np.maximum(limits, -_INFINITY), _INFINITY)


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
        if flag == 1 and all_finite(x):
            return x, info["lam"]
    return None


def independent_rows(rows: Array, rank_tolerance: float) -> Indices:
    if len(rows) <= 1:
        return np.arange(len(rows))
    return independent_columns(unit_rows(rows).T, rank_tolerance)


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
