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

# A curvature below this share of the diagonal counts as zero.
_FLAT = 1e-12


def definite_root(matrix: Array) -> tuple[Array, Array | None]:
    """Return (R, None) with R Rᵀ = H⁻¹, if the `matrix` H is positive definite.

    Otherwise the second result is a direction v with vᵀ H v ≤ 0, up to rounding.
    """
    unit = 1 / np.sqrt(np.abs(matrix.diagonal()) + TINY)
    values, vectors = np.linalg.eigh(np.nan_to_num(unit[:, None] * (matrix + matrix.T) * unit / 2))
    vectors = unit[:, None] * vectors
    if values.size and not values[0] > _FLAT * max(values[-1], 1.0):
        return vectors, vectors[:, 0]
    return vectors / np.sqrt(values), None


class IterativeInverse(LinearOperator):
    """An inverse whose products are runs of CG. They need the user's code, so pickles omit it."""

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
    cg = projected_cg(model, -target, math.inf, limits)
    flat_direction = cg.step if cg.iterations == limits.max_iterations else cg.negative
    return cg.step, flat_direction


@published("stored")
class KktInverse(LinearOperator):
    """The top left block of [[H, Jᵀ], [J, 0]]⁻¹, which is the inverse of H along the constraints.

    `hessian` has a `diagonal` and sparse `matrices`. `held` marks the variables, and then the rows
    of the `jacobian`, that may not move. Curvature below `floor` counts as zero when the
    regularisation is sized. A pickle omits the factors, which are computed again.
    """

    def __init__(self, hessian: Any, jacobian: Matrix, held: Mask, floor: Array) -> None:
        cast(Any, super()).__init__(np.float64, (floor.size, floor.size))
        self._is_free = ~held[: floor.size]
        rows = jacobian[held[floor.size :]]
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
        """Return a direction without positive curvature, or None if H is definite on the tangents.

        Inverse iteration finds it. Only the regularisation limits a solution along such a
        direction, so a refined solve leaves a large residual.
        """
        solver, is_definite = self._factors
        size = self.shape[0]
        weights = solver.weights[:size]
        vector = np.random.default_rng(0).normal(size=size)
        for _ in range(3):
            rhs = self._padded(vector / (norm(vector) + TINY) / weights)
            vector = solver.estimate(rhs)[:size] / weights
        rhs = self._padded(vector / (norm(vector) + TINY) / weights)
        solution = solver.solve(rhs)
        is_solved = (
            solution is not None and norm(solver.weights * (solver.times(solution) - rhs)) < 1e-3
        )
        return None if is_definite and is_solved else vector * weights

    @cached_property
    def _factors(self) -> tuple[SparseKkt, bool]:
        """The factorised solver, and whether H is positive definite along the constraints."""
        solver = SparseKkt()
        solver.load(self._blocks)
        return solver, solver.factorize(np.zeros(self.shape[0]))

    def _padded(self, vector: Array) -> Array:
        """Return the right-hand side (v, 0), with zeros for the held variables too."""
        return np.concatenate([np.ravel(vector) * self._is_free, self._blocks.dual])

    def _matvec(self, vector: Array) -> Array:
        solution: Any = self._factors[0].solve(self._padded(vector))
        return np.asarray(solution[: self.shape[0]] * self._is_free)

    def _adjoint(self) -> "KktInverse":
        return self
