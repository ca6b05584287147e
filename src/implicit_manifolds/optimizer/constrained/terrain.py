"""One implicit set as a run walks it, alone or as a factor of a product."""

import contextlib
from collections.abc import Iterator
from dataclasses import replace
from typing import Any

import numpy as np

from implicit_manifolds.common.arrays import Array, max_norm
from implicit_manifolds.constraints.rooted import RootedSystem
from implicit_manifolds.errors import TimeLimitError
from implicit_manifolds.feasibility.phase_one import search
from implicit_manifolds.feasibility.primal_dual import enter
from implicit_manifolds.feasibility.sampling import generator
from implicit_manifolds.feasibility.watch import Watch
from implicit_manifolds.geometry.frame import Frame
from implicit_manifolds.geometry.lagrangian import Balance
from implicit_manifolds.geometry.linearization import Linearization
from implicit_manifolds.geometry.probing import Probes
from implicit_manifolds.geometry.retractions import SecantRetraction, feasible_or_none, retract
from implicit_manifolds.geometry.sizes import natural_sizes
from implicit_manifolds.geometry.tangents import TangentLayout
from implicit_manifolds.implicit_set import Insides
from implicit_manifolds.optimizer.constrained.metric_change import MetricChange
from implicit_manifolds.optimizer.constrained.starts import found_starts, require_finite
from implicit_manifolds.optimizer.context import Context
from implicit_manifolds.optimizer.outcome.status import TOO_LATE, StartError, Status

# A start that misses by more than this is spared its Jacobian.
_PLAINLY_INFEASIBLE = 1e-2
# The least gap, for its scale, from which the barrier begins, unless phase 1 could do no better.
_WELL_INSIDE = 1e-4


class Terrain:
    def __init__(self, insides: Insides, initial_point: Any, context: Context) -> None:
        self.insides, self.context = insides, context
        self._natural_sizes: Array | None = None
        self._small_sizes: Array | None = None
        self._probes: Probes | None = None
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
            if (box.gap(here.w) <= 0)[box.bounded].any():
                with contextlib.suppress(StartError):
                    yield next(self._phase_one())
        else:
            yield from self._phase_one()

    @property
    def is_rooted(self) -> bool:
        return isinstance(self.system, RootedSystem)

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
        room = (box.gap(here.w) / here.scale)[box.bounded_index].min(initial=1.0)
        return bool(room > (0.0 if here.x is self._found else _WELL_INSIDE))

    def inside(self, x: Array) -> Linearization | None:
        """A feasible point off the bounds, near a feasible x. None if the set has no room."""
        outcome = enter(self.feasible_set, x, Watch(self.context.deadline))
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

    def take_roots(self, here: Linearization, levels: Array) -> Array | None:
        """Go on with a RootedSystem, from the point returned. None if there is none close by."""
        system = RootedSystem(self.system, self.system.limits.clip(here.values), levels)
        rooted = replace(self.feasible_set, system=system, ceiling=np.inf, floor=0.0)
        outcome = next(search(rooted, here.x, Watch(self.context.deadline), attempts=4))
        if not outcome.is_feasible:
            return None
        self.system, self.feasible_set, self._probes = system, rooted, None
        return outcome.x

    def adopt_sizes(self, x: Array, sizes: Array) -> None:
        """Upper limits on the variables' sizes, for as long as they stay that small."""
        if np.isfinite(sizes).any():
            self._keep_admitted(x)
            self._small_sizes, self._probes = sizes, None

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

    def metric_change(self, frame: Frame) -> MetricChange:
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
        watch = Watch(self.context.deadline, is_shown=self.context.is_shown)
        for x in found_starts(self.feasible_set, self.x0, watch):
            self._found = x
            yield self.begin_at(x)
