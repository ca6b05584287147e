"""Lower and upper bounds on the entries of a flat array."""

import functools
from dataclasses import dataclass
from typing import Any

import numpy as np

from implicit_manifolds.common.arrays import Array, Indices, Mask, any_of
from implicit_manifolds.common.caching import cached_property

_REMEMBERED = 1000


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
    def bounded_part(self) -> "Box":
        return self[self.bounded_index]

    @cached_property
    def two_sided(self) -> Indices:
        """The `bounded` entries with a bound on each side."""
        return np.flatnonzero(self.bounded & np.isfinite(self.width))

    @cached_property
    def one_sided(self) -> Indices:
        return np.flatnonzero(self.bounded & np.isinf(self.width))

    @cached_property
    def has_curves(self) -> bool:
        return any_of(self.bounded)

    @cached_property
    def has_fixed(self) -> bool:
        return any_of(self.fixed)

    @cached_property
    def is_free(self) -> bool:
        return not (self.has_curves or self.has_fixed)

    def __getitem__(self, index: Any) -> "Box":
        return Box(self.lower[index], self.upper[index])

    def clip(self, values: Array) -> Array:
        return np.minimum(np.maximum(values, self.lower), self.upper)

    def excess(self, values: Array) -> Array:
        """How far each entry lies outside."""
        return np.abs(values - self.clip(values))

    def slack(self, values: Array) -> Array:
        """How far each entry lies from its nearer bound."""
        return np.minimum(values - self.lower, self.upper - values)

    def reflect(self, values: Array) -> Array:
        """Mirror what lies outside in the bound that it crossed."""
        return self.clip(2 * self.clip(values) - values)

    def push_inside(self, values: Array, scale: Array | float = 1.0, share: float = 0.01) -> Array:
        """Clip, and keep off the bounds by a share of `scale` or of the width."""
        margin = share * np.minimum(scale, self.width)
        return Box(self.lower + margin, self.upper - margin).clip(values)

    def towards(self, values: Array, share: float) -> "Box":
        """Each bound moved by this share of the way to a point."""
        inside, left = self.clip(values), 1 - share
        return Box(inside + left * (self.lower - inside), inside + left * (self.upper - inside))

    def inward(self, values: Array, sizes: Array, seed: int) -> Array:
        """A random direction of about these sizes, which points away from any near bound."""
        random = _uniform(seed, values.size)
        away = np.where(self.upper - values >= values - self.lower, 1.0, -1.0)
        signs = np.where(self.slack(values) < 0.1 * sizes, away, np.sign(random))
        return np.asarray(signs * sizes * (1 + np.abs(random)) / 2)


def _uniform(seed: int, size: int) -> Array:
    return _first_uniform(seed)[:size] if size <= _REMEMBERED else _drawn(seed, size)


@functools.lru_cache(16)
def _first_uniform(seed: int) -> Array:
    """Seeding a generator takes as long as 50 operations on short arrays."""
    return _drawn(seed, _REMEMBERED)


def _drawn(seed: int, size: int) -> Array:
    return np.random.default_rng(seed).uniform(-1, 1, size)


def join_boxes(boxes: list[Box]) -> Box:
    lower = np.concatenate([np.empty(0), *(box.lower for box in boxes)])
    return Box(lower, np.concatenate([np.empty(0), *(box.upper for box in boxes)]))
