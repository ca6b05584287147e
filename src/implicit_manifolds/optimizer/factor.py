"""One ImplicitManifold as LFPSQP uses it, alone or as a factor of a product."""

import contextlib
import itertools
from collections.abc import Iterator
from dataclasses import replace
from typing import Any

import numpy as np

from implicit_manifolds.arrays import Array, max_norm
from implicit_manifolds.constraints.rooted import RootedSystem
from implicit_manifolds.feasibility.phase_one import search
from implicit_manifolds.feasibility.primal_dual import enter
from implicit_manifolds.feasibility.watch import Watch
from implicit_manifolds.geometry.frame import Frame
from implicit_manifolds.geometry.lagrangian import Balance, Lagrangian
from implicit_manifolds.geometry.linearization import Linearization
from implicit_manifolds.geometry.probing import Probes
from implicit_manifolds.geometry.retractions import SecantRetraction, feasible_or_none, retract
from implicit_manifolds.geometry.sampling import generator, sample_box
from implicit_manifolds.geometry.units import natural_sizes
from implicit_manifolds.implicit_set import ImplicitSet
from implicit_manifolds.intervals import Box
from implicit_manifolds.optimizer import release
from implicit_manifolds.optimizer.metric_change import MetricChange
from implicit_manifolds.optimizer.model import Progress
from implicit_manifolds.optimizer.status import StartError, Status

_MAX_STARTS = 4
_PLAINLY_INFEASIBLE = 1e-2
# The least gap, for its scale, from which the barrier begins. Phase 1 has done what it can.
_WELL_INSIDE = 1e-4


class Factor:
    def __init__(self, manifold: ImplicitSet, initial_point: Any) -> None:
        self.manifold = manifold
        self._natural_sizes: Array | None = None
        self._small_sizes: Array | None = None
        self._probes: Probes | None = None
        self._multipliers: Array | None = None
        self._found: Array | None = None
        self._is_given = initial_point is not None
        if not self._is_given:
            self._x0 = self._random_start()
        else:
            self._x0 = manifold._flat(initial_point, "initial_point")
        self._atlas = manifold._geometry(self._x0)
        self.feasible_set = self._atlas.feasible_set
        self.system = self.feasible_set.system
        self._has_own_retraction = type(manifold).retraction is not ImplicitSet.retraction
        #: Whether the user chose or wrote a part that only steps along the curves go through.
        self.has_own_steps = self._has_own_retraction or manifold._retraction != SecantRetraction()

    def starts(self, progress: Progress) -> Iterator[Linearization]:
        """Feasible points to begin from, for as long as the cost is not finite at them.

        A feasible start is used as it is. Only if it lies on a bound, where costs such as x log x
        are undefined, is another one sought.
        """
        watch = Watch(progress.deadline, is_shown=progress.is_shown)
        self.feasible_set = replace(self.feasible_set, deadline=progress.deadline)
        x, box = self.system.bounds.clip(self._x0), self.system.box
        is_inside = max_norm(x - self._x0) <= self.feasible_set.tolerance
        here = self.linearize(x) if is_inside and self._may_be_feasible(x) else None
        if here is not None and here.is_finite and here.admits(here.values):
            yield self._begin(here)
            if (box.gap(here.w) <= 0)[box.bounded].any():
                with contextlib.suppress(StartError):
                    yield next(self._phase_one(watch))
        else:
            yield from self._phase_one(watch)

    def is_well_inside(self, here: Linearization) -> bool:
        """Whether the barrier can begin here."""
        box = self.system.box
        room = (box.gap(here.w) / here.scale)[box.bounded_index].min(initial=1.0)
        return bool(room > (0.0 if here.x is self._found else _WELL_INSIDE))

    def inside(self, x: Array, deadline: float) -> Linearization | None:
        """A feasible point off the bounds, near a feasible x. None if the set has no room."""
        outcome = enter(self.feasible_set, x, Watch(deadline))
        self._found = outcome.x
        here = self.linearize(outcome.x) if outcome.is_feasible else None
        return here if here is not None and here.is_finite and self.is_well_inside(here) else None

    def is_given(self, x: Array) -> bool:
        """Whether this is the user's own start."""
        return self._is_given and max_norm(x - self._x0) <= self.feasible_set.tolerance

    def _may_be_feasible(self, x: Array) -> bool:
        """A glance that spares the Jacobian at a start which is plainly infeasible."""
        return self.system.violation(x) <= _PLAINLY_INFEASIBLE

    def _phase_one(self, watch: Watch) -> Iterator[Linearization]:
        x = self.system.bounds.push_inside(self._x0)
        if self._is_given and not np.isfinite(self.system.values(x)).all():
            detail = f"At the start, {self.system.worst_rows(x, np.inf)}."
            raise StartError(Status.NOT_FINITE, f"{Status.NOT_FINITE.message} {detail}", x)
        outcomes = search(self.feasible_set, self._x0, watch)
        for number, outcome in enumerate(itertools.islice(outcomes, _MAX_STARTS)):
            if outcome.is_feasible:
                self._found = outcome.x
                yield self._begin(self.linearize(outcome.x))
                for bounds in self._safer_bounds(outcome.x) if number == 0 else ():
                    narrowed = replace(self.feasible_set, system=self.system.within(bounds))
                    if (found := next(search(narrowed, self._x0, watch, attempts=4))).is_feasible:
                        self._found = found.x
                        yield self._begin(self.linearize(found.x))
            elif number == 0:
                raise self._failure(outcome.x, watch)

    def _safer_bounds(self, found: Array) -> Iterator[Box]:
        """A cost that is finite at the start mostly fails by a change of sign, or by overflow."""
        bounds, x0 = self.system.bounds, self.system.bounds.clip(self._x0)
        if ((found * x0 <= 0) & (x0 != 0)).any():
            lower = np.where(x0 > 0, np.maximum(bounds.lower, 0), bounds.lower)
            yield Box(lower, np.where(x0 < 0, np.minimum(bounds.upper, 0), bounds.upper))
        if max_norm(found) > (reach := max(1.0, max_norm(x0))):
            yield Box(np.maximum(bounds.lower, -reach), np.minimum(bounds.upper, reach))

    def _failure(self, x: Array, watch: Watch) -> StartError:
        detail = (
            f"At the best point found, {self.system.worst_rows(x, self.feasible_set.tolerance)}."
        )
        if watch.is_late:
            message = "Stopped at the time limit before a feasible point was found."
            return StartError(Status.MAX_TIME, f"{message} {detail}", x)
        return StartError(Status.INFEASIBLE, f"{Status.INFEASIBLE.message} {detail}", x)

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

    def take_roots(self, here: Linearization, levels: Array, deadline: float) -> Array | None:
        """Go on with a RootedSystem, from the point returned. None if there is none close by."""
        system = RootedSystem(self.system, self.system.limits.clip(here.values), levels)
        rooted = replace(self.feasible_set, system=system, ceiling=np.inf)
        outcome = next(search(rooted, here.x, Watch(deadline), attempts=4))
        if not outcome.is_feasible:
            return None
        self.system, self.feasible_set, self._probes, self._multipliers = system, rooted, None, None
        return outcome.x

    def adopt_sizes(self, sizes: Array) -> None:
        """Upper limits on the variables' sizes, for as long as they stay that small."""
        if np.isfinite(sizes).any():
            self._small_sizes, self._probes = sizes, None

    def settle(self, here: Linearization, gradient: Array, progress: Progress) -> Lagrangian:
        lagrangian = release.settle(here, gradient, self._multipliers, progress)
        self._multipliers = lagrangian.multipliers
        return lagrangian

    def verify(self, balance: Balance, scale: float, *, is_solution: bool) -> bool:
        """Check the constraints' automatic derivatives. False if one was wrong, and is replaced.

        A success rests on λ·g alone. At a stall any row may be at fault.
        """
        x, weights = balance.linearization.x, balance.multipliers
        is_right = self.system.verify(x, weights, scale, balance.residual[: x.size])
        if not is_solution:
            is_right &= self.system.verify(x, generator(1).uniform(1, 2, weights.size))
        if not is_right:
            self._probes = None
        return is_right

    def rescale(self, x: Array) -> bool:
        """Measure the variables' sizes anew. True if that changes one a good deal."""
        before, found = self._sizes(x), natural_sizes(self.feasible_set.linearize(x))
        self._natural_sizes = found if np.isfinite(found).any() else None
        self._probes = None
        return max_norm(np.log10(self._sizes(x) / before)) > 1

    def retract(self, frame: Frame, step: Array) -> Array | None:
        vector = (
            self.metric_change(frame).tangent_vector(step) if self._has_own_retraction else None
        )
        if vector is None:
            return retract(self.manifold._retraction, frame, step)
        return feasible_or_none(frame.linearization, self.manifold.retraction(frame.point, vector))

    def metric_change(self, frame: Frame) -> MetricChange:
        return MetricChange(frame, self._atlas.layout)

    def _sizes(self, x: Array) -> Array:
        sizes = self.feasible_set.sizes(x)
        for limit in (self._natural_sizes, self._small_sizes):
            sizes = sizes if limit is None else np.minimum(sizes, np.maximum(limit, np.abs(x)))
        return sizes

    def _begin(self, here: Linearization) -> Linearization:
        here = here.with_ceiling()
        self.feasible_set, self._probes = here.feasible_set, Probes(here)
        return here

    def _random_start(self) -> Array:
        manifold = self.manifold
        if type(manifold).random_point is not ImplicitSet.random_point:
            return manifold._flat(manifold.random_point(), "random_point()")
        return sample_box(manifold._bounds, generator(None))
