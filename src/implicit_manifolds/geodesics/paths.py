"""Geodesics of small sets, as initial and boundary value problems. Arrays have a row for each."""

from typing import NamedTuple

import numpy as np

from implicit_manifolds.common.arrays import EPSILON, TINY, Array, Mask, lengths
from implicit_manifolds.geodesics.collocation import (
    EQUALITY_TIMES,
    INEQUALITY_TIMES,
    GaussRule,
    accelerations,
    gauss_rule,
    largest,
)
from implicit_manifolds.geodesics.relaxation import Geodesics
from implicit_manifolds.geodesics.surface import Surface, normal_offset, solve_coupled

_EXP_NODES, _EXP_TOLERANCE, _MAX_PIECES = 12, 1e-9, 1000
# A piece turns by at most this angle, as far as its start can on_move.
_LARGEST_TURN = 2.0
# The curvature at a start is measured over this share of the geodesic, or of the point's size.
_PROBE = 1e-3
_LOG_TOLERANCE = 1e-8
_LOG_NODES = np.array([6, 8, 10, 14, 28])
# Between its nodes, a path may be this share of its length off the surface.
_ON_SURFACE = 1e-5
# Below this turning angle, a series gives the logarithm to the same tolerance.
_SMALL_ANGLE = 2e-3


class Motion(NamedTuple):
    """Where geodesics are, their velocities there, and the vectors that they carry."""

    position: Array
    velocity: Array
    carried: Array


def exp_by_collocation(
    surface: Surface, position: Array, velocity: Array, carried: Array
) -> tuple[Array, Array]:
    """Return where geodesics end, and the `carried` vectors after parallel transport along them.

    Both are NaN where a geodesic runs into a singular point or turns too often.
    """
    here = surface.at(position)
    # A miss that is within the tolerance would still show as a jolt at the start.
    position, velocity = position - normal_offset(here), velocity.copy()
    vectors = here.project(carried) if carried.size else carried
    remaining, duration = np.ones(len(position)), np.ones(len(position))
    for _ in range(_MAX_PIECES):
        if not (live := np.flatnonzero((remaining > 0) & (duration > 1e-12))).size:
            break
        taken = np.minimum(duration[live], remaining[live])
        taken, ends = follow_one_piece(
            surface, position[live], velocity[live], taken, vectors[live]
        )
        is_found = np.isfinite(ends.position[:, 0])
        for whole, part in zip((position, velocity, vectors), ends, strict=True):
            whole[live[is_found]] = part[is_found]
        remaining[live] -= taken * is_found
        duration[live] = taken * np.where(is_found, 1.5, 0.5)
    position[remaining > 0] = vectors[remaining > 0] = np.nan
    return position, vectors


def follow_one_piece(
    surface: Surface, start: Array, velocity: Array, duration: Array, carried: Array
) -> tuple[Array, Motion]:
    """Return the time that one polynomial piece takes, and its end; NaN if it is not resolved."""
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
    is_on = _lies_on(surface, start, duration[:, None] * velocity, rule.at_equality_times @ found)
    found[~(is_resolved & is_on)] = np.nan
    end = start + duration[:, None] * velocity + rule.end_position @ found
    there = surface.at(end)
    heading = there.project(velocity + rule.end_velocity @ found / duration[:, None])
    heading *= (speed / (lengths(heading) + TINY))[:, None]
    if carried.size:
        nodes = surface.at(line + rule.positions @ found)
        rates = solve_coupled(nodes, rule.velocities, carried[:, None] + 0 * line, 0 * nodes.miss)
        carried = there.project(carried + rule.end_velocity @ rates)
    return duration, Motion(end - normal_offset(there), heading, carried)


def _acceleration(surface: Surface, start: Array, velocity: Array, duration: Array) -> Array:
    """Estimate it from how far the tangent leaves the manifold, a little way ahead and behind."""
    share = _PROBE * np.minimum(duration, (lengths(start) + _PROBE) / (lengths(velocity) + TINY))
    move = share[:, None] * velocity
    beside = surface.at(np.stack([start + move, start - move], axis=1))
    found = -normal_offset(beside).sum(axis=1)
    is_seen = lengths(found) > _noise(start)
    return np.where(is_seen[:, None], found / share[:, None] ** 2, 0.0)


class Chords:
    """The straight lines between pairs of points. Arrays hold a start, an end and their middle."""

    def __init__(self, surface: Surface, start: Array, end: Array) -> None:
        self.surface, self.points = surface, np.empty((len(start), 3, start.shape[1]))
        self.points[:, 0], self.points[:, 1], self.points[:, 2] = start, end, (start + end) / 2
        self.space = surface.at(self.points)
        #: How far each point is off the manifold.
        self.offsets = normal_offset(self.space)
        #: The ends, moved onto it to first order.
        self.starts, self.ends = start - self.offsets[:, 0], end - self.offsets[:, 1]


def log_by_collocation(chords: Chords) -> Geodesics:
    """Find the geodesic near each chord, with as few nodes as resolve it.

    Where a chord is nearly tangent, a series does without any: the velocity at one end is the
    chord's tangent part, plus a third of its normal part at the other end.
    """
    surface, spaces = chords.surface, chords.space
    start, chord, noise = chords.starts, chords.ends - chords.starts, _noise(chords.starts)
    tangents = spaces.project(chord[:, None].repeat(3, axis=1))
    normals, length = chord[:, None] - tangents, lengths(chord)
    cosine = lengths(tangents[:, 0]) / (length + TINY)
    bend, sag = lengths(normals[:, :2]).sum(axis=1), lengths(chords.offsets[:, 2])
    is_near = (bend <= _SMALL_ANGLE * length) & (sag <= _SMALL_ANGLE * length + noise)
    velocities, turn = tangents.copy(), bend / (length + TINY)
    velocities[:, :2] += normals[:, 1::-1] / 3
    if is_near.any():  # three points can miss a hill
        arch = 4 * (EQUALITY_TIMES * (EQUALITY_TIMES - 1))[:, None] * chords.offsets[is_near, 2:]
        is_near[is_near] = _lies_on(surface, start[is_near], chord[is_near], arch)
    is_inside = np.full(len(start), not surface.has_edges)

    # Each pair's place in `_LOG_NODES`, or -1 if the series will do. It rises until it suffices.
    circle_nodes = 4 + 9 * (turn / 2) ** 0.7  # about what a circular arc of this turn needs
    level = np.searchsorted(_LOG_NODES, np.fmin(circle_nodes, 14))
    level[is_near & is_inside] = -1
    for number in range(max(level.min(), 0), _LOG_NODES.size):
        if not (pairs := np.flatnonzero(level == number)).size:
            continue
        rule, starts, whole = gauss_rule(int(_LOG_NODES[number])), start[pairs, None], chord[pairs]
        tolerance = _LOG_TOLERANCE * length[pairs] + noise[pairs]
        line = starts + rule.times[:, None] * whole[:, None]
        guess = starts + _circular_arcs(whole, tangents[pairs, 0], cosine[pairs, None], rule)
        bends = accelerations(surface, line, rule.pinned_positions, guess, tolerance)
        tails, first = largest(rule.tail @ bends), whole - rule.end_position @ bends
        level[pairs] += tails > 10 * tolerance
        is_on = _lies_on(surface, starts[:, 0], first, rule.at_equality_times @ bends)
        if surface.has_edges:
            points = starts + INEQUALITY_TIMES[:, None] * first[:, None]
            points += rule.at_inequality_times @ bends
            is_inside[pairs] = surface.meets_inequalities(points).all(axis=1)
        turn[pairs] = lengths(bends).max(axis=1) / (lengths(first) + TINY)
        first[~(is_on & (tails <= 10 * tolerance))] = np.nan
        velocities[pairs, 0], velocities[pairs, 1] = first, first + rule.end_velocity @ bends
        if level.max() == number:
            break
    velocities = spaces.project(velocities)
    is_found = np.isfinite(length := lengths(velocities[:, 0]))
    length[~is_found] = np.inf
    return Geodesics(length, velocities[:, 0], velocities[:, 1], turn, is_inside & is_found)


def _lies_on(surface: Surface, start: Array, velocity: Array, deviations: Array) -> Mask:
    """Say which paths are on the surface, from their `deviations` at the `EQUALITY_TIMES`."""
    points = start[:, None] + EQUALITY_TIMES[:, None] * velocity[:, None] + deviations
    allowed = _ON_SURFACE * lengths(velocity) + 100 * _noise(start)
    return np.asarray(surface.estimated_distances(points).max(axis=1) <= allowed)


def _circular_arcs(chord: Array, tangent: Array, cosine: Array, rule: GaussRule) -> Array:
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
