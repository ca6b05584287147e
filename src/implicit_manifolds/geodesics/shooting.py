"""Join points by shooting: follow a fan of geodesics from each start, and aim the best at its end.

The shortest path is one of the geodesics that leave its start (Hopf and Rinow). So a fan finds ways
that no guess near the chord leads to, as round a sharp tip or along a spiral. Arrays have axes for
the pairs, the rays of each fan, and x.
"""

import numpy as np

from implicit_manifolds.common.arrays import TINY, Array, lengths, matvec
from implicit_manifolds.geodesics.collocation import INEQUALITY_TIMES
from implicit_manifolds.geodesics.paths import (
    Chords,
    exp_by_collocation,
    follow_one_piece,
    log_by_collocation,
)
from implicit_manifolds.geodesics.relaxation import Geodesics, unresolved
from implicit_manifolds.geodesics.surface import Surface, projectors

_RAYS = 32
_MAX_PIECES = 1000
# A ray is given up at this many times the size of the pair's coordinates.
_FAR = 1e4
# A geodesic is sought along a chord that leaves the surface by at most this angle.
_MAX_CHORD_SINE = 0.3
# A ray may have looped if t exceeds this many times |x(t) - x(0)|.
_LOOP = 3.0
# This many rays are aimed, if their bounds on the length are within this share of the shortest.
_AIMED = 4
_LONGER = 0.05
# Newton's method ends once the miss is this share of the length.
_MISS = 1e-8
_DIFFERENCE = 1e-6
# A path that is this share below every geodesic shows that one was missed.
_CLEARLY_SHORTER = 1e-4
_MAX_ITERATIONS = 15


def shoot(surface: Surface, starts: Array, ends: Array, known_lengths: Array) -> Geodesics:
    """Return for each pair the shortest geodesic that is found, if it may beat the known length.

    Raises SolveError if a ray shows a shorter way than any geodesic that is found.
    """
    bases = _tangent_bases(surface, starts)
    directions = _fan(surface.dimension) @ bases
    arc_lengths, upper_bounds = _march(surface, starts, ends, directions, known_lengths)
    best_bounds = upper_bounds.min(axis=1)
    is_rival = upper_bounds < (1 + _LONGER) * np.minimum(best_bounds, known_lengths)[:, None]
    ranks = upper_bounds.argsort(axis=1).argsort(axis=1)
    pairs, rays = np.nonzero(is_rival & (ranks < _AIMED))
    guesses = arc_lengths[pairs, rays, None] * directions[pairs, rays]
    velocities = _aimed(surface, starts[pairs], ends[pairs], guesses, bases[pairs])
    best = Geodesics.missing(*starts.shape)
    if (is_hit := np.isfinite(velocities[:, 0])).any():
        best.keep_shorter(
            pairs[is_hit], _geodesics_from(surface, starts[pairs[is_hit]], velocities[is_hit])
        )
    if (best_bounds < (1 - _CLEARLY_SHORTER) * np.minimum(best.length, known_lengths)).any():
        raise unresolved()
    return best


def _tangent_bases(surface: Surface, points: Array) -> Array:
    """Return an orthonormal basis of each tangent space, in rows."""
    vectors = np.linalg.eigh(np.nan_to_num(projectors(surface, surface.at(points))))[1]
    return np.asarray(vectors[..., -surface.dimension :].mT)


def _fan(dimension: int) -> Array:
    """Return unit vectors in rows: both of a line, evenly spread in a plane, and else at random."""
    if dimension == 1:
        return np.array([[1.0], [-1.0]])
    if dimension == 2:
        angles = 2 * np.pi * np.arange(_RAYS) / _RAYS
        return np.column_stack([np.cos(angles), np.sin(angles)])
    noise = np.random.default_rng(0).normal(size=(4 * _RAYS, dimension))
    return noise / lengths(noise)[:, None]


def _march(
    surface: Surface, starts: Array, ends: Array, directions: Array, known_lengths: Array
) -> tuple[Array, Array]:
    """Follow each ray until its end is in sight. Return its time t, and t + dist(x(t), end) or inf.

    A ray steps at most half of its distance from the end, so it cannot pass the end unseen.
    """
    count, rays, n = directions.shape
    pairs = np.arange(count).repeat(rays)
    starts, ends = starts[pairs], ends[pairs]
    positions, headings = starts.copy(), directions.reshape(-1, n).copy()
    arc_lengths = np.zeros(len(pairs))
    upper_bounds, steps = np.full((2, len(pairs)), np.inf)
    limits = np.minimum(known_lengths[pairs], _FAR * (lengths(starts) + lengths(ends)))
    live = np.arange(len(pairs))
    for _ in range(_MAX_PIECES):
        wanted = np.minimum(steps[live], lengths(ends[live] - positions[live]) / 2)
        taken, piece = follow_one_piece(
            surface, positions[live], headings[live], wanted, np.zeros((live.size, 0))
        )
        has_moved = np.isfinite(piece.position[:, 0])
        steps[live] = taken * np.where(has_moved, 1.5, 0.5)
        moved = live[has_moved]
        positions[moved], headings[moved] = piece.position[has_moved], piece.velocity[has_moved]
        arc_lengths[moved] += taken[has_moved]

        upper_bounds[moved] = arc_lengths[moved] + _distances_in_sight(
            surface, positions[moved], ends[moved]
        )
        limits = np.minimum(limits, upper_bounds.reshape(count, rays).min(axis=1)[pairs])
        # A ray that comes back beside its start is no shortest path from there on.
        back = moved[arc_lengths[moved] > _LOOP * lengths(positions[moved] - starts[moved])]
        steps[back[np.isfinite(_distances_in_sight(surface, positions[back], starts[back]))]] = 0

        lower_bounds = arc_lengths + lengths(ends - positions)
        may_win = np.isinf(upper_bounds) & (lower_bounds <= (1 + _LONGER) * limits)
        if not (live := np.flatnonzero(may_win & (steps > 1e-12 * lower_bounds))).size:
            break
    return arc_lengths.reshape(count, rays), upper_bounds.reshape(count, rays)


def _distances_in_sight(surface: Surface, points: Array, ends: Array) -> Array:
    """Return the lengths of the geodesics along those chords that are nearly tangent; else inf."""
    distances = np.full(len(points), np.inf)
    if not len(points):
        return distances
    chords = (ends - points)[:, None].repeat(3, axis=1)  # at both ends, and in the middle
    normals = chords - Chords(surface, points, ends).space.project(chords)
    if (is_seen := lengths(normals).max(axis=1) <= _MAX_CHORD_SINE * lengths(ends - points)).any():
        distances[is_seen] = log_by_collocation(
            Chords(surface, points[is_seen], ends[is_seen])
        ).length
    return distances


def _aimed(surface: Surface, starts: Array, ends: Array, guesses: Array, bases: Array) -> Array:
    """Return the velocities v with exp(v) = end, by Gauss-Newton steps, or NaN where those fail."""
    aimed, velocities = np.full(guesses.shape, np.nan), guesses
    live, n = np.arange(len(guesses)), guesses.shape[1]
    for _ in range(_MAX_ITERATIONS):
        if not live.size:
            break
        speeds = lengths(velocities)
        spacing = _DIFFERENCE * speeds[:, None, None]
        nudges = np.concatenate([np.zeros((live.size, 1, n)), bases[live]], axis=1)
        reached = _ends_of(surface, starts[live], velocities[:, None] + spacing * nudges)
        misses = ends[live] - reached[:, 0]
        slopes = np.nan_to_num((reached[:, 1:] - reached[:, :1]) / spacing)
        changes = matvec(bases[live].mT @ np.linalg.pinv(slopes.mT, 1e-3), misses)
        # Beside a conjugate point, a small miss would ask for a long change.
        shares = np.minimum((speeds / 4 + lengths(misses)) / (lengths(changes) + TINY), 1.0)
        velocities = velocities + shares[:, None] * changes
        is_hit = lengths(misses) <= _MISS * (speeds + 1e-4 * lengths(ends[live]))
        aimed[live[is_hit]] = velocities[is_hit]
        # A miss that no change can remove is normal to the surface: the end is on another sheet.
        goes_on = ~is_hit & (lengths(changes) > 1e-3 * lengths(misses))
        live, velocities = live[goes_on], velocities[goes_on]
    return aimed


def _ends_of(surface: Surface, starts: Array, velocities: Array) -> Array:
    """Return exp(v) for several velocities v at each start."""
    count, each, n = velocities.shape
    nothing = np.zeros((count * each, 0))
    ends, _ = exp_by_collocation(
        surface, starts.repeat(each, axis=0), velocities.reshape(-1, n), nothing
    )
    return ends.reshape(velocities.shape)


def _geodesics_from(surface: Surface, starts: Array, velocities: Array) -> Geodesics:
    """Return the geodesics that leave the starts with these velocities."""
    _, last = exp_by_collocation(surface, starts, velocities, velocities)
    is_inside = np.ones(len(starts), bool)
    if surface.has_edges:
        points = _ends_of(surface, starts, INEQUALITY_TIMES[1:, None] * velocities[:, None])
        is_inside = np.asarray(surface.meets_inequalities(points).all(axis=1))
    return Geodesics(lengths(velocities), velocities, last, np.full(len(starts), np.nan), is_inside)
