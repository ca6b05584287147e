"""The SVD of a dense Jacobian (Silmore and Swan, section 3.2), by way of A Aᵀ where that is safe.

Rows are scaled to unit length first, so the rank does not depend on their units.
"""

import numpy as np
import scipy.linalg
from scipy.linalg.lapack import dpotrf, dtrtri

from implicit_manifolds.common.arrays import (
    Array,
    dot,
    inverse_lengths,
    max_norm,
    norm,
    squared_lengths,
)
from implicit_manifolds.common.naming import published
from implicit_manifolds.common.validation import require_dense_fits
from implicit_manifolds.linalg.factorization import Factorization, ScaledJacobian
from implicit_manifolds.linalg.jacobian import random_probes
from implicit_manifolds.linalg.small import symmetric_eigen

# A Aᵀ squares the condition number. Its eigenvalues are trusted above this share of the largest.
_GRAM_SAFE = 1e-7
# If all of them are above this share, a projection needs no refinement.
_GRAM_ACCURATE = 1e-3
# With this many times as many rows as columns, the Gram matrix is not worth forming.
_TALL = 4


def factorize_dense(matrix: ScaledJacobian, dense_limit: float = np.inf) -> Factorization:
    """Factorise by the Cholesky factor of A Aᵀ, by its eigenvalues, or by the SVD of A itself.

    Each is tried only if the one before cannot be trusted.
    """
    if matrix.rows > _TALL * (matrix.speed.size + _TALL):  # the SVD takes m n² operations, not m³
        units = inverse_lengths(squared_lengths(matrix.full))
        return SvdFactorization(matrix, units, matrix.rank_tolerance)
    require_dense_fits(matrix.rows, matrix.rows, dense_limit, "The Gram matrix")
    gram, tolerance = matrix.gram(), matrix.rank_tolerance
    if matrix.rows == 1 and (squared_length := gram.item()) > 1e-290:
        return GramFactorization(matrix, np.array([[squared_length**-0.5]]), accurate=True)
    unit = inverse_lengths(gram.diagonal())[:, None]
    cutoff = max(_GRAM_SAFE, tolerance**2)
    if not np.count_nonzero(unit):
        return GramFactorization(matrix, unit[:, :0], accurate=True)
    gram *= unit * unit.T
    factor, failure = dpotrf(gram, clean=True)
    if not failure:
        inverse = dtrtri(factor)[0]
        # With G = Rᵀ R, the condition of G is at most |G|₁ times the sum of the squares of R⁻¹.
        condition = max_norm(np.abs(gram).sum(axis=0)) * float(np.vdot(inverse, inverse))
        if condition * cutoff < 1:
            is_accurate = condition * _GRAM_ACCURATE < 1
            return GramFactorization(matrix, unit * inverse, accurate=is_accurate)
    values, vectors = symmetric_eigen(gram)
    vectors *= unit
    if nullity := int(values.searchsorted(cutoff * values[-1], "right")):
        # A tiny eigenvalue may be a redundant row or a small singular value. A itself can tell.
        null_vector = dot(vectors[:, :nullity], random_probes(nullity)[0])
        if norm(matrix.transpose_times(null_vector)) > tolerance:
            require_dense_fits(matrix.rows, matrix.speed.size, dense_limit, "The SVD")
            return SvdFactorization(matrix, unit[:, 0], tolerance)
    root = vectors[:, nullity:] / np.sqrt(values[nullity:])
    is_accurate = bool(values[min(nullity, matrix.rows - 1)] > _GRAM_ACCURATE * values[-1])
    return GramFactorization(matrix, root, accurate=is_accurate)


@published("stored")
class GramFactorization(Factorization):
    """Solves by (A Aᵀ)⁺ = R Rᵀ. With Aᵀ = U Σ Vᵀ, the `root` R is V Σ⁻¹, up to a rotation."""

    def __init__(self, matrix: ScaledJacobian, root: Array, *, accurate: bool) -> None:
        super().__init__(matrix)
        self._root = root
        self.is_accurate = accurate

    def solve(self, rhs: Array) -> Array:
        return dot(self._root, dot(rhs, self._root))

    @property
    def rank(self) -> int:
        return int(self._root.shape[1])


@published("stored")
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
