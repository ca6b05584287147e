"""How far a point is from the KKT conditions, in the user's variables.

With r = ∇f + Jᵀλ, an entry of r counts in proportion to the room that descent has in that entry, up
to one unit. So one number covers stationarity, complementarity and the multipliers' signs.
"""

import numpy as np

from implicit_manifolds.arrays import EPSILON, TINY, max_norm
from implicit_manifolds.geometry.lagrangian import Lagrangian
from implicit_manifolds.geometry.scaled_curves import Gaps


def plain(lagrangian: Lagrangian, gaps: Gaps) -> float:
    """The unit of a variable is 1, and the error is relative to max(1, |∇f|)."""
    here, residual = lagrangian.frame.linearization, lagrangian.residual
    system, n = here.system, here.x.size
    errors = np.abs(residual)
    room = gaps.ahead(residual[gaps.index] > 0)
    complementarity = errors[gaps.index] * room
    errors[n:] *= np.maximum(here.plain_row_lengths, 1.0)
    errors[gaps.index] = np.fmin(errors[gaps.index], complementarity)  # 0 * inf is NaN
    errors[system.box.fixed] = 0.0
    worst = max(float(errors.max()), _doubt(lagrangian))
    return worst / max(1.0, max_norm(lagrangian.euclidean_gradient))


def _doubt(lagrangian: Lagrangian) -> float:
    """Near a singular point, huge multipliers balance any gradient. That is no KKT point."""
    here = lagrangian.frame.linearization
    violation = np.maximum(here.system.limits.excess(here.values) - 2 * here.noise, 0.0)
    return max_norm(lagrangian.multipliers * (violation + 50 * EPSILON * here.plain_row_lengths))


def scaled(lagrangian: Lagrangian, gaps: Gaps) -> float:
    """The unit of each entry is its scale. The result has the units of the cost."""
    own = lagrangian.residual[gaps.index]
    errors = lagrangian.residual * gaps.scale
    errors[gaps.index] = own * np.minimum(gaps.ahead(own > 0), gaps.own_scale)
    return max_norm(errors)


def gradient_size(lagrangian: Lagrangian, floor: float) -> float:
    """The size of the cost's terms, which does not depend on the variables' units."""
    here = lagrangian.frame.linearization
    reach = (
        here.x if here.system.bounds.is_free else np.minimum(np.abs(here.x), here.variable_scale)
    )
    return max(max_norm(lagrangian.euclidean_gradient * reach), floor, TINY)
