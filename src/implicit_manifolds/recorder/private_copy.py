"""A copy of a function that an autodiff library can trace without touching the user's data."""

import functools
import math
from collections.abc import Callable
from typing import Any

import autograd.numpy as anp
import numpy as np
from autograd.extend import defvjp, primitive
from autograd.tracer import getval

from implicit_manifolds.recorder.graph.operations import BY_UFUNC
from implicit_manifolds.recorder.graph.tape import Abort
from implicit_manifolds.recorder.sandbox import Sandbox


class PrivateCopy:
    """A callable copy of a function, with its own globals, cells and data.

    Args:
        function: The user's function of one array.
        is_for_autograd: Whether it calls autograd's NumPy in place of the real one.
        is_closed: Whether a call stops before it would use a library that may have effects.
        deadline: On the clock of `time.time`. Past it, copying raises TimeLimitError.
    """

    class StoppedError(Exception):
        """A call has stopped. The message names the line, and the reason."""

    def __init__(
        self,
        function: Callable[..., Any],
        *,
        is_for_autograd: bool = False,
        is_closed: bool = True,
        deadline: float = math.inf,
    ) -> None:
        stand_in = _autograd_stand_in if is_for_autograd else lambda value: value
        self._sandbox = Sandbox(stand_in, is_closed=is_closed, deadline=deadline)
        self._function = function

    def __call__(self, x: Any) -> Any:
        try:
            return self._sandbox(self._function)(x)
        except Abort as abort:
            raise self.StoppedError(*abort.args) from None

    @property
    def has_effects(self) -> bool:
        """Whether a call has printed, or changed anything that outlives it."""
        return self._sandbox.has_changed


def _autograd_stand_in(value: Any) -> Any:
    """Return autograd's version of a function of NumPy or scipy.special, and else the value."""
    name = getattr(value, "__name__", "")
    module = getattr(value, "__module__", None)
    if isinstance(value, np.ufunc):
        is_special = value.nin == 1 and value in BY_UFUNC and not hasattr(np, name)
        return _special(value) if is_special else value
    if module in ("numpy", "numpy.linalg") and not isinstance(value, type):
        return getattr(anp if module == "numpy" else anp.linalg, name, value)
    return value


@functools.cache
def _special(ufunc: Any) -> Callable[[Any], Any]:
    """Return a unary ufunc of scipy.special as an autograd primitive with two derivatives.

    This spares `autograd.scipy`, which takes half a second to import.
    """
    operation = BY_UFUNC[ufunc]
    (first,) = operation.first
    second = operation.second[0, 0]
    assert first is not None
    value = primitive(lambda a: ufunc(a))
    slope = primitive(lambda y, a: first(y, a))
    defvjp(value, lambda y, a: lambda g: g * slope(getval(y), a))
    defvjp(slope, None, lambda _, y, a: lambda g: g * second(y, a))
    return value
