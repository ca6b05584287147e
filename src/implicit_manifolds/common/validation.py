"""Turn what users pass, and what their functions return, into checked float arrays."""

import math
import numbers
from collections.abc import Collection
from typing import Any

import numpy as np
import scipy.sparse as sp

from implicit_manifolds.common.arrays import (
    FLOAT,
    Array,
    Matrix,
    Shape,
    Sparse,
    all_finite,
    entry_name,
    same_pattern,
)
from implicit_manifolds.errors import DenseLimitError, InputError

# The abstract class is slow to test, so the common ones come first.
_REAL = (float, int, numbers.Real)


def real_array(value: Any, name: str, *, copy: bool = True) -> Array:
    """Return `value` as a float array. It is a copy by default, since users may reuse theirs."""
    try:
        array = np.asarray(value.numpy(force=True) if hasattr(value, "resolve_neg") else value)
        if value is not None and array.dtype.kind in "biufO":
            return array.astype(float, order="C", copy=copy)
    except (TypeError, ValueError) as error:
        raise InputError(f"{name} must be a number or an array of numbers: {error}") from None
    if array.dtype.kind == "c":
        raise InputError(
            f"{name} is complex, but it must be real. Take np.real of a result. For complex "
            "variables or equalities, use ImplicitManifold with dtype=complex."
        )
    raise InputError(f"{name} must be a number or an array of numbers, not {value!r}.")


def function_result(value: Any, name: str) -> Array:
    """Return a function's first result as a float array, or name a common mistake in it."""
    if isinstance(value, float):
        return np.array(value)
    if isinstance(value, tuple) and len(value) == 2 and np.ndim(value[0]) < np.ndim(value[1]):
        raise InputError(
            f"{name} returned a number and an array. If that is (cost, gradient), pass jac=True to "
            "minimize. Otherwise return one array."
        )
    array = real_array(value, f"The result of {name}")
    require_not_boolean(value, name)
    return array


def require_not_boolean(value: Any, name: str) -> None:
    entries = value if isinstance(value, list | tuple) else [value]
    if any(isinstance(entry, bool) or _is_boolean(entry) for entry in entries):
        raise InputError(
            f"{name} returned a boolean, which has no slope to follow. Return a number: for "
            "`a >= b` or `a == b`, return `a - b` and set the constraint's type or limits."
        )


def _is_boolean(value: Any) -> bool:
    kind = getattr(value, "dtype", None)
    return kind.kind == "b" if isinstance(kind, np.dtype) else str(kind) == "torch.bool"


def shaped_array(value: Any, name: str, shape: Shape | None) -> Array:
    """Return a float copy of `value`, which must have this shape if one is given."""
    is_plain = type(value) is np.ndarray and value.dtype is FLOAT
    array = value.copy() if is_plain else real_array(value, name)
    if shape is not None and array.shape != shape:
        raise InputError(f"{name} has shape {array.shape}, but it must have shape {shape}.")
    return array


def finite_array(value: Any, name: str, shape: Shape | None = None) -> Array:
    """Return a float copy of `value`, which must have this shape and hold no NaN or inf."""
    array = shaped_array(value, name, shape)
    if not all_finite(array):
        index = int(np.flatnonzero(~np.isfinite(array))[0])
        entry = entry_name(name, index, array.shape)
        raise InputError(f"{entry} is {array.flat[index]}. Replace NaN and inf by finite numbers.")
    return array


def real_vector(value: Any, name: str, size: int) -> Array:
    """Return a flat float copy of `value`, which must have `size` entries."""
    if size == 1 and isinstance(value, float):
        return np.array(value, ndmin=1)
    if type(value) is np.ndarray and value.dtype is FLOAT and value.size == size:
        return value.flatten()
    array = real_array(value, name)
    if array.size != size:
        raise InputError(f"{name} has shape {array.shape}, but it must have {size} entries.")
    return array.ravel()


def real_matrix(value: Any, name: str, rows: Shape, columns: Shape, *, copy: bool = True) -> Matrix:
    """Return a dense or CSR matrix, from an array of shape `rows + columns` or its flat form."""
    flat = (math.prod(rows), math.prod(columns))
    if type(value) is np.ndarray and value.dtype is FLOAT and value.shape == flat:
        return value.copy() if copy else np.ascontiguousarray(value)
    matrix = _sparse_copy(value, name) if sp.issparse(value) else real_array(value, name, copy=copy)
    allowed = (flat, rows + columns, flat[:1] + columns)
    if _squeezed(matrix.shape) not in map(_squeezed, allowed):
        raise InputError(f"{name} has shape {matrix.shape}, but it must have shape {flat}.")
    if isinstance(matrix, np.ndarray):
        return matrix.reshape(flat)
    return matrix if matrix.shape == flat else sp.csr_array(matrix.reshape(flat))


def is_alike(value: Any, known: Sparse) -> bool:
    """Return whether `value` is a float CSR matrix with the pattern of a `known`, checked one."""
    is_same_kind = getattr(value, "format", None) == "csr" and value.dtype is FLOAT
    return bool(is_same_kind and value.shape == known.shape and same_pattern(value, known))


class BufferWatch:
    """Tells a function that refills one array from one that returns a new array each time.

    Only the first kind needs its results copied, and a large Jacobian is slow to copy.
    """

    def __init__(self) -> None:
        self._first: Any = None
        self._is_refilled: bool | None = None

    def needs_copy(self, result: Any) -> bool:
        """Return True unless the function's first two results were in separate memory."""
        if not isinstance(result, np.ndarray):
            return True
        if self._is_refilled is None and self._first is not None:
            self._is_refilled, self._first = np.may_share_memory(result, self._first), None
        elif self._is_refilled is None:
            self._first = result
        return self._is_refilled is not False


def _squeezed(shape: Shape) -> Shape:
    return tuple(length for length in shape if length != 1)


def _sparse_copy(value: Any, name: str) -> Matrix:
    if value.dtype.kind == "c":
        raise InputError(f"{name} is complex, but it must be real.")
    matrix = sp.csr_array(value, dtype=np.float64, copy=True)
    matrix.sum_duplicates()
    return matrix


def read_shape(shape: Any) -> Shape:
    lengths = tuple(shape) if isinstance(shape, tuple | list) else (shape,)
    if not all(isinstance(length, numbers.Integral) and int(length) > 0 for length in lengths):
        raise InputError(f"shape must be a positive int or a tuple of them, not {shape!r}.")
    return tuple(map(int, lengths))


def number_in(value: float, name: str, low: float, high: float = math.inf) -> float:
    """Return `value`, which must lie strictly between `low` and `high`."""
    if not isinstance(value, _REAL) or not low < value < high:
        raise InputError(f"{name} must be a number in ({low:g}, {high:g}), not {value!r}.")
    return value


def at_least(value: float, name: str, low: float) -> float:
    if not isinstance(value, _REAL) or not value >= low:
        raise InputError(f"{name} must be a number that is at least {low:g}, not {value!r}.")
    return value


def one_of(value: str, name: str, choices: Collection[str]) -> str:
    if not isinstance(value, str) or value not in choices:
        raise InputError(f"{name} must be one of {', '.join(map(repr, choices))}, not {value!r}.")
    return value


def require_callable(value: Any, name: str) -> None:
    if value is not None and not callable(value):
        raise InputError(f"{name} must be a function, not {type(value).__name__}.")


def require_real(options: dict[str, Any], owner: str) -> None:
    if options.get("dtype", float) not in (float, np.float64):
        raise InputError(f"{owner} takes no other dtype than float. Use ImplicitManifold.")


def require_dense_fits(rows: int, columns: int, limit: float, purpose: str) -> None:
    """Raise DenseLimitError if a float array of this shape would take more than `limit` bytes."""
    if 8 * rows * columns > limit:
        raise DenseLimitError(
            f"{purpose} needs a dense {rows} x {columns} array of {8 * rows * columns:.3g} bytes, "
            f"and dense_limit is {limit:.3g}. Take the sparse route: return the Jacobian as a "
            "scipy.sparse matrix, or give its sparsity pattern. Or raise dense_limit."
        )
