"""Derivatives by JAX, compiled and in double precision."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from implicit_manifolds.common.arrays import Array, LinearMap, Shape
from implicit_manifolds.derivatives.precision import double_precision


class JaxBackend:
    """The `Backend` for functions that are written with `jax.numpy`."""

    def __init__(self, function: Callable[..., Any], shape: Shape) -> None:
        self._function, self._shape = function, shape

        def value(x: Any) -> Any:
            return jnp.asarray(function(x.reshape(shape)), dtype=float)

        def flat(x: Any) -> Any:
            return value(x).ravel()

        def pull(x: Any, seeds: Any) -> Any:
            return jax.vmap(jax.vjp(flat, x)[1])(seeds)[0]

        def push(x: Any, vector: Any) -> Any:
            return jax.jvp(flat, (x,), (vector,))[1]

        def hessian_product(x: Any, weights: Any, vector: Any) -> Any:
            return jax.jvp(jax.grad(lambda y: weights @ flat(y)), (x,), (vector,))[1]

        self._value, self._pull = _Compiled(value), _Compiled(pull)
        self._push, self._hessian_product = _Compiled(push), _Compiled(hessian_product)

    def argument(self, x: Array) -> Any:
        with double_precision():
            return jnp.array(x.reshape(self._shape))

    def plain_value(self, x: Array) -> Any:
        with double_precision():
            return self._function(self.argument(x))

    def value(self, x: Array) -> Any:
        return self._value(x)

    def pullback(self, x: Array) -> LinearMap:
        return lambda seeds: self._pull(x, seeds)

    def pushforward(self, x: Array) -> LinearMap:
        return lambda vector: self._push(x, vector)

    def hessian(self, x: Array, weights: Array) -> LinearMap:
        return lambda vector: self._hessian_product(x, weights, vector)


class _Compiled:
    """A jitted function that runs uncompiled if it turns out to branch on values."""

    def __init__(self, function: Callable[..., Any]) -> None:
        self._plain = function
        self._run: Callable[..., Any] = jax.jit(function)

    def __call__(self, *arguments: Array) -> Array:
        with double_precision():
            try:
                return np.array(self._run(*arguments))
            except (jax.errors.JAXTypeError, jax.errors.JAXIndexError):
                self._run = lambda *arrays: self._plain(*map(jnp.asarray, arrays))
                return np.array(self._run(*arguments))
