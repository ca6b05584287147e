"""Measure the sizes of variables that are far smaller than max(1, |x|) assumes."""

import numpy as np

from implicit_manifolds.common.arrays import TINY, Array
from implicit_manifolds.derivatives.hessian import Hessian
from implicit_manifolds.geometry.linearization import Linearization

# Over its assumed size, such a variable bends a row this many times more than any lifts it.
_SHARP = 1e3
_ROUNDS = 5
# Up to this many variables, the Hessian's diagonal is read product by product.
_FEW_PRODUCTS = 200


def natural_sizes(here: Linearization) -> Array:
    """A size for each variable that is far smaller than assumed, and inf for the others.

    Such a variable makes the set a thin blade, and every step round its edge must be tiny. It shows
    in the curvature: over its assumed size, a row would bend far more than any variable lifts it.
    """
    weights = 1 / np.where(here.row_scale > 0, here.row_scale, np.inf)
    curvature = np.abs(_diagonal(here.system.hessian(here.x, weights), here.x.size))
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
