"""One implicit set within one run: its feasible starts, its variables' sizes and its retraction."""

import contextlib
import itertools
from collections.abc import Callable, Iterator
from dataclasses import replace
from typing import Any

import numpy as np

from implicit_manifolds.common.arrays import Array, LinearMap, max_norm
from implicit_manifolds.common.caching import cached_property
from implicit_manifolds.common.intervals import Box
from implicit_manifolds.constraints.system import RootedSystem
from implicit_manifolds.errors import TimeLimitError
from implicit_manifolds.feasibility.conflict import describe_infeasibility
from implicit_manifolds.feasibility.monitor import Monitor
from implicit_manifolds.feasibility.phase_one import search
from implicit_manifolds.feasibility.primal_dual import enter
from implicit_manifolds.feasibility.sampling import generator
from implicit_manifolds.geometry.curves import UnitCurves
from implicit_manifolds.geometry.frame import Frame, PrimalDual, TangentLayout
from implicit_manifolds.geometry.linearization import FeasibleSet, Linearization
from implicit_manifolds.geometry.restoration import Probes
from implicit_manifolds.geometry.retractions import SecantRetraction, feasible_or_none, retract
from implicit_manifolds.geometry.sizes import natural_sizes, with_small_units
from implicit_manifolds.implicit_set import Insides
from implicit_manifolds.linalg.dense_gram import Factorization
from implicit_manifolds.optimizer.model import Context
from implicit_manifolds.optimizer.status import TOO_LATE, StartError, Status

# A start that misses by more than this is spared its Jacobian.
_PLAINLY_INFEASIBLE = 1e-2
# The least slack, for its scale, from which the barrier begins, unless phase 1 could do no better.
_WELL_INSIDE = 1e-4


class ScaledSet:
    def __init__(self, insides: Insides, initial_point: Any, context: Context) -> None:
        self.insides, self.context = insides, context
        self._natural_sizes: Array | None = None
        self._small_sizes: Array | None = None
        self._probes: Probes | None = None
        self.why_rooted: str | None = None
        self._found: Array | None = None
        self._is_given = initial_point is not None
        if self._is_given:
            self.x0 = insides.flat(initial_point, "initial_point")
        else:
            self.x0 = insides.random_start(generator(None))
        self.feasible_set = insides.new_feasible_set(self.x0, context.deadline)
        self.system = self.feasible_set.system
        self._overrides_retraction = insides.overrides("retraction")
        #: Whether the user chose or wrote the retraction.
        self.has_own_retraction = (
            self._overrides_retraction or insides.retraction != SecantRetraction()
        )

    def starts(self) -> Iterator[Array]:
        try:
            yield from self._starts()
        except TimeLimitError:
            raise StartError(Status.MAX_TIME, TOO_LATE, self.system.bounds.clip(self.x0)) from None

    def _starts(self) -> Iterator[Array]:
        """Feasible points to begin from, for as long as the cost is not finite at them.

        A feasible start is used as it is. Only if it lies on a bound, where costs such as x log x
        are undefined, is another one sought.
        """
        x, box = self.system.bounds.clip(self.x0), self.system.box
        is_near = max_norm(x - self.x0) <= self.feasible_set.tolerance
        is_near = is_near and self.system.violation(x) <= _PLAINLY_INFEASIBLE
        if is_near and (here := self.linearize(x)).is_finite and here.admits(here.values):
            yield self.begin_at(x)
            if (box.slack(here.w) <= 0)[box.bounded].any():
                with contextlib.suppress(StartError):
                    yield next(self._phase_one())
        else:
            yield from self._phase_one()

    @property
    def is_rooted(self) -> bool:
        return isinstance(self.system, RootedSystem)

    @property
    def is_rescaled(self) -> bool:
        return self._natural_sizes is not None

    def begin_at(self, x: Array) -> Array:
        """A feasible point from which the run begins."""
        here = self.linearize(x).with_ceiling()
        self.feasible_set, self._probes = here.feasible_set, Probes(here)
        return x

    def is_given(self, x: Array) -> bool:
        """Whether this is the user's own start."""
        return self._is_given and max_norm(x - self.x0) <= self.feasible_set.tolerance

    def is_well_inside(self, here: Linearization) -> bool:
        """Whether the barrier can begin here."""
        box = self.system.box
        room = (box.slack(here.w) / here.scale)[box.bounded_index].min(initial=1.0)
        return bool(room > (0.0 if here.x is self._found else _WELL_INSIDE))

    def inside(self, x: Array) -> Linearization | None:
        """A feasible point off the bounds, near a feasible x. None if the set has no room."""
        outcome = enter(self.feasible_set, x, Monitor(self.context.deadline))
        self._found = outcome.x
        here = self.linearize(outcome.x) if outcome.is_feasible else None
        return here if here is not None and here.is_finite and self.is_well_inside(here) else None

    def linearize(self, x: Array) -> Linearization:
        last = self._probes
        if last is None or last.here.x is not x:
            last = self._probes = Probes(self.feasible_set.linearize(x, self._sizes(x)))
        return last.here

    def probes(self, x: Array) -> Probes:
        self.linearize(x)
        assert self._probes is not None
        return self._probes

    def use_rough_jacobians(self, is_rough: bool) -> None:
        if is_rough != self.feasible_set.is_rough:
            self.feasible_set = replace(self.feasible_set, is_rough=is_rough)
            if self._probes is not None and self.system.is_by_differences and not is_rough:
                self._probes = None

    def take_roots(self, here: Linearization, levels: Array, why: str) -> Array | None:
        """Go on with a RootedSystem, from the point returned. None if there is none close by."""
        system = RootedSystem(self.system, self.system.limits.clip(here.values), levels)
        rooted = replace(self.feasible_set, system=system, ceiling=np.inf, floor=0.0)
        outcome = next(search(rooted, here.x, Monitor(self.context.deadline), attempts=4))
        if not outcome.is_feasible:
            return None
        self.system, self.feasible_set, self._probes, self.why_rooted = system, rooted, None, why
        self._natural_sizes = None
        return outcome.x

    def adopt_sizes(self, x: Array, sizes: Array) -> None:
        """Upper limits on the variables' sizes, for as long as they stay that small."""
        if np.isfinite(sizes).any():
            self._keep_admitted(x)
            self._small_sizes, self._probes = sizes, None

    def verify(self, primal_dual: PrimalDual, scale: float, *, is_solution: bool) -> bool:
        """Check the constraints' automatic derivatives. False if one was wrong, and is replaced.

        A success rests on λ·g alone. At a stall any row may be at fault.
        """
        x, weights = primal_dual.linearization.x, primal_dual.multipliers
        is_right = self.system.verify(x, weights, scale, primal_dual.residual[: x.size])
        if not is_solution:
            is_right &= self.system.verify(x, generator(1).uniform(1, 2, weights.size))
        if not is_right:
            self._probes = None
        return is_right

    def rescale(self, x: Array) -> bool:
        """Measure the variables' sizes anew. True if that changes one a good deal."""
        before, found = self._sizes(x), natural_sizes(self.feasible_set.linearize(x))
        self._keep_admitted(x)
        self._natural_sizes = found if np.isfinite(found).any() else None
        self._probes = None
        return max_norm(np.log10(self._sizes(x) / before)) > 1

    def retract(self, frame: Frame, step: Array) -> Array | None:
        if self._overrides_retraction:
            vector = self.metric_change(frame).tangent_vector(step)
            if vector is not None:
                point = self.insides.manifold.retraction(frame.point, vector)
                return feasible_or_none(frame.linearization, point)
        return retract(self.insides.retraction, frame, step)

    def metric_change(self, frame: Frame) -> "MetricChange":
        return MetricChange(frame, TangentLayout(self.system))

    def _keep_admitted(self, x: Array) -> None:
        self.feasible_set = replace(self.feasible_set, floor=self.linearize(x).admitted_excess)

    def _sizes(self, x: Array) -> Array:
        sizes = self.feasible_set.sizes(x)
        for limit in (self._natural_sizes, self._small_sizes):
            sizes = sizes if limit is None else np.minimum(sizes, np.maximum(limit, np.abs(x)))
        return sizes

    def _phase_one(self) -> Iterator[Array]:
        if self._is_given:
            require_finite(self.feasible_set, self.x0)
        monitor = Monitor(self.context.deadline, is_shown=self.context.is_shown)
        if not self.insides.overrides("variable_sizes"):
            x = self.system.bounds.clip(self.x0)
            self.feasible_set, self._probes = with_small_units(self.feasible_set, x), None
        for x in found_starts(self.feasible_set, self.x0, monitor):
            self._found = x
            yield self.begin_at(x)


_MAX_STARTS = 4


def found_starts(feasible_set: FeasibleSet, x0: Array, monitor: Monitor) -> Iterator[Array]:
    """By phase 1. Raises StartError if it finds no point at all."""
    outcomes = search(feasible_set, x0, monitor)
    if not (first := next(outcomes)).is_feasible:
        raise _failure(feasible_set, first.x, monitor)
    yield first.x
    narrowed = (
        replace(feasible_set, system=feasible_set.system.within(bounds))
        for bounds in _safer_bounds(feasible_set.system.bounds, x0, first.x)
    )
    safer = (next(search(each, x0, monitor, attempts=4)) for each in narrowed)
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


def _failure(feasible_set: FeasibleSet, x: Array, monitor: Monitor) -> StartError:
    if monitor.is_late:
        worst = feasible_set.system.worst_rows(x, feasible_set.tolerance)
        return StartError(Status.MAX_TIME, f"{TOO_LATE} At the best point found, {worst}.", x)
    detail = describe_infeasibility(feasible_set, x)
    return StartError(Status.INFEASIBLE, f"{Status.INFEASIBLE.message} {detail}", x)


class MetricChange:
    def __init__(self, frame: Frame, layout: TangentLayout) -> None:
        self._frame, self._layout = frame, layout
        here, speed = frame.linearization, frame.curves.speed
        self._own_speed = UnitCurves(here.system.box, here.w).speed
        self._ratio = self._own_speed / np.where(speed > 0, speed, np.inf)
        # The manifold's tangent vectors cannot move an entry that sits on a bound.
        self._released = (speed > 0) & (self._ratio * np.maximum(here.scale, 1.0) < 1e-3)

    def tangent_vector(self, step: Array) -> Any:
        """The manifold's tangent vector with the same dx, or None if the step leaves a bound."""
        if self._released.any():
            return None
        return self._layout.compress(step / np.where(self._ratio > 0, self._ratio, np.inf))

    def to_manifold(self, residual: Array) -> Any:
        return self._layout.compress(self._own.project(self._ratio * residual))

    def back(self, result: Any, residual: Array) -> Array:
        """The adjoint of `to_manifold`, with the released entries passed through."""
        tangent = self._own.project(self._layout.expand(result, "The preconditioner's result"))
        return self._frame.factorization.project(self._ratio * tangent + self._released * residual)

    def preconditioner(self, given: Callable[[Array, Array], Array]) -> LinearMap:
        point = self._frame.point
        return lambda residual: self.back(given(point, self.to_manifold(residual)), residual)

    @cached_property
    def _own(self) -> Factorization:
        if np.array_equal(self._own_speed, self._frame.curves.speed):
            return self._frame.factorization
        return self._frame.linearization.factorize(self._own_speed)
