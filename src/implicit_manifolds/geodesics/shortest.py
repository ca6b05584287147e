"""The shortest paths between many pairs of points, in the user's variables.

No geodesic is rivalled while it is shorter than π times the manifold's reach, which is its least
radius of curvature or half the width of its narrowest neck. Longer ones, and those that an
inequality blocks, are left to a search.
"""

import numpy as np

from implicit_manifolds.common.arrays import TINY, Array, Mask, lengths
from implicit_manifolds.common.caching import cached_property
from implicit_manifolds.common.sampling import sample_box
from implicit_manifolds.geodesics.path_search import search
from implicit_manifolds.geodesics.paths import Chords, connect
from implicit_manifolds.geodesics.surface import Surface

# No path is shorter than its chord, so one that is within this share of it needs no search.
_STRAIGHT = 1e-2
# The reach is estimated from this many points.
_SAMPLES = 128
# An end may be this share of its size off the set, as it is in a difference.
_OFF_THE_SET = 1e-3
# Pairs are taken in groups of about this many coordinates, so that memory stays small.
_GROUP = 6000


class ShortestPaths:
    def __init__(self, surface: Surface) -> None:
        self._surface, self._rows = surface, surface.rows

    def between(self, starts: Array, ends: Array) -> tuple[Array, Array, Array]:
        """Return the lengths and the velocities at both ends; inf and NaN without a path."""
        constraints = self._rows.constraints
        size = max(1, _GROUP // (constraints.variables * max(constraints.rows, 1)))
        if len(starts) <= size:
            return self._between(starts, ends)
        firsts = range(0, len(starts), size)
        parts = [self._between(starts[i : i + size], ends[i : i + size]) for i in firsts]
        length, first, last = map(np.concatenate, zip(*parts, strict=True))
        return length, first, last

    def _between(self, starts: Array, ends: Array) -> tuple[Array, Array, Array]:
        chords = Chords(self._surface, starts, ends)
        misses, sizes = lengths(chords.drift[:, :2]), lengths(chords.points[:, :2])
        is_on = (misses <= _OFF_THE_SET * (sizes + 1)).all(axis=1)
        given = (chords.points - chords.drift)[:, :2]
        if (misses > 1e-9 * sizes).any():
            given = self._surface.settled(given)
            chords = Chords(self._surface, given[:, 0], given[:, 1])
        starts, ends = given[:, 0], given[:, 1]
        admits = self._is_inside if self._rows.constraints.box.has_curves else None
        first, last, turn = connect(chords, admits)
        length, chord = lengths(first), lengths(ends - starts)
        is_sure = length <= (1 + _STRAIGHT) * chord
        if (is_sure & is_on & (chord > 0)).all():
            return length, first, last
        if not is_sure.all():
            is_sure |= np.maximum(turn, length * self._curvature) < np.pi * (1 - 1e-4)
        for index in np.flatnonzero(is_on & ~is_sure & (chord > 0)):
            path = search(self._surface, starts[index], ends[index])
            if path is not None and not length[index] <= path.length:
                length[index], first[index], last[index] = path
        length[chord == 0] = first[chord == 0] = last[chord == 0] = 0.0
        is_missing = ~(is_on & np.isfinite(length))
        length[is_missing], first[is_missing], last[is_missing] = np.inf, np.nan, np.nan
        return length, first, last

    def _is_inside(self, points: Array) -> Mask:
        """Say which points meet the bounds and the inequalities."""
        limits = self._rows.constraints.limits
        values = np.where(limits.fixed, limits.lower, self._rows.values(points))
        return self._rows.admits(points, values, slack=10)

    @cached_property
    def _curvature(self) -> float:
        """An estimate of one over the reach, by Federer's formula on pairs of random points."""
        if not self._rows.is_small:
            return 0.0
        rng, bounds = np.random.default_rng(0), self._rows.constraints.bounds
        drawn = np.array([sample_box(bounds, rng) * (1 + 2 * (i % 2)) for i in range(_SAMPLES)])
        points = self._surface.settled(bounds.clip(drawn))
        points = points[np.isfinite(points[:, 0])]
        chords = points - points[:, None]
        heights = lengths(chords - self._surface.at(points[:, None]).project(chords))
        squares = lengths(chords) ** 2
        is_apart = squares > 1e-8 * squares.max(initial=TINY)
        return float(np.nan_to_num(2 * heights[is_apart] / squares[is_apart]).max(initial=0.0))
