"""The shortest paths between many pairs of points.

In Euclidean space, no geodesic is rivalled while it is shorter than π times the manifold's reach,
which is its least radius of curvature or half the width of its narrowest neck. Beside any other,
paths that go different ways round are tried. One that an inequality blocks is left to the solver.
"""

import functools
from collections.abc import Callable

import numpy as np

from implicit_manifolds.common.arrays import TINY, Array, Mask, lengths
from implicit_manifolds.common.caching import cached_property
from implicit_manifolds.common.sampling import sample_box
from implicit_manifolds.geodesics.metrics import MetricAt
from implicit_manifolds.geodesics.path_search import search
from implicit_manifolds.geodesics.paths import Chords, connect
from implicit_manifolds.geodesics.relaxation import Geodesics, lobatto, relaxed
from implicit_manifolds.geodesics.surface import Surface

# No path is shorter than its chord, so one that is within this share of it needs no search.
_STRAIGHT = 1e-2
# The reach is estimated from this many points.
_SAMPLES = 128
# Pairs are taken in groups of about this many entries of their Jacobians, to bound memory.
_GROUP = 6000
# Arches over the chord bulge by these shares of it. The later ones are tried if no path is found.
_BULGES = ((0.5,), (0.25, 1.0, 3.0))
# They lean each way in so many directions, or in one if a point has more entries than this.
_DIRECTIONS, _FEW_VARIABLES = 3, 20
# The degree of an arch; and of a chord whose nodes are evenly spaced in G, in so many rounds.
_DEGREE, _FINE_DEGREE, _SPACINGS = 8, 32, 8


class ShortestPaths:
    """Those of a surface, in its own coordinates. Their ends must be on it, or very nearly."""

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
        surface = self._surface
        chords = Chords(surface, starts, ends)
        given = (chords.points - chords.drift)[:, :2]
        if (lengths(chords.drift[:, :2]) > 1e-9 * lengths(given)).any():
            given = surface.settled(given)
            chords = Chords(surface, given[:, 0], given[:, 1])
        starts, ends = given[:, 0], given[:, 1]
        chord, found = lengths(ends - starts), self._nearest(chords)
        is_open = (chord > 0) & ~self._is_surely_shortest(found, chord)
        guesses: list[Callable[[Array, Array], Array]] = [
            functools.partial(self._arches, bulges=bulges) for bulges in _BULGES
        ]
        if surface.metric is not None:
            guesses.insert(1, self._even_chords)
        for guess in guesses:
            if (index := np.flatnonzero(is_open)).size:
                other = relaxed(surface, guess(starts[index], ends[index]))
                is_shorter = other.length < found.length[index] * (1 - 1e-9)
                for whole, part in zip(found, other, strict=True):
                    whole[index[is_shorter]] = part[is_shorter]
            is_open &= np.isinf(found.length)
        length, first, last, _, is_inside = found
        for blocked in np.flatnonzero((chord > 0) & ~is_inside):
            may_go_round = surface.has_edges and surface.metric is None
            path = search(surface, starts[blocked], ends[blocked]) if may_go_round else None
            length[blocked], first[blocked], last[blocked] = path or (np.inf, np.nan, np.nan)
        length[chord == 0] = first[chord == 0] = last[chord == 0] = 0.0
        return length, first, last

    def _nearest(self, chords: Chords) -> Geodesics:
        """Return the geodesic near each chord. With a metric, the search for others includes it."""
        surface, starts = self._surface, chords.points[:, 0] - chords.drift[:, 0]
        if surface.uses_collocation:
            return connect(chords)
        if surface.metric is not None:
            return Geodesics.missing(*starts.shape)
        return relaxed(surface, self._arches(starts, chords.points[:, 1] - chords.drift[:, 1], ()))

    def _is_surely_shortest(self, found: Geodesics, chord: Array) -> Mask:
        is_sure = found.length <= (1 + _STRAIGHT) * chord
        if not is_sure.all() and self._surface.metric is None:
            is_sure |= np.maximum(found.turn, found.length * self._curvature) < np.pi * (1 - 1e-4)
        return is_sure

    def _arches(self, starts: Array, ends: Array, bulges: tuple[float, ...]) -> Array:
        """Return for each pair its chord and some arches over it, which lean opposite ways."""
        chords, times = ends - starts, lobatto(_DEGREE).times[:, None]
        leans = [np.zeros_like(chords)]
        for across in self._directions(chords) if bulges else ():
            leans += [sign * bulge * across for bulge in bulges for sign in (1, -1)]
        lines = starts[:, None] + times * chords[:, None]
        arches = lines[:, None] + np.sin(np.pi * times) * np.stack(leans, axis=1)[:, :, None]
        arches[:, :, 0], arches[:, :, -1] = starts[:, None], ends[:, None]
        return np.asarray(arches)

    def _even_chords(self, starts: Array, ends: Array) -> Array:
        """Return fine chords of even speed, for a metric that changes too much for coarse ones."""
        surface, wanted = self._surface, lobatto(_FINE_DEGREE).times
        times = np.tile(wanted, (len(starts), 1))
        for _ in range(_SPACINGS):
            points = surface.settled(starts[:, None] + times[..., None] * (ends - starts)[:, None])
            space = surface.at(surface.settled((points[:, 1:] + points[:, :-1]) / 2))
            sides = space.project(np.diff(points, axis=1))
            squares = np.vecdot(sides, MetricAt(surface, space, sides).lowered(sides))
            for own, arcs in zip(times, np.cumsum(np.sqrt(squares), axis=1), strict=True):
                own[:] = np.interp(wanted * arcs[-1], np.append(0.0, arcs), own)
        points[:, 0], points[:, -1] = starts, ends
        return points[:, None]

    def _directions(self, chords: Array) -> Array:
        """Return vectors across each chord that are as long as it, along a first axis."""
        n = chords.shape[1]
        count = _DIRECTIONS if n <= _FEW_VARIABLES else 1
        noise = np.random.default_rng(0).normal(size=(n, count)) * self._surface.free[:, None]
        columns = np.concatenate([chords[..., None], np.tile(noise, (len(chords), 1, 1))], axis=2)
        across = np.linalg.qr(columns)[0][..., 1:]
        if across.shape[2] == 2:  # they can be spread evenly in one plane
            angles = np.pi * np.arange(count) / count
            across = across @ np.array([np.cos(angles), np.sin(angles)])
        return np.asarray(np.moveaxis(across, 2, 0) * lengths(chords)[:, None] * self._surface.free)

    @cached_property
    def _curvature(self) -> float:
        """An estimate of one over the reach, by Federer's formula on pairs of random points."""
        if not self._surface.uses_collocation:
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


class PathsAlongCurves(ShortestPaths):
    """Geodesics on the surface of the `curves`, for which any near the chord will do.

    A slack may range far wider than x, and a chord between its values would leave x to jump. So
    the arches are drawn in x, on the `plain` surface, and `positions` takes them to the curves.
    """

    def __init__(
        self, curves: Surface, plain: Surface, positions: Callable[[Array], Array]
    ) -> None:
        super().__init__(curves)
        self._plain, self._positions = plain, positions

    def _is_surely_shortest(self, found: Geodesics, chord: Array) -> Mask:
        return np.isfinite(found.length)

    def _arches(self, starts: Array, ends: Array, bulges: tuple[float, ...]) -> Array:
        assert self._surface.coordinates is not None
        n, to_w = self._rows.constraints.variables, self._surface.coordinates.to_w
        x_starts, x_ends = (to_w(each)[0][:, :n] for each in (starts, ends))
        in_x = ShortestPaths(self._plain)._arches(x_starts, x_ends, bulges)
        arches = self._positions(self._plain.settled(in_x))
        arches[:, :, 0], arches[:, :, -1] = starts[:, None], ends[:, None]
        return arches
