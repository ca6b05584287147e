"""The guess that a function's rows are affine, which each new value tests for free."""

from dataclasses import dataclass

import numpy as np

from implicit_manifolds.common.arrays import (
    EPSILON,
    Array,
    Mask,
    Matrix,
    magnitudes,
    max_norm,
    times,
)
from implicit_manifolds.common.caching import cached_property


@dataclass(frozen=True, eq=False)
class AffineGuess:
    """The model g(y) = values + matrix (y − x).

    `steps` holds the difference steps that gave the matrix, or inf if it is exact. The shorter they
    are, the more rounding the matrix carries.
    """

    x: Array
    values: Array
    matrix: Matrix
    steps: Array

    def holds(self, x: Array, values: Array) -> Mask:
        """Say for each row whether the model gives these `values` at x, to rounding."""
        change = x - self.x
        terms = self._terms + times(self._magnitudes, np.abs(change))
        rounding = 20 * EPSILON * terms * (1 + max_norm(change / self.steps) * np.sqrt(x.size))
        is_close: Mask = np.abs(values - self.values - times(self.matrix, change)) <= rounding
        return is_close

    @cached_property
    def _magnitudes(self) -> Matrix:
        return magnitudes(self.matrix)

    @cached_property
    def _terms(self) -> Array:
        """The size of the terms that sum to each row's value, which sets its rounding."""
        reach = np.abs(self.x) + np.where(np.isinf(self.steps), 0.0, 1.0)
        return np.abs(self.values) + times(self._magnitudes, reach)
