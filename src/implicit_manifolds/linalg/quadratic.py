"""Small convex quadratic programs, by DAQP's dual active-set method."""

from typing import Any, NamedTuple

import daqp
import numpy as np
from scipy.sparse.linalg import lsqr

from implicit_manifolds.common.arrays import (
    Array,
    Indices,
    Matrix,
    all_finite,
    any_of,
    dense,
    inverse_lengths,
    magnitudes,
    max_norm,
    squared_lengths,
    times,
    unit_rows,
)
from implicit_manifolds.common.intervals import Box
from implicit_manifolds.linalg.small import independent_columns

_EQUALITY = 5
_INFINITY = 1e30
_LARGEST_DENSE = 500
_ROUNDS = 10


class Solution(NamedTuple):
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
    if box.has_fixed:
        return _on_free_variables(hessian, gradient, box, rows, limits, rank_tolerance, guess)
    n, unit = gradient.size, hessian.diagonal() ** -0.5
    scaled, slope = rows * unit, gradient * unit
    row_unit = inverse_lengths(squared_lengths(scaled))
    # DAQP's tolerances are absolute, so the unconstrained step is given a length near one.
    size = max_norm(slope) or 1.0
    factors = np.concatenate([1 / unit, row_unit])
    sides = np.concatenate([box.upper, limits.upper, box.lower, limits.lower]).reshape(2, -1)
    sides = np.minimum(np.maximum(sides * (factors / size), -_INFINITY), _INFINITY)
    sense, unused = np.zeros(factors.size, np.intc), row_unit == 0
    if limits.has_fixed:
        sense[n:][limits.fixed] = _EQUALITY
        if (equalities := limits.fixed.nonzero()[0]).size > 1:
            unused[equalities] = True
            unused[equalities[independent_rows(rows[equalities], rank_tolerance)]] = False
    start = None if guess is None else np.concatenate([guess.on_bounds, guess.on_rows])
    if any_of(unused):
        sense[n:][unused], sides[:, n:][:, unused] = 0, [[_INFINITY], [-_INFINITY]]
        start = None if start is None else start * np.append(np.ones(n), ~unused)
    cost = np.multiply(hessian * unit, unit[:, None], order="C"), slope / size
    matrix = np.multiply(scaled, row_unit[:, None], order="C")
    if (found := _daqp(cost, (matrix, sides[0], sides[1]), sense, start)) is None:
        return None
    duals = size * factors * found[1]
    return Solution(box.clip(size * unit * found[0]), duals[:n], duals[n:])


def _on_free_variables(
    hessian: Array,
    gradient: Array,
    box: Box,
    rows: Array,
    limits: Box,
    rank_tolerance: float,
    guess: Solution | None,
) -> Solution | None:
    free, x, on_bounds = ~box.fixed, np.zeros(gradient.size), np.zeros(gradient.size)
    if not any_of(free):
        return Solution(box.clip(x), on_bounds, np.zeros(len(rows)))
    guess = guess and Solution(x, guess.on_bounds[free], guess.on_rows)
    own = (hessian[free][:, free], gradient[free], box[free], rows[:, free])
    if (found := solve_quadratic(*own, limits, rank_tolerance, guess)) is None:
        return None
    x[free], on_bounds[free] = found.x, found.on_bounds
    return Solution(box.clip(x), on_bounds, found.on_rows)


def _daqp(
    cost: tuple[Array, Array], constraints: tuple[Array, ...], sense: Any, start: Array | None
) -> tuple[Array, Array] | None:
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
