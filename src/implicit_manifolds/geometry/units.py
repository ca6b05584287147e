"""Guess the sizes of the variables, by which LFPSQP and phase 1 scale their steps."""

import numpy as np

from implicit_manifolds.arrays import TINY, Array
from implicit_manifolds.derivatives.hessian import Hessian
from implicit_manifolds.geometry.linearization import Linearization

_SHARP = 1e3
_ROUNDS = 5
_FEW = 200
# Evenly spread, but with no period that interleaved coordinates could fall in step with.
_SAMPLE = np.arange(_FEW) * (5**0.5 - 1) / 2 % 1


def typical_sizes(point: Array) -> Array:
    """max(1, |x|), and in a long array at least the median of that.

    A few variables each have their own unit. Many are mostly of one kind, such as coordinates, and
    those that happen to lie near the origin are no smaller than the rest.
    """
    sizes = np.maximum(np.abs(point), 1.0)
    if sizes.size > _FEW and sizes.max() > 1:
        np.maximum(sizes, np.median(sizes.flat[(_SAMPLE * sizes.size).astype(int)]), out=sizes)
    return sizes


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
    if size <= _FEW:
        return hessian.times_columns(np.eye(size)).diagonal()
    signs: Array = np.random.default_rng(0).choice([-1.0, 1.0], size)
    return signs * hessian(signs)
