"""Measure the sizes of variables that are far smaller than max(1, |x|) assumes."""

import numpy as np
import scipy.sparse as sp

from implicit_manifolds.common.arrays import TINY, Array, any_of
from implicit_manifolds.linalg.hessian import Hessian
from implicit_manifolds.problem.iterate import Iterate
from implicit_manifolds.problem.problem import Problem

# A variable is far smaller than assumed if curvature · size² exceeds this many row scales.
_SHARP = 1e3
# The estimates depend on one another, so they are iterated this many times.
_ROUNDS = 5
# A variable gets its own unit only if its start and its estimated unit are both below this.
_SMALL = 1e-2
# A start below this share of the unit says nothing of it.
_NEGLIGIBLE_START = 1e-4
# Up to this many variables, the Hessian's diagonal is read product by product.
_FEW_PRODUCTS = 200


def with_small_units(problem: Problem, x: Array) -> Problem:
    """Give small units to the variables that start tiny and, by the Jacobian, act on that scale.

    A variable that is near a bound is left out, since it may only be on its way from there.
    """
    is_small = np.abs(x) < _SMALL
    if not any_of(is_small):
        return problem
    is_small &= x != 0
    is_small &= problem.constraints.bounds.slack(x) > 2 * np.abs(x)
    if not is_small.any():
        return problem
    units = estimated_units(problem, x)
    is_small &= units < _SMALL
    return problem.in_units(np.where(is_small, units, 1.0)) if is_small.any() else problem


def estimated_units(problem: Problem, x: Array) -> Array:
    """Return √(|xⱼ| uⱼ), where uⱼ is the size at which variable j rivals its rows' other terms.

    uⱼ is the geometric mean over the rows i of Tᵢ / |Jᵢⱼ|, where Tᵢ is the row's largest term.
    A start that is negligible beside uⱼ is ignored.
    """
    iterate = Iterate(problem, x)
    constraints = problem.constraints
    if iterate.jacobian.is_matrix_free:
        return np.ones(x.size)
    entries = sp.coo_array(iterate.jacobian.matrix)
    is_usable = np.isfinite(entries.data) & (entries.data != 0)
    rows, columns, slopes = (a[is_usable] for a in (*entries.coords, np.abs(entries.data)))
    magnitudes = np.abs(x)
    targets = np.nan_to_num(np.abs(constraints.limits.clip(iterate.values)))
    units = np.where(
        magnitudes > 0, magnitudes, np.nan_to_num(constraints.bounds.width, posinf=0.0)
    )
    for _ in range(_ROUNDS):
        terms = targets.copy()
        np.maximum.at(terms, rows, slopes * units[columns])
        is_known = terms[rows] > 0
        logs = np.bincount(columns, np.log(np.where(is_known, terms[rows] / slopes, 1.0)), x.size)
        counts = np.bincount(columns, is_known, x.size)
        balanced = np.exp(logs / np.maximum(counts, 1))
        units = np.where((units == 0) & (counts > 0), balanced, units)
    units = np.where(units < _NEGLIGIBLE_START * balanced, balanced, units)
    fallback = np.where(magnitudes > _NEGLIGIBLE_START, magnitudes, 1.0)
    return np.where(counts > 0, np.sqrt(balanced * units), fallback)


def natural_sizes(iterate: Iterate) -> Array:
    """Return a size for each variable that is far smaller than assumed, and inf for the others.

    Such a variable makes the set a thin blade, and every step round its edge must be tiny. It shows
    in the curvature: over its assumed size, a row's quadratic term far exceeds its linear ones.
    """
    weights = 1 / np.where(iterate.row_scale > 0, iterate.row_scale, np.inf)
    curvature = np.abs(_diagonal(iterate.constraints.hessian(iterate.x, weights), iterate.x.size))
    is_sharp = np.isfinite(curvature) & (curvature * iterate.variable_scale**2 > _SHARP)
    sizes, shrinkage = iterate.variable_scale, 1.0
    for _ in range(_ROUNDS if is_sharp.any() else 0):
        # Shrinking a variable flattens the rows, which makes the same curvature count for more.
        sizes = np.where(is_sharp, np.sqrt(shrinkage / (curvature + TINY)), sizes)
        flattened = iterate.row_lengths(np.maximum(sizes, np.abs(iterate.x))) * weights
        shrinkage = float(flattened.min(where=weights > 0, initial=1.0))
    return np.where(is_sharp, sizes, np.inf)


def _diagonal(hessian: Hessian, size: int) -> Array:
    """Return the Hessian's diagonal. For a large operator, estimate it from one random product."""
    if not hessian.products:
        return hessian.explicit_diagonal(size)
    if size <= _FEW_PRODUCTS:
        return hessian.times_columns(np.eye(size)).diagonal()
    signs: Array = np.random.default_rng(0).choice([-1.0, 1.0], size)
    return signs * hessian(signs)
