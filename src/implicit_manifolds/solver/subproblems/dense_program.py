"""A small quadratic program on the linearised constraints, and the way back onto the set."""

import numpy as np
from scipy.linalg.lapack import dpotrf

from implicit_manifolds.common.arrays import TINY, Array, Mask, any_of, dense, max_norm, unit_rows
from implicit_manifolds.common.intervals import Box
from implicit_manifolds.geometry.curves import KEPT_AHEAD, KEPT_BY_SLACKS
from implicit_manifolds.geometry.restoration import Restorer
from implicit_manifolds.linalg.quadratic import Solution, solve_quadratic
from implicit_manifolds.problem.iterate import Iterate

# The normals of what binds are given these multiples of the Hessian's size as their curvature.
_PENALTIES = (10.0, 1e3)
_SLIGHT = 1e-6


class DenseProgram:
    """Its unknown is a change of x, of at most `radius` times each variable's scale.

    A step keeps a share of each gap to a bound, where a cost may be undefined, and keeps up to
    `margin` of it. If `here` is not feasible, the step makes up for that too. If the Hessian
    `is_exact`, the share shrinks with the gap.
    """

    def __init__(
        self,
        here: Iterate,
        radius: float,
        margin: Array | None = None,
        *,
        is_feasible: bool = True,
        is_exact: bool = False,
    ) -> None:
        self._here = here
        self._restore: Restorer | None = None
        bounds, limits, scale = (
            here.constraints.bounds,
            here.constraints.limits,
            here.variable_scale,
        )
        self.rows = dense(here.jacobian.matrix)
        self._values = here.w[here.x.size :] if is_feasible else here.values
        self.limits = Box(
            (1 - KEPT_BY_SLACKS) * (limits.lower - self._values),
            (1 - KEPT_BY_SLACKS) * (limits.upper - self._values),
        )
        self._room, reach = bounds, radius * scale
        if bounds.is_free:
            self.box = Box(-reach, reach)
            return
        gaps = np.array([here.x - bounds.lower, bounds.upper - here.x])
        kept: Array | float = KEPT_AHEAD
        if is_exact:  # Newton's method would otherwise be held to a linear rate
            kept = np.minimum(np.square(gaps / (scale + TINY)) + KEPT_BY_SLACKS, KEPT_AHEAD)
        room = (1 - kept) * gaps
        if margin is not None:
            room = np.minimum(room, np.maximum(gaps - margin, 0.0))
        self._room, within = Box(-room[0], room[1]), np.minimum(room, reach)
        self.box = Box(-within[0], within[1])

    def solve(
        self, matrix: Array, gradient: Array, guess: Solution | None = None
    ) -> Solution | None:
        """Minimise with a positive definite `matrix`. None if that fails."""
        tolerance = self._here.rank_tolerance
        return solve_quadratic(matrix, gradient, self.box, self.rows, self.limits, tolerance, guess)

    def land(self, step: Array, multipliers: Array) -> Array | None:
        """Return a feasible point near x + step, with binding rows where the model has them."""
        here, constraints = self._here, self._here.constraints
        x = here.x + step
        if not constraints.bounds.is_free:
            x = constraints.bounds.clip(here.x + self._room.clip(step))
        if not constraints.rows:
            return x
        if self._restore is None:
            # A step gains at least about its square, so a miss far below that changes nothing.
            length = 0.0 if any_of(constraints.kept) else max_norm(step / here.sizes)
            self._restore = Restorer(here, accuracy=_SLIGHT * length * length)
        if not constraints.limits.has_inequalities:
            return self._restore(x, is_step=True)
        targets = np.where(multipliers == 0, np.nan, self._values + self.rows.dot(step))
        return self._restore(x, targets, is_step=True)

    def made_definite(self, hessian: Array, holds: Mask, binds: Mask) -> Array | None:
        """Add curvature across the bounds that hold and the rows that bind, until all is positive.

        That changes no step which keeps them. None if the Hessian is not convex along them.
        """
        if not dpotrf(hessian)[1]:
            return hessian
        scale = self._here.sizes
        normals = unit_rows(self.rows[binds] * scale)
        across = normals.T.dot(normals)
        across.ravel()[:: scale.size + 1] += holds
        across *= max_norm(hessian * (squares := scale[:, None] * scale)) / squares
        for penalty in _PENALTIES:
            if not dpotrf(matrix := hessian + penalty * across)[1]:
                return np.asarray(matrix)
        return None
