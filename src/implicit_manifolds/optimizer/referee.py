"""Between two steps: apply the stopping rules, and think twice before a run ends."""

from collections.abc import Callable

from implicit_manifolds.optimizer.model import Model
from implicit_manifolds.optimizer.outcome.history import History
from implicit_manifolds.optimizer.outcome.iterates import Iterate
from implicit_manifolds.optimizer.outcome.status import Status
from implicit_manifolds.optimizer.spaces.interface import Space
from implicit_manifolds.optimizer.stepping import Stepper
from implicit_manifolds.optimizer.stopping import StallWatch, StoppingRules

# A cost or a step beyond this is taken to be unbounded.
_HUGE = 1e20
# Rounding in the constraints stops a point that has grown by this factor, long before _HUGE.
_FAR = 1e8
# A barrier's last weight leaves the cost less than this share above its minimum.
_ABOVE = 1e-5


class Referee:
    """`observe` sees every iterate, and ends the run by returning True."""

    def __init__(
        self,
        space: Space,
        stepper: Stepper,
        history: History,
        watch: StallWatch,
        observe: Callable[[Iterate], bool] | None,
    ) -> None:
        self._space, self._stepper, self._history = space, stepper, history
        self._watch, self._observe = watch, observe
        self._rules: StoppingRules = watch.rules
        self._stall: Status | None = None
        self._has_gone_back = False

    def judge(self, iterate: Model | None) -> Model | Status:
        """The model to step from, or why the run ends. None says that the last step failed."""
        if iterate is None:
            self._stall = Status.STALLED
        while True:
            if iterate is not None and (status := self._arrive(iterate)) is not None:
                return status
            if (verdict := self._examine()) is not None:
                return verdict
            # A step along negative curvature leaves a saddle point.
            iterate = self._stepper.escape(self._history.model)
            if iterate is None and not self._goes_back():
                return self._last_word()
            if iterate is not None and (limit := self._limit()) is not None:
                return limit

    def _arrive(self, model: Model) -> Status | None:
        history = self._history
        if history.has_begun:
            previous = history.model
            history.step_to(model)
            self._stall = self._watch.verdict(previous, model, history.step_size)
        else:
            self._go_on_from(model)
        if self._observe is not None and self._observe(history.describe()):
            return Status.CALLBACK
        has_plunged = model.cost < -_HUGE * max(1.0, abs(model.context.scale.first_cost))
        if (has_plunged or history.step_size > _HUGE) and not self._rules.is_converged(model):
            return Status.UNBOUNDED
        return None

    def _examine(self) -> Model | Status | None:
        """None if no step will help, and the model has stood its review."""
        rules = self._rules
        while True:
            model, stall, limit = self._history.model, self._stall, self._limit()
            if stall is None and not rules.is_converged(model):
                return self._prepare(model) if limit is None else limit
            is_solution = rules.is_acceptable(model)
            if not is_solution and stall is not None and stall is not Status.STALLED:
                return stall
            if not is_solution and limit is Status.MAX_TIME:
                return limit
            if (better := self._space.review(model, is_solution=is_solution)) is None:
                return None
            self._go_on_from(better)
            if stall is not Status.STALLED and rules.is_acceptable(better):
                self._stall = stall

    def _prepare(self, model: Model) -> Model | Status:
        if (other := self._space.reconsider(model)) is None:
            return Status.STALLED
        if other is not model:
            self._go_on_from(other)
        return self._stepper.rescaled(other)

    def _goes_back(self) -> bool:
        """The barrier may climb out of a valley and end above it. The run goes back, once."""
        model, lowest = self._history.model, self._history.lowest
        rise = model.cost - lowest.cost
        if self._has_gone_back or rise <= _ABOVE * max(1.0, abs(model.cost)):
            return False
        if rise <= lowest.noise or self._limit() is not None:
            return False
        self._has_gone_back = True
        if (lower := self._space.model(lowest.point, lowest.cost)) is not None:
            self._go_on_from(lower)
        return lower is not None

    def _last_word(self) -> Status:
        if self._rules.is_acceptable(self._history.model) and not self._space.has_obstacle:
            return Status.CONVERGED
        return Status.UNBOUNDED if self._history.growth > _FAR else Status.STALLED

    def _go_on_from(self, model: Model) -> None:
        """A model that no step led to."""
        self._history.stand_at(model)
        self._watch.restart(model)
        self._stepper.restart(model)
        self._stall = None

    def _limit(self) -> Status | None:
        return self._rules.limit(self._history.iteration, self._space.context)
