"""Tell a correction that follows the set from one that jumps to another part of it."""

from collections.abc import Callable

import numpy as np

from implicit_manifolds.common.arrays import Array, LinearMap, norm
from implicit_manifolds.problem.iterate import Iterate

#: A correction whose first iteration leaves less of the error than this has stayed where the
#: linear model holds, and needs no test.
CONTRACTION = 0.5
# The rows may differ from a quadratic by this share of their value, and of the chord's length.
_OF_VALUE, _OF_CHORD = 0.75, 0.02


def is_on_one_arc(
    rows: Callable[[Array], Array], push: LinearMap, start: Array, end: Array, unit: Array | float
) -> bool:
    """Say whether the equalities are nearly quadratic on the chord between two of their zeros.

    A quadratic is a quarter of its first slope at the chord's middle. Rows that change sign on the
    way, as they do between two parts of a set, are far from that. `push` multiplies by their
    Jacobian at the `start`, and both give distances in the variables' `unit`.
    """
    chord = end - start
    middle, expected = rows(start + chord / 2), push(chord / 4)
    allowed = _OF_VALUE * max(norm(middle), norm(expected)) + _OF_CHORD * norm(chord / unit)
    return bool(norm(middle - expected) <= allowed)


def stays_on_component(here: Iterate, end: Array) -> bool:
    """Say whether a corrected point belongs to the part of the set that holds `here`."""
    limits = here.constraints.limits
    if here.problem.base.is_curved or not limits.fixed.any():
        return True  # a chord leaves a curved base, and the rows may be undefined off it
    weights = limits.fixed / np.where(here.row_scale > 0, here.row_scale, np.inf)
    return is_on_one_arc(
        lambda x: weights * (here.constraints.values(x) - here.values),
        lambda move: weights * here.jacobian.times(move),
        here.x,
        end,
        np.where(here.variable_scale > 0, here.variable_scale, 1.0),
    )
