"""The form of one real array, which also sets out what every form does."""

import math
from typing import Any

import numpy as np

from implicit_manifolds.common.arrays import Array, Matrix, Shape
from implicit_manifolds.common.validation import finite_array, real_array, real_vector
from implicit_manifolds.derivatives.definition import Definition, Setting
from implicit_manifolds.errors import InputError
from implicit_manifolds.variables.limits import read_limits, refuse_ambiguous_pairs


class Form:
    #: How many arrays a point has, and whether they come in a list.
    count, is_list = 1, False

    def __init__(self, shape: Shape) -> None:
        #: The shape of the one real array that the adapted functions take.
        self.inner_shape, self.size = shape, math.prod(shape)

    def flat(self, point: Any, name: str = "point") -> Array:
        """A copy of a point, which must be finite and have the right shape."""
        return finite_array(point, name, self.inner_shape).ravel()

    def vector(self, value: Any, name: str) -> Array:
        """A copy of anything with an entry for each variable, such as a gradient."""
        return real_vector(value, name, self.size)

    def shaped(self, x: Array) -> Any:
        return x.reshape(self.inner_shape).copy()

    def viewed(self, x: Array) -> Any:
        """As `shaped`, but perhaps no copy."""
        return x.reshape(self.inner_shape)

    def sizes(self, value: Any) -> Array:
        """What `variable_sizes` returned."""
        return np.asarray(value, dtype=float).reshape(self.size)

    def limits(self, bounds: Any) -> tuple[Array, Array]:
        refuse_ambiguous_pairs(bounds, "bounds", self.inner_shape)
        return read_limits((None, None) if bounds is None else bounds, "bounds")

    def is_like_point(self, value: Any) -> bool:
        return bool(np.shape(value) == self.inner_shape)

    # A tangent vector is the numbers of the variables, and then one for each inequality.

    def tangent(self, numbers: Array) -> Any:
        return numbers.reshape(self.inner_shape) if numbers.size == self.size else numbers

    def tangent_numbers(self, vector: Any, name: str, count: int) -> Array:
        is_plain = type(vector) is np.ndarray and vector.dtype == np.float64
        array = vector.copy() if is_plain else real_array(vector, name)
        shape = self.inner_shape if count == self.size else (count,)
        if array.shape != shape:
            raise InputError(
                f"{name} has shape {array.shape}, but tangent vectors have shape {shape}."
            )
        return array.ravel()

    def inner(self, vector_a: Any, vector_b: Any) -> Any:
        return np.vdot(vector_a, vector_b)

    # Functions of the user's variables, as functions of one real array

    def cost(self, definition: Definition) -> Definition:
        return definition

    def constraint(self, definition: Definition, setting: Setting, x: Array) -> Definition:
        """It may be called at `x` and near it."""
        return definition

    def user_jacobian(self, matrix: Matrix) -> Any:
        """The inverse of what `constraint` does to a Jacobian."""
        return matrix
