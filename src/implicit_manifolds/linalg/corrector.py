"""The one iteration that brings a point back onto the set (Silmore and Swan, section 3.3).

A `Route` supplies the coordinates in which the point moves and a linear solve. The corrector
accelerates those solves by Broyden's method, and decides when to stop.
"""

import math
import time
from abc import ABC, abstractmethod
from itertools import pairwise
from typing import Any, NamedTuple

from implicit_manifolds.common.arrays import TINY, Array, dot

# After two iterations of grace, the error must keep pace with this rate.
_GRACE = 2


class Trial(NamedTuple):
    """A point on the way, with the `residual` that a solve should remove and the `error` in it."""

    x: Array
    #: Whatever else the route needs to go on from here.
    state: Any
    residual: Array
    error: float
    is_feasible: bool
    #: Whether it is so close that another iteration would only polish rounding.
    is_exact: bool
    #: Whether the linear solve has changed, so that earlier iterations teach nothing.
    restarts: bool = False


class Route(ABC):
    #: The factor by which the error must fall in an iteration, on average.
    rate = 0.5
    #: The share of the first error that the first iteration left, as `correct` found it.
    contraction = 0.0

    @abstractmethod
    def advance(self, trial: Trial, residual: Array) -> Trial | None:
        """Take the step that removes `residual` by the linear model. None gives up."""


def correct(
    route: Route, trial: Trial, max_iterations: int, deadline: float = math.inf
) -> tuple[Trial | None, Trial]:
    """Return the best feasible trial, if there is one, and the last trial."""
    best: Trial | None = None
    updates: list[Array] = []
    first, previous = trial.error, math.inf
    for iteration in range(max_iterations + 1):
        error = trial.error
        if iteration == 1:
            route.contraction = error / (previous + TINY)
        if trial.restarts:
            updates, first, previous = [], error, math.inf
        if trial.is_feasible and (best is None or error < best.error):
            best = trial
        # A feasible point whose error has stopped falling has reached its rounding error.
        if (trial.is_feasible and trial.is_exact) or (best and not error < 0.5 * previous):
            break
        allowed = first * min(1.0, route.rate ** (len(updates) - _GRACE))
        if not error <= allowed or error == math.inf or iteration == max_iterations:
            break
        if iteration > _GRACE and time.time() > deadline:
            break
        updates.append(_broyden_update(updates, trial.residual) if updates else trial.residual)
        if (following := route.advance(trial, updates[-1])) is None:
            break
        trial, previous = following, error
    return best, trial


def _broyden_update(updates: list[Array], residual: Array) -> Array:
    """Apply the inverse of Broyden's good matrix, which is kept as its past steps."""
    for earlier, later in pairwise(updates):
        residual = residual + later * (earlier.dot(residual) / (earlier.dot(earlier) + TINY))
    last = updates[-1]
    return residual / (1 - dot(last, residual) / (dot(last, last) + TINY))
