"""Measure the noise of a function from its values on a line (after Moré and Wild)."""

import math
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from implicit_manifolds.common.arrays import EPSILON, Array, max_norm, norm

# Uneven, so that a staircase cannot fall in step with them.
_POSITIONS = np.array([0.0, 0.11, 0.27, 0.38, 0.57, 0.69, 0.88, 1.0])
_HIGH_ORDERS = np.linalg.qr(np.vander(_POSITIONS, increasing=True))[0][:, 4:]
_FOURTH_DIFFERENCES = np.array(
    [
        np.pad(np.linalg.qr(np.vander(_POSITIONS[i : i + 5], increasing=True))[0][:, 4], (i, 3 - i))
        for i in range(4)
    ]
)
_FOURTH_DIFFERENCES *= np.sign(_FOURTH_DIFFERENCES @ _POSITIONS**4)[:, None]
_LINE_GROWTH = 20.0
_NOISE_LINES = 7

#: From a length to the function along a line of that length, for positions in [0, 1].
Line = Callable[[float], Callable[[float], float]]


@dataclass(frozen=True)
class Reading:
    """`level` is a standard deviation. It is NaN if the line was too long to tell."""

    level: float
    is_flat: bool = False
    is_rounding: bool = False


def read_noise(along: Callable[[float], float]) -> Reading:
    try:
        values: Array = np.array([along(position) for position in _POSITIONS])
    except (ArithmeticError, ValueError):  # the run itself need never go there
        return Reading(math.nan)
    leftover, rounding = (values - values[0]) @ _HIGH_ORDERS, EPSILON * max_norm(values) / 2
    level = max(norm(leftover) / 2, rounding)
    # Noise makes fourth differences change sign. A bend does not, even beside a pole.
    fourths = _FOURTH_DIFFERENCES @ (values - values[0])
    is_smooth = level > 10 * rounding and 100 * min(fourths.max(), -fourths.min()) < level
    return Reading(
        math.nan if is_smooth else level,
        np.unique(values).size < 6,
        level < 1e3 * rounding and not is_smooth,
    )


def measure_noise(line: Line, longest: float) -> float:
    """Return the finest noise, from a line of length 1 or as long or short as it takes to tell.

    True noise is as loud on a shorter line. A lone jump or a sharp bend is not.
    """
    length, found = 1.0, read_noise(line(1.0))
    for _ in range(_NOISE_LINES):
        if not found.is_flat or length >= longest:
            break
        length = min(_LINE_GROWTH * length, longest)
        if not math.isnan((wider := read_noise(line(length))).level):
            found = wider
    for _ in range(_NOISE_LINES if length == 1 else 0):
        if found.is_rounding:
            break
        length /= _LINE_GROWTH
        closer = read_noise(line(length))
        if closer.is_flat or closer.level > found.level / 4:
            break
        found = closer
    return 0.0 if math.isnan(found.level) else found.level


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
