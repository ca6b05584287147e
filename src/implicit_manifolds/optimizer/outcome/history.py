"""Where a run is and has been, and what it ends with."""

import math
import time
from dataclasses import dataclass
from typing import Any

from implicit_manifolds.common.arrays import max_norm, norm
from implicit_manifolds.optimizer.model import Model, Point
from implicit_manifolds.optimizer.outcome.iterates import Iterate
from implicit_manifolds.optimizer.outcome.status import StartError, Status
from implicit_manifolds.optimizer.spaces.interface import Space


@dataclass(frozen=True)
class Ending:
    """The `fields` of an LFPSQPResult, and the model at its point if the gradient is known."""

    fields: dict[str, Any]
    model: Model | None


class History:
    #: The present model, and that of least cost.
    model: Model
    lowest: Model

    def __init__(self, space: Space) -> None:
        self._space, self._start_time = space, time.time()
        self.iteration, self.step_size, self.has_begun = 0, 0.0, False
        self._first_size = 1.0
        self._lowest_trial: tuple[Point, float] = (None, math.inf)

    def trial_cost(self, point: Point) -> float:
        """The cost, remembered in case the point is the lowest and yet becomes no iterate."""
        cost = self._space.cost(point)
        if -math.inf < cost < self._lowest_trial[1]:
            self._lowest_trial = (point, cost)
        return cost

    def stand_at(self, model: Model) -> None:
        if not self.has_begun:
            self.lowest, self._first_size = model, self._size(model)
        self.model, self.has_begun = model, True
        self.lowest = min(model, self.lowest, key=lambda each: each.cost)

    def step_to(self, model: Model) -> None:
        here, there = (self._space.coordinates(each.point) for each in (self.model, model))
        self.step_size, self.iteration = norm(there - here), self.iteration + 1
        self.stand_at(model)

    @property
    def growth(self) -> float:
        return self._size(self.model) / self._first_size

    def describe(self) -> Iterate:
        model = self.model
        return Iterate(
            iteration=self.iteration,
            point=self._space.user_point(model.point),
            cost=model.cost,
            gradient_norm=model.gradient_norm,
            kkt_error=model.kkt_error,
            violation=model.violation,
            step_size=self.step_size,
            cost_evaluations=self._space.context.counts.costs,
        )

    def ending(self, status: Status) -> Ending:
        """A run that has not converged ends at its lowest point."""
        model, message = self.model, self._space.explain(status)
        if status is not Status.CONVERGED:
            model = self.lowest if self.lowest.cost < model.cost - model.noise else model
            point, cost = self._lowest_trial
            if cost < model.cost - model.noise:
                is_urgent = status in (Status.INTERRUPTED, Status.MAX_TIME)
                if is_urgent or (found := self._space.model(point, cost)) is None:
                    return Ending(self._fields(point, cost, status, message), None)
                model = found
        evidence = {
            "gradient_norm": model.gradient_norm,
            "kkt_error": model.kkt_error,
            "multipliers": model.multipliers,
            "euclidean_gradient": model.euclidean_gradient,
        }
        return Ending(self._fields(model.point, model.cost, status, message) | evidence, model)

    def failure(self, error: StartError) -> Ending:
        return Ending(self._fields(error.point, error.cost, error.status, str(error)), None)

    def _size(self, model: Model) -> float:
        return max(1.0, max_norm(self._space.coordinates(model.point)))

    def _fields(self, point: Point, cost: float, status: Status, message: str) -> dict[str, Any]:
        space, counts = self._space, self._space.context.counts
        return {
            "point": space.user_point(point),
            "cost": cost,
            "violation": space.violation(point),
            "status": status,
            "stopping_criterion": message,
            "iterations": self.iteration,
            "step_size": self.step_size,
            "time": time.time() - self._start_time,
            "cost_evaluations": counts.costs,
            "gradient_evaluations": counts.gradients,
            "hessian_products": counts.hessian_products,
            "derivatives": space.derivatives(),
            "warm_state": space.legacy(),
        }
