"""Derivatives of plain NumPy code, by autograd."""

from collections.abc import Callable
from typing import Any

import autograd.numpy as anp
import numpy as np
from autograd.core import make_vjp
from autograd.tracer import isbox

from implicit_manifolds.arrays import Array, LinearMap, Shape
from implicit_manifolds.derivatives.numpy_dispatch import dispatching

# Past this size, differences are quicker than a tape of single numbers.
_MAX_LOOSE_ENTRIES = 500


class AutogradBackend:
    def __init__(self, function: Callable[..., Any], shape: Shape) -> None:
        self._function = function
        self._shape = shape
        self.dispatches = True

    def value(self, x: Array) -> Any:
        return self._function(x.reshape(self._shape).copy())

    def pullback(self, x: Array) -> LinearMap:
        vjp, value = make_vjp(self._traced, x.reshape(self._shape))
        shape = np.shape(value)
        return lambda seeds: np.array([np.ravel(vjp(seed.reshape(shape))) for seed in seeds])

    def pushforward(self, x: Array) -> LinearMap:
        # Reverse mode twice: autograd's forward mode covers fewer functions.
        vjp, value = make_vjp(self._traced, x.reshape(self._shape))
        jvp, _ = make_vjp(lambda seed: _tied(vjp(seed), seed), np.zeros(np.shape(value)))
        return lambda vector: np.ravel(jvp(vector.reshape(self._shape)))

    def hessian(self, x: Array, weights: Array) -> LinearMap:
        def gradient(point: Any) -> Any:
            vjp, value = make_vjp(self._traced, point)
            return _tied(vjp(weights.reshape(anp.shape(value))), point)

        product, _ = make_vjp(gradient, x.reshape(self._shape))
        return lambda vector: np.ravel(product(vector.reshape(self._shape)))

    def _traced(self, point: Any) -> Any:
        with dispatching(self.dispatches):
            result = self._function(point)
        if isinstance(result, np.ndarray) and result.dtype == object:
            if result.size > _MAX_LOOSE_ENTRIES:
                raise TypeError("np.array, np.r_ or the like splits it into single numbers")
            result = result.tolist()  # np.array([...]) hides traced numbers in an object array
        return _tied(anp.array(result) if isinstance(result, list | tuple) else result, point)


def _tied(result: Any, argument: Any) -> Any:
    """Keep a constant result on the argument's tape, where autograd would warn about it."""
    if isbox(result) and result._trace == argument._trace:
        return result
    return result + 0.0 * anp.sum(argument)
