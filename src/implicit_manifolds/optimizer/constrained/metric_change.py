"""Carry vectors between LFPSQP's scaled curves and the manifold's own.

Users write preconditioners and retractions for the manifold's tangent vectors.
"""

from collections.abc import Callable
from functools import cached_property
from typing import Any

import numpy as np

from implicit_manifolds.common.arrays import Array, LinearMap
from implicit_manifolds.geometry.frame import Frame
from implicit_manifolds.geometry.tangents import TangentLayout
from implicit_manifolds.geometry.unit_curves import UnitCurves
from implicit_manifolds.linalg.gram.interface import Factorization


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
