"""Hessian products from differences of a gradient."""

from collections.abc import Callable

import numpy as np

from implicit_manifolds.common.arrays import Array, LinearMap, max_norm
from implicit_manifolds.common.intervals import Box

_MAX_SHRINKS = 4


def difference_product(
    gradient: LinearMap,
    x: Array,
    bounds: Box,
    admits: Callable[[Array], bool],
    relative_step: float,
) -> LinearMap:
    """`gradient` is called within the bounds, and only where `admits` holds."""
    base = gradient(x)
    size = np.maximum(np.abs(x), np.minimum(1.0, bounds.width))
    size[size == 0] = 1.0

    def slope(vector: Array, step: float) -> Array:
        if not vector.any():
            return np.zeros_like(base)
        for _ in range(_MAX_SHRINKS):
            moved = bounds.clip(x + step * vector)
            if admits(moved):
                return (gradient(moved) - base) / step
            step /= 10
        return np.zeros_like(base)

    def product(vector: Array) -> Array:
        length = max_norm(vector / size)
        if not length > 0:
            return np.zeros_like(base)
        step = relative_step / length
        # Entries that would cross a bound by more than a trifle are differenced backwards.
        blocked = bounds.excess(x + step * vector) > 1e-6 * relative_step * size
        return slope(vector * ~blocked, step) + slope(vector * blocked, -step)

    return product
