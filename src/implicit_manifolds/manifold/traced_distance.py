"""Distances between points that autograd traces or a recording follows, with their exact slopes."""

from typing import Any

import autograd.numpy as anp
import numpy as np
from autograd.extend import defvjp, primitive
from autograd.tracer import getval, isbox

from implicit_manifolds.common.arrays import TINY, Array, lengths
from implicit_manifolds.common.differences import central_difference
from implicit_manifolds.geodesics.geometry import Geometry
from implicit_manifolds.recorder.symbols import as_array, holds_symbolic, plain, to_first_order

# Second derivatives are differences of the slopes, over this share of the points' size.
_STEP = 1e-4


def is_traced(value: Any) -> bool:
    """Say whether autograd or a recording follows any part of a value."""
    if isinstance(value, list | tuple):
        return any(map(is_traced, value))
    return isbox(value) or holds_symbolic(value)


def untraced(value: Any) -> Any:
    """Return a value's plain numbers."""
    if not is_traced(value):
        return value
    if isinstance(value, list | tuple):
        return [untraced(each) for each in value]
    return plain(getval(value))


def traced_distances(geometry: Geometry, starts: Any, ends: Any) -> Any:
    """Return the distances between flat points along the last axis, of which some are traced."""
    if holds_symbolic([starts, ends]):
        pairs: Any = np.concatenate(np.broadcast_arrays(as_array(starts), as_array(ends)), axis=-1)
        flat = plain(pairs).reshape(-1, pairs.shape[-1])
        squares = to_first_order(
            _squares(flat, geometry), _slopes(flat, geometry), pairs.reshape(flat.shape)
        )
        return np.sqrt(squares).reshape(pairs.shape[:-1])[()]
    zeros: Any = np.zeros(np.broadcast_shapes(anp.shape(starts), anp.shape(ends)))
    pairs = anp.concatenate([starts + zeros, ends + zeros], axis=-1)
    squares = _squares(anp.reshape(pairs, (-1, 2 * zeros.shape[-1])), geometry)
    return anp.reshape(anp.sqrt(squares + TINY**0.3), zeros.shape[:-1])


@primitive
def _squares(pairs: Array, geometry: Geometry) -> Array:
    """Return dist(a, b)² for each row (a, b)."""
    with np.errstate(all="ignore"):
        return np.asarray(geometry.shortest(*np.hsplit(pairs, 2))[0] ** 2)


@primitive
def _slopes(pairs: Array, geometry: Geometry) -> Array:
    """Return its gradient 2 (-G γ'(0), G γ'(1)), for the geodesic γ from a to b."""
    with np.errstate(all="ignore"):
        starts, ends = np.hsplit(pairs, 2)
        _, first, last = geometry.shortest(starts, ends)
        return 2 * np.hstack([-geometry.lowered(starts, first), geometry.lowered(ends, last)])


@primitive
def _bend(vectors: Array, pairs: Array, geometry: Geometry) -> Array:
    """Return its Hessian's products with the vectors, by central differences."""
    steps = (_STEP * (lengths(pairs) + _STEP) / (lengths(vectors) + TINY**0.5))[:, None]
    return np.asarray(central_difference(lambda t: _slopes(pairs + t * vectors, geometry), steps))


defvjp(_squares, lambda _, pairs, geometry: lambda g: g[:, None] * _slopes(pairs, geometry))
defvjp(_slopes, lambda _, pairs, geometry: lambda g: _bend(g, getval(pairs), geometry))
defvjp(_bend, lambda _, __, pairs, geometry: lambda g: _bend(g, pairs, geometry))
