"""Find a feasible point from any start, without the cost.

An attempt that stalls is followed by one with another strategy, and later from perturbed starts.
"""

import functools
import math
from collections.abc import Iterator

import numpy as np

from implicit_manifolds.common.arrays import Array
from implicit_manifolds.constraints.system import System
from implicit_manifolds.feasibility.levenberg_marquardt import Attempt, Strategy
from implicit_manifolds.feasibility.monitor import Monitor, Outcome
from implicit_manifolds.feasibility.primal_dual import enter
from implicit_manifolds.geometry.linearization import FeasibleSet
from implicit_manifolds.geometry.sizes import estimated_units

# The first stays closest to the start. The second keeps away from the bounds, where products
# of variables have their local minima.
_STRATEGIES = (
    Strategy(push=0.01, kept_slack=0.2, is_relative=True),
    Strategy(push=0.4, kept_slack=0.5, is_relative=False),
    # The last two are in estimated units. Bounded variables often describe a design, and the others
    # its state, which can meet the equations alone.
    Strategy(push=0.01, kept_slack=0.2, is_relative=True, lead_of_unbounded=1e3),
    Strategy(push=0.4, kept_slack=0.5, is_relative=False),
)
# Trusses and other bilinear sets can take ten.
_ATTEMPTS = 16
# With more rows than this, primal-dual steps go first: here, and with the cost.
_FEW_ROWS = 24


def has_many_rows(system: System) -> bool:
    return system.rows > _FEW_ROWS


def find_feasible(feasible_set: FeasibleSet, x: Array, attempts: int = _ATTEMPTS) -> Outcome:
    return next(search(feasible_set, x, Monitor(), attempts))


def search(
    feasible_set: FeasibleSet, x: Array, monitor: Monitor, attempts: int = _ATTEMPTS
) -> Iterator[Outcome]:
    """Every feasible point that the attempts reach, and last the least infeasible one."""
    system, rng = feasible_set.system, np.random.default_rng(0)
    origin = closest = start = system.bounds.clip(x)
    least, primal_dual_turn = math.inf, int(not (has_many_rows(system) and system.box.has_curves))
    # They are a guess, which can do harm. So only every other pair of attempts uses them.
    in_estimated_units = functools.cache(
        lambda: feasible_set.in_units(estimated_units(feasible_set, origin))
    )
    for turn in range(attempts + 1):
        number = turn - (turn > primal_dual_turn)
        with np.errstate(all="ignore"):
            if turn == primal_dual_turn:
                outcome = enter(feasible_set, origin, monitor)
                if not outcome.is_feasible and has_many_rows(system):
                    unscaled = enter(feasible_set, origin, monitor, scales_rows=False)
                    outcome = unscaled if unscaled.is_feasible else outcome
            else:
                strategy = _STRATEGIES[number % len(_STRATEGIES)]
                scaled = in_estimated_units() if number % 4 > 1 else feasible_set
                outcome = Attempt(scaled, start, monitor, strategy).run()
            violation = system.violation(outcome.x)
            if not outcome.is_feasible and turn == 0:  # a wrong trace would fail every attempt
                system.verify(outcome.x, np.random.default_rng(1).uniform(1, 2, system.rows))
        if outcome.is_feasible:
            yield outcome
        elif violation < least:
            closest, least = outcome.x, violation
        if monitor.is_late:
            break
        if turn != primal_dual_turn:
            centre = closest if number % 3 == 2 else origin
            start = _perturbed(feasible_set, centre, 1e-2 * 2.0**number, rng)
    yield Outcome(closest, is_feasible=False)


def _perturbed(
    feasible_set: FeasibleSet, x: Array, spread: float, rng: np.random.Generator
) -> Array:
    bounds = feasible_set.system.bounds
    reach = np.minimum(spread * np.maximum(np.abs(x), feasible_set.units), bounds.width / 2)
    return bounds.reflect(x + reach * rng.normal(size=x.size))
