"""Confirm by plain calls of the cost any success that rests on more than the KKT conditions.

Noise, a hull of gradients and a slope that is small only in the user's units are all estimates. So
the cost is called at feasible points on a few lines through the answer, at several distances.
"""

import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from implicit_manifolds.common.arrays import Array, max_norm, padded
from implicit_manifolds.errors import TimeLimitError
from implicit_manifolds.geometry.regularity import is_regular
from implicit_manifolds.geometry.tangent_space import TangentSpace
from implicit_manifolds.problem import tolerances
from implicit_manifolds.problem.iterate import Iterate
from implicit_manifolds.problem.optimality import Noise
from implicit_manifolds.solver.remedies.remedy import Finding, Run
from implicit_manifolds.solver.status import Diagnosis
from implicit_manifolds.solver.steps.curves import Model
from implicit_manifolds.solver.steps.model import FinalModel

# The distances of the probes on a line, in sizes of the variables.
_DISTANCES = 0.47 / 8.0 ** np.arange(9)
_RANDOM_LINES = 2
# At most this many lines follow the flattest axes of a quasi-Newton matrix.
_AXES = 20
# A random cost is averaged over this many calls.
_REPEATS = 8
# A point counts as lower if it is so by this many times the noise.
_LOWER = 3
# A change of this many times the noise is clear enough to measure.
_CLEAR = 10
# A random cost must vary by this many times its noise.
_SIGNAL_TO_NOISE = 30
# A slope is negligible if it would gain less than this share of the cost over the variables' sizes.
_NEGLIGIBLE = 1e-5
# Multipliers this many times the gradient may stand for a singular point.
_HUGE = 1e3
# A gradient of the user's may be blamed for a KKT error up to this.
_INEXACT = 1e-3
# A run creeps only if its KKT error is below this...
_CREEPING_ERROR = 1e-4
# ...and it has gained less than this share of the cost since that error last fell tenfold.
_CREEPING_GAIN = 1e-7

_CANNOT_PROBE = Diagnosis(
    "The point could not be confirmed as a minimum, because no feasible point near it has a finite "
    "cost. Try another start."
)
_FALSE_VERTEX = Diagnosis(
    "The set is singular at this point, as a cone is at its tip, so it may be no minimum. Start "
    "from a regular point of the set."
)
_NO_SLOPE = Diagnosis("The cost is lower at a point nearby, but its gradient is not finite there.")
_ISOLATED = Diagnosis(
    "The cost at this point is far below that at all points beside it, so it is no minimum of a "
    "continuous function. Keep the variables off this point by bounds."
)
_TOO_NOISY = Diagnosis(
    "The cost is too noisy to tell a minimum: its noise is as large as its changes. Average more "
    "samples in it, or use the same samples in every call."
)
_NOISY_KINK = Diagnosis(
    "The cost has both a kink and noise here, so a lower point may lie hidden along the kink."
)


class _InexactModel(FinalModel):
    """A last model that is as stationary as its inexact gradient can show."""

    is_inexact = True


class _Probe(NamedTuple):
    """A feasible point near the answer, if the retraction found one, and the cost there."""

    point: Array | None
    #: NaN if there is no point, or no cost at it.
    cost: float
    #: How far that is above the cost at the answer.
    rise: float


#: The probes ahead and behind on one line, at each distance from the longest down.
_Profile = list[tuple[_Probe, _Probe]]


def confirm(run: Run) -> Finding:
    """Return a model at a lower point, or why there is no success, or None to confirm it."""
    model = run.model
    if _is_false_vertex(run.model.iterate):
        return _FALSE_VERTEX
    is_estimate = _rests_on_estimates(run)
    if not (is_estimate or _may_fall_further(run)):
        return None
    lines = _Lines(run)
    directions = list(lines.directions() if is_estimate else lines.onwards())
    profiles = [lines.along(direction) for direction in directions]
    if lines.is_random:
        profiles += map(lines.along, lines.joint_descent(directions, profiles))
    probes = [probe for profile in profiles for pair in profile for probe in pair]
    probes = [probe for probe in probes if math.isfinite(probe.rise)]
    if not probes:
        return _CANNOT_PROBE if profiles else None  # a vertex has no tangent to probe
    if model.optimality.is_met and not model.is_certified:  # then no noise need have been measured
        lines.noise = max(lines.noise, _scatter(profiles))
    elif (tolerated := run.cost.function.source.routine_noise) is not None:
        # An adaptive routine may be rougher here than where it was measured, within its tolerance.
        lines.noise = max(lines.noise, min(_scatter(profiles), max_norm(tolerated)))
    lowest = min(probes, key=lambda probe: probe.rise)
    if lowest.point is not None and lines.is_lower(lowest):
        model.context.scale.forget_slope()
        run.cost.trend = None
        return run.choice.precise_model(model, lowest.point, lowest.cost) or _NO_SLOPE
    if all(_stays_high(profile, lines.noise) for profile in profiles):
        return None if run.cost.jump else _ISOLATED
    fall = model.context.scale.first_cost - lines.level
    variation = min(max(probe.rise for probe in probes), abs(lines.level) / 3)
    if lines.is_random and max(fall, variation) < _SIGNAL_TO_NOISE * lines.noise:
        return _TOO_NOISY
    is_excused = model.is_certified or run.cost.jump or model.kkt_error <= tolerances.ACCEPTABLE
    has_kink = run.cost.is_noisy and any(_is_kinked(profile, lines.noise) for profile in profiles)
    return _NOISY_KINK if has_kink and not is_excused else None


def excuse_inexact_gradient(run: Run) -> Finding:
    """Let a stalled run go on to `confirm` if calls contradict the slope of the user's gradient.

    Libraries often pass a forward difference, whose zero lies a little beside the minimum.
    """
    model, is_given = run.model, callable(run.cost.function.definition.jacobian)
    if not is_given or run.state.diagnosis or model.kkt_error > _INEXACT:
        return None
    lines = _Lines(run)
    for direction in lines.descents():
        claimed = lines.curves.inner(lines.curves.gradient, direction)
        for distance in _DISTANCES[4:]:
            ahead, behind = (lines.probe(direction * move) for move in (distance, -distance))
            change = 2 * distance * claimed
            is_resolved = abs(change) > _CLEAR * lines.noise
            if is_resolved and abs(ahead.rise - behind.rise - change) > abs(change) / 2:
                return _InexactModel(model.iterate, model.context, Noise(is_settled=True))
    return None


def excuse_long_creep(run: Run) -> Finding:
    """Do as `excuse_differences` before any costlier remedy, if the run has crept for long."""
    return excuse_differences(run) if run.state.last_digit.steps >= run.model.patience else None


def excuse_differences(run: Run) -> Finding:
    """Let a run by differences go on to `confirm` if it is nearly stationary, and only creeps."""
    model, mark = run.model, run.state.last_digit
    if run.cost.differences is None or run.state.diagnosis or model.error > _CREEPING_ERROR:
        return None
    scale = min(abs(model.cost), model.context.scale.first_cost - model.cost)
    if mark.cost - model.cost > _CREEPING_GAIN * scale:
        return None
    level = max(model.noise / 2, _CREEPING_GAIN * scale / 100)  # no check should chase less
    return _InexactModel(model.iterate, model.context, Noise(level, is_settled=True))


def _is_false_vertex(iterate: Iterate) -> bool:
    """Say whether the rows seem to fix every variable only because the point is singular.

    Beside the tip of a cone, redundant rows have full rank, and huge multipliers balance any slope.
    """
    if not max_norm(iterate.multipliers) > _HUGE * max_norm(iterate.gradient):
        return False
    if np.count_nonzero(iterate.constraints.limits.fixed) < iterate.x.size:
        return False
    space = TangentSpace.of_manifold(iterate)
    return space.factorization.rank >= iterate.x.size and not is_regular(space)


def _rests_on_estimates(run: Run) -> bool:
    """Say whether anything but a small KKT error speaks for the point."""
    model = run.model
    limit = max(model.context.tolerance, tolerances.ACCEPTABLE)
    return model.is_certified or model.error > limit or run.cost.is_noisy


def _may_fall_further(run: Run) -> bool:
    """Say whether the run may have stopped on its way down, although the KKT error is small."""
    model, state = run.model, run.state
    if model.is_strictly_convex:
        return False
    # Far out, a slope can be tiny and still lead a long way down.
    limit = max(model.context.tolerance, tolerances.ACCEPTABLE, _NEGLIGIBLE * abs(model.cost))
    is_far_out = model.kkt_error * max_norm(model.point) > limit
    # Steps halve their way to an inflection.
    is_linear = state.step_size > tolerances.LINEAR_RATE * state.previous_step_size
    return is_far_out or (is_linear and run.curvature_products > 0)


def _scatter(profiles: list[_Profile]) -> float:
    """Return the noise that shows between the two shortest distances of the lines."""
    complete = [profile for profile in profiles if len(profile) == _DISTANCES.size]
    changes = [a.rise - b.rise for profile in complete for a, b in zip(*profile[-2:], strict=True)]
    finite = [change for change in changes if math.isfinite(change)]
    return float(np.std(finite)) / math.sqrt(2) if finite else 0.0


def _stays_high(profile: _Profile, noise: float) -> bool:
    """Say whether the sum of the two rises has stopped shrinking at the shortest distance."""
    if len(profile) < _DISTANCES.size:
        return False
    before, last = (ahead.rise + behind.rise for ahead, behind in profile[-2:])
    return last > max(_CLEAR * noise, before / 2)


def _is_kinked(profile: _Profile, noise: float) -> bool:
    """Say whether f(x + d) + f(x - d) - 2 f(x) shrinks into the noise as d does, and not as d²."""
    bends = np.array([ahead.rise + behind.rise for ahead, behind in profile])
    clear = bends[bends > _CLEAR * noise]
    return clear.size >= 2 and bool(4 < clear[-2] / clear[-1] < 16)


class _Lines:
    """Probes of the cost along tangents at a run's answer, whose cost is `level`."""

    def __init__(self, run: Run) -> None:
        model, self._run, self._cost = run.model, run, run.cost
        self.curves: Model = run.choice.on_curves(model.iterate)
        # Not the noise of a trend, which may be only a poor fit.
        self.level = model.cost
        self.noise = max(model.noise, self._cost.jump) / 2
        self.is_random = self._cost_at(model.point) != self._cost_at(model.point)
        if self.is_random:  # the run has picked a lucky draw, and the noise can be seen directly
            values = [self._cost_at(model.point) for _ in range(2 * _REPEATS)]
            self.level, self.noise = float(np.mean(values)), float(np.std(values, ddof=1))
        accuracy = max(model.context.tolerance, tolerances.KKT)
        self._negligible = accuracy * model.optimality.gradient_size

    def descents(self) -> Iterator[Array]:
        """Yield the unit tangents of the model's own step, and of steepest descent."""
        model = self._run.model
        step = next(model.steps(), None) if model.axes is not None else None
        if step is not None:
            yield from self._unit(self._tangent(step.vector))
        yield from self._unit(-self.curves.gradient)

    def onwards(self) -> Iterator[Array]:
        """Yield the `descents`, and the direction of the last steps."""
        state = self._run.state
        yield from self.descents()
        yield from self._unit(self._tangent(state.model.point - state.trail[0]))

    def directions(self) -> Iterator[Array]:
        """Yield the `onwards` directions, the flattest axes, and random tangents."""
        rng, state = np.random.default_rng(0), self._run.state
        randoms = [self.curves.random_vector(rng) for _ in range(_RANDOM_LINES)]
        if not randoms[0].any():
            return
        yield from self.onwards()
        if self._cost.is_by_differences and (axes := state.model.axes) is not None:
            for axis in axes.T[: None if self.is_random else _AXES]:
                yield from self._unit(self._tangent(axis))
        for vector in randoms:
            yield from self._unit(vector)

    def joint_descent(self, directions: list[Array], profiles: list[_Profile]) -> Iterator[Array]:
        """Yield the sum of the lines, each times its fall. Noise may hide each, but not all."""
        falls = [profile[0][1].rise - profile[0][0].rise for profile in profiles]
        if directions:
            yield from self._unit(np.nan_to_num(falls) @ np.array(directions))

    def along(self, direction: Array) -> _Profile:
        """Probe both ways, ever closer, until the cost no longer differs from the answer's."""
        profile = []
        for distance in _DISTANCES:
            ahead, behind = (self.probe(direction * move) for move in (distance, -distance))
            profile.append((ahead, behind))
            if abs(ahead.rise) + abs(behind.rise) <= max(_LOWER * self.noise, self._negligible):
                break
        return profile

    def probe(self, step: Array) -> _Probe:
        """Call the cost at the retraction of a tangent step."""
        if self.curves.context.is_late:  # half of the probes confirm nothing
            raise TimeLimitError
        if (point := self.curves.retract(step)) is None:
            return _Probe(None, math.nan, math.nan)
        # What a point gains by using up the rows' tolerance is no gain.
        iterate = self._run.model.iterate
        cost = self._cost_at(point)
        excess = iterate.constraints.limits.excess(iterate.constraints.values(point))
        return _Probe(point, cost, cost - self.level + float(np.abs(iterate.multipliers) @ excess))

    def is_lower(self, probe: _Probe) -> bool:
        """Say whether a probe is clearly below the answer. A random cost is averaged first."""
        rise = probe.rise
        margin = max(_LOWER * self.noise, self._negligible)
        if self.is_random and probe.point is not None and rise < -margin:
            rise += (
                float(np.mean([self._cost_at(probe.point) for _ in range(_REPEATS)])) - probe.cost
            )
            margin /= 2
        return rise < -margin

    def _cost_at(self, point: Array) -> float:
        return self._cost.probe(point.copy())  # a copy bypasses the remembered value

    def _tangent(self, move: Array) -> Array:
        """Return the tangent vector that is nearest to a change of x."""
        speed, base_point = self.curves.space.curves.speed, self.curves.iterate.base_point
        if not self.curves.iterate.problem.base.converts_hessians:
            return 0.0 * speed  # its points and tangent vectors have different forms
        wide = padded(base_point.nearest_tangent(move), slice(move.size), speed.size)
        return self.curves.space.project(wide / np.where(speed > 0, speed, np.inf))

    def _unit(self, vector: Array) -> Iterator[Array]:
        """Yield the vector at unit length, or nothing if it is zero or not finite."""
        if 0 < (length := self.curves.norm(vector)) < math.inf:
            yield vector / length
