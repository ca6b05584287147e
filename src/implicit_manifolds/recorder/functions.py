"""Rules for NumPy's functions that make, rearrange, join, sort and reduce arrays."""

import copy as copying
import functools
import itertools
import math
from collections.abc import Callable
from typing import Any

import numpy as np
from numpy.lib.array_utils import normalize_axis_index, normalize_axis_tuple

from implicit_manifolds.recorder.arrays import (
    SymbolicArray,
    adopted,
    as_array,
    concrete,
    holds_symbolic,
    moved,
    operand,
)
from implicit_manifolds.recorder.elementwise import squared_modulus, where
from implicit_manifolds.recorder.primitives import (
    MOVING,
    RULES,
    complex_of,
    is_complex,
    plain,
    records,
    running_total,
    total,
)
from implicit_manifolds.recorder.routines.elementary import elementary
from implicit_manifolds.recorder.scalars import Symbolic

# Up to this many pairs of an argument and a knot, np.interp needs no branch on variable data.
_LARGEST_BASIS = 2000
# Only these can be reduced by halves.
_ASSOCIATIVE = {np.add, np.multiply, np.maximum, np.minimum, np.logaddexp}
_ASSOCIATIVE |= {np.logical_and, np.logical_or}


def _register(names: str, rule: Callable[..., Any], *, is_moving: bool = False) -> None:
    """Register rule(function, ...) for each of NumPy's functions of these names."""
    for function in (getattr(np, name) for name in names.split()):
        RULES[function] = functools.partial(rule, function)
        if is_moving:
            MOVING.add(function)


def require_known_order(name: str, a: Any, arguments: tuple[Any, ...]) -> None:
    """Refuse to read a matrix in the order of its memory, which a recording lays out otherwise."""
    orders = [value.upper() for value in arguments if isinstance(value, str)]
    if orders and orders[0] in "KA" and name != "copy" and np.ndim(plain(a)) > 1:
        raise NotImplementedError(f"{name} in the order {orders[0]!r}")


def _rearranged(function: Any, a: Any, *args: Any, **options: Any) -> Any:
    """The rule for a function that moves the entries of its first argument."""
    require_known_order(function.__name__, a, (*args, *options.values()))
    args = concrete(args)
    options = {name: concrete(value) for name, value in options.items()}
    return moved(lambda array: function(array, *args, **options), a)


def _joined(function: Any, arrays: Any, *args: Any, dtype: Any = None, **options: Any) -> Any:
    """The rule for a function that joins a sequence of arrays."""
    return as_type(moved(lambda *parts: function(parts, *args, **options), *arrays), dtype)


def _of_several(function: Any, *arrays: Any, **options: Any) -> Any:
    """The rule for a function that moves the entries of each positional argument."""
    return moved(functools.partial(function, **options), *arrays)


def _described(function: Any, *args: Any, **options: Any) -> Any:
    """The rule for a function that reads only the shape and the type of its arguments."""
    return adopted(function(as_array(args[0]).numbers, *map(plain, args[1:]), **options))


def _of_truths(function: Any, a: Any, *args: Any, **options: Any) -> Any:
    """The rule for a function that reads only which entries are nonzero. Each leaves a guard."""
    a = as_array(a)
    return function(concrete(a if a.dtype == bool else a != 0), *args, **options)


_register(
    """reshape ravel squeeze expand_dims transpose swapaxes moveaxis rollaxis matrix_transpose
    repeat tile roll flip fliplr flipud rot90 take take_along_axis delete diag diagonal diagflat
    triu tril broadcast_to resize split array_split hsplit vsplit copy""",
    _rearranged,
    is_moving=True,
)
_register("concatenate stack vstack hstack dstack column_stack", _joined, is_moving=True)
_register("atleast_1d atleast_2d atleast_3d broadcast_arrays meshgrid", _of_several, is_moving=True)
_register(
    """shape ndim size iscomplexobj isrealobj zeros_like ones_like empty_like
    triu_indices_from tril_indices_from diag_indices_from""",
    _described,
)
_register("all any nonzero flatnonzero argwhere count_nonzero", _of_truths)
RULES[np.lib.stride_tricks.sliding_window_view] = functools.partial(
    _rearranged, np.lib.stride_tricks.sliding_window_view
)
MOVING |= {np.array, np.asarray, np.asanyarray, np.ascontiguousarray, np.real, np.imag}
MOVING |= {np.fill_diagonal, np.copyto}


def as_type(value: Any, dtype: Any) -> Any:
    """Convert to a dtype. Variables can stay as they are, or go from real to float or complex.

    A conversion to bool leaves guards, and any other aborts the recording.
    """
    if dtype is None:
        return value
    if not isinstance(value, Symbolic):
        return adopted(np.asarray(value, dtype))
    array, kind = as_array(value), np.dtype(dtype)
    if kind in (array.dtype, object) and (array.tape is not None or kind == array.dtype):
        return value
    if array.tape is None or kind not in (float, complex) or is_complex(array):
        return adopted(np.asarray(concrete(array != 0 if kind.kind == "b" else array), kind))
    return moved(lambda entries: entries.astype(kind), array)


@records(np.asarray, np.asanyarray, np.ascontiguousarray)
def _asarray(a: Any, dtype: Any = None, order: Any = None, *, copy: bool | None = None) -> Any:
    array = as_array(a)
    is_wrapped_data = array is not a and array.storage.tape is None
    return as_type(copying.copy(array) if copy or is_wrapped_data else array, dtype)


@records(np.array)
def _array(
    a: Any, dtype: Any = None, *, copy: bool | None = True, order: Any = None, ndmin: int = 0
) -> Any:
    array = _asarray(a, dtype, copy=copy)
    return array[(None,) * (ndmin - array.ndim)] if ndmin > array.ndim else array


@records(np.fromiter)
def _fromiter(iterable: Any, dtype: Any, count: int = -1) -> Any:
    return _array(list(itertools.islice(iterable, None if count < 0 else count)), dtype)


@records(np.full)
def _full(shape: Any, fill_value: Any, dtype: Any = None) -> Any:
    return as_type(moved(lambda value: np.full(shape, value), fill_value), dtype)


@records(np.linspace)
def _linspace(start: Any, stop: Any, num: int = 50, endpoint: bool = True) -> Any:
    start, stop = operand(start), operand(stop)
    return start + np.multiply.outer(np.linspace(0, 1, num, endpoint), stop - start)


@records(np.block)
def _block(arrays: Any) -> Any:
    leaves: list[Any] = []

    def numbered(nested: Any) -> Any:
        if isinstance(nested, list):
            return list(map(numbered, nested))
        leaves.append(nested)
        return len(leaves) - 1

    def filled(nested: Any, parts: Any) -> Any:
        return [filled(e, parts) for e in nested] if isinstance(nested, list) else parts[nested]

    layout = numbered(arrays)
    return moved(lambda *parts: np.block(filled(layout, parts)), *leaves)


@records(np.pad)
def _pad(array: Any, pad_width: Any, mode: Any = "constant", *, constant_values: Any = 0) -> Any:
    if mode in ("edge", "reflect", "symmetric", "wrap"):
        return moved(lambda entries: np.pad(entries, pad_width, mode), array)
    if mode != "constant":
        raise NotImplementedError(f"np.pad with mode={mode!r}")
    return moved(lambda a, edge: np.pad(a, pad_width, constant_values=edge), array, constant_values)


@records(np.fill_diagonal)
def _fill_diagonal(a: Any, val: Any) -> None:
    a[np.diag_indices(min(a.shape), a.ndim)] = val


@records(np.copyto)
def _copyto(dst: Any, src: Any) -> None:
    dst[...] = src


@records(np.select)
def _select(condlist: Any, choicelist: Any, default: Any = 0.0) -> Any:
    for condition, choice in zip(condlist[::-1], choicelist[::-1], strict=True):
        default = where(condition, choice, default)
    return default


@records(np.nan_to_num)
def _nan_to_num(x: Any, **options: Any) -> Any:
    limits = np.nan_to_num([np.nan, np.inf, -np.inf], **options)
    x = operand(x)
    return where(np.isfinite(x), x, _select([x > 0, x < 0], limits[1:], limits[0]))


RULES |= {
    np.real: lambda val: moved(np.real, val),
    np.imag: lambda val: moved(np.imag, val),
    np.result_type: lambda *values: np.result_type(*map(plain, values)),
    np.append: lambda arr, values, axis=None: moved(
        lambda a, b: np.append(a, b, axis), arr, values
    ),
    np.insert: lambda arr, obj, values, axis=None: moved(
        lambda a, b: np.insert(a, concrete(obj), b, axis), arr, values
    ),
    np.compress: lambda condition, a, axis=None: moved(
        lambda array: np.compress(concrete(condition), array, axis), a
    ),
    np.full_like: lambda a, fill_value, dtype=None: _full(
        np.shape(a), fill_value, dtype or as_array(a).dtype
    ),
    np.allclose: lambda *args, **options: bool(np.all(RULES[np.isclose](*args, **options))),
    np.array_equal: lambda a, b: (
        as_array(a).shape == as_array(b).shape and bool(np.all(as_array(a) == b))
    ),
    np.sinc: lambda x: where(
        abs(x) < 1e-4, 1 - (np.pi * x) ** 2 / 6, np.sin(np.pi * x) / np.pi / x
    ),
}

# Reductions


def along(a: Any, axis: int, part: Any) -> Any:
    """Return a[..., part, ...], with `part` on this axis."""
    return a[(slice(None),) * normalize_axis_index(axis, a.ndim) + (part,)]


def reduced(reduce: Callable[[Any], Any], a: Any, axis: Any, keepdims: bool) -> Any:
    """Reduce over `axis`: gather those axes into a last one, along which `reduce` works."""
    a = as_array(a)
    if axis is None and not keepdims:
        return reduce(a if a.ndim == 1 else np.ravel(a))
    axes = tuple(range(a.ndim)) if axis is None else normalize_axis_tuple(axis, a.ndim)
    kept = [k for k in range(a.ndim) if k not in axes]
    shape = [*(a.shape[k] for k in kept), math.prod(a.shape[k] for k in axes)]
    result = reduce(moved(lambda array: array.transpose(*kept, *axes).reshape(shape), a))
    return moved(lambda array: np.expand_dims(array, axes), result) if keepdims else result


def _on_parts(linear: Callable[[SymbolicArray], Any], plain_function: Any, a: SymbolicArray) -> Any:
    """Apply a real linear map along the last axis, to the real and the imaginary part.

    Constants and conditions go to `plain_function`, which is NumPy's version of the map.
    """
    if is_complex(a):
        return complex_of(*(_on_parts(linear, plain_function, part) for part in (a.real, a.imag)))
    return linear(a) if a.tape is not None and a.dtype != bool else plain_function(concrete(a), -1)


def _count(a: Any, axis: Any) -> int:
    """Return how many entries a reduction over `axis` combines."""
    shape = as_array(a).shape
    return math.prod(shape if axis is None else np.take(shape, np.atleast_1d(axis)).tolist())


@records(np.sum)
def _sum(
    a: Any, axis: Any = None, dtype: Any = None, *, keepdims: bool = False, where: Any = True
) -> Any:
    masked = a if where is True else RULES[np.where](where, a, 0.0)
    return reduced(functools.partial(_on_parts, total, np.sum), masked, axis, keepdims)


@records(np.mean)
def _mean(a: Any, axis: Any = None, *, keepdims: bool = False, where: Any = True) -> Any:
    count = _count(a, axis)
    if where is not True:
        count = _sum(where * np.ones(np.shape(a)), axis, keepdims=keepdims)
    return _sum(a, axis, keepdims=keepdims, where=where) / count


@records(np.average)
def _average(a: Any, axis: int | None = None, weights: Any = None) -> Any:
    if weights is None:
        return _mean(a, axis)
    a, weights = as_array(a), as_array(weights)
    if weights.shape != a.shape and axis is not None:
        weights = weights.reshape(-1, *[1] * (a.ndim - 1 - normalize_axis_index(axis, a.ndim)))
    return _sum(a * weights, axis) / _sum(weights * np.ones(a.shape), axis)


@records(np.var)
def _var(
    a: Any, axis: Any = None, *, ddof: float = 0, correction: float = 0, keepdims: bool = False
) -> Any:
    squares = squared_modulus(as_array(a) - _mean(a, axis, keepdims=True))
    return _sum(squares, axis, keepdims=keepdims) / (_count(a, axis) - ddof - correction)


def _folded(ufunc: Any, a: Any, axis: Any = None, *, keepdims: bool = False) -> Any:
    """Reduce with an associative ufunc by halves, so that the graph's depth is log₂ n."""

    def fold(array: Any) -> Any:
        while (half := array.shape[-1] // 2) > 0:
            pairs = ufunc(array[..., :half], array[..., half : 2 * half])
            array = np.concatenate([pairs, array[..., 2 * half :]], -1)
        return array[..., 0][()] if array.shape[-1] else ufunc.reduce(array.plain, -1)

    return reduced(fold, a, axis, keepdims)


def _scanned(ufunc: Any, a: Any, axis: int | None = None) -> Any:
    """Return ufunc.accumulate along the axis, or along the flat array if that is None."""
    a = np.moveaxis(np.ravel(as_array(a)) if axis is None else as_array(a), axis or 0, -1)
    if ufunc is np.add:
        return np.moveaxis(_on_parts(running_total, np.cumsum, a), -1, axis or 0)
    steps = itertools.accumulate(np.moveaxis(a, -1, 0), ufunc)
    return np.moveaxis(as_array(list(steps)), 0, axis or 0)


for _ufunc, _names in (
    (np.maximum, "max amax"),
    (np.minimum, "min amin"),
    (np.multiply, "prod"),
):
    RULES |= {getattr(np, name): functools.partial(_folded, _ufunc) for name in _names.split()}
RULES |= {
    np.cumsum: functools.partial(_scanned, np.add),
    np.cumprod: functools.partial(_scanned, np.multiply),
    np.std: lambda *args, **options: np.sqrt(_var(*args, **options)),
    np.ptp: lambda a, axis=None: _folded(np.maximum, a, axis) - _folded(np.minimum, a, axis),
    np.nansum: lambda a, *args, **more: _sum(a, *args, **more, where=~np.isnan(as_array(a))),
    np.nanmean: lambda a, *args, **more: _mean(a, *args, **more, where=~np.isnan(as_array(a))),
}


def ufunc_method(ufunc: Any, method: str, *inputs: Any, **options: Any) -> Any:
    """Record a ufunc's `reduce`, `accumulate`, `outer` or `at`."""
    if method == "reduce" and ufunc in _ASSOCIATIVE:
        axis = inputs[1] if len(inputs) > 1 else options.pop("axis", 0)
        fold = _sum if ufunc is np.add else functools.partial(_folded, ufunc)
        return fold(inputs[0], axis, **options)
    if method == "accumulate":
        return _scanned(ufunc, inputs[0], options.pop("axis", 0), **options)
    if method == "outer":
        a, b = map(as_array, inputs)
        return ufunc(a[(..., *[None] * b.ndim)], b, **options)
    if method != "at" or ufunc not in (np.add, np.subtract):
        raise NotImplementedError(f"{ufunc.__name__}.{method}")
    target, index, values = inputs
    positions = np.arange(target.size).reshape(target.shape)[concrete(index)]
    amounts = np.ravel(np.broadcast_to(as_array(values), positions.shape))
    sums = RULES[np.bincount](np.ravel(positions), amounts, target.size)
    target[...] = ufunc(target, sums.reshape(target.shape))
    return None


# Differences, sums and polynomials along an axis


@records(np.diff)
def _diff(a: Any, n: int = 1, axis: int = -1, prepend: Any = None, append: Any = None) -> Any:
    a = as_array(a)
    if prepend is not None or append is not None:
        edge = along(a, axis, slice(1)).shape
        pieces = [as_array(piece) for piece in (prepend, a, append) if piece is not None]
        a = np.concatenate([p if p.ndim else np.broadcast_to(p, edge) for p in pieces], axis)
    for _ in range(n):
        a = along(a, axis, slice(1, None)) - along(a, axis, slice(-1))
    return a


def trapezoids(y: Any, x: Any, dx: Any, axis: int) -> Any:
    """Return the areas (yᵢ + yᵢ₊₁) (xᵢ₊₁ − xᵢ) / 2 along the axis. Without x, the width is dx."""
    y = as_array(y)
    if x is not None and as_array(x).ndim == 1:
        dx = _diff(x).reshape(-1, *[1] * (y.ndim - 1 - normalize_axis_index(axis, y.ndim)))
    elif x is not None:
        dx = _diff(x, axis=axis)
    return (along(y, axis, slice(1, None)) + along(y, axis, slice(-1))) * (dx / 2)


@records(np.trapezoid)
def _trapezoid(y: Any, x: Any = None, dx: Any = 1.0, axis: int = -1) -> Any:
    return _sum(trapezoids(y, x, dx, axis), axis)


@records(np.polyval)
def _polyval(p: Any, x: Any) -> Any:
    x = operand(x)
    return functools.reduce(lambda sum_, term: sum_ * x + term, p, np.zeros(np.shape(x)))


# Sorting and searching. `concrete` turns the comparisons that fix an order into guards.


@records(np.argsort)
def _argsort(a: Any, axis: int | None = -1, kind: Any = None) -> Any:
    a = np.ravel(as_array(a)) if axis is None else as_array(a)
    order = np.argsort(a.numbers, axis or 0, kind)
    ranked = np.take_along_axis(a, order, axis or 0)
    concrete(along(ranked, axis or 0, slice(-1)) <= along(ranked, axis or 0, slice(1, None)))
    return order


@records(np.sort)
def _sort(a: Any, axis: int | None = -1, kind: Any = None) -> Any:
    a = np.ravel(as_array(a)) if axis is None else as_array(a)
    return np.take_along_axis(a, _argsort(a, axis or 0, kind), axis or 0)


@records(np.argmax)
def _argmax(a: Any, axis: int | None = None) -> Any:
    a = np.ravel(as_array(a)) if axis is None else as_array(a)
    index = np.argmax(a.numbers, axis or 0, keepdims=True)
    concrete(a <= np.take_along_axis(a, index, axis or 0))
    return np.squeeze(index, axis or 0)[()]


@records(np.median)
def _median(a: Any, axis: Any = None) -> Any:
    def middle(array: Any) -> Any:
        size = array.shape[-1]
        return _mean(_sort(array)[..., (size - 1) // 2 : size // 2 + 1], -1)

    return reduced(middle, a, axis, False)


@records(np.searchsorted)
def _searchsorted(a: Any, v: Any, side: Any = "left") -> Any:
    a, v = as_array(a), operand(v)
    index = np.searchsorted(a.numbers, plain(v), side)
    edges = np.concatenate([[-np.inf], a, [np.inf]])
    is_before = np.less if side == "left" else np.less_equal
    concrete([is_before(edges[index], v), is_before(edges[index + 1], v)])
    return index


@records(np.interp)
def _interp(x: Any, xp: Any, fp: Any, left: Any = None, right: Any = None) -> Any:
    x, xp, fp = operand(x), as_array(xp), as_array(fp)
    is_small = fp.tape is None or np.size(x) * fp.size <= _LARGEST_BASIS
    if isinstance(x, Symbolic) and xp.tape is None and is_small and not is_complex(fp):
        inside = _between_knots(x, xp.numbers, fp)
    else:
        low = np.clip(_searchsorted(xp, x, "right") - 1, 0, len(xp) - 2)
        inside = fp[low] + (fp[low + 1] - fp[low]) * ((x - xp[low]) / (xp[low + 1] - xp[low]))
    if isinstance(x, Symbolic) and xp.tape is None and is_small and left is right is None:
        return inside
    ends = [fp[0] if left is None else left, fp[-1] if right is None else right]
    return _select([x < xp[0], x > xp[-1]], ends, inside)


def _between_knots(x: Any, knots: Any, data: Any) -> Any:
    """Interpolate linearly between constant knots, without a branch.

    Constant data take one node for each x. Variable data give Σₖ dataₖ max(1 − |s(x) − k|, 0),
    where s interpolates the knots' indices.
    """
    numbers = np.arange(knots.size) if data.tape is not None else data.numbers.copy()
    slopes = np.concatenate([[0.0], np.diff(numbers) / np.diff(knots), [0.0]])

    def derivative(orders: tuple[int, ...], at: Any, *knot: Any) -> Any:
        if knot and np.ndim(at) == 2 and (at == at[:1]).all():
            at = at[:1]  # a batch has the same arguments for each hat function
        value = np.interp(at, knots, numbers)
        slope = slopes[np.searchsorted(knots, at, "right")] if orders[0] else None
        if not knot:
            return value if slope is None else slope
        gap = value - knot[0]
        if slope is None:
            return np.maximum(1 - abs(gap), 0.0)
        # The hat's slope in the gap is 1 on [−1, 0), −1 on [0, 1), and 0 elsewhere.
        return slope * ((gap >= -1) * 1.0 - 2 * (gap >= 0) + (gap >= 1))

    key = knots.tobytes(), numbers.tobytes()
    operands = [x] if data.tape is None else [as_array(x)[..., None], numbers * 1.0]
    result = elementary(key, derivative, operands, is_smooth=False, knots=knots.copy())
    return result if data.tape is None else result @ data


RULES[np.argmin] = lambda a, axis=None: _argmax(-as_array(a), axis)


class Concatenator:
    """Stands in for `np.r_` or `np.c_`."""

    def __init__(self, real: Any) -> None:
        self._real = real

    def __getitem__(self, key: Any) -> Any:
        key = key if isinstance(key, tuple) else (key,)
        if not holds_symbolic(key):
            return adopted(self._real[key])
        directives = [item for item in key if isinstance(item, str)]
        parts = [
            np.r_[item] if isinstance(item, slice) else item for item in key[len(directives) :]
        ]
        return moved(lambda *arrays: self._real[(*directives, *arrays)], *parts)
