"""Rules for NumPy's functions that reshape, rearrange, join and reduce arrays."""

import functools
import math
from collections.abc import Callable
from typing import Any

import autograd.numpy as anp
import numpy as np
from autograd.tracer import getval, isbox
from numpy.lib.array_utils import normalize_axis_index, normalize_axis_tuple

from implicit_manifolds.derivatives.tracing.elementwise import where
from implicit_manifolds.derivatives.tracing.primitives import (
    RULES,
    UntraceableError,
    is_complex,
    operand,
    rearranged,
    reshape,
    running_total,
    shape_of,
    total,
    traces,
    transpose,
)

_REARRANGING = """repeat tile roll flip fliplr flipud rot90 take take_along_axis delete compress
    diag diagonal diagflat triu tril broadcast_to resize split array_split hsplit vsplit rollaxis"""
for _name in _REARRANGING.split():
    RULES[getattr(np, _name)] = functools.partial(rearranged, getattr(np, _name))


def _reshaping(function: Any, a: Any, *args: Any, **options: Any) -> Any:
    return reshape(a, function(getval(a), *args, **options).shape)


for _name in ("squeeze", "expand_dims", "atleast_1d", "atleast_2d"):
    RULES[getattr(np, _name)] = functools.partial(_reshaping, getattr(np, _name))


def _permuting(function: Any, a: Any, *args: Any, **options: Any) -> Any:
    """The permutation is read from an empty array whose lengths are the axes' numbers."""
    return transpose(a, function(np.empty(range(a.ndim)), *args, **options).shape)


for _name in ("transpose", "swapaxes", "moveaxis", "matrix_transpose"):
    RULES[getattr(np, _name)] = functools.partial(_permuting, getattr(np, _name))


def _joining(function: Any, arrays: Any, *args: Any, **options: Any) -> Any:
    """Any function that only joins arrays, as a rearrangement of all their entries."""
    parts = [operand(part) for part in arrays]
    shapes = [shape_of(part) for part in parts]
    ends = np.cumsum([math.prod(shape) for shape in shapes])

    def join(positions: Any) -> Any:
        pieces = zip(np.split(positions, ends[:-1]), shapes, strict=True)
        return function([piece.reshape(shape) for piece, shape in pieces], *args, **options)

    return rearranged(join, anp.concatenate([reshape(part, -1) for part in parts]))


for _name in ("stack", "vstack", "hstack", "dstack", "column_stack"):
    RULES[getattr(np, _name)] = functools.partial(_joining, getattr(np, _name))

RULES.update({np.real: anp.real, np.imag: anp.imag, np.angle: anp.angle})


@traces(np.concatenate)
def _concatenate(arrays: Any, axis: int | None = 0) -> Any:
    parts = [operand(part) if axis is not None else _ravel(part) for part in arrays]
    return anp.concatenate(parts, axis or 0)


@traces(np.append)
def _append(arr: Any, values: Any, axis: int | None = None) -> Any:
    return _concatenate([arr, values], axis)


@traces(np.insert)
def _insert(arr: Any, obj: Any, values: Any, axis: int | None = None) -> Any:
    return _joining(lambda both: np.insert(both[0], obj, both[1], axis), [arr, values])


@traces(np.pad)
def _pad(array: Any, pad_width: Any, mode: str = "constant") -> Any:
    if mode not in ("constant", "edge", "reflect", "symmetric", "wrap"):
        raise UntraceableError(f"np.pad with mode={mode!r}")
    return rearranged(np.pad, array, pad_width, mode)


@traces(np.reshape)
def _reshape(a: Any, shape: Any, order: str = "C") -> Any:
    return reshape(a, shape) if order == "C" else rearranged(np.reshape, a, shape, order=order)


@traces(np.ravel)
def _ravel(a: Any, order: str = "C") -> Any:
    if order not in "CF":
        raise UntraceableError("the order of a traced array in memory is not its original's")
    return _reshape(operand(a), -1, order)


@traces(np.copy)
def _copy(a: Any, order: str = "K") -> Any:
    return a


@traces(np.sort)
def _sort(a: Any, axis: int | None = -1, kind: Any = None) -> Any:
    return rearranged(np.take_along_axis, *_ranked(a, axis))


def _ranked(a: Any, axis: int | None) -> tuple[Any, Any, int]:
    a, axis = (_ravel(a), 0) if axis is None else (a, axis)
    return a, np.argsort(getval(a), axis), axis


@traces(np.diff)
def _diff(a: Any, n: int = 1, axis: int = -1, prepend: Any = None, append: Any = None) -> Any:
    a = operand(a)
    if prepend is not None or append is not None:
        edge = list(a.shape)
        edge[axis] = 1
        parts = [operand(part) for part in (prepend, a, append) if part is not None]
        a = _concatenate([p if shape_of(p) else p * np.ones(edge) for p in parts], axis)
    for _ in range(n):
        a = _along(a, axis, slice(1, None)) - _along(a, axis, slice(None, -1))
    return a


def _along(a: Any, axis: int, part: slice) -> Any:
    return a[(slice(None),) * normalize_axis_index(axis, a.ndim) + (part,)]


def _axes(a: Any, axis: Any) -> tuple[int, ...]:
    return tuple(range(a.ndim)) if axis is None else normalize_axis_tuple(axis, a.ndim)


def _kept(result: Any, a: Any, axis: Any, keepdims: bool) -> Any:
    if not keepdims:
        return result
    axes = _axes(a, axis)
    return reshape(result, [1 if i in axes else length for i, length in enumerate(a.shape)])


@traces(np.sum)
def _sum(a: Any, axis: Any = None, *, keepdims: bool = False, where: Any = True) -> Any:
    masked = a if where is True else RULES[np.where](where, a, 0.0)
    return _kept(total(masked, _axes(a, axis)), a, axis, keepdims)


@traces(np.nansum)
def _nansum(a: Any, axis: Any = None, *, keepdims: bool = False) -> Any:
    return _sum(a, axis, keepdims=keepdims, where=~np.isnan(getval(a)))


@traces(np.mean)
def _mean(a: Any, axis: Any = None, *, keepdims: bool = False, where: Any = True) -> Any:
    if where is True:
        count = math.prod(a.shape[each] for each in _axes(a, axis))
    else:
        count = np.sum(np.broadcast_to(where, a.shape), axis, keepdims=keepdims)
    return _sum(a, axis, keepdims=keepdims, where=where) / count


@traces(np.average)
def _average(a: Any, axis: int | None = None, weights: Any = None) -> Any:
    if weights is None:
        return _mean(a, axis)
    a, weights = operand(a), operand(weights)
    if weights.shape != a.shape and axis is not None:
        weights = reshape(weights, (-1,) + (1,) * (a.ndim - 1 - normalize_axis_index(axis, a.ndim)))
    return _sum(a * weights, axis) / _sum(weights * np.ones(a.shape), axis)


def squared_modulus(a: Any) -> Any:
    return anp.real(a) ** 2 + anp.imag(a) ** 2 if is_complex(a) else a**2


@traces(np.var)
def _var(
    a: Any, axis: Any = None, *, ddof: float = 0, correction: float = 0, keepdims: bool = False
) -> Any:
    count = math.prod(a.shape[each] for each in _axes(a, axis))
    squares = squared_modulus(a - _mean(a, axis, keepdims=True))
    return _sum(squares, axis, keepdims=keepdims) / (count - ddof - correction)


@traces(np.std)
def _std(a: Any, axis: Any = None, **options: Any) -> Any:
    return np.sqrt(_var(a, axis, **options))


def _extreme(
    function: Callable[..., Any], a: Any, axis: Any = None, *, keepdims: bool = False
) -> Any:
    chosen = getval(a) == function(getval(a), axis, keepdims=True)
    return _mean(a, axis, keepdims=keepdims, where=chosen)


for _function in (np.max, np.amax, np.min, np.amin):
    RULES[_function] = functools.partial(_extreme, _function)


@traces(np.ptp)
def _ptp(a: Any, axis: Any = None) -> Any:
    return _extreme(np.max, a, axis) - _extreme(np.min, a, axis)


@traces(np.cumsum)
def _cumsum(a: Any, axis: int | None = None) -> Any:
    return running_total(_ravel(a) if axis is None else a, axis or 0, False)


@traces(np.cumprod)
def _cumprod(a: Any, axis: int | None = None) -> Any:
    """By doubling, which unlike a quotient is right where an entry is zero."""
    a, axis = (_ravel(a), 0) if axis is None else (a, axis)
    shift = 1
    while shift < a.shape[axis]:
        later = _along(a, axis, slice(shift, None)) * _along(a, axis, slice(None, -shift))
        a, shift = _concatenate([_along(a, axis, slice(shift)), later], axis), 2 * shift
    return a


@traces(np.prod)
def _prod(a: Any, axis: int | None = None, *, keepdims: bool = False) -> Any:
    if np.all(getval(a)):
        return anp.prod(a, axis=axis, keepdims=keepdims)
    return _kept(np.take(_cumprod(a, axis), -1, axis or 0), a, axis, keepdims)


@traces(np.trapezoid)
def _trapezoid(y: Any, x: Any = None, dx: Any = 1.0, axis: int = -1) -> Any:
    y = operand(y)
    if x is not None and operand(x).ndim == 1:
        trailing = y.ndim - 1 - normalize_axis_index(axis, y.ndim)
        dx = reshape(_diff(x), (-1,) + (1,) * trailing)
    elif x is not None:
        dx = _diff(x, axis=axis)
    return _sum((_along(y, axis, slice(1, None)) + _along(y, axis, slice(-1))) * (dx / 2), axis)


@traces(np.polyval)
def _polyval(p: Any, x: Any) -> Any:
    x = operand(x)
    return functools.reduce(lambda sum_, term: sum_ * x + term, operand(p), np.zeros(shape_of(x)))


@traces(np.nan_to_num)
def _nan_to_num(x: Any, **options: Any) -> Any:
    return where(np.isfinite(getval(x)), x, np.nan_to_num(getval(x), **options))


@traces(np.full_like)
def _full_like(a: Any, fill_value: Any) -> Any:
    if isbox(fill_value):
        return fill_value * np.ones(shape_of(a))
    return np.full_like(getval(a), fill_value)
