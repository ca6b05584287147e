"""Dense linear algebra, each operation one node of a graph, with its derivatives as matrices."""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from typing import Any

import numpy as np

from implicit_manifolds.common.arrays import Array
from implicit_manifolds.common.caching import cached_property


class Block(ABC):
    """One operation at one point, on stacks of matrices. Derivatives have a first axis more."""

    def __init__(self, *inputs: Any) -> None:
        try:
            self.results = self.compute(*inputs)
        except np.linalg.LinAlgError:
            raise ArithmeticError from None

    @abstractmethod
    def compute(self, *inputs: Any) -> Sequence[Any]: ...

    @abstractmethod
    def forward(self, *tangents: Any) -> Sequence[Any]: ...

    @abstractmethod
    def reverse(self, *adjoints: Any) -> Sequence[Any]: ...

    @abstractmethod
    def second(self, adjoints: Sequence[Any], *tangents: Any) -> Sequence[Any]:
        """The change of `reverse` along the tangents."""


class ConstantProduct(Block):
    """`matrix @ X`, for an array or a linear operator."""

    def __init__(self, matrix: Any, operand: Any) -> None:
        self._matrix = matrix
        super().__init__(operand)

    def compute(self, *inputs: Any) -> Sequence[Any]:
        return [np.asarray(self._matrix @ inputs[0], float)]

    def terms(self, operand: Array) -> Array:
        """Return the size of the terms that add up to each result, as far as that is known."""
        if not isinstance(self._matrix, np.ndarray):
            return np.asarray(self.results[0])
        return np.asarray(np.sqrt(np.square(self._matrix) @ np.square(operand)))

    def forward(self, *tangents: Any) -> Sequence[Any]:
        return [_applied(self._matrix, tangents[0])]

    def reverse(self, *adjoints: Any) -> Sequence[Any]:
        return [_applied(self._matrix.T, adjoints[0])]

    def second(self, adjoints: Sequence[Any], *tangents: Any) -> Sequence[Any]:
        return [np.zeros_like(tangents[0])]


def _applied(matrix: Any, stack: Array) -> Array:
    """Multiply each matrix of a stack, in one product."""
    product = np.asarray(matrix @ stack.transpose(1, 0, 2).reshape(matrix.shape[1], -1))
    return product.reshape(-1, len(stack), stack.shape[2]).transpose(1, 0, 2)


class Gram(Block):
    """Xᵀ X, whose symmetry spares half of each derivative's products."""

    def compute(self, *inputs: Any) -> Sequence[Any]:
        self._x = inputs[0]
        return [self._x.mT @ self._x]

    def forward(self, *tangents: Any) -> Sequence[Any]:
        half = self._x.mT @ tangents[0]
        return [half + half.mT]

    def reverse(self, *adjoints: Any) -> Sequence[Any]:
        return [self._x @ (adjoints[0] + adjoints[0].mT)]

    def second(self, adjoints: Sequence[Any], *tangents: Any) -> Sequence[Any]:
        return [tangents[0] @ (adjoints[0] + adjoints[0].mT)]


class Product(Block):
    def compute(self, *inputs: Any) -> Sequence[Any]:
        self._a, self._b = inputs
        return [self._a @ self._b]

    def forward(self, *tangents: Any) -> Sequence[Any]:
        return [tangents[0] @ self._b + self._a @ tangents[1]]

    def reverse(self, *adjoints: Any) -> Sequence[Any]:
        return adjoints[0] @ self._b.mT, self._a.mT @ adjoints[0]

    def second(self, adjoints: Sequence[Any], *tangents: Any) -> Sequence[Any]:
        return adjoints[0] @ tangents[1].mT, tangents[0].mT @ adjoints[0]


class Solve(Block):
    def compute(self, *inputs: Any) -> Sequence[Any]:
        self._a, self._x = inputs[0], np.linalg.solve(*inputs)
        return [self._x]

    def forward(self, *tangents: Any) -> Sequence[Any]:
        return [self._inverse @ (tangents[1] - tangents[0] @ self._x)]

    def reverse(self, *adjoints: Any) -> Sequence[Any]:
        dual = self._inverse.mT @ adjoints[0]
        return -dual @ self._x.mT, dual

    def second(self, adjoints: Sequence[Any], *tangents: Any) -> Sequence[Any]:
        dual, (moved,) = self._inverse.mT @ adjoints[0], self.forward(*tangents)
        change = -self._inverse.mT @ (tangents[0].mT @ dual)
        return -change @ self._x.mT - dual @ moved.mT, change

    @cached_property
    def _inverse(self) -> Any:
        return np.linalg.inv(self._a)


class LogDeterminant(Block):
    """The sign, and the logarithm of the modulus."""

    def compute(self, *inputs: Any) -> Sequence[Any]:
        self._inverse = np.linalg.inv(inputs[0])
        return np.linalg.slogdet(inputs[0])

    def forward(self, *tangents: Any) -> Sequence[Any]:
        change = np.sum(self._inverse.mT * tangents[0], axis=(-2, -1))
        return np.zeros_like(change), change

    def reverse(self, *adjoints: Any) -> Sequence[Any]:
        return [adjoints[1][..., None, None] * self._inverse.mT]

    def second(self, adjoints: Sequence[Any], *tangents: Any) -> Sequence[Any]:
        return [-adjoints[1][..., None, None] * (self._inverse @ tangents[0] @ self._inverse).mT]


class Eigh(Block):
    """Of a matrix that is symmetric. Equal eigenvalues do not turn each other's vectors."""

    def compute(self, *inputs: Any) -> Sequence[Any]:
        values, self._vectors = np.linalg.eigh(inputs[0])
        gaps = _differences(values)
        resolution = 1e-13 * np.abs(values).max(axis=-1)[..., None, None]
        self._coupling = 1 / np.where(np.abs(gaps) > resolution, gaps, np.inf)
        self.has_tie = np.count_nonzero(self._coupling == 0) > values.size
        return values, self._vectors

    def forward(self, *tangents: Any) -> Sequence[Any]:
        turned = self._vectors.mT @ tangents[0] @ self._vectors
        return np.diagonal(turned, 0, -2, -1), self._vectors @ (self._coupling * turned)

    def reverse(self, *adjoints: Any) -> Sequence[Any]:
        return [self._vectors @ self._core(adjoints) @ self._vectors.mT]

    def second(self, adjoints: Sequence[Any], *tangents: Any) -> Sequence[Any]:
        vectors, coupling, core = self._vectors, self._coupling, self._core(adjoints)
        shifts, turns = self.forward(*tangents)
        change = turns.mT @ adjoints[1] - coupling * _differences(shifts) * (
            vectors.mT @ adjoints[1]
        )
        return [
            (turns @ core + vectors @ (coupling * change)) @ vectors.mT + vectors @ core @ turns.mT
        ]

    def _core(self, adjoints: Sequence[Any]) -> Any:
        diagonal = adjoints[0][..., None] * np.eye(adjoints[0].shape[-1])
        return diagonal + self._coupling * (self._vectors.mT @ adjoints[1])


def _differences(values: Any) -> Any:
    return values[..., None, :] - values[..., None]


class Cholesky(Block):
    """Of a matrix that is symmetric."""

    def compute(self, *inputs: Any) -> Sequence[Any]:
        self._factor = np.linalg.cholesky(inputs[0])
        self._inverse, size = np.linalg.inv(self._factor), self._factor.shape[-1]
        self._lower = np.tri(size) - np.eye(size) / 2
        return [self._factor]

    def forward(self, *tangents: Any) -> Sequence[Any]:
        return [self._factor @ self._relative(tangents[0])]

    def reverse(self, *adjoints: Any) -> Sequence[Any]:
        return [self._inverse.mT @ (self._lower * (self._factor.mT @ adjoints[0])) @ self._inverse]

    def second(self, adjoints: Sequence[Any], *tangents: Any) -> Sequence[Any]:
        relative, whole = self._relative(tangents[0]), self._factor.mT @ adjoints[0]
        core = self._lower * whole
        change = self._lower * (relative.mT @ whole) - relative.mT @ core - core @ relative
        return [self._inverse.mT @ change @ self._inverse]

    def _relative(self, tangent: Any) -> Any:
        return self._lower * (self._inverse @ tangent @ self._inverse.mT)
