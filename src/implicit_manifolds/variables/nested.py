"""The forms of Pymanopt's points: those of its own manifolds, and of products."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from implicit_manifolds.common.arrays import Array, all_finite
from implicit_manifolds.derivatives.definition import Definition
from implicit_manifolds.errors import InputError
from implicit_manifolds.linalg.jacobian import spans
from implicit_manifolds.variables.form import Form
from implicit_manifolds.variables.packing import Packing


def leaves(point: Any) -> list[Any]:
    """Return the arrays of a point or a vector, which may be nested sequences of them."""
    if isinstance(point, list | tuple):
        return [leaf for part in point for leaf in leaves(part)]
    return [point]


def coordinates(point: Any) -> Array:
    """Return all real numbers of a point or a vector."""
    arrays = leaves(point)
    return Packing.of(arrays).pack(arrays)


def _like(template: Any, arrays: Iterator[Any]) -> Any:
    if not isinstance(template, list | tuple):
        return next(arrays)
    parts = [_like(part, arrays) for part in template]
    return type(template)(*parts) if hasattr(template, "_fields") else type(template)(parts)


class _Spread:
    """Calls a function of several arrays with the flat variables."""

    #: The attributes that a recording must copy.
    _user_code = ("_function",)

    def __init__(self, function: Callable[..., Any], form: Form) -> None:
        self._function, self._arrays = function, form.arrays

    def __call__(self, x: Any) -> Any:
        return self._function(*self._arrays(x))


class _SpreadForm(Form):
    """A cost takes one argument for each array, and its gradient returns as many."""

    def cost(self, definition: Definition) -> Definition:
        arrays, parts = self.arrays, dict[str, Any]()
        if callable(gradient := definition.jacobian):
            name = f"The gradient of {definition.name}"
            parts["jacobian"] = lambda x: self.vector(gradient(*arrays(x)), name)
        if (product := definition.hessian_product) is not None:
            parts["hessian_product"] = lambda x, weights, vector: self.vector(
                product(*arrays(x), weights, *arrays(vector)), f"The Hessian of {definition.name}"
            )
        return replace(definition, function=_Spread(definition.function, self), **parts)


class NestedForm(_SpreadForm):
    """The form of a manifold that has this `point` and this `tangent` vector.

    The two may differ in size, as on FixedRankEmbedded. The shorter one is then padded with zeros.
    """

    def __init__(self, point: Any, tangent: Any) -> None:
        self._point, self._tangent = point, tangent
        self._points, self._tangents = Packing.of(leaves(point)), Packing.of(leaves(tangent))
        super().__init__((max(self._points.size, self._tangents.size),))
        self.count, self.is_list = len(self._points.shapes), isinstance(point, list | tuple)
        if self.count == 1:
            self.named_shape = (2,) * self._points.is_complex[0] + self._points.shapes[0]

    @property
    def packing(self) -> Packing:
        return replace(self._points, gaps=(*[0] * (self.count - 1), self.size - self._points.size))

    def flat(self, point: Any, name: str = "point") -> Array:
        shapes = [np.shape(array) for array in self._listed(point)]
        if shapes != list(self._points.shapes):
            wanted = ", ".join(map(str, self._points.shapes))
            raise InputError(
                f"{name} has arrays of shapes {shapes}, but the manifold's are {wanted}."
            )
        if not all_finite(x := self.pack(point)):
            raise InputError(f"{name} contains NaN or inf.")
        return x

    def vector(self, value: Any, name: str) -> Array:
        if sum(map(np.size, self._listed(value))) != sum(map(np.size, leaves(self._point))):
            wanted = ", ".join(map(str, self._points.shapes))
            raise InputError(f"{name} must have arrays of the point's shapes, {wanted}.")
        return self.pack(value)

    def pack(self, value: Any) -> Array:
        """Return the numbers of a point or an ambient vector, unchecked."""
        return self._padded(self._points.pack(self._listed(value)))

    def pack_tangent(self, vector: Any) -> Array:
        return self._padded(self._tangents.pack(leaves(vector)))

    def arrays(self, x: Any) -> list[Any]:
        return self._points.unpack(x)

    def shaped(self, x: Array) -> Any:
        return self.viewed(x.copy())

    def viewed(self, x: Array) -> Any:
        return _like(self._point, iter(self._points.unpack(x)))

    def tangent(self, numbers: Array) -> Any:
        return _like(self._tangent, iter(self._tangents.unpack(numbers)))

    def tangent_numbers(self, vector: Any, name: str, count: int) -> Array:
        return self.pack_tangent(vector)

    def _listed(self, value: Any) -> list[Any]:
        if not self.is_list:
            return [value]
        return list(value) if len(value) == self.count else leaves(value)

    def _padded(self, numbers: Array) -> Array:
        return (
            numbers if numbers.size == self.size else np.pad(numbers, (0, self.size - numbers.size))
        )


class ProductForm(_SpreadForm):
    """A point is a list with one for each of the `forms`, and a tangent vector a `vector_type`.

    `slacks` counts the inequalities of each factor, which have entries in tangent vectors.
    """

    is_list = True

    def __init__(
        self, forms: Sequence[Form], slacks: Sequence[int], vector_type: Callable[[Any], Any]
    ) -> None:
        self._forms, self._vector_type = forms, vector_type
        self._spans = spans([form.size for form in forms])
        super().__init__((self._spans[-1].stop,))
        self._slacks = spans([self.size, *slacks])[1:]
        self.count = sum(form.count for form in forms)

    @property
    def packing(self) -> Packing:
        return Packing.joined([form.packing for form in self._forms])

    def flat(self, point: Any, name: str = "point") -> Array:
        if not hasattr(point, "__len__") or len(point) != len(self._forms):
            raise InputError(
                f"{name} must be a list with a point for each of {len(self._forms)} factors."
            )
        pairs = zip(self._forms, point, strict=True)
        return np.concatenate([form.flat(own, name) for form, own in pairs])

    def vector(self, value: Any, name: str) -> Array:
        """Read a list with an entry for each factor, or with one for each array."""
        if len(value) == self.count != len(self._forms):
            groups = (list(value[span]) for span in spans([form.count for form in self._forms]))
            value = [
                own if f.is_list else own[0] for f, own in zip(self._forms, groups, strict=True)
            ]
        if len(value) != len(self._forms):
            raise InputError(f"{name} must be a list of {self.count} arrays, like the point.")
        pairs = zip(self._forms, value, strict=True)
        return np.concatenate([form.vector(own, name) for form, own in pairs])

    def arrays(self, x: Any) -> list[Any]:
        pairs = zip(self._forms, self._spans, strict=True)
        return [array for form, span in pairs for array in form.arrays(x[span])]

    def shaped(self, x: Array) -> Any:
        return [form.shaped(x[span]) for form, span in zip(self._forms, self._spans, strict=True)]

    viewed = shaped

    def tangent(self, numbers: Array) -> Any:
        return self._vector_type(
            form.tangent(np.concatenate([numbers[span], numbers[slacks]]))
            for form, span, slacks in zip(self._forms, self._spans, self._slacks, strict=True)
        )

    def tangent_numbers(self, vector: Any, name: str, count: int) -> Array:
        numbers = np.empty(count)
        for form, own, span, slacks in zip(
            self._forms, vector, self._spans, self._slacks, strict=True
        ):
            found = form.tangent_numbers(own, name, form.size + slacks.stop - slacks.start)
            numbers[span], numbers[slacks] = found[: form.size], found[form.size :]
        return numbers
