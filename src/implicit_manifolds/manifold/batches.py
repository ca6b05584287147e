"""Many points or vectors along leading axes, as the rows of one array."""

from typing import Any

import numpy as np

from implicit_manifolds.common.arrays import Array, Shape
from implicit_manifolds.common.validation import finite_array
from implicit_manifolds.errors import InputError
from implicit_manifolds.problem.form import Form


def as_rows(value: Any, form: Form, name: str) -> Array:
    """Return an array with the leading axes of `value`, and then one for its flat numbers."""
    lead = _leading_axes(value, form)
    if not lead:
        return form.flat(value, name)
    if form.is_plain:
        return finite_array(value, name, lead + form.inner_shape).reshape(*lead, form.size)
    arrays = [np.asarray(each) for each in (value if form.is_list else [value])]
    if any(each.shape[: len(lead)] != lead for each in arrays):
        raise InputError(f"The arrays of {name} must all have the same leading axes, {lead}.")
    items = ([each[index] for each in arrays] for index in np.ndindex(lead))
    rows = [form.flat(item if form.is_list else item[0], name) for item in items]
    return np.reshape(rows, (*lead, form.size))


def from_rows(rows: Array, lead: Shape, form: Form) -> Any:
    """Return many flat rows in this form, with these leading axes on each of its arrays."""
    if not lead:
        return form.shaped(rows[0])
    if form.is_plain:
        return rows[:, : form.size].reshape(lead + form.inner_shape)
    arrays = [
        np.reshape([leaf.read(row) for row in rows], lead + leaf.shape) for leaf in form.leaves
    ]
    return arrays if form.is_list else arrays[0]


def _leading_axes(value: Any, form: Form) -> Shape:
    """Return the leading axes of the first array, or none if `value` is malformed."""
    if form.is_list and not (isinstance(value, list | tuple) and len(value) == len(form.leaves)):
        return ()
    try:
        shape: Shape = np.shape(value[0] if form.is_list else value)
    except ValueError:
        return ()
    return shape[: max(len(shape) - len(form.leaves[0].shape), 0)]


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
