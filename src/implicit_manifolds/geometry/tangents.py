"""The layout of the tangent vectors that users see."""

from typing import Any

import numpy as np

from implicit_manifolds.common.arrays import Array
from implicit_manifolds.constraints.system import System


class TangentLayout:
    """Users' vectors have no entry for an equality: n + p numbers, in the point's form."""

    def __init__(self, system: System) -> None:
        self._form, self._variables = system.form, system.variables
        self._slacks = system.variables + np.flatnonzero(~system.limits.fixed)
        self._fixed = np.flatnonzero(system.bounds.fixed)
        self._full_size = system.variables + system.rows
        self.size = self._variables + self._slacks.size

    def expand(self, vector: Any, name: str = "tangent_vector") -> Array:
        full, flat = np.zeros(self._full_size), self._form.tangent_numbers(vector, name, self.size)
        full[: self._variables] = flat[: self._variables]
        full[self._slacks] = flat[self._variables :]
        full[self._fixed] = 0.0
        return full

    def compress(self, full: Array) -> Any:
        if self._slacks.size:
            return self._form.tangent(np.concatenate([full[: self._variables], full[self._slacks]]))
        return self._form.tangent(full[: self._variables])

    def noise(self, rng: np.random.Generator) -> Any:
        """Standard normal numbers, in the form of a tangent vector."""
        return self._form.tangent(rng.normal(size=self.size))

    def is_only_like_point(self, vector: Any) -> bool:
        return bool(self._slacks.size) and self._form.is_like_point(vector)
