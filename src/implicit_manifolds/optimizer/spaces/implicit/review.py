"""Question a run that struggles or is about to end: are its derivatives right, and is it smooth?"""

import math
from typing import TypeGuard

from implicit_manifolds.common.arrays import Array
from implicit_manifolds.optimizer.constrained import obstacles
from implicit_manifolds.optimizer.constrained.cost import Cost
from implicit_manifolds.optimizer.constrained.jumps import SLIGHT_JUMP, jump_nearby
from implicit_manifolds.optimizer.constrained.model import ConstrainedModel
from implicit_manifolds.optimizer.constrained.obstacles import Obstacle
from implicit_manifolds.optimizer.constrained.terrain import Terrain
from implicit_manifolds.optimizer.outcome.status import NOISY, SHORT_STEP, STALL_ADVICE, Status
from implicit_manifolds.optimizer.quasi_newton.cutting_planes import slide
from implicit_manifolds.optimizer.quasi_newton.model import ProgramModel
from implicit_manifolds.optimizer.quasi_newton.secant import LARGEST_DENSE
from implicit_manifolds.optimizer.quasi_newton.trend import TrendSearch
from implicit_manifolds.optimizer.spaces.implicit.models import Models

# This often, a run is inspected if half of its steps were poor; and at these steps in any case.
_INTERVAL = 10
_ROUTINE = (50, 80)
# An obstacle that is still there at this step, and was there before, lies at the solution.
_PATIENCE = 90
_SLIGHT_GAIN = 1e-9
_MAX_SLIDES = 3


class Reviewer:
    def __init__(self, terrain: Terrain, cost: Cost, models: Models) -> None:
        self._terrain, self._cost, self._models = terrain, cost, models
        self._context = terrain.context
        #: What the last inspection found.
        self.obstacle: Obstacle | None = None
        self._slides, self._cost_when_probed = 0, math.inf
        self._steps, self._poor_steps, self._first_seen, self._last_cost = -1, 0, 0, math.inf

    def before_step(self, model: ConstrainedModel) -> ConstrainedModel | None:
        """The model to go on from, or None if an obstacle makes that pointless."""
        self._steps += 1
        if not self._steps or self._steps % _INTERVAL or not self._models.relay.is_on_curves:
            return model
        before, self._poor_steps = self._poor_steps, self._context.progress.poor_steps
        gain, self._last_cost = self._last_cost - model.cost, model.cost
        is_going_well = 2 * (self._poor_steps - before) < _INTERVAL
        if is_going_well and not self._first_seen and self._steps not in _ROUTINE:
            return model
        if self._is_rugged(model):
            return self._along_trend(model) or model
        better = self._inspect(model)
        if self.obstacle is None:
            return model
        self._first_seen = self._first_seen or self._steps
        is_slight = gain <= _SLIGHT_GAIN * (self._context.scale.first_cost - model.cost)
        is_overdue = self._steps >= max(_PATIENCE, self._first_seen + 1)
        if better is None and (is_slight or is_overdue or self._slides):
            return None
        return better or model

    def before_end(self, model: ConstrainedModel, *, is_solution: bool) -> ConstrainedModel | None:
        """A better model to go on from, if this one cannot be trusted."""
        models, cost = self._models, self._cost
        if models.is_rough:
            return models.precise(model.point, model.cost)
        if (stale := cost.stale) is not None:
            cost.skip(~stale)
            return models.precise(model.point, model.cost)
        if self._is_rugged(model):
            return self._along_trend(model)
        if not self._is_verified(model, is_solution):
            return models.restarted(model)
        if not is_solution:
            return self._after_stall(model)
        if not self._terrain.is_rooted:
            is_averaged = cost.differences is not None and not cost.jump
            self.obstacle = self._close_kink(model) if is_averaged or self._slides else None
        return None

    def explain(self, status: Status) -> str:
        differences, last = self._cost.differences, self._models.last
        is_blurred = self._cost.is_noisy or (last is not None and last.kkt_error > 1e-6)
        if status is Status.CONVERGED and differences is not None and is_blurred:
            return NOISY.format(self._cost.noise)
        if status is not Status.STALLED:
            return status.message
        if self.obstacle is not None:
            return f"Stalled. {self.obstacle.message}"
        if differences is not None and differences.is_step_too_short:
            return f"{status.message} {SHORT_STEP}"
        functions = (self._cost.function, *self._terrain.system.functions)
        return status.message + STALL_ADVICE * any(f.has_given_derivatives for f in functions)

    def _is_rugged(self, model: ConstrainedModel) -> TypeGuard[ProgramModel]:
        """Whether noise or jumps may hide a lower point from differences."""
        cost = self._cost
        if not isinstance(model, ProgramModel) or cost.differences is None or self._context.is_late:
            return False
        has_moved = self._cost_when_probed - model.cost > SLIGHT_JUMP * abs(model.cost)
        is_spent = abs(model.cost) <= _SLIGHT_GAIN * (self._context.scale.first_cost - model.cost)
        if has_moved and not is_spent and not cost.jump:
            cost.jump, self._cost_when_probed = jump_nearby(cost.probe, model), model.cost
        return cost.needs_trend(model)

    def _after_stall(self, model: ConstrainedModel) -> ConstrainedModel | None:
        models, had_obstacle = self._models, self.obstacle is not None
        if not models.relay.is_on_curves:
            return models.handed_over(model, is_stalled=True)
        if (following := self._inspect(model)) is not None:
            return following
        if models.curvature.lessons > 1 and not had_obstacle:
            return models.restarted(model)
        return None if self.obstacle else models.handed_over(model, is_stalled=True)

    def _inspect(self, model: ConstrainedModel) -> ConstrainedModel | None:
        """Look for an obstacle. If it is new, give a model that copes with it."""
        if self._terrain.is_rooted:
            return None
        models, of_rows = self._models, obstacles.constraint_obstacle(model.balance)
        self.obstacle = of_rows or self._kink(model)
        if of_rows is not None and of_rows.levels is not None:
            return self._rooted(model, of_rows.levels)
        if self.obstacle is None:
            return None
        if of_rows is None and model.point.size <= LARGEST_DENSE:
            return self._slid(model)
        if models.curvature.has_met_kink:
            return None
        models.curvature.meet_kink(model.balance)
        return models.precise(model.point, model.cost)

    def _slid(self, model: ConstrainedModel) -> ConstrainedModel | None:
        if self._slides >= _MAX_SLIDES:
            return None
        self._slides += 1
        point, cost = slide(self._terrain, self._cost, model)
        return self._models.precise(point, cost) if cost < model.cost - model.noise else None

    def _kink(self, model: ConstrainedModel) -> Obstacle | None:
        lengths = 1e-6 * model.balance.linearization.variable_scale
        return obstacles.cost_kink(self._cost.probe, model, lengths, obstacles.WIDE)

    def _close_kink(self, model: ConstrainedModel) -> Obstacle | None:
        """Central differences average the two slopes of a kink, or take it for noise."""
        differences = self._cost.differences
        if differences is None or self._cost.is_noisy or model.kkt_error > 1e-6:
            return self._kink(model)
        return obstacles.cost_kink(self._cost.probe, model, differences.steps, obstacles.CLOSE)

    def _rooted(self, model: ConstrainedModel, levels: Array) -> ConstrainedModel | None:
        if (point := self._terrain.take_roots(model.balance.linearization, levels)) is None:
            return None
        self._models.curvature.drop_secant()
        return self._models.precise(point, self._cost(point))

    def _along_trend(self, model: ProgramModel) -> ConstrainedModel | None:
        def sample(y: Array) -> tuple[Array, float] | None:
            if (point := model.retract(y - model.point)) is None:
                return None
            return (point, cost) if math.isfinite(cost := self._cost.probe(point)) else None

        search = TrendSearch(sample, (model.point, model.cost), lambda: self._context.is_late)
        trend = self._cost.adopt(search.run(model.axes, self._cost.noise))
        return self._models.precise(trend.point, trend.cost) or self._models.restarted(model)

    def _is_verified(self, model: ConstrainedModel, is_solution: bool) -> bool:
        balance, x, scale = model.balance, model.point, model.gradient_size
        residual = balance.residual[: x.size]
        is_right = self._cost.verify(x, model.cost, balance.euclidean_gradient, scale, residual)
        return self._terrain.verify(balance, scale, is_solution=is_solution) and is_right
