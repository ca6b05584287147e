"""Measure the noise of a function from its values on a line (after Moré and Wild)."""

import math
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from implicit_manifolds.common.arrays import EPSILON, Array, max_norm, norm

# Uneven, so that a staircase cannot fall in step with them.
_POSITIONS = np.array([0.0, 0.11, 0.27, 0.38, 0.57, 0.69, 0.88, 1.0])
# An orthonormal basis of what no cubic fits. It has 4 columns, so σ ≈ ‖projection‖ / 2.
_HIGH_ORDERS = np.linalg.qr(np.vander(_POSITIONS, increasing=True))[0][:, 4:]
# The fourth difference of each five neighbours, of unit norm and positive for t⁴.
_FOURTH_DIFFERENCES = np.array(
    [
        np.pad(np.linalg.qr(np.vander(_POSITIONS[i : i + 5], increasing=True))[0][:, 4], (i, 3 - i))
        for i in range(4)
    ]
)
_FOURTH_DIFFERENCES *= np.sign(_FOURTH_DIFFERENCES @ _POSITIONS**4)[:, None]
# A line that cannot show the noise grows or shrinks by this factor.
_LINE_GROWTH = 20.0
# It does so at most this many times.
_NOISE_LINES = 7

#: From a length to the function along a line of that length, for positions in [0, 1].
Line = Callable[[float], Callable[[float], float]]


@dataclass(frozen=True)
class Reading:
    """The noise that one line shows."""

    #: A standard deviation, or NaN if the line was too long to tell.
    level: float
    #: Whether values repeat, so that the line was too short to tell.
    is_flat: bool = False
    #: Whether the noise is within a thousand times the values' rounding.
    is_rounding: bool = False


def read_noise(along: Callable[[float], float]) -> Reading:
    """Return the scatter about a cubic of eight values on a line, unless it is a smooth bend."""
    try:
        values: Array = np.array([along(position) for position in _POSITIONS])
    except (ArithmeticError, ValueError):  # the run itself need never go there
        return Reading(math.nan)
    leftover = (values - values[0]) @ _HIGH_ORDERS
    rounding = EPSILON * max_norm(values) / 2
    level = max(norm(leftover) / 2, rounding)
    # Noise makes fourth differences change sign. A bend does not, even beside a pole.
    fourths = _FOURTH_DIFFERENCES @ (values - values[0])
    is_smooth = level > 10 * rounding and 100 * min(fourths.max(), -fourths.min()) < level
    return Reading(
        level=math.nan if is_smooth else level,
        is_flat=np.unique(values).size < 6,
        is_rounding=level < 1e3 * rounding and not is_smooth,
    )


def measure_noise(line: Line, longest: float) -> float:
    """Return the finest noise, from a line of length 1 or as long or short as it takes to tell.

    True noise is as loud on a shorter line. A lone jump or a sharp bend is not.
    """
    length = 1.0
    reading = read_noise(line(length))
    for _ in range(_NOISE_LINES):
        if not reading.is_flat or length >= longest:
            break
        length = min(_LINE_GROWTH * length, longest)
        wider = read_noise(line(length))
        if not math.isnan(wider.level):
            reading = wider
    for _ in range(_NOISE_LINES if length == 1 else 0):
        if reading.is_rounding:
            break
        length /= _LINE_GROWTH
        closer = read_noise(line(length))
        if closer.is_flat or closer.level > reading.level / 4:
            break
        reading = closer
    return 0.0 if math.isnan(reading.level) else reading.level


def scatter(along: Callable[[float], Array]) -> Array:
    """Return the standard deviation of each row about a cubic, on a line."""
    values = np.array([along(position) for position in _POSITIONS])
    return np.asarray(np.linalg.norm(_HIGH_ORDERS.T @ (values - values[0]), axis=0) / 2)


def row_noise(along: Callable[[float], Array]) -> Array:
    """Return each row's noise on a line, or 0 if it is smooth there or on a shorter one."""
    levels = []
    for length in (1.0, 1 / _LINE_GROWTH):
        values = np.array([along(length * position) for position in _POSITIONS])
        fourths = _FOURTH_DIFFERENCES @ (values - values[0])
        level = np.linalg.norm(_HIGH_ORDERS.T @ (values - values[0]), axis=0) / 2
        is_rough = 100 * np.minimum(fourths.max(axis=0), -fourths.min(axis=0)) >= level
        levels.append(np.where(is_rough, level, 0.0))
    is_flat = (np.diff(values, axis=0) == 0).any(axis=0)
    return np.where(is_flat | (levels[1] > levels[0] / 4), levels[0], 0.0)
