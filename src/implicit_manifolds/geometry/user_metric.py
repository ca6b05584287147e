"""Carry users' retractions and preconditioners from the manifold's metric to LFPSQP's."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from implicit_manifolds.common.arrays import Array, Columns, Indices, LinearMap, padded
from implicit_manifolds.common.caching import cached_property
from implicit_manifolds.geometry.curves import Curves, UnitCurves
from implicit_manifolds.geometry.retractions import retract
from implicit_manifolds.geometry.tangent_space import Retraction, TangentSpace
from implicit_manifolds.linalg.factorization import Factorization
from implicit_manifolds.problem.iterate import Iterate
from implicit_manifolds.problem.problem import Problem
from implicit_manifolds.problem.product import entries_of_factors


class MetricChange:
    """Maps between LFPSQP's steps and the manifold's tangent vectors at the same point.

    The two have different speeds along the curves. A step t and a vector v stand for the same move
    if speed · t = unit_speed · v.
    """

    def __init__(self, space: TangentSpace) -> None:
        iterate, speed = space.iterate, space.curves.speed
        self._space, self._form = space, iterate.problem.tangents
        self._unit_speed = UnitCurves(iterate.constraints.box, iterate.w).speed[: speed.size]
        if iterate.problem.metric is not None:  # its tangent vectors are dx
            self._form = iterate.problem.metric.tangents
            self._unit_speed = iterate.constraints.box.free_speed
        self._ratio = self._unit_speed / np.where(speed > 0, speed, np.inf)
        # The manifold's tangent vectors cannot move an entry that sits on a bound.
        scale = np.maximum(iterate.scale[: speed.size], 1.0)
        self._released = (speed > 0) & (self._ratio * scale < 1e-3)

    def tangent_vector(self, step: Array) -> Any:
        """Return the manifold's tangent vector with the same dx. None if it leaves a bound."""
        if self._released.any():
            return None
        return self._form.viewed(step / np.where(self._ratio > 0, self._ratio, np.inf))

    def preconditioner(self, precondition: Callable[[Any, Any], Any]) -> LinearMap:
        """Wrap the user's preconditioner. Entries that leave a bound pass through it unchanged."""
        point, form, project = self._space.point, self._form, self._unit_factorization.project

        def apply(residual: Array) -> Array:
            result = precondition(point, form.viewed(project(self._ratio * residual)))
            numbers = form.numbers(result, "The preconditioner's result")
            tangent = project(padded(numbers, slice(form.size), residual.size))
            scaled = self._ratio * tangent + self._released * residual
            return self._space.factorization.project(scaled)

        return apply

    @cached_property
    def _unit_factorization(self) -> Factorization:
        if np.array_equal(self._unit_speed, self._space.curves.speed):
            return self._space.factorization
        return self._space.iterate.factorize(self._unit_speed)


@dataclass(frozen=True)
class MethodRetraction:
    """Retracts by a subclass's `retraction` method, or by `fallback` if a step leaves a bound."""

    method: Callable[[Any, Any], Any]
    fallback: Retraction

    def retract(self, frame: TangentSpace, step: Array) -> Any:
        vector = MetricChange(frame).tangent_vector(step)
        if vector is None:
            return self.fallback.retract(frame, step)
        return self.method(frame.point, vector)


@dataclass(frozen=True)
class ProductRetraction:
    """Retracts each factor of a product by its own retraction."""

    factors: Sequence[Problem]

    def retract(self, frame: TangentSpace, step: Array) -> Any:
        iterate = frame.iterate
        ends = []
        for factor, entries in zip(self.factors, entries_of_factors(self.factors), strict=True):
            columns = entries[: factor.constraints.variables]
            entries = entries[entries < step.size]
            part = Iterate(factor, iterate.x[columns]).with_sizes(iterate.sizes[columns])
            curves = _CurvesOfPart(frame.curves, entries)
            space = TangentSpace(part, curves, is_exact=frame.is_exact)
            if (end := retract(space, step[entries])) is None:
                return None
            ends.append(end)
        return np.concatenate(ends)


class _CurvesOfPart:
    """The curves of some entries of w. `bend` is empty, since no retraction needs it."""

    bounded: Columns = slice(0)

    def __init__(self, curves: Curves, entries: Indices) -> None:
        self._curves, self._entries = curves, entries
        self.w, self.speed = curves.w[entries], curves.speed[entries]

    def bend(self, residual: Array) -> Array:
        return residual[:0]

    def move(self, step: Array) -> Array:
        return self._curves.move(self._spread(step))[self._entries]

    def velocity(self, step: Array) -> Array:
        return self._curves.velocity(self._spread(step))[self._entries]

    def _spread(self, step: Array) -> Array:
        return padded(step, self._entries, self._curves.speed.size)
