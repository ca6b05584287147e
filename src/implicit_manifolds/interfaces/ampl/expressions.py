"""The operators of an .nl file, as nodes on the recorder's tape.

A value is a weighted sum, as the flat list [node, weight, node, weight, ...]. So sums and constant
factors make no node until a nonlinear operator needs one. An operator may change its operands.

That rounds otherwise than AMPL does, which matters under a staircase such as `floor`. There the
exact operators are used, each of which makes a node.
"""

import functools
from collections.abc import Callable
from typing import Any

import numpy as np
from scipy import special

from implicit_manifolds.recorder.graph.operations import (
    BY_UFUNC,
    DIVIDE,
    MASK,
    POWER,
    PRODUCT,
    QUOTIENT,
    SIGNED_POWER,
    VARIABLE_POWER,
    Operation,
)
from implicit_manifolds.recorder.graph.tape import ONE, Tape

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
    42: np.log10,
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
    79: special.expit,
}
_OF_TWO = {22: np.less, 23: np.less_equal, 24: np.equal, 48: np.arctan2}
#: The operators that jump: mod, floor, ceil, the comparisons, div, round and trunc.
STAIRCASES = frozenset({4, 13, 14, 22, 23, 24, 28, 29, 30, 55, 57, 58})
REFUSED = {
    56: "precision",
    59: "count",
    60: "numberof",
    61: "numberof",
    62: "atleast",
    63: "atmost",
    65: "a symbolic if",
    66: "exactly",
    67: "not atleast",
    68: "not atmost",
    69: "not exactly",
    72: "implies",
    73: "iff",
    74: "alldiff",
    75: "not alldiff",
}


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
            54: (LISTED, lambda *all_: functools.reduce(_add, all_)),
            55: (2, lambda a, b: call(np.trunc, self._apply(DIVIDE, a, b))),
            57: (2, bind(self._to_places, np.rint)),
            58: (2, bind(self._to_places, np.trunc)),
            64: (LISTED, self._piecewise_linear),
            70: (LISTED, self._all),
            71: (LISTED, self._any),
            76: (2, self._power),
            78: (2, self._power),
            80: (2, self._signed_power),
            **{code: (1, bind(call, function)) for code, function in _FUNCTIONS.items()},
            **{code: (2, bind(call, function)) for code, function in _OF_TWO.items()},
        }
        exact = self.operators | {3: (2, bind(self._apply, DIVIDE))}
        exact |= dict.fromkeys((5, 76, 78), (2, self._exact_power))
        self.exact_operators: dict[int, tuple[int, Callable[..., Terms]]] = {
            code: (count, bind(self._exactly, function))
            for code, (count, function) in exact.items()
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
        """Make a new node for each of these sums."""
        flat = np.array([entry for terms in sums for entry in terms], dtype=float)
        counts = np.array([len(terms) // 2 for terms in sums], dtype=np.intp)
        first = self.tape.sums(counts, flat[::2].astype(np.int32), flat[1::2].copy())
        return range(first, first + len(sums))

    def shared(self, a: Terms) -> Terms:
        """Return the same value as one term, of which each use takes a copy."""
        return a if len(a) == 2 else [self.node(a), 1.0]

    def rounded(self, a: Terms) -> Terms:
        """Return the same value as a constant or one node, so that no later factor joins it."""
        return a if _is_constant(a) else [self.node(a), 1.0]

    def _exactly(self, function: Callable[..., Terms], *operands: Terms) -> Terms:
        return self.rounded(function(*operands))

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
        if _is_constant(a) and _is_constant(b):
            return self._apply(DIVIDE, a, b)
        return self._multiply(a, self._call(np.reciprocal, b))

    def _remainder(self, a: Terms, b: Terms) -> Terms:
        """Return the remainder with the sign of a, as C's fmod does."""
        size = self._call(np.absolute, b)
        signed = self._multiply(self._call(np.sign, a), size[:])
        turns = self._call(np.floor, self._apply(QUOTIENT, self._call(np.absolute, a), size))
        return self._subtract(a, self._multiply(turns, signed))

    def _to_places(self, rounding: Any, a: Terms, places: Terms) -> Terms:
        scale = self._exact_power([ONE, 10.0], places)
        return self._apply(DIVIDE, self._call(rounding, self._multiply(a, scale[:])), scale)

    def _piecewise_linear(self, *operands: Terms) -> Terms:
        """Return a term that is zero at zero, from alternating slopes and knots and an argument."""
        *constants, argument = operands
        if not all(map(_is_constant, constants)):
            raise ValueError
        numbers, argument = [each[1] for each in constants], self.shared(argument)
        total = _scaled(argument[:], numbers[0])
        for before, knot, after in zip(numbers[::2], numbers[1::2], numbers[2::2], strict=False):
            past = self._call(np.maximum, _add(argument[:], [ONE, -knot]), [ONE, 0.0])
            total = _add(total, _scaled(_add(past, [ONE, min(knot, 0.0)]), after - before))
        return total

    def _signed_power(self, a: Terms, b: Terms) -> Terms:
        if _is_constant(b):
            return self._apply(SIGNED_POWER, a, b)
        a = self.shared(a)
        size = self._apply(VARIABLE_POWER, self._call(np.absolute, a), b)
        return self._multiply(self._call(np.sign, a), size)

    def _exact_power(self, a: Terms, b: Terms) -> Terms:
        return self._power(a, b) if _is_constant(b) else self._apply(VARIABLE_POWER, a, b)

    def _power(self, a: Terms, b: Terms) -> Terms:
        if not _is_constant(b):
            return self._call(np.exp, self._multiply(b, self._call(np.log, a)))
        if b[1] == 1:
            return a
        return self._call(np.square, a) if b[1] == 2 else self._apply(POWER, a, b)

    def _largest(self, *operands: Terms) -> Terms:
        if (half := len(operands) // 2) == 0:
            return operands[0]
        first, second = self._largest(*operands[:half]), self._largest(*operands[half:])
        return self._call(np.maximum, first, second)

    def _not(self, a: Terms) -> Terms:
        return self._call(np.equal, a, [ONE, 0.0])

    def _all(self, *operands: Terms) -> Terms:
        return self._not(functools.reduce(_add, map(self._not, operands)))

    def _any(self, *operands: Terms) -> Terms:
        return self._not(self._all(*map(self._not, operands)))

    def _choose(self, condition: Terms, a: Terms, b: Terms) -> Terms:
        condition = self.shared(condition)
        return _add(self._apply(MASK, condition, a), self._apply(MASK, self._not(condition), b))
