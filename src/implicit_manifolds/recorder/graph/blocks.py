"""Dense linear algebra, each operation one node of a graph, with its derivatives as matrices."""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from typing import Any

import numpy as np

from implicit_manifolds.common.arrays import Array
from implicit_manifolds.common.caching import cached_property


class Block(ABC):
    """An operation Y = f(X) on stacks of matrices, evaluated at one point.

    Tangents and adjoints have an extra first axis, with one entry for each direction. The
    constructor raises ArithmeticError where f is undefined.
    """

    def __init__(self, *inputs: Any) -> None:
        try:
            self.results = self.compute(*inputs)
        except np.linalg.LinAlgError:
            raise ArithmeticError from None

    @abstractmethod
    def compute(self, *inputs: Any) -> Sequence[Any]:
        """Return the results f(X), and keep what the derivatives need."""

    @abstractmethod
    def forward(self, *tangents: Any) -> Sequence[Any]:
        """Return Df(X)[dX], for the tangents dX of the inputs."""

    @abstractmethod
    def reverse(self, *adjoints: Any) -> Sequence[Any]:
        """Return Df(X)ᵀ[W], for the adjoints W of the results."""

    @abstractmethod
    def second(self, adjoints: Sequence[Any], *tangents: Any) -> Sequence[Any]:
        """Return the derivative of Df(X)ᵀ[W] along dX, with the adjoints W held fixed."""


class ConstantProduct(Block):
    """C X, for a constant `matrix` C that is an array or a linear operator."""

    def __init__(self, matrix: Any, operand: Any) -> None:
        self._matrix = matrix
        super().__init__(operand)

    def compute(self, *inputs: Any) -> Sequence[Any]:
        return [np.asarray(self._matrix @ inputs[0], float)]

    def terms(self, operand: Array) -> Array:
        """Return √Σₖ (Cᵢₖ Xₖⱼ)², the size of each result's terms; or C X if C is not dense."""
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
    """Return `matrix` times each matrix of a stack, by one product."""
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
    """A B, where both factors vary."""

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
    """X = A⁻¹ B, with dX = A⁻¹ (dB − dA X)."""

    def compute(self, *inputs: Any) -> Sequence[Any]:
        self._a = inputs[0]
        self._x = np.linalg.solve(*inputs)
        return [self._x]

    def forward(self, *tangents: Any) -> Sequence[Any]:
        return [self._inverse @ (tangents[1] - tangents[0] @ self._x)]

    def reverse(self, *adjoints: Any) -> Sequence[Any]:
        dual = self._inverse.mT @ adjoints[0]
        return -dual @ self._x.mT, dual

    def second(self, adjoints: Sequence[Any], *tangents: Any) -> Sequence[Any]:
        dual = self._inverse.mT @ adjoints[0]
        (x_change,) = self.forward(*tangents)
        dual_change = -self._inverse.mT @ (tangents[0].mT @ dual)
        return -dual_change @ self._x.mT - dual @ x_change.mT, dual_change

    @cached_property
    def _inverse(self) -> Any:
        return np.linalg.inv(self._a)


class LogDeterminant(Block):
    """The sign of det A, and log |det A|, whose derivative is tr(A⁻¹ dA)."""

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
    """The eigenvalues λ and eigenvectors V of a symmetric matrix A.

    With E = Vᵀ dA V, dλ = diag(E) and dV = V (F ∘ E). The coupling is Fᵢⱼ = 1 / (λⱼ − λᵢ), or zero
    where the two eigenvalues are equal.
    """

    def compute(self, *inputs: Any) -> Sequence[Any]:
        values, self._vectors = np.linalg.eigh(inputs[0])
        gaps = _differences(values)
        resolution = 1e-13 * np.abs(values).max(axis=-1)[..., None, None]
        self._coupling = 1 / np.where(np.abs(gaps) > resolution, gaps, np.inf)
        self.has_tie = np.count_nonzero(self._coupling == 0) > values.size
        return values, self._vectors

    def forward(self, *tangents: Any) -> Sequence[Any]:
        rotated = self._vectors.mT @ tangents[0] @ self._vectors
        return np.diagonal(rotated, 0, -2, -1), self._vectors @ (self._coupling * rotated)

    def reverse(self, *adjoints: Any) -> Sequence[Any]:
        return [self._vectors @ self._core(adjoints) @ self._vectors.mT]

    def second(self, adjoints: Sequence[Any], *tangents: Any) -> Sequence[Any]:
        vectors, coupling, core = self._vectors, self._coupling, self._core(adjoints)
        value_changes, vector_changes = self.forward(*tangents)
        gap_term = coupling * _differences(value_changes) * (vectors.mT @ adjoints[1])
        change = vector_changes.mT @ adjoints[1] - gap_term
        return [
            (vector_changes @ core + vectors @ (coupling * change)) @ vectors.mT
            + vectors @ core @ vector_changes.mT
        ]

    def _core(self, adjoints: Sequence[Any]) -> Any:
        """Return diag(w) + F ∘ (Vᵀ W), for the adjoints w of λ and W of V."""
        diagonal = adjoints[0][..., None] * np.eye(adjoints[0].shape[-1])
        return diagonal + self._coupling * (self._vectors.mT @ adjoints[1])


def _differences(values: Any) -> Any:
    """Return the matrix with the entries values[j] − values[i]."""
    return values[..., None, :] - values[..., None]


class Cholesky(Block):
    """The factor L of a symmetric matrix A = L Lᵀ.

    dL = L Φ(L⁻¹ dA L⁻ᵀ), where Φ keeps the lower triangle and halves the diagonal.
    """

    def compute(self, *inputs: Any) -> Sequence[Any]:
        self._factor = np.linalg.cholesky(inputs[0])
        self._inverse = np.linalg.inv(self._factor)
        size = self._factor.shape[-1]
        self._lower = np.tri(size) - np.eye(size) / 2
        return [self._factor]

    def forward(self, *tangents: Any) -> Sequence[Any]:
        return [self._factor @ self._relative(tangents[0])]

    def reverse(self, *adjoints: Any) -> Sequence[Any]:
        return [self._inverse.mT @ (self._lower * (self._factor.mT @ adjoints[0])) @ self._inverse]

    def second(self, adjoints: Sequence[Any], *tangents: Any) -> Sequence[Any]:
        relative = self._relative(tangents[0])
        pulled = self._factor.mT @ adjoints[0]
        core = self._lower * pulled
        change = self._lower * (relative.mT @ pulled) - relative.mT @ core - core @ relative
        return [self._inverse.mT @ change @ self._inverse]

    def _relative(self, tangent: Any) -> Any:
        """Return L⁻¹ dL, for the tangent dA."""
        return self._lower * (self._inverse @ tangent @ self._inverse.mT)
