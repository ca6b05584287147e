"""The Jacobian of rows along a curved base, and its factorisation.

It takes tangent vectors to changes of the rows. Its transpose is the adjoint in the base's metric,
which gives Riemannian gradients, so projections and shortest corrections are in that metric too.
A scale of the columns must be constant on each curved factor.
"""

import numpy as np
from scipy.linalg.lapack import dpotrf, dtrtri

from implicit_manifolds.common.arrays import Array, Mask, dense, inverse_lengths
from implicit_manifolds.common.caching import cached_property
from implicit_manifolds.linalg.dense_factors import GramFactorization
from implicit_manifolds.linalg.factorization import Factorization, ScaledJacobian
from implicit_manifolds.linalg.iterative_factors import IterativeFactorization
from implicit_manifolds.linalg.jacobian import Jacobian
from implicit_manifolds.linalg.small import symmetric_eigen
from implicit_manifolds.problem.base import BasePoint

# The rows' Riemannian gradients are formed up to this many rows, since each is a call to the base.
_MAX_FORMED_ROWS = 600
# They are dense, so their entries are limited too.
_MAX_FORMED_ENTRIES = 4_000_000
# An eigenvalue below this share of its scale is rounding.
_ROUNDING = 1e-13


class TangentJacobian(Jacobian):
    """The `ambient` Jacobian, with relative error `accuracy`, restricted to the base at a point."""

    is_matrix_free = True

    def __init__(self, ambient: Jacobian, space: BasePoint, accuracy: float) -> None:
        self.shape, self._ambient, self._space = ambient.shape, ambient, space
        self._accuracy = accuracy
        rows, n = ambient.shape
        self.is_formed = rows <= _MAX_FORMED_ROWS and rows * n <= _MAX_FORMED_ENTRIES

    def times(self, vector: Array) -> Array:
        space = self._space
        return self._ambient.times(space.embed(vector if self.is_formed else space.project(vector)))

    def transpose_times(self, weights: Array) -> Array:
        if self.is_formed:
            return np.asarray(weights.dot(self.matrix))
        return self._space.adjoint(self._ambient.transpose_times(weights))

    def row_lengths(self, *column_scales: Array) -> list[Array]:
        """Return the rows' lengths in the base's metric if formed, and else the ambient ones.

        A row that is constant on the base keeps its ambient length, to scale its rounding.
        """
        ambient = self._ambient.row_lengths(*column_scales)
        if not self.is_formed:
            return ambient
        lengths = np.sqrt(np.abs(np.square(column_scales).dot((self._rows * self._velocities).T)))
        return list(np.where(self._is_constant, ambient, lengths))

    def column_terms(self, weights: Array) -> Array:
        return self._ambient.column_terms(weights)

    def scaled_rows(self, factors: Array) -> Jacobian:
        return TangentJacobian(self._ambient.scaled_rows(factors), self._space, self._accuracy)

    @cached_property
    def matrix(self) -> Array:  # type: ignore[override]
        """The Riemannian gradient of each row."""
        return self._gradients[0] * ~self._is_constant[:, None]

    def factorize(self, scaled: ScaledJacobian, dense_limit: float) -> Factorization:
        """Factorise the Gram matrix by Cholesky, or by eigenvalues if it is nearly singular.

        Rows that are not formed get an iterative solver.
        """
        if not self.is_formed:
            return IterativeFactorization(scaled, dense_limit)
        is_free = ~self._is_constant
        gram = (self._rows * scaled.weights).dot(self._velocities.T) * np.outer(is_free, is_free)
        gram += np.diag(scaled.shift)
        unit = inverse_lengths(gram.diagonal())
        gram *= np.outer(unit, unit)
        least = max(_ROUNDING, scaled.rank_tolerance**2)
        factor, failure = dpotrf(gram, clean=True)
        if not failure and factor.diagonal().min() ** 2 > least**0.5:
            root = dtrtri(factor)[0]
        else:
            values, vectors = symmetric_eigen(gram)
            kept = values > least * values[-1]
            root = vectors[:, kept] / np.sqrt(values[kept])
        return GramFactorization(scaled, unit[:, None] * root, accurate=False)

    @cached_property
    def _rows(self) -> Array:
        return dense(self._ambient.matrix)

    @cached_property
    def _gradients(self) -> tuple[Array, Array]:
        """The rows' Riemannian gradients, as tangent vectors and as velocities of the point."""
        gradients = [self._space.adjoint(row) for row in self._rows]
        return np.array(gradients), np.array([self._space.embed(g) for g in gradients])

    @property
    def _velocities(self) -> Array:
        return self._gradients[1]

    @cached_property
    def _is_constant(self) -> Mask:
        """A mask of the rows whose gradient is normal to the base, to within the accuracy.

        A row's tangent part is compared with that of a random force of the same length.
        """
        force = np.random.default_rng(0).normal(size=self.shape[1])
        typical = force.dot(self._space.embed(self._space.adjoint(force))) / force.dot(force)
        speeds = np.linalg.norm(self._velocities, axis=1)
        sizes = np.linalg.norm(self._rows, axis=1)
        return np.asarray(speeds <= self._accuracy * abs(typical) * sizes)
