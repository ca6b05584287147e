"""How far a point is from the KKT conditions, in the user's variables.

With r = ∇f + Jᵀλ, an entry of r counts in proportion to the room that descent has in that entry, up
to one unit. So one number covers stationarity, complementarity and the multipliers' signs.
"""

import numpy as np

from implicit_manifolds.common.arrays import EPSILON, TINY, max_norm
from implicit_manifolds.geometry.lagrangian import Balance
from implicit_manifolds.geometry.scaled_curves import Gaps

# The weight at which the default tolerance puts such an entry within 1e-6 of its bound.
_DEGENERATE = 2e-2


def plain(balance: Balance, gaps: Gaps) -> float:
    """The unit of a variable is 1, and the error is relative to max(1, |∇f|)."""
    here, residual = balance.linearization, balance.residual
    system, n = here.system, here.x.size
    errors = np.abs(residual)
    room = gaps.ahead(residual[gaps.index] > 0)
    complementarity = errors[gaps.index] * room
    errors[n:] *= np.maximum(here.plain_row_lengths, 1.0)
    errors[gaps.index] = np.fmin(errors[gaps.index], complementarity)  # 0 * inf is NaN
    errors[system.box.fixed] = 0.0
    worst = max(float(errors.max()), _doubt(balance))
    return worst / max(1.0, max_norm(balance.euclidean_gradient))


def _doubt(balance: Balance) -> float:
    """Near a singular point, huge multipliers balance any gradient. That is no KKT point."""
    here = balance.linearization
    violation = np.maximum(here.system.limits.excess(here.values) - 2 * here.noise, 0.0)
    return max_norm(balance.multipliers * (violation + 50 * EPSILON * here.plain_row_lengths))


def scaled(balance: Balance, gaps: Gaps, gradient_size: float) -> float:
    """The unit of each entry is its scale, and the error is relative to `gradient_size`.

    A force and a gap that are both small have a tiny product, so the lesser of them counts too.
    """
    errors = np.abs(balance.residual) * gaps.scale / gradient_size
    force = errors[gaps.index]
    room = np.minimum(gaps.ahead(balance.residual[gaps.index] > 0) / gaps.own_scale, 1.0)
    errors[gaps.index] = np.maximum(force * room, _DEGENERATE * np.minimum(force, room))
    return float(errors.max())


def gradient_size(balance: Balance, floor: float) -> float:
    """The size of the cost's terms, which does not depend on the variables' units."""
    here = balance.linearization
    reach = (
        here.x if here.system.bounds.is_free else np.minimum(np.abs(here.x), here.variable_scale)
    )
    return max(max_norm(balance.euclidean_gradient * reach), floor, TINY)
