"""Record one call of a function, and weigh the record against finite differences."""

import itertools
import math
import weakref
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
from autograd.core import VJPNode, add_outgrads
from autograd.numpy.numpy_boxes import ArrayBox
from autograd.tracer import Box, getval, isbox, notrace_primitives

from implicit_manifolds.derivatives.tracing.kept import release
from implicit_manifolds.derivatives.tracing.primitives import UntraceableError, operand
from implicit_manifolds.derivatives.tracing.traced import Traced

# Work is counted in operations on a small array, which take about a microsecond each.
_RECORDED_OPERATION = 8.0
_SCALAR_OPERATION = 0.1
_ENTRY = 1e-3
# Exact derivatives save iterations too, so a tape may cost this much more than differences.
_WORTH_OF_EXACTNESS = 2.0

_DENSE = (np.ndarray, np.float64, Traced)
_tapes_so_far = itertools.count(2)


@dataclass(frozen=True)
class Budget:
    """A Jacobian takes `passes` over the tape, or else plain `calls` and the work `beside` them.

    Work up to `trifle` is not weighed. With `calls` infinite, only splitting an array is refused.
    """

    trifle: float = math.inf
    passes: int = 1
    calls: float = math.inf
    beside: float = 0.0


class Tape:
    """`value` is the function's result, and `pull` multiplies a seed like it by the Jacobian."""

    def __init__(
        self, function: Callable[[Any], Any], x: Any, budget: Budget | None = None
    ) -> None:
        ledger, self._shape = _Ledger(budget), np.shape(getval(x))
        try:
            self.value, self._end = _record(function, x, ledger)
        finally:
            alive = [box for reference in ledger.boxes if (box := reference()) is not None]
            for box in alive:
                release(box)
        #: Whether the function held on to a traced array.
        self.has_state = bool(alive)
        #: The work of one pass, if there was a budget.
        self.work = ledger.work
        self._nodes, ledger.nodes = ledger.nodes, []

    def pull(self, seed: Any) -> Any:
        """Autograd's backward pass, without its sorting: the nodes are in order already."""
        if self._end is None:
            return np.zeros(self._shape)
        gradients = {self._end: (seed, False)}
        for node in reversed(self._nodes):
            if (gradient := gradients.pop(node, None)) is None:
                continue
            if not node.parents:
                return gradient[0]
            for parent, part in zip(node.parents, node.vjp(gradient[0]), strict=True):
                known = gradients.get(parent)
                if type(part) not in _DENSE:
                    gradients[parent] = add_outgrads(known, part)
                else:
                    gradients[parent] = (part if known is None else known[0] + part, False)
        raise UntraceableError("its result comes from another call")


class _Ledger:
    """The boxes of one recording, and its work beside that of a plain call."""

    def __init__(self, budget: Budget | None) -> None:
        self._budget, self._is_split = budget, False
        self.boxes: list[weakref.ref[Traced]] = []
        self.nodes: list[VJPNode] = []
        self.work = self._plain_work = 0.0

    def split(self, entries: int) -> None:
        """An array falls apart into numbers, which the plain call is spared."""
        self._is_split = True
        self._require_affordable(self.work + entries * _RECORDED_OPERATION)

    def weigh(self, value: Any, arguments: tuple[Any, ...], traced: tuple[int, ...]) -> None:
        if self._budget is None:
            return
        constants = (each for number, each in enumerate(arguments) if number not in traced)
        entries = sum(getattr(each, "size", 0) for each in (value, *constants))
        self.work += _RECORDED_OPERATION + _ENTRY * entries
        self._plain_work += (1.0 if entries > 2 else _SCALAR_OPERATION) + _ENTRY * entries
        self._require_affordable(self.work)

    def _require_affordable(self, work: float) -> None:
        budget = self._budget
        if budget is None or (total := (1 + budget.passes) * work) <= budget.trifle:
            return
        if self._is_split:
            raise UntraceableError("np.asarray or the like splits x into single numbers")
        if total > _WORTH_OF_EXACTNESS * budget.calls * self._plain_work + budget.beside:
            raise UntraceableError("its many small operations make differences quicker")


def _record(function: Callable[[Any], Any], x: Any, ledger: _Ledger) -> tuple[Any, VJPNode | None]:
    # Autograd's own levels count up from 0 on a stack that threads would share. Ours lie below.
    level = -1 / next(_tapes_so_far)
    result = operand(function(_new_box(x, level, _Node.new_root(ledger))))
    if isbox(result) and result._trace == level:
        return result._value, result._node
    return result, None


class _Node(VJPNode):
    __slots__ = ("ledger",)

    def __init__(
        self, value: Any, fun: Any, args: Any, kwargs: Any, parent_argnums: Any, parents: Any
    ) -> None:
        self.ledger: _Ledger = parents[0].ledger
        self.ledger.weigh(value, args, parent_argnums)
        super().__init__(value, fun, args, kwargs, parent_argnums, parents)
        self.ledger.nodes.append(self)

    def initialize_root(self, *arguments: Any) -> None:
        (self.ledger,) = arguments
        super().initialize_root()
        self.ledger.nodes.append(self)


def _new_box(value: Any, level: float, node: Any) -> ArrayBox:
    """Stands in autograd's table of boxes. Traces that are not ours get autograd's own box."""
    if type(node) is not _Node:
        return ArrayBox(value, level, node)
    box = Traced(value, level, node)
    node.ledger.boxes.append(weakref.ref(box))
    return box


notrace_primitives[_Node] = notrace_primitives[VJPNode]
Box.types.add(Traced)
Box.type_mappings[Traced] = ArrayBox
Box.type_mappings.update(
    {kind: _new_box for kind, box in Box.type_mappings.items() if box is ArrayBox}
)
