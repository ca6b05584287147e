"""Geodesics of small sets, as initial and boundary value problems. Arrays have a row for each."""

import numpy as np

from implicit_manifolds.common.arrays import EPSILON, TINY, Array, Mask, lengths
from implicit_manifolds.geodesics.collocation import (
    CHECKED_TIMES,
    TESTED_TIMES,
    Rule,
    accelerations,
    gauss_rule,
    largest,
)
from implicit_manifolds.geodesics.relaxation import Geodesics
from implicit_manifolds.geodesics.surface import Surface, drift, solve_coupled

_EXP_NODES, _EXP_TOLERANCE, _MAX_PIECES = 12, 1e-9, 500
# A piece turns by at most this angle, as far as its start can tell.
_LARGEST_TURN = 2.0
# The curvature at a start is measured over this share of the geodesic, or of the point's size.
_PROBE = 1e-3
_LOG_TOLERANCE = 1e-8
_LOG_NODES = np.array([6, 8, 10, 14, 28])
# Between its nodes, a path may be this share of its length off the surface.
_ON_SURFACE = 1e-5
# Below this turning angle, a series gives the logarithm to the same tolerance.
_SMALL_ANGLE = 2e-3


def follow(
    surface: Surface, position: Array, velocity: Array, carried: Array
) -> tuple[Array, Array]:
    """Return where geodesics end, and the `carried` vectors after parallel transport along them.

    Both are NaN where a geodesic runs into a singular point or turns too often.
    """
    here = surface.at(position)
    # A miss that is within the tolerance would still show as a jolt at the start.
    position, velocity = position - drift(here), velocity.copy()
    vectors = here.project(carried) if carried.size else carried
    remaining, duration = np.ones(len(position)), np.ones(len(position))
    for _ in range(_MAX_PIECES):
        if not (live := np.flatnonzero((remaining > 0) & (duration > 1e-12))).size:
            break
        taken = np.minimum(duration[live], remaining[live])
        taken, ends = _piece(surface, position[live], velocity[live], taken, vectors[live])
        is_found = np.isfinite(ends[0][:, 0])
        for whole, part in zip((position, velocity, vectors), ends, strict=True):
            whole[live[is_found]] = part[is_found]
        remaining[live] -= taken * is_found
        duration[live] = taken * np.where(is_found, 1.5, 0.5)
    position[remaining > 0] = vectors[remaining > 0] = np.nan
    return position, vectors


def _piece(
    surface: Surface, start: Array, velocity: Array, duration: Array, carried: Array
) -> tuple[Array, tuple[Array, Array, Array]]:
    """Return the time that one piece takes, and its last position, velocity and carried vector."""
    rule, speed = gauss_rule(_EXP_NODES), lengths(velocity)
    bend = _acceleration(surface, start, velocity, duration)
    rate = lengths(bend) / (speed + TINY)
    duration = np.minimum(duration, _LARGEST_TURN / (rate + TINY))
    t = (duration[:, None] * rule.times)[..., None]
    line, angles = start[:, None] + t * velocity[:, None], t * rate[:, None, None] / np.pi
    guess = start[:, None] + t * np.sinc(angles) * velocity[:, None]  # a circle, as on a sphere
    guess += (t * np.sinc(angles / 2)) ** 2 / 2 * bend[:, None]
    tolerance = _EXP_TOLERANCE * speed * duration + _noise(start)
    found = accelerations(surface, line, rule.positions, guess, tolerance)
    is_resolved = largest(rule.tail @ found) <= tolerance
    is_on = _lies_on(surface, start, duration[:, None] * velocity, rule.checks @ found)
    found[~(is_resolved & is_on)] = np.nan
    end = start + duration[:, None] * velocity + rule.end_position @ found
    there = surface.at(end)
    heading = there.project(velocity + rule.end_velocity @ found / duration[:, None])
    heading *= (speed / (lengths(heading) + TINY))[:, None]
    if carried.size:
        nodes = surface.at(line + rule.positions @ found)
        rates = solve_coupled(nodes, rule.velocities, carried[:, None] + 0 * line, 0 * nodes.miss)
        carried = there.project(carried + rule.end_velocity @ rates)
    return duration, (end - drift(there), heading, carried)


def _acceleration(surface: Surface, start: Array, velocity: Array, duration: Array) -> Array:
    """Estimate it from how far the tangent leaves the manifold, a little way ahead and behind."""
    share = _PROBE * np.minimum(duration, (lengths(start) + _PROBE) / (lengths(velocity) + TINY))
    move = share[:, None] * velocity
    beside = surface.at(np.stack([start + move, start - move], axis=1))
    found = -drift(beside).sum(axis=1)
    is_seen = lengths(found) > _noise(start)
    return np.where(is_seen[:, None], found / share[:, None] ** 2, 0.0)


class Chords:
    """The straight lines between pairs of points. Arrays hold a start, an end and their middle."""

    def __init__(self, surface: Surface, start: Array, end: Array) -> None:
        self.surface, self.points = surface, np.empty((len(start), 3, start.shape[1]))
        self.points[:, 0], self.points[:, 1], self.points[:, 2] = start, end, (start + end) / 2
        self.space = surface.at(self.points)
        #: How far each point is off the manifold.
        self.drift = drift(self.space)


def connect(chords: Chords) -> Geodesics:
    """Find the geodesic near each chord."""
    surface, three = chords.surface, chords.space
    start = chords.points[:, 0] - chords.drift[:, 0]
    chord, noise = chords.points[:, 1] - chords.drift[:, 1] - start, _noise(start)
    tangents = three.project(chord[:, None].repeat(3, axis=1))
    normals, length = chord[:, None] - tangents, lengths(chord)
    cosine = lengths(tangents[:, 0]) / (length + TINY)
    bend, sag = lengths(normals[:, :2]).sum(axis=1), lengths(chords.drift[:, 2])
    is_near = (bend <= _SMALL_ANGLE * length) & (sag <= _SMALL_ANGLE * length + noise)
    velocities, turn = tangents.copy(), bend / (length + TINY)
    velocities[:, :2] += normals[:, 1::-1] / 3
    if is_near.any():  # three points can miss a hill
        arch = 4 * (CHECKED_TIMES * (CHECKED_TIMES - 1))[:, None] * chords.drift[is_near, 2:]
        is_near[is_near] = _lies_on(surface, start[is_near], chord[is_near], arch)
    is_inside = np.full(len(start), not surface.has_edges)
    wanted = 4 + 9 * (turn / 2) ** 0.7
    level = np.where(is_near & is_inside, -1, np.searchsorted(_LOG_NODES, np.fmin(wanted, 14)))
    for number in range(max(level.min(), 0), _LOG_NODES.size):
        if not (own := (level == number).nonzero()[0]).size:
            continue
        starts, whole = start[own, None], chord[own]
        rule, tolerance = (
            gauss_rule(int(_LOG_NODES[number])),
            _LOG_TOLERANCE * length[own] + noise[own],
        )
        line = starts + rule.times[:, None] * whole[:, None]
        guess = starts + _circular_arcs(whole, tangents[own, 0], cosine[own, None], rule)
        found = accelerations(surface, line, rule.pinned_positions, guess, tolerance)
        tails, first = largest(rule.tail @ found), whole - rule.end_position @ found
        level[own] += tails > 10 * tolerance
        is_found = (tails <= 10 * tolerance) & _lies_on(
            surface, starts[:, 0], first, rule.checks @ found
        )
        if surface.has_edges:
            points = starts + TESTED_TIMES[:, None] * first[:, None] + rule.samples @ found
            is_inside[own] = surface.contains(points).all(axis=1)
        turn[own] = lengths(found).max(axis=1) / (lengths(first) + TINY)
        first[~is_found] = np.nan
        velocities[own, 0], velocities[own, 1] = first, first + rule.end_velocity @ found
        if level.max() == number:
            break
    velocities = three.project(velocities)
    is_found = np.isfinite(length := lengths(velocities[:, 0]))
    length[~is_found] = np.inf
    return Geodesics(length, velocities[:, 0], velocities[:, 1], turn, is_inside & is_found)


def _lies_on(surface: Surface, start: Array, velocity: Array, deviations: Array) -> Mask:
    """Say which paths are on the surface. `deviations` are from their lines, at `CHECKED_TIMES`."""
    points = start[:, None] + CHECKED_TIMES[:, None] * velocity[:, None] + deviations
    allowed = _ON_SURFACE * lengths(velocity) + 100 * _noise(start)
    return np.asarray(surface.distances(points).max(axis=1) <= allowed)


def _circular_arcs(chord: Array, tangent: Array, cosine: Array, rule: Rule) -> Array:
    """Return arcs over the chords that begin along the tangents, as a sphere's geodesics do."""
    is_bent = (cosine > _SMALL_ANGLE) & (cosine < 1 - EPSILON)
    angle = np.arccos(np.where(is_bent, cosine, 0.5))
    sines = np.sin(turns := angle * rule.times)
    radii = sines / np.sin(angle) ** 2
    of_chord = np.where(is_bent, radii * sines, rule.times)
    of_tangent = np.where(is_bent, radii * np.sin(angle - turns) / np.cos(angle), 0.0)
    return of_chord[..., None] * chord[:, None] + of_tangent[..., None] * tangent[:, None]


def _noise(positions: Array) -> Array:
    return 1e3 * EPSILON * largest(positions)
