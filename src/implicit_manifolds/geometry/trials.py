"""Judge the trial points of one retraction: which are feasible, and when to stop."""

import numpy as np

from implicit_manifolds.common.arrays import Array, norm
from implicit_manifolds.geometry.frame import Frame

# y is the square root of a gap, so residuals are driven far below the feasibility tolerance.
_GOAL = 1e-15
_INEXACT_GOAL = 1e-13
# In an inexact frame, an inequality may miss its slack by this share of the slack's gap.
_LEEWAY = 1e-2


class Trials:
    """The state of one retraction: its latest trial, and its best feasible one."""

    def __init__(self, frame: Frame, step: Array) -> None:
        self._frame, self._base = frame, frame.linearization
        base = self._base
        goal = (_GOAL if frame.is_exact else _INEXACT_GOAL) * base.row_scale
        self._goal = np.maximum(np.minimum(goal, 0.1 * base.tolerance), base.noise / 2)
        self.unit = np.maximum(base.row_scale, base.scale[base.x.size :])
        self.unit[self.unit == 0] = 1.0
        self.best: Array | None = None
        self._best_error = self.error = np.inf
        self.is_done = False
        self.move_to(step)

    def move_to(self, step: Array) -> None:
        self.step = step
        self.x, slack, self.residual = self._frame.residual(step)
        limits, miss = self._base.system.limits, np.abs(self.residual)
        if limits.has_curves and not self._frame.is_exact:
            miss = np.maximum(miss - _LEEWAY * limits.gap(slack), 0.0)
        previous, self.error = self.error, norm(miss / self.unit)
        if (miss <= self._base.tolerance).all():
            if self.error < self._best_error:
                self.best, self._best_error = self.x, self.error
            self.is_done = bool((miss <= self._goal).all())
        # Feasible once, and no longer improving: the residual has reached its rounding error.
        self.is_done |= self.best is not None and not self.error < 0.5 * previous
