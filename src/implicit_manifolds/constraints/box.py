"""Lower and upper bounds."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from scipy.optimize import Bounds

from implicit_manifolds.arrays import Array, Indices, Mask, Shape, entry_name
from implicit_manifolds.errors import InputError
from implicit_manifolds.validation import real_array

INFINITE = 1e19


@dataclass(frozen=True)
class Box:
    """Flat bounds, with infinities where there is none."""

    lower: Array
    upper: Array

    @cached_property
    def width(self) -> Array:
        return self.upper - self.lower

    @cached_property
    def fixed(self) -> Mask:
        return np.equal(self.lower, self.upper)

    @cached_property
    def bounded(self) -> Mask:
        """Entries that can move, but not without end."""
        return (np.isfinite(self.lower) | np.isfinite(self.upper)) & ~self.fixed

    @cached_property
    def bounded_index(self) -> slice | Indices:
        """`bounded` as an index: a slice if it can be one, which spares a copy on each use."""
        index = np.flatnonzero(self.bounded)
        if index.size == 0:
            return slice(0, 0)
        return slice(index[0], index[-1] + 1) if index[-1] - index[0] < index.size else index

    @cached_property
    def two_sided(self) -> Indices:
        """The `bounded` entries with a bound on each side."""
        return np.flatnonzero(self.bounded & np.isfinite(self.width))

    @cached_property
    def one_sided(self) -> Indices:
        return np.flatnonzero(self.bounded & np.isinf(self.width))

    @cached_property
    def has_curves(self) -> bool:
        return bool(self.bounded.any())

    @cached_property
    def is_free(self) -> bool:
        return not (self.has_curves or self.fixed.any())

    def __getitem__(self, index: Any) -> "Box":
        return Box(self.lower[index], self.upper[index])

    def clip(self, values: Array) -> Array:
        return np.minimum(np.maximum(values, self.lower), self.upper)

    def excess(self, values: Array) -> Array:
        """How far each entry lies outside."""
        return np.abs(values - self.clip(values))

    def gap(self, values: Array) -> Array:
        """How far each entry lies from its nearer bound."""
        return np.minimum(values - self.lower, self.upper - values)

    def reflect(self, values: Array) -> Array:
        """Mirror what lies outside in the face that it crossed."""
        return self.clip(2 * self.clip(values) - values)

    def push_inside(self, values: Array, scale: Array | float = 1.0, share: float = 0.01) -> Array:
        """Clip, and keep off the faces by a share of `scale` or of the width."""
        margin = share * np.minimum(scale, self.width)
        return Box(self.lower + margin, self.upper - margin).clip(values)


def join_boxes(boxes: list[Box]) -> Box:
    lower = np.concatenate([np.empty(0), *(box.lower for box in boxes)])
    return Box(lower, np.concatenate([np.empty(0), *(box.upper for box in boxes)]))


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
    if values is None or getattr(values, "dtype", np.dtype(object)).kind == "O":
        objects = np.array(values, dtype=object)
        values = np.where(np.equal(objects, np.array(None)), missing, objects).tolist()
    side = real_array(values, name)
    if np.isnan(side).any():
        raise InputError(f"{name} contains NaN. Use None or inf where there is no bound.")
    return np.where(side * np.sign(missing) >= INFINITE, missing, side)


def broadcast_limits(limits: tuple[Array, Array], name: str, shape: Shape) -> Box:
    size = int(np.prod(shape))

    def flat(side: Array) -> Array:
        if side.shape == (size,) or side.size == 1:
            return np.broadcast_to(side.ravel(), size).copy()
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
