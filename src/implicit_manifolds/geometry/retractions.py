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
# LFPSQP's own steps need less, for they only have to keep Newton's method fast.
_INEXACT_GOAL = 1e-13
# In LFPSQP's tangent spaces, an inequality may miss its slack by this share of the slack's gap.
_LEEWAY = 1e-2
# A Gauss-Newton move is tried at this many lengths, each half the last.
_MAX_HALVINGS = 4
# A step longer than this that diverges is given back to be halved, which needs no new Jacobian.
_LONG_STEP = 0.01
# That holds up to this many rows. With more, the fallback takes over.
_MAX_ROWS_TO_HALVE = 10
# A tilt whose square exceeds this comes from rounding, and not from the step.
_LARGEST_TILT = 1e4


class _AlongCurves(Route):
    """A route that corrects the step t. Its residual is g(x) - s, in the units of the rows.

    A trial's state is (t, miss).
    """

    def __init__(self, space: TangentSpace) -> None:
        self._space = space
        start = space.iterate
        self.unit = start.row_unit
        self.dot = space.factorization.dot_rows_in_parts
        rounding = 2 * EPSILON * math.sqrt(self.unit.size)
        self._goal = max(_GOAL if space.is_exact else _INEXACT_GOAL, rounding)
        self._has_leeway = not space.is_exact and start.constraints.limits.has_curves

    def trial(self, step: Array) -> Trial:
        x, miss = self._space.miss_after(step)
        residual = miss / self.unit
        if self._has_leeway:
            start = self._space.iterate
            gaps = start.constraints.limits.slack(start.values_at(x) - miss)
            miss = np.maximum(np.abs(miss) - _LEEWAY * gaps, 0.0)
        error = norm(miss / self.unit if self._has_leeway else residual)
        is_exact = error <= self._goal and self._space.iterate.tolerates(miss)
        return Trial(x, (step, miss), residual, error, is_exact)

    def is_feasible(self, trial: Trial) -> bool:
        return self._space.iterate.tolerates(trial.state[1])


class _AlongFixedNormals(_AlongCurves):
    """Moves by one linear map `solve`, from a miss to a change of the step.

    The map depends on the miss of the `first` trial, so the caller sets it after that trial. The
    caller also sets `first_move`, which it finds along with the map.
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
        self._previous_error = trial.error
        miss = residual * self.unit
        step = trial.state[0]
        if self._anchor is not None:
            if (next_trial := self._damped(trial, miss, self._anchor - step)) is not None:
                return next_trial
            self._anchor = None
        return self._damped(trial, miss, np.zeros_like(step))

    def _damped(self, trial: Trial, miss: Array, pull: Array) -> Trial | None:
        """Take the move nearest to `pull` that removes the miss, halved until the error falls."""
        start, step, n = self._space.iterate, trial.state[0], trial.x.size
        iterate = start.at(trial.x).with_sizes(start.sizes)
        if not iterate.is_finite:
            return None
        velocity = padded(self._space.curves.velocity(step), slice(step.size), n + miss.size)
        dw = velocity * padded(pull, slice(step.size), velocity.size)
        miss = miss + iterate.jacobian.times(start.base_under_rows.embed(dw[:n])) - dw[n:]
        root_penalty = min(self._initial_penalty**0.5, max_norm(trial.residual))
        # Damping a row is the same as giving its slack more speed, and then not moving it.
        slack_speed = np.hypot(velocity[n:], root_penalty * iterate.row_lengths(velocity[:n]))
        change = iterate.factorize(np.concatenate([velocity[:n], slack_speed])).correction(-miss)
        change[n:] *= velocity[n:] / np.where(slack_speed > 0, slack_speed, 1.0)
        change = start.base_under_rows.transported(iterate.x, change[: step.size])
        for halvings in range(_MAX_HALVINGS):
            next_trial = self.trial(step + (pull + change) / 2**halvings)
            if next_trial.error < trial.error or next_trial.is_exact:
                return next_trial
        return None


@published("extend")
@dataclass(frozen=True)
class ProjectionRetraction:
    """Finds the nearest feasible point, by Gauss-Newton steps on a vanishing penalty (3.3.2).

    For a step v from x it minimises |c(z)|² + μ |z - (x + v)|² as μ → 0, with a new Jacobian at
    each iteration.

    Args:
        initial_penalty: The paper's μ⁰. Each iteration takes μ = min(μ⁰, |c|∞²), with each row
            divided by its scale.
        max_iterations: The most iterations for one step: the paper's k_max.

    Raises:
        InputError: If `initial_penalty` is not positive, or `max_iterations` is below 1.
    """

    initial_penalty: float = 0.01
    max_iterations: int = 30

    def __post_init__(self) -> None:
        number_in(self.initial_penalty, "initial_penalty", 0)
        at_least(self.max_iterations, "max_iterations", 1)

    def retract(self, frame: TangentSpace, step: Array) -> Array | None:
        """Return the point of the set that is nearest to the end of a step.

        Args:
            frame: The tangent space at the step's start.
            step: A tangent vector, in the frame's flat coordinates.

        Returns:
            A flat feasible point. None if the iteration fails or jumps to another part of the set,
            which asks for a shorter step.
        """
        start = frame.iterate
        route = _AlongNewNormals(frame, step, self.initial_penalty)
        best = correct(route, route.trial(step), self.max_iterations, start.problem.deadline).best
        return best.x if best is not None and stays_on_component(start, best.x) else None


@published("extend")
@dataclass(frozen=True)
class OrthographicRetraction:
    """Moves along the normal space of the step's start, by Broyden's method (section 3.3.1).

    For a step v from x it solves c(x + v + J(x)ᵀ y) = 0 for y, and needs no new Jacobian.

    Args:
        max_iterations: The most iterations for one step: the paper's k_max.
        fallback: The retraction that takes over where the iteration diverges or crawls, as when the
            Jacobian has lost rank and its normal space cannot remove the residual. With None, such
            a step fails.

    Raises:
        InputError: If `max_iterations` is below 1.
    """

    max_iterations: int = 20
    fallback: Retraction | None = field(default_factory=ProjectionRetraction)

    def __post_init__(self) -> None:
        at_least(self.max_iterations, "max_iterations", 1)

    def retract(self, frame: TangentSpace, step: Array) -> Array | None:
        """Return the point of the set that the start's normals reach from the end of a step.

        Args:
            frame: The tangent space at the step's start.
            step: A tangent vector, in the frame's flat coordinates.

        Returns:
            A flat feasible point. None if the iteration fails or jumps to another part of the set,
            which asks for a shorter step.
        """
        route = _AlongFixedNormals(frame)
        if (first := route.trial(step)).is_exact:
            return first.x
        if not first.error < math.inf:
            return None
        route.first = first
        miss = first.residual * route.unit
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
        """Say whether a step that diverged should fail, and not go to the fallback."""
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
    that residual. If A is the Jacobian at the start, the sphere's at the step's end is
    A + 2 r vᵀ / |v|², and the first move is the projection on the sphere. That follows the set
    round a bend at the cost of the orthographic retraction.

    With n = A⁺ r and tan θ = 2 |n| / |v|, that Jacobian's pseudoinverse takes a miss m to
    A⁺m + (v / 2 - n) sin²θ ⟨n, A⁺m⟩ / |n|².

    Args:
        max_iterations: The most iterations for one step: the paper's k_max.
        fallback: The retraction that takes over where the iteration diverges or crawls, as when the
            Jacobian has lost rank and its normal space cannot remove the residual. With None, such
            a step fails.

    Raises:
        InputError: If `max_iterations` is below 1.
    """

    def retract(self, frame: TangentSpace, step: Array) -> Array | None:
        """Return the point of the set that the estimated normals reach from the end of a step.

        Args:
            frame: The tangent space at the step's start.
            step: A tangent vector, in the frame's flat coordinates.

        Returns:
            A flat feasible point. None if the iteration fails or jumps to another part of the set,
            which asks for a shorter step.
        """
        solver, start = frame.factorization, frame.iterate
        # Rows that are linear in products of matrices are corrected in the small space.
        if isinstance(solver, SmallSpaceFactorization) and (solver.is_round or not frame.is_exact):
            x = corrected(solver.rows, frame.end_of(step), start.constraints.limits.lower)
            if x is not None and start.admits(start.values_at(x)):
                return x
        return super().retract(frame, step)

    def _prefers_shorter(self, space: TangentSpace, step: Array) -> bool:
        """Say whether this is a long step of LFPSQP's with few rows, which is cheaper to halve."""
        has_few_rows = space.iterate.constraints.rows <= _MAX_ROWS_TO_HALVE
        return has_few_rows and not space.is_exact and norm(step) > _LONG_STEP

    def _normal_moves(
        self, space: TangentSpace, step: Array, miss: Array
    ) -> tuple[Array, LinearMap]:
        min_norm, dot = space.factorization.correction, space.factorization.dot_in_parts
        normal = min_norm(miss)
        squared_step = dot(step, step) + TINY
        squared_normal = dot(normal, normal)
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
    """Return the retraction with this name, or the user's own object, or raise InputError."""
    if isinstance(retraction, str) and retraction in _NAMED:
        return _NAMED[retraction]
    if isinstance(retraction, Retraction) and not isinstance(retraction, type):
        return retraction
    raise InputError(
        "retraction must be 'secant', 'orthographic', 'projection' or an object with a method "
        f"retract(frame, step), not {retraction!r}."
    )


def as_hook(retraction: Retraction) -> Retraction | None:
    """Return the retraction, or None for the default, which lets a run take straight steps."""
    return None if retraction == DEFAULT_RETRACTION else retraction


def retract(space: TangentSpace, step: Array) -> Array | None:
    """Retract a step by its problem's retraction."""
    return space.retract(step, space.iterate.problem.hooks.retraction or DEFAULT_RETRACTION)
