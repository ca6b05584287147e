"""Tell a correction that follows the set from one that jumps to another part of it."""

import numpy as np

from implicit_manifolds.common.arrays import Array, norm
from implicit_manifolds.problem.iterate import Iterate

#: A correction whose first iteration leaves less of the error than this has stayed where the
#: linear model holds, and needs no test.
CONTRACTION = 0.5
# At the chord's middle, the rows may differ from a quadratic by this share of their value.
_VALUE_SHARE = 0.75
# They may also differ by this share of the chord's length, since that value can be near zero.
_CHORD_SHARE = 0.02


def stays_on_component(start: Iterate, end: Array) -> bool:
    """Say whether the equalities are nearly quadratic on the chord from `start` to a feasible end.

    A quadratic with zeros at both ends of a chord d has c(x + d / 2) = J d / 4. Rows that change
    sign on the way, as they do between two parts of a set, are far from that.
    """
    is_equality = start.constraints.limits.fixed
    if not start.problem.base.is_euclidean or not is_equality.any():
        return True  # a chord leaves a curved base, and the rows may be undefined off it
    chord = end - start.x
    weights = is_equality / np.where(start.row_scale > 0, start.row_scale, np.inf)
    middle = weights * (start.values_at(start.x + chord / 2) - start.values)
    expected = weights * start.jacobian.times(chord / 4)
    length = norm(chord / np.where(start.variable_scale > 0, start.variable_scale, 1.0))
    allowed = _VALUE_SHARE * max(norm(middle), norm(expected)) + _CHORD_SHARE * length
    return norm(middle - expected) <= allowed
