"""Solves with the KKT matrix [[H, Jᵀ], [J, -D]]: their interface, inertia correction, and LAPACK.

The dense solver folds most rows into H. With m rows on n variables that takes O(m n² + n³).
"""

from abc import ABC, abstractmethod
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy.linalg import lapack

from implicit_manifolds.common.arrays import (
    TINY,
    Array,
    LinearMap,
    Matrix,
    dense,
    norm,
    scale_rows,
    squares,
    times,
)
from implicit_manifolds.common.naming import published
from implicit_manifolds.linalg.conjugate_residuals import conjugate_residuals
from implicit_manifolds.linalg.jacobian import Jacobian

#: On the diagonal, this holds a variable still or frees a row.
RIGID = 1e60
_MAX_REFINEMENTS = 8
# Refinement stops once the residual is this share of the right-hand side.
_ACCURACY = 1e-8
# It also stops once an iteration leaves more than this share of the last residual.
_STALL = 0.9
# A residual above this share calls for a more accurate factorisation.
_POOR = 1e-7
# δ grows by this factor between trials. It is large because each trial costs a factorisation.
_GROWTH = 8
_MAX_TRIALS = 40


@published("stored")
@dataclass(frozen=True)
class Blocks:
    """The matrix [[H, Jᵀ], [J, -D]]. D is the diagonal `dual`.

    H is the sum of `matrices`, of `products` and of the diagonal `primal`. Curvature below `floor`
    counts as none when the regularisation is sized.
    """

    matrices: tuple[Matrix, ...]
    products: tuple[LinearMap, ...]
    primal: Array
    jacobian: Jacobian
    dual: Array
    floor: Array
    #: Where J was taken, for a user's factorisation of it.
    x: Array | None = None


class KktSolver(ABC):
    """Solves with one KKT matrix at a time: `load` it, `factorize` it, and then `solve`.

    Vectors have an entry for each variable, and then one for each row.
    """

    #: Multiplying by these makes the entries of a residual comparable.
    weights: Array

    @abstractmethod
    def load(self, blocks: Blocks) -> None:
        """Take a new matrix, without factorising it."""

    @abstractmethod
    def factorize(self, shift: Array) -> bool:
        """Factorise with H + diag(shift). Return whether that is definite on the tangents."""

    @abstractmethod
    def estimate(self, rhs: Array) -> Array:
        """Return one solve with the regularised factors, without refinement."""

    @abstractmethod
    def solve(self, rhs: Array, *, is_rough: bool = False) -> Array | None:
        """Return the solution, or None if H proves not to be definite on the tangents."""


class InertiaCorrection:
    """The δ that is added to H to make it convex along the constraints, from point to point."""

    def __init__(self) -> None:
        #: The δ of the last trial.
        self.value = 0.0
        #: The last δ that was not zero.
        self._last = 0.0
        #: The number of steps in a row whose first trial succeeded.
        self._easy_steps = 2

    def trials(self, size: float) -> Iterator[float]:
        """Yield ever larger δ until the caller stops. `size` is that of the cost's terms.

        The first is zero or a third of the last δ. Without a last δ, 1e-4 `size` follows zero.
        """
        # A wrong guess costs a factorisation, so δ = 0 is tried only after two easy steps.
        last = self._last
        value = 0.0 if self._easy_steps >= 2 else last / 3
        self._easy_steps += 1
        for _ in range(_MAX_TRIALS):
            self.value = value
            self._last = value or last
            yield value
            self._easy_steps = 0
            value = max(_GROWTH * value, last / 3) or 1e-4 * size


class DirectKkt(KktSolver):
    """A solver by regularised factors. Conjugate residuals then undo the regularisation."""

    @abstractmethod
    def times(self, vector: Array) -> Array:
        """Return the product with the KKT matrix, with its shift but without regularisation."""

    def solve(self, rhs: Array, *, is_rough: bool = False) -> Array | None:
        if is_rough:
            return self.estimate(rhs)
        solution, error = self._refined(rhs)
        while error > _POOR and self.sharpen():
            sharper, sharper_error = self._refined(rhs)
            if np.isfinite(sharper_error):  # less regularisation can leave a zero pivot
                solution, error = sharper, sharper_error
        return solution

    def sharpen(self) -> bool:
        """Change to a slower and more accurate factorisation. Return False if there is none."""
        return False

    def _refined(self, rhs: Array) -> tuple[Array, float]:
        """Return the solution, and the share of the weighted right-hand side that it leaves."""
        weights = self.weights
        unrefined = self.estimate(rhs)

        def search(residual: Array) -> list[Array]:
            change = self.estimate(residual / weights)
            return [change, weights * self.times(change)]

        residual = weights * (rhs - self.times(unrefined))
        solution, residual_norm = unrefined, norm(residual)
        rhs_norm = norm(weights * rhs) + TINY
        refinements = conjugate_residuals(search, residual, memory=_MAX_REFINEMENTS)
        for _ in range(_MAX_REFINEMENTS):
            if not residual_norm > _ACCURACY * rhs_norm:
                break
            (change,), residual = next(refinements)
            if not norm(residual) < _STALL * residual_norm:
                break
            solution, residual_norm = unrefined + change, norm(residual)
        return solution, residual_norm / rhs_norm


# Folding in a row that is this much stiffer than H would cost H half of its digits.
_STIFF = 1e8
# The regularisation of the scaled matrix, whose diagonal is about 1.
_SHIFT = 1e-13
# Sparse products take about this many times as long for each operation as BLAS does.
_SPARSE_PENALTY = 50
# BLAS does this many operations in the time that a sparse factorisation takes for one.
_BLAS_GAIN = 15
# SciPy 1.14 cannot solve with these factors. There they give the inertia, and an LU solves.
_SOLVES_SYMMETRIC = hasattr(lapack, "dsytrs")


class DenseKkt(DirectKkt):
    """Solves by LAPACK's LDLᵀ, after folding rows into H as H + Jᵀ D⁻¹ J.

    Row i is kept apart if it is stiff: Dᵢ ≪ Σⱼ Jᵢⱼ² / Hⱼⱼ, as for an equality.
    """

    def __init__(self) -> None:
        self._given: Jacobian | None = None
        self._lu: tuple[Any, ...] | None = None

    def load(self, blocks: Blocks) -> None:
        if blocks.jacobian is not self._given:
            self._jacobian = _in_quicker_form(blocks.jacobian.matrix)
            self._given = blocks.jacobian
            self._transposed, self._squares = self._jacobian.T, squares(self._jacobian)
        n = blocks.primal.size
        hessian = np.diag(blocks.primal)
        for matrix in blocks.matrices:
            hessian += dense(matrix)
        curvature = np.maximum(np.abs(hessian.diagonal()), blocks.floor)
        schur_diagonal = times(self._squares, 1 / curvature)
        schur_diagonal[schur_diagonal == 0] = 1.0
        kept = np.flatnonzero(schur_diagonal > _STIFF * blocks.dual)
        most = 2 * n + np.count_nonzero(blocks.dual == 0)
        if kept.size > most:
            kept = kept[np.argpartition(blocks.dual[kept] / schur_diagonal[kept], most)[:most]]
        self._hessian, self._dual, self._kept = hessian, blocks.dual, kept
        self._stiffness = 1 / np.maximum(blocks.dual, TINY)
        self._stiffness[kept] = 0.0
        self.weights = 1 / np.sqrt(np.concatenate([curvature, schur_diagonal + blocks.dual]))
        folded = self._folded_rows()
        self._matrix = np.zeros((n + kept.size, n + kept.size))
        self._matrix[:n, :n] = hessian + folded
        self._matrix[n:, :n] = dense(self._jacobian[kept])
        self._matrix[n:, n:] = np.diag(-blocks.dual[kept])
        self._unit = np.append(1 / np.sqrt(curvature + folded.diagonal()), self.weights[n + kept])
        self._matrix *= self._unit
        self._matrix *= self._unit[:, None]
        self._regularization = _SHIFT * np.append(np.ones(n), -np.ones(kept.size))

    def factorize(self, shift: Array) -> bool:
        self._shift = shift
        n = shift.size
        matrix = self._matrix.copy()
        diagonal = matrix.reshape(-1)[:: len(matrix) + 1]
        diagonal += self._regularization
        diagonal[:n] += shift * self._unit[:n] ** 2
        if not _SOLVES_SYMMETRIC:
            self._lu = lapack.dgetrf(matrix + np.tril(matrix, -1).T - np.triu(matrix, 1))[:2]
        self._factors, self._order, _ = lapack.dsytrf(
            matrix.T, lwork=64 * len(matrix), overwrite_a=True
        )
        # A block of two rows, which `order` marks as negative, has one eigenvalue of each sign.
        pivots, is_single = self._factors.diagonal(), self._order > 0
        positive = np.count_nonzero(is_single & (pivots > 0)) + np.count_nonzero(~is_single) // 2
        return bool(positive == n and np.isfinite(pivots).all())

    def estimate(self, rhs: Array) -> Array:
        n = self._shift.size
        top = rhs[:n] + self._transposed @ (self._stiffness * rhs[n:])
        folded = self._unit * np.concatenate([top, rhs[n:][self._kept]])
        if self._lu is None:
            solution = self._unit * lapack.dsytrs(self._factors, self._order, folded)[0]
        else:
            solution = self._unit * lapack.dgetrs(*self._lu, folded)[0]
        multipliers = self._stiffness * (self._jacobian @ solution[:n] - rhs[n:])
        multipliers[self._kept] = solution[n:]
        return np.concatenate([solution[:n], multipliers])

    def times(self, vector: Array) -> Array:
        step, multipliers = vector[: self._shift.size], vector[self._shift.size :]
        top = self._hessian @ step + self._shift * step + self._transposed @ multipliers
        return np.concatenate([top, self._jacobian @ step - self._dual * multipliers])

    def _folded_rows(self) -> Array:
        """Return Jᵀ D⁻¹ J, over the rows that are not kept apart."""
        jacobian, root = self._jacobian, np.sqrt(self._stiffness)
        if isinstance(jacobian, np.ndarray):
            scaled = jacobian * root[:, None]
            return times(scaled.T, scaled)
        rows = scale_rows(jacobian, root)
        return np.asarray((rows.T @ rows).toarray())


def dense_work(jacobian: Matrix, equalities: int, dense_limit: float) -> float:
    """Return the work of `DenseKkt`, in a sparse factor's operations, or inf if it is too large."""
    size = jacobian.shape[1] + equalities
    if 8 * size * size > dense_limit:
        return np.inf
    return float(10 * size**2 + (size**3 / 3 + min(_folding_work(jacobian))) / _BLAS_GAIN)


def _folding_work(jacobian: Matrix) -> tuple[float, float]:
    """Return the work of forming Jᵀ D⁻¹ J with BLAS, and with sparse products."""
    height, width = jacobian.shape
    if isinstance(jacobian, np.ndarray):
        return height * width * width, np.inf
    products = np.square(np.diff(jacobian.indptr), dtype=float).sum()
    return height * width * width, _SPARSE_PENALTY * (products + 1e5)


def _in_quicker_form(jacobian: Matrix) -> Matrix:
    """Return J dense if BLAS would fold it quicker, and otherwise as it is."""
    with_blas, with_products = _folding_work(jacobian)
    return dense(jacobian) if with_blas < with_products else jacobian
