"""The few ways to make nodes, on which all rules are written. Operands are real."""

import functools
import inspect
import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from typing import Any, TypeVar

import numpy as np
import scipy.sparse as sp

from implicit_manifolds.common.arrays import Shape
from implicit_manifolds.recorder.arrays import SymbolicArray, as_array, constants, moved, result
from implicit_manifolds.recorder.graph.blocks import Block, ConstantProduct
from implicit_manifolds.recorder.graph.operations import PRODUCT, Operation
from implicit_manifolds.recorder.graph.tape import NodeArray, Tape
from implicit_manifolds.recorder.scalars import (
    REAL,
    ComplexScalar,
    Condition,
    Scalar,
    Symbolic,
    constant,
)

# Only an array of more entries than this is searched for constant ones.
_LARGE_ARRAY = 10_000

Rule = TypeVar("Rule", bound=Callable[..., Any])

#: Library functions, and their versions for symbolic arguments. Those of ufuncs take real ones.
RULES: dict[Any, Callable[..., Any]] = {}
#: The functions that only move entries. Their rules serve constants too, so views stay views.
MOVING: set[Any] = set()
#: SciPy's functions that need no rule, because they only call NumPy on their arguments.
PLAIN_PYTHON: set[Any] = set()
#: Rules for methods of SciPy's objects, by the class and the name. They take the object first.
METHOD_RULES: dict[tuple[type, str], Callable[..., Any]] = {}
#: The functions whose rules apply without variables too, for a callback may read some.
TAKE_CALLBACKS: set[Any] = set()


class Composite(ABC):
    """Stands for an object of SciPy's that was built from variables, such as a spline."""

    @abstractmethod
    def rebuilt(self, copier: Callable[[Any], Any], *, is_plain: bool) -> Any:
        """Return it with its variables replaced. If those are plain, return SciPy's own object."""


class Proxy:
    """Stands for one of SciPy's objects that holds no variables. Rules get the `original`."""

    __slots__ = ("original",)
    original: Any

    def __init__(self, original: Any) -> None:
        object.__setattr__(self, "original", original)


def without_proxies(value: Any) -> Any:
    """Return the real object for a proxy, and for each one in a list or a tuple."""
    if type(value) in (list, tuple) and not REAL.issuperset(map(type, value)):
        return type(value)(map(without_proxies, value))
    return value.original if isinstance(value, Proxy) else value


def rule_of(function: Any) -> Callable[..., Any] | None:
    """Return the rule for a function or a bound method, or None if it has none."""
    owner = getattr(function, "__self__", None)
    for kind in type(owner).__mro__ if inspect.ismethod(function) else ():
        if (rule := METHOD_RULES.get((kind, function.__name__))) is not None:
            return functools.partial(rule, owner)
    return RULES.get(function)


def records(*functions: Any) -> Callable[[Rule], Rule]:
    """Register a rule for these functions. A keyword that it lacks raises, and is never ignored."""

    def register(rule: Rule) -> Rule:
        RULES.update(dict.fromkeys(functions, rule))
        return rule

    return register


def plain(value: Any) -> Any:
    """Return a symbolic value's numbers at the recorded point, and any other value as it is."""
    return value.plain if isinstance(value, Symbolic) else value


def tape_of(*values: Any) -> Tape:
    """Return the tape of the first value that has one. Raise TypeError if none has."""
    for value in values:
        if isinstance(value, Symbolic):
            tape = value.storage.tape if type(value) is SymbolicArray else value.tape
            if tape is not None:
                return tape
    raise TypeError("none of the operands is a variable")


def is_complex(value: Any) -> bool:
    kind = getattr(value, "dtype", None) if type(value) is not Scalar else None
    return isinstance(value, complex | ComplexScalar) if kind is None else bool(kind.kind == "c")


def complex_of(real: Any, imag: Any) -> Any:
    """Return real + i imag, which takes no new node."""
    if isinstance(real, Scalar | float) and isinstance(imag, Scalar | float):
        is_plain = isinstance(real, float) and isinstance(imag, float)
        return np.complex128(real, imag) if is_plain else ComplexScalar(real, imag)

    def joined(real: Any, imag: Any) -> Any:
        array = np.empty(np.broadcast(real, imag).shape, complex)
        array.real, array.imag = real, imag
        return array

    return moved(joined, real, imag)


def as_condition(value: Any) -> Any:
    """Return the same nodes as truth values. Their numbers must be 1 or 0."""
    if isinstance(value, Scalar):
        return Condition(value.tape, value.node, value.number)
    array = as_array(value)
    return result(array.storage.tape, array.numbers != 0, array.nodes)


def combination(numbers: Any, *terms: tuple[Any, Any]) -> Any:
    """Record Σ weight · operand, entry by entry, over the `terms` (operand, weight).

    `numbers` is the value of that sum.
    """
    tape = tape_of(*(operand for operand, _ in terms))
    numbers = np.asarray(numbers, float)
    if numbers.size > _LARGE_ARRAY and (sparse := _sparse_combination(numbers, terms)) is not None:
        return sparse
    shape = (*numbers.shape, len(terms))
    tape.reserve(math.prod(shape))
    nodes, weights = np.zeros(shape, np.int32), np.empty(shape)
    for column, (operand, weight) in enumerate(terms):
        if isinstance(operand, Symbolic):
            array = as_array(operand)
            nodes[..., column], weights[..., column] = array.nodes, _weighted(array, weight)
        else:
            weights[..., column] = np.multiply(operand, weight)
    return _sums(tape, numbers, np.intp(len(terms)).repeat(numbers.size), nodes, weights)


def _sparse_combination(numbers: Any, terms: Sequence[tuple[Any, Any]]) -> Any:
    """Record a combination with nodes for its varying entries alone. None unless those are few."""
    varying = [as_array(term).nodes != 0 for term, _ in terms if isinstance(term, Symbolic)]
    is_varying = np.broadcast_to(functools.reduce(np.logical_or, varying), numbers.shape)
    if not 0 < np.count_nonzero(is_varying) < numbers.size / 8:
        return None

    def picked(value: Any) -> Any:
        return np.broadcast_to(value, numbers.shape)[is_varying]

    parts = [
        (moved(picked, term) if isinstance(term, Symbolic) else picked(term), picked(weight))
        for term, weight in terms
    ]
    combined = constants(numbers)
    combined[is_varying] = combination(numbers[is_varying], *parts)
    return combined


def total(array: SymbolicArray, weights: Any = 1.0) -> Any:
    """Record Σⱼ weightsⱼ arrayⱼ along the last axis."""
    numbers = np.add.reduce(array.numbers * weights, -1)
    all_weights = np.empty(array.shape)
    all_weights[...] = _weighted(array, weights)
    counts = np.intp(array.shape[-1]).repeat(numbers.size)
    return _sums(tape_of(array), numbers, counts, array.nodes.astype(np.int32), all_weights)


def to_first_order(values: Any, slopes: Any, operands: SymbolicArray) -> Any:
    """Record u ↦ values + slopes · (u − u₀), where u are the `operands` and u₀ their numbers.

    The product is along a last axis. The nodes hold at the point of the recording alone, and lack
    second derivatives.
    """
    tape = tape_of(operands)
    tape.is_local = True
    changes = as_array(operands - operands.numbers)
    linearized = values + total(as_array(np.broadcast_to(changes, np.shape(slopes))), slopes)
    tape.first_order += range(len(tape.stages) - np.size(values), len(tape.stages))
    return linearized


def running_total(array: SymbolicArray) -> Any:
    """Record the cumulative sums sⱼ = sⱼ₋₁ + arrayⱼ along the last axis."""
    tape = tape_of(array)
    numbers = np.cumsum(array.numbers, -1, float)
    nodes = np.zeros((*array.shape, 2), np.int32)
    weights = np.zeros((*array.shape, 2))
    nodes[..., 0], weights[..., 0] = array.nodes, _weighted(array, 1.0)
    sum_nodes = len(tape.stages) + np.arange(array.size).reshape(array.shape)
    nodes[..., 1:, 1], weights[..., 1:, 1] = sum_nodes[..., :-1], 1.0
    return _sums(tape, numbers, np.full(array.size, 2), nodes, weights)


def sparse_product(matrix: Any, array: SymbolicArray) -> Any:
    """Record matrix @ array for a constant matrix, as one sum for each entry of the result."""
    rows = sp.csr_array(matrix)
    tape = tape_of(array)
    width = array.shape[1]
    tape.reserve(rows.nnz * width)
    taken = moved(lambda entries: entries.T[:, rows.indices], array)
    weights = np.broadcast_to(_weighted(taken, rows.data), taken.shape).astype(float)
    numbers = (rows @ array.numbers).T
    counts = np.tile(np.diff(rows.indptr), width)
    return _sums(tape, numbers, counts, taken.nodes.astype(np.int32), weights).T


def applied(operation: Operation, *operands: Any) -> Any:
    """Record an operation entry by entry, with broadcasting. Constants give a plain result."""
    first = operands[0]
    if type(first) is Scalar and len(operands) == 1:
        return first.apply(operation)
    if not any(isinstance(value, Symbolic) for value in operands):
        return operation.value(*operands)
    tape = tape_of(*operands)
    if len(operands) <= 2 and all(isinstance(value, Scalar | float | int) for value in operands):
        first, *rest = (e if isinstance(e, Scalar) else constant(tape, e) for e in operands)
        return first.apply(operation, *rest)
    numbers = np.asarray(operation.value(*(np.asarray(plain(value), float) for value in operands)))
    return _elementwise(tape, operation.code, numbers, operands)


def product(a: Any, b: Any) -> Any:
    """Record a * b entry by entry. It is linear if one factor is constant."""
    numbers = np.multiply(plain(a), plain(b), dtype=float)
    if not isinstance(a, Symbolic) or not isinstance(b, Symbolic):
        return combination(numbers, (a, b) if isinstance(a, Symbolic) else (b, a))
    return _elementwise(tape_of(a), PRODUCT, numbers, (a, b))


def constant_product(matrix: Any, array: SymbolicArray) -> Any:
    """Record matrix @ array as one block. The matrix is constant: dense, or a linear operator."""
    numbers = np.asarray(matrix @ array.numbers, float)
    return _block(functools.partial(ConstantProduct, matrix), [array], [numbers], is_linear=True)[0]


def dense_block(kind: type[Block], *operands: Any, product: int = 0) -> list[Any]:
    """Record an operation on whole arrays. `product` is its number, if it is a matrix product."""
    arrays = list(map(as_array, operands))
    try:
        block = kind(*[np.asarray(array.numbers, float) for array in arrays])
    except ArithmeticError:
        tape_of(*arrays).is_local = True
        raise np.linalg.LinAlgError("The matrix is singular or not definite") from None
    return _block(kind, arrays, [np.asarray(numbers) for numbers in block.results], product=product)


def copied(array: SymbolicArray, tape: Tape) -> slice:
    """Copy the entries into consecutive new nodes, and return those."""
    weights = np.where(array.nodes, 1.0, array.numbers).ravel()
    first = tape.sums(np.intp(1).repeat(array.size), array.nodes.astype(np.int32).ravel(), weights)
    return slice(first, first + array.size)


def _block(
    block: Any, arrays: Sequence[SymbolicArray], results: Sequence[Any], **options: Any
) -> list[Any]:
    """Put a block on the tape, and return a symbolic array for each of its plain `results`."""
    tape = tape_of(*arrays)
    operands = [_node_array(array, tape) for array in arrays]
    first = tape.block(block, operands, [numbers.shape for numbers in results], **options)
    outputs = []
    for numbers in results:
        outputs.append(_numbered(tape, numbers, first))
        first += numbers.size
    return outputs


def _node_array(array: SymbolicArray, tape: Tape) -> NodeArray:
    """Return the array's own nodes if they are one run in some order of its axes, or a copy."""
    nodes = array.nodes
    first = int(nodes.flat[0]) if nodes.size else 0
    strides = [
        nodes.take(min(1, length - 1), axis).flat[0] for axis, length in enumerate(nodes.shape)
    ]
    order = np.argsort(np.negative(strides), kind="stable")
    stored = nodes.transpose(order)
    run = slice(first, first + nodes.size)
    if tape.stay_together(run) and np.array_equal(stored.ravel(), np.arange(run.start, run.stop)):
        return NodeArray(run, stored.shape, tuple(np.argsort(order).tolist()))
    return NodeArray(copied(array, tape), nodes.shape, tuple(range(nodes.ndim)))


def _weighted(array: SymbolicArray, weights: Any) -> Any:
    """Return the entries' weights in a sum. A constant's node is 1, so its number joins them."""
    if np.count_nonzero(array.nodes) == array.nodes.size:
        return weights
    return np.where(array.nodes, weights, array.numbers * weights)


def _sums(tape: Tape, numbers: Any, counts: Any, nodes: Any, weights: Any) -> Any:
    """Record a weighted sum for each of the `numbers`, which takes the next `counts` nodes."""
    return _numbered(tape, numbers, tape.sums(counts, nodes.ravel(), weights.ravel()))


def _elementwise(tape: Tape, code: int, numbers: Any, operands: Sequence[Any]) -> Any:
    tape.reserve(numbers.size * len(operands))
    nodes = [_operand_nodes(tape, as_array(operand), numbers.shape) for operand in operands]
    return _numbered(tape, np.asarray(numbers, float), tape.elementwise(code, *nodes))


def _operand_nodes(tape: Tape, array: SymbolicArray, shape: Shape) -> Any:
    """Return the flat nodes of an operand, broadcast to `shape`. Constants get nodes too."""
    nodes = array.nodes
    if np.count_nonzero(nodes) < nodes.size:
        nodes = np.arange(copied(array, tape).start, len(tape.stages)).reshape(array.shape)
    broadcast = np.empty(shape, np.intp)
    broadcast[...] = nodes
    return broadcast.ravel()


def _numbered(tape: Tape, numbers: Any, first: int) -> Any:
    """Return the numbers as a symbolic value whose nodes are first, first + 1, and so on."""
    nodes = np.arange(first, first + numbers.size, dtype=float).reshape(numbers.shape)
    return result(tape, np.asarray(numbers, order="C"), nodes)
