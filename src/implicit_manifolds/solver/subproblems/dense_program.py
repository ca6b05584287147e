"""A small quadratic program on the linearised constraints, and the way back onto the set."""

import functools

import numpy as np
from scipy.linalg.lapack import dpotrf

from implicit_manifolds.common.arrays import (
    TINY,
    Array,
    Mask,
    any_of,
    dense,
    max_norm,
    squared_lengths,
)
from implicit_manifolds.common.intervals import Box
from implicit_manifolds.geometry.curves import KEPT_AHEAD, KEPT_BY_SLACKS
from implicit_manifolds.geometry.restoration import Restorer
from implicit_manifolds.linalg.quadratic import Solution, solve_quadratic
from implicit_manifolds.problem.iterate import Iterate

# The normals of what binds are given these multiples of the Hessian's size as their curvature.
_PENALTIES = (10.0, 1e3)
# A correction may leave the rows a miss of this share of the step's square.
_MISS_SHARE = 1e-6


class DenseProgram:
    """Minimises ∇f·d + d·B d / 2, with (x + d, g + J d) in the box and |dᵢ| ≤ `radius` * scaleᵢ.

    A step keeps a share of each gap to a bound, where a cost may be undefined, and keeps up to
    `margin` of it. Unless the iterate `is_feasible`, the step also removes its violation. If the
    Hessian `is_exact`, the share shrinks with the gap.
    """

    def __init__(
        self,
        iterate: Iterate,
        radius: float,
        margin: Array | None = None,
        *,
        is_feasible: bool = True,
        is_exact: bool = False,
    ) -> None:
        self._iterate, self.rows = iterate, dense(iterate.jacobian.matrix)
        self._restore: Restorer | None = None
        box, n, scale = iterate.constraints.box, iterate.x.size, iterate.variable_scale
        w = iterate.w if is_feasible else np.concatenate([iterate.x, iterate.values])
        self._values = w[n:]
        # How far each entry of w may fall, and then how far it may rise.
        gaps = np.concatenate([w - box.lower, box.upper - w])
        kept = _kept_shares(n, w.size)
        if is_exact:  # Newton's method would otherwise be held to a linear rate
            unit = iterate.scale + TINY
            kept = np.fmin(np.square(gaps / np.concatenate([unit, unit])) + KEPT_BY_SLACKS, kept)
        room = ((1 - kept) * gaps).reshape(2, -1)
        gaps = gaps.reshape(2, -1)
        if margin is not None:
            room[:, :n] = np.minimum(room[:, :n], np.maximum(gaps[:, :n] - margin, 0.0))
        self._room = Box(-room[0, :n], room[1, :n])
        reach = np.concatenate([radius * scale, np.full(w.size - n, np.inf)])
        #: The lower and the upper limits of the step, and then of the rows' changes.
        self.sides = np.array([-np.minimum(room[0], reach), np.minimum(room[1], reach)])

    def solve(
        self, matrix: Array, gradient: Array, guess: Solution | None = None
    ) -> Solution | None:
        """Minimise with a positive definite `matrix`. None if that fails."""
        tolerance = self._iterate.rank_tolerance
        return solve_quadratic(matrix, gradient, self.rows, self.sides, tolerance, guess)

    def land(self, step: Array, multipliers: Array) -> Array | None:
        """Return a feasible point near x + step, with binding rows where the model has them."""
        iterate, constraints = self._iterate, self._iterate.constraints
        x = iterate.x + step
        if not constraints.bounds.is_free:
            x = constraints.bounds.clip(iterate.x + self._room.clip(step))
        if not constraints.rows:
            return x
        if self._restore is None:
            # The first step tried gains about its square, and a miss far below that hardly counts.
            length = 0.0 if any_of(constraints.kept) else max_norm(step / iterate.sizes)
            self._restore = Restorer(iterate, accuracy=_MISS_SHARE * length * length)
        if not constraints.limits.has_inequalities:
            return self._restore(x, is_step=True)
        targets = np.where(multipliers == 0, np.nan, self._values + self.rows.dot(step))
        return self._restore(x, targets, is_step=True)

    def made_definite(self, hessian: Array, holds: Mask, binds: Mask) -> Array | None:
        """Return a definite H + ρ NᵀN, where N holds the normals of what `holds` or `binds`.

        That changes no step which keeps those bounds and rows. Return None if no ρ that is tried
        makes it definite, as when H is not convex along them.
        """
        if not dpotrf(hessian)[1]:
            return hessian
        scale = self._iterate.sizes
        normals = self.rows * scale
        across = (normals.T * (binds / (squared_lengths(normals) + TINY))).dot(normals)
        across.ravel()[:: scale.size + 1] += holds
        squares = scale[:, None] * scale
        across *= max_norm(hessian * squares) / squares
        for penalty in _PENALTIES:
            matrix = hessian + penalty * across
            if not dpotrf(matrix)[1]:
                return np.asarray(matrix)
        return None


@functools.lru_cache(8)
def _kept_shares(variables: int, size: int) -> Array:
    """Return the share of its gap that each entry of w keeps, below and then above."""
    return np.tile(np.where(np.arange(size) < variables, KEPT_AHEAD, KEPT_BY_SLACKS), 2)
