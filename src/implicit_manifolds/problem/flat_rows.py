"""Keep the Jacobian's rank that of the set, whatever rows stand beside those that define it.

A row is *flat* if its gradient vanishes on the set, as that of cos θ - 1 does beside sin θ = 0.
At a distance δ from the set that gradient is of order δ, and so are the singular values of rows
that are redundant on the set alone. Scaled to unit length, either would pass for one more normal.

So a row's length is compared with its *growth*: the rate at which it lengthens away from the point.
It is flat if length ≤ √δ · growth, which lies midway between a flat row's δ and a regular row's 1.
"""

import math
from typing import NamedTuple

import numpy as np

from implicit_manifolds.common.arrays import (
    EPSILON,
    TINY,
    Array,
    Mask,
    all_finite,
    all_of,
    any_of,
    max_norm,
)
from implicit_manifolds.common.differences import second_difference
from implicit_manifolds.linalg.choice import FactorizationChoice
from implicit_manifolds.linalg.factorization import ScaledJacobian
from implicit_manifolds.problem.constraints import Constraints
from implicit_manifolds.problem.linearization import Linearization
from implicit_manifolds.problem.tangent_jacobian import TangentJacobian

# Growth is measured over this share of the variables' sizes.
_REACH = 1e-2
# However far off the set a point is, no row longer than this share of its growth is flat.
_LONGEST_FLAT = 1e-4
# Redundant rows have singular values of order δ, so those up to this many times δ count as zero.
_MARGIN = 1e3
# Far from the set δ is large, and the rank tolerance must not grow with it.
_LARGEST_RANK_TOLERANCE = 1e-6
# A row is implied by the others if it bends along their tangents by less than this share of growth.
_SLIGHT_BEND = 1e-3


class Regular(NamedTuple):
    """A linearisation without its flat rows, and the tolerance at which it has the set's rank."""

    linearization: Linearization
    rank_tolerance: float
    #: The growth of each dropped row, in place of its length, and zero elsewhere. None if none is.
    flat_scale: Array | None = None

    @property
    def row_scale(self) -> Array:
        lengths = self.linearization.row_scale
        return lengths if self.flat_scale is None else lengths + self.flat_scale

    @property
    def terms(self) -> Array:
        """The size of the terms of each row, which sets its rounding error."""
        lengths = self.linearization.lengths[1]
        return lengths if self.flat_scale is None else lengths + self.flat_scale


class FlatRows:
    """Finds the flat rows at one point after another, and remembers what it has measured."""

    def __init__(self) -> None:
        self._is_initialized = False
        #: Each row's growth. None if no row can be flat, as where there is only one.
        self._growth: Array | None = None
        #: The rows that have looked flat, and those of them that the others imply.
        self._is_tested = self._is_implied = np.zeros(0, bool)

    def regular(self, linear: Linearization, constraints: Constraints) -> Regular:
        """Drop the flat rows that the others imply, and choose the rank tolerance."""
        if not self._is_initialized and all_finite(linear.row_scale):
            self._initialize(linear, constraints)
        if self._growth is None:
            return Regular(linear, linear.accuracy)
        distance, is_flat = self._find_flat(linear, constraints)
        if is_flat is not None and any_of(is_flat & ~self._is_tested):
            # The growth may be out of date, and one direction can miss a row.
            self._growth = np.max([_growth(linear, constraints, seed) for seed in range(3)], axis=0)
            distance, is_flat = self._find_flat(linear, constraints)
            if is_flat is not None:
                self._find_implied(linear, constraints, is_flat)
        tolerance = max(linear.accuracy, min(_MARGIN * distance, _LARGEST_RANK_TOLERANCE))
        is_dropped = None if is_flat is None else is_flat & self._is_implied
        if is_dropped is None or not any_of(is_dropped):
            return Regular(linear, tolerance)
        return Regular(
            linear.without(is_dropped), tolerance, np.where(is_dropped, self._growth, 0.0)
        )

    def _initialize(self, linear: Linearization, constraints: Constraints) -> None:
        """Measure the rows' growth, unless no row can be flat."""
        self._is_initialized = True
        self._is_tested = self._is_implied = np.zeros(constraints.rows, bool)
        equalities = np.count_nonzero(constraints.limits.fixed)
        if not linear.base.is_euclidean:  # the base helps to define the set, and bends every row
            self._growth = _growth(linear, constraints) if equalities else None
        elif equalities > 1 and constraints.curved_functions(linear.x):
            self._growth = _growth(linear, constraints)

    def _find_flat(
        self, linear: Linearization, constraints: Constraints
    ) -> tuple[float, Mask | None]:
        """Return δ = max |miss| / length over the long equalities, and a mask of the flat rows.

        The mask is None if all rows are long equalities.
        """
        assert self._growth is not None
        lengths, limits = linear.row_scale, constraints.limits
        distances = (constraints.values(linear.x) - limits.lower) / lengths
        is_long = lengths > _LONGEST_FLAT * self._growth
        if all_of(is_long) and not limits.has_inequalities:
            return max_norm(distances), None
        distance = max_norm(distances[limits.fixed & is_long])
        share = max(math.sqrt(distance + EPSILON), 10 * linear.accuracy)
        return distance, limits.fixed & ~is_long & (lengths < share * self._growth)

    def _find_implied(self, linear: Linearization, constraints: Constraints, is_flat: Mask) -> None:
        """Mark the flat rows that the others imply. The rest are needed, as a lone u² = 0 is.

        Along a tangent of the others, an implied row has no curvature either.
        """
        assert self._growth is not None
        is_defining = constraints.limits.fixed & ~is_flat & (linear.row_scale > 0)
        # The probes are a small share of the least radius of curvature, and never long.
        radius = np.min(linear.row_scale / (self._growth + TINY), where=is_defining, initial=_REACH)
        length = _REACH * float(radius)
        bends = np.abs(_tangent_bends(linear, constraints, is_defining, length))
        is_straight = (bends <= _SLIGHT_BEND * self._growth * length**2).all(axis=0)
        self._is_implied = np.where(is_flat, is_straight, self._is_implied)
        self._is_tested = self._is_tested | is_flat


def _growth(linear: Linearization, constraints: Constraints, seed: int = 0) -> Array:
    """Return the rows' lengths at a random point close by, over its distance. Zero if unknown."""
    x, scale, bounds = linear.x, linear.variable_scale, constraints.bounds
    base_point = linear.base.at(x)
    move = _REACH * base_point.random_vector(seed, bounds.inward(x, scale, seed))
    try:
        nearby = base_point.retract(move, bounds.clip(x + move))
        jacobian = constraints.jacobian(nearby, is_rough=True)
        lengths = Linearization(jacobian, linear.base, nearby, scale, linear.accuracy).row_scale
    except (ArithmeticError, ValueError):  # the run itself need never go there
        return np.zeros(constraints.rows)
    return np.where(np.isfinite(lengths), lengths / _REACH, 0.0)


def _tangent_bends(
    linear: Linearization, constraints: Constraints, is_defining: Mask, length: float
) -> Array:
    """Return the rows' second differences along two random tangents of the defining rows."""
    x, bounds = linear.x, constraints.bounds
    rng = np.random.default_rng(0)
    base_point = linear.base.at(x)
    dense_limit = constraints.setting.dense_limit
    speed = linear.variable_scale * (bounds.slack(x) > 10 * length * linear.variable_scale)
    jacobian = linear.without(~is_defining).tangent_jacobian
    matrix = ScaledJacobian(jacobian, speed, _LARGEST_RANK_TOLERANCE)
    if isinstance(jacobian, TangentJacobian):
        factorization = jacobian.factorize(matrix, dense_limit)
    else:
        factorization = FactorizationChoice(dense_limit)(matrix)
    values = constraints.values(x)

    def values_after(move: Array) -> Array:
        try:
            return constraints.values(base_point.retract(move, bounds.clip(x + move)))
        except (ArithmeticError, ValueError):  # the run itself need never go there
            return values * np.nan

    bends = []
    for _ in range(2):
        noise = base_point.random_vector(rng, rng.normal(size=x.size))
        step = length * speed * factorization.split(noise)[0]
        bends.append(second_difference(values_after, values, step))
    return np.array(bends)
