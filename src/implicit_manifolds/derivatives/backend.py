"""What an autodiff backend provides, and how to get one by name."""

import importlib
from collections.abc import Callable
from typing import Any, Protocol

from implicit_manifolds.arrays import Array, LinearMap, Shape
from implicit_manifolds.errors import InputError

BACKENDS = ("auto", "autograd", "jax", "torch", "differences")


class Backend(Protocol):
    """Derivatives of one function. Arguments and results are flat NumPy arrays."""

    def __init__(self, function: Callable[..., Any], shape: Shape) -> None: ...

    def value(self, x: Array) -> Any:
        """The function's result in its own shape."""

    def pullback(self, x: Array) -> LinearMap:
        """The map from a matrix of row weights S to S J."""

    def pushforward(self, x: Array) -> LinearMap:
        """The map from a vector v to J v."""

    def hessian(self, x: Array, weights: Array) -> LinearMap:
        """Products with the Hessian of `weights @ function`, all from one tape."""


def load_backend(name: str) -> type[Backend]:
    try:
        module = importlib.import_module(f"{__package__}.{name}_backend")
    except ImportError as error:
        raise InputError(
            f"backend={name!r} needs {name}: install implicit-manifolds with its [{name}] extra."
        ) from error
    backend: type[Backend] = getattr(module, f"{name.capitalize()}Backend")
    return backend
