"""Newton steps on small problems, from the eigenvalues of the reduced Hessian.

CG loses its way where a small problem is badly conditioned, and the exact step costs no more.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from implicit_manifolds.common.arrays import (
    EPSILON,
    TINY,
    Array,
    Indices,
    LinearMap,
    max_norm,
    norm,
    unit_rows,
)
from implicit_manifolds.geometry.tangent_space import TangentSpace
from implicit_manifolds.linalg.hessian import Hessian
from implicit_manifolds.linalg.small import null_space, right_singular_vectors, symmetric_eigen

# A small problem has at most this many entries that can move, for eigenvalues take cubic time.
_MAX_SIZE = 200
# Its reduced Hessian takes at most this many products to form.
_MAX_PRODUCTS = 40
_SECULAR_ITERATIONS = 30


@dataclass(frozen=True)
class ReducedHessian:
    """The `matrix` Zᵀ H Z, where the columns of the `basis` Z are orthonormal tangent vectors."""

    basis: Array
    matrix: Array

    def without(self, entries: Indices) -> "ReducedHessian":
        """Return its restriction to the vectors that are zero at these entries."""
        kept = null_space(self.basis[entries], 1e-10)
        return ReducedHessian(self.basis @ kept, kept.T @ self.matrix @ kept)


def is_small(space: TangentSpace, dimension: int, hessian: Callable[[], Hessian]) -> bool:
    """Say whether the reduced Hessian is cheap to form and to diagonalise."""
    if space.curves.speed.size > 2 * _MAX_SIZE or dimension > _MAX_SIZE:
        return False
    return not hessian().products or dimension - space.factorization.rank <= _MAX_PRODUCTS


def tangent_basis(space: TangentSpace) -> Array:
    """Return an orthonormal basis Z of the tangent space, as columns."""
    factorization, moving = space.factorization, space.curves.speed > 0
    rows = unit_rows(factorization.matrix.full[:, moving])
    tangents = right_singular_vectors(rows)[1][factorization.rank :]
    basis = np.zeros((moving.size, len(tangents)))
    basis[moving] = tangents.T
    return basis


def reduce_hessian(space: TangentSpace, times_columns: LinearMap) -> ReducedHessian:
    """Form Zᵀ H Z from `times_columns`, which is Z ↦ H Z. It is zero if it is not finite."""
    basis = tangent_basis(space)
    matrix = basis.T @ times_columns(basis) if basis.shape[1] else np.zeros((0, 0))
    matrix = (matrix + matrix.T) / 2
    return ReducedHessian(basis, matrix if math.isfinite(matrix.sum()) else np.zeros_like(matrix))


def bounded_step(
    reduced: ReducedHessian, gradient: Array, radius: float, blocked: Callable[[Array], Indices]
) -> tuple[Array, float]:
    """Return the v that minimises g·v + v·H v / 2 within |v| ≤ `radius`, and v·H v.

    An entry that the step would push into the bound it has just been released from is held still.
    Holding one can turn others round, so each pass holds only the worse half.
    """
    while True:  # each pass takes away a dimension
        values, vectors = symmetric_eigen(reduced.matrix)
        axes = reduced.basis @ vectors
        coordinates = _bounded_minimiser(values, gradient @ axes, radius)
        step = axes @ coordinates
        entries = blocked(step)
        if not entries.size:
            return step, float(values @ coordinates**2)
        reduced = reduced.without(entries[: (entries.size + 1) // 2])


def _bounded_minimiser(values: Array, slope: Array, radius: float) -> Array:
    """Return -slope / (values + σ), for the least σ ≥ max(0, -values[0]) within the radius.

    Newton's method on 1 / |step| = 1 / radius is monotone from a σ that is too small. The
    eigenvalues `values` are in ascending order.
    """
    if not np.count_nonzero(slope):
        return np.zeros_like(slope)
    gaps = values - min(values[0], 0.0)
    flat = EPSILON * max_norm(values) if values[0] <= 0 else 0.0
    shift = max(float((np.abs(slope) / radius - gaps).max()), flat, TINY)
    for _ in range(_SECULAR_ITERATIONS):
        step = -slope / (gaps + shift)
        length = norm(step)
        if not length > 1.01 * radius:
            break
        shift += (length / radius - 1) / float((step / length) ** 2 @ (1 / (gaps + shift)))
    return step


def low_curvatures(reduced: ReducedHessian, flat: float) -> list[tuple[Array, float]]:
    """Return the unit eigenvectors whose curvature is below `flat`, with that curvature.

    One that is negative only by rounding is given as zero.
    """
    values, vectors = symmetric_eigen(reduced.matrix)
    values = np.where(values < -1e3 * EPSILON * max_norm(values), values, np.maximum(values, 0.0))
    count = np.count_nonzero(values < flat)
    return list(zip(vectors[:, :count].T @ reduced.basis.T, values[:count].tolist(), strict=True))
