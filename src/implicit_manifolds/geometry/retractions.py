"""Ways back onto the set after a tangent step (Silmore and Swan, sections 3.3 and 4.2).

Each is a setting of the one corrector. All correct the step in the curves' coordinates, so the
bounds hold exactly throughout.
"""

from dataclasses import dataclass, field
from typing import Protocol, runtime_checkable

import numpy as np
from scipy.linalg.blas import daxpy

from implicit_manifolds.common.arrays import (
    TINY,
    Array,
    LinearMap,
    all_finite,
    all_of,
    max_norm,
    norm,
)
from implicit_manifolds.common.validation import at_least, number_in
from implicit_manifolds.errors import InputError
from implicit_manifolds.geometry.components import CONTRACTION, stays_on_component
from implicit_manifolds.geometry.frame import Frame
from implicit_manifolds.linalg.corrector import Route, Trial, correct
from implicit_manifolds.problem.iterate import Iterate

# y is the square root of a gap, so residuals are driven far below the feasibility tolerance.
_GOAL = 1e-15
_INEXACT_GOAL = 1e-13
# In an inexact frame, an inequality may miss its slack by this share of the slack's gap.
_LEEWAY = 1e-2
_MAX_HALVINGS = 4
_MAX_SLOW_STEPS = 2
# With few rows, a longer step that diverges is halved sooner than given more Jacobians.
_LONG_STEP = 0.01
_FEW_ROWS = 10


@runtime_checkable
class Retraction(Protocol):
    def retract(self, frame: Frame, step: Array) -> Array | None:
        """Return a feasible point near `frame.trial_point(step)`, or None for a shorter step."""


class _AlongCurves(Route):
    """Corrects a step by one `solve`, which takes a residual to a change of the step."""

    solve: LinearMap

    def __init__(self, frame: Frame) -> None:
        self._frame, here = frame, frame.iterate
        self._limits, self._tolerance = here.constraints.limits, here.tolerance
        goal = (_GOAL if frame.is_exact else _INEXACT_GOAL) * here.row_scale
        self._goal = np.maximum(np.minimum(goal, 0.1 * here.tolerance), here.noise / 2)
        self.unit = np.maximum(here.row_scale, here.scale[here.x.size :])
        self.unit[self.unit == 0] = 1.0

    def trial(self, step: Array) -> Trial:
        x, slack, residual = self._frame.residual(step)
        miss = np.abs(residual)
        if self._limits.has_curves and not self._frame.is_exact:
            miss = np.maximum(miss - _LEEWAY * self._limits.slack(slack), 0.0)
        is_feasible = all_of(miss <= self._tolerance)
        is_exact = is_feasible and all_of(miss <= self._goal)
        return Trial(x, step, residual / self.unit, norm(miss / self.unit), is_feasible, is_exact)

    def advance(self, trial: Trial, residual: Array) -> Trial | None:
        if not all_finite(residual):
            return None
        change = self.solve(residual * self.unit)
        return self.trial(np.subtract(trial.state, change, out=change))


class _GaussNewton(_AlongCurves):
    """Takes a new Jacobian at each trial. The `anchor` is the step to stay nearest to, if any."""

    def __init__(self, frame: Frame, anchor: Array | None, penalty: float) -> None:
        super().__init__(frame)
        self._anchor, self._root_penalty, self._slow_steps = anchor, penalty**0.5, 0

    def advance(self, trial: Trial, residual: Array) -> Trial | None:
        if self._slow_steps > _MAX_SLOW_STEPS or self._frame.iterate.problem.is_late:
            return None
        found = self._damped_step(trial)
        if found is None and self._anchor is None:
            return None
        found = found or trial
        if is_slow := not found.error < 0.5 * trial.error:
            self._anchor = None  # the pull towards the trial point is what holds the iteration back
            self._slow_steps += 1
        return found._replace(is_exact=found.is_exact or is_slow, restarts=True)

    def _damped_step(self, trial: Trial) -> Trial | None:
        """Take one step with backtracking. None if the residual does not fall."""
        base, start, n = self._frame.iterate, trial.state, trial.x.size
        if not (here := base.at(trial.x).with_sizes(base.sizes)).is_finite:
            return None
        velocity = self._frame.curves.velocity(start)
        pull = np.zeros_like(start) if self._anchor is None else self._anchor - start
        residual = trial.residual * self.unit + here.push_forward(velocity * pull)
        damping = min(self._root_penalty, max_norm(trial.residual)) * here.row_lengths(velocity[:n])
        # Damping a row is the same as giving its slack more speed, and then not moving it.
        slack_speed = np.hypot(velocity[n:], damping)
        change = here.factorize(np.concatenate([velocity[:n], slack_speed])).correction(-residual)
        change[n:] *= velocity[n:] / np.where(slack_speed > 0, slack_speed, 1.0)
        for halvings in range(_MAX_HALVINGS):
            found = self.trial(start + (pull + change) / 2**halvings)
            if found.error < trial.error or found.is_exact:
                return found
        return None


@dataclass(frozen=True)
class ProjectionRetraction:
    """Finds the nearest feasible point, by Gauss-Newton steps on a vanishing penalty (3.3.2).

    `initial_penalty` is the paper's μ⁰, which here also caps μ, and `max_iterations` its k_max.
    """

    initial_penalty: float = 0.01
    max_iterations: int = 30

    def __post_init__(self) -> None:
        number_in(self.initial_penalty, "initial_penalty", 0)
        at_least(self.max_iterations, "max_iterations", 1)

    def retract(self, frame: Frame, step: Array) -> Array | None:
        if frame.iterate.problem.base.bears_rows:  # a base does not say how a step's end moves
            return OrthographicRetraction(self.max_iterations, None).retract(frame, step)
        route = _GaussNewton(frame, step if frame.is_exact else None, self.initial_penalty)
        best = correct(route, route.trial(step), self.max_iterations)[0]
        return best.x if best is not None and stays_on_component(frame.iterate, best.x) else None


@dataclass(frozen=True)
class OrthographicRetraction:
    """Moves along the base point's normal space, by Broyden's method (section 3.3.1).

    Where the iteration diverges or crawls, as when the Jacobian has lost rank and its normal space
    cannot remove the residual, `fallback` takes over.
    """

    max_iterations: int = 20
    fallback: Retraction | None = field(default_factory=ProjectionRetraction)

    def __post_init__(self) -> None:
        at_least(self.max_iterations, "max_iterations", 1)

    def retract(self, frame: Frame, step: Array) -> Array | None:
        route = _AlongCurves(frame)
        if (first := route.trial(step)).is_exact:
            return first.x
        route.solve = self._solve(frame, step, first.residual * route.unit)
        best, last = correct(route, first, self.max_iterations)
        if best is not None:
            is_near = route.contraction <= CONTRACTION
            return best.x if is_near or stays_on_component(frame.iterate, best.x) else None
        has_diverged = not last.error < 0.1 * first.error
        if self.fallback is None or (has_diverged and self._prefers_shorter(frame, step)):
            return None
        return self.fallback.retract(frame, step)

    def _prefers_shorter(self, frame: Frame, step: Array) -> bool:
        return frame.iterate.problem.base.bears_rows

    def _solve(self, frame: Frame, step: Array, residual: Array) -> LinearMap:
        """Return the first estimate of the Jacobian's pseudo-inverse."""
        return frame.factorization.correction


@dataclass(frozen=True)
class SecantRetraction(OrthographicRetraction):
    """Moves along the normal space of the trial point, as estimated from its residual.

    The residual r of a tangent step v is quadratic in v, so the Jacobian there is about
    A + 2 r vᵀ / |v|². That rank-one term follows the set round a bend, as a projection does, at
    the cost of the orthographic retraction. On a sphere it is the projection.
    """

    def _prefers_shorter(self, frame: Frame, step: Array) -> bool:
        """With few rows, divergence means a step too long, and LFPSQP halves it for less."""
        has_few_rows = frame.iterate.constraints.rows <= _FEW_ROWS
        is_long = has_few_rows and not frame.is_exact and norm(step) > _LONG_STEP
        return is_long or super()._prefers_shorter(frame, step)

    def _solve(self, frame: Frame, step: Array, residual: Array) -> LinearMap:
        min_norm, length = frame.factorization.correction, norm(step)
        if frame.iterate.problem.base.is_curved:  # the tilt would be no tangent vector of the base
            return min_norm
        tilt = min_norm(residual * (2 / (length + TINY)))
        squared_tilt = float(tilt.dot(tilt))
        # A slight tilt gains nothing, and a huge one comes from rounding and not from the step.
        if not 1e-4 < squared_tilt < 1e4:
            return min_norm
        turn = step / length - tilt

        def solve(rhs: Array) -> Array:
            normal = min_norm(rhs)
            return daxpy(turn, normal, a=tilt.dot(normal) / (1 + squared_tilt))

        return solve


DEFAULT_RETRACTION = SecantRetraction()
_NAMED: dict[str, Retraction] = {
    "secant": DEFAULT_RETRACTION,
    "orthographic": OrthographicRetraction(),
    "projection": ProjectionRetraction(),
}


def choose_retraction(retraction: str | Retraction) -> Retraction:
    if isinstance(retraction, str) and retraction in _NAMED:
        return _NAMED[retraction]
    if isinstance(retraction, Retraction) and not isinstance(retraction, type):
        return retraction
    raise InputError(
        "retraction must be 'secant', 'orthographic', 'projection' or an object with a method "
        f"retract(frame, step), not {retraction!r}."
    )


def as_hook(retraction: Retraction) -> Retraction | None:
    """Return None for the default, which leaves a run free to take straight steps."""
    return None if retraction == DEFAULT_RETRACTION else retraction


def retract(frame: Frame, step: Array, retraction: Retraction | None = None) -> Array | None:
    """Return the flat point that a retraction gives, if it is feasible.

    The default is the problem's. Call it with NumPy's floating-point warnings off.
    """
    chosen = retraction or frame.iterate.problem.hooks.retraction or DEFAULT_RETRACTION
    return feasible_or_none(frame.iterate, chosen.retract(frame, step))


def feasible_or_none(base: Iterate, point: Array | None) -> Array | None:
    """Verify a retraction's result before a cost sees it, for users may write retractions."""
    if point is None:
        return None
    constraints = base.constraints
    if not constraints.was_just_evaluated(point):
        is_flat = type(point) is np.ndarray and point.shape == base.x.shape
        is_flat = is_flat and point.dtype.kind == "f"
        form = constraints.form
        point = point.astype(float) if is_flat else form.vector(point, "The retraction's result")
        if not max_norm(constraints.bounds.excess(point)) <= base.problem.tolerance:
            return None
        point = constraints.bounds.clip(point)
    return point if all_finite(point) and base.admits(constraints.values(point)) else None
