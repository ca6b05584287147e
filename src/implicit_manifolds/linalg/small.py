"""Decompositions straight from LAPACK. On small matrices NumPy's checks take the longer."""

import numpy as np
from scipy.linalg.lapack import dgesdd, dsyevd

from implicit_manifolds.common.arrays import Array


def symmetric_eigen(matrix: Array) -> tuple[Array, Array]:
    values, vectors, failure = dsyevd(matrix) if matrix.size else (None, None, True)
    return np.linalg.eigh(matrix) if failure else (values, vectors)  # type: ignore[return-value]


def right_singular_vectors(matrix: Array) -> Array:
    """All of them, as rows."""
    if not matrix.size:
        return np.eye(matrix.shape[1])
    _, _, vectors, failure = dgesdd(matrix)
    return np.asarray(np.linalg.svd(matrix)[2] if failure else vectors)
