"""The state of a run, the test of its progress, and the test that ends it (section 2)."""

import enum
import math
from collections import deque
from collections.abc import Iterator
from dataclasses import dataclass, field

from implicit_manifolds.common.arrays import Array
from implicit_manifolds.common.naming import published
from implicit_manifolds.common.validation import at_least
from implicit_manifolds.problem import tolerances
from implicit_manifolds.solver.status import Diagnosis, Status
from implicit_manifolds.solver.steps.model import StepModel

# The number of earlier points that a run keeps, for the direction of its last steps.
_TRAIL = 4


class Situation(enum.Flag):
    """What the test of progress has found."""

    STARTING = enum.auto()
    ADVANCING = enum.auto()
    #: The cost falls, but the KKT error does not.
    SLOW = enum.auto()
    STALLED = enum.auto()
    #: The KKT conditions seem to hold.
    SOLVED = enum.auto()

    STUCK = SLOW | STALLED
    ENDING = STALLED | SOLVED
    HALTED = SLOW | STALLED | SOLVED


@published("stored")
@dataclass(frozen=True)
class StoppingRules:
    """The limits at which a run ends, none of them negative. See LFPSQP for their meaning."""

    max_time: float
    max_iterations: float
    min_gradient_norm: float
    min_step_size: float
    min_cost_change: float
    max_cost_evaluations: float

    def __post_init__(self) -> None:
        for name, limit in vars(self).items():
            at_least(limit, name, 0)


@dataclass
class Mark:
    """Where the run stood when it last did well, and the steps since."""

    cost: float
    error: float
    steps: int = 0


@dataclass
class State:
    """All that the loop knows. Only `loop` and `assess` change it."""

    model: StepModel
    #: The iterate of least cost.
    lowest: StepModel
    situation: Situation = Situation.STARTING
    iteration: int = 0
    #: The iterations, and the passes that only changed the model. They count against the limit.
    passes: int = 0
    step_size: float = 0.0
    previous_step_size: float = math.inf
    #: The last few points before this one, oldest first.
    trail: deque[Array] = field(default_factory=lambda: deque(maxlen=_TRAIL))
    #: The start, until a remedy has moved a run that seemed solved. None in a warm run.
    unmoved: Array | None = None
    cost_change: float = math.inf
    #: ‖x‖∞ of the present point.
    size: float = 1.0
    #: max(1, ‖x‖∞) of the first point.
    first_size: float = 1.0
    #: When the cost or the KKT error last fell clearly.
    last_gain: Mark = field(default_factory=lambda: Mark(math.inf, math.inf))
    #: When the KKT error last fell tenfold.
    last_digit: Mark = field(default_factory=lambda: Mark(math.inf, math.inf))
    #: Multiplies the model's patience. It grows each time that the run is found slow.
    patience: float = 1.0
    #: The findings of a long remedy that is at work.
    findings: Iterator[StepModel | Diagnosis | None] | None = None
    #: What a remedy has found to be wrong.
    diagnosis: Diagnosis | None = None
    #: Whether no remedy is left.
    is_exhausted: bool = False
    #: Whether the callback has asked to stop.
    is_stopped: bool = False


def is_converged(model: StepModel) -> bool:
    """Say whether the KKT error meets the tolerance, or is acceptable with no step left."""
    return model.optimality.is_met or (model.is_spent and model.optimality.is_acceptable)


def without_steps(model: StepModel) -> Situation:
    """Return the situation of a run whose steps have stopped doing any good."""
    return Situation.SOLVED if model.optimality.is_acceptable else Situation.STALLED


def assess(state: State, rules: StoppingRules) -> Situation:
    """Test the progress after a step, and move the state's marks."""
    model, gain, digit = state.model, state.last_gain, state.last_digit
    if is_converged(model):
        return Situation.SOLVED
    gain.steps += 1
    digit.steps += 1
    fall = gain.cost - model.cost if model.is_monotone else state.cost_change
    if model.error < 0.7 * gain.error or fall > 2 * model.noise:
        gain = state.last_gain = Mark(model.cost, min(gain.error, model.error))
    if model.error < digit.error / 10:
        digit = state.last_digit = Mark(model.cost, model.error)
    has_settled = gain.steps >= tolerances.LAST_STEPS or _small_step(state, rules)
    if has_settled and model.optimality.is_acceptable:
        return Situation.SOLVED
    if gain.steps >= tolerances.IDLE_STEPS:
        return Situation.STALLED
    if max(digit.steps, model.wasted_steps) < state.patience * model.patience:
        return Situation.ADVANCING
    is_negligible = abs(digit.cost - model.cost) <= tolerances.NEGLIGIBLE * abs(model.cost)
    return without_steps(model) if is_negligible and digit.steps else Situation.SLOW


def termination(state: State, rules: StoppingRules, *, is_lenient: bool) -> Status | None:
    """Say why the run ends, if it does. It changes nothing."""
    model, context = state.model, state.model.context
    is_solved = state.situation is Situation.SOLVED
    if state.is_stopped:
        return Status.CALLBACK
    if state.is_exhausted:
        if is_solved and (not state.diagnosis or (state.diagnosis.kinked and model.is_certified)):
            return Status.CONVERGED
        has_run_away = state.size > tolerances.FAR * state.first_size
        return Status.UNBOUNDED if has_run_away else Status.STALLED
    # An answer on the last iteration still gets its checks, unless they have moved on from it.
    if is_solved and state.findings is None and state.passes <= rules.max_iterations:
        return None
    has_plunged = model.cost < -tolerances.HUGE * max(1.0, abs(context.scale.first_cost))
    if has_plunged or state.step_size > tolerances.HUGE:
        return Status.UNBOUNDED
    is_strict = model.is_monotone and not is_lenient and state.findings is None
    return (_small_step(state, rules) if is_strict else None) or reached_limit(state, rules)


def _small_step(state: State, rules: StoppingRules) -> Status | None:
    """Return a status if the last step or its change in cost was below the user's limit."""
    if state.cost_change == math.inf:
        return None
    if state.step_size < rules.min_step_size:
        return Status.SMALL_STEP
    return Status.SMALL_COST_CHANGE if state.cost_change < rules.min_cost_change else None


def reached_limit(state: State, rules: StoppingRules) -> Status | None:
    """Return a status if the run is out of iterations, time or cost evaluations."""
    context = state.model.context
    if state.passes >= rules.max_iterations:
        return Status.MAX_ITERATIONS
    if context.is_late:
        return Status.MAX_TIME
    if context.counts.costs >= rules.max_cost_evaluations:
        return Status.MAX_COST_EVALUATIONS
    return None
