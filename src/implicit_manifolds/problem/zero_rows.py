"""Rows that are identically zero but for rounding, such as the diagonal of a skew matrix.

Scaled to unit length, the rounding in such a row's gradient would pass for a constraint.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from implicit_manifolds.common.arrays import EPSILON, Array, Mask, any_of, max_norm
from implicit_manifolds.common.intervals import Box
from implicit_manifolds.derivatives.definition import Setting
from implicit_manifolds.linalg.jacobian import Jacobian

# A row is suspect if slope ≤ this · size and gap ≤ this² · size, for size = max(1, steepest slope).
_SUSPECT = 1e-6
# A steeper row counts as this, so that no gap above the default tolerance is put down to rounding.
_LARGEST_SIZE = 1e4
# Suspects are sampled at these shares of the variables' sizes.
_LENGTHS = np.arange(1, 9) / 80
# Rounding stays within this many times what the samples show of it.
_MARGIN = 100
# Differences magnify rounding by up to this factor.
_MAGNIFICATION = 1e9


@dataclass(frozen=True)
class ZeroRows:
    """The rows that are only rounding. Each counts as on its limit while within `noise` of it.

    `levels` holds those limits. The `noise` of every other row is negative.
    """

    levels: Array
    noise: Array
    setting: Setting

    @classmethod
    def find(
        cls,
        values: Callable[[Array], Array],
        limits: Box,
        setting: Setting,
        x: Array,
        jacobian: Jacobian,
    ) -> "ZeroRows | None":
        """Return the zero rows, or None, by sampling the suspect rows along a line from x.

        Rounding fails to look smooth there, or else is lost beside the steepest row, as sin(π) is.
        """
        slopes = jacobian.row_lengths(setting.sizes(x))[0]
        at_x = values(x)
        steepest = min(max_norm(slopes), _LARGEST_SIZE)
        size = max(1.0, steepest)
        is_suspect = slopes <= _SUSPECT * size
        if not any_of(is_suspect):
            return None
        levels = np.where(at_x - limits.lower <= limits.upper - at_x, limits.lower, limits.upper)
        is_suspect = is_suspect & (np.abs(at_x - levels) <= _SUSPECT**2 * size)
        if not any_of(is_suspect):
            return None
        ray = setting.ray(x)
        try:
            gaps = np.array([values(ray(length)) - levels for length in _LENGTHS])  # type: ignore[arg-type]
        except (ArithmeticError, ValueError):  # the run itself need never go there
            return None
        largest = np.abs(gaps).max(axis=0)
        roughness = np.abs(np.diff(gaps, 5, axis=0)).max(axis=0)
        is_noise = (
            is_suspect
            & (largest <= _SUSPECT**2 * size)
            & ((roughness >= largest) | (largest <= _MARGIN * EPSILON * steepest))
        )
        is_noise &= (largest > 0) | (slopes > 0) | limits.fixed
        if not any_of(is_noise):
            return None
        noise = np.minimum(_MARGIN * np.maximum(largest, EPSILON * size), _SUSPECT**2 * size)
        return cls(levels, np.where(is_noise, noise, -1.0), setting)

    @property
    def rows(self) -> Mask:
        return self.noise > 0

    def cleaned(self, values: Array) -> Array:
        """Return the values, with each that is within its noise of its level set to that level."""
        return np.where(np.abs(values - self.levels) <= self.noise, self.levels, values)

    def cleared(self, jacobian: Jacobian, x: Array) -> Jacobian:
        """Return the Jacobian, with zeros in each row whose slope its noise can explain."""
        slopes = jacobian.row_lengths(self.setting.sizes(x))[0]
        return jacobian.scaled_rows(
            np.where(slopes <= self.noise * _MAGNIFICATION / _MARGIN, 0.0, 1.0)
        )
