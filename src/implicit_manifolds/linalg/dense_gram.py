"""Solves with A Aᵀ for a scaled Jacobian A: their interface, and the dense SVD.

The block QR of Silmore and Swan's section 4.1 is diagonal on the curves, and so reduces to scaling
the Jacobian's columns by their speeds. The SVD of section 3.2 comes from the Gram matrix where that
is safe. Rows are scaled to unit length first, so the rank does not depend on their units.
"""

from abc import ABC, abstractmethod
from typing import Any

import numpy as np
import scipy.linalg
from scipy.linalg.lapack import dpotrf, dtrtri

from implicit_manifolds.common.arrays import (
    CACHED_ENTRIES,
    Array,
    Matrix,
    column_blocks,
    dense,
    dot,
    inverse_lengths,
    max_norm,
    norm,
    with_entries,
)
from implicit_manifolds.common.caching import cached_property
from implicit_manifolds.linalg.jacobian import Jacobian, as_jacobian
from implicit_manifolds.linalg.small import symmetric_eigen

_MAX_REFINEMENTS = 4


class ScaledJacobian:
    """A = [J diag(a), -diag(b)], the Jacobian of g(x) - s along the curves of x and s.

    A Aᵀ = J diag(weights) Jᵀ + diag(shift). Without bounds or inequalities, `shift` is zero
    except where a solver asks for damping.
    """

    #: For pickles that lack it
    rank_tolerance = 1e-10

    def __init__(
        self, jacobian: Matrix | Jacobian, speed: Array, rank_tolerance: float = 1e-10
    ) -> None:
        self.operator, self.speed, self.rank_tolerance = (
            as_jacobian(jacobian),
            speed,
            rank_tolerance,
        )
        self.rows, self.variables = self.operator.shape
        self.slack_speed = speed[self.variables :]
        is_small = self.rows <= 2 or self.rows * self.variables <= CACHED_ENTRIES
        self._is_worth_forming = is_small and self.operator.is_dense

    def __getstate__(self) -> dict[str, Any]:
        """An operator may hold the user's functions, so a pickle has the matrix."""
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
        return self.speed[: self.variables] ** 2

    @property
    def shift(self) -> Array:
        return self.slack_speed**2

    @cached_property
    def scaled(self) -> Matrix:
        """J diag(a), dense or sparse as J is."""
        if isinstance(self.jacobian, np.ndarray):
            return self.full[:, : self.variables]
        return with_entries(self.jacobian, self.jacobian.data * self.speed[self.jacobian.indices])

    @cached_property
    def full(self) -> Array:
        """A itself, as a dense array."""
        n = self.variables
        matrix = np.zeros((self.rows, self.speed.size))
        np.multiply(dense(self.jacobian), self.speed[:n], out=matrix[:, :n])
        matrix.ravel()[n :: self.speed.size + 1] = -self.slack_speed  # the diagonal of the slacks
        return matrix

    def gram(self) -> Array:
        """A Aᵀ, as a dense array."""
        if self._is_worth_forming:
            return dot(self.full, self.full.T)
        if self.operator.is_matrix_free:
            return np.array([self.times(self.transpose_times(row)) for row in np.eye(self.rows)])
        gram, jacobian, weights = np.diag(self.shift), dense(self.jacobian), self.weights
        for columns in column_blocks(jacobian):
            gram += (jacobian[:, columns] * weights[columns]) @ jacobian[:, columns].T
        return gram

    def times(self, vector: Array) -> Array:
        if self._is_worth_forming:
            return dot(self.full, vector)
        if self._is_unscaled:
            return self.operator.times(vector[: self.variables])
        scaled = self.speed * vector
        return self.operator.times(scaled[: self.variables]) - scaled[self.variables :]

    def transpose_times(self, rows: Array) -> Array:
        if self._is_worth_forming:
            # BLAS is slow on a single row
            product: Array = rows[0] * self.full[0] if self.rows == 1 else rows.dot(self.full)
            return product
        if self._is_unscaled:
            return np.concatenate([self.operator.transpose_times(rows), self.slack_speed])
        product = np.concatenate([self.operator.transpose_times(rows), -rows])
        product *= self.speed
        return product

    @cached_property
    def _is_unscaled(self) -> bool:
        """Whether A is J itself, beside columns of zeros."""
        return bool((self.speed[: self.variables] == 1).all() and not self.slack_speed.any())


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

    def correction(self, rhs: Array) -> Array:
        """`min_norm` for an iteration that corrects its own errors, and so needs few digits."""
        return self.min_norm(rhs)

    def project(self, vector: Array) -> Array:
        """The part of `vector` in the null space of A, without refinement."""
        normal = self.min_norm(self.matrix.times(vector))
        return np.subtract(vector, normal, out=normal)

    def split(self, vector: Array) -> tuple[Array, Array]:
        """(v, y) with vector = v + Aᵀ y and A v = 0."""
        coefficients, length = np.zeros(self.matrix.rows), 0.0 if self.is_accurate else norm(vector)
        for _ in range(_MAX_REFINEMENTS):
            correction = self.solve(self.matrix.times(vector))
            normal = self.matrix.transpose_times(correction)
            vector, coefficients = vector - normal, coefficients + correction
            if self.is_accurate or norm(normal) <= 1e-8 * length:
                break
        return vector, coefficients


class NoRows(Factorization):
    """That of a matrix with no rows, whose null space is everything."""

    is_accurate = True

    def solve(self, rhs: Array) -> Array:
        return rhs

    def project(self, vector: Array) -> Array:
        return vector

    def split(self, vector: Array) -> tuple[Array, Array]:
        return vector, vector[:0]


# The Gram matrix squares the condition number; these are bounds on its least eigenvalue.
_GRAM_SAFE = 1e-7
_GRAM_ACCURATE = 1e-3


def factorize_dense(matrix: ScaledJacobian) -> Factorization:
    gram, rank_tolerance = matrix.gram(), matrix.rank_tolerance
    unit = inverse_lengths(gram.diagonal())
    if matrix.rows <= 1:
        return GramFactorization(matrix, unit[:, None][:, : np.count_nonzero(unit)], accurate=True)
    gram *= unit[:, None] * unit
    factor, failure = dpotrf(gram, clean=True)
    if not failure:
        inverse = dtrtri(factor)[0]
        # Bounds on the extreme eigenvalues, which spare most matrices their decomposition.
        spread = max_norm(np.abs(gram).sum(axis=0)) * float(np.vdot(inverse, inverse))
        if spread * max(_GRAM_SAFE, rank_tolerance**2) < 1:
            return GramFactorization(
                matrix, unit[:, None] * inverse, accurate=spread * _GRAM_ACCURATE < 1
            )
    values, vectors = symmetric_eigen(gram)
    vectors *= unit[:, None]
    kept = values > max(_GRAM_SAFE, rank_tolerance**2) * values[-1]
    if not kept.all():
        # A tiny eigenvalue may be a redundant row or a small singular value. A itself can tell.
        null = vectors[:, ~kept].T
        if np.linalg.norm(null @ matrix.full) > rank_tolerance:
            return SvdFactorization(matrix, unit, rank_tolerance)
    accurate = bool((values[kept] > _GRAM_ACCURATE * values[-1]).all())
    return GramFactorization(matrix, vectors[:, kept] / np.sqrt(values[kept]), accurate=accurate)


class GramFactorization(Factorization):
    """Aᵀ = U Σ Vᵀ, of which only `root` = V Σ⁻¹ is stored, up to a rotation."""

    def __init__(self, matrix: ScaledJacobian, root: Array, *, accurate: bool) -> None:
        super().__init__(matrix)
        self._root = root
        self.is_accurate = accurate

    def solve(self, rhs: Array) -> Array:
        return dot(self._root, dot(rhs, self._root))

    @property
    def rank(self) -> int:
        return int(self._root.shape[1])


class SvdFactorization(GramFactorization):
    """LAPACK's SVD, with U stored so that projections stay exact when A is ill-conditioned."""

    def __init__(self, matrix: ScaledJacobian, unit: Array, rank_tolerance: float) -> None:
        tall = matrix.full.T * unit
        left, values, right = scipy.linalg.svd(
            tall, full_matrices=False, check_finite=False, lapack_driver="gesvd"
        )
        kept = values > rank_tolerance * values[0]
        super().__init__(matrix, unit[:, None] * right[kept].T / values[kept], accurate=True)
        self._basis: Array = left[:, kept] * (matrix.speed != 0)[:, None]

    def min_norm(self, rhs: Array) -> Array:
        return self._basis @ (rhs @ self._root)

    def project(self, vector: Array) -> Array:
        return vector - self._basis @ (vector @ self._basis)

    def split(self, vector: Array) -> tuple[Array, Array]:
        normal = vector @ self._basis
        return vector - self._basis @ normal, self._root @ normal
