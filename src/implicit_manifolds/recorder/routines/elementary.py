"""Any function of a few numbers as one operation of a graph, which then holds at every point."""

import functools
import itertools
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
from numpy.polynomial import polynomial

from implicit_manifolds.common.arrays import EPSILON, TINY, Array, Mask
from implicit_manifolds.errors import describe_error, reraise_interruption
from implicit_manifolds.recorder.arrays import operand
from implicit_manifolds.recorder.graph.operations import Operation
from implicit_manifolds.recorder.primitives import applied, tape_of
from implicit_manifolds.recorder.scalars import Symbolic

#: derivative(orders, *operands) is the partial derivative of these orders in the operands.
Derivative = Callable[..., Any]

# Differences begin with steps of this share of each operand's scale, which leaves twelve digits.
_STEP = 1e-3
# The steps shrink until the estimated relative error is below this.
_ACCURACY = 1e-8
# Each round divides them by this factor.
_SHRINK = 8
# After this many rounds, the best estimate so far is taken.
_MAX_SHRINKS = 12
_OFFSETS = np.arange(-2.0, 3.0)
# This turns the values at the offsets into the coefficients of a quartic.
_TO_QUARTIC = np.linalg.inv(np.vander(_OFFSETS, increasing=True))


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
    varies = tuple(isinstance(argument, Symbolic) for argument in operands)
    if not any(varies):
        return derivative((0,) * len(operands), *operands)

    tape = tape_of(*operands)
    errors = tape.rule_errors

    def partial(*which: int) -> Callable[..., Any]:
        orders = tuple(which.count(index) for index in range(len(varies)))

        def evaluate(_: Any, *at: Any) -> Any:
            try:
                return derivative(orders, *np.broadcast_arrays(*at))
            except Exception as error:
                reraise_interruption(error)
                if which:  # of a value, a plain call shows whether the error is real
                    errors.append(f"a derivative has failed with {describe_error(error)}")
                return np.full(np.broadcast(*at).shape, np.nan)

        return evaluate

    def define(code: int) -> Operation:
        value = partial()
        moving = [index for index, moves in enumerate(varies) if moves]
        first = tuple(partial(index) if moves else None for index, moves in enumerate(varies))
        # A function with kinks is linear in each operand between them, but has cross terms.
        pairs = itertools.combinations_with_replacement if is_smooth else itertools.combinations
        second = {pair: partial(*pair) for pair in pairs(moving, 2)}
        return Operation(code, lambda *at: value(None, *at), first, second, knots, is_smooth)

    return applied(tape.operation((key, varies), define), *operands)


def by_differences(
    function: Callable[..., Any], scales: Callable[..., Sequence[Any]]
) -> Derivative:
    """Return a function's derivatives by differences.

    `scales` gives, for each operand, the length over which the function is likely to be smooth.
    """

    def derivative(orders: tuple[int, ...], *at: Any) -> Any:
        if not any(orders):
            return function(*at)
        moved = next(index for index, order in enumerate(orders) if order)
        other_orders = (*orders[:moved], 0, *orders[moved + 1 :])

        def line(chosen: Mask, moves: Array) -> Any:
            points = [np.asarray(coordinate)[chosen] + 0 * moves for coordinate in at]
            points[moved] += moves
            return derivative(other_orders, *points)

        steps = _STEP * np.broadcast_to(scales(*at)[moved], np.shape(at[0]))
        return _adaptive_derivative(line, steps, orders[moved])

    return derivative


def _adaptive_derivative(line: Callable[[Mask, Array], Any], steps: Array, order: int) -> Array:
    """Return a derivative of each entry, from the quartic through five of its values.

    `line` gives the values of the chosen entries after each row of moves. The steps shrink until
    the quartic's last terms are negligible. Where one side is undefined, all five lie on the other.
    """
    best, least_error = np.full(steps.shape, np.nan), np.full(steps.shape, np.inf)
    is_open = np.ones(steps.shape, bool)
    for _ in range(_MAX_SHRINKS):
        step = steps[is_open]
        values, centres = _five_values(functools.partial(line, is_open), step)
        terms = _TO_QUARTIC @ (values - values[2])
        low_terms, high_terms = np.abs(terms[1:3]).sum(axis=0), np.abs(terms[3:]).sum(axis=0)
        rounding = 100 * EPSILON * np.abs(values).max(axis=0)
        # The terms of a Taylor series fall about geometrically.
        error = (high_terms / (low_terms + high_terms + TINY)) ** 2 + rounding / (
            low_terms + rounding + TINY
        )
        estimate = polynomial.polyval(-centres, polynomial.polyder(terms, order), tensor=False)
        is_better = error < least_error[is_open]
        best[is_open] = np.where(is_better, estimate / step**order, best[is_open])
        least_error[is_open] = np.fmin(error, least_error[is_open])
        is_open[is_open] = ~((error < _ACCURACY) | (high_terms < rounding))
        if not is_open.any():
            break
        steps = steps / _SHRINK
    return best


def _five_values(line: Callable[[Array], Any], step: Array) -> tuple[Array, Array]:
    """Return values a step apart, and the offset of the middle one, which is 0 if it can be."""
    values = line(_OFFSETS[:, None] * step)
    is_defined = np.isfinite(values)
    # The middle moves two steps away from an end that is undefined.
    centres = 2.0 * is_defined[-1] - 2.0 * is_defined[0]
    if centres.any():
        values = line((_OFFSETS[:, None] + centres) * step)
    return values, centres
