"""One interface over the dense, sparse and user-written factorisations."""

from abc import ABC, abstractmethod
from functools import cached_property
from typing import Any

import numpy as np

from implicit_manifolds.arrays import Array, Matrix, norm, with_entries

_MAX_REFINEMENTS = 5


class ScaledJacobian:
    """A = [J diag(a), -diag(b)], the Jacobian of g(x) - s along the curves of x and s.

    A Aᵀ = J diag(weights) Jᵀ + diag(shift). Without bounds or inequalities, `shift` is zero
    except where a solver asks for damping.
    """

    def __init__(self, jacobian: Matrix, speed: Array) -> None:
        self.jacobian, self.speed = jacobian, speed
        self.rows, self.variables = jacobian.shape
        self.slack_speed = speed[self.variables :]

    @property
    def weights(self) -> Array:
        return self.speed[: self.variables] ** 2

    @property
    def shift(self) -> Array:
        return self.slack_speed**2

    @cached_property
    def scaled(self) -> Matrix:
        """J diag(a), dense or sparse as J is."""
        speed = self.speed[: self.variables]
        if isinstance(self.jacobian, np.ndarray):
            return self.jacobian * speed
        return with_entries(self.jacobian, self.jacobian.data * speed[self.jacobian.indices])

    def times(self, vector: Array) -> Array:
        n = self.variables
        return self.scaled @ vector[:n] - self.slack_speed * vector[n:]

    def transpose_times(self, rows: Array) -> Array:
        return np.concatenate([self._transposed.dot(rows), -self.slack_speed * rows])

    @cached_property
    def _transposed(self) -> Any:
        return self.scaled.T


class Factorization(ABC):
    """Solves with A Aᵀ. A subclass writes `solve`; the rest follows from it."""

    #: Whether one projection is good to rounding, so that `split` need not refine it.
    is_accurate = False

    def __init__(self, matrix: ScaledJacobian) -> None:
        self.matrix = matrix

    @abstractmethod
    def solve(self, rhs: Array) -> Array:
        """A solution y of A Aᵀ y = rhs. Where rows are redundant, any solution will do."""

    @property
    def rank(self) -> int:
        """The rank of A. Override it if rows can be redundant."""
        return self.matrix.rows

    def min_norm(self, rhs: Array) -> Array:
        """The shortest v with A v = rhs."""
        return self.matrix.transpose_times(self.solve(rhs))

    def project(self, vector: Array) -> Array:
        """The part of `vector` in the null space of A, without refinement."""
        return vector - self.min_norm(self.matrix.times(vector))

    def split(self, vector: Array) -> tuple[Array, Array]:
        """(v, y) with vector = v + Aᵀ y and A v = 0."""
        coefficients, last = np.zeros(self.matrix.rows), norm(vector)
        for _ in range(_MAX_REFINEMENTS):
            correction = self.solve(self.matrix.times(vector))
            normal = self.matrix.transpose_times(correction)
            vector, coefficients = vector - normal, coefficients + correction
            if self.is_accurate or (size := norm(normal)) <= 1e-8 * last or size > 1.5 * last:
                break
        return vector, coefficients


def inverse_lengths(squared_lengths: Array) -> Array:
    """Factors that give each row unit length; zero for a row that is zero."""
    return 1 / np.sqrt(np.where(squared_lengths > 1e-290, squared_lengths, np.inf))
