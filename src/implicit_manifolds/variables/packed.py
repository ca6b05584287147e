"""The form of complex arrays, or of several arrays."""

import math
import numbers
import operator
from collections.abc import Callable, Iterable
from dataclasses import replace
from typing import Any

import numpy as np
from scipy.optimize import Bounds

from implicit_manifolds.common.arrays import Array, Matrix, Shape
from implicit_manifolds.common.validation import finite_array, read_shape, real_vector
from implicit_manifolds.derivatives.definition import Definition, Setting
from implicit_manifolds.errors import InputError
from implicit_manifolds.variables.adapter import Adapter, user_jacobian
from implicit_manifolds.variables.form import Form, broadcast_limits
from implicit_manifolds.variables.packing import Packing


def read_shapes(shape: Any) -> Shape | list[Shape]:
    """A list of ints is one shape. Any other list is of several."""
    if isinstance(shape, list | tuple) and any(isinstance(each, list | tuple) for each in shape):
        return list(map(read_shape, shape))
    return read_shape(shape)


def choose_form(shape: Shape | list[Shape], dtype: Any) -> Form:
    shapes = shape if isinstance(shape, list) else [shape]
    dtypes = dtype if isinstance(dtype, list | tuple) else [dtype] * len(shapes)
    try:
        kinds = [np.dtype(each).kind for each in dtypes]
    except TypeError:
        kinds = []
    if len(kinds) != len(shapes) or set(kinds) - {"f", "c"}:
        raise InputError(
            f"dtype must be float or complex, or a list with one for each array, not {dtype!r}."
        )
    if not isinstance(shape, list) and kinds == ["f"]:
        return Form(shape)
    packing = Packing(tuple(shapes), tuple(kind == "c" for kind in kinds))
    return PackedForm(packing, is_list=isinstance(shape, list))


class Arrays(list[Any]):
    """A tangent vector of several arrays. It adds and scales as a vector, not as a list."""

    __array_ufunc__ = None  # so that a NumPy scalar leaves the product to us

    def _with(self, function: Callable[[Any, Any], Any], others: Iterable[Any]) -> "Arrays":
        return Arrays(function(own, other) for own, other in zip(self, others, strict=True))

    def __add__(self, other: Any) -> "Arrays":
        return self._with(operator.add, other)

    def __sub__(self, other: Any) -> "Arrays":
        return self._with(operator.sub, other)

    def __mul__(self, factor: Any) -> "Arrays":
        return Arrays(own * factor for own in self)

    def __truediv__(self, divisor: Any) -> "Arrays":
        return Arrays(own / divisor for own in self)

    def __neg__(self) -> "Arrays":
        return self * -1.0

    __iadd__ = __radd__ = __add__
    __imul__ = __rmul__ = __mul__


class PackedForm(Form):
    def __init__(self, packing: Packing, *, is_list: bool) -> None:
        super().__init__((packing.spans[-1].stop,))
        self._packing, self.count, self.is_list = packing, len(packing.shapes), is_list

    @property
    def packing(self) -> Packing:
        return self._packing

    def flat(self, point: Any, name: str = "point") -> Array:
        return self._joined(point, name, lambda part, own, shape: finite_array(part, own, shape))

    def vector(self, value: Any, name: str) -> Array:
        if isinstance(value, np.ndarray) and value.shape == (self.size,) and value.dtype == float:
            return value.copy()
        return self._joined(
            value, name, lambda part, own, shape: real_vector(part, own, math.prod(shape))
        )

    def shaped(self, x: Array) -> Any:
        arrays = self._packing.unpack(x.copy())
        return arrays if self.is_list else arrays[0]

    viewed = shaped

    def arrays(self, x: Any) -> list[Any]:
        return self._packing.unpack(x)

    def sizes(self, value: Any) -> Array:
        pairs = zip(self._listed(value, "variable_sizes"), self._packing.is_complex, strict=True)
        return self._packing.pack([np.abs(each) * (1 + 1j if both else 1) for each, both in pairs])

    def limits(self, bounds: Any) -> tuple[Array, Array]:
        lower, upper = np.full(self.size, -np.inf), np.full(self.size, np.inf)
        packing, given = self._packing, self._bounds_of_each(bounds)
        for own, shape, is_complex, span in zip(
            given, packing.shapes, packing.is_complex, packing.spans, strict=True
        ):
            if own is None or (isinstance(own, tuple | list) and all(s is None for s in own)):
                continue
            if is_complex:
                raise InputError(
                    "bounds cannot apply to complex variables, which have no order. Use d with "
                    "d_bounds instead, such as d=np.real or d=lambda z: np.abs(z)**2."
                )
            box = broadcast_limits(Form(shape).limits(own), "bounds", shape)
            lower[span], upper[span] = box.lower, box.upper
        return lower, upper

    def is_like_point(self, value: Any) -> bool:
        return (
            len(value) == self.count if self.is_list else np.shape(value) == self._packing.shapes[0]
        )

    def tangent(self, numbers: Array) -> Any:
        arrays, slacks = self._packing.unpack(numbers[: self.size]), numbers[self.size :]
        if self.is_list:
            return Arrays([*arrays, slacks] if slacks.size else arrays)
        return np.append(arrays[0], slacks) if slacks.size else arrays[0]

    def tangent_numbers(self, vector: Any, name: str, count: int) -> Array:
        if count == self.size:
            return self._joined(vector, name, _of_shape)
        own: Any
        if self.is_list:
            if not isinstance(vector, list | tuple) or len(vector) != self.count + 1:
                raise InputError(
                    f"{name} must be a list of {self.count + 1} arrays: one for each array of the "
                    "point, and then one for the inequalities."
                )
            own, slacks = vector[:-1], vector[-1]
        else:
            own, slacks = np.split(np.ravel(vector), [self.size // 2])
        slacks = real_vector(np.real(slacks), f"The end of {name}", count - self.size)
        return np.append(self.vector(own, name), slacks)

    def inner(self, vector_a: Any, vector_b: Any) -> Any:
        if not self.is_list:
            return np.vdot(vector_a, vector_b).real
        return sum(np.vdot(a, b).real for a, b in zip(vector_a, vector_b, strict=True))

    def cost(self, definition: Definition) -> Definition:
        adapted, given = Adapter(definition, self._packing, self.vector).real(), definition.jacobian
        if not callable(given):
            return adapted
        name, unpack = f"The gradient of {definition.name}", self._packing.unpack
        return replace(adapted, jacobian=lambda x: self.vector(given(*unpack(x)), name))

    def constraint(self, definition: Definition, setting: Setting, x: Array) -> Definition:
        adapter = Adapter(definition, self._packing, self.vector)
        return adapter.real_or_complex(setting, x) if definition.name == "c" else adapter.real()

    def user_jacobian(self, matrix: Matrix) -> Any:
        blocks = user_jacobian(matrix, self._packing)
        return blocks if self.is_list else blocks[0]

    def _listed(self, value: Any, name: str) -> Any:
        if not self.is_list or (self.count == 1 and not isinstance(value, list | tuple)):
            return [value]
        if not isinstance(value, list | tuple) or len(value) != self.count:
            shapes = ", ".join(map(str, self._packing.shapes))
            raise InputError(f"{name} must be a list of {self.count} arrays, of shapes {shapes}.")
        return value

    def _joined(self, value: Any, name: str, read: Callable[[Any, str, Shape], Array]) -> Array:
        packing, parts = self._packing, []
        for index, array in enumerate(self._listed(value, name)):
            own = f"{name}[{index}]" if self.is_list else name
            halves = _halves(array, own) if packing.is_complex[index] else [array]
            parts += [read(half, own, packing.shapes[index]) for half in halves]
        return np.concatenate(parts, axis=None)

    def _bounds_of_each(self, bounds: Any) -> list[Any]:
        is_sequence = isinstance(bounds, list | tuple)
        is_one_pair = is_sequence and any(isinstance(each, numbers.Real) for each in bounds)
        if not self.is_list or bounds is None or isinstance(bounds, Bounds) or is_one_pair:
            return [bounds] * self.count
        if not is_sequence or len(bounds) != self.count:
            raise InputError(
                f"bounds must be a list of {self.count}: (lower, upper) or None for each array."
            )
        return list(bounds)


def _halves(value: Any, name: str) -> list[Any]:
    plain = value.numpy(force=True) if hasattr(value, "resolve_neg") else value
    try:
        array = np.asarray(plain, dtype=complex)
    except (TypeError, ValueError) as error:
        raise InputError(f"{name} must be an array of numbers: {error}") from None
    return [array.real, array.imag]


def _of_shape(part: Any, name: str, shape: Shape) -> Array:
    if np.shape(part) != shape:
        raise InputError(f"{name} has shape {np.shape(part)}, but it must have shape {shape}.")
    return real_vector(part, name, math.prod(shape))
