"""Precondition with a sparse matrix that carries the cost's curvature, as a stiffness matrix does.

If the cost multiplies the columns of X by a sparse A, its Hessian may be close to V ↦ (α A + β) V.
One product gives α and β, and one factorisation then serves every column for the whole run. The
metric of the rows takes the place of A where it bends the Lagrangian more than the cost does.
"""

import contextlib
import functools
from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse as sp
from scipy.linalg import cho_factor, cho_solve
from scipy.sparse.linalg import splu

from implicit_manifolds.common.arrays import (
    Array,
    Indices,
    LinearMap,
    Sparse,
    as_sparse,
    is_sparse,
    norm,
    times,
)
from implicit_manifolds.linalg.fill import predict_fill
from implicit_manifolds.linalg.hessian import Hessian
from implicit_manifolds.linalg.jacobian import random_probes
from implicit_manifolds.linalg.product_rows import ProductRows, Stack

# The fit may leave this share of what a multiple of the identity would leave.
_MISFIT = 0.7
# A factor may have this many entries for each of the matrix.
_FILL = 12
# A matrix that may be singular is shifted by this share of its size.
_LEAST_SHIFT = 1e-10
# With a smaller condition than this, a solve costs more than the iterations that it saves.
_WORTHWHILE = 8.0
_INVERSE_ITERATIONS = 4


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


def find_stiffness(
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


def metric_stiffness(cost: Hessian, lagrangian: Hessian, rows: ProductRows) -> Stiffness | None:
    """Return α M + β I, if the rows' one metric M gives the Lagrangian most of its curvature."""
    if not _is_one_stack(rows) or len((stack := rows.stacks[0]).metric) != 1 or stack.is_skew:
        return None
    metric, probe = stack.metric[0], random_probes(rows.variables)[0]
    of_cost = cost(probe)
    of_rows = norm(lagrangian(probe) - of_cost)
    if not (of_rows > norm(of_cost) and (is_sparse(metric) or isinstance(metric, np.ndarray))):
        return None
    index = next(each for each in _arrangements(stack.index) if len(each) == metric.shape[0])
    scale = np.sign(metric.diagonal().sum()) * of_rows / norm(times(metric, probe[index]).ravel())
    shift = norm(of_cost) / norm(probe)
    return Stiffness(scale * metric + shift * sp.eye_array(len(index)), index)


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
    (scale, shift), target = np.linalg.lstsq(basis, product.ravel())[0], product.ravel()
    plain = target - basis[:, 1] * (basis[:, 1] @ target) / (basis[:, 1] @ basis[:, 1])
    if not norm(target - basis @ (scale, shift)) < _MISFIT * norm(plain):
        return None
    return sp.csc_array(scale * matrix + max(shift, 0.0) * sp.eye_array(len(probe)))


def _inverse(matrix: Any) -> LinearMap | None:
    """Return the product with the inverse, or None if it fills in or is well-conditioned.

    An indefinite matrix is shifted by Gershgorin's bound, and any by a little, lest it be singular.
    """
    size, sums = matrix.shape[0], abs(matrix).sum(axis=1)
    if is_sparse(matrix):
        lower = sp.coo_array(sp.tril(matrix))
        if predict_fill(lower.row, lower.col, size, 0.0).entries > _FILL * matrix.nnz:
            return None
    gershgorin = max(np.max(sums - abs(matrix.diagonal()) - matrix.diagonal()), 0.0)
    for shift in (0.0, gershgorin):
        with contextlib.suppress(np.linalg.LinAlgError):
            solve = _cholesky(matrix + (shift + _LEAST_SHIFT * sums.max()) * sp.eye_array(size))
            vector = random_probes(size)[0]
            for _ in range(_INVERSE_ITERATIONS):
                vector = solve(vector / norm(vector))
            condition = norm(vector) * (sums.max() + shift)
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
