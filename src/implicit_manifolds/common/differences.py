"""The difference quotients of a function along one line."""

from collections.abc import Callable
from typing import Any

from implicit_manifolds.common.arrays import EPSILON

#: SciPy's names for forward, central and complex-step differences.
SCHEMES = ("2-point", "3-point", "cs")
#: The best steps for a function of unit scale that is computed to rounding.
FORWARD_STEP: float = EPSILON ** (1 / 2)
CENTRAL_STEP = EPSILON ** (1 / 3)

#: t ↦ f(x + t v). Its values may be numbers or arrays, and so may t.
Line = Callable[[Any], Any]


def forward_difference(line: Line, value: Any, step: Any) -> Any:
    """Return (f(h) − f(0)) / h = f'(0) + O(h), given the `value` f(0)."""
    return (line(step) - value) / step


def central_difference(line: Line, step: Any) -> Any:
    """Return (f(h) − f(−h)) / 2h = f'(0) + O(h²)."""
    return (line(step) - line(-step)) / (2 * step)


def one_sided_difference(line: Line, value: Any, step: Any) -> Any:
    """Return (4 f(h) − f(2h) − 3 f(0)) / 2h = f'(0) + O(h²), given the `value` f(0)."""
    return 2 * forward_difference(line, value, step) - forward_difference(line, value, 2 * step)


def second_difference(line: Line, value: Any, step: Any) -> Any:
    """Return f(h) + f(−h) − 2 f(0) = h² f''(0) + O(h⁴), given the `value` f(0)."""
    return line(step) + line(-step) - 2 * value
