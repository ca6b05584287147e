"""The inverse of a Hessian along constraints: by eigenvalues, CG or a sparse KKT matrix."""

import math
from collections.abc import Callable
from dataclasses import replace
from typing import Any, cast

import numpy as np
from scipy.sparse.linalg import LinearOperator

from implicit_manifolds.common.arrays import TINY, Array, Mask, Matrix, norm
from implicit_manifolds.common.caching import cached_property
from implicit_manifolds.common.naming import published
from implicit_manifolds.linalg.jacobian import as_jacobian
from implicit_manifolds.linalg.kkt import RIGID, Blocks
from implicit_manifolds.linalg.projected_cg import CgLimits, Quadratic, projected_cg
from implicit_manifolds.linalg.sparse_kkt import SparseKkt

# A curvature below this share of the diagonal is none.
_FLAT = 1e-12


def definite_root(matrix: Array) -> tuple[Array, Array | None]:
    """R with R Rᵀ the inverse; or else a direction along which the matrix is not positive."""
    unit = 1 / np.sqrt(np.abs(matrix.diagonal()) + TINY)
    values, vectors = np.linalg.eigh(np.nan_to_num(unit[:, None] * (matrix + matrix.T) * unit / 2))
    vectors = unit[:, None] * vectors
    if values.size and not values[0] > _FLAT * max(values[-1], 1.0):
        return vectors, vectors[:, 0]
    return vectors / np.sqrt(values), None


class IterativeInverse(LinearOperator):
    """Each product is a run of CG. It needs the user's functions, so a pickle has no use for it."""

    is_transient = True

    def __init__(self, product: Callable[[Array], Array], size: int) -> None:
        cast(Any, super()).__init__(np.float64, (size, size))
        self._product = product

    def todense(self) -> Array:
        return np.column_stack([self._matvec(column) for column in np.eye(self.shape[0])])

    def _matvec(self, vector: Array) -> Array:
        return self._product(np.ravel(vector).astype(float))

    def _adjoint(self) -> "IterativeInverse":
        return self


def solve_definite(model: Quadratic, target: Array, dimension: int) -> tuple[Array, Array | None]:
    """Solve with a Hessian by CG. Return the solution, and a flat direction if there is one."""
    accuracy = 1e-10 * math.sqrt(model.inner(target, target))
    limits = CgLimits(accuracy, accuracy, 0, 10 * dimension + 10, math.inf)
    found = projected_cg(model, -target, math.inf, limits)
    return found.step, found.step if found.iterations == limits.max_iterations else found.negative


@published("stored")
class KktInverse(LinearOperator):
    """The top left block of the KKT matrix's inverse. A pickle of it factorises again.

    `hessian` has a `diagonal` and sparse `matrices`. `held` marks variables, and then rows.
    """

    def __init__(self, hessian: Any, jacobian: Matrix, held: Mask, floor: Array) -> None:
        cast(Any, super()).__init__(np.float64, (floor.size, floor.size))
        self._is_free, rows = ~held[: floor.size], jacobian[held[floor.size :]]
        primal = RIGID * ~self._is_free + (0.0 if hessian.diagonal is None else hessian.diagonal)
        self._blocks = Blocks(
            hessian.matrices, (), primal, as_jacobian(rows), np.zeros(rows.shape[0]), floor
        )

    def __getstate__(self) -> dict[str, Any]:
        return {name: value for name, value in vars(self).items() if name != "_factors"}

    def __setstate__(self, state: dict[str, Any]) -> None:
        blocks = state["_blocks"]  # those of an earlier release hold a plain matrix
        vars(self).update(state, _blocks=replace(blocks, jacobian=as_jacobian(blocks.jacobian)))

    def __array__(self, dtype: Any = None, copy: Any = None) -> Array:
        return self.todense()

    def todense(self) -> Array:
        return np.column_stack([self._matvec(column) for column in np.eye(self.shape[0])])

    def flat_direction(self) -> Array | None:
        """By inverse iteration. Along a flat one, only the regularisation limits the solution."""
        solver, size = self._factors[0], self.shape[0]
        weights, vector = solver.weights[:size], np.random.default_rng(0).normal(size=size)
        for _ in range(3):
            rhs = self._padded(vector / (norm(vector) + TINY) / weights)
            vector = solver.estimate(rhs)[:size] / weights
        rhs = self._padded(vector / (norm(vector) + TINY) / weights)
        found = solver.solve(rhs)
        is_solved = found is not None and norm(solver.weights * (solver.times(found) - rhs)) < 1e-3
        return None if self._factors[1] and is_solved else vector * weights

    @cached_property
    def _factors(self) -> tuple[SparseKkt, bool]:
        solver = SparseKkt()
        solver.load(self._blocks)
        return solver, solver.factorize(np.zeros(self.shape[0]))

    def _padded(self, vector: Array) -> Array:
        return np.concatenate([np.ravel(vector) * self._is_free, self._blocks.dual])

    def _matvec(self, vector: Array) -> Array:
        found: Any = self._factors[0].solve(self._padded(vector))
        return np.asarray(found[: self.shape[0]] * self._is_free)

    def _adjoint(self) -> "KktInverse":
        return self
