"""The nodes of a graph, in the order in which they were made."""

import bisect
import math
import sys
import time
from array import array
from collections.abc import Callable, Sequence
from contextvars import ContextVar
from dataclasses import dataclass
from types import FrameType
from typing import Any, NoReturn

import numpy as np

from implicit_manifolds.common.arrays import Array, Indices, Mask, Shape
from implicit_manifolds.common.caching import cached_property
from implicit_manifolds.errors import TimeLimitError
from implicit_manifolds.recorder.graph.operations import (
    BLOCK,
    LINEAR,
    OPERATIONS,
    PRODUCT,
    Operation,
)

#: The node whose value is 1. A constant is a multiple of it. The variables come next.
ONE = 0
#: The most operations on single numbers, which bounds the time of a recording.
MAX_SINGLES = 3_000_000
#: The most operands of all array operations, which bounds its memory.
MAX_OPERANDS = 20_000_000
#: Globals that hold this name are those of the user's code.
USER_CODE = "__recorded__"
_NODES_BETWEEN_CHECKS = 20_000
# Codes are stored as int8, and the schedule keeps this one for sorting.
_CODES = 127


class Abort(BaseException):
    """Unwinds a copy of the user's code, whose handlers cannot catch it. It holds the reason."""


def stop(reason: str) -> NoReturn:
    """End the recording or the trace, and name the line of the user's code that caused it."""
    raise Abort(place(sys._getframe()) + reason)


@dataclass(frozen=True)
class Batch:
    """The nodes that one array operation made: from `first` on, each with `counts` operands."""

    first: int
    code: int
    counts: Indices
    operands: Indices
    weights: Array


@dataclass(frozen=True)
class NodeArray:
    """A run of nodes as an array: they are laid out in `shape`, and then transposed by `axes`."""

    nodes: slice
    shape: Shape
    axes: tuple[int, ...]

    def read(self, numbers: Array) -> Array:
        """Return its values in a vector, or in each column of a matrix, along a new first axis."""
        stored = np.ascontiguousarray(numbers[self.nodes].T).reshape(-1, *self.shape)
        return stored.transpose(self._orders[0])

    def add(self, numbers: Array, arrays: Array) -> None:
        """Add arrays like those of `read` to its nodes."""
        flat = arrays.transpose(self._orders[1]).reshape(len(arrays), -1)
        numbers[self.nodes] += flat[0] if numbers.ndim == 1 else flat.T

    @cached_property
    def _orders(self) -> tuple[list[int], list[int]]:
        order = [0, *(axis + 1 for axis in self.axes)]
        return order, np.argsort(order).tolist()


@dataclass(frozen=True)
class BlockCall:
    """A dense operation on a tape: `block` maps the arrays `operands` to the arrays `results`."""

    block: Callable[..., Any]
    operands: Sequence[NodeArray]
    results: Sequence[NodeArray]
    is_linear: bool
    #: Its number among the tape's matrix products, counted from 1; or 0 if it is none.
    product: int = 0

    @cached_property
    def outputs(self) -> slice:
        return slice(self.results[0].nodes.start, self.results[-1].nodes.stop)


class Tape:
    """The list of nodes that a recording makes, and what it has learnt about the function.

    A node's stage counts the nonlinear steps before it. A product is linear in its first operand,
    so a recursion such as s = b * s + e stays in one stage if b is known before it.

    `deadline` is on the clock of `time.time`. No array operation may have more operands than
    `widest`.
    """

    def __init__(
        self, variables: int, deadline: float = math.inf, widest: float = math.inf
    ) -> None:
        self.variables, self.deadline, self.widest = variables, deadline, widest
        self.stages = array("i", bytes(4 * (variables + 1)))
        #: Six numbers for each scalar node: itself, its code, two operands and their weights.
        self.singles: list[float] = []
        self.batches: list[Batch] = []
        self.blocks: list[BlockCall] = []
        #: The conditions that the code branched on, and how each came out.
        self.guards: list[int] = []
        self.outcomes: list[float] = []
        #: How many branches were taken on an equality.
        self.ties = 0
        #: Whether the graph holds only at the recorded point, in a way that no guard can check.
        self.is_local = False
        #: Why the graph cannot be used, if it cannot.
        self.fault: str | None = None
        #: Where the code first rounded.
        self.rounding_place = ""
        self.is_too_large = self.is_late = False
        self.is_open = True
        #: Whether quotients and powers must round as the code's own do, though that takes nodes.
        self.is_exact = False
        #: Whether a variable that is turned into an int takes a branch, as a time does in an ODE.
        self.branches_on_ints = False
        #: Nodes that stand for a function to first order only.
        self.first_order: list[int] = []
        #: The numbers of the functions on it for which `is_local` held.
        self.local_functions: list[int] = []
        #: Operations of this tape alone, by a key of their maker's choice.
        self.operations: dict[Any, Operation] = {}
        #: Why their derivatives have failed, whenever the graph was evaluated.
        self.rule_errors: list[str] = []
        #: Nodes that an iteration gave, and about how far off each may be.
        self.noise: list[tuple[Indices, Array]] = []
        #: About how many microseconds SciPy's routines took, and their rules.
        self.routine_work = self.rule_work = 0.0
        #: Whether one of those routines has failed, or one of their callbacks had effects.
        self.has_failed = self.has_effects = False
        #: Whether an ODE has kinks or jumps, which make the integrator's error rough.
        self.is_rough = False
        #: Whether a variable was written as text, from which its value may have come back.
        self.has_text = False
        #: The matrix products so far, and the entries that are needed of some of them.
        self.products = 0
        self.needed: dict[int, Mask] = {}
        self._most_operands: float = MAX_OPERANDS
        self.operands = 0
        self._next_check = variables + _NODES_BETWEEN_CHECKS

    def linear(self, a: int, a_weight: float, b: int, b_weight: float) -> int:
        """Add the node a_weight · a + b_weight · b, and return its number."""
        stages = self.stages
        node, first, second = len(stages), stages[a], stages[b]
        stages.append(first if first > second else second)
        self.singles += (node, LINEAR, a, b, a_weight, b_weight)
        if node > self._next_check:
            self._check()
        return node

    def nonlinear(self, code: int, a: int, b: int = ONE) -> int:
        """Add the node of one operation on a and b, and return its number."""
        stages = self.stages
        node, first, second = len(stages), stages[a], stages[b]
        if first < second and code == PRODUCT:
            a, b, first, second = b, a, second, first
        stages.append(max(first + (code != PRODUCT), second + 1))
        self.singles += (node, code, a, b, 0.0, 0.0)
        if node > self._next_check:
            self._check()
        return node

    def sums(self, counts: Indices, operands: Indices, weights: Array) -> int:
        """Add weighted sums, which may use the sums before them. Return the first new node."""
        return self._append(LINEAR, self._stage(self._known(operands)), counts, operands, weights)

    def elementwise(self, code: int, *operands: Indices) -> int:
        """Add one operation on each entry of the operands. Return the first new node."""
        stages = list(map(self._stage, operands))
        stage = max(stages) + 1
        if code == PRODUCT:
            operands = operands if stages[0] >= stages[1] else operands[::-1]
            stage = max(*stages, min(stages) + 1)
        table = np.empty((operands[0].size, len(operands)), np.int32)
        for column, nodes in zip(table.T, operands, strict=True):
            column[:] = nodes
        counts = np.intp(len(operands)).repeat(len(table))
        return self._append(code, stage, counts, table.ravel(), np.zeros(table.size))

    def block(
        self,
        block: Callable[..., Any],
        operands: Sequence[NodeArray],
        shapes: Sequence[Shape],
        *,
        is_linear: bool = False,
        product: int = 0,
    ) -> int:
        """Add an operation on arrays, with results of these `shapes`. Return the first new node."""
        stage = max(self.stages[operand.nodes.start] for operand in operands) + 1
        sizes = list(map(math.prod, shapes))
        counts = np.zeros(sum(sizes), np.int8)
        start = first = self._append(BLOCK, stage, counts, np.zeros(0, np.int32), np.zeros(0))
        results = []
        for shape, size in zip(shapes, sizes, strict=True):
            results.append(NodeArray(slice(start, start + size), shape, tuple(range(len(shape)))))
            start += size
        self.blocks.append(BlockCall(block, operands, results, is_linear, product))
        return first

    def operation(self, key: Any, define: Callable[[int], Operation]) -> Operation:
        """Return the tape's own operation of this key. `define` makes it from a free code."""
        if key not in self.operations:
            if (code := max(OPERATIONS) + 1 + len(self.operations)) >= _CODES:
                self.abort("it has too many different tables")
            self.operations[key] = define(code)
        return self.operations[key]

    def add_noise(self, nodes: Any, errors: Any) -> None:
        """Note that these nodes may be off by about these errors."""
        nodes, errors = np.broadcast_arrays(np.ravel(nodes).astype(int), np.ravel(errors))
        self.noise.append((nodes[nodes != ONE], errors[nodes != ONE]))

    def stay_together(self, nodes: slice) -> bool:
        """Say whether these nodes are variables or of one batch, so that no sorting parts them."""
        if nodes.stop <= self.variables + 1:
            return bool(nodes.start > ONE)
        before = bisect.bisect_right(self.batches, nodes.start, key=lambda batch: batch.first)
        batch = self.batches[before - 1] if before else None
        return batch is not None and nodes.stop <= batch.first + batch.counts.size

    def reserve(self, operands: int) -> None:
        """Refuse an operation that is too large, before its memory is taken."""
        if self.operands + operands > self._most_operands or operands > self.widest:
            self.is_too_large = True
            limit = self.widest if operands > self.widest else MAX_OPERANDS
            self.abort(f"it has more than {limit:,.0f} operands")

    def abort(self, reason: str) -> NoReturn:
        """End the recording, and keep the first reason as its `fault`."""
        self.fault = self.fault or place(sys._getframe()) + reason
        raise Abort(self.fault)

    def mark(self) -> tuple[int, ...]:
        """Return the tape's present length, for `rewind`."""
        return (*map(len, self._lists), self.operands)

    def rewind(self, mark: tuple[int, ...]) -> None:
        """Remove all nodes since the mark, so that they no longer count towards the limits."""
        *lengths, self.operands = mark
        for entries, length in zip(self._lists, lengths, strict=True):
            del entries[length:]

    def lift_limits(self) -> None:
        self._most_operands = self.widest = math.inf
        self._next_check = sys.maxsize

    @property
    def _lists(self) -> tuple[Any, ...]:
        return (
            self.stages,
            self.singles,
            self.batches,
            self.blocks,
            self.guards,
            self.outcomes,
            self.first_order,
            self.noise,
        )

    def require_time(self) -> None:
        if self.is_late:
            raise TimeLimitError

    def _append(
        self, code: int, stage: int, counts: Indices, operands: Indices, weights: Array
    ) -> int:
        first = len(self.stages)
        self.reserve(operands.size)
        self.operands += operands.size
        self.stages += array("i", [stage]) * counts.size
        self.batches.append(Batch(first, code, counts, operands, weights))
        if len(self.stages) > self._next_check:
            self._check()
        return first

    def _known(self, operands: Indices) -> Indices:
        return operands[operands < len(self.stages)]

    def _stage(self, nodes: Indices) -> int:
        """Return the latest stage among these nodes."""
        stages = np.frombuffer(self.stages, np.intc).take(nodes)
        return int(stages.item(stages.argmax())) if stages.size else 0

    def _check(self) -> None:
        """Abort if the deadline has passed, or if the tape has too many operations."""
        self._next_check = len(self.stages) + _NODES_BETWEEN_CHECKS
        if time.time() > self.deadline:
            self.is_late = True
            self.abort("the time ran out")
        # A small array operation takes as long to record as ten single ones.
        if len(self.singles) // 6 + 10 * len(self.batches) > MAX_SINGLES:
            self.abort(f"it makes more than {MAX_SINGLES:,} operations")


#: The tape of the recording that is going on.
RECORDING: ContextVar[Tape] = ContextVar("RECORDING")


def place(frame: FrameType | None) -> str:
    """Return the file and the innermost line of the user's code, as the start of a message."""
    while frame is not None and USER_CODE not in frame.f_globals:
        frame = frame.f_back
    return "" if frame is None else f"{frame.f_code.co_filename}, line {frame.f_lineno}: "
