"""The exponential and the logarithm, as initial and boundary value problems."""

import numpy as np

from implicit_manifolds.common.arrays import EPSILON, Array, max_norm, norm
from implicit_manifolds.geodesics.collocation import Collocation, gauss_rule
from implicit_manifolds.geometry.frame import Frame, unit_frame
from implicit_manifolds.geometry.retractions import ProjectionRetraction, retract

_EXP_NODES = 8
_EXP_TOLERANCE = 1e-9
_MAX_PIECES = 500
_LOG_TOLERANCE = 1e-8
_MAX_LOG_NODES = 64
# Below this turning angle, a series gives the logarithm to the same tolerance.
_SMALL_ANGLE = 2e-3


class Geodesics:
    def __init__(self, collocation: Collocation) -> None:
        self._collocation, self._coordinates = collocation, collocation.coordinates

    def exp(self, frame: Frame, velocity: Array) -> Array | None:
        """The flat x at the end of the geodesic, or None if it runs into a singular point."""
        here = frame.linearization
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
        """The initial velocity, and whether it is the geodesic's and not just the chord's."""
        origin = self._coordinates.from_w(start.linearization.w)
        chord = self._coordinates.from_w(end.linearization.w) - origin
        length, tangent = norm(chord), start.factorization.split(chord)[0]
        normal_at_end = chord - end.factorization.split(chord)[0]
        bend = norm(chord - tangent) + norm(normal_at_end)
        if bend <= _SMALL_ANGLE * length and self._is_near_set(start, origin + chord / 2, length):
            return tangent + start.factorization.split(normal_at_end)[0] / 3, True
        velocity = self._connect(origin, chord, 4 + int(5 * bend / (length or 1.0)))
        if velocity is None:
            return tangent * (length / (norm(tangent) or 1.0)), False
        return start.factorization.split(velocity)[0], True

    def _piece(self, position: Array, velocity: Array) -> tuple[Array, Array] | None:
        rule = gauss_rule(_EXP_NODES)
        line = position + np.outer(rule.times, velocity)
        tolerance = _EXP_TOLERANCE * norm(velocity) + _noise(position)
        bend = self._collocation.accelerations(line, rule.positions, line, tolerance)
        if bend is None or max_norm(rule.tail @ bend) > tolerance:
            return None
        return position + velocity + rule.end_position @ bend, velocity + rule.end_velocity @ bend

    def _connect(self, origin: Array, chord: Array, count: int) -> Array | None:
        tolerance = _LOG_TOLERANCE * norm(chord) + _noise(origin)
        while count <= _MAX_LOG_NODES:
            rule = gauss_rule(count)
            line = origin + np.outer(rule.times, chord)
            bend = self._collocation.accelerations(line, rule.pinned_positions, line, tolerance)
            if bend is None:
                return None
            if max_norm(rule.tail @ bend) <= 10 * tolerance:
                return chord - rule.end_position @ bend
            count *= 2
        return None

    def _is_near_set(self, frame: Frame, position: Array, length: float) -> bool:
        w, n = self._coordinates.to_w(position)[0], frame.linearization.x.size
        miss = frame.factorization.min_norm(frame.linearization.system.values(w[:n]) - w[n:])
        return norm(miss) <= _SMALL_ANGLE * length + _noise(position)

    def _settled(self, frame: Frame, position: Array, velocity: Array) -> tuple[Array, Array]:
        """Remove the drift of one piece from its end position and velocity."""
        w, speed = self._coordinates.to_w(position)
        n = frame.linearization.x.size
        here = frame.linearization.feasible_set.linearize(w[:n])
        factorization = here.factorize(speed)
        correction = factorization.min_norm(here.values - w[n:])
        return position - correction, factorization.split(velocity)[0]

    def _feasible(self, frame: Frame, position: Array) -> Array | None:
        x = self._coordinates.to_w(position)[0][: frame.linearization.x.size]
        if frame.linearization.admits(frame.linearization.system.values(x)):
            return x
        there = unit_frame(frame.linearization.feasible_set.linearize(x))
        return retract(ProjectionRetraction(), there, np.zeros_like(position))


def _noise(position: Array) -> float:
    return 1e3 * EPSILON * max_norm(position)
