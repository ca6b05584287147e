"""Name a small set of rows and bounds that cannot all hold.

Linearised at the least infeasible point, the worst violation is minimised by a linear program. At a
vertex of its dual, the entries that are not zero form an irreducible set (Gleeson and Ryan).
"""

from typing import Any

import numpy as np
import scipy.sparse as sp
from scipy.optimize import linprog

from implicit_manifolds.common.arrays import Array
from implicit_manifolds.problem.iterate import Iterate
from implicit_manifolds.problem.problem import Problem

# How far the linearisation is trusted, in sizes of the variables. Curved rows need the short ones.
_RADII = (1e4, 1.0, 1e-2)
_SECONDS = 2.0
_MAX_NAMED = 12
# The duals sum to one. Below this, one only makes up for the error in the least infeasible point.
_SLIGHT = 1e-6


def describe_infeasibility(problem: Problem, x: Array) -> str:
    worst = problem.constraints.worst_rows(x, problem.tolerance)
    here = Iterate(problem, x)
    is_formed = here.is_finite and not here.tangent_jacobian.is_matrix_free
    names = next(filter(None, (_conflict(here, r) for r in _RADII if is_formed)), [])
    if len(names) > _MAX_NAMED:
        names[_MAX_NAMED - 1 :] = [f"{len(names) - _MAX_NAMED + 1} more"]
    if len(names) < 2:
        return f"At the best point found, {worst}."
    listed = f"{', '.join(names[:-1])} and {names[-1]}"
    return f"These conflict: {listed}. At the best point found, {worst}."


def _conflict(here: Iterate, radius: float) -> list[str]:
    constraints, size = here.constraints, here.x.size
    unit = here.row_lengths(here.sizes)
    unit = np.where(unit > 0, unit, 1.0)
    scaled = (
        sp.diags_array(1 / unit) @ sp.csr_array(here.jacobian.matrix) @ sp.diags_array(here.sizes)
    )
    room = np.r_[constraints.limits.upper - here.values, here.values - constraints.limits.lower]
    sides = np.flatnonzero(np.isfinite(room))
    matrix: Any = sp.hstack(
        [sp.vstack([scaled, -scaled]).tocsr()[sides], sp.csr_array(-np.ones((sides.size, 1)))]
    )
    lower, upper = (
        (side - here.x) / here.sizes
        for side in (constraints.bounds.lower, constraints.bounds.upper)
    )
    found: Any = linprog(
        np.append(np.zeros(size), 1.0),
        matrix,
        (room / np.tile(unit, 2))[sides],
        bounds=np.c_[
            np.r_[np.maximum(lower, -radius), 0], np.r_[np.minimum(upper, radius), np.inf]
        ],
        method="highs-ds",
        options={"time_limit": _SECONDS},
    )
    if not (found.success and (found.fun or 0.0) > 0):
        return []
    rows = sides[np.abs(found.ineqlin.marginals) > _SLIGHT] % constraints.rows
    names = [constraints.row_name(row) for row in np.unique(rows).tolist()]
    for sign, limits, duals, is_own in (
        (">=", constraints.bounds.lower, found.lower.marginals, lower >= -radius),
        ("<=", constraints.bounds.upper, found.upper.marginals, upper <= radius),
    ):
        for index in np.flatnonzero(is_own & (np.abs(duals[:size]) > _SLIGHT)).tolist():
            names.append(f"the bound {constraints.variable_name(index)} {sign} {limits[index]:.6g}")
    return names
