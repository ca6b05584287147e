"""The exponential and the logarithm, as initial and boundary value problems."""

import math
from typing import Protocol

import numpy as np

from implicit_manifolds.common.arrays import EPSILON, TINY, Array, max_norm, norm
from implicit_manifolds.geometry.frame import Frame, unit_frame
from implicit_manifolds.geometry.retractions import ProjectionRetraction, retract
from implicit_manifolds.manifold.collocation import (
    ArcLength,
    Collocation,
    ConstrainedCollocation,
    gauss_rule,
)
from implicit_manifolds.manifold.level_set import LevelSet, Normals

_EXP_NODES = 8
_EXP_TOLERANCE = 1e-9
_MAX_PIECES = 500
_LOG_TOLERANCE = 1e-8
_MAX_LOG_NODES = 64
# Below this turning angle, a series gives the logarithm to the same tolerance.
_SMALL_ANGLE = 2e-3


class End(Protocol):
    """Of a geodesic, in arc-length coordinates."""

    position: Array

    def project(self, vector: Array) -> Array: ...

    def distance(self, position: Array) -> float:
        """Of a position close by from the set."""


class FrameEnd:
    def __init__(self, frame: Frame, coordinates: ArcLength) -> None:
        self._frame, self._coordinates = frame, coordinates
        self.position = coordinates.from_w(frame.iterate.w)

    def project(self, vector: Array) -> Array:
        return self._frame.factorization.split(vector)[0]

    def distance(self, position: Array) -> float:
        here, w = self._frame.iterate, self._coordinates.to_w(position)[0]
        residual = here.constraints.values(w[: here.x.size]) - w[here.x.size :]
        return norm(self._frame.factorization.min_norm(residual))


class LevelSetEnd:
    def __init__(self, normals: Normals, level_set: LevelSet) -> None:
        self._normals, self._level_set, self.position = normals, level_set, normals.x

    def project(self, vector: Array) -> Array:
        return self._normals.project(vector)

    def distance(self, position: Array) -> float:
        values = self._level_set.function.plain_value(position)[self._level_set.rows]
        return math.sqrt(abs(values.dot(self._normals.solve(values))))


def connect(collocation: Collocation, start: End, end: End) -> tuple[Array, bool]:
    """The initial velocity, and whether it is the geodesic's and not just the chord's."""
    origin = start.position
    chord, noise = end.position - origin, _noise(origin)
    length, tangent = norm(chord), start.project(chord)
    normal_at_end = chord - end.project(chord)
    bend = norm(chord - tangent) + norm(normal_at_end)
    near = _SMALL_ANGLE * length
    if bend <= near and start.distance(origin + chord / 2) <= near + noise:
        return tangent + start.project(normal_at_end) / 3, True
    tolerance, sine = _LOG_TOLERANCE * length + noise, bend / (2 * length + TINY)
    count = 4 + 2 * math.ceil(4.5 * sine**0.7)
    while count <= _MAX_LOG_NODES:
        rule = gauss_rule(count)
        line = origin + rule.times[:, None] * chord
        guess = _circular_arc(origin, chord, tangent, rule.times)
        found = collocation.accelerations(line, rule.pinned_positions, guess, tolerance)
        if found is None:
            break
        if max_norm(rule.tail @ found) <= 10 * tolerance:
            return start.project(chord - rule.end_position @ found), True
        count *= 2
    return tangent * (length / (norm(tangent) or 1.0)), False


def _circular_arc(origin: Array, chord: Array, tangent: Array, times: Array) -> Array:
    """Over the chord, and beginning along its projection. On a sphere that is the geodesic."""
    cosine = min(norm(tangent) / (norm(chord) + TINY), 1.0)
    if not _SMALL_ANGLE < cosine < 1:
        return origin + times[:, None] * chord
    angle = math.acos(cosine)
    radii, turns = np.sin(angle * times) / math.sin(angle) ** 2, angle * times
    shares = radii * np.sin(turns), radii * np.sin(angle - turns) / cosine
    return np.asarray(origin + shares[0][:, None] * chord + shares[1][:, None] * tangent)


class Geodesics:
    def __init__(self, collocation: ConstrainedCollocation) -> None:
        self._collocation, self._coordinates = collocation, collocation.coordinates

    def exp(self, frame: Frame, velocity: Array) -> Array | None:
        """The flat x at the end of the geodesic, or None if it runs into a singular point."""
        here = frame.iterate
        # A miss that is within the tolerance would still show as a jolt at the start.
        drift = frame.factorization.min_norm(here.values - here.w[here.x.size :])
        position = self._coordinates.from_w(here.w) - drift
        remaining = duration = 1.0
        for _ in range(_MAX_PIECES):
            duration = min(duration, remaining)
            end = self._piece(position, duration * velocity)
            if end is None:
                duration /= 2
                continue
            position, direction = self._settled(frame, *end)
            velocity = direction * (norm(velocity) / (norm(direction) or 1.0))
            remaining, duration = remaining - duration, 1.5 * duration
            if remaining <= 0:
                return self._feasible(frame, position)
        return None

    def log(self, start: Frame, end: Frame) -> tuple[Array, bool]:
        ends = (FrameEnd(frame, self._coordinates) for frame in (start, end))
        return connect(self._collocation, *ends)

    def _piece(self, position: Array, velocity: Array) -> tuple[Array, Array] | None:
        rule = gauss_rule(_EXP_NODES)
        line = position + np.outer(rule.times, velocity)
        tolerance = _EXP_TOLERANCE * norm(velocity) + _noise(position)
        bend = self._collocation.accelerations(line, rule.positions, line, tolerance)
        if bend is None or max_norm(rule.tail @ bend) > tolerance:
            return None
        return position + velocity + rule.end_position @ bend, velocity + rule.end_velocity @ bend

    def _settled(self, frame: Frame, position: Array, velocity: Array) -> tuple[Array, Array]:
        """Remove the drift of one piece from its end position and velocity."""
        w, speed = self._coordinates.to_w(position)
        n = frame.iterate.x.size
        here = frame.iterate.at(w[:n])
        factorization = here.factorize(speed)
        correction = factorization.min_norm(here.values - w[n:])
        return position - correction, factorization.split(velocity)[0]

    def _feasible(self, frame: Frame, position: Array) -> Array | None:
        x = self._coordinates.to_w(position)[0][: frame.iterate.x.size]
        if frame.iterate.admits(frame.iterate.constraints.values(x)):
            return x
        there = unit_frame(frame.iterate.at(x))
        return retract(there, np.zeros_like(position), ProjectionRetraction())


def _noise(position: Array) -> float:
    return 1e3 * EPSILON * max_norm(position)
