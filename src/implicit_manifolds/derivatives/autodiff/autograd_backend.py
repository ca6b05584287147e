"""Derivatives of plain NumPy code, by autograd."""

from collections.abc import Callable
from typing import Any

import numpy as np
from autograd.tracer import getval

from implicit_manifolds.common.arrays import Array, LinearMap, Shape
from implicit_manifolds.derivatives.tracing.tape import Budget, Tape


class AutogradBackend:
    def __init__(self, function: Callable[..., Any], shape: Shape) -> None:
        self._function, self._shape = function, shape

    def argument(self, x: Array) -> Array:
        return x.reshape(self._shape).copy()

    def plain_value(self, x: Array) -> Any:
        return self._function(x.reshape(self._shape).copy())

    value = plain_value

    def record(self, x: Array, budget: Budget | None = None) -> Tape:
        return Tape(self._function, x.reshape(self._shape), budget)

    def pullback(self, x: Array) -> LinearMap:
        tape = self.record(x)
        shape = np.shape(tape.value)
        return lambda seeds: np.array([np.ravel(tape.pull(seed.reshape(shape))) for seed in seeds])

    def pushforward(self, x: Array) -> LinearMap:
        # Reverse mode twice: autograd's forward mode covers fewer functions.
        tape = self.record(x)
        transposed = Tape(tape.pull, np.zeros(np.shape(tape.value)))
        return lambda vector: np.ravel(transposed.pull(vector.reshape(self._shape)))

    def hessian(self, x: Array, weights: Array) -> LinearMap:
        def gradient(point: Any) -> Any:
            tape = Tape(self._function, point)
            return tape.pull(weights.reshape(np.shape(getval(tape.value))))

        outer = Tape(gradient, x.reshape(self._shape))
        return lambda vector: np.ravel(outer.pull(vector.reshape(self._shape)))
