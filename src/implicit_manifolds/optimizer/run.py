"""LFPSQP's outer loop (Silmore and Swan, algorithm 2.1)."""

import time
from collections.abc import Callable
from typing import Any

import numpy as np

from implicit_manifolds.arrays import max_norm, norm
from implicit_manifolds.optimizer.model import Model, Point, Space
from implicit_manifolds.optimizer.report import Iterate
from implicit_manifolds.optimizer.status import StartError, Status
from implicit_manifolds.optimizer.stepping import Stepper
from implicit_manifolds.optimizer.stopping import StallWatch, StoppingRules
from implicit_manifolds.optimizer.struggle import Struggle

#: The fields of an LFPSQPResult.
Fields = dict[str, Any]

_HUGE = 1e20
# Rounding in the constraints stops a point that has grown by this factor, long before _HUGE.
_FAR = 1e8
# A barrier's last weight leaves the cost less than this share above its minimum.
_ABOVE = 1e-5


class Run:
    """One run. `observe` sees every iterate, and ends the run by returning True."""

    def __init__(
        self,
        space: Space,
        stepper: Stepper,
        rules: StoppingRules,
        observe: Callable[[Iterate], bool] | None,
        is_lenient: bool,
    ) -> None:
        self._is_lenient = is_lenient
        self._space, self._stepper, self._rules, self._observe = space, stepper, rules, observe
        self._start_time = time.time()
        self._model: Model | None = None
        self._iteration, self._step_size, self._has_gone_back = 0, 0.0, False

    def solve(self) -> Fields:
        try:
            self._space.progress.deadline = self._start_time + self._rules.max_time
            self._model = self._lowest = self._space.start()
            status = self._iterate(self._model)
        except StartError as error:
            return self._bare_result(error.point, np.nan, error.status, str(error))
        except KeyboardInterrupt:
            if self._model is None:
                raise
            status = Status.INTERRUPTED
        if status is Status.CONVERGED:
            return self._result(self._model, status)
        return self._lowest_result(self._model, status)

    def _iterate(self, model: Model) -> Status:
        self._space.progress.step_bound = model.initial_step_bound
        self._space.progress.first_cost = model.cost
        self._watch = StallWatch(self._rules, model, is_lenient=self._is_lenient)
        first_size, struggle = self._size(model), Struggle(self._space, self._stepper, model)
        stall: Status | None = None
        while True:
            if self._observe is not None and self._observe(self._describe(model)):
                return Status.CALLBACK
            if self._is_unbounded(model):
                return Status.UNBOUNDED
            if (inspected := struggle.check(model, self._iteration)) is None:
                return Status.STALLED
            following = self._advance(inspected, stall)
            if isinstance(following, Status):
                has_fled = following is Status.STALLED and self._size(model) > _FAR * first_size
                return Status.UNBOUNDED if has_fled else following
            change = self._space.coordinates(following.point) - self._space.coordinates(model.point)
            self._step_size, self._iteration = norm(change), self._iteration + 1
            stall = self._watch.verdict(model, following, self._step_size)
            model = self._adopt(following)

    def _adopt(self, model: Model) -> Model:
        self._model = model
        self._lowest = min(model, self._lowest, key=lambda each: each.cost)
        return model

    def _replace(self, model: Model) -> Model:
        """Go on from a model that no step led to."""
        self._watch = StallWatch(self._rules, model, is_lenient=self._is_lenient)
        return self._adopt(model)

    def _advance(self, model: Model, stall: Status | None) -> Model | Status:
        """The next iterate, or the reason why there is none."""
        rules = self._rules
        limit = rules.limit(self._iteration, self._start_time, self._space.progress.counts.costs)
        if stall is None and not rules.is_converged(model):
            if limit is not None:
                return limit
            if (other := self._space.reconsider(model)) is not model:
                model = self._replace(other)
            if (following := self._stepper.descend(model)) is not None:
                return following
            limit = rules.limit(self._iteration, self._start_time, 0)
        is_solution = rules.is_acceptable(model)
        if stall not in (None, Status.STALLED) and not is_solution:
            return stall
        if limit is Status.MAX_TIME and not is_solution:
            return limit
        if (better := self._space.review(model, is_solution=is_solution)) is not None:
            return self._advance(
                self._replace(better),
                stall if stall is not Status.STALLED and rules.is_acceptable(better) else None,
            )
        if (following := self._stepper.escape(model)) is not None:
            return following if limit is None else limit
        if limit is None and (lower := self._passed_over(model)) is not None:
            return self._advance(self._replace(lower), None)
        is_blocked = self._space.obstacle is not None
        return Status.CONVERGED if is_solution and not is_blocked else Status.STALLED

    def _passed_over(self, model: Model) -> Model | None:
        """The barrier may climb out of a valley and end above it. The run goes back, once."""
        lowest, rise = self._lowest, model.cost - self._lowest.cost
        if (
            self._has_gone_back
            or rise <= _ABOVE * max(1.0, abs(model.cost))
            or rise <= lowest.noise
        ):
            return None
        self._has_gone_back = True
        return self._space.model(lowest.point, lowest.cost)

    def _lowest_result(self, last: Model, status: Status) -> Fields:
        model = self._lowest if self._lowest.cost < last.cost - last.noise else last
        point, cost = self._stepper.lowest
        if cost < model.cost - model.noise:
            is_urgent = status in (Status.INTERRUPTED, Status.MAX_TIME)
            if is_urgent or (found := self._space.model(point, cost)) is None:
                return self._bare_result(point, cost, status, self._space.explain(status))
            model = found
        return self._result(model, status)

    def _is_unbounded(self, model: Model) -> bool:
        if self._rules.is_converged(model):
            return False
        has_plunged = model.cost < -_HUGE * max(1.0, abs(model.progress.first_cost or 0.0))
        return has_plunged or (self._iteration > 0 and self._step_size > _HUGE)

    def _size(self, model: Model) -> float:
        return max(1.0, max_norm(self._space.coordinates(model.point)))

    def _describe(self, model: Model) -> Iterate:
        return Iterate(
            iteration=self._iteration,
            point=self._space.user_point(model.point),
            cost=model.cost,
            gradient_norm=model.gradient_norm,
            kkt_error=model.kkt_error,
            violation=model.violation,
            step_size=self._step_size,
            cost_evaluations=self._space.progress.counts.costs,
        )

    def _result(self, model: Model, status: Status) -> Fields:
        return dict(
            point=self._space.user_point(model.point),
            cost=model.cost,
            gradient_norm=model.gradient_norm,
            kkt_error=model.kkt_error,
            violation=self._space.violation(model.point)
            if self._space.obstacle
            else model.violation,
            multipliers=model.multipliers,
            euclidean_gradient=model.euclidean_gradient,
            balance=getattr(model, "balance", None),
            **self._summary(status, self._space.explain(status)),
        )

    def _bare_result(self, point: Point, cost: float, status: Status, message: str) -> Fields:
        """The result at a point whose gradient is not known."""
        return dict(
            point=self._space.user_point(point),
            cost=cost,
            violation=self._space.violation(point),
            **self._summary(status, message),
        )

    def _summary(self, status: Status, message: str) -> Fields:
        counts = self._space.progress.counts
        return {
            "status": status,
            "stopping_criterion": message,
            "iterations": self._iteration,
            "step_size": self._step_size,
            "time": time.time() - self._start_time,
            "cost_evaluations": counts.costs,
            "gradient_evaluations": counts.gradients,
            "hessian_products": counts.hessian_products,
            "derivatives": self._space.derivatives(),
        }
