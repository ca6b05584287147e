"""Solves with A Aᵀ by conjugate residuals, from products with the Jacobian alone."""

from typing import NamedTuple, Protocol

import numpy as np
from scipy.linalg.blas import daxpy

from implicit_manifolds.common.arrays import Array, LinearMap, inverse_lengths, norm, unit_vector
from implicit_manifolds.common.caching import cached_property
from implicit_manifolds.linalg.dense_gram import Factorization, ScaledJacobian
from implicit_manifolds.linalg.jacobian import Jacobian, random_probes

#: The share of a residual that an exact solve leaves.
EXACT = 1e-12
# The shares that are left by a correction, which is repeated, and by a projection within CG.
_CORRECTION, _PROJECTION = 1e-2, 1e-4
_MAX_ITERATIONS = 500
# A direction whose curvature is below this, on rows of unit length, is rounding in a redundant row.
_REDUNDANT = 1e-14


class Products(Protocol):
    def times(self, vector: Array) -> Array: ...

    def transpose_times(self, weights: Array, /) -> Array: ...


class RowScaling:
    """Multiplies by the diagonal `unit`, except on the rows that have a whitening of their own."""

    def __init__(self, unit: Array, whitenings: list[tuple[slice, LinearMap]]) -> None:
        self._unit, self._whitenings = unit, whitenings

    def __mul__(self, vector: Array) -> Array:
        scaled = self._unit * vector
        for rows, whiten in self._whitenings:
            scaled[rows] = whiten(vector[rows])
        return scaled


class GramSolution(NamedTuple):
    """A y with A Aᵀ y = rhs, and the `normal` Aᵀ y."""

    coefficients: Array
    normal: Array | float
    has_converged: bool


def solve_gram(
    matrix: Products,
    unit: Array | RowScaling,
    rhs: Array,
    accuracy: float,
    size: float = 0.0,
    max_iterations: int = _MAX_ITERATIONS,
) -> GramSolution:
    """Run conjugate residuals on rows that are scaled by `unit`. Redundant rows cost it nothing.

    It leaves the share `accuracy` of the scaled residual, or of `size` if that is larger. Where
    rounding makes redundant rows disagree, it finds the least squares, on which CG would diverge.
    """
    residual = unit * rhs
    squared = float(residual.dot(residual))
    goal = accuracy**2 * max(squared, size * size)
    direction = product = normal = residual
    solution, total, previous = np.zeros(rhs.size), None, 0.0
    for _ in range(max_iterations if squared > goal else 0):
        pulled = matrix.transpose_times(unit * residual)
        image = unit * matrix.times(pulled)
        if not (energy := float(residual.dot(image))) > _REDUNDANT * squared:
            break
        if previous:
            share = energy / previous
            direction, product = residual + share * direction, image + share * product
            normal = daxpy(normal, pulled, a=share)
        else:
            direction, product, normal = residual, image, pulled
        length, previous = energy / product.dot(product), energy
        solution += length * direction
        total = length * normal if total is None else daxpy(normal, total, a=length)
        residual = residual - length * product
        if not (squared := float(residual.dot(residual))) > goal:
            break
    return GramSolution(unit * solution, 0.0 if total is None else total, bool(squared <= goal))


class IterativeFactorization(Factorization):
    is_accurate = True  # a second run would do no better than the first

    def __init__(self, matrix: ScaledJacobian) -> None:
        super().__init__(matrix)
        lengths = matrix.operator.row_lengths(matrix.speed[: matrix.variables])[0]
        self._unit = inverse_lengths(lengths**2 + matrix.shift)
        whitenings = matrix.operator.whitenings(matrix.speed[: matrix.variables])
        self._scaling = RowScaling(self._unit, whitenings) if whitenings else self._unit

    def solve(self, rhs: Array) -> Array:
        return solve_gram(self.matrix, self._scaling, rhs, EXACT).coefficients

    def min_norm(self, rhs: Array) -> Array:
        return self._min_norm(rhs, EXACT)

    def correction(self, rhs: Array) -> Array:
        return self._min_norm(rhs, _CORRECTION)

    def project(self, vector: Array) -> Array:
        matrix = self.matrix
        if (weights := self._diagonal_inverse) is not None:
            return daxpy(vector, matrix.transpose_times(-weights * matrix.times(vector)))
        accuracy = _PROJECTION if matrix.operator.is_matrix_free else EXACT
        return vector - self._normal_part(vector, accuracy).normal

    def split(self, vector: Array) -> tuple[Array, Array]:
        found = self._normal_part(vector, EXACT / 10)
        return vector - found.normal, found.coefficients

    def converges(self, max_iterations: int = _MAX_ITERATIONS) -> bool:
        """Say whether the matrix is conditioned well enough, by a trial."""
        rhs = self.matrix.times(random_probes(self.matrix.speed.size)[0])
        return solve_gram(
            self.matrix, self._scaling, rhs, EXACT**0.5, 0.0, max_iterations
        ).has_converged

    @cached_property
    def rank(self) -> int:
        """Rows that repeat show in a few products. Other dependent rows make a solve fail."""
        matrix = self.matrix
        images = np.array([matrix.times(probe) for probe in random_probes(matrix.speed.size)])
        signatures = np.abs(images) * inverse_lengths(np.square(images).sum(axis=0))
        order = np.argsort(signatures[0])
        is_new = np.abs(np.diff(signatures[:, order], prepend=-1.0)).max(axis=0) > 1e-9
        unit = np.zeros(matrix.rows)
        unit[order[is_new]] = self._unit[order[is_new]]
        distinct = np.flatnonzero(unit)
        rhs = random_probes(matrix.rows)[0] / np.where(unit > 0, unit, 1.0)
        is_affordable = matrix.operator.is_matrix_free and distinct.size <= _LARGEST_GRAM
        if not is_affordable or solve_gram(matrix, unit, rhs, EXACT**0.5).has_converged:
            return distinct.size
        normals = (matrix.transpose_times(unit * unit_vector(unit.size, row)) for row in distinct)
        values = np.linalg.eigvalsh([(unit * matrix.times(each))[distinct] for each in normals])
        return int(np.count_nonzero(values > 1e-10 * values[-1]))

    @cached_property
    def _diagonal_inverse(self) -> Array | None:
        """A diagonal that inverts A Aᵀ, if a random trial finds one, as for orthogonal rows."""
        rhs = self.matrix.times(random_probes(self.matrix.speed.size)[0])
        found = solve_gram(self.matrix, self._unit, rhs, _PROJECTION**2, 0.0, 1)
        if not (found.has_converged and rhs.any()):
            return None
        weights = self._unit**2
        return weights * float(found.coefficients.dot(rhs) / (weights * rhs).dot(rhs))

    def _min_norm(self, rhs: Array, accuracy: float) -> Array:
        normal = solve_gram(self.matrix, self._scaling, rhs, accuracy).normal
        return normal if isinstance(normal, np.ndarray) else np.zeros(self.matrix.speed.size)

    def _normal_part(self, vector: Array, accuracy: float) -> GramSolution:
        return solve_gram(
            self.matrix, self._scaling, self.matrix.times(vector), accuracy, norm(vector)
        )


# The most rows whose Gram matrix is formed for the sake of its rank.
_LARGEST_GRAM = 6000
# A Jacobian with fewer rows or entries than these is formed, however it is made.
_FEW_ROWS, _FEW_ENTRIES = 32, 100_000
_SAMPLED_ROWS = 6
# An iterate takes about this many products for each iteration of a solve; with limits, tenfold.
_PRODUCTS_AN_ITERATION = 40
# A multiplication takes this many times as long in a sparse Gram matrix, and in a dense one.
_SPARSE_GRAM, _DENSE_GRAM = 10.0, 1 / 15


def may_be_matrix_free(rows: int, variables: int) -> bool:
    return rows > _FEW_ROWS and rows * variables >= _FEW_ENTRIES


def is_cheaper_matrix_free(jacobian: Jacobian, work: float, *, has_limits: bool) -> bool:
    """Predict whether iterating beats forming and factorising, if a product takes this much `work`.

    A few rows show how full the matrix is, and a trial how quickly a solve converges. Where the
    problem `has_limits`, solves are slower, and a matrix would also allow barrier steps.
    """
    rows, n = jacobian.shape
    sampled = np.random.default_rng(0).integers(rows, size=_SAMPLED_ROWS)
    counts = [np.count_nonzero(jacobian.transpose_times(unit_vector(rows, i))) for i in sampled]
    in_a_column = float(np.mean(counts)) * rows / n
    gram = n * min(_SPARSE_GRAM * in_a_column**2, _DENSE_GRAM * rows**2)
    affordable = (in_a_column + gram / work) / (_PRODUCTS_AN_ITERATION * (10 if has_limits else 1))
    if not 1 <= affordable < _MAX_ITERATIONS:
        return affordable >= 1
    speed = np.append(np.ones(n), np.zeros(rows))
    return IterativeFactorization(ScaledJacobian(jacobian, speed)).converges(int(affordable))
