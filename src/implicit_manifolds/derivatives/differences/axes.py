"""Differences of a vector function along the axes, alone or in groups, within the bounds."""

from collections.abc import Callable
from typing import Any

import numpy as np

from implicit_manifolds.common.arrays import Array, Mask, unit_vector
from implicit_manifolds.common.intervals import Box

#: From a point, and the rows that are needed or None for all, to the function's values.
Evaluate = Callable[[Any, Mask | None], Any]


class Axes:
    """`change(w)` is J (steps w), for weights w in [0, 1], by a scheme of SciPy's naming."""

    def __init__(
        self, evaluate: Evaluate, bounds: Box, at: tuple[Array, Array], lengths: Array, scheme: str
    ) -> None:
        self._evaluate, self._bounds, self.scheme = evaluate, bounds, scheme
        self.x, self.values = at
        below, above = self.x - bounds.lower, bounds.upper - self.x
        lengths = np.minimum(lengths, np.maximum(below, above) / 2)
        steps = np.where(above >= 2 * lengths, lengths, -lengths)
        self.steps: Array = steps if scheme == "cs" else (self.x + steps) - self.x
        self._is_one_sided = np.minimum(below, above) < 2 * lengths

    def change(self, weights: Array, rows: Mask | None = None) -> Array:
        step = self.steps * weights
        if self.scheme == "cs":
            return np.asarray(np.imag(self._evaluate(self.x + 1j * step, rows)))
        if self.scheme == "2-point":
            return self._rise(step, rows)
        if self._is_one_sided[weights != 0].any():
            return 2 * self._rise(step, rows) - self._rise(2 * step, rows) / 2
        return (self._rise(step, rows) - self._rise(-step, rows)) / 2

    def changes(self) -> Array:
        """The dense J diag(steps)."""
        matrix = np.zeros((self.x.size, self.values.size))
        for column in np.flatnonzero(self.steps).tolist():
            matrix[column] = self.change(unit_vector(self.x.size, column))
        return matrix.T

    def _rise(self, step: Array, rows: Mask | None) -> Array:
        point = self.x + step
        point = point if self._bounds.is_free else self._bounds.clip(point)
        return np.asarray(self._evaluate(point, rows) - self.values)
