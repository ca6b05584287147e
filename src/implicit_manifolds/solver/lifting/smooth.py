"""The smooth functions of a lifted problem, each of the user's variables and of its new ones."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from implicit_manifolds.common.arrays import Array, Indices, Matrix, dense, padded
from implicit_manifolds.derivatives.definition import Definition
from implicit_manifolds.derivatives.function import Function
from implicit_manifolds.linalg.hessian import Hessian
from implicit_manifolds.linalg.jacobian import Jacobian


class SmoothFunction(ABC):
    """A function of u with its Jacobian, and the Hessian of weightsᵀ value(u).

    Its definitions pass it the same array for as long as u is unchanged, so it may cache by
    identity.
    """

    #: Whether its Jacobian never changes.
    is_linear = False
    _last_point = np.zeros(0)

    @abstractmethod
    def value(self, u: Array) -> Array: ...

    @abstractmethod
    def jacobian(self, u: Array) -> Matrix | Jacobian: ...

    @abstractmethod
    def hessian(self, u: Array, weights: Array) -> Hessian: ...

    def as_rows(self, name: str, row_names: Sequence[str], start: Array) -> Definition:
        """Return its definition as rows, in its own variables."""
        point = self._same_point
        return Definition(
            name,
            lambda u: self.value(point(u)),
            self.jacobian(point(start)) if self.is_linear else lambda u: self.jacobian(point(u)),
            lambda u, weights: self.hessian(point(u), np.ravel(weights)),
            backend="differences",
            row_names=row_names,
        )

    def as_cost(self, name: str, columns: Indices) -> Definition:
        """Return its definition as a cost of all variables z, where u = z[columns]."""

        def point(z: Array) -> Array:
            return self._same_point(z[columns])

        def gradient(z: Array) -> Array:
            row: Any = self.jacobian(point(z))
            return padded(dense(row)[0], columns, z.size)

        return Definition(
            name,
            lambda z: self.value(point(z)),
            gradient,
            lambda z, weights: self.hessian(point(z), np.ravel(weights)).enlarged(columns, z.size),
            backend="differences",
            is_flat=True,
        )

    def _same_point(self, u: Array) -> Array:
        if not np.array_equal(u, self._last_point):
            self._last_point = u
        return self._last_point


class Unchanged(SmoothFunction):
    """One of the user's functions that needs no lifting."""

    def __init__(self, function: Function, *, has_limits: bool) -> None:
        self._function, self._has_limits = function, has_limits
        self.is_linear = function.given.is_linear

    def value(self, u: Array) -> Array:
        return self._function.value(u)

    def jacobian(self, u: Array) -> Matrix | Jacobian:
        return self._function.operator(u, is_rough=False, has_limits=self._has_limits)

    def hessian(self, u: Array, weights: Array) -> Hessian:
        return self._function.hessian(u, weights)


class Names(Sequence[str]):
    """Names for messages, each worked out when it is needed."""

    def __init__(self, name: Callable[[int], str], count: int) -> None:
        self._name, self._count = name, count

    def __len__(self) -> int:
        return self._count

    def __getitem__(self, index: Any) -> Any:
        return self._name(index)
