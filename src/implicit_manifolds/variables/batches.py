"""Many points or vectors along leading axes, as the rows of one array."""

from collections.abc import Callable
from typing import Any

import numpy as np

from implicit_manifolds.common.arrays import Array, Shape
from implicit_manifolds.common.validation import finite_array
from implicit_manifolds.errors import InputError


def as_rows(value: Any, example: Any, read: Callable[[Any], Array], name: str) -> Array:
    """Return an array with the leading axes of `value`, and then one for the flat numbers.

    Without such axes, `value` is like the `example`, and `read` flattens it.
    """
    is_list = isinstance(example, list | tuple)
    if not is_list and getattr(value, "shape", None) == example.shape:
        return read(value)
    if is_list and not (isinstance(value, list | tuple) and len(value) == len(example)):
        return read(value)  # which says what is wrong
    first, model = (value[0], example[0]) if is_list else (value, example)
    try:
        lead = np.shape(first)[: max(np.ndim(first) - np.ndim(model), 0)]
    except ValueError:
        lead = ()
    if not lead:
        return read(value)
    if not is_list and not np.iscomplexobj(example):
        return finite_array(value, name, lead + example.shape).reshape(*lead, example.size)
    arrays = [np.asarray(each) for each in (value if is_list else [value])]
    if any(each.shape[: len(lead)] != lead for each in arrays):
        raise InputError(f"The arrays of {name} must all have the same leading axes, {lead}.")
    items = ([each[index] for each in arrays] for index in np.ndindex(lead))
    return np.reshape([read(item if is_list else item[0]) for item in items], (*lead, -1))


def from_rows(rows: Array, lead: Shape, shape: Callable[[Array], Any]) -> Any:
    """Return the user's form of many flat rows, given how to `shape` one."""
    first = shape(rows[0] if len(rows) else np.zeros(rows.shape[1]))
    if not lead:
        return first
    if isinstance(first, np.ndarray) and not np.iscomplexobj(first):
        return rows.reshape(lead + first.shape)
    items = [shape(row) for row in rows]
    if not isinstance(first, list | tuple):
        return np.reshape(items, lead + first.shape)
    return [
        np.reshape([item[i] for item in items], lead + each.shape) for i, each in enumerate(first)
    ]


def broadcast_rows(**arrays: Array) -> tuple[Shape, list[Array]]:
    """Return the common leading axes, and each array with one row for each place along them."""
    if all(each.ndim == 1 for each in arrays.values()):
        return (), [each[None] for each in arrays.values()]
    try:
        lead = np.broadcast_shapes(*(each.shape[:-1] for each in arrays.values()))
    except ValueError:
        shapes = " and ".join(f"{name} has {each.shape[:-1]}" for name, each in arrays.items())
        raise InputError(f"The leading axes must broadcast, but {shapes}.") from None
    wide = (np.broadcast_to(each, (*lead, each.shape[-1])) for each in arrays.values())
    return lead, [each.reshape(-1, each.shape[-1]) for each in wide]
