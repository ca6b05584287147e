"""Measure the noise of a function from a few values on one line, after Moré and Wild.

What a cubic leaves over is noise, unless a quartic explains it: then the line was too long.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from implicit_manifolds.common.arrays import EPSILON, Array, max_norm, norm

# Uneven, so that a staircase cannot fall in step with them.
_POSITIONS = np.array([0.0, 0.11, 0.27, 0.38, 0.57, 0.69, 0.88, 1.0])
_HIGH_ORDERS = np.linalg.qr(np.vander(_POSITIONS, increasing=True))[0][:, 4:]
_GROWTH = 20.0
_MAX_TRIES = 7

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
    is_smooth = level > 10 * rounding and 10 * norm(leftover[1:]) < abs(leftover[0])
    return Reading(
        math.nan if is_smooth else level,
        np.unique(values).size < 6,
        level < 1e3 * rounding and not is_smooth,
    )


def measure_noise(line: Line, longest: float) -> float:
    """The finest noise, from a line of length 1 or as much longer or shorter as it takes to tell.

    True noise is as loud on a shorter line. A lone jump or a sharp bend is not.
    """
    length, found = 1.0, read_noise(line(1.0))
    for _ in range(_MAX_TRIES):
        if not found.is_flat or length >= longest:
            break
        length = min(_GROWTH * length, longest)
        if not math.isnan((wider := read_noise(line(length))).level):
            found = wider
    for _ in range(_MAX_TRIES if length == 1 else 0):
        if found.is_rounding:
            break
        length /= _GROWTH
        closer = read_noise(line(length))
        if closer.is_flat or closer.level > found.level / 4:
            break
        found = closer
    return 0.0 if math.isnan(found.level) else found.level
