"""What every attempt of phase 1 answers to, and what it ends with."""

import math
import time
from dataclasses import dataclass

from implicit_manifolds.common.arrays import Array, max_norm
from implicit_manifolds.geometry.linearization import Linearization

_SECONDS_A_LINE = 1.0


@dataclass(frozen=True)
class Outcome:
    """A feasible point, or else the least infeasible one that was reached."""

    x: Array
    is_feasible: bool


class Monitor:
    """The `deadline`, on the clock of `time.time`, and the progress report of a long phase 1."""

    def __init__(self, deadline: float = math.inf, *, is_shown: bool = False) -> None:
        self.deadline, self._steps = deadline, 0
        self._next_line = time.time() + _SECONDS_A_LINE if is_shown else math.inf

    @property
    def is_late(self) -> bool:
        return time.time() > self.deadline

    def record(self, here: Linearization) -> None:
        self._steps += 1
        if time.time() >= self._next_line:
            self._next_line = time.time() + _SECONDS_A_LINE
            violation = max_norm(here.system.limits.excess(here.values))
            print(f"Phase 1, step {self._steps}: the violation is {violation:.2e}", flush=True)
