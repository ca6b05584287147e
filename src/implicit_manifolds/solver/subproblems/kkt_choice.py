"""Choose the solver of the KKT matrix by the work that its pattern predicts, or else take CG."""

from dataclasses import dataclass, replace
from typing import cast

import numpy as np

from implicit_manifolds.common.arrays import Array, as_sparse, norm
from implicit_manifolds.linalg.fill import predict_fill
from implicit_manifolds.linalg.hessian import Hessian
from implicit_manifolds.linalg.kkt import Blocks, DenseKkt, KktSolver, dense_work
from implicit_manifolds.linalg.projected_cg import CgLimits, projected_cg
from implicit_manifolds.linalg.sparse_kkt import SparseKkt, triangle_entries
from implicit_manifolds.problem.iterate import Iterate

# The share of its residual that CG leaves in a rough solution, such as the barrier's predictor.
_ROUGH = 1e-2
# The share that it leaves in a step.
_ACCURATE = 1e-6
_MAX_ITERATIONS = 1000


class IterativeKkt(KktSolver):
    """Solves the KKT system by projected CG, in variables that are scaled to H's diagonal.

    It projects with the set's own `factorize`.
    """

    preconditioner = None

    def __init__(self, iterate: Iterate) -> None:
        self._problem, self._rank_tolerance = iterate.problem, iterate.rank_tolerance

    def load(self, blocks: Blocks) -> None:
        self._blocks, self._hessian = blocks, Hessian(None, blocks.matrices, blocks.products)
        self._curvature = np.abs(blocks.primal) + self._hessian.typical_diagonal(blocks.primal.size)

    def factorize(self, shift: Array) -> bool:
        """Factorise the projector and return True, for only `solve` can tell if H is definite."""
        blocks, jacobian = self._blocks, self._blocks.jacobian
        curvature = np.maximum(self._curvature + shift, 1e-10 * blocks.floor)
        self._diagonal = blocks.primal + shift
        self._speed = np.sqrt(np.concatenate([1 / curvature, blocks.dual]))
        tolerance = self._rank_tolerance
        factors = self._problem.factorize(jacobian, self._speed, blocks.x, tolerance)
        self._factors = factors.for_trials()
        reach = (
            jacobian.row_lengths(np.maximum(curvature, blocks.floor) ** -0.5)[0] ** 2 + blocks.dual
        )
        self.weights = 1 / np.sqrt(np.concatenate([curvature, np.where(reach > 0, reach, 1.0)]))
        return True

    def estimate(self, rhs: Array) -> Array:
        n, factors = self._diagonal.size, self._factors
        force = self._scaled_force(rhs)
        multipliers = factors.solve(factors.matrix.times(force) - rhs[n:])
        step = self._speed * (force - factors.matrix.transpose_times(multipliers))
        return np.concatenate([step[:n], multipliers])

    def solve(self, rhs: Array, *, is_rough: bool = False) -> Array | None:
        n, force = self._diagonal.size, self._scaled_force(rhs)
        step = self._factors.min_norm(rhs[n:])
        gradient = self.project(self.unprojected_hessian(step) - force)
        enough = norm(gradient) * (_ROUGH if is_rough else _ACCURATE)
        limits = CgLimits(enough, enough, 0, _MAX_ITERATIONS, self._problem.deadline)
        cg = projected_cg(self, gradient, np.inf, limits)
        if cg.negative is not None:
            return None
        step = step + cg.step
        multipliers = self._factors.split(force - self.unprojected_hessian(step))[1]
        return np.concatenate([self._speed[:n] * step[:n], multipliers])

    def inner(self, vector_a: Array, vector_b: Array) -> float:
        return float(vector_a.dot(vector_b))

    def project(self, vector: Array) -> Array:
        return self._factors.split(vector)[0]

    def _scaled_force(self, rhs: Array) -> Array:
        """Return the variables' part of `rhs` in the scaled variables, with zeros for the rows."""
        n = self._diagonal.size
        return np.concatenate([self._speed[:n] * rhs[:n], np.zeros(rhs.size - n)])

    def unprojected_hessian(self, vector: Array) -> Array:
        n = self._diagonal.size
        step = self._speed[:n] * vector[:n]
        product = self._hessian(step) + self._diagonal * step
        return np.concatenate([self._speed[:n] * product, vector[n:]])


# Work is in nanoseconds, roughly. Sparse assembly takes this much...
_SPARSE_OVERHEAD = 1e5
# ...and this much more for each entry.
_WORK_PER_ENTRY = 40.0
# A factorisation is cheap below this...
_CHEAP = 1e8
# ...or below this for each entry, which is some hundred products with the matrix.
_CHEAP_PER_ENTRY = 1000.0
# Below this, it hardly matters how a matrix is factorised.
_TRIFLING = 1e7
# Up to this many times the cheap work, a factorisation is still a better bet than CG.
_BEARABLE = 20
# A factor with up to this many times the entries of its matrix has hardly filled in.
_STAYS_SPARSE = 10


@dataclass(frozen=True)
class KktChoice:
    """A solver for the KKT matrix, and how its work compares with CG's."""

    solver: KktSolver
    #: Whether the solver factorises the whole matrix, at little cost for its number of entries.
    is_cheap: bool
    #: Whether that costs no more than a step along the curves is likely to.
    rivals_cg: bool
    #: The work of one factorisation, in iterations of CG.
    cg_iterations: float = np.inf


def choose_kkt(iterate: Iterate, hessian: Hessian, *, is_direct: bool = False) -> KktChoice:
    """Choose the solver for matrices with the pattern of this Jacobian and this Hessian.

    A sparse one that fits an ordering in the setting's memory needs no second look.
    Unless it `is_direct`, a set's own `factorize` is used, through CG.
    """
    has_hook = iterate.problem.hooks.factorize is not None and not is_direct
    if hessian.products or iterate.tangent_jacobian.is_matrix_free or has_hook:
        return KktChoice(IterativeKkt(iterate), False, False)
    memory = iterate.constraints.setting.memory
    key = ("kkt", iterate.jacobian.shape, bool(hessian.matrices))
    if (cached := memory.get(key)) and cached[0].fits(hessian.matrices, iterate.jacobian.matrix):
        return replace(cast(KktChoice, cached[1]), solver=SparseKkt(cached[0]))
    choice = _new_choice(iterate, hessian)
    if isinstance(choice.solver, SparseKkt):
        memory[key] = choice.solver.analysis, replace(choice, solver=DenseKkt())
    return choice


def _new_choice(iterate: Iterate, hessian: Hessian) -> KktChoice:
    """Predict the work of a dense and of a sparse factorisation, and take one of them or CG."""
    iterative = KktChoice(IterativeKkt(iterate), False, False)
    constraints, jacobian = iterate.constraints, iterate.jacobian.matrix
    limit = constraints.setting.dense_limit
    entries = sum(matrix.size for matrix in (jacobian, *hessian.matrices))
    size = constraints.variables + constraints.rows
    cg_work = max(_TRIFLING, _CHEAP_PER_ENTRY * entries)
    cheap = max(_CHEAP, cg_work)

    def chosen(solver: KktSolver, work: float, *, may_rival: bool = True) -> KktChoice:
        iterations = work / (4 * entries + 20 * size)
        return KktChoice(solver, work <= cheap, work <= cg_work and may_rival, iterations)

    dense = dense_work(jacobian, int(constraints.limits.fixed.sum()), limit)
    if dense <= 3 * (_SPARSE_OVERHEAD + _WORK_PER_ENTRY * (entries + size)):
        return chosen(DenseKkt(), dense)
    has_dense_rows = isinstance(jacobian, np.ndarray) and constraints.rows > 0
    if has_dense_rows and not hessian.matrices:
        return iterative  # its preconditioner is exact, and runs on BLAS
    rows, columns = triangle_entries(list(map(as_sparse, hessian.matrices)), as_sparse(jacobian))
    lower = rows > columns
    fill = predict_fill(rows[lower], columns[lower], size, min(cg_work / 3, max(dense, _TRIFLING)))
    sparse = fill.work if fill.fits(limit) else np.inf
    if min(dense, sparse) > _BEARABLE * cheap:
        return iterative
    if dense < sparse and sparse > _TRIFLING:
        return chosen(DenseKkt(), dense)
    if fill.entries <= _STAYS_SPARSE * (entries + size):  # J Jᵀ, for the curves, would be no better
        cg_work = cheap = max(cheap, sparse)
    # The curves factorise dense rows on BLAS, many times faster than a sparse LDLᵀ does.
    return chosen(SparseKkt(), sparse, may_rival=not has_dense_rows)
