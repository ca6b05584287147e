"""What all solvers of the saddle-point matrix share: its blocks, its scales and refinement."""

from abc import ABC, abstractmethod
from dataclasses import dataclass

import numpy as np

from implicit_manifolds.common.arrays import TINY, Array, LinearMap, Matrix, norm

#: On the diagonal, this holds a variable still or frees a row.
RIGID = 1e60
_MAX_REFINEMENTS = 8
_ACCURACY = 1e-8
_STALL = 0.9
_POOR = 1e-7


@dataclass(frozen=True)
class Blocks:
    """The matrix [[H, Jᵀ], [J, -D]]. D is the diagonal `dual`.

    H is the sum of `matrices`, of `products` and of the diagonal `primal`. Curvature below `floor`
    counts as none when the regularisation is sized.
    """

    matrices: tuple[Matrix, ...]
    products: tuple[LinearMap, ...]
    primal: Array
    jacobian: Matrix
    dual: Array
    floor: Array


class SaddleSolver(ABC):
    """Holds one factorisation at a time. Vectors have an entry for each variable and each row."""

    #: Multiplying by these makes the entries of a residual comparable.
    weights: Array

    @abstractmethod
    def load(self, blocks: Blocks) -> None: ...

    @abstractmethod
    def factorize(self, shift: Array) -> bool:
        """With `shift` added to H. False if H is not positive definite along the constraints."""

    @abstractmethod
    def estimate(self, rhs: Array) -> Array:
        """One solve with the regularised factors."""

    @abstractmethod
    def solve(self, rhs: Array, *, is_rough: bool = False) -> Array | None:
        """None if H turns out not to be positive definite along the constraints."""


class DirectSaddle(SaddleSolver):
    """Refines by conjugate residuals, which undo the regularisation of a few small pivots."""

    @abstractmethod
    def times(self, vector: Array) -> Array:
        """The product with the shifted matrix, which is not regularised."""

    def solve(self, rhs: Array, *, is_rough: bool = False) -> Array | None:
        if is_rough:
            return self.estimate(rhs)
        solution, error = self._refined(rhs)
        while error > _POOR and self.sharpen():
            solution, error = self._refined(rhs)
        return solution

    def sharpen(self) -> bool:
        """Change to a slower and more accurate factorisation, if there is one."""
        return False

    def _refined(self, rhs: Array) -> tuple[Array, float]:
        weights, solution = self.weights, self.estimate(rhs)
        residual = weights * (rhs - self.times(solution))
        whole, size = norm(weights * rhs) + TINY, norm(residual)
        past: list[tuple[Array, Array]] = []
        while size > _ACCURACY * whole and len(past) < _MAX_REFINEMENTS:
            change = self.estimate(residual / weights)
            image = weights * self.times(change)
            for old_change, old_image in past:
                overlap = image.dot(old_image)
                change, image = change - overlap * old_change, image - overlap * old_image
            length = norm(image) or np.inf
            change, image = change / length, image / length
            gain = image.dot(residual)
            residual = residual - gain * image
            if not (reached := norm(residual)) < _STALL * size:
                break
            solution, size = solution + gain * change, reached
            past.append((change, image))
        return solution, size / whole
