"""A set's constraints at many points at once. The last axis runs over the flat variables."""

import contextlib
import functools
from collections.abc import Callable
from typing import Any

import numpy as np

from implicit_manifolds.common.arrays import Array, Mask, dense
from implicit_manifolds.derivatives.function import Function
from implicit_manifolds.linalg.product_rows import ProductJacobian
from implicit_manifolds.problem.iterate import Iterate
from implicit_manifolds.problem.pieces import Piece
from implicit_manifolds.problem.problem import Problem

# With up to this many entries, a Jacobian is worked on as a dense matrix.
_SMALL = 20_000
# A point this little outside the bounds is taken to be on them.
_ROUNDING = 1e-12


class Rows:
    """Call it with NumPy's floating-point warnings off. A row is NaN where it is not defined."""

    def __init__(self, problem: Problem, x: Array) -> None:
        self.problem, self.constraints = problem, problem.constraints
        constraints = self.constraints
        #: Whether dense Jacobians are quicker than each point's own factorisation.
        self.is_small = constraints.variables * constraints.rows <= _SMALL and not isinstance(
            constraints.jacobian(x), ProductJacobian
        )
        self._batches = [_batch(piece, x) for piece in constraints.pieces]
        self.is_vectorised = all(self._batches)

    def values(self, points: Array) -> Array:
        return self._evaluated(points, has_jacobians=False)[0]

    def linearized(self, points: Array) -> tuple[Array, Array]:
        """Return the values, and the Jacobians as dense matrices."""
        return self._evaluated(points, has_jacobians=True)

    def admits(self, points: Array, values: Array | None = None, slack: float = 1.0) -> Mask:
        """Say which points are feasible, to `slack` times the tolerance."""
        constraints, allowed = self.constraints, slack * self.problem.tolerance
        excess = constraints.limits.excess(self.values(points) if values is None else values)
        is_inside = (constraints.bounds.excess(points) <= allowed).all(axis=-1)
        return np.asarray(is_inside & (excess <= allowed).all(axis=-1))

    def is_within(self, x: Array, distance: float) -> bool:
        """Say whether a move of this length could meet each row, as linearised at x."""
        here = Iterate(self.problem, self.constraints.bounds.clip(x))
        return bool((here.excess <= distance * here.plain_row_lengths).all())

    def _evaluated(self, points: Array, *, has_jacobians: bool) -> tuple[Array, Array]:
        (*lead, n), rows = points.shape, self.constraints.rows
        flat, pieces = points.reshape(-1, n), self.constraints.pieces
        if len(pieces) == 1 and (batch := self._batches[0]) and pieces[0].columns == slice(0, n):
            values, jacobians = batch(flat, has_jacobians)
        else:
            values = np.empty((len(flat), rows))
            jacobians = np.zeros((len(flat), rows * has_jacobians, n))
            for piece, batch in zip(pieces, self._batches, strict=True):
                evaluate = batch or functools.partial(by_calls, piece.function)
                values[:, piece.rows], blocks = evaluate(flat[:, piece.columns], has_jacobians)
                if has_jacobians:
                    jacobians[:, piece.rows, piece.columns] = blocks
        return values.reshape(*lead, rows), jacobians.reshape(*lead, rows * has_jacobians, n)


def by_calls(function: Function, points: Array, has_jacobians: bool) -> tuple[Array, Array]:
    """Return the values and dense Jacobians at each point in turn, or NaN outside the domain."""
    bounds = function.calls.setting.bounds
    values = np.full((len(points), function.size), np.nan)
    jacobians = np.full((len(points), function.size * has_jacobians, points.shape[1]), np.nan)
    for index in np.flatnonzero((bounds.excess(points) <= _ROUNDING).all(axis=1)):
        with contextlib.suppress(ArithmeticError, ValueError):
            values[index] = function.value(x := bounds.clip(points[index]))
            if has_jacobians:
                jacobians[index] = dense(function.jacobian(x))
    return values, jacobians


def _batch(piece: Piece, x: Array) -> Callable[[Array, bool], Any] | None:
    """Return a way to evaluate a function at many points without calling it, if there is one."""
    function, own = piece.function, x[piece.columns]
    if function.given.is_linear:
        matrix = function.jacobian(own)
        offset = function.value(own) - matrix @ own

        def linear(points: Array, has_jacobians: bool) -> tuple[Array, Array]:
            entries = dense(matrix) if has_jacobians else np.empty((0, own.size))
            return points @ matrix.T + offset, np.broadcast_to(
                entries, (len(points), *entries.shape)
            )

        return linear
    if (graph := function.slopes.global_graph) is None:
        return None
    return lambda points, has_jacobians: graph.linearized(points, has_jacobians=has_jacobians)[:2]
