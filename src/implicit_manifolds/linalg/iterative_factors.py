"""Solves with A Aᵀ by conjugate residuals, from products with the Jacobian alone."""

import copy
import itertools
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from scipy.linalg.blas import daxpy
from scipy.linalg.lapack import dpstrf

from implicit_manifolds.common.arrays import (
    Array,
    LinearMap,
    inverse_lengths,
    norm,
    unit_vector,
)
from implicit_manifolds.common.caching import cached_property
from implicit_manifolds.common.naming import published
from implicit_manifolds.common.validation import require_dense_fits
from implicit_manifolds.linalg.conjugate_residuals import conjugate_residuals
from implicit_manifolds.linalg.dense_factors import factorize_dense
from implicit_manifolds.linalg.factorization import Factorization, ScaledJacobian
from implicit_manifolds.linalg.jacobian import Jacobian, random_probes

# The share of its residual that an exact solve leaves.
_EXACT = 1e-12
# A correction may leave this share, because the corrector repeats it.
_CORRECTION = 1e-2
# A projection within CG may leave this share, because CG projects again at each iteration.
_PROJECTION = 1e-4
_MAX_ITERATIONS = 500
# A direction whose curvature is below this, on rows of unit length, is rounding in a redundant row.
_REDUNDANT = 1e-14
# Up to this many entries, the rank is that of the SVD, which resolves the smaller singular values.
_CHEAP_TO_FORM = 4_000_000
# Up to this many multiplications, even a trial step is worth a dense factorisation.
_QUICK_TO_FACTORIZE = 1e9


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
    """An approximate solution y of A Aᵀ y = rhs: its `coefficients` y and its `normal` Aᵀ y."""

    coefficients: Array
    normal: Array
    #: The share of the right-hand side that is left.
    error: float
    #: Whether the iteration ended by itself, so that no y would leave much less.
    is_least_squares: bool


def solve_gram(
    matrix: ScaledJacobian,
    unit: Array | RowScaling,
    rhs: Array,
    accuracy: float,
    size: float = 0.0,
    max_iterations: int = _MAX_ITERATIONS,
) -> GramSolution:
    """Run conjugate residuals on rows that are scaled by `unit`. Redundant rows cost it nothing.

    It aims to leave the share `accuracy` of the scaled residual, or of `size` if that is larger.
    Where redundant rows disagree, it finds the least squares, on which CG would diverge.
    """

    def search(residual: Array) -> list[Array] | None:
        normal = matrix.transpose_times(unit * residual)
        product = unit * matrix.times(normal)
        is_useful = residual.dot(product) > _REDUNDANT * residual.dot(residual)
        return [residual, normal, product] if is_useful else None

    residual = unit * rhs
    reference = max(norm(residual), size) or 1.0
    steps = conjugate_residuals(search, residual)
    solution = None
    iterations = 0
    if norm(residual) > accuracy * reference:
        for solution, residual in itertools.islice(steps, max_iterations):  # noqa: B007
            iterations += 1
            if not norm(residual) > accuracy * reference:
                break
    coefficients, normal = solution or (np.zeros(rhs.size), np.zeros(matrix.speed.size))
    error = norm(residual) / reference
    return GramSolution(unit * coefficients, normal, error, iterations < max_iterations)


@published("stored")
class IterativeFactorization(Factorization):
    """Solves with A Aᵀ by conjugate residuals.

    If a solve does not converge, it forms and factorises the matrix instead, and calls
    `on_failure`. That raises DenseLimitError if it would exceed `dense_limit`. A `correction` need
    not converge, because the corrector measures what it leaves.
    """

    is_accurate = True  # a second run would do no better than the first
    _dense_limit = np.inf
    _must_converge = True
    _direct: Factorization | None = None
    _on_failure: Callable[[], None] | None = None

    def __init__(
        self,
        matrix: ScaledJacobian,
        dense_limit: float = np.inf,
        on_failure: Callable[[], None] | None = None,
    ) -> None:
        super().__init__(matrix)
        self._dense_limit, self._on_failure = dense_limit, on_failure
        speed = matrix.speed[: matrix.variables]
        self._unit = inverse_lengths(matrix.operator.row_lengths(speed)[0] ** 2 + matrix.shift)
        whitenings = matrix.operator.whitenings(speed)
        self._scaling = RowScaling(self._unit, whitenings) if whitenings else self._unit

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"_on_failure": None}

    def solve(self, rhs: Array) -> Array:
        solution = self._least_squares(rhs)
        return self._formed().solve(rhs) if solution is None else solution.coefficients

    def min_norm(self, rhs: Array) -> Array:
        solution = self._least_squares(rhs)
        return self._formed().min_norm(rhs) if solution is None else solution.normal

    def for_trials(self) -> Factorization:
        lenient = copy.copy(self)
        lenient._must_converge = self._is_quick_to_factorize
        lenient._on_failure = self._on_failure
        return lenient

    def correction(self, rhs: Array) -> Array:
        if self._direct is not None:
            return self._direct.min_norm(rhs)
        # A whitening may stretch one direction until it hides the residual in all others.
        accuracy = _CORRECTION**3 if isinstance(self._scaling, RowScaling) else _CORRECTION
        solution = solve_gram(self.matrix, self._scaling, rhs, accuracy)
        has_failed = solution.error > _CORRECTION and self._is_quick_to_factorize
        return self._formed().min_norm(rhs) if has_failed else solution.normal

    def project(self, vector: Array) -> Array:
        matrix = self.matrix
        if (weights := self._diagonal_inverse) is not None:
            return daxpy(vector, matrix.transpose_times(-weights * matrix.times(vector)))
        accuracy = _PROJECTION if matrix.operator.is_matrix_free else _EXACT
        solution = self._normal_part(vector, accuracy)
        return self._formed().project(vector) if solution is None else vector - solution.normal

    def split(self, vector: Array) -> tuple[Array, Array]:
        if (solution := self._normal_part(vector, _EXACT / 10)) is None:
            return self._formed().split(vector)
        return vector - solution.normal, solution.coefficients

    def converges(self, max_iterations: int = _MAX_ITERATIONS) -> bool:
        """Return whether a trial solve, with a random right side, converges to six digits."""
        rhs = self._random_image()
        accuracy = _EXACT**0.5
        solution = solve_gram(self.matrix, self._scaling, rhs, accuracy, 0.0, max_iterations)
        return bool(solution.error <= accuracy)

    @cached_property
    def rank(self) -> int:
        """The rank, from products alone.

        Parallel rows are dropped. If the rest can meet a random right side, they are independent.
        Otherwise their Gram matrix is formed.
        """
        matrix = self.matrix
        images = np.array([matrix.times(probe) for probe in random_probes(matrix.speed.size)])
        # Parallel rows have the same products with the probes, up to a factor.
        signatures = np.abs(images) * inverse_lengths(np.square(images).sum(axis=0))
        order = np.argsort(signatures[0])
        is_new = np.abs(np.diff(signatures[:, order], prepend=-1.0)).max(axis=0) > 1e-9
        unit = np.zeros(matrix.rows)
        unit[order[is_new]] = self._unit[order[is_new]]
        distinct = np.flatnonzero(unit)
        rhs = random_probes(matrix.rows)[0] / np.where(unit > 0, unit, 1.0)
        if solve_gram(matrix, unit, rhs, _EXACT**0.75).error <= _EXACT**0.75:
            return distinct.size
        require_dense_fits(distinct.size, distinct.size, self._dense_limit, "The Jacobian's rank")
        if distinct.size * matrix.speed.size <= _CHEAP_TO_FORM:
            return self._formed().rank
        gram = np.empty((distinct.size, distinct.size))
        for index, row in enumerate(distinct):
            normal = matrix.transpose_times(unit[row] * unit_vector(unit.size, row))
            gram[index] = (unit * matrix.times(normal))[distinct]
        return int(dpstrf(gram.T, tol=1e3 * _REDUNDANT, overwrite_a=True)[2])

    @cached_property
    def _diagonal_inverse(self) -> Array | None:
        """A diagonal that inverts A Aᵀ, if a random trial finds one, as for orthogonal rows."""
        rhs = self._random_image()
        accuracy = _PROJECTION**2
        solution = solve_gram(self.matrix, self._unit, rhs, accuracy, 0.0, 1)
        if not (solution.error <= accuracy and rhs.any()):
            return None
        weights = self._unit**2
        return weights * float(solution.coefficients.dot(rhs) / (weights * rhs).dot(rhs))

    @property
    def _is_quick_to_factorize(self) -> bool:
        rows, width = self.matrix.rows, self.matrix.speed.size
        fits = 8 * rows * max(rows, width) <= self._dense_limit
        return fits and rows * rows * width <= _QUICK_TO_FACTORIZE

    def _random_image(self) -> Array:
        """Return A z for a random z: a right side on which redundant rows agree."""
        return self.matrix.times(random_probes(self.matrix.speed.size)[0])

    def _least_squares(self, rhs: Array) -> GramSolution | None:
        """Solve A Aᵀ y = rhs by least squares. Return None if the matrix must be formed instead."""
        if self._direct is not None:
            return None
        solution = solve_gram(self.matrix, self._scaling, rhs, _EXACT)
        # What is left may be rows that disagree, or tiny singular values. Only a matrix can tell.
        is_final = solution.is_least_squares and not self._is_quick_to_factorize
        has_converged = solution.error <= _EXACT or is_final
        return solution if has_converged or not self._must_converge else None

    def _normal_part(self, vector: Array, accuracy: float) -> GramSolution | None:
        """Solve A Aᵀ y = A v. Return None if the matrix must be formed instead.

        This system is consistent, so only singular values that count as zero may leave a residual.
        """
        if self._direct is not None:
            return None
        rhs = self.matrix.times(vector)
        solution = solve_gram(self.matrix, self._scaling, rhs, accuracy, norm(vector))
        has_failed = solution.error > max(accuracy, self.matrix.rank_tolerance)
        return None if has_failed and self._must_converge else solution

    def _formed(self) -> Factorization:
        """Return the dense factorisation, which replaces the iterations from then on."""
        if self._direct is None:
            self._direct = factorize_dense(self.matrix, self._dense_limit)
            if self._on_failure is not None:
                self._on_failure()
        return self._direct


# A Jacobian with up to this many rows is always formed, at one product for each.
_ALWAYS_FORMED_ROWS = 32
# So is one with fewer entries than this, whose factorisation is quick.
_ALWAYS_FORMED_ENTRIES = 100_000
# This many rows are read to estimate how full a Jacobian is.
_SAMPLED_ROWS = 6
# An iterate takes about this many products for each iteration of a solve; with limits, tenfold.
_PRODUCTS_AN_ITERATION = 40
# The time of a multiplication in forming a sparse Gram matrix, relative to one in a product.
_SPARSE_GRAM = 10.0
# The same for a dense Gram matrix, which BLAS forms.
_DENSE_GRAM = 1 / 15


def may_be_matrix_free(rows: int, variables: int) -> bool:
    return rows > _ALWAYS_FORMED_ROWS and rows * variables >= _ALWAYS_FORMED_ENTRIES


def is_cheaper_matrix_free(jacobian: Jacobian, work: float, *, has_limits: bool) -> bool:
    """Predict whether iterating beats forming and factorising, if a product takes this much `work`.

    A few rows show how full the matrix is, and a trial how quickly a solve converges. Where the
    problem `has_limits`, solves are slower, and a matrix would also allow barrier steps.
    """
    rows, n = jacobian.shape
    sampled = np.random.default_rng(0).integers(rows, size=_SAMPLED_ROWS)
    counts = [np.count_nonzero(jacobian.transpose_times(unit_vector(rows, i))) for i in sampled]
    per_column = float(np.mean(counts)) * rows / n
    gram_work = n * min(_SPARSE_GRAM * per_column**2, _DENSE_GRAM * rows**2)
    forming_products = per_column + gram_work / work
    products_per_iteration = _PRODUCTS_AN_ITERATION * (10 if has_limits else 1)
    affordable_iterations = forming_products / products_per_iteration
    if not 1 <= affordable_iterations < _MAX_ITERATIONS:
        return affordable_iterations >= 1
    trial = IterativeFactorization(ScaledJacobian(jacobian, np.ones(n)))
    return trial.converges(int(affordable_iterations))
