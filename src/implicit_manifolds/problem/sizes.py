"""Measure the sizes of variables that are far smaller than max(1, |x|) assumes."""

import numpy as np
import scipy.sparse as sp

from implicit_manifolds.common.arrays import TINY, Array, any_of
from implicit_manifolds.linalg.hessian import Hessian
from implicit_manifolds.problem.iterate import Iterate
from implicit_manifolds.problem.problem import Problem

# Over its assumed size, such a variable bends a row this many times more than any lifts it.
_SHARP = 1e3
_ROUNDS = 5
_SMALL = 1e-2
# A start below this share of the unit says nothing of it.
_AS_GOOD_AS_ZERO = 1e-4
# Up to this many variables, the Hessian's diagonal is read product by product.
_FEW_PRODUCTS = 200


def with_small_units(problem: Problem, x: Array) -> Problem:
    """Give small units to the variables that start tiny and, by the Jacobian, act on that scale.

    One that is near a bound is merely on its way from there.
    """
    if not any_of(is_small := np.abs(x) < _SMALL):
        return problem
    is_small &= x != 0
    if not (is_small := is_small & (problem.constraints.bounds.slack(x) > 2 * np.abs(x))).any():
        return problem
    units = estimated_units(problem, x)
    is_small &= units < _SMALL
    return problem.in_units(np.where(is_small, units, 1.0)) if is_small.any() else problem


def estimated_units(problem: Problem, x: Array) -> Array:
    """Return a mean of the start, and of the move at which a variable rivals the other terms."""
    here, constraints = Iterate(problem, x), problem.constraints
    if here.jacobian.is_matrix_free:
        return np.ones(x.size)
    entries = sp.coo_array(here.jacobian.matrix)
    is_usable = np.isfinite(entries.data) & (entries.data != 0)
    rows, columns, slopes = (a[is_usable] for a in (*entries.coords, np.abs(entries.data)))
    least, targets = np.abs(x), np.nan_to_num(np.abs(constraints.limits.clip(here.values)))
    units = np.where(least > 0, least, np.nan_to_num(constraints.bounds.width, posinf=0.0))
    for _ in range(_ROUNDS):
        terms = targets.copy()
        np.maximum.at(terms, rows, slopes * units[columns])
        is_known = terms[rows] > 0
        logs = np.bincount(columns, np.log(np.where(is_known, terms[rows] / slopes, 1.0)), x.size)
        counts = np.bincount(columns, is_known, x.size)
        found = np.exp(logs / np.maximum(counts, 1))
        units = np.where((units == 0) & (counts > 0), found, units)
    units = np.where(units < _AS_GOOD_AS_ZERO * found, found, units)
    unseen = np.where(least > _AS_GOOD_AS_ZERO, least, 1.0)
    return np.where(counts > 0, np.sqrt(found * units), unseen)


def natural_sizes(here: Iterate) -> Array:
    """Return a size for each variable that is far smaller than assumed, and inf for the others.

    Such a variable makes the set a thin blade, and every step round its edge must be tiny. It shows
    in the curvature: over its assumed size, a row would bend far more than any variable lifts it.
    """
    weights = 1 / np.where(here.row_scale > 0, here.row_scale, np.inf)
    curvature = np.abs(_diagonal(here.constraints.hessian(here.x, weights), here.x.size))
    sharp = np.isfinite(curvature) & (curvature * here.variable_scale**2 > _SHARP)
    sizes, shrinkage = here.variable_scale, 1.0
    for _ in range(_ROUNDS if sharp.any() else 0):
        # Shrinking a variable flattens the rows, which makes the same curvature count for more.
        sizes = np.where(sharp, np.sqrt(shrinkage / (curvature + TINY)), sizes)
        flattened = here.row_lengths(np.maximum(sizes, np.abs(here.x))) * weights
        shrinkage = float(flattened.min(where=weights > 0, initial=1.0))
    return np.where(sharp, sizes, np.inf)


def _diagonal(hessian: Hessian, size: int) -> Array:
    if not hessian.products:
        return hessian.explicit_diagonal(size)
    if size <= _FEW_PRODUCTS:
        return hessian.times_columns(np.eye(size)).diagonal()
    signs: Array = np.random.default_rng(0).choice([-1.0, 1.0], size)
    return signs * hessian(signs)
