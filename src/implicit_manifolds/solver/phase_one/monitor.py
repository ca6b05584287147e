"""The limits that all attempts of one phase 1 share, and its progress report."""

import math
import time

from implicit_manifolds.common.arrays import Array, max_norm
from implicit_manifolds.problem.iterate import Iterate

_SECONDS_PER_LINE = 1.0
# A low iteration limit is meant for the run, which needs a feasible point to return.
_FEWEST_STEPS = 20


class Monitor:
    """It counts the steps of all attempts against one limit, and prints a line each second."""

    def __init__(self, max_steps: float = math.inf, *, is_shown: bool = False) -> None:
        self._max_steps = max(max_steps, _FEWEST_STEPS)
        self._steps = 0
        self._next_line = time.time() + _SECONDS_PER_LINE if is_shown else math.inf
        #: Whether some attempt has stalled of its own accord, which is evidence of infeasibility.
        self.has_stalled = False
        #: The scale of each row at the first start.
        self.first_slopes: Array | float = 0.0

    @property
    def is_spent(self) -> bool:
        return self._steps >= self._max_steps

    def begin(self, iterate: Iterate) -> None:
        """Keep the rows' scales, if this is the first start."""
        if isinstance(self.first_slopes, float):
            self.first_slopes = iterate.row_scale

    def record(self, iterate: Iterate) -> None:
        """Count a step that has reached this iterate."""
        self._steps += 1
        if time.time() >= self._next_line:
            self._next_line = time.time() + _SECONDS_PER_LINE
            violation = max_norm(iterate.excess)
            print(f"Phase 1, step {self._steps}: the violation is {violation:.2e}", flush=True)
