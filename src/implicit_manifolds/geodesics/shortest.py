"""The shortest paths between many pairs of points.

A geodesic from a to b, of length L and greatest curvature κ, counts as the shortest if κ L < π and
either L ≤ 1.01 |b - a| or L < π × reach. The *reach* is the least radius of curvature, or half the
width of the narrowest neck. Otherwise paths that go different ways round are tried.
"""

import functools
from collections.abc import Callable

import numpy as np

from implicit_manifolds.common.arrays import Array, Mask, lengths
from implicit_manifolds.geodesics.detours import LOW_BULGES, OTHER_BULGES, arches, normals_to_chords
from implicit_manifolds.geodesics.metrics import MetricAt
from implicit_manifolds.geodesics.path_search import path_round_obstacles
from implicit_manifolds.geodesics.paths import Chords, log_by_collocation
from implicit_manifolds.geodesics.relaxation import Geodesics, lobatto, log_by_relaxation
from implicit_manifolds.geodesics.shooting import shoot
from implicit_manifolds.geodesics.surface import Surface

# A geodesic that is within this share of its chord is too straight to pass round a neck.
_STRAIGHT = 1e-2
# Arches lean each way in so many directions, or in one if a point has more entries than this.
_DIRECTIONS, _FEW_VARIABLES = 3, 20
# With a metric, others lean along so many normals, with these bulges.
_NORMALS, _NORMAL_BULGES = 6, (0.75, 2.0)
# Arches miss the ways of a set that may turn by more than this angle within a path's length.
_WINDING = 3 * np.pi
_DEGREE = 8
# A chord of this degree is spaced evenly in a metric, in so many rounds.
_FINE_DEGREE, _SPACINGS = 32, 8


class ShortestPaths:
    """The shortest paths on a surface, in its coordinates. Their ends must be very nearly on it."""

    def __init__(self, surface: Surface) -> None:
        self._surface, self._rows = surface, surface.rows

    def between(self, starts: Array, ends: Array) -> tuple[Array, Array, Array]:
        """Return the lengths and the velocities at both ends; inf and NaN without a path."""
        groups = self._surface.in_groups(len(starts))
        if len(groups) <= 1:
            return self._between(starts, ends)
        parts = [self._between(starts[group], ends[group]) for group in groups]
        length, first, last = map(np.concatenate, zip(*parts, strict=True))
        return length, first, last

    def _between(self, starts: Array, ends: Array) -> tuple[Array, Array, Array]:
        surface = self._surface
        chords = Chords(surface, starts, ends)
        endpoints = (chords.points - chords.offsets)[:, :2]
        if (lengths(chords.offsets[:, :2]) > 1e-9 * lengths(endpoints)).any():
            endpoints = surface.project_by_newton(endpoints)
            chords = Chords(surface, endpoints[:, 0], endpoints[:, 1])
        starts, ends = endpoints[:, 0], endpoints[:, 1]
        chord, found = lengths(ends - starts), self._geodesics_near(chords)
        if (pairs := np.flatnonzero((chord > 0) & ~self._needs_no_search(found, chord))).size:
            rivals = self._other_ways(starts[pairs], ends[pairs], found.length[pairs])
            found.keep_shorter(pairs, rivals)
        length, first, last, _, is_inside = found
        # A pair with no geodesic is not inside either, and the solver may yet find it a path.
        for blocked in np.flatnonzero((chord > 0) & ~is_inside):
            may_go_round = surface.has_edges and surface.metric is None
            path = (
                path_round_obstacles(surface, starts[blocked], ends[blocked])
                if may_go_round
                else None
            )
            length[blocked], first[blocked], last[blocked] = path or (np.inf, np.nan, np.nan)
        length[chord == 0] = first[chord == 0] = last[chord == 0] = 0.0
        return length, first, last

    def _other_ways(self, starts: Array, ends: Array, known_lengths: Array) -> Geodesics:
        """Return the shortest geodesics that several searches find. Dear ones run where needed."""
        surface = self._surface
        best = log_by_relaxation(surface, self._arches(starts, ends, LOW_BULGES))
        if surface.metric is not None and surface.rank and self._rows.is_small:
            # A metric can favour a way that is long in x, round the far side of the set.
            guesses = self._normal_arches(starts, ends)
            best.keep_shorter(np.arange(len(starts)), log_by_relaxation(surface, guesses))

        def shortest() -> Array:
            return np.minimum(best.length, known_lengths)

        if surface.uses_collocation and surface.dimension and surface.coordinates is None:
            is_winding = shortest() * surface.inverse_reach > _WINDING
            if (pairs := np.flatnonzero(is_winding | np.isinf(shortest()))).size:
                rivals = shoot(surface, starts[pairs], ends[pairs], shortest()[pairs])
                best.keep_shorter(pairs, rivals)
        last_guesses: list[Callable[[Array, Array], Array]] = [
            functools.partial(self._arches, bulges=OTHER_BULGES)
        ]
        if surface.metric is not None:
            last_guesses.insert(0, self._even_chords)
        for guess in last_guesses:
            if (pairs := np.flatnonzero(np.isinf(shortest()))).size:
                rivals = log_by_relaxation(surface, guess(starts[pairs], ends[pairs]))
                best.keep_shorter(pairs, rivals)
        return best

    def _geodesics_near(self, chords: Chords) -> Geodesics:
        """Return the geodesic near each chord. With a metric, the search for others includes it."""
        if self._surface.uses_collocation:
            return log_by_collocation(chords)
        if self._surface.metric is not None:
            return Geodesics.missing(*chords.starts.shape)
        return log_by_relaxation(self._surface, self._arches(chords.starts, chords.ends, ()))

    def _needs_no_search(self, found: Geodesics, chord: Array) -> Mask:
        """Say which geodesics turn by less than π, and are nearly straight or below π × reach."""
        limit = np.pi * (1 - 1e-4)
        is_gentle, is_short = found.turn < limit, found.length <= (1 + _STRAIGHT) * chord
        if (is_gentle & ~is_short).any():
            is_short |= found.length * self._surface.inverse_reach < limit
        return is_gentle & is_short

    def _arches(self, starts: Array, ends: Array, bulges: tuple[float, ...]) -> Array:
        """Return for each pair its chord and some arches over it, at the Lobatto times."""
        count = _DIRECTIONS if starts.shape[1] <= _FEW_VARIABLES else 1
        offsets = normals_to_chords(ends - starts, count, self._surface.free)
        return arches(starts, ends, lobatto(_DEGREE).times, bulges, offsets)

    def _normal_arches(self, starts: Array, ends: Array) -> Array:
        """Return arches that lean along the first few rows' gradients at each chord's middle."""
        jacobians = self._rows.linearized((starts + ends) / 2)[1]
        normals = jacobians[:, self._surface.weights > 0][:, :_NORMALS] * self._surface.free
        offsets = normals * (lengths(ends - starts)[:, None] / lengths(normals))[..., None]
        return arches(starts, ends, lobatto(_DEGREE).times, _NORMAL_BULGES, offsets)[:, 1:]

    def _even_chords(self, starts: Array, ends: Array) -> Array:
        """Return fine chords of even speed, for a metric that changes too much for coarse ones."""
        surface, wanted = self._surface, lobatto(_FINE_DEGREE).times
        times = np.tile(wanted, (len(starts), 1))
        for _ in range(_SPACINGS):
            points = surface.project_by_newton(
                starts[:, None] + times[..., None] * (ends - starts)[:, None]
            )
            space = surface.at(surface.project_by_newton((points[:, 1:] + points[:, :-1]) / 2))
            sides = space.project(np.diff(points, axis=1))
            squares = np.vecdot(sides, MetricAt(surface, space, sides).lowered(sides))
            for own, arcs in zip(times, np.cumsum(np.sqrt(squares), axis=1), strict=True):
                own[:] = np.interp(wanted * arcs[-1], np.append(0.0, arcs), own)
        points[:, 0], points[:, -1] = starts, ends
        return points[:, None]


class PathsAlongCurves(ShortestPaths):
    """Geodesics on the surface of the `curves`, for which any near the chord will do.

    A slack may range far wider than x, and a chord between its values would leave x to jump. So
    the arches are drawn in x, on the `plain` surface, and `positions` takes them to the curves.
    """

    def __init__(
        self, curves: Surface, plain: Surface, positions: Callable[[Array], Array]
    ) -> None:
        super().__init__(curves)
        self._plain, self._to_arc_length = plain, positions

    def _needs_no_search(self, found: Geodesics, chord: Array) -> Mask:
        return np.isfinite(found.length)

    def _arches(self, starts: Array, ends: Array, bulges: tuple[float, ...]) -> Array:
        assert self._surface.coordinates is not None
        n, to_w = self._rows.constraints.variables, self._surface.coordinates.to_w
        x_starts, x_ends = (to_w(each)[0][:, :n] for each in (starts, ends))
        in_x = ShortestPaths(self._plain)._arches(x_starts, x_ends, bulges)
        guesses = self._to_arc_length(self._plain.project_by_newton(in_x))
        guesses[:, :, 0], guesses[:, :, -1] = starts[:, None], ends[:, None]
        return guesses
