"""The rules that end a run (Silmore and Swan, section 2)."""

import math
from dataclasses import dataclass, fields

from implicit_manifolds.common.validation import at_least
from implicit_manifolds.optimizer.context import Context
from implicit_manifolds.optimizer.model import Model
from implicit_manifolds.optimizer.outcome.status import Status

# Where rounding stops the run short of its tolerance, this multiple of it is still a success.
_STALL_ALLOWANCE = 100
# Steps in a row that lower neither the cost nor the error, before a run counts as stalled.
_IDLE_ITERATIONS = 12


@dataclass(frozen=True)
class StoppingRules:
    max_time: float
    max_iterations: float
    min_gradient_norm: float
    min_step_size: float
    min_cost_change: float
    max_cost_evaluations: float

    def __post_init__(self) -> None:
        for rule in fields(self):
            at_least(getattr(self, rule.name), rule.name, 0)

    def is_converged(self, model: Model) -> bool:
        return model.error <= model.context.tolerance or (
            model.is_spent and self.is_acceptable(model)
        )

    def is_acceptable(self, model: Model) -> bool:
        loosest = max(self.min_gradient_norm, min(_STALL_ALLOWANCE * self.min_gradient_norm, 1e-6))
        if model.kkt_error > loosest:
            return model.is_within_noise
        # A cost that is merely flat, or a point that is merely huge, must not pass for a solution.
        is_level = model.gradient_norm <= loosest * max(1.0, abs(model.cost))
        return is_level or model.error <= 1e3 * loosest or model.is_within_noise

    def limit(self, iteration: int, context: Context) -> Status | None:
        if iteration >= self.max_iterations:
            return Status.MAX_ITERATIONS
        if context.is_late:
            return Status.MAX_TIME
        if context.counts.costs >= self.max_cost_evaluations:
            return Status.MAX_COST_EVALUATIONS
        return None


class StallWatch:
    """Tells when steps have stopped doing any good.

    If it `is_lenient`, the limits on the step and the change in cost only ever end a success.
    """

    def __init__(self, rules: StoppingRules, *, is_lenient: bool) -> None:
        self.rules, self._is_lenient = rules, is_lenient
        self._cost, self._error, self._idle = math.inf, math.inf, 0

    def restart(self, model: Model) -> None:
        self._cost, self._error, self._idle = model.cost, model.error, 0

    def verdict(self, previous: Model, model: Model, step_size: float) -> Status | None:
        is_strict = model.is_monotone and not self._is_lenient
        may_stop = is_strict or self.rules.is_acceptable(model)
        if may_stop and step_size < self.rules.min_step_size:
            return Status.SMALL_STEP
        if may_stop and abs(previous.cost - model.cost) < self.rules.min_cost_change:
            return Status.SMALL_COST_CHANGE
        gain = self._cost - model.cost if model.is_monotone else abs(previous.cost - model.cost)
        if model.error < 0.7 * self._error or gain > 2 * model.noise:
            self._cost, self._error, self._idle = model.cost, min(self._error, model.error), 0
            return None
        self._idle += 1
        patience = 2 if self.rules.is_acceptable(model) else _IDLE_ITERATIONS
        return Status.STALLED if self._idle >= patience else None
