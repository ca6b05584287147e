"""The form of one real array, which sets out what every form does; and users' limits on it."""

import math
from typing import Any

import numpy as np
from scipy.optimize import Bounds

from implicit_manifolds.common.arrays import Array, Matrix, Shape, entry_name
from implicit_manifolds.common.intervals import Box
from implicit_manifolds.common.validation import finite_array, real_array, real_vector
from implicit_manifolds.derivatives.definition import Definition, Setting
from implicit_manifolds.errors import InputError
from implicit_manifolds.variables.packing import Packing


class Form:
    #: How many arrays a point has, and whether they come in a list.
    count, is_list = 1, False

    def __init__(self, shape: Shape) -> None:
        #: The shape of the one real array that the adapted functions take.
        self.inner_shape, self.size = shape, math.prod(shape)
        #: The shape in which messages index the variables.
        self.named_shape = shape

    @property
    def own_size(self) -> int:
        """How many of the flat variables are the user's. Any others come after them."""
        return self.size

    @property
    def packing(self) -> Packing:
        """Where the arguments of the user's functions lie in the flat variables."""
        return Packing((self.inner_shape,), (False,))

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

    def arrays(self, x: Any) -> list[Any]:
        """Return the arguments of the user's functions, by operations that every backend traces."""
        return [x.reshape(self.inner_shape)]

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


INFINITE = 1e19


def read_limits(limits: Any, name: str) -> tuple[Array, Array]:
    """Check `(lower, upper)` or a scipy.optimize.Bounds, before the shape is known."""
    if isinstance(limits, Bounds):
        limits = (limits.lb, limits.ub)
    try:
        lower, upper = limits
    except (TypeError, ValueError):
        raise InputError(
            f"{name} must be (lower, upper) or scipy.optimize.Bounds(lower, upper). "
            "For a pair per entry, pass Bounds(*zip(*pairs))."
        ) from None
    lower, upper = _read_side(lower, name, -np.inf), _read_side(upper, name, np.inf)
    try:
        wrong = (lower > upper) | (lower == np.inf) | (upper == -np.inf)
    except ValueError:
        raise InputError(
            f"{name}: lower has shape {lower.shape} and upper {upper.shape}; they must broadcast."
        ) from None
    if wrong.any():
        index = int(np.argmax(wrong))
        low, high = (np.broadcast_to(side, wrong.shape).flat[index] for side in (lower, upper))
        raise InputError(
            f"{entry_name(name, index, wrong.shape)}: lower {low:g} and upper {high:g} leave no "
            "feasible value. Each lower bound must be at most its upper bound."
        )
    return lower, upper


def _read_side(values: Any, name: str, missing: float) -> Array:
    if values is None:
        return np.array(missing)
    if getattr(values, "dtype", np.dtype(object)).kind == "O":
        objects = np.array(values, dtype=object)
        values = np.where(np.equal(objects, np.array(None)), missing, objects).tolist()
    side = real_array(values, name)
    if np.isnan(side).any():
        raise InputError(f"{name} contains NaN. Use None or inf where there is no bound.")
    return np.where(side * np.sign(missing) >= INFINITE, missing, side)


def broadcast_limits(limits: tuple[Array, Array], name: str, shape: Shape) -> Box:
    size = math.prod(shape)

    def flat(side: Array) -> Array:
        if side.shape == (size,) or side.size == 1:
            return np.full(size, side.ravel())
        try:
            return np.broadcast_to(side, shape).flatten()
        except ValueError:
            raise InputError(
                f"{name} has shape {side.shape}, which does not broadcast to {shape}."
            ) from None

    return Box(flat(limits[0]), flat(limits[1]))


def refuse_ambiguous_pairs(limits: Any, name: str, shape: Shape) -> None:
    """Two pairs on two entries could be (lower, upper), or SciPy's pair for each entry."""
    if shape != (2,) or isinstance(limits, Bounds) or not hasattr(limits, "__len__"):
        return
    if len(limits) == 2 and all(np.shape(side) == (2,) for side in limits):
        raise InputError(
            f"{name} is ambiguous on two variables: it could be (lower, upper) or a pair for each "
            "variable. Pass scipy.optimize.Bounds(lower, upper)."
        )
