"""Ways back onto the set after a tangent step (Silmore and Swan, sections 3.3 and 4.2).

All three are settings of the one corrector, and differ in the normals along which it moves: those
at the start of the step, an estimate of those at its end, or new ones at each trial. They correct
the step in the curves' coordinates, so the bounds hold exactly throughout.
"""

import math
from dataclasses import dataclass, field

import numpy as np

from implicit_manifolds.common.arrays import (
    EPSILON,
    TINY,
    Array,
    LinearMap,
    max_norm,
    norm,
    padded,
)
from implicit_manifolds.common.naming import published
from implicit_manifolds.common.validation import at_least, number_in
from implicit_manifolds.errors import InputError
from implicit_manifolds.geometry.components import CONTRACTION, stays_on_component
from implicit_manifolds.geometry.tangent_space import CHECKED_RETRACTIONS, Retraction, TangentSpace
from implicit_manifolds.linalg.corrector import Route, Trial, correct
from implicit_manifolds.linalg.small_space import SmallSpaceFactorization, corrected

# y is the square root of a gap, so residuals are driven far below the feasibility tolerance.
_GOAL = 1e-15
_INEXACT_GOAL = 1e-13
# In LFPSQP's tangent spaces, an inequality may miss its slack by this share of the slack's gap.
_LEEWAY = 1e-2
_MAX_HALVINGS = 4
# With few rows, a longer step that diverges is halved sooner than given more Jacobians.
_LONG_STEP = 0.01
_FEW_ROWS = 10
# A tilt whose square exceeds this comes from rounding, and not from the step.
_LARGEST_TILT = 1e4


class _AlongCurves(Route):
    """The coordinates are the step t, and the residual is g(x) - s in the units of the rows."""

    def __init__(self, space: TangentSpace) -> None:
        self._space, here = space, space.iterate
        self.unit, self.dot = here.row_unit, space.factorization.dot_rows_in_parts
        rounding = 2 * EPSILON * math.sqrt(self.unit.size)
        self._goal = max(_GOAL if space.is_exact else _INEXACT_GOAL, rounding)
        self._has_leeway = not space.is_exact and here.constraints.limits.has_curves

    def trial(self, step: Array) -> Trial:
        x, miss = self._space.miss_after(step)
        residual = miss / self.unit
        if self._has_leeway:
            here = self._space.iterate
            gaps = here.constraints.limits.slack(here.values_at(x) - miss)
            miss = np.maximum(np.abs(miss) - _LEEWAY * gaps, 0.0)
        error = norm(miss / self.unit if self._has_leeway else residual)
        is_exact = error <= self._goal and self._space.iterate.tolerates(miss)
        return Trial(x, (step, miss), residual, error, is_exact)

    def is_feasible(self, trial: Trial) -> bool:
        return self._space.iterate.tolerates(trial.state[1])


class _AlongFixedNormals(_AlongCurves):
    """Moves by one linear map `solve`, from a miss to a change of the step.

    The map depends on the miss of the `first` trial, so the caller sets it after that trial. It has
    then found the `first_move` already.
    """

    first: Trial
    first_move: Array
    solve: LinearMap

    def advance(self, trial: Trial, residual: Array) -> Trial:
        move = self.first_move if trial is self.first else self.solve(residual * self.unit)
        return self.trial(trial.state[0] - move)


class _AlongNewNormals(_AlongCurves):
    """Takes Gauss-Newton steps towards the point of the set that is nearest to `step`."""

    is_newton = True

    def __init__(self, space: TangentSpace, step: Array, initial_penalty: float) -> None:
        super().__init__(space)
        self._initial_penalty, self._previous_error = initial_penalty, math.inf
        self._anchor = step if space.is_exact else None

    def advance(self, trial: Trial, residual: Array) -> Trial | None:
        if not trial.error < 0.5 * self._previous_error:
            self._anchor = None  # the pull towards it is what holds the iteration back
        self._previous_error, miss, step = trial.error, residual * self.unit, trial.state[0]
        if self._anchor is not None:
            if (following := self._damped(trial, miss, self._anchor - step)) is not None:
                return following
            self._anchor = None
        return self._damped(trial, miss, np.zeros_like(step))

    def _damped(self, trial: Trial, miss: Array, pull: Array) -> Trial | None:
        """Take the move nearest to `pull` that removes the miss, halved until the error falls."""
        start, step, n = self._space.iterate, trial.state[0], trial.x.size
        if not (here := start.at(trial.x).with_sizes(start.sizes)).is_finite:
            return None
        velocity = padded(self._space.curves.velocity(step), slice(step.size), n + miss.size)
        dw = velocity * padded(pull, slice(step.size), velocity.size)
        miss = miss + here.jacobian.times(start.base_under_rows.embed(dw[:n])) - dw[n:]
        root_penalty = min(self._initial_penalty**0.5, max_norm(trial.residual))
        # Damping a row is the same as giving its slack more speed, and then not moving it.
        slack_speed = np.hypot(velocity[n:], root_penalty * here.row_lengths(velocity[:n]))
        change = here.factorize(np.concatenate([velocity[:n], slack_speed])).correction(-miss)
        change[n:] *= velocity[n:] / np.where(slack_speed > 0, slack_speed, 1.0)
        change = start.base_under_rows.transported(here.x, change[: step.size])
        for halvings in range(_MAX_HALVINGS):
            following = self.trial(step + (pull + change) / 2**halvings)
            if following.error < trial.error or following.is_exact:
                return following
        return None


@published("extend")
@dataclass(frozen=True)
class ProjectionRetraction:
    """Finds the nearest feasible point, by Gauss-Newton steps on a vanishing penalty (3.3.2).

    Args:
        initial_penalty: The paper's μ⁰. Each step takes μ = min(μ⁰, |c|²).
        max_iterations: The paper's k_max.
    """

    initial_penalty: float = 0.01
    max_iterations: int = 30

    def __post_init__(self) -> None:
        number_in(self.initial_penalty, "initial_penalty", 0)
        at_least(self.max_iterations, "max_iterations", 1)

    def retract(self, frame: TangentSpace, step: Array) -> Array | None:
        route, here = _AlongNewNormals(frame, step, self.initial_penalty), frame.iterate
        best = correct(route, route.trial(step), self.max_iterations, here.problem.deadline).best
        return best.x if best is not None and stays_on_component(here, best.x) else None


@published("extend")
@dataclass(frozen=True)
class OrthographicRetraction:
    """Moves along the normal space of the step's start, by Broyden's method (section 3.3.1).

    Args:
        max_iterations: The paper's k_max.
        fallback: It takes over where the iteration diverges or crawls, as when the Jacobian has
            lost rank and its normal space cannot remove the residual.
    """

    max_iterations: int = 20
    fallback: Retraction | None = field(default_factory=ProjectionRetraction)

    def __post_init__(self) -> None:
        at_least(self.max_iterations, "max_iterations", 1)

    def retract(self, frame: TangentSpace, step: Array) -> Array | None:
        route = _AlongFixedNormals(frame)
        if (first := route.trial(step)).is_exact:
            return first.x
        if not first.error < math.inf:
            return None
        route.first, miss = first, first.residual * route.unit
        route.first_move, route.solve = self._normal_moves(frame, step, miss)
        best, last, contraction = correct(
            route, first, self.max_iterations, frame.iterate.problem.deadline
        )
        if best is not None:
            is_near = contraction <= CONTRACTION
            return best.x if is_near or stays_on_component(frame.iterate, best.x) else None
        has_diverged = not last.error < 0.1 * first.error
        if self.fallback is None or (has_diverged and self._prefers_shorter(frame, step)):
            return None
        return frame.retract(step, self.fallback)

    def _prefers_shorter(self, space: TangentSpace, step: Array) -> bool:
        return False

    def _normal_moves(
        self, space: TangentSpace, step: Array, miss: Array
    ) -> tuple[Array, LinearMap]:
        """Return the move that removes a step's miss, and the map from any miss to its move."""
        solve = space.factorization.correction
        return solve(miss), solve


@published("extend")
@dataclass(frozen=True)
class SecantRetraction(OrthographicRetraction):
    """Moves along the normal space of the step's end, as estimated from its residual.

    The residual r of a tangent step v is quadratic in v, so the set is modelled by the sphere with
    that residual. Its Jacobian at the step's end is A + 2 r vᵀ / |v|², and the first move is the
    projection on it. That follows the set round a bend at the cost of the orthographic retraction.

    With n = A⁺ r and tan θ = 2 |n| / |v|, that Jacobian's pseudoinverse takes a miss m to
    A⁺m + (v / 2 - n) sin²θ ⟨n, A⁺m⟩ / |n|².
    """

    def retract(self, frame: TangentSpace, step: Array) -> Array | None:
        """Rows that are linear in products of matrices are corrected in the small space."""
        solver, here = frame.factorization, frame.iterate
        if isinstance(solver, SmallSpaceFactorization) and (solver.is_round or not frame.is_exact):
            x = corrected(solver.rows, frame.end_of(step), here.constraints.limits.lower)
            if x is not None and here.admits(here.values_at(x)):
                return x
        return super().retract(frame, step)

    def _prefers_shorter(self, space: TangentSpace, step: Array) -> bool:
        """With few rows, divergence means a step too long, and LFPSQP halves it for less."""
        has_few_rows = space.iterate.constraints.rows <= _FEW_ROWS
        return has_few_rows and not space.is_exact and norm(step) > _LONG_STEP

    def _normal_moves(
        self, space: TangentSpace, step: Array, miss: Array
    ) -> tuple[Array, LinearMap]:
        min_norm, dot = space.factorization.correction, space.factorization.dot_in_parts
        normal = min_norm(miss)
        squared_step, squared_normal = dot(step, step) + TINY, dot(normal, normal)
        is_from_step = squared_normal < _LARGEST_TILT * squared_step
        squared_cosine = squared_step / (squared_step + 4 * squared_normal * is_from_step)
        cosine = squared_cosine**0.5
        reach = 2 / (1 + cosine)  # Newton's move falls short of the sphere by this factor

        def tilted(miss: Array) -> Array:
            move = min_norm(miss)
            turn = (1 - squared_cosine) * dot(normal, move) / (squared_normal + TINY)
            return reach * (move + turn * (0.5 * step - normal))  # type: ignore[no-any-return]

        return (1 - cosine) * step + (reach * squared_cosine) * normal, tilted


DEFAULT_RETRACTION = SecantRetraction()
_NAMED: dict[str, Retraction] = {
    "secant": DEFAULT_RETRACTION,
    "orthographic": OrthographicRetraction(),
    "projection": ProjectionRetraction(),
}
CHECKED_RETRACTIONS.update(map(type, _NAMED.values()))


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


def retract(space: TangentSpace, step: Array) -> Array | None:
    """Retract a step by its problem's retraction."""
    return space.retract(step, space.iterate.problem.hooks.retraction or DEFAULT_RETRACTION)
