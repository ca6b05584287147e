"""Read the limits that users give for variables and for constraints."""

import math
from typing import Any

import numpy as np
from scipy.optimize import Bounds

from implicit_manifolds.common.arrays import Array, Shape, entry_name
from implicit_manifolds.common.intervals import Box
from implicit_manifolds.common.validation import real_array
from implicit_manifolds.errors import InputError

INFINITE = 1e19


def read_limits(limits: Any, name: str) -> tuple[Array, Array]:
    """Check `(lower, upper)` or a scipy.optimize.Bounds, before the shape is known."""
    if isinstance(limits, Bounds):
        limits = (limits.lb, limits.ub)
    try:
        lower, upper = limits
    except (TypeError, ValueError):
        raise InputError(
            f"{name} must be (lower, upper) or scipy.optimize.Bounds(lower, upper). "
            "For a pair per entry, pass Bounds(*zip(*pairs))."
        ) from None
    lower, upper = _read_side(lower, name, -np.inf), _read_side(upper, name, np.inf)
    try:
        wrong = (lower > upper) | (lower == np.inf) | (upper == -np.inf)
    except ValueError:
        raise InputError(
            f"{name}: lower has shape {lower.shape} and upper {upper.shape}; they must broadcast."
        ) from None
    if wrong.any():
        index = int(np.argmax(wrong))
        low, high = (np.broadcast_to(side, wrong.shape).flat[index] for side in (lower, upper))
        raise InputError(
            f"{entry_name(name, index, wrong.shape)}: lower {low:g} and upper {high:g} leave no "
            "feasible value. Each lower bound must be at most its upper bound."
        )
    return lower, upper


def _read_side(values: Any, name: str, missing: float) -> Array:
    if values is None:
        return np.array(missing)
    if getattr(values, "dtype", np.dtype(object)).kind == "O":
        objects = np.array(values, dtype=object)
        values = np.where(np.equal(objects, np.array(None)), missing, objects).tolist()
    side = real_array(values, name)
    if np.isnan(side).any():
        raise InputError(f"{name} contains NaN. Use None or inf where there is no bound.")
    return np.where(side * np.sign(missing) >= INFINITE, missing, side)


def broadcast_limits(limits: tuple[Array, Array], name: str, shape: Shape) -> Box:
    size = math.prod(shape)

    def flat(side: Array) -> Array:
        if side.shape == (size,) or side.size == 1:
            return np.full(size, side.ravel())
        try:
            return np.broadcast_to(side, shape).flatten()
        except ValueError:
            raise InputError(
                f"{name} has shape {side.shape}, which does not broadcast to {shape}."
            ) from None

    return Box(flat(limits[0]), flat(limits[1]))


def refuse_ambiguous_pairs(limits: Any, name: str, shape: Shape) -> None:
    """Two pairs on two entries could be (lower, upper), or SciPy's pair for each entry."""
    if shape != (2,) or isinstance(limits, Bounds) or not hasattr(limits, "__len__"):
        return
    if len(limits) == 2 and all(np.shape(side) == (2,) for side in limits):
        raise InputError(
            f"{name} is ambiguous on two variables: it could be (lower, upper) or a pair for each "
            "variable. Pass scipy.optimize.Bounds(lower, upper)."
        )
