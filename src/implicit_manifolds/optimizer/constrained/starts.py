"""Feasible points to begin from, one after another for as long as the cost is not finite there."""

import itertools
from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from implicit_manifolds.common.arrays import Array, max_norm
from implicit_manifolds.common.intervals import Box
from implicit_manifolds.feasibility.phase_one import search
from implicit_manifolds.feasibility.watch import Watch
from implicit_manifolds.geometry.linearization import FeasibleSet
from implicit_manifolds.optimizer.outcome.status import TOO_LATE, StartError, Status

_MAX_STARTS = 4


def found_starts(feasible_set: FeasibleSet, x0: Array, watch: Watch) -> Iterator[Array]:
    """By phase 1. Raises StartError if it finds no point at all."""
    outcomes = search(feasible_set, x0, watch)
    if not (first := next(outcomes)).is_feasible:
        raise _failure(feasible_set, first.x, watch)
    yield first.x
    narrowed = (
        replace(feasible_set, system=feasible_set.system.within(bounds))
        for bounds in _safer_bounds(feasible_set.system.bounds, x0, first.x)
    )
    safer = (next(search(each, x0, watch, attempts=4)) for each in narrowed)
    others = itertools.chain(safer, itertools.islice(outcomes, _MAX_STARTS - 1))
    yield from (outcome.x for outcome in others if outcome.is_feasible)


def require_finite(feasible_set: FeasibleSet, x0: Array) -> None:
    system = feasible_set.system
    x = system.bounds.push_inside(x0)
    if not np.isfinite(system.values(x)).all():
        detail = f"At the start, {system.worst_rows(x, np.inf)}."
        raise StartError(Status.NOT_FINITE, f"{Status.NOT_FINITE.message} {detail}", x)


def _safer_bounds(bounds: Box, start: Array, found: Array) -> Iterator[Box]:
    """A cost that is finite at the start mostly fails by a change of sign, or by overflow."""
    x0 = bounds.clip(start)
    if ((found * x0 <= 0) & (x0 != 0)).any():
        lower = np.where(x0 > 0, np.maximum(bounds.lower, 0), bounds.lower)
        yield Box(lower, np.where(x0 < 0, np.minimum(bounds.upper, 0), bounds.upper))
    if max_norm(found) > (reach := max(1.0, max_norm(x0))):
        yield Box(np.maximum(bounds.lower, -reach), np.minimum(bounds.upper, reach))


def _failure(feasible_set: FeasibleSet, x: Array, watch: Watch) -> StartError:
    worst = feasible_set.system.worst_rows(x, feasible_set.tolerance)
    detail = f"At the best point found, {worst}."
    if watch.is_late:
        return StartError(Status.MAX_TIME, f"{TOO_LATE} {detail}", x)
    return StartError(Status.INFEASIBLE, f"{Status.INFEASIBLE.message} {detail}", x)
