"""One polynomial piece of each of many geodesics, by Gauss collocation.

A geodesic z(t) satisfies z'' = Aᵀλ and the equations. Both are asked of a polynomial at the Gauss
nodes of [0, 1], which takes Jacobians but no second derivatives. Arrays have an axis for the paths,
one for the nodes and one for the coordinates.
"""

import functools
from dataclasses import dataclass

import numpy as np
from numpy.polynomial import legendre

from implicit_manifolds.common.arrays import Array, times
from implicit_manifolds.geodesics.surface import Surface, solve_coupled

_MAX_ITERATIONS = 40
_ANDERSON_DEPTH = 5
#: The times at which a path is tested against inequalities.
INEQUALITY_TIMES = np.linspace(0, 1, 129)
#: The times at which it must be on the surface. They are uneven, so that no wave can hide.
EQUALITY_TIMES = np.arange(1, 22) * (5**0.5 - 1) / 2 % 1


@dataclass(frozen=True)
class GaussRule:
    """Linear maps from the accelerations at the nodes, for a path that starts at rest at zero."""

    times: Array
    positions: Array
    velocities: Array
    end_position: Array
    end_velocity: Array
    #: The last two Legendre coefficients of the position.
    tail: Array
    #: The positions at the `INEQUALITY_TIMES`, and at the `EQUALITY_TIMES`.
    at_inequality_times: Array
    at_equality_times: Array

    @functools.cached_property
    def pinned_positions(self) -> Array:
        """The positions of the path that also ends at zero."""
        return self.positions - np.outer(self.times, self.end_position)


@functools.cache
def gauss_rule(count: int) -> GaussRule:
    nodes, weights = legendre.leggauss(count)
    series = np.linalg.inv(legendre.legvander(nodes, count - 1))
    once, twice = (legendre.legint(series, m=order, lbnd=-1, scl=0.5) for order in (1, 2))
    return GaussRule(
        (nodes + 1) / 2,
        times(legendre.legvander(nodes, count + 1), twice),
        times(legendre.legvander(nodes, count), once),
        twice.sum(axis=0),
        weights / 2,
        twice[-2:],
        times(legendre.legvander(2 * INEQUALITY_TIMES - 1, count + 1), twice),
        times(legendre.legvander(2 * EQUALITY_TIMES - 1, count + 1), twice),
    )


def largest(paths: Array) -> Array:
    """Return the largest magnitude in each path."""
    return np.asarray(np.abs(paths).reshape(len(paths), -1).max(axis=1))


def accelerations(
    surface: Surface, line: Array, kernel: Array, path: Array, tolerance: Array
) -> Array:
    """Return z'' at the nodes, where z = line + kernel @ z''. It is NaN where none is found.

    `path` is a first guess of z. Each iteration meets the equations as linearised along it.
    """
    found, live = np.full(line.shape, np.nan), np.arange(len(line))
    updates: list[Array] = []
    changes: list[Array] = []
    for _ in range(_MAX_ITERATIONS):
        space = surface.at(path)
        acceleration = solve_coupled(space, kernel, line - path, space.miss)
        update = line + kernel @ acceleration
        misses = largest(update - path)
        is_done, goes_on = misses <= tolerance, misses > tolerance
        if is_done.all() and not updates:  # the guess was right, as a circle is on a sphere
            return acceleration
        found[live[is_done]] = acceleration[is_done]
        if not goes_on.any():
            break
        updates = [*updates[-_ANDERSON_DEPTH:], update]
        changes = [*changes[-_ANDERSON_DEPTH:], update - path]
        if not goes_on.all():
            live, line, tolerance = live[goes_on], line[goes_on], tolerance[goes_on]
            updates, changes = ([each[goes_on] for each in past] for past in (updates, changes))
        path = _anderson(updates, changes)
    return found


def _anderson(updates: list[Array], changes: list[Array]) -> Array:
    """Return the mix of past iterates whose change is least, for each path."""
    if len(updates) == 1:
        return updates[0]
    shape = len(updates[0]), len(updates) - 1, -1
    moves, gaps = (
        np.stack([each - p[-1] for each in p[:-1]], 1).reshape(shape) for p in (updates, changes)
    )
    gram = gaps @ gaps.mT
    diagonal = np.einsum("...ii->...i", gram)
    diagonal += 1e-12 * diagonal + 1e-300
    mix = np.linalg.solve(gram, -gaps @ changes[-1].reshape(len(gaps), -1, 1))
    return np.asarray(updates[-1] + (mix.mT @ moves).reshape(updates[-1].shape))
