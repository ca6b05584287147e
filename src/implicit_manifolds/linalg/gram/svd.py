"""The rank-revealing SVD of a dense Jacobian (Silmore and Swan, section 3.2).

It comes from the Gram matrix where that is safe. Rows are scaled to unit length first,
so the rank does not depend on the constraints' units.
"""

import numpy as np
import scipy.linalg
from scipy.linalg.lapack import dpotrf, dtrtri

from implicit_manifolds.common.arrays import Array, inverse_lengths
from implicit_manifolds.linalg.gram.interface import Factorization, ScaledJacobian

# The Gram matrix squares the condition number; these are bounds on its least eigenvalue.
_GRAM_SAFE = 1e-7
_GRAM_ACCURATE = 1e-3


def factorize_dense(matrix: ScaledJacobian, rank_tolerance: float) -> Factorization:
    gram = matrix.gram()
    unit = inverse_lengths(gram.diagonal())
    if matrix.rows <= 1:
        return GramFactorization(matrix, np.diag(unit)[:, unit > 0], accurate=True)
    gram *= unit[:, None] * unit
    factor, failure = dpotrf(gram, clean=True)
    if not failure:
        inverse = dtrtri(factor)[0]
        # Bounds on the extreme eigenvalues, which spare most matrices their decomposition.
        spread = np.abs(gram).sum(axis=0).max() * np.vdot(inverse, inverse)
        if spread * max(_GRAM_SAFE, rank_tolerance**2) < 1:
            return GramFactorization(
                matrix, unit[:, None] * inverse, accurate=spread * _GRAM_ACCURATE < 1
            )
    values, vectors = np.linalg.eigh(gram)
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
        return self._root @ (rhs @ self._root)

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
