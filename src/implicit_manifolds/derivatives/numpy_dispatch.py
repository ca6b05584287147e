"""Send plain NumPy calls on traced arrays to autograd's versions of them.

Autograd intercepts only ufuncs and methods. Under `np.concatenate` or `np.diff` a traced array
falls apart into an object array of traced numbers: right, but thousands of times slower. NumPy's
`__array_function__` protocol closes that gap. It acts only inside `dispatching()`.
"""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from typing import Any

import autograd.numpy as anp
import numpy as np
from autograd.core import primitive_vjps
from autograd.numpy.numpy_boxes import ArrayBox
from autograd.tracer import isbox

_is_active = ContextVar("is_active", default=False)


@contextmanager
def dispatching(active: bool) -> Iterator[None]:
    token = _is_active.set(active)
    try:
        yield
    finally:
        _is_active.reset(token)


def _diff(array: Any, n: int = 1, axis: int = -1, prepend: Any = None, append: Any = None) -> Any:
    """Autograd's own has neither `prepend` nor `append`."""
    edge = list(array.shape)
    edge[axis] = 1
    parts = [part for part in (prepend, array, append) if part is not None]
    array = anp.concatenate([p if anp.ndim(p) else p * np.ones(edge) for p in parts], axis)
    leading = (slice(None),) * (axis % array.ndim)
    for _ in range(n):
        array = array[(*leading, slice(1, None))] - array[(*leading, slice(None, -1))]
    return array


def _norm(array: Any, ord: Any = None, axis: Any = None, keepdims: bool = False) -> Any:
    """Autograd's own has no `keepdims`."""
    if ord is None or (ord == 2 and isinstance(axis, int)):
        return anp.sqrt(anp.sum(array * array, axis=axis, keepdims=keepdims))
    return anp.linalg.norm(array, ord, axis, **({"keepdims": True} if keepdims else {}))


_OWN: dict[Any, Callable[..., Any]] = {np.diff: _diff, np.linalg.norm: _norm}


def _counterpart(function: Any, args: tuple[Any, ...]) -> Any:
    if function in _OWN:
        return _OWN[function] if args and isbox(args[0]) else None
    namespace = {"numpy": anp, "numpy.linalg": anp.linalg}.get(function.__module__)
    found = getattr(namespace, function.__name__, None)
    if hasattr(found, "_is_autograd_primitive"):
        return found if found in primitive_vjps and any(map(isbox, args)) else None
    return None if found is function else found


def _array_function(
    _: Any, function: Any, types: Any, args: tuple[Any, ...], kwargs: dict[str, Any]
) -> Any:
    counterpart = _counterpart(function, args) if _is_active.get() else None
    return (counterpart or function._implementation)(*args, **kwargs)


if not hasattr(ArrayBox, "__array_function__"):
    ArrayBox.__array_function__ = _array_function
