"""Adapt users' retractions and preconditioners from the manifold's metric to LFPSQP's frames."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from implicit_manifolds.common.arrays import Array, Indices, LinearMap
from implicit_manifolds.common.caching import cached_property
from implicit_manifolds.geometry.curves import Curves, UnitCurves
from implicit_manifolds.geometry.frame import Frame, TangentLayout
from implicit_manifolds.geometry.retractions import Retraction, retract
from implicit_manifolds.linalg.dense_gram import Factorization
from implicit_manifolds.linalg.jacobian import spans
from implicit_manifolds.problem.iterate import Iterate
from implicit_manifolds.problem.problem import Problem


class MetricChange:
    """Maps between the vectors of a frame and the manifold's tangent vectors at its point."""

    def __init__(self, frame: Frame) -> None:
        here, speed = frame.iterate, frame.curves.speed
        self._frame, self._layout = frame, TangentLayout(here.constraints)
        self._own_speed = UnitCurves(here.constraints.box, here.w).speed
        self._ratio = self._own_speed / np.where(speed > 0, speed, np.inf)
        # The manifold's tangent vectors cannot move an entry that sits on a bound.
        self._released = (speed > 0) & (self._ratio * np.maximum(here.scale, 1.0) < 1e-3)

    def tangent_vector(self, step: Array) -> Any:
        """Return the manifold's tangent vector with the same dx. None if it leaves a bound."""
        if self._released.any():
            return None
        return self._layout.compress(step / np.where(self._ratio > 0, self._ratio, np.inf))

    def preconditioner(self, given: Callable[[Any, Any], Any]) -> LinearMap:
        """Wrap the user's preconditioner. Entries that leave a bound pass through it unchanged."""
        point, layout, project = self._frame.point, self._layout, self._own.project

        def apply(residual: Array) -> Array:
            result = given(point, layout.compress(project(self._ratio * residual)))
            tangent = project(layout.expand(result, "The preconditioner's result"))
            scaled = self._ratio * tangent + self._released * residual
            return self._frame.factorization.project(scaled)

        return apply

    @cached_property
    def _own(self) -> Factorization:
        if np.array_equal(self._own_speed, self._frame.curves.speed):
            return self._frame.factorization
        return self._frame.iterate.factorize(self._own_speed)


@dataclass(frozen=True)
class MethodRetraction:
    """A subclass's `retraction` method. A step that leaves a bound takes the `fallback`."""

    method: Callable[[Any, Any], Any]
    fallback: Retraction

    def retract(self, frame: Frame, step: Array) -> Any:
        vector = MetricChange(frame).tangent_vector(step)
        if vector is None:
            return self.fallback.retract(frame, step)
        return self.method(frame.point, vector)


@dataclass(frozen=True)
class ProductRetraction:
    """Retracts each factor of a product by its own retraction."""

    factors: Sequence[Problem]

    def retract(self, frame: Frame, step: Array) -> Any:
        here, points = frame.iterate, []
        columns = spans([factor.constraints.variables for factor in self.factors])
        rows = spans([here.x.size, *(factor.constraints.rows for factor in self.factors)])[1:]
        for factor, own, own_rows in zip(self.factors, columns, rows, strict=True):
            part = Iterate(factor, here.x[own]).with_sizes(here.sizes[own])
            curves = _CurvesOfPart(frame.curves, entries := np.r_[own, own_rows])
            own_frame = Frame(part, curves, part.factorize(curves.speed), frame.is_exact)
            if (found := retract(own_frame, step[entries])) is None:
                return None
            points.append(factor.constraints.form.viewed(found))
        return points


class _CurvesOfPart:
    """The curves of some entries alone. No retraction asks for their curvature."""

    curvature = np.empty(0)

    def __init__(self, whole: Curves, entries: Indices) -> None:
        self._whole, self._entries, self.speed = whole, entries, whole.speed[entries]

    def move(self, step: Array) -> Array:
        return self._whole.move(self._spread(step))[self._entries]

    def velocity(self, step: Array) -> Array:
        return self._whole.velocity(self._spread(step))[self._entries]

    def _spread(self, step: Array) -> Array:
        whole = np.zeros(self._whole.speed.size)
        whole[self._entries] = step
        return whole
