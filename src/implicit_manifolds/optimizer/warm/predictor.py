"""From an earlier solution to a feasible point, by the move that its quadratic model likes best.

If only the constraints' data have changed, that is the new solution to first order.
"""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from implicit_manifolds.common.arrays import TINY, Array
from implicit_manifolds.derivatives.hessian import Hessian
from implicit_manifolds.errors import TimeLimitError
from implicit_manifolds.geometry.linearization import Linearization
from implicit_manifolds.interior.active_set import ActiveSet
from implicit_manifolds.interior.routing import choose_route
from implicit_manifolds.optimizer.constrained.model import IDLE
from implicit_manifolds.optimizer.constrained.terrain import Terrain
from implicit_manifolds.optimizer.outcome.status import TOO_LATE, StartError, Status
from implicit_manifolds.optimizer.warm.earlier import Earlier, Forces

_MAX_LINEARIZATIONS = 5


@dataclass(frozen=True)
class Guess:
    """The rows' multipliers, and the force on each entry of w: zero where no bound holds it."""

    multipliers: Array
    forces: Array


def warm_starts(terrain: Terrain, earlier: Earlier | None) -> Iterator[tuple[Array, Guess | None]]:
    """Feasible points to begin from. Those of a cold run come last, with no guess."""
    if earlier is not None and (forces := earlier.forces(terrain.system)) is not None:
        try:
            here = terrain.linearize(terrain.system.bounds.clip(terrain.x0))
        except TimeLimitError:
            raise StartError(Status.MAX_TIME, TOO_LATE, terrain.x0) from None
        legacy = earlier.legacy
        hessian = legacy.hessian if legacy.secant is None else Hessian(None, (legacy.secant,))
        if here.is_finite and here.admits(here.values):
            yield terrain.begin_at(here.x), _first_guess(here, forces)
        elif here.is_finite and (found := _predict(here, forces, hessian)) is not None:
            yield terrain.begin_at(found[0]), found[1]
    for x in terrain.starts():
        yield x, None


def _first_guess(here: Linearization, forces: Forces) -> Guess:
    pushes = np.concatenate([forces.bounds, forces.rows * here.plain_row_lengths])
    is_held = np.abs(pushes) > IDLE * forces.size
    return Guess(forces.rows, np.concatenate([forces.bounds, forces.rows]) * is_held)


def _predict(
    here: Linearization, forces: Forces, hessian: Hessian | None
) -> tuple[Array, Guess] | None:
    """None if the data have changed too much."""
    feasible_set = here.feasible_set
    size, n = max(forces.size, TINY**0.25), here.x.size
    plain = Hessian(size / (here.variable_scale**2 + TINY**0.25))
    guess, gradient = _first_guess(here, forces), forces.gradient
    metrics = [plain] if hessian is None else [hessian, plain]
    for _ in range(_MAX_LINEARIZATIONS):
        while True:
            program = ActiveSet(
                here, choose_route(here, metrics[0], feasible_set.deadline).solver, size
            )
            if (found := program.solve(metrics[0], gradient, guess.forces)) is not None:
                break
            if not (metrics := metrics[1:]):
                return None
        guess = Guess(found.multipliers, found.forces)
        if (x := program.land(found.step, found.sides)) is not None:
            return x, guess
        here = feasible_set.linearize(here.system.bounds.clip(here.x + found.step))
        if not here.is_finite:
            break
        # The cost may not be called here. This gradient is the one that the forces would balance.
        gradient = -here.pull_back(guess.multipliers)[:n] - found.forces[:n]
    return None
