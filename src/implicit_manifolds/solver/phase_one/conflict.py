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
# The duals sum to one. A dual below this only makes up for an error in the point.
_NEGLIGIBLE_DUAL = 1e-6


def describe_infeasibility(problem: Problem, x: Array) -> str:
    """Describe the worst rows at the least infeasible point x, and a conflict if one is found."""
    worst = problem.constraints.worst_rows(x, problem.tolerance)
    iterate = Iterate(problem, x)
    is_formed = iterate.is_finite and not iterate.tangent_jacobian.is_matrix_free
    conflicts = (_conflict(iterate, radius) for radius in _RADII if is_formed)
    names = next(filter(None, conflicts), [])
    if len(names) > _MAX_NAMED:
        names[_MAX_NAMED - 1 :] = [f"{len(names) - _MAX_NAMED + 1} more"]
    if len(names) < 2:
        return f"At the best point found, {worst}."
    listed = f"{', '.join(names[:-1])} and {names[-1]}"
    return f"These conflict: {listed}. At the best point found, {worst}."


def _conflict(iterate: Iterate, radius: float) -> list[str]:
    """Name the rows and bounds that have a dual in the following linear program, if its t > 0.

    It minimises t ≥ 0 with lower − t ≤ g + J p ≤ upper + t, x + p within the bounds, and ‖p‖∞ ≤
    radius. Rows are scaled to unit length, and variables to their sizes.
    """
    constraints, size = iterate.constraints, iterate.x.size
    unit = iterate.row_lengths(iterate.sizes)
    unit = np.where(unit > 0, unit, 1.0)
    scaled = (
        sp.diags_array(1 / unit)
        @ sp.csr_array(iterate.jacobian.matrix)
        @ sp.diags_array(iterate.sizes)
    )
    room = np.r_[
        constraints.limits.upper - iterate.values, iterate.values - constraints.limits.lower
    ]
    sides = np.flatnonzero(np.isfinite(room))
    matrix: Any = sp.hstack(
        [sp.vstack([scaled, -scaled]).tocsr()[sides], sp.csr_array(-np.ones((sides.size, 1)))]
    )
    lower = (constraints.bounds.lower - iterate.x) / iterate.sizes
    upper = (constraints.bounds.upper - iterate.x) / iterate.sizes
    solution: Any = linprog(
        np.append(np.zeros(size), 1.0),
        matrix,
        (room / np.tile(unit, 2))[sides],
        bounds=np.c_[
            np.r_[np.maximum(lower, -radius), 0], np.r_[np.minimum(upper, radius), np.inf]
        ],
        method="highs-ds",
        options={"time_limit": _SECONDS},
    )
    if not (solution.success and (solution.fun or 0.0) > 0):
        return []
    rows = sides[np.abs(solution.ineqlin.marginals) > _NEGLIGIBLE_DUAL] % constraints.rows
    names = [constraints.row_name(row) for row in np.unique(rows).tolist()]
    for sign, limits, duals, is_user_bound in (
        (">=", constraints.bounds.lower, solution.lower.marginals, lower >= -radius),
        ("<=", constraints.bounds.upper, solution.upper.marginals, upper <= radius),
    ):
        for index in np.flatnonzero(
            is_user_bound & (np.abs(duals[:size]) > _NEGLIGIBLE_DUAL)
        ).tolist():
            names.append(f"the bound {constraints.variable_name(index)} {sign} {limits[index]:.6g}")
    return names
