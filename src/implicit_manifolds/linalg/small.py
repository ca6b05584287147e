"""Decompositions straight from LAPACK. On small matrices, NumPy's checks outlast the work."""

import numpy as np
from scipy.linalg.lapack import dgeqp3, dgesdd, dsyevd

from implicit_manifolds.common.arrays import Array, Indices


def symmetric_eigen(matrix: Array) -> tuple[Array, Array]:
    """Return the eigenvalues in rising order, and the eigenvectors as columns."""
    values, vectors, failure = dsyevd(matrix) if matrix.size else (None, None, True)
    return np.linalg.eigh(matrix) if failure else (values, vectors)  # type: ignore[return-value]


def right_singular_vectors(matrix: Array) -> tuple[Array, Array]:
    """Return the singular values, and all the right singular vectors as rows."""
    if not matrix.size:
        return np.zeros(0), np.eye(matrix.shape[1])
    _, values, vectors, failure = dgesdd(matrix)
    return np.linalg.svd(matrix)[1:] if failure else (values, vectors)


def null_space(matrix: Array, tolerance: float) -> Array:
    """Return orthonormal null vectors as columns. `tolerance` is a share of the largest σ."""
    values, vectors = right_singular_vectors(matrix)
    return vectors[np.count_nonzero(values > tolerance * values[:1]) :].T


def independent_columns(matrix: Array, tolerance: float) -> Indices:
    """Return the indices of independent columns, by a pivoted QR. Columns must have unit length."""
    if not matrix.size:
        return np.zeros(0, np.intp)
    triangle, order = dgeqp3(matrix)[:2]
    return np.asarray(order[: np.count_nonzero(np.abs(triangle.diagonal()) > tolerance)] - 1)
