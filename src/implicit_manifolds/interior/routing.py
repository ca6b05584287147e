"""Choose the solver of the saddle-point matrix, by the work that its pattern predicts."""

from dataclasses import dataclass

import numpy as np

from implicit_manifolds.common.arrays import as_sparse
from implicit_manifolds.derivatives.hessian import Hessian
from implicit_manifolds.geometry.linearization import Linearization
from implicit_manifolds.interior.projected_saddle import ProjectedSaddle
from implicit_manifolds.linalg.fill import predict_fill
from implicit_manifolds.linalg.saddle.dense import DenseSaddle, dense_work
from implicit_manifolds.linalg.saddle.interface import SaddleSolver
from implicit_manifolds.linalg.saddle.sparse import SparseSaddle, triangle_entries

# Work is in nanoseconds, roughly. Sparse assembly takes this much, and this much an entry.
_SPARSE_OVERHEAD = 1e5
_AN_ENTRY = 40.0
# A factorisation is cheap below the larger of this, and of some hundred products with the matrix.
_CHEAP = 1e8
_CHEAP_AN_ENTRY = 1000.0
# Below this, it hardly matters how a matrix is factorised.
_TRIFLING = 1e7
# Up to this many times as much, it is still a better bet than CG.
_BEARABLE = 20


@dataclass(frozen=True)
class Route:
    solver: SaddleSolver
    #: Whether the solver factorises the whole matrix, at little cost for its number of entries.
    is_cheap: bool
    #: Whether that costs no more than a step along the curves is likely to.
    rivals_cg: bool


def choose_route(here: Linearization, hessian: Hessian, deadline: float) -> Route:
    """A sparse matrix that fits an ordering in the setting's memory needs no second look."""
    memory, key = (
        here.system.setting.memory,
        ("saddle", here.jacobian.shape, bool(hessian.matrices)),
    )
    is_plain = not (hessian.products or here.feasible_set.has_own_factorization)
    if is_plain and (known := memory.get(key)) and known[0].fits(hessian.matrices, here.jacobian):
        return Route(SparseSaddle(known[0]), *known[1:])
    route = _new_route(here, hessian, deadline)
    if isinstance(route.solver, SparseSaddle):
        memory[key] = route.solver.analysis, route.is_cheap, route.rivals_cg
    return route


def _new_route(here: Linearization, hessian: Hessian, deadline: float) -> Route:
    projected = Route(ProjectedSaddle(here.feasible_set, deadline), is_cheap=False, rivals_cg=False)
    if hessian.products or here.feasible_set.has_own_factorization:
        return projected
    system, jacobian, limit = here.system, here.jacobian, here.system.setting.dense_limit
    entries = sum(matrix.size for matrix in (jacobian, *hessian.matrices))
    assembly = _SPARSE_OVERHEAD + _AN_ENTRY * (entries + system.variables + system.rows)
    of_cg = max(_TRIFLING, _CHEAP_AN_ENTRY * entries)
    cheap = max(_CHEAP, of_cg)
    dense = dense_work(jacobian, int(system.limits.fixed.sum()), limit)
    if dense <= 3 * assembly:
        return Route(DenseSaddle(), dense <= cheap, dense <= of_cg)
    has_dense_rows = isinstance(jacobian, np.ndarray) and system.rows > 0
    if has_dense_rows and not hessian.matrices:
        return projected  # its preconditioner is exact, and runs on BLAS
    rows, columns = triangle_entries(list(map(as_sparse, hessian.matrices)), as_sparse(jacobian))
    lower, size = rows > columns, system.variables + system.rows
    fill = predict_fill(rows[lower], columns[lower], size, min(of_cg, max(dense, _TRIFLING)))
    sparse = fill.work if fill.fits(limit) else np.inf
    if min(dense, sparse) > _BEARABLE * cheap:
        return projected
    if dense < sparse and sparse > _TRIFLING:
        return Route(DenseSaddle(), dense <= cheap, dense <= of_cg)
    # The curves factorise dense rows on BLAS, many times faster than a sparse LDLᵀ does.
    return Route(SparseSaddle(), sparse <= cheap, sparse <= of_cg and not has_dense_rows)
