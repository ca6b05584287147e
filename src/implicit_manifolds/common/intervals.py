"""Lower and upper bounds on the entries of a flat array."""

import functools
from dataclasses import dataclass
from typing import Any

import numpy as np

from implicit_manifolds.common.arrays import Array, Indices, Mask, all_of, any_of
from implicit_manifolds.common.caching import cached_property

# This many random numbers are cached for each seed.
_CACHED_DRAWS = 1000


@dataclass
class Box:
    """Flat bounds, with infinities where there is none. They are never changed."""

    lower: Array
    upper: Array

    @cached_property
    def width(self) -> Array:
        return self.upper - self.lower

    @cached_property
    def sides(self) -> Array:
        """The lower bounds above the upper ones, as two rows."""
        return np.array([self.lower, self.upper])

    @cached_property
    def fixed(self) -> Mask:
        return np.equal(self.lower, self.upper)

    @cached_property
    def free_speed(self) -> Array:
        """One for each entry that can move, and zero for each that is fixed."""
        return np.where(self.fixed, 0.0, 1.0)

    @cached_property
    def bounded(self) -> Mask:
        """The entries that have a finite bound and are not fixed."""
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
        """The `bounded` entries with a bound on one side only."""
        return np.flatnonzero(self.bounded & np.isinf(self.width))

    @cached_property
    def has_curves(self) -> bool:
        """Whether any entry is `bounded`, and so moves along a curve."""
        return any_of(self.bounded)

    @cached_property
    def has_fixed(self) -> bool:
        return any_of(self.fixed)

    @cached_property
    def has_inequalities(self) -> bool:
        """Whether any entry is not fixed."""
        return not all_of(self.fixed)

    @cached_property
    def is_free(self) -> bool:
        return not (self.has_curves or self.has_fixed)

    def __getitem__(self, index: Any) -> "Box":
        return Box(self.lower[index], self.upper[index])

    def clip(self, values: Array) -> Array:
        return np.minimum(np.maximum(values, self.lower), self.upper)

    def excess(self, values: Array) -> Array:
        """Return how far each entry lies outside its bounds."""
        return np.abs(values - self.clip(values))

    def slack(self, values: Array) -> Array:
        """Return min(x - lower, upper - x), the distance to the nearer bound."""
        return np.minimum(values - self.lower, self.upper - values)

    def reflect(self, values: Array) -> Array:
        """Mirror each entry that lies outside in the bound that it crossed."""
        return self.clip(2 * self.clip(values) - values)

    def push_inside(self, values: Array, scale: Array | float = 1.0, share: float = 0.01) -> Array:
        """Clip the values, keeping a margin of `share` min(scale, width) from the bounds."""
        margin = share * np.minimum(scale, self.width)
        return Box(self.lower + margin, self.upper - margin).clip(values)

    def towards(self, values: Array, share: float) -> "Box":
        """Return the box with each bound moved by this share of the way to a point."""
        inside = self.clip(values)
        kept = 1 - share
        return Box(inside + kept * (self.lower - inside), inside + kept * (self.upper - inside))

    def inward(self, values: Array, sizes: Array, seed: int) -> Array:
        """Return a random direction of about these sizes, pointing away from any near bound."""
        random = _uniform(seed, values.size)
        if self.is_free:
            return sizes * (np.sign(random) + random) / 2
        away = np.where(self.upper - values >= values - self.lower, 1.0, -1.0)
        signs = np.where(self.slack(values) < 0.1 * sizes, away, np.sign(random))
        return np.asarray(signs * sizes * (1 + np.abs(random)) / 2)


class BoundSlacks:
    """The distances of the bounded entries of w from their bounds, and the speeds that follow.

    Attributes:
        scale: The typical size σ of every entry. `bounded_scale` is that of the bounded ones.
        below: w - lower, on the bounded entries.
        above: upper - w, on the bounded entries.
    """

    def __init__(self, box: Box, w: Array, scale: Array) -> None:
        self.box, self.w, self.scale = box, w, scale
        self.index = box.bounded_index
        self.bounded_scale = scale[self.index]
        self.below: Array = w[self.index] - box.bounded_part.lower
        self.above: Array = box.bounded_part.upper - w[self.index]
        self.nearer_lower: Mask = self.below <= self.above

    def speed(self, facing_lower: Mask) -> Array:
        """Return the speed of every entry, given the bound that each bounded one faces."""
        if not self.box.has_curves:
            return self.scale
        speed = self.scale.copy()
        speed[self.index] = self.bounded_speed(self.ahead(facing_lower))
        return speed

    def descends_to_lower(self, gradient: Array) -> Mask:
        """Return whether descent moves each bounded entry towards its lower bound."""
        slopes: Array = gradient[self.index]
        is_down: Mask = (slopes > 0) | ((slopes == 0) & self.nearer_lower)
        return is_down

    def ahead(self, facing_lower: Mask) -> Array:
        """Return the distance of each bounded entry from the bound that it faces."""
        return np.where(facing_lower, self.below, self.above)

    def bounded_speed(self, slack: Array) -> Array:
        """Return the speed √(σ min(4 slack, σ)) of each bounded entry, for its scale σ."""
        return np.sqrt(self.bounded_scale * np.minimum(4 * slack, self.bounded_scale))


def _uniform(seed: int, size: int) -> Array:
    """Return numbers that are uniform in (-1, 1), and the same for the same seed."""
    return _first_uniform(seed)[:size] if size <= _CACHED_DRAWS else _drawn(seed, size)


@functools.lru_cache(16)
def _first_uniform(seed: int) -> Array:
    """Cache a seed's first draws, since seeding takes as long as 50 operations on short arrays."""
    return _drawn(seed, _CACHED_DRAWS)


def _drawn(seed: int, size: int) -> Array:
    return np.random.default_rng(seed).uniform(-1, 1, size)


def join_boxes(boxes: list[Box]) -> Box:
    if len(boxes) <= 1:
        return boxes[0] if boxes else Box(np.empty(0), np.empty(0))
    lower = np.concatenate([box.lower for box in boxes])
    return Box(lower, np.concatenate([box.upper for box in boxes]))
