"""Take the end of a barrier step back onto the set, with the factors that gave the step.

This is the orthographic retraction in the barrier's metric, which moves little whatever is close to
a bound. Anderson's method stands in for the Jacobians along the way.
"""

import numpy as np
from scipy.linalg.lapack import dposv

from implicit_manifolds.common.arrays import Array, norm
from implicit_manifolds.constraints.system import System
from implicit_manifolds.interior.newton import NewtonSystem

_MAX_ITERATIONS = 30
_MEMORY = 6
# A correction keeps this share of each gap of the step's end.
_KEPT = 0.1
# The miss must fall by this factor an iteration, after a few iterations' grace.
_RATE = 0.7
_GRACE = 2


def correct(
    system: System, newton: NewtonSystem, w: Array, goal: Array, allowed: Array
) -> tuple[Array, Array] | None:
    """x and its slacks, with rows that miss by `goal` or at worst by `allowed`; else None.

    A slack follows its row wherever that keeps it well inside.
    """
    n, weights = system.variables, newton.row_weights
    inner = system.box.towards(w, _KEPT)
    room, w = inner[n:], system.box.clip(w)
    mixer, best, first, previous = Anderson(), None, np.inf, np.inf
    for iteration in range(_MAX_ITERATIONS):
        x = w[:n]
        values = system.values(x)
        slack = room.clip(values)
        excess = np.abs(values - slack)
        if (excess <= goal).all():
            return x, slack
        miss = weights * (values - w[n:])
        error = norm(miss)
        if (excess <= allowed).all():
            best = x, slack
        first = error if iteration == 0 else first
        if not error <= first * _RATE ** (iteration - _GRACE) or (best and error > previous / 2):
            break
        mixed, miss = mixer(w, miss)
        w, previous = inner.clip(mixed + newton.correction(miss / weights)), error
    return best


class Anderson:
    """From the latest points and their residuals, the mix whose residual should be least."""

    def __init__(self) -> None:
        self._count = 0

    def __call__(self, point: Array, residual: Array) -> tuple[Array, Array]:
        self._count += 1
        if self._count == 1:
            self._last = point, residual
            return point, residual
        if self._count == 2:
            self._moves = np.empty((_MEMORY, point.size))
            self._changes = np.empty((_MEMORY, residual.size))
        slot, used = (self._count - 2) % _MEMORY, min(self._count - 1, _MEMORY)
        np.subtract(point, self._last[0], out=self._moves[slot])
        np.subtract(residual, self._last[1], out=self._changes[slot])
        self._last, changes = (point, residual), self._changes[:used]
        gram = changes @ changes.T
        gram.flat[:: used + 1] *= 1 + 1e-8
        _, shares, failure = dposv(gram, changes @ residual)
        if failure:
            return point, residual
        return point - shares @ self._moves[:used], residual - shares @ changes
