"""Solves with the KKT matrix [[H, Jᵀ], [J, -D]]: their interface, inertia correction, and LAPACK.

The dense solver folds most rows into H. With m rows on n variables that takes O(m n² + n³).
"""

from abc import ABC, abstractmethod
from collections.abc import Iterator
from dataclasses import dataclass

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
_ACCURACY = 1e-8
_STALL = 0.9
_POOR = 1e-7
# Each trial of an inertia correction costs a factorisation, so they are far apart.
_GROWTH, _MAX_TRIALS = 8, 40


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
    """Holds one factorisation at a time. Vectors have an entry for each variable and each row."""

    #: Multiplying by these makes the entries of a residual comparable.
    weights: Array

    @abstractmethod
    def load(self, blocks: Blocks) -> None: ...

    @abstractmethod
    def factorize(self, shift: Array) -> bool:
        """With `shift` added to H. False if H is not positive definite along the constraints."""

    @abstractmethod
    def estimate(self, rhs: Array) -> Array:
        """One solve with the regularised factors."""

    @abstractmethod
    def solve(self, rhs: Array, *, is_rough: bool = False) -> Array | None:
        """None if H turns out not to be positive definite along the constraints."""


class InertiaCorrection:
    """The δ that is added to H to make it convex along the constraints, from point to point."""

    def __init__(self) -> None:
        #: The δ of the last trial.
        self.value = 0.0
        self._last, self._easy_steps = 0.0, 2

    def trials(self, size: float) -> Iterator[float]:
        """Ever larger values, until the caller stops. `size` is that of the cost's terms."""
        # A wrong guess costs a factorisation, so none at all is tried only after two easy steps.
        last, value = self._last, 0.0 if self._easy_steps >= 2 else self._last / 3
        self._easy_steps += 1
        for _ in range(_MAX_TRIALS):
            self.value, self._last = value, value or last
            yield value
            self._easy_steps = 0
            value = max(_GROWTH * value, last / 3) or 1e-4 * size


class DirectKkt(KktSolver):
    """Refines by conjugate residuals, which undo the regularisation of a few small pivots."""

    @abstractmethod
    def times(self, vector: Array) -> Array:
        """The product with the shifted matrix, which is not regularised."""

    def solve(self, rhs: Array, *, is_rough: bool = False) -> Array | None:
        if is_rough:
            return self.estimate(rhs)
        solution, error = self._refined(rhs)
        while error > _POOR and self.sharpen():
            sharper, its_error = self._refined(rhs)
            if np.isfinite(its_error):  # less regularisation can leave a zero pivot
                solution, error = sharper, its_error
        return solution

    def sharpen(self) -> bool:
        """Change to a slower and more accurate factorisation, if there is one."""
        return False

    def _refined(self, rhs: Array) -> tuple[Array, float]:
        """Return the solution, and the share of the weighted right-hand side that it leaves."""
        weights, first = self.weights, self.estimate(rhs)

        def search(residual: Array) -> list[Array]:
            change = self.estimate(residual / weights)
            return [change, weights * self.times(change)]

        residual = weights * (rhs - self.times(first))
        solution, size, whole = first, norm(residual), norm(weights * rhs) + TINY
        refinements = conjugate_residuals(search, residual, memory=_MAX_REFINEMENTS)
        for _ in range(_MAX_REFINEMENTS):
            if not size > _ACCURACY * whole:
                break
            (change,), residual = next(refinements)
            if not norm(residual) < _STALL * size:
                break
            solution, size = first + change, norm(residual)
        return solution, size / whole


# Folding in a row that is this much stiffer than H would cost H half of its digits.
_STIFF = 1e8
_SHIFT = 1e-13
# Sparse products take about this many times as long for each operation as BLAS does.
_SPARSE_PENALTY = 50
_BLAS_GAIN = 15
# SciPy 1.14 cannot solve with these factors. There they give the inertia, and an LU solves.
_SOLVES_SYMMETRIC = hasattr(lapack, "dsytrs")


class DenseKkt(DirectKkt):
    def __init__(self) -> None:
        self._given: Jacobian | None = None

    def load(self, blocks: Blocks) -> None:
        if blocks.jacobian is not self._given:
            self._given, self._jacobian = blocks.jacobian, _in_quicker_form(blocks.jacobian.matrix)
            self._transposed, self._squares = self._jacobian.T, squares(self._jacobian)
        hessian, n = np.diag(blocks.primal), blocks.primal.size
        for matrix in blocks.matrices:
            hessian += dense(matrix)
        curvature = np.maximum(np.abs(hessian.diagonal()), blocks.floor)
        reach = times(self._squares, 1 / curvature)
        reach[reach == 0] = 1.0
        kept = np.flatnonzero(reach > _STIFF * blocks.dual)
        if kept.size > (most := 2 * n + np.count_nonzero(blocks.dual == 0)):
            kept = kept[np.argpartition(blocks.dual[kept] / reach[kept], most)[:most]]
        self._hessian, self._dual, self._kept = hessian, blocks.dual, kept
        self._stiffness = 1 / np.maximum(blocks.dual, TINY)
        self._stiffness[kept] = 0.0
        self.weights = 1 / np.sqrt(np.concatenate([curvature, reach + blocks.dual]))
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
        self._shift, n, matrix = shift, shift.size, self._matrix.copy()
        diagonal = matrix.reshape(-1)[:: len(matrix) + 1]
        diagonal += self._regularization
        diagonal[:n] += shift * self._unit[:n] ** 2
        self._lu = (
            None
            if _SOLVES_SYMMETRIC
            else lapack.dgetrf(matrix + np.tril(matrix, -1).T - np.triu(matrix, 1))[:2]
        )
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
            found = self._unit * lapack.dsytrs(self._factors, self._order, folded)[0]
        else:
            found = self._unit * lapack.dgetrs(*self._lu, folded)[0]
        multipliers = self._stiffness * (self._jacobian @ found[:n] - rhs[n:])
        multipliers[self._kept] = found[n:]
        return np.concatenate([found[:n], multipliers])

    def times(self, vector: Array) -> Array:
        step, multipliers = vector[: self._shift.size], vector[self._shift.size :]
        top = self._hessian @ step + self._shift * step + self._transposed @ multipliers
        return np.concatenate([top, self._jacobian @ step - self._dual * multipliers])

    def _folded_rows(self) -> Array:
        jacobian, root = self._jacobian, np.sqrt(self._stiffness)
        if isinstance(jacobian, np.ndarray):
            scaled = jacobian * root[:, None]
            return times(scaled.T, scaled)
        rows = scale_rows(jacobian, root)
        return np.asarray((rows.T @ rows).toarray())


def dense_work(jacobian: Matrix, equalities: int, dense_limit: float) -> float:
    """Of one factorisation, in the units of a sparse one; inf if the matrix is too large."""
    size = jacobian.shape[1] + equalities
    if 8 * size * size > dense_limit:
        return np.inf
    return float(10 * size**2 + (size**3 / 3 + min(_folding_work(jacobian))) / _BLAS_GAIN)


def _folding_work(jacobian: Matrix) -> tuple[float, float]:
    """With BLAS, and with sparse products."""
    height, width = jacobian.shape
    if isinstance(jacobian, np.ndarray):
        return height * width * width, np.inf
    products = np.square(np.diff(jacobian.indptr), dtype=float).sum()
    return height * width * width, _SPARSE_PENALTY * (products + 1e5)


def _in_quicker_form(jacobian: Matrix) -> Matrix:
    with_blas, with_products = _folding_work(jacobian)
    return dense(jacobian) if with_blas < with_products else jacobian
