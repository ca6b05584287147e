"""The operators of an .nl file, as nodes on the recorder's tape.

A value is a weighted sum, as the flat list [node, weight, node, weight, ...]. So sums and constant
factors make no node until a nonlinear operator needs one. An operator may change its operands.
"""

import functools
import math
from collections.abc import Callable
from typing import Any

import numpy as np

from implicit_manifolds.graph.operations import (
    BY_UFUNC,
    MASK,
    POWER,
    PRODUCT,
    Operation,
)
from implicit_manifolds.graph.tape import ONE, Tape

Terms = list[Any]
#: The count of operands of an operator whose next line gives it.
LISTED = -1
# A sum of more terms than this is one node, and not a chain.
_LONGEST_CHAIN = 8

_FUNCTIONS = {
    13: np.floor,
    14: np.ceil,
    15: np.absolute,
    37: np.tanh,
    38: np.tan,
    39: np.sqrt,
    40: np.sinh,
    41: np.sin,
    43: np.log,
    44: np.exp,
    45: np.cosh,
    46: np.cos,
    47: np.arctanh,
    49: np.arctan,
    50: np.arcsinh,
    51: np.arcsin,
    52: np.arccosh,
    53: np.arccos,
    77: np.square,
}
_OF_TWO = {22: np.less, 23: np.less_equal, 24: np.equal, 48: np.arctan2}


def _is_constant(a: Terms) -> bool:
    return len(a) == 2 and a[0] == ONE


def _scaled(a: Terms, factor: float) -> Terms:
    if len(a) == 2:
        return [a[0], a[1] * factor]
    a[1::2] = [weight * factor for weight in a[1::2]]
    return a


def _add(a: Terms, b: Terms) -> Terms:
    if len(a) < len(b):
        a, b = b, a
    if len(a) == 2 and a[0] == b[0]:
        return [a[0], a[1] + b[1]]
    a += b
    return a


class Expressions:
    """`operators` has each opcode's count of operands, and its function of them."""

    def __init__(self, variables: int) -> None:
        self.tape = Tape(variables)
        self.tape.lift_limits()
        call, bind = self._call, functools.partial
        self.operators: dict[int, tuple[int, Callable[..., Terms]]] = {
            0: (2, _add),
            1: (2, self._subtract),
            2: (2, self._multiply),
            3: (2, self._divide),
            4: (2, self._remainder),
            5: (2, self._power),
            6: (2, lambda a, b: call(np.maximum, self._subtract(a, b), [ONE, 0.0])),
            11: (LISTED, lambda *all_: self._negative(self._largest(*map(self._negative, all_)))),
            12: (LISTED, self._largest),
            16: (1, self._negative),
            20: (2, self._any),
            21: (2, self._all),
            28: (2, lambda a, b: call(np.less_equal, b, a)),
            29: (2, lambda a, b: call(np.less, b, a)),
            30: (2, lambda a, b: self._not(call(np.equal, a, b))),
            34: (1, self._not),
            35: (3, self._choose),
            42: (1, lambda a: _scaled(call(np.log, a), 1 / math.log(10))),
            54: (LISTED, lambda *all_: functools.reduce(_add, all_)),
            55: (2, lambda a, b: call(np.trunc, self._divide(a, b))),
            70: (LISTED, self._all),
            71: (LISTED, self._any),
            76: (2, self._power),
            78: (2, self._power),
            **{code: (1, bind(call, function)) for code, function in _FUNCTIONS.items()},
            **{code: (2, bind(call, function)) for code, function in _OF_TWO.items()},
        }

    def node(self, a: Terms) -> int:
        tape = self.tape
        if len(a) == 2:
            return int(a[0]) if a[1] == 1 else tape.linear(a[0], a[1], ONE, 0.0)
        if len(a) > 2 * _LONGEST_CHAIN:
            return self.nodes([a])[0]
        node = tape.linear(*a[:4])
        for index in range(4, len(a), 2):
            node = tape.linear(node, 1.0, a[index], a[index + 1])
        return node

    def nodes(self, sums: list[Terms]) -> range:
        """A new one for each."""
        flat = np.array([entry for terms in sums for entry in terms], dtype=float)
        counts = np.array([len(terms) // 2 for terms in sums], dtype=np.intp)
        first = self.tape.sums(counts, flat[::2].astype(np.int32), flat[1::2].copy())
        return range(first, first + len(sums))

    def shared(self, a: Terms) -> Terms:
        """The same value as one term, of which each use takes a copy."""
        return a if len(a) == 2 else [self.node(a), 1.0]

    def _apply(self, operation: Operation, *operands: Terms) -> Terms:
        if all(map(_is_constant, operands)):
            return [ONE, float(operation.value(*(np.float64(a[1]) for a in operands)))]
        return [self.tape.nonlinear(operation.code, *map(self.node, operands)), 1.0]

    def _call(self, function: Any, *operands: Terms) -> Terms:
        return self._apply(BY_UFUNC[function], *operands)

    def _negative(self, a: Terms) -> Terms:
        # Nested differences would otherwise rescale one long list again and again.
        return _scaled(self.shared(a) if len(a) > 2 * _LONGEST_CHAIN else a, -1.0)

    def _subtract(self, a: Terms, b: Terms) -> Terms:
        return _add(a, self._negative(b))

    def _multiply(self, a: Terms, b: Terms) -> Terms:
        if len(a) == 2 and a[0] == ONE:
            a, b = b, a
        if len(b) == 2 and b[0] == ONE:
            return _scaled(self.shared(a) if len(a) > 2 * _LONGEST_CHAIN else a, b[1])
        a, b = self.shared(a), self.shared(b)
        return [self.tape.nonlinear(PRODUCT, a[0], b[0]), a[1] * b[1]]

    def _divide(self, a: Terms, b: Terms) -> Terms:
        return self._multiply(a, self._call(np.reciprocal, b))

    def _remainder(self, a: Terms, b: Terms) -> Terms:
        a, b = self.shared(a), self.shared(b)
        return self._subtract(a[:], self._multiply(self._call(np.trunc, self._divide(a, b)), b))

    def _power(self, a: Terms, b: Terms) -> Terms:
        if not _is_constant(b):
            return self._call(np.exp, self._multiply(b, self._call(np.log, a)))
        if b[1] == 1:
            return a
        return self._call(np.square, a) if b[1] == 2 else self._apply(POWER, a, b)

    def _largest(self, *operands: Terms) -> Terms:
        return functools.reduce(functools.partial(self._call, np.maximum), operands)

    def _not(self, a: Terms) -> Terms:
        return self._call(np.equal, a, [ONE, 0.0])

    def _all(self, *operands: Terms) -> Terms:
        return self._not(functools.reduce(_add, map(self._not, operands)))

    def _any(self, *operands: Terms) -> Terms:
        return self._not(self._all(*map(self._not, operands)))

    def _choose(self, condition: Terms, a: Terms, b: Terms) -> Terms:
        condition = self.shared(condition)
        return _add(self._apply(MASK, condition, a), self._apply(MASK, self._not(condition), b))
