"""Build a graph from the expression trees of a modelling language, with no recording.

A value is a weighted sum, as the flat list [node, weight, node, weight, ...]. Node 0 is the
constant 1, and variable i is node i + 1. So sums and constant factors make no node until a
nonlinear operator needs one. An operator may overwrite the lists that it is given.

Such sums round differently from the tree, which matters under a staircase such as `floor`. There
each operator should be applied `exactly`.
"""

import functools
from collections.abc import Callable
from typing import Any

import numpy as np

from implicit_manifolds.recorder.graph.function import Graph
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
# A sum of more terms than this is one node, and not a chain.
_LONGEST_CHAIN = 8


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
    """The operators of expression trees, which add nodes to one tape with this many variables."""

    ONE = ONE

    def __init__(self, variables: int) -> None:
        self._tape = Tape(variables)
        self._tape.lift_limits()

    def graphs(self, *outputs: list[Terms]) -> list[Graph]:
        """Return a graph for each list of values."""
        nodes = [np.array(self._nodes(sums)) for sums in outputs]
        return [Graph(self._tape, output_nodes) for output_nodes in nodes]

    add = staticmethod(_add)

    def exact_divide(self, a: Terms, b: Terms) -> Terms:
        """Return a / b by one division, where `divide` forms a · (1 / b)."""
        return self._apply(DIVIDE, a, b)

    def _node(self, a: Terms) -> int:
        """Return one node that has the value of a sum."""
        tape = self._tape
        if len(a) == 2:
            return int(a[0]) if a[1] == 1 else tape.linear(a[0], a[1], ONE, 0.0)
        if len(a) > 2 * _LONGEST_CHAIN:
            return self._nodes([a])[0]
        node = tape.linear(*a[:4])
        for index in range(4, len(a), 2):
            node = tape.linear(node, 1.0, a[index], a[index + 1])
        return node

    def _nodes(self, sums: list[Terms]) -> range:
        """Make a new node for each of these sums."""
        flat = np.array([entry for terms in sums for entry in terms], dtype=float)
        counts = np.array([len(terms) // 2 for terms in sums], dtype=np.intp)
        first = self._tape.sums(counts, flat[::2].astype(np.int32), flat[1::2].copy())
        return range(first, first + len(sums))

    def shared(self, a: Terms) -> Terms:
        """Return the same value as one term, so that using it twice does not repeat the sum."""
        return a if len(a) == 2 else [self._node(a), 1.0]

    def rounded(self, a: Terms) -> Terms:
        """Return the same value as a constant or one node, so that no later factor joins it."""
        return a if _is_constant(a) else [self._node(a), 1.0]

    def exactly(self, function: Callable[..., Terms], *operands: Terms) -> Terms:
        """Apply an operator, and round its result as the tree would."""
        return self.rounded(function(*operands))

    def _apply(self, operation: Operation, *operands: Terms) -> Terms:
        """Return an operation's node, or its value if all operands are constant."""
        if all(map(_is_constant, operands)):
            return [ONE, float(operation.value(*(np.float64(a[1]) for a in operands)))]
        return [self._tape.nonlinear(operation.code, *map(self._node, operands)), 1.0]

    def call(self, function: Any, *operands: Terms) -> Terms:
        """Apply a ufunc of NumPy or SciPy."""
        return self._apply(BY_UFUNC[function], *operands)

    def negative(self, a: Terms) -> Terms:
        # Nested differences would otherwise rescale one long list again and again.
        return _scaled(self.shared(a) if len(a) > 2 * _LONGEST_CHAIN else a, -1.0)

    def subtract(self, a: Terms, b: Terms) -> Terms:
        return _add(a, self.negative(b))

    def multiply(self, a: Terms, b: Terms) -> Terms:
        if len(a) == 2 and a[0] == ONE:
            a, b = b, a
        if len(b) == 2 and b[0] == ONE:
            return _scaled(self.shared(a) if len(a) > 2 * _LONGEST_CHAIN else a, b[1])
        a, b = self.shared(a), self.shared(b)
        return [self._tape.nonlinear(PRODUCT, a[0], b[0]), a[1] * b[1]]

    def divide(self, a: Terms, b: Terms) -> Terms:
        if _is_constant(a) and _is_constant(b):
            return self._apply(DIVIDE, a, b)
        return self.multiply(a, self.call(np.reciprocal, b))

    def remainder(self, a: Terms, b: Terms) -> Terms:
        """Return the remainder with the sign of a, as C's fmod does."""
        size = self.call(np.absolute, b)
        signed = self.multiply(self.call(np.sign, a), size[:])
        quotient = self.call(np.floor, self._apply(QUOTIENT, self.call(np.absolute, a), size))
        return self.subtract(a, self.multiply(quotient, signed))

    def to_places(self, rounding: Any, a: Terms, places: Terms) -> Terms:
        """Return rounding(a · 10ᵖ) / 10ᵖ, for p decimal places."""
        scale = self.exact_power([ONE, 10.0], places)
        return self._apply(DIVIDE, self.call(rounding, self.multiply(a, scale[:])), scale)

    def piecewise_linear(self, *operands: Terms) -> Terms:
        """Return the continuous piecewise linear f(u) with f(0) = 0.

        The operands are slope, knot, slope, ..., slope, u. Raises ValueError unless all but u are
        constant.
        """
        *constants, argument = operands
        if not all(map(_is_constant, constants)):
            raise ValueError
        numbers = [constant[1] for constant in constants]
        argument = self.shared(argument)
        total = _scaled(argument[:], numbers[0])
        for left_slope, knot, right_slope in zip(
            numbers[::2], numbers[1::2], numbers[2::2], strict=False
        ):
            excess = self.call(np.maximum, _add(argument[:], [ONE, -knot]), [ONE, 0.0])
            total = _add(
                total, _scaled(_add(excess, [ONE, min(knot, 0.0)]), right_slope - left_slope)
            )
        return total

    def signed_power(self, a: Terms, b: Terms) -> Terms:
        """Return sign(a) |a|ᵇ."""
        if _is_constant(b):
            return self._apply(SIGNED_POWER, a, b)
        a = self.shared(a)
        size = self._apply(VARIABLE_POWER, self.call(np.absolute, a), b)
        return self.multiply(self.call(np.sign, a), size)

    def exact_power(self, a: Terms, b: Terms) -> Terms:
        """Return aᵇ by one operation, where `power` forms exp(b log a) for a variable b."""
        return self.power(a, b) if _is_constant(b) else self._apply(VARIABLE_POWER, a, b)

    def power(self, a: Terms, b: Terms) -> Terms:
        if not _is_constant(b):
            return self.call(np.exp, self.multiply(b, self.call(np.log, a)))
        if b[1] == 1:
            return a
        return self.call(np.square, a) if b[1] == 2 else self._apply(POWER, a, b)

    def largest(self, *operands: Terms) -> Terms:
        """Return the maximum of the operands, as a balanced tree."""
        if (half := len(operands) // 2) == 0:
            return operands[0]
        first, second = self.largest(*operands[:half]), self.largest(*operands[half:])
        return self.call(np.maximum, first, second)

    def is_zero(self, a: Terms) -> Terms:
        return self.call(np.equal, a, [ONE, 0.0])

    def all_of(self, *operands: Terms) -> Terms:
        return self.is_zero(functools.reduce(_add, map(self.is_zero, operands)))

    def any_of(self, *operands: Terms) -> Terms:
        return self.is_zero(self.all_of(*map(self.is_zero, operands)))

    def choose(self, condition: Terms, a: Terms, b: Terms) -> Terms:
        """Return a where the condition is nonzero, and else b."""
        condition = self.shared(condition)
        return _add(self._apply(MASK, condition, a), self._apply(MASK, self.is_zero(condition), b))
