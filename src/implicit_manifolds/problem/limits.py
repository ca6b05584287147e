"""Read the lower and upper limits that users put on variables and on constraints."""

import math
import numbers
from typing import Any

import numpy as np
from scipy.optimize import Bounds

from implicit_manifolds.common.arrays import Array, Shape, any_of, entry_name
from implicit_manifolds.common.intervals import Box, join_boxes
from implicit_manifolds.common.validation import real_array
from implicit_manifolds.errors import InputError
from implicit_manifolds.problem.form import Form, Leaf

#: A limit of this size or more counts as none, since modelling languages write 1e20 for inf.
INFINITE = 1e19


def read_limits(limits: Any, name: str) -> tuple[Array, Array]:
    """Return the checked arrays of `(lower, upper)` or of a scipy.optimize.Bounds, of any shape."""
    lower, upper = both_sides(limits, name)
    lower, upper = _read_side(lower, name, -np.inf), _read_side(upper, name, np.inf)
    try:
        is_empty = (lower > upper) | (lower == np.inf) | (upper == -np.inf)
    except ValueError:
        raise InputError(
            f"{name}: lower has shape {lower.shape} and upper {upper.shape}; they must broadcast."
        ) from None
    if any_of(is_empty):
        index = int(np.argmax(is_empty))
        low, high = (np.broadcast_to(side, is_empty.shape).flat[index] for side in (lower, upper))
        raise InputError(
            f"{entry_name(name, index, is_empty.shape)}: lower {low:g} and upper {high:g} leave no "
            "feasible value. Each lower bound must be at most its upper bound."
        )
    return lower, upper


def both_sides(limits: Any, name: str) -> tuple[Any, Any]:
    """Unpack `(lower, upper)` or a scipy.optimize.Bounds, without checking the sides."""
    try:
        lower, upper = (limits.lb, limits.ub) if isinstance(limits, Bounds) else limits
    except (TypeError, ValueError):
        raise InputError(
            f"{name} must be (lower, upper) or scipy.optimize.Bounds(lower, upper). "
            "For a pair per entry, pass Bounds(*zip(*pairs))."
        ) from None
    return lower, upper


def _read_side(values: Any, name: str, missing: float) -> Array:
    """Return lower or upper limits as an array, with `missing` for None and for huge values."""
    if values is None:
        return np.array(missing)
    if getattr(values, "dtype", np.dtype(object)).kind == "O":
        objects = np.array(values, dtype=object)
        values = np.where(np.equal(objects, np.array(None)), missing, objects).tolist()
    side = real_array(values, name)
    if any_of(np.isnan(side)):
        raise InputError(f"{name} contains NaN. Use None or inf where there is no bound.")
    return np.where(side >= INFINITE if missing > 0 else side <= -INFINITE, missing, side)


def broadcast_limits(limits: tuple[Array, Array], name: str, shape: Shape) -> Box:
    """Return the flat box of these limits on an array of this shape."""
    size = math.prod(shape)

    def flat(side: Array) -> Array:
        if side.shape == (size,) or side.size == 1:
            return side.ravel().repeat(size // side.size if size else 0)
        try:
            return np.broadcast_to(side, shape).flatten()
        except ValueError:
            raise InputError(
                f"{name} has shape {side.shape}, which does not broadcast to {shape}."
            ) from None

    return Box(flat(limits[0]), flat(limits[1]))


def refuse_ambiguous_pairs(limits: Any, name: str, shape: Shape) -> None:
    """Refuse two pairs on two entries: they could be (lower, upper), or a pair for each entry."""
    if shape != (2,) or isinstance(limits, Bounds) or not hasattr(limits, "__len__"):
        return
    if len(limits) == 2 and all(np.shape(side) == (2,) for side in limits):
        raise InputError(
            f"{name} is ambiguous on two variables: it could be (lower, upper) or a pair for each "
            "variable. Pass scipy.optimize.Bounds(lower, upper)."
        )


def read_bounds(form: Form, bounds: Any) -> tuple[Array, Array]:
    """Return the limits of each flat variable, from `bounds` on the arrays of a point."""
    lower, upper = np.full(form.size, -np.inf), np.full(form.size, np.inf)
    for leaf, pair in zip(form.leaves, _bounds_by_array(form, bounds), strict=True):
        is_sequence = isinstance(pair, tuple | list)
        if pair is None or (is_sequence and len(pair) == 2 and all(side is None for side in pair)):
            continue
        if leaf.imaginary is not None:
            raise InputError(
                "bounds cannot apply to complex variables, which have no order. Use d with "
                "d_bounds instead, such as d=np.real or d=lambda z: np.abs(z)**2."
            )
        refuse_ambiguous_pairs(pair, "bounds", leaf.shape)
        box = broadcast_limits(read_limits(pair, "bounds"), "bounds", leaf.shape)
        lower[leaf.real], upper[leaf.real] = box.lower, box.upper
    return lower, upper


def _bounds_by_array(form: Form, bounds: Any) -> list[Any]:
    """Return the bounds of each array of a point. A single pair applies to all arrays."""
    count = len(form.leaves)
    is_sequence = isinstance(bounds, list | tuple)
    is_one_pair = is_sequence and any(isinstance(side, numbers.Real) for side in bounds)
    if not form.is_list or bounds is None or isinstance(bounds, Bounds) or is_one_pair:
        return [bounds] * count
    if not is_sequence or len(bounds) != count:
        raise InputError(
            f"bounds must be a list of {count}: (lower, upper) or None for each array."
        )
    return list(bounds)


def read_limits_of_arrays(form: Form, limits: Any, name: str) -> tuple[Array, Array]:
    """Return flat limits on a list of arrays. A side is one number, or has an item per array."""
    count = len(form.tree)
    sides = both_sides(limits, name)
    are_lists = [isinstance(side, list | tuple) or np.ndim(side) > 0 for side in sides]
    if any(is_list and len(side) != count for is_list, side in zip(are_lists, sides, strict=True)):
        raise InputError(
            f"Each end of {name} must be a number, or a list of {count}: one for each of the "
            "arrays that the function returns."
        )
    ends = [
        side if is_list else [side] * count for is_list, side in zip(are_lists, sides, strict=True)
    ]
    boxes = []
    for number, (branch, *pair) in enumerate(zip(form.tree, *ends, strict=True)):
        branch_name = f"{name}[{number}]"
        if isinstance(branch, Leaf):
            boxes.append(
                broadcast_limits(read_limits(pair, branch_name), branch_name, branch.shape)
            )
        else:
            boxes.append(Box(*read_limits_of_arrays(Form(branch, form.size), pair, branch_name)))
    box = join_boxes(boxes)
    return box.lower, box.upper
