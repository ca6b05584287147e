"""An array as two NumPy arrays, of numbers and of their nodes.

Both are indexed alike, so views, aliases and assignment behave as NumPy's own. Node 0 marks a
constant, so that an array of data can take in variables later. Nodes are stored as floats, or as
complex pairs, so that they are promoted along with the numbers.
"""

from collections.abc import Callable, Iterator
from typing import Any

import numpy as np

from implicit_manifolds.recorder.graph.tape import Tape
from implicit_manifolds.recorder.scalars import (
    REAL,
    ComplexScalar,
    Condition,
    Number,
    Scalar,
    Symbolic,
)

_FLOAT = np.dtype(float)
_SEQUENCES = (list, tuple)


class Storage:
    """What all views of one array share. Without a tape, they hold only constants."""

    __slots__ = ("is_written", "tape")

    def __init__(self, tape: Tape | None) -> None:
        self.tape = tape
        self.is_written = False


class SymbolicArray(Symbolic):
    """An array of values, `numbers`, with the node of each entry in `nodes`."""

    __slots__ = ("nodes", "numbers", "storage")
    __hash__ = None  # type: ignore[assignment]

    def __init__(self, numbers: Any, nodes: Any, storage: Storage) -> None:
        self.numbers, self.nodes, self.storage = numbers, nodes, storage

    shape = property(lambda self: self.numbers.shape)
    ndim = property(lambda self: self.numbers.ndim)
    size = property(lambda self: self.numbers.size)
    dtype = property(lambda self: self.numbers.dtype)
    plain = property(lambda self: self.numbers)

    @property
    def tape(self) -> Tape | None:
        """The tape of its variables, or None if it holds only constants."""
        tape = self.storage.tape
        return tape if tape is not None and _has_nonzero(self.nodes) else None

    def __len__(self) -> int:
        return len(self.numbers)

    def __iter__(self) -> Iterator[Any]:
        if self.ndim != 1 or self.dtype != _FLOAT:
            return map(self.__getitem__, range(len(self)))
        if (tape := self.storage.tape) is None:
            return (number for number in self.numbers)
        return (
            Scalar(tape, int(node), float(number)) if node else number
            for number, node in zip(self.numbers, self.nodes, strict=True)
        )

    def __getitem__(self, index: Any) -> Any:
        index = index if type(index) is int else concrete(index)
        number, tape = self.numbers[index], self.storage.tape
        if type(number) is np.ndarray:
            return self.derived(number, self.nodes[index])
        if tape is None or not (node := self.nodes[index]):
            return number
        if type(number) is np.float64:
            return Scalar(tape, int(node), float(number))
        return _entry(tape, number, node)

    def __setitem__(self, index: Any, value: Any) -> None:
        index = index if type(index) is int else concrete(index)
        storage = self.storage
        storage.is_written = True
        if type(value) is Scalar and self.numbers.dtype is _FLOAT:
            self.numbers[index], self.nodes[index] = value.number, value.node
            storage.tape = value.tape
            return
        value = operand(value)
        if not isinstance(value, Symbolic):
            self.numbers[index], self.nodes[index] = value, 0.0
            return
        value = as_array(value)
        if self.dtype != value.dtype and self.dtype not in (_FLOAT, complex):
            self.numbers[index], self.nodes[index] = concrete(value), 0.0
            return
        self.numbers[index], self.nodes[index] = value.numbers, value.nodes
        storage.tape = value.storage.tape

    def __bool__(self) -> bool:
        return bool(self.reshape(-1)[0] if self.size == 1 else self.numbers)

    def __contains__(self, value: Any) -> bool:
        return bool(np.any(self == value))

    def __index__(self) -> int:
        return int(concrete(self).__index__())

    def __array__(self, dtype: Any = None, copy: bool | None = None) -> Any:
        """Return an object array of Scalars, on which a library's plain Python can go on."""
        if self.tape is None or self.dtype == bool:
            return np.array(concrete(self), dtype, copy=copy)
        if dtype is not None and np.dtype(dtype).kind != "O":
            self.leave("a variable is turned into a plain array, as compiled code needs")
        self.storage.tape.reserve(10 * self.size)  # type: ignore[union-attr]
        entries = np.empty(self.size, object)
        entries[:] = list(self.reshape(-1))
        return entries.reshape(self.shape)

    def __copy__(self) -> "SymbolicArray":
        copies = self.numbers.copy("K"), self.nodes.copy("K")
        return SymbolicArray(*copies, Storage(self.storage.tape))

    def __deepcopy__(self, _: Any) -> "SymbolicArray":
        return self.__copy__()

    def derived(self, numbers: Any, nodes: Any) -> "SymbolicArray":
        """Wrap the results of one NumPy call on both arrays. A view shares this storage."""
        is_view = np.may_share_memory(numbers, self.numbers)
        return SymbolicArray(
            numbers, nodes, self.storage if is_view else Storage(self.storage.tape)
        )


def _has_nonzero(array: Any) -> bool:
    """Return `array.any()`, which is slow on a short array, so the first entry is tried first."""
    return bool(array.size and (array.item(0) or array.any()))


def _entry(tape: Tape, number: Any, node: Any) -> Any:
    """Return one entry as the symbolic number of its type, or as it is if it is constant."""
    if not node:
        return number
    if np.iscomplexobj(number):
        return ComplexScalar(
            _entry(tape, number.real, node.real), _entry(tape, number.imag, node.imag)
        )
    return (Condition if number.dtype == bool else Scalar)(tape, int(node), float(number))


def result(tape: Tape | None, numbers: Any, nodes: Any) -> Any:
    """Return a new symbolic array, or a number if it has no axes, as NumPy's functions do."""
    if numbers.ndim:
        return SymbolicArray(numbers, nodes, Storage(tape))
    return numbers[()] if tape is None else _entry(tape, numbers[()], nodes[()])


def constants(numbers: Any) -> SymbolicArray:
    """Wrap a plain array, without a copy, as a symbolic one whose nodes are all 0."""
    kind = complex if numbers.dtype.kind == "c" else float
    is_contiguous = numbers.flags.c_contiguous
    nodes = np.zeros(numbers.shape, kind) if is_contiguous else np.zeros_like(numbers, kind)
    return SymbolicArray(numbers, nodes, Storage(None))


def adopted(value: Any, *, copy: bool = False) -> Any:
    """Wrap a library's result so that variables can be written into it or multiplied with it.

    Vectors of integers and booleans stay plain, because they serve as indices.
    """
    if type(value) is np.ndarray:
        if value.dtype.kind in "fc" or (value.dtype.kind in "biu" and value.ndim > 1):
            return constants(value.copy("K") if copy else value)
        if value.dtype == object and any(isinstance(entry, Symbolic) for entry in value.flat):
            return as_array(value)
    elif type(value) in _SEQUENCES and value and isinstance(value[0], np.ndarray):
        return type(value)(adopted(item, copy=copy) for item in value)
    return value


def holds_symbolic(value: Any) -> bool:
    """Say whether a value is Symbolic, or is a list, tuple or object array that holds one."""
    if isinstance(value, _SEQUENCES):
        return not REAL.issuperset(map(type, value)) and any(map(holds_symbolic, value))
    return isinstance(value, Symbolic) or (
        type(value) is np.ndarray and value.dtype == object and holds_symbolic(value.tolist())
    )


def as_array(value: Any) -> Any:
    """Return a SymbolicArray of anything that `np.asarray` takes."""
    if type(value) is SymbolicArray:
        return value
    if isinstance(value, Scalar):
        return SymbolicArray(
            np.array(value.plain), np.array(float(value.node)), Storage(value.tape)
        )
    if isinstance(value, ComplexScalar):
        node = complex(*(getattr(part, "node", 0) for part in (value.real, value.imag)))
        return SymbolicArray(np.array(value.plain), np.array(node), Storage(value.tape))
    if not (isinstance(value, _SEQUENCES) and holds_symbolic(value)):
        array = np.asarray(value)
        is_numeric = array.dtype != object or not holds_symbolic(array)
        return constants(array) if is_numeric else as_array(array.tolist())
    if all(type(entry) is Scalar or type(entry) in REAL for entry in value):
        scalars = [entry for entry in value if type(entry) is Scalar]
        numbers = [entry.number if type(entry) is Scalar else entry for entry in value]
        nodes = [entry.node if type(entry) is Scalar else 0 for entry in value]
        return SymbolicArray(np.array(numbers), np.array(nodes, float), Storage(scalars[0].tape))
    return as_array(moved(lambda *parts: np.array(parts), *value))


def moved(function: Callable[..., Any], *values: Any) -> Any:
    """Apply a function that only moves, copies or zeroes entries, to numbers and nodes alike."""
    arrays = list(map(as_array, values))
    tape = next((a.storage.tape for a in arrays if a.storage.tape is not None), None)
    numbers = function(*[a.numbers for a in arrays])
    nodes = function(*[a.nodes for a in arrays])

    def wrap(part: Any, part_nodes: Any) -> Any:
        if type(part) is np.ndarray and np.may_share_memory(part, arrays[0].numbers):
            return SymbolicArray(part, part_nodes, arrays[0].storage)
        wrapped = result(tape, part, part_nodes)
        return part if part.ndim == 1 and part.dtype.kind in "biu" and tape is None else wrapped

    if isinstance(numbers, _SEQUENCES):
        return type(numbers)(map(wrap, numbers, nodes))
    return wrap(numbers, nodes)


def operand(value: Any) -> Any:
    """Return a Symbolic if the value depends on the variables, and else a plain number or array."""
    if isinstance(value, Number | float | int | complex | np.generic):
        return value
    array = as_array(value)
    if array.storage.tape is None or array.tape is None:
        return array.numbers
    return array if array.ndim else array[()]


def concrete(value: Any) -> Any:
    """Return plain values, for an index or a library.

    A condition leaves a guard on the tape. Any other variable aborts the recording.
    """
    if type(value) in _SEQUENCES:
        return type(value)([item if type(item) is int else concrete(item) for item in value])
    if not isinstance(value, Symbolic):
        return value
    if (tape := value.tape) is not None and value.plain.dtype == bool:
        array = as_array(value)
        tape.guards += array.nodes[array.nodes != 0].astype(int).tolist()
        tape.outcomes += array.numbers[array.nodes != 0].tolist()
        return value.plain
    return value.leave("a variable is used where a constant is needed")
