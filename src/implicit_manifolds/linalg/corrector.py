"""The one iteration that brings a point back onto the set (Silmore and Swan, section 3.3).

It solves r(z) = 0 by z ← z - B r(z). A `Route` supplies the coordinates z, the residual r, and a
linear solve as the first B. The corrector improves B by Broyden's method, and decides when to stop.
"""

import math
import time
from abc import ABC, abstractmethod
from collections.abc import Callable
from typing import Any, NamedTuple

from implicit_manifolds.common.arrays import TINY, Array, dot

# The error need only not grow in this many iterations, and must then keep pace with a route's rate.
_GRACE = 2
# An error above this has diverged, whatever the rate.
_HUGE = 1e300


class Trial(NamedTuple):
    """One iterate of the corrector, with the `residual` r to remove and its size, the `error`."""

    x: Array
    #: Whatever else the route needs to go on from here.
    state: Any
    residual: Array
    error: float
    #: Whether it is feasible, and so close that another iteration would only polish rounding.
    is_exact: bool
    #: Whether the equations have changed, so that earlier iterations teach nothing.
    restarts: bool = False


class Route(ABC):
    """The equations r(z) = 0 of one correction, with a linear solve for them."""

    #: The factor by which the error must fall in an iteration, on average. None asks for no pace.
    rate: float | None = 0.5
    #: Whether each solve takes a new Jacobian, which leaves Broyden's method nothing to learn.
    is_newton = False
    #: The inner product of residuals. Independent parts of the set may each have their own.
    dot: Callable[[Array, Array], Any] = staticmethod(dot)

    @abstractmethod
    def advance(self, trial: Trial, residual: Array) -> Trial | None:
        """Take the step that removes `residual` by the linear model. None gives up."""

    @abstractmethod
    def is_feasible(self, trial: Trial) -> bool:
        """Return whether the trial's point is within the tolerance of the set."""


class Correction(NamedTuple):
    """The outcome of `correct`."""

    #: The trial with the least error, or None if that is not feasible.
    best: Trial | None
    last: Trial
    #: The share of the first error that the first iteration left.
    contraction: float


def allowed_error(first: Any, rate: float | None, iterations: int) -> Any:
    """Return e₀ rateᵏ⁻², the largest error allowed after k ≥ 2 iterations from the `first`, e₀."""
    return math.inf if rate is None else first * rate ** max(iterations - _GRACE, 0)


def correct(
    route: Route, trial: Trial, max_iterations: int, deadline: float = math.inf
) -> Correction:
    """Iterate until a trial is exact, or is feasible and stalls, or the error falls too slowly."""
    best = trial
    first_error, previous_error = trial.error, math.inf
    broyden = _Broyden(route.dot)
    contraction = 0.0
    for iteration in range(max_iterations):
        if trial.is_exact:
            break
        # A feasible point whose error has stopped falling has reached its rounding error.
        if not trial.error < 0.5 * previous_error and route.is_feasible(best):
            return Correction(best, trial, contraction)
        allowed = allowed_error(first_error, route.rate, len(broyden.steps))
        if not trial.error <= min(allowed, _HUGE):
            break
        if iteration > _GRACE and time.time() > deadline:
            break
        step = broyden.step(trial.residual, learns=not route.is_newton)
        if (next_trial := route.advance(trial, step)) is None:
            break
        previous_error = trial.error
        trial = next_trial
        if iteration == 0:
            contraction = trial.error / (previous_error + TINY)
        if trial.restarts:
            best = trial
            first_error, previous_error = trial.error, math.inf
            broyden = _Broyden(route.dot)
        elif trial.is_exact or trial.error < best.error:
            best = trial
    has_converged = best.is_exact or route.is_feasible(best)
    return Correction(best if has_converged else None, trial, contraction)


class _Broyden:
    """The inverse of Broyden's good matrix, which is kept as its past steps s and s / |s|²."""

    def __init__(self, dot: Callable[[Array, Array], Any]) -> None:
        self._dot = dot
        self.steps: list[Array] = []
        self._duals: list[Array] = []

    def step(self, residual: Array, *, learns: bool) -> Array:
        """Return the next step, given the residual that the last one left."""
        dot, steps = self._dot, self.steps
        if learns and steps:
            for dual, later in zip(self._duals, steps[1:], strict=True):
                residual = residual + later * dot(dual, residual)
            self._duals.append(steps[-1] / (dot(steps[-1], steps[-1]) + TINY))
            residual = residual / (1 - dot(self._duals[-1], residual))
        steps.append(residual)
        return residual
