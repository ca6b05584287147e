"""Find a feasible point from any start, without the cost.

An attempt that stalls is followed by one with another strategy, and later from perturbed starts.
"""

import math
import time
from collections.abc import Iterator

import numpy as np

from implicit_manifolds.arrays import Array
from implicit_manifolds.geometry.levenberg_marquardt import Attempt, Outcome, Strategy
from implicit_manifolds.geometry.linearization import FeasibleSet
from implicit_manifolds.intervals import Box

# The first stays closest to the start. The cautious ones keep away from the bounds, where products
# of variables have their local minima.
_STRATEGIES = (
    Strategy(push=0.01, kept_gap=0.2, is_relative=True),
    Strategy(push=0.4, kept_gap=0.5, is_relative=False),
    Strategy(push=0.4, kept_gap=0.5, is_relative=True),
    Strategy(push=0.01, kept_gap=0.01, is_relative=False),
)
_ATTEMPTS = 16


def find_feasible(feasible_set: FeasibleSet, x: Array, attempts: int = _ATTEMPTS) -> Outcome:
    return next(search(feasible_set, x, math.inf, attempts))


def search(
    feasible_set: FeasibleSet, x: Array, deadline: float, attempts: int = _ATTEMPTS
) -> Iterator[Outcome]:
    """Every feasible point that the attempts reach, and last the least infeasible one.

    `deadline` is on the clock of `time.time`.
    """
    system, rng = feasible_set.system, np.random.default_rng(0)
    origin = closest = start = system.bounds.clip(x)
    least = math.inf
    for number in range(attempts):
        with np.errstate(all="ignore"):
            outcome = Attempt(feasible_set, start, _STRATEGIES[number % len(_STRATEGIES)]).run(
                deadline
            )
            violation = system.violation(outcome.x)
            if not outcome.is_feasible and number == 0:  # a wrong trace would fail every attempt
                system.verify(outcome.x, np.random.default_rng(1).uniform(1, 2, system.rows))
        if outcome.is_feasible:
            yield outcome
        elif violation < least:
            closest, least = outcome.x, violation
        if time.time() > deadline:
            break
        spread = 1e-2 * 2.0**number
        start = _perturbed(system.bounds, closest if number % 3 == 2 else origin, spread, rng)
    yield Outcome(closest, is_feasible=False)


def _perturbed(bounds: Box, x: Array, spread: float, rng: np.random.Generator) -> Array:
    reach = np.minimum(spread * np.maximum(np.abs(x), 1.0), bounds.width / 2)
    return bounds.reflect(x + reach * rng.normal(size=x.size))
