"""Precondition with a sparse matrix that carries the cost's curvature, as a stiffness matrix does.

If the cost multiplies the columns of X by a sparse A, its Hessian may be close to V ↦ (α A + β) V.
One product gives α and β, and one factorisation then serves every column for the whole run. The
metric of the rows takes the place of A where it bends the Lagrangian more than the cost does.
"""

import contextlib
import functools
from collections.abc import Callable, Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse as sp
from scipy.linalg import cho_factor, cho_solve
from scipy.sparse.linalg import LinearOperator, splu

from implicit_manifolds.common.arrays import (
    TINY,
    Array,
    Indices,
    LinearMap,
    Sparse,
    as_sparse,
    is_sparse,
    norm,
    times,
)
from implicit_manifolds.derivatives.function import Function
from implicit_manifolds.geometry.tangent_space import TangentSpace
from implicit_manifolds.linalg.fill import predict_fill
from implicit_manifolds.linalg.hessian import Hessian
from implicit_manifolds.linalg.jacobian import random_probes
from implicit_manifolds.linalg.product_rows import ProductJacobian, ProductRows, Stack
from implicit_manifolds.linalg.small_space import on_tangents

# The fit may leave this share of what a multiple of the identity would leave.
_MISFIT = 0.7
# A factor may have this many entries for each of the matrix.
_FILL = 12
# A matrix that may be singular is shifted by this share of its size.
_LEAST_SHIFT = 1e-10
# With a smaller condition than this, a solve costs more than the iterations that it saves.
_WORTHWHILE = 8.0
# This many inverse iterations estimate that condition.
_INVERSE_ITERATIONS = 4
# The metric is factorised whenever its weight beside the cost has grown by this factor.
_OUTWEIGHS = 10.0


class StiffnessChoice:
    """Chooses the stiffness matrix of one run. `count` is told of products with the Hessian."""

    def __init__(self, cost: Function, count: Callable[[], None]) -> None:
        self._cost, self._count = cost, count
        #: Whether a matrix carries the curvature.
        self.is_found = False
        #: The solve with that matrix, if it pays.
        self._inverse: LinearMap | None = None
        self._has_tried_cost = self._is_from_cost = False
        #: The size of the cost's curvature.
        self._cost_curvature: float | None = None
        #: Its share of the Lagrangian's, when the rows' metric M was last factorised.
        self._share = 1.0

    def preconditioner(
        self, space: TangentSpace, jacobian: ProductJacobian, hessian: Hessian, *, is_slow: bool
    ) -> LinearMap | None:
        """Return the solve with a stiffness matrix on the tangent space, or None if none pays.

        `hessian` is the Lagrangian's. The cost's matrices are tried once, when CG first `is_slow`.
        """
        x, rows, matrices = space.iterate.x, jacobian.rows, self._cost.source.sparse_matrices
        # Thin rows beside an explicit Hessian are left to the KKT matrix.
        if is_slow and not self._has_tried_cost and (jacobian.is_matrix_free or matrices):
            self._has_tried_cost = True
            if (stiffness := _cost_stiffness(matrices, self._cost_hessian(x), rows)) is not None:
                self.is_found = self._is_from_cost = True
                self._inverse = stiffness.solver()
        if not (self._is_from_cost and self._inverse) and _has_matrix_metric(rows):
            self._follow_metric(x, rows, hessian)
        if (inverse := self._inverse) is None:
            return None
        # A metric tilts the normals, and a projection after the solve would undo much of its gain.
        speed = space.curves.speed
        if rows.has_metric and (solve := on_tangents(jacobian, inverse, speed.size)):
            unit = 1 / np.where(speed > 0, speed, np.inf)
            return lambda residual: unit * solve(unit * residual)
        return lambda residual: space.project_roughly(inverse(residual))

    def _follow_metric(self, x: Array, rows: ProductRows, hessian: Hessian) -> None:
        """Factorise M again whenever the multipliers have let it outweigh the cost much further."""
        probe = random_probes(rows.variables)[0]
        if self._cost_curvature is None:
            self._cost_curvature = norm(self._cost_hessian(x)(probe))
        self._count()
        share = self._cost_curvature / (norm(hessian(probe)) + TINY)
        if share < self._share / _OUTWEIGHS:
            self._share, self._is_from_cost = share, False
            self.is_found = True
            self._inverse = _metric_stiffness(rows.stacks[0], probe, share).solver()

    def _cost_hessian(self, x: Array) -> Hessian:
        self._count()
        return self._cost.hessian(x, np.ones(1))


class Stiffness(NamedTuple):
    """A `matrix` that acts on each column of `x[variables]` much as the cost's Hessian does."""

    matrix: Any
    variables: Indices

    def solver(self) -> LinearMap | None:
        """Return the product with its inverse, or None if that would not pay."""
        if (inverse := _inverse(self.matrix)) is None:
            return None
        columns = Stack(self.variables[None], [])

        def solve(vector: Array) -> Array:
            solution = np.zeros(vector.size)
            columns.put(solution, inverse(columns.read(vector)[0])[None])
            return solution

        return solve


def _cost_stiffness(
    matrices: Sequence[Sparse], hessian: Hessian, rows: ProductRows
) -> Stiffness | None:
    """Return α A + β I for the first of the cost's `matrices` A that fits its `hessian`, if any."""
    if not _is_one_stack(rows):
        return None
    probe = random_probes(rows.variables)[0]
    product = hessian(probe)
    for index in _arrangements(rows.stacks[0].index):
        for matrix in _candidates(matrices, hessian, index):
            if (fitted := _fitted(matrix, probe[index], product[index])) is not None:
                return Stiffness(fitted, index)
    return None


def _metric_stiffness(stack: Stack, probe: Array, share: float) -> Stiffness:
    """Return M + β I, where β I is this `share` of the size of M."""
    metric = stack.metric[0]
    index = next(option for option in _arrangements(stack.index) if len(option) == metric.shape[0])
    shift = share * norm(times(metric, probe[index]).ravel()) / norm(probe)
    sign = np.sign(metric.diagonal().sum())
    return Stiffness(sign * metric + shift * sp.eye_array(len(index)), index)


def _has_matrix_metric(rows: ProductRows) -> bool:
    stack = rows.stacks[0]
    is_one_factor = _is_one_stack(rows) and len(stack.metric) == 1 and not stack.is_skew
    return is_one_factor and not isinstance(stack.metric[0], LinearOperator)


def _is_one_stack(rows: ProductRows) -> bool:
    return len(rows.stacks) == 1 and rows.stacks[0].index.size == rows.variables


def _arrangements(index: Indices) -> Iterator[Indices]:
    """Yield a stack's variables as one matrix, with each of its long axes first."""
    count, height, width = index.shape
    yield index.reshape(-1, width)
    if count > 1:
        yield index.reshape(count, -1)
        yield index.transpose(1, 0, 2).reshape(height, -1)


def _candidates(matrices: Sequence[Sparse], hessian: Hessian, index: Indices) -> Iterator[Any]:
    """Yield symmetric matrices that could act on the columns of `index`."""
    for explicit in filter(is_sparse, hessian.matrices):
        yield as_sparse(explicit)[index[:, 0]][:, index[:, 0]]
    for matrix in matrices:
        if matrix.shape[0] == matrix.shape[1] == len(index):
            yield matrix + matrix.T
        if matrix.shape[1] == len(index):  # as of a gradient, whose square is summed
            yield matrix.T @ matrix


def _fitted(matrix: Any, probe: Array, product: Array) -> Any:
    """Fit α A + β I to take `probe` to `product`. None if A explains little of that.

    A negative β is then left out, since it could cost the matrix its definiteness.
    """
    basis = np.column_stack([times(matrix, probe).ravel(), probe.ravel()])
    target = product.ravel()
    scale, shift = np.linalg.lstsq(basis, target)[0]
    identity_misfit = target - basis[:, 1] * (basis[:, 1] @ target) / (basis[:, 1] @ basis[:, 1])
    if not norm(target - basis @ (scale, shift)) < _MISFIT * norm(identity_misfit):
        return None
    return sp.csc_array(scale * matrix + max(shift, 0.0) * sp.eye_array(len(probe)))


def _inverse(matrix: Any) -> LinearMap | None:
    """Return the product with the inverse, or None if it fills in or is well-conditioned.

    An indefinite matrix is shifted by Gershgorin's bound, and any by a little, lest it be singular.
    """
    size, row_sums = matrix.shape[0], abs(matrix).sum(axis=1)
    if is_sparse(matrix):
        lower = sp.coo_array(sp.tril(matrix))
        if predict_fill(lower.row, lower.col, size, 0.0).entries > _FILL * matrix.nnz:
            return None
    gershgorin = max(np.max(row_sums - abs(matrix.diagonal()) - matrix.diagonal()), 0.0)
    for shift in (0.0, gershgorin):
        with contextlib.suppress(np.linalg.LinAlgError):
            solve = _cholesky(matrix + (shift + _LEAST_SHIFT * row_sums.max()) * sp.eye_array(size))
            vector = random_probes(size)[0]
            for _ in range(_INVERSE_ITERATIONS):
                vector = solve(vector / norm(vector))
            condition = norm(vector) * (row_sums.max() + shift)
            return solve if condition > _WORTHWHILE else None
    return None


def _cholesky(matrix: Any) -> LinearMap:
    """Return the product with the inverse. Raises LinAlgError unless the matrix is definite."""
    if not is_sparse(matrix):
        return functools.partial(cho_solve, cho_factor(matrix), check_finite=False)
    factor = splu(sp.csc_array(matrix), "MMD_AT_PLUS_A", 0.0, options={"SymmetricMode": True})
    if not (factor.U.diagonal() > 0).all():
        raise np.linalg.LinAlgError
    return factor.solve
