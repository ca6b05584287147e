"""Tell a correction that follows the set from one that jumps to another part of it."""

import numpy as np

from implicit_manifolds.common.arrays import Array, norm
from implicit_manifolds.problem.iterate import Iterate

#: A correction whose first iteration leaves less of the error than this has stayed where the
#: linear model holds, and needs no test.
CONTRACTION = 0.5
# The rows may differ from a quadratic by this share of their value, and of the chord's length.
_OF_VALUE, _OF_CHORD = 0.75, 0.02


def stays_on_component(here: Iterate, end: Array) -> bool:
    """Say whether the equalities are nearly quadratic on the chord from `here` to a feasible `end`.

    A quadratic with zeros at both ends is a quarter of its first slope at the chord's middle. Rows
    that change sign on the way, as they do between two parts of a set, are far from that.
    """
    is_equality = here.constraints.limits.fixed
    if not here.problem.base.is_euclidean or not is_equality.any():
        return True  # a chord leaves a curved base, and the rows may be undefined off it
    chord, weights = (
        end - here.x,
        is_equality / np.where(here.row_scale > 0, here.row_scale, np.inf),
    )
    middle = weights * (here.values_at(here.x + chord / 2) - here.values)
    expected = weights * here.jacobian.times(chord / 4)
    length = norm(chord / np.where(here.variable_scale > 0, here.variable_scale, 1.0))
    allowed = _OF_VALUE * max(norm(middle), norm(expected)) + _OF_CHORD * length
    return norm(middle - expected) <= allowed
