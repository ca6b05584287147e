"""What an autodiff backend provides, and how to get one by name."""

import gc
import importlib
import sys
import weakref
from collections.abc import Callable
from typing import Any, Protocol

from implicit_manifolds.common.arrays import Array, LinearMap, Shape
from implicit_manifolds.errors import InputError

BACKENDS = ("auto", "autograd", "jax", "torch", "differences")


class Passes(Protocol):
    def pullback(self, x: Array) -> LinearMap:
        """The map from a matrix of row weights S to S J."""

    def pushforward(self, x: Array) -> LinearMap:
        """The map from a vector v to J v."""


class Backend(Passes, Protocol):
    """Derivatives of one function. Arguments and results are flat NumPy arrays."""

    def __init__(self, function: Callable[..., Any], shape: Shape) -> None: ...

    def argument(self, x: Array) -> Any:
        """A copy of x, as the function takes it."""

    def plain_value(self, x: Array) -> Any:
        """The function's result in its own shape, by a call that is not traced."""

    def value(self, x: Array) -> Any:
        """The same, by the quickest way."""

    def hessian(self, x: Array, weights: Array) -> LinearMap:
        """Products with the Hessian of `weights @ function`, all from one tape."""


def load_backend(name: str) -> type[Backend]:
    name = "autograd" if name in ("auto", "differences") else name
    try:
        module = importlib.import_module(f"{__package__}.{name}_backend")
    except ImportError as error:
        raise InputError(
            f"backend={name!r} needs {name}: install implicit-manifolds with its [{name}] extra."
        ) from error
    backend: type[Backend] = getattr(module, f"{name.capitalize()}Backend")
    return backend


def watched_call(function: Callable[..., Any], argument: Callable[[], Any]) -> tuple[Any, bool]:
    """The result of a plain call, and whether the function held on to it or to its argument."""
    given = argument()
    reference, result, unheld = weakref.ref(given), function(given), object()
    is_passed_through = result is given or getattr(result, "base", None) is given
    del given
    if reference() is not None:
        gc.collect(1)  # a closure in a cycle, as solve_ivp makes, holds it only until now
    # A Python float may be a literal, which its code holds.
    is_result_held = type(result) not in (float, int) and (
        sys.getrefcount(result) > sys.getrefcount(unheld)
    )
    return result, is_result_held or (reference() is not None and not is_passed_through)


def is_jax_array(value: Any) -> bool:
    if isinstance(value, list):
        return any(map(is_jax_array, value[:2]))
    return "jax" in sys.modules and isinstance(value, sys.modules["jax"].Array)
