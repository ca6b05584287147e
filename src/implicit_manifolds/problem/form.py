"""The one layer between the user's trees of arrays and the flat real vector that all else uses.

Points have a `Form`, and so do tangent vectors and the results of constraints.
"""

import functools
import math
import operator
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import scipy.sparse as sp

from implicit_manifolds.common.arrays import FLOAT, TINY, Array, Columns, Indices, Shape, entry_name
from implicit_manifolds.common.caching import cached_property
from implicit_manifolds.common.naming import published
from implicit_manifolds.common.validation import finite_array, real_vector, shaped_array
from implicit_manifolds.errors import InputError

#: From a value, its name and the shape that it should have, to a real array.
Reader = Callable[[Any, str, Shape], Array]


@dataclass(frozen=True)
class Leaf:
    """One array, and the positions of its real and imaginary parts in the flat vector.

    `imaginary` may be shorter than `real`. The array's last entries are then real.
    """

    shape: Shape
    real: Columns
    imaginary: Columns | None = None

    @property
    def size(self) -> int:
        return math.prod(self.shape)

    def read(self, flat: Any) -> Any:
        """Return the array, by operations that every backend can trace."""
        entries = flat[self.real]
        if self.imaginary is not None:
            imaginary = flat[self.imaginary]
            if missing := self.size - imaginary.shape[0]:
                imaginary = np.pad(imaginary, (0, missing))
            entries = entries + 1j * imaginary
        return entries.reshape(self.shape)

    def write(self, flat: Array, value: Any, name: str, reader: Reader) -> None:
        """Check an array with `reader`, and write its parts into the flat vector."""
        if self.imaginary is None:
            flat[self.real] = reader(value, name, self.shape).ravel()
            return
        array = _complex_array(value, name)
        count = flat[self.imaginary].size
        flat[self.real] = reader(array.real, name, self.shape).ravel()
        flat[self.imaginary] = reader(array.imag, name, self.shape).ravel()[:count]

    def moved(self, move: Callable[[Columns], Columns]) -> "Leaf":
        """Return the leaf at the positions to which `move` maps its own."""
        imaginary = None if self.imaginary is None else move(self.imaginary)
        return Leaf(self.shape, move(self.real), imaginary)


class Form:
    """The layout of a user's arrays in a flat real vector of this `size`.

    The `tree` is one leaf or nested sequences of them. Entries that belong to no leaf are zero when
    a value is flattened, and are otherwise ignored.
    """

    def __init__(self, tree: Any, size: int) -> None:
        self.tree, self.size = tree, size
        self.leaves: list[Leaf] = leaves(tree)
        self.is_list = not isinstance(tree, Leaf)
        #: Whether it is one real array that fills the vector, so that functions need no adapter.
        self.is_plain = not self.is_list and tree.imaginary is None and tree.size == size
        #: The shape of the one real array that the adapted functions take.
        self.inner_shape: Shape = tree.shape if self.is_plain else (size,)

    @classmethod
    def of_shape(cls, shape: Shape) -> "Form":
        """Return the form of one real array."""
        size = math.prod(shape)
        return cls(Leaf(shape, slice(0, size)), size)

    @classmethod
    def like(cls, example: Any) -> "Form":
        """Return the form of these arrays, each with its real parts and then any imaginary ones."""
        placed, stop = [], 0
        for array in leaves(example):
            real = slice(stop, stop + np.size(array))
            imaginary = slice(real.stop, real.stop + array.size) if np.iscomplexobj(array) else None
            stop = (imaginary or real).stop
            placed.append(Leaf(np.shape(array), real, imaginary))
        return cls(rebuilt(example, iter(placed)), stop)

    @classmethod
    def joined(cls, forms: Sequence["Form"], container: Callable[[Any], Any] = list) -> "Form":
        """Return the form of a sequence, with one value of each of the `forms`."""
        trees, offset = [], 0
        for form in forms:
            shift = functools.partial(shifted, offset=offset)
            trees.append(form.moved(shift, offset + form.size).tree)
            offset += form.size
        return cls(container(trees), offset)

    def moved(self, move: Callable[[Columns], Columns], size: int) -> "Form":
        """Return the same tree with its positions mapped by `move`, in a vector of this size."""
        return Form(rebuilt(self.tree, (leaf.moved(move) for leaf in self.leaves)), size)

    def with_entries(self, positions: Indices, size: int) -> "Form":
        """Return the form with more real entries: as a new array, or after its only array's."""
        if self.is_list:
            return Form(type(self.tree)([*self.tree, Leaf(positions.shape, positions)]), size)
        real = np.append(np.arange(self.size)[self.tree.real], positions)
        return Form(Leaf(real.shape, real, self.tree.imaginary), size)

    # From the user's values to flat vectors, which are always copies

    def flat(self, point: Any, name: str = "point") -> Array:
        """Flatten a point, which must be finite and have the right shapes."""
        return self._flattened(point, name, finite_array)

    def numbers(self, value: Any, name: str) -> Array:
        """Flatten a value that must have the right shapes, but may hold NaN."""
        return self._flattened(value, name, shaped_array)

    def vector(self, value: Any, name: str) -> Array:
        """Flatten anything with the right numbers of entries, such as a gradient."""
        is_flat = type(value) is np.ndarray and value.shape == (self.size,) and value.dtype is FLOAT
        if is_flat or self.is_plain:
            return real_vector(value, name, self.size)
        return self._flattened(value, name, _of_size)

    def sizes(self, value: Any) -> Array:
        """Flatten what `variable_sizes` returned. Both parts of a complex entry get its size."""
        flat = np.abs(self.vector(value, "variable_sizes"))
        for leaf in self.leaves:
            if leaf.imaginary is not None:
                flat[leaf.real] = flat[leaf.imaginary] = np.abs(leaf.read(flat)).ravel()
        return np.maximum(flat, TINY)

    def fits(self, value: Any) -> bool:
        """Say whether a value has the arrays of this form."""
        arrays = self._arrays_of(value)
        return arrays is not None and [*map(np.shape, arrays)] == [a.shape for a in self.leaves]

    # From flat vectors to the user's values

    def shaped(self, flat: Array) -> Any:
        """Return a flat vector as the user's arrays, in new memory."""
        return self.viewed(flat[: self.size].copy())

    def viewed(self, flat: Array) -> Any:
        """Return a flat vector as the user's arrays, which may share its memory."""
        if not self.is_list:
            return self.tree.read(flat)
        return rebuilt(self.tree, iter(self.arrays(flat)))

    def arrays(self, flat: Any) -> list[Any]:
        """Return the arguments of the user's functions, by operations that every backend traces."""
        return [leaf.read(flat) for leaf in self.leaves]

    def entry_name(self, name: str, position: int) -> str:
        """Return how the user would index the entry at this position, such as `Im z[1][2, 0]`."""
        positions = np.arange(self.size)
        for number, leaf in enumerate(self.leaves):
            parts = {"": leaf.real}
            if leaf.imaginary is not None:
                parts = {"Re ": leaf.real, "Im ": leaf.imaginary}
            for prefix, columns in parts.items():
                for index in np.flatnonzero(positions[columns] == position).tolist():
                    return prefix + entry_name(self._array_name(name, number), index, leaf.shape)
        return name

    @cached_property
    def embedding(self) -> Any:
        """The sparse matrix that takes the flat vector to the entries of all arrays, in order."""
        identity: Any = sp.eye_array(self.size, format="csr")
        blocks = [
            identity[leaf.real] + (0 if leaf.imaginary is None else 1j * identity[leaf.imaginary])
            for leaf in self.leaves
        ]
        return sp.csr_array(sp.vstack(blocks))

    def _flattened(self, value: Any, name: str, reader: Reader) -> Array:
        if self.is_plain:
            return reader(value, name, self.inner_shape).ravel()
        if (arrays := self._arrays_of(value)) is None:
            shapes = ", ".join(str(leaf.shape) for leaf in self.leaves)
            raise InputError(
                f"{name} must be a list of {len(self.leaves)} arrays, of shapes {shapes}."
            )
        flat = np.zeros(self.size)
        for number, (leaf, array) in enumerate(zip(self.leaves, arrays, strict=True)):
            leaf.write(flat, array, self._array_name(name, number), reader)
        return flat

    def _arrays_of(self, value: Any) -> list[Any] | None:
        """Return an array for each leaf, or None. The value is nested as the tree, or is a list."""
        arrays = _matched(self.tree, value)
        if arrays is None and isinstance(value, list | tuple) and len(value) == len(self.leaves):
            return list(value)
        return arrays

    def _array_name(self, name: str, number: int) -> str:
        return f"{name}[{number}]" if self.is_list else name


@published("stored")
class Arrays(list[Any]):
    """A tangent vector of several arrays. It adds and scales as a vector, not as a list."""

    __array_ufunc__ = None  # so that a NumPy scalar leaves the product to us

    def _with(self, function: Callable[[Any, Any], Any], others: Iterable[Any]) -> "Arrays":
        return Arrays(function(array, other) for array, other in zip(self, others, strict=True))

    def __add__(self, other: Any) -> "Arrays":
        return self._with(operator.add, other)

    def __sub__(self, other: Any) -> "Arrays":
        return self._with(operator.sub, other)

    def __rsub__(self, other: Any) -> "Arrays":
        return self._with(lambda array, given: given - array, other)

    def __mul__(self, factor: Any) -> "Arrays":
        return Arrays(array * factor for array in self)

    def __truediv__(self, divisor: Any) -> "Arrays":
        return Arrays(array / divisor for array in self)

    def __neg__(self) -> "Arrays":
        return self * -1.0

    __iadd__ = __radd__ = __add__
    __imul__ = __rmul__ = __mul__


def leaves(tree: Any) -> list[Any]:
    """Return what lies at the ends of nested lists and tuples."""
    if isinstance(tree, list | tuple):
        return [leaf for branch in tree for leaf in leaves(branch)]
    return [tree]


def rebuilt(tree: Any, new_leaves: Iterator[Any]) -> Any:
    """Return nested sequences like `tree`, with leaves taken in order from `new_leaves`."""
    if not isinstance(tree, list | tuple):
        return next(new_leaves)
    branches = [rebuilt(branch, new_leaves) for branch in tree]
    return type(tree)(*branches) if hasattr(tree, "_fields") else type(tree)(branches)


def coordinates(value: Any) -> Array:
    """Return all real numbers of a point or a vector."""
    return Form.like(value).numbers(value, "The value")


def euclidean_inner(vector_a: Any, vector_b: Any) -> Any:
    """Return Re Σ conj(a) b, over all arrays of two vectors."""
    if isinstance(vector_a, list | tuple):
        return sum(euclidean_inner(a, b) for a, b in zip(vector_a, vector_b, strict=True))
    return np.vdot(vector_a, vector_b).real


def _matched(tree: Any, value: Any) -> list[Any] | None:
    """Return the part of `value` at each leaf of `tree`, or None if they are nested differently."""
    if isinstance(tree, Leaf):
        return [value]
    if len(tree) == 1 and not isinstance(value, list | tuple):
        return _matched(tree[0], value)
    is_sequence = isinstance(value, list | tuple) or getattr(value, "ndim", 0) > 0
    if not is_sequence or len(value) != len(tree):
        return None
    arrays: list[Any] = []
    for branch, part in zip(tree, value, strict=True):
        if (branch_arrays := _matched(branch, part)) is None:
            return None
        arrays += branch_arrays
    return arrays


def shifted(columns: Columns, offset: int) -> Columns:
    if isinstance(columns, slice):
        return slice(columns.start + offset, columns.stop + offset)
    return columns + offset


def _of_size(value: Any, name: str, shape: Shape) -> Array:
    return real_vector(value, name, math.prod(shape))


def _complex_array(value: Any, name: str) -> Any:
    plain = value.numpy(force=True) if hasattr(value, "resolve_neg") else value
    try:
        return np.asarray(plain, dtype=complex)
    except (TypeError, ValueError) as error:
        raise InputError(f"{name} must be an array of numbers: {error}") from None
