"""JAX's float64, which is on for our calls alone."""

import contextlib
from collections.abc import Callable, Iterator
from contextvars import ContextVar
from typing import Any

from implicit_manifolds.common.extras import import_extra

_scope: ContextVar[contextlib.ExitStack | None] = ContextVar("precision scope", default=None)


@contextlib.contextmanager
def precision_scope() -> Iterator[None]:
    """Mark a call of the library. Once float64 is needed in it, it stays on until the call ends."""
    with contextlib.ExitStack() as scope:
        scope.callback(_scope.reset, _scope.set(scope))
        yield


def double_precision() -> Any:
    """Return a context in which JAX computes in float64."""
    jax = import_extra("jax", "jax")
    if not jax.config.jax_enable_x64 and (scope := _scope.get()) is not None:
        # While compiled code holds a NumPy array, JAX reuses its conversion in either precision.
        jax.clear_caches()
        scope.callback(jax.clear_caches)
        scope.enter_context(jax.enable_x64(True))
    return jax.enable_x64(True)


def in_double_precision(function: Callable[..., Any]) -> Callable[..., Any]:
    """Return the function, to be called with JAX's float64."""

    def call(*arguments: Any) -> Any:
        with double_precision():
            return function(*arguments)

    return call
