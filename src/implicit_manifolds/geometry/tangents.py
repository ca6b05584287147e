"""The layout of the tangent vectors that users see."""

from typing import Any

import numpy as np

from implicit_manifolds.common.arrays import Array, Shape
from implicit_manifolds.common.validation import real_array
from implicit_manifolds.constraints.system import System
from implicit_manifolds.errors import InputError


class TangentLayout:
    """Users' vectors have no entry for an equality: n + p numbers, in x's shape if p = 0."""

    def __init__(self, system: System) -> None:
        self._variables = system.variables
        self._slacks = system.variables + np.flatnonzero(~system.limits.fixed)
        self._fixed = np.flatnonzero(system.bounds.fixed)
        self._full_size = system.variables + system.rows
        size = self._variables + self._slacks.size
        self.shape: Shape = (size,) if self._slacks.size else system.setting.shape

    def expand(self, vector: Any, name: str = "tangent_vector") -> Array:
        array = real_array(vector, name)
        if array.shape != self.shape:
            raise InputError(
                f"{name} has shape {array.shape}, but tangent vectors have shape {self.shape}."
            )
        full, flat = np.zeros(self._full_size), array.ravel()
        full[: self._variables] = flat[: self._variables]
        full[self._slacks] = flat[self._variables :]
        full[self._fixed] = 0.0
        return full

    def compress(self, full: Array) -> Array:
        if self._slacks.size:
            return np.concatenate([full[: self._variables], full[self._slacks]])
        return full[: self._variables].reshape(self.shape)
