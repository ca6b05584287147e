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

# DAQP's flag for an equality.
_EQUALITY = np.intc(5)
# DAQP's value for a missing limit.
_INFINITY = 1e30
# Up to this many variables, `shortest_within` solves a quadratic program.
_LARGEST_DENSE = 500
# Past that, it takes up to this many least-squares steps.
_MAX_ROUNDS = 10


class Solution(NamedTuple):
    """A minimiser x, with the multipliers `on_bounds` and `on_rows`.

    A multiplier is positive at an upper limit, negative at a lower one, and zero in between.
    """

    x: Array
    on_bounds: Array
    on_rows: Array


def solve_quadratic(
    hessian: Array,
    gradient: Array,
    rows: Array,
    sides: Array,
    rank_tolerance: float,
    guess: Solution | None = None,
) -> Solution | None:
    """Minimise gᵀx + xᵀHx / 2 with sides[0] ≤ (x, rows @ x) ≤ sides[1]. None if that fails.

    Rows that no free variable enters are left out, and so are equalities that the others imply
    to within `rank_tolerance`. `guess` tells which constraints may be active.
    """
    n = gradient.size
    is_fixed = sides[0] == sides[1]
    if any_of(is_fixed[:n]):
        return _on_free_variables(hessian, gradient, rows, sides, rank_tolerance, guess)
    # DAQP's tolerances are absolute. So the Hessian's diagonal, each row and the unconstrained
    # step are scaled to about one.
    root = np.sqrt(hessian.diagonal())
    scaled, slope = np.divide(rows, root, order="C"), gradient / root
    size = max_norm(slope) or 1.0
    row_unit = inverse_lengths(squared_lengths(scaled))
    scaled *= row_unit[:, None]
    factors = np.concatenate([root, row_unit])
    units = factors / size
    lower = np.fmax(sides[0] * units, -_INFINITY)
    upper = np.fmin(sides[1] * units, _INFINITY)
    sense = is_fixed * _EQUALITY  # DAQP's flag for an inequality is zero
    is_unused = factors == 0
    if np.count_nonzero(is_fixed) > 1:
        equalities = is_fixed.nonzero()[0]
        is_unused[equalities] = True
        is_unused[equalities[independent_rows(rows[equalities - n], rank_tolerance)]] = False
    start = None if guess is None else np.concatenate([guess.on_bounds, guess.on_rows])
    if any_of(is_unused):
        sense[is_unused], lower[is_unused], upper[is_unused] = 0, -_INFINITY, _INFINITY
        start = None if start is None else start * ~is_unused
    cost = np.divide(hessian, root[:, None] * root, order="C"), slope / size
    if (answer := _daqp(cost, (scaled, upper, lower), sense, start)) is None:
        return None
    x, duals = answer[0] * (size / root), answer[1] * (size * factors)
    return Solution(np.minimum(np.maximum(x, sides[0, :n]), sides[1, :n]), duals[:n], duals[n:])


def _on_free_variables(
    hessian: Array,
    gradient: Array,
    rows: Array,
    sides: Array,
    rank_tolerance: float,
    guess: Solution | None,
) -> Solution | None:
    """Substitute the fixed variables, and solve the smaller program in the rest."""
    n = gradient.size
    free = sides[0, :n] != sides[1, :n]
    on_bounds = np.zeros(n)
    x = np.where(free, 0.0, sides[0, :n])
    if not any_of(free):
        return Solution(x, on_bounds, np.zeros(len(rows)))
    guess = guess and Solution(x, guess.on_bounds[free], guess.on_rows)
    sides = np.hstack([sides[:, :n][:, free], sides[:, n:] - rows @ x])
    smaller = hessian[free][:, free], (gradient + hessian @ x)[free], rows[:, free], sides
    if (solution := solve_quadratic(*smaller, rank_tolerance, guess)) is None:
        return None
    x[free], on_bounds[free] = solution.x, solution.on_bounds
    return Solution(x, on_bounds, solution.on_rows)


def _daqp(
    cost: tuple[Array, Array], constraints: tuple[Array, ...], sense: Any, start: Array | None
) -> tuple[Array, Array] | None:
    """Return DAQP's solution and multipliers, or None if it fails at every tolerance."""
    # A degenerate vertex can make a warm start or a tight tolerance cycle.
    for dual_start, tolerance in ((start, 1e-12), (None, 1e-10), (None, 1e-8)):
        x, _, flag, info = daqp.solve(
            *cost, *constraints, sense.copy(), dual_start=dual_start, primal_tol=tolerance
        )
        if flag == 1 and all_finite(x):
            return x, info["lam"]
    return None


def independent_rows(rows: Array, rank_tolerance: float) -> Indices:
    """Return the indices of a largest set of linearly independent rows."""
    if len(rows) <= 1:
        return np.arange(len(rows))
    return independent_columns(unit_rows(rows).T, rank_tolerance)


def shortest_within(box: Box, rows: Matrix, limits: Box) -> Array | None:
    """Return a short x in `box` with `rows @ x` in `limits`, or None if none is found."""
    size = box.lower.size
    if (box.lower > box.upper).any() or (limits.lower > limits.upper).any():
        return None
    if size <= _LARGEST_DENSE:
        sides = np.hstack([box.sides, limits.sides])
        solution = solve_quadratic(np.eye(size), np.zeros(size), dense(rows), sides, 1e-7)
        return None if solution is None else solution.x
    x = box.clip(np.zeros(size))
    row_sizes = times(magnitudes(rows), np.ones(size))
    pinned = np.array(limits.fixed)
    for _ in range(_MAX_ROUNDS):
        miss = limits.clip(times(rows, x)) - times(rows, x)
        if (np.abs(miss) <= 1e-6 * row_sizes).all():
            return x
        pinned |= miss != 0
        free = np.flatnonzero(box.slack(x) > 0)
        x[free] += lsqr(rows[pinned][:, free], miss[pinned], atol=1e-10, btol=1e-10)[0]
        x = box.clip(x)
    return None
