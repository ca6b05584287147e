"""Solves with A Aᵀ, for the Jacobian A along the curves: the interface of all factorisations.

The block QR of Silmore and Swan's section 4.1 is diagonal on the curves, and so reduces to scaling
the Jacobian's columns by their speeds. `choice` picks among the kinds in the `_factors` modules.
"""

from abc import ABC, abstractmethod
from typing import Any

import numpy as np

from implicit_manifolds.common.arrays import (
    CACHED_ENTRIES,
    Array,
    Matrix,
    column_blocks,
    dense,
    dot,
    norm,
    unit_vector,
    with_entries,
)
from implicit_manifolds.common.caching import cached_property
from implicit_manifolds.common.naming import published
from implicit_manifolds.linalg.jacobian import Jacobian, as_jacobian

# An inaccurate projection is applied up to this many times in all.
_MAX_REFINEMENTS = 4


@published("extend")
class ScaledJacobian:
    """A = [J diag(a), -diag(b)], the Jacobian of g(x) - s along the curves of x and s.

    A `Factorization` solves with A Aᵀ = J diag(weights) Jᵀ + diag(shift).

    Args:
        jacobian: J, with a row for each entry of c and then of d, and a column for each variable.
        speed: The speeds (a, b) of the variables and the slacks, or a alone if no row has a slack.
        rank_tolerance: Singular values below this share of the largest count as zero.

    Attributes:
        jacobian: J, as a dense array or a CSR matrix.
        weights: a², with an entry for each variable.
        shift: b², with an entry for each row. It is zero for an equality.
        point: Where J was taken, in the user's form. It is set for a subclass's `factorize`.
    """

    point: Any = None
    rank_tolerance = 1e-10

    def __init__(
        self, jacobian: Matrix | Jacobian, speed: Array, rank_tolerance: float = 1e-10
    ) -> None:
        self.operator = as_jacobian(jacobian)
        self.speed, self.rank_tolerance = speed, rank_tolerance
        self.rows, self.variables = self.operator.shape
        self.slack_speed = speed[self.variables :]
        is_small = self.rows <= 2 or self.rows * self.variables <= CACHED_ENTRIES
        self._is_worth_forming = is_small and self.operator.is_dense

    def __getstate__(self) -> dict[str, Any]:
        """Store J as a matrix, since the operator may hold the user's functions."""
        kept = {name: value for name, value in vars(self).items() if name != "operator"}
        return kept | {"jacobian": self.jacobian}

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(state, operator=as_jacobian(state["jacobian"]))

    @cached_property
    def jacobian(self) -> Matrix:
        """J as a dense or sparse matrix."""
        return self.operator.matrix

    @property
    def weights(self) -> Array:
        """a², the squared speed of each variable."""
        return self.speed[: self.variables] ** 2

    @property
    def shift(self) -> Array:
        """b², the squared speed of each row's slack, or zero if it has none."""
        return self.slack_speed**2 if self.slack_speed.size else np.zeros(self.rows)

    @cached_property
    def is_unscaled(self) -> bool:
        """Whether A Aᵀ is J Jᵀ."""
        return bool((self.speed[: self.variables] == 1).all() and not self.slack_speed.any())

    @cached_property
    def scaled(self) -> Matrix:
        """J diag(a), dense or sparse as J is."""
        if isinstance(self.jacobian, np.ndarray):
            return self.full[:, : self.variables]
        return with_entries(self.jacobian, self.jacobian.data * self.speed[self.jacobian.indices])

    @cached_property
    def full(self) -> Array:
        """A itself, as a dense array."""
        jacobian, n = dense(self.operator.matrix), self.variables
        if not self.slack_speed.size:
            return jacobian * self.speed
        matrix = np.zeros((self.rows, self.speed.size))
        np.multiply(jacobian, self.speed[:n], out=matrix[:, :n])
        matrix.ravel()[n :: self.speed.size + 1] = -self.slack_speed  # the diagonal of the slacks
        return matrix

    def gram(self) -> Array:
        """Return A Aᵀ as a dense array."""
        if self._is_worth_forming:
            return dot(self.full, self.full.T)
        gram = np.diag(self.shift)
        if not self.operator.is_dense:
            for row in range(self.rows):
                gram[row] = self.times(self.transpose_times(unit_vector(self.rows, row)))
            return gram
        jacobian, weights = dense(self.jacobian), self.weights
        for columns in column_blocks(jacobian):
            gram += (jacobian[:, columns] * weights[columns]) @ jacobian[:, columns].T
        return gram

    def times(self, vector: Array) -> Array:
        """Return A v."""
        if self._is_worth_forming:
            return dot(self.full, vector)
        if self.is_unscaled:
            return self.operator.times(vector[: self.variables])
        scaled = self.speed * vector
        product = self.operator.times(scaled[: self.variables])
        return product - scaled[self.variables :] if self.slack_speed.size else product

    def transpose_times(self, weights: Array) -> Array:
        """Return Aᵀ y, as a new array."""
        if self._is_worth_forming:
            return dot(weights, self.full)
        product = self.operator.transpose_times(weights)
        if not self.slack_speed.size:
            return product * self.speed
        product = np.concatenate([product, -weights])
        product *= self.speed
        return product


@published("extend")
class Factorization(ABC):
    """Solves with A Aᵀ = J diag(weights) Jᵀ + diag(shift), for a `ScaledJacobian` A.

    A subclass writes `solve`, and `rank` if rows can be redundant. The rest follows from them.

    Args:
        matrix: A, which gives `jacobian`, `weights`, `shift` and `point`.

    Attributes:
        matrix: A, as it was given.
        rank: The rank of A. The default is its number of rows.
    """

    #: Whether one projection is good to rounding, so that `split` need not refine it.
    is_accurate = False

    def __init__(self, matrix: ScaledJacobian) -> None:
        self.matrix = matrix

    @abstractmethod
    def solve(self, rhs: Array) -> Array:
        """Solve A Aᵀ y = rhs.

        Args:
            rhs: A flat array with an entry for each row.

        Returns:
            y, in the same shape. Where rows are redundant, any solution will do.
        """

    @property
    def rank(self) -> int:
        """The rank of A. Override it if rows can be redundant."""
        return self.matrix.rows

    def min_norm(self, rhs: Array) -> Array:
        """Return Aᵀ (A Aᵀ)⁻¹ rhs, the shortest v with A v = rhs."""
        return self.matrix.transpose_times(self.solve(rhs))

    def for_trials(self) -> "Factorization":
        """Return a version that may solve poorly rather than slowly, for callers that check."""
        return self

    def correction(self, rhs: Array) -> Array:
        """Return `min_norm` for an iteration that corrects its own errors, and needs few digits."""
        return self.min_norm(rhs)

    def project(self, vector: Array) -> Array:
        """Return v - Aᵀ (A Aᵀ)⁻¹ A v, without refinement."""
        normal = self.min_norm(self.matrix.times(vector))
        return np.subtract(vector, normal, out=normal)

    def split(self, vector: Array) -> tuple[Array, Array]:
        """Return (v, y) with vector = v + Aᵀ y and A v = 0."""
        coefficients = self.solve(self.matrix.times(vector))
        normal = self.matrix.transpose_times(coefficients)
        tangent = vector - normal
        if self.is_accurate:
            return tangent, coefficients
        for _ in range(_MAX_REFINEMENTS - 1):
            if norm(normal) <= 1e-8 * norm(vector):
                break
            change = self.solve(self.matrix.times(tangent))
            normal = self.matrix.transpose_times(change)
            tangent, coefficients = tangent - normal, coefficients + change
        return tangent, coefficients

    # A set may fall into parts that share no variable, such as many spheres. An iteration then
    # learns of each part separately. By default there is one part.

    def dot_in_parts(self, vector_a: Array, vector_b: Array) -> Any:
        """Return the inner product of two vectors within the part that each entry belongs to."""
        return float(vector_a.dot(vector_b))

    def dot_rows_in_parts(self, rows_a: Array, rows_b: Array) -> Any:
        """Return `dot_in_parts` for two vectors with an entry for each row."""
        return float(rows_a.dot(rows_b))


@published("stored")
class NoRows(Factorization):
    """The factorisation of a matrix with no rows, whose null space is everything."""

    is_accurate = True

    def solve(self, rhs: Array) -> Array:
        return rhs

    def project(self, vector: Array) -> Array:
        return vector

    def split(self, vector: Array) -> tuple[Array, Array]:
        return vector, vector[:0]
