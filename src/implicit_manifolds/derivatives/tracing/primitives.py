"""The linear operations that the other rules are written on, and the table of those rules."""

import math
from collections.abc import Callable
from typing import Any, TypeVar

import autograd.numpy as anp
import numpy as np
from autograd.extend import defvjp, primitive
from autograd.tracer import getval, isbox

from implicit_manifolds.common.arrays import Indices, Shape

Rule = TypeVar("Rule", bound=Callable[..., Any])

#: NumPy's functions and ufuncs, and their versions for traced arrays.
RULES: dict[Any, Callable[..., Any]] = {}


class UntraceableError(TypeError):
    """The function does something that would be traced wrongly, or at a loss."""


def traces(*functions: Any) -> Callable[[Rule], Rule]:
    """Register a rule. A keyword that it lacks is a TypeError, and so is never ignored."""

    def register(rule: Rule) -> Rule:
        RULES.update(dict.fromkeys(functions, rule))
        return rule

    return register


def operand(value: Any) -> Any:
    """A number, an array or a traced one, also from a list or a pandas object."""
    if isbox(value) or isinstance(value, float | int | complex | np.generic):
        return value
    if isinstance(value, list | tuple) and _holds_traced(value):
        return anp.array([operand(entry) for entry in value])
    array = np.asarray(value)
    return anp.array(array.tolist()) if array.dtype == object else array


def _holds_traced(entries: Any) -> bool:
    return any(isbox(e) or (isinstance(e, list | tuple) and _holds_traced(e)) for e in entries)


def shape_of(value: Any) -> Shape:
    return getattr(value, "shape", ())


def is_complex(value: Any) -> bool:
    kind = getattr(value, "dtype", None)
    return isinstance(value, complex) if kind is None else bool(kind.kind == "c")


def fit(gradient: Any, target: Any) -> Any:
    """Undo the broadcasting of `target`, and its promotion to complex."""
    shape, found = shape_of(target), shape_of(gradient)
    if found != shape:
        extra = len(found) - len(shape)
        axes = (*range(extra), *(extra + i for i, length in enumerate(shape) if length == 1))
        gradient = reshape(total(gradient, axes), shape)
    return anp.real(gradient) if is_complex(gradient) and not is_complex(target) else gradient


@primitive
def reshape(array: Any, shape: Any) -> Any:
    return np.reshape(array, shape)


@primitive
def transpose(array: Any, axes: tuple[int, ...]) -> Any:
    """`axes` must not be negative."""
    return np.transpose(array, axes)


@primitive
def total(array: Any, axes: tuple[int, ...]) -> Any:
    """The sum over axes that are not negative."""
    return np.add.reduce(array, axes)


@primitive
def spread(array: Any, axes: tuple[int, ...], shape: Shape) -> Any:
    """The adjoint of `total`."""
    kept = [1 if axis in axes else length for axis, length in enumerate(shape)]
    return np.full(shape, np.reshape(array, kept))


@primitive
def sliced(array: Any, index: Any) -> Any:
    """An index that reaches no entry twice."""
    return array[index]


@primitive
def _placed(array: Any, index: Any, shape: Shape) -> Any:
    result = np.zeros(shape, np.result_type(array))
    result[index] = array
    return result


@primitive
def gather(array: Any, positions: Indices) -> Any:
    """The entries at these flat positions, which count from 1. Position 0 holds a zero."""
    return np.concatenate([[0.0], np.ravel(array)])[positions]


@primitive
def _scatter(array: Any, positions: Indices, shape: Shape) -> Any:
    result = np.zeros(math.prod(shape) + 1, np.result_type(array))
    np.add.at(result, np.ravel(positions), np.ravel(array))
    return result[1:].reshape(shape)


@primitive
def running_total(array: Any, axis: int, backwards: bool) -> Any:
    if backwards:
        return np.flip(np.cumsum(np.flip(array, axis), axis), axis)
    return np.cumsum(array, axis)


@primitive
def matmul(left: Any, right: Any) -> Any:
    """For vectors and matrices."""
    return left @ right


def _left_gradient(gradient: Any, left: Any, right: Any) -> Any:
    if right.ndim == 2:
        return fit(matmul(gradient, right.T), left)
    return fit(gradient * right if left.ndim == 1 else gradient[:, None] * right, left)


def _right_gradient(gradient: Any, left: Any, right: Any) -> Any:
    if left.ndim == 2:
        return fit(matmul(left.T, gradient), right)
    return fit(gradient * left if right.ndim == 1 else left[:, None] * gradient, right)


defvjp(reshape, lambda _, x, __: lambda g: reshape(g, shape_of(x)))
defvjp(transpose, lambda _, __, axes: lambda g: transpose(g, tuple(np.argsort(axes))))
defvjp(total, lambda _, x, axes: lambda g: spread(g, axes, shape_of(x)))
defvjp(spread, lambda _, x, axes, __: lambda g: reshape(total(g, axes), shape_of(x)))
defvjp(sliced, lambda _, x, index: lambda g: _placed(g, index, shape_of(x)))
defvjp(_placed, lambda _, __, index, ___: lambda g: sliced(g, index))
defvjp(gather, lambda _, x, positions: lambda g: _scatter(g, positions, shape_of(x)))
defvjp(_scatter, lambda _, __, positions, ___: lambda g: gather(g, positions))
defvjp(running_total, lambda _, __, axis, back: lambda g: running_total(g, axis, not back))
defvjp(
    matmul,
    lambda _, left, right: lambda g: _left_gradient(g, left, right),
    lambda _, left, right: lambda g: _right_gradient(g, left, right),
)


def rearranged(function: Callable[..., Any], array: Any, *args: Any, **options: Any) -> Any:
    """Any function that only moves, copies or zeroes entries: it is run on their positions."""
    array = operand(array)
    positions = np.arange(1, np.size(getval(array)) + 1).reshape(shape_of(array))
    moved = function(positions, *args, **options)
    if isinstance(moved, list | tuple):
        return type(moved)(gather(array, part) for part in moved)
    return gather(array, moved)
