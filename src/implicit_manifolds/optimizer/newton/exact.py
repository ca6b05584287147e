"""Newton steps on small problems, from the eigenvalues of the reduced Hessian.

CG loses its way where a small problem is badly conditioned, and the exact step costs no more.
"""

from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np
import scipy.linalg

from implicit_manifolds.common.arrays import (
    EPSILON,
    TINY,
    Array,
    Indices,
    inverse_lengths,
    max_norm,
    norm,
)

if TYPE_CHECKING:
    from implicit_manifolds.optimizer.curves.model import CurveModel

# Small means this many entries that can move, and this many products to form the reduced Hessian.
_MAX_SIZE = 200
_MAX_PRODUCTS = 40
_SECULAR_ITERATIONS = 30


@dataclass(frozen=True)
class ReducedHessian:
    """The Hessian on an orthonormal basis of tangent vectors."""

    basis: Array
    matrix: Array

    def without(self, entries: Indices) -> "ReducedHessian":
        """Restricted to the vectors that are zero at these entries."""
        kept = scipy.linalg.null_space(self.basis[entries], rcond=1e-10)
        return ReducedHessian(self.basis @ kept, kept.T @ self.matrix @ kept)


def is_small(model: "CurveModel") -> bool:
    if model.gradient.size > 2 * _MAX_SIZE or model.dimension > _MAX_SIZE:
        return False
    tangents = model.dimension - model.frame.factorization.rank
    return not model.lagrangian_hessian.products or tangents <= _MAX_PRODUCTS


def reduce_hessian(model: "CurveModel") -> ReducedHessian:
    factorization = model.frame.factorization
    moving = model.frame.curves.speed > 0
    rows = factorization.matrix.full[:, moving]
    rows *= inverse_lengths((rows**2).sum(axis=1))[:, None]
    tangents = np.linalg.svd(rows)[2][factorization.rank :] if rows.size else np.eye(moving.sum())
    basis = np.zeros((moving.size, len(tangents)))
    basis[moving] = tangents.T
    matrix = basis.T @ model.hessian_columns(basis) if len(tangents) else np.zeros((0, 0))
    matrix = (matrix + matrix.T) / 2
    return ReducedHessian(basis, matrix if np.isfinite(matrix).all() else np.zeros_like(matrix))


def bounded_step(model: "CurveModel") -> tuple[Array, float]:
    """The model's minimiser within the step bound, and its curvature.

    An entry that the step would push into the bound it has just been released from is held still.
    """
    reduced = reduce_hessian(model)
    while True:
        values, vectors = np.linalg.eigh(reduced.matrix)
        axes = reduced.basis @ vectors
        slope, bound = model.gradient @ axes, model.progress.step_bound
        along = _bounded_minimiser(values, slope, bound)
        step = axes @ along
        blocked = model.blocked(step)
        if not blocked.size:
            return step, float(values @ along**2)
        reduced = reduced.without(blocked[:1])


def _bounded_minimiser(values: Array, slope: Array, bound: float) -> Array:
    """Solve the secular equation by Newton's method, which is monotone from a shift too small."""
    if not slope.any():
        return np.zeros_like(slope)
    gaps = values - min(values.min(), 0.0)
    flat = EPSILON * max_norm(values) if values.min() <= 0 else 0.0
    shift = max(float(np.max(np.abs(slope) / bound - gaps)), flat, TINY)
    for _ in range(_SECULAR_ITERATIONS):
        step = -slope / (gaps + shift)
        length = norm(step)
        if not length > 1.01 * bound:
            break
        shift += (length / bound - 1) / float((step / length) ** 2 @ (1 / (gaps + shift)))
    return step


def lowest_curvature(model: "CurveModel") -> tuple[Array, float] | None:
    """The unit tangent vector of least curvature, if that curvature is clearly negative."""
    reduced = reduce_hessian(model)
    values, vectors = np.linalg.eigh(reduced.matrix)
    if not values.size or values[0] >= -1e3 * EPSILON * max_norm(values):
        return None
    return reduced.basis @ vectors[:, 0], float(values[0])
