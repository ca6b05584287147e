"""One ImplicitManifold as LFPSQP uses it, alone or as a factor of a product."""

import contextlib
import itertools
import time
from collections.abc import Iterator
from typing import Any

import numpy as np

from implicit_manifolds.arrays import Array, max_norm, norm
from implicit_manifolds.constraints.system import CHECK_DISTANCES
from implicit_manifolds.geometry.frame import Frame, unit_frame
from implicit_manifolds.geometry.lagrangian import Lagrangian
from implicit_manifolds.geometry.linearization import Linearization
from implicit_manifolds.geometry.phase_one import search
from implicit_manifolds.geometry.retractions import feasible_or_none, retract
from implicit_manifolds.geometry.sampling import generator, sample_box
from implicit_manifolds.geometry.units import natural_sizes
from implicit_manifolds.implicit_set import ImplicitSet
from implicit_manifolds.optimizer import release
from implicit_manifolds.optimizer.metric_change import MetricChange
from implicit_manifolds.optimizer.status import StartError, Status

_MAX_STARTS = 4
_PLAINLY_INFEASIBLE = 1e-2


class Factor:
    def __init__(self, manifold: ImplicitSet, initial_point: Any) -> None:
        self.manifold = manifold
        self._natural_sizes: Array | None = None
        self._multipliers: Array | None = None
        self._is_given = initial_point is not None
        if not self._is_given:
            self._x0 = self._random_start()
        else:
            self._x0 = manifold._flat(initial_point, "initial_point")
        self._atlas = manifold._geometry(self._x0)
        self.feasible_set = self._atlas.feasible_set
        self.system = self.feasible_set.system
        self._has_own_retraction = type(manifold).retraction is not ImplicitSet.retraction

    def starts(self, deadline: float) -> Iterator[Linearization]:
        """Feasible points to begin from, for as long as the cost is not finite at them.

        A feasible start is used as it is. Only if it lies on a bound, where costs such as x log x
        are undefined, is another one sought.
        """
        x, box = self.system.bounds.clip(self._x0), self.system.box
        is_inside = max_norm(x - self._x0) <= self.feasible_set.tolerance
        here = self.linearize(x) if is_inside and self._may_be_feasible(x) else None
        if here is not None and here.is_finite and here.admits(here.values):
            yield self._begin(here)
            if (box.gap(here.w) <= 0)[box.bounded].any():
                with contextlib.suppress(StartError):
                    yield next(self._phase_one(deadline))
        else:
            yield from itertools.islice(self._phase_one(deadline), _MAX_STARTS)

    def _may_be_feasible(self, x: Array) -> bool:
        """A glance that spares the Jacobian at a start which is plainly infeasible."""
        return self.system.violation(x) <= _PLAINLY_INFEASIBLE

    def _phase_one(self, deadline: float) -> Iterator[Linearization]:
        x = self.system.bounds.push_inside(self._x0)
        if self._is_given and not np.isfinite(self.system.values(x)).all():
            detail = f"At the start, {self.system.worst_rows(x, np.inf)}."
            raise StartError(Status.NOT_FINITE, f"{Status.NOT_FINITE.message} {detail}", x)
        for number, outcome in enumerate(search(self.feasible_set, self._x0, deadline)):
            if outcome.is_feasible:
                yield self._begin(self.linearize(outcome.x))
            elif number == 0:
                raise self._failure(outcome.x, deadline)

    def _failure(self, x: Array, deadline: float) -> StartError:
        detail = (
            f"At the best point found, {self.system.worst_rows(x, self.feasible_set.tolerance)}."
        )
        if time.time() > deadline:
            message = "Stopped at the time limit before a feasible point was found."
            return StartError(Status.MAX_TIME, f"{message} {detail}", x)
        return StartError(Status.INFEASIBLE, f"{Status.INFEASIBLE.message} {detail}", x)

    def linearize(self, x: Array) -> Linearization:
        return self.feasible_set.linearize(x, self._sizes(x))

    def settle(self, here: Linearization, gradient: Array, *, strictly: bool) -> Lagrangian:
        lagrangian = release.settle(here, gradient, self._multipliers, strictly=strictly)
        self._multipliers = lagrangian.multipliers
        return lagrangian

    def rescale(self, x: Array) -> bool:
        """Measure the variables' sizes anew. True if that changes one a good deal."""
        before, found = self._sizes(x), natural_sizes(self.feasible_set.linearize(x))
        self._natural_sizes = found if np.isfinite(found).any() else None
        return max_norm(np.log10(self._sizes(x) / before)) > 1

    def retract(self, frame: Frame, step: Array) -> Array | None:
        vector = (
            self.metric_change(frame).tangent_vector(step) if self._has_own_retraction else None
        )
        if vector is None:
            return retract(self.manifold._retraction, frame, step)
        return feasible_or_none(frame.linearization, self.manifold.retraction(frame.point, vector))

    def neighbours(self, x: Array) -> list[Array]:
        """Feasible points close to x, at which a cost may be called."""
        here = self.linearize(x)
        frame = unit_frame(here)
        noise = generator(0).normal(size=here.w.size) * ~self.system.box.fixed
        direction = frame.factorization.split(noise)[0] / (norm(noise) or 1.0)
        direction *= max(1.0, float(np.median(here.sizes)))
        # A bound is left at second order, so on one the step must be longer to move as far.
        lengths = [*CHECK_DISTANCES, CHECK_DISTANCES[0] ** 0.5]
        points = (retract(self.manifold._retraction, frame, each * direction) for each in lengths)
        moved = [y for y in points if y is not None and max_norm((y - x) / here.sizes) > 1e-9]
        return moved[:2]

    def metric_change(self, frame: Frame) -> MetricChange:
        return MetricChange(frame, self._atlas.layout)

    def _sizes(self, x: Array) -> Array:
        sizes, natural = self.feasible_set.sizes(x), self._natural_sizes
        return sizes if natural is None else np.minimum(sizes, np.maximum(natural, np.abs(x)))

    def _begin(self, here: Linearization) -> Linearization:
        here = here.with_ceiling()
        self.feasible_set = here.feasible_set
        return here

    def _random_start(self) -> Array:
        manifold = self.manifold
        if type(manifold).random_point is not ImplicitSet.random_point:
            return manifold._flat(manifold.random_point(), "random_point()")
        return sample_box(manifold._bounds, generator(None))
