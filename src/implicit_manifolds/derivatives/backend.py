"""What an autodiff backend provides, how to get one by name, and Jacobians from its passes."""

import functools
import importlib
import sys
from collections.abc import Callable
from typing import Any, Protocol

import numpy as np

from implicit_manifolds.common.arrays import Array, LinearMap, Matrix, Shape, unit_vector
from implicit_manifolds.errors import InputError, reraise_interruption
from implicit_manifolds.linalg.patterns import (
    PatternTracker,
    detect_pattern,
    is_sparse_enough,
)

BACKENDS = ("auto", "autograd", "jax", "torch", "differences")


class Passes(Protocol):
    """Products with the Jacobian J of one function, from either side."""

    def pullback(self, x: Array) -> LinearMap:
        """Return the map S ↦ S J(x), where each row of S weights the function's rows."""

    def pushforward(self, x: Array) -> LinearMap:
        """Return the map v ↦ J(x) v."""


class Backend(Passes, Protocol):
    """Derivatives of one function. Arguments and results are flat NumPy arrays."""

    def __init__(self, function: Callable[..., Any], shape: Shape) -> None: ...

    def argument(self, x: Array) -> Any:
        """Return a copy of x, in the shape and type that the function takes."""

    def plain_value(self, x: Array) -> Any:
        """Return the function's result in its own shape, by a call that is not traced."""

    def value(self, x: Array) -> Any:
        """Return the function's result by the quickest way, which may be compiled."""

    def hessian(self, x: Array, weights: Array) -> LinearMap:
        """Return the map v ↦ Σ wᵢ ∇²gᵢ(x) v, whose products all use one tape."""


@functools.cache
def load_backend(name: str) -> type[Backend]:
    """Import a backend's class. Raises InputError if its library is not installed."""
    name = "autograd" if name in ("auto", "differences") else name
    try:
        module = importlib.import_module(f"{__package__}.{name}_backend")
    except ImportError as error:
        raise InputError(
            f"backend={name!r} needs {name}: install implicit-manifolds with its [{name}] extra."
        ) from error
    backend: type[Backend] = getattr(module, f"{name.capitalize()}Backend")
    return backend


def is_jax_array(value: Any) -> bool:
    """Say whether a result is JAX's, without importing JAX."""
    if isinstance(value, list):
        return any(map(is_jax_array, value[:2]))
    return isinstance(value, getattr(sys.modules.get("jax"), "Array", ()))


# A Jacobian that is filled on a pattern must match one more pass to this share.
_VERIFY_TOLERANCE = 1e-10
_ROWS_PER_BATCH = 256
# A pass for a column costs about this many passes for a row.
_FORWARD_PASS = 2


def detect_tracker(backend: Passes, x: Array, rows: int) -> PatternTracker | None:
    """Return a tracker of the Jacobian's sparsity pattern, or None if it is not sparse.

    x should have no zeros or symmetry, which would hide entries.
    """
    pattern = detect_pattern(backend.pullback(x), (rows, x.size))
    return PatternTracker(pattern) if pattern is not None and is_sparse_enough(pattern) else None


class AutodiffJacobian:
    """Forms a Jacobian from passes.

    With a sparsity pattern it takes one pass for each colour. Without, it takes one for each row or
    for each column, whichever costs less.
    """

    def __init__(
        self,
        backend: Passes,
        rows: int,
        require_dense_fits: Callable[[], None],
        tracker: PatternTracker | None,
    ) -> None:
        self._backend, self._rows, self._require_dense_fits = backend, rows, require_dense_fits
        self._tracker = tracker
        self._has_forward = True

    def __call__(self, x: Array) -> Matrix:
        pullback = self._backend.pullback(x)
        if self._tracker is not None:
            matrix = self._tracker.matrix(
                pullback, lambda: self._backend.pushforward(x), _VERIFY_TOLERANCE
            )
            if matrix is not None:
                return matrix
            self._tracker = None
        self._require_dense_fits()
        if self._has_forward and self._rows > _FORWARD_PASS * (x.size + _FORWARD_PASS):
            try:
                push = self._backend.pushforward(x)
                return np.column_stack([push(unit_vector(x.size, i)) for i in range(x.size)])
            except Exception as error:  # it may need a second derivative that an operation lacks
                reraise_interruption(error)
                self._has_forward = False
        return self._row_by_row(pullback, x.size)

    def _row_by_row(self, pullback: LinearMap, columns: int) -> Array:
        rows = self._rows
        matrix = np.empty((rows, columns))
        for first in range(0, rows, _ROWS_PER_BATCH):
            count = min(_ROWS_PER_BATCH, rows - first)
            matrix[first : first + count] = pullback(np.eye(count, rows, first))
        return matrix
