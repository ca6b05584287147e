"""The form of a set that lies on one of Pymanopt's manifolds."""

from typing import Any

import numpy as np

from implicit_manifolds.common.arrays import Array, Matrix
from implicit_manifolds.common.validation import real_vector
from implicit_manifolds.derivatives.definition import Definition, Setting
from implicit_manifolds.variables.adapter import Adapter, user_jacobian
from implicit_manifolds.variables.form import Form
from implicit_manifolds.variables.nested import coordinates
from implicit_manifolds.variables.packing import Packing


class BaseForm(Form):
    """Points are the base's. So are tangent vectors, but with inequalities they are flat arrays."""

    def __init__(self, base: Form) -> None:
        super().__init__(base.inner_shape)
        self._base, self._packing = base, base.packing
        self.count, self.is_list, self.named_shape = base.count, base.is_list, base.named_shape

    @property
    def packing(self) -> Packing:
        return self._packing

    def flat(self, point: Any, name: str = "point") -> Array:
        return self._base.flat(point, name)

    def vector(self, value: Any, name: str) -> Array:
        return self._base.vector(value, name)

    def shaped(self, x: Array) -> Any:
        return self._base.shaped(x)

    def viewed(self, x: Array) -> Any:
        return self._base.viewed(x)

    def arrays(self, x: Any) -> list[Any]:
        return self._base.arrays(x)

    def sizes(self, value: Any) -> Array:
        return np.maximum(self.vector(value, "variable_sizes"), np.finfo(float).tiny)

    def tangent(self, numbers: Array) -> Any:
        return self._base.tangent(numbers) if numbers.size == self.size else numbers

    def tangent_numbers(self, vector: Any, name: str, count: int) -> Array:
        if count == self.size:
            return self._base.tangent_numbers(vector, name, count)
        return real_vector(vector, name, count)

    def inner(self, vector_a: Any, vector_b: Any) -> Any:
        """That of a base with no curved factor."""
        return coordinates(vector_a).dot(coordinates(vector_b))

    def is_like_point(self, value: Any) -> bool:
        return isinstance(value, list | tuple)

    def cost(self, definition: Definition) -> Definition:
        return self._base.cost(definition)

    def constraint(self, definition: Definition, setting: Setting, x: Array) -> Definition:
        adapter = Adapter(definition, self._packing, self.vector)
        return adapter.real_or_complex(setting, x) if definition.name == "c" else adapter.real()

    def user_jacobian(self, matrix: Matrix) -> Any:
        blocks = user_jacobian(matrix, self._packing)
        return blocks if self.is_list else blocks[0]
