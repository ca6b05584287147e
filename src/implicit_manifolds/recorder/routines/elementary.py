"""Any function of a few numbers as one operation of a graph, which then holds at every point."""

import itertools
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from implicit_manifolds.recorder.arrays import operand
from implicit_manifolds.recorder.graph.operations import Operation
from implicit_manifolds.recorder.primitives import applied, tape_of
from implicit_manifolds.recorder.scalars import Symbolic

#: From the order of the derivative in each operand, and then the operands, to that derivative.
Derivative = Callable[..., Any]

# Differences take steps of this share of each operand's scale, which leaves twelve digits.
_STEP = 1e-3
_STENCILS = {0: {0: 1.0}, 1: {-2: 1 / 12, -1: -2 / 3, 1: 2 / 3, 2: -1 / 12}}
_SECOND_STENCILS = {0: {0: 1.0}, 1: {-1: -0.5, 1: 0.5}, 2: {-1: 1.0, 0: -2.0, 1: 1.0}}


def elementary(
    key: Any,
    derivative: Derivative,
    operands: Sequence[Any],
    *,
    is_smooth: bool = True,
    knots: Any = None,
) -> Any:
    """Apply a function entry by entry. Calls with the same `key` share one operation."""
    operands = list(map(operand, operands))
    varies = tuple(isinstance(each, Symbolic) for each in operands)
    if not any(varies):
        return derivative((0,) * len(operands), *operands)

    def partial(*which: int) -> Callable[..., Any]:
        orders = tuple(which.count(index) for index in range(len(varies)))
        return lambda _, *at: derivative(orders, *np.broadcast_arrays(*at))

    def define(code: int) -> Operation:
        value, moving = partial(), [index for index, each in enumerate(varies) if each]
        first = tuple(partial(index) if each else None for index, each in enumerate(varies))
        pairs = itertools.combinations_with_replacement(moving, 2) if is_smooth else ()
        second = {pair: partial(*pair) for pair in pairs}
        return Operation(code, lambda *at: value(None, *at), first, second, knots)

    return applied(tape_of(*operands).operation((key, varies), define), *operands)


def by_differences(
    function: Callable[..., Any], scales: Callable[..., Sequence[Any]]
) -> Derivative:
    """Differentiate a function without a formula, which is smooth within the `scales`."""

    def derivative(orders: tuple[int, ...], *at: Any) -> Any:
        if not any(orders):
            return function(*at)
        steps, total = [_STEP * scale for scale in scales(*at)], 0.0
        stencils = _STENCILS if sum(orders) == 1 else _SECOND_STENCILS
        for terms in itertools.product(*(stencils[order].items() for order in orders)):
            moved = (
                each + shift * step for each, (shift, _), step in zip(at, terms, steps, strict=True)
            )
            total = total + np.prod([weight for _, weight in terms]) * function(*moved)
        for order, step in zip(orders, steps, strict=True):
            total = total / step**order
        return total

    return derivative
