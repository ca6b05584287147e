"""A cost on one ImplicitManifold."""

import math
import time

import numpy as np

from implicit_manifolds.arrays import Array, max_norm
from implicit_manifolds.derivatives.hessian import Hessian
from implicit_manifolds.geometry.lagrangian import Balance
from implicit_manifolds.geometry.linearization import Linearization
from implicit_manifolds.linalg.quadratic import Solution
from implicit_manifolds.optimizer import obstacles
from implicit_manifolds.optimizer.barrier.model import BarrierModel
from implicit_manifolds.optimizer.constrained_model import ConstrainedModel
from implicit_manifolds.optimizer.cost import Cost, Objective
from implicit_manifolds.optimizer.factor import Factor
from implicit_manifolds.optimizer.implicit_model import ImplicitModel, Services
from implicit_manifolds.optimizer.model import Model, Progress, Space
from implicit_manifolds.optimizer.obstacles import Obstacle
from implicit_manifolds.optimizer.preconditioning import Preconditioning
from implicit_manifolds.optimizer.quasi_newton.model import ProgramModel, solve_program
from implicit_manifolds.optimizer.quasi_newton.secant import Secant, choose_secant, whole_secant
from implicit_manifolds.optimizer.quasi_newton.trend import TrendSearch
from implicit_manifolds.optimizer.quasi_newton.updates import DenseUpdate
from implicit_manifolds.optimizer.relay import Relay
from implicit_manifolds.optimizer.status import NOISY, SHORT_STEP, STALL_ADVICE, Status, not_finite

# Forward differences do while each step gains this many times the noise, for each variable.
_ROUGH_GAIN = 100
# The slopes of variables that a bound holds are taken only this often, and at the end.
_REFRESH = 5
# A jump of this share of the cost makes false minima, even if the step at hand gets past it.
_GROSS_JUMP = 1e-2


class ImplicitSpace(Space):
    def __init__(self, factor: Factor, objective: Objective, progress: Progress) -> None:
        self._factor, self._objective, self.progress = factor, objective, progress
        self._cost: Cost
        self._relay: Relay
        self._preconditioning = Preconditioning(progress)
        self._secant: Secant | None = None
        self._last: ConstrainedModel | None = None
        self._program: Solution | None = None
        self._is_bound = self._is_rough = self._is_thrifty = False
        self._obstacle: Obstacle | None = None
        self._is_rooted = False

    def start(self) -> Model:
        failures = []
        self._factor.use_rough_jacobians(True)
        for here in self._factor.starts(self.progress):
            self._cost = Cost(self._objective, self._factor, here.x, self.progress.counts)
            if (model := self._first_model(here.x, self._cost.first_value)) is not None:
                return model
            failures.append(
                not_finite(here.x, self._cost.first_value, self._factor.is_given(here.x))
            )
        raise failures[0]

    def cost(self, point: Array) -> float:
        return self._cost(point)

    def model(self, point: Array, cost: float) -> Model | None:
        last = self._last
        gain = (
            math.inf if last is None else (last.cost - cost) / (last.noise * point.size or 1e-300)
        )
        if isinstance(last, ProgramModel) and self.progress.counts.gradients % _REFRESH:
            self._cost.skip(last.held)
        return self._model(point, cost, is_rough=gain > _ROUGH_GAIN)

    def meet_jump(self, height: float, gain: float) -> bool:
        """One that is larger than the cost itself is a wall, such as a penalty for failure."""
        last, first = self._last, self.progress.first_cost or 0.0
        if not isinstance(last, ProgramModel) or height > abs(last.cost) + abs(first - last.cost):
            return False
        if height > min(gain, _GROSS_JUMP * abs(last.cost)):
            self._cost.jump = height
            self._cost.describe_noise(last)
        return height > gain

    def review(self, model: Model, *, is_solution: bool) -> Model | None:
        assert isinstance(model, ConstrainedModel)
        if self._is_rough:
            return self._model(model.point, model.cost, is_rough=False)
        if (stale := self._cost.stale) is not None:
            self._cost.skip(~stale)
            return self._model(model.point, model.cost, is_rough=False)
        if (
            isinstance(model, ProgramModel)
            and time.time() < self.progress.deadline
            and self._cost.needs_trend(model)
        ):
            return self._along_trend(model)
        if not self._is_verified(model, is_solution):
            return self._restarted(model)
        if is_solution:
            if not self._is_rooted:
                is_averaged = self._cost.differences is not None and not self._cost.jump
                self._obstacle = self._close_kink(model) if is_averaged else None
            return None
        if self._relay.is_on_barrier:
            return self._handed_over(model, is_stalled=True)
        had_obstacle = self._obstacle is not None
        if (following := self.inspect(model)) is not None:
            return following
        if self._secant is not None and self._secant.lessons > 1 and not had_obstacle:
            return self._restarted(model)
        return self._handed_over(model, is_stalled=True)

    def reconsider(self, model: Model) -> Model:
        assert isinstance(model, ConstrainedModel)
        is_crawling = self._relay.is_crawling(model)
        return (self._handed_over(model, is_stalled=False) if is_crawling else None) or model

    def for_curvature_test(self, model: Model) -> Model | None:
        if isinstance(model, BarrierModel):
            if self._secant is None and model.is_convex:
                return None
            balance = model.balance
            model = self._curve_model(balance.linearization, model.cost, balance.euclidean_gradient)
            self._cost.describe_noise(model)
        return model.for_curvature_test()

    def inspect(self, model: Model) -> Model | None:
        assert isinstance(model, ConstrainedModel)
        if self._is_rooted:
            return None
        had_obstacle, balance = self._obstacle is not None, model.balance
        lengths, at = 1e-6 * balance.linearization.variable_scale, (model.cost, model.noise)
        self._obstacle = obstacles.constraint_obstacle(balance)
        if self._obstacle is None and obstacles.has_kink(
            self.cost, balance, at, lengths, obstacles.WIDE
        ):
            self._obstacle = obstacles.COST_KINK
        if self._obstacle is not None and self._obstacle.levels is not None:
            return self._rooted(model, self._obstacle.levels)
        if self._obstacle is None or had_obstacle:
            return None
        # Exact Hessians jam at a kink, of which they know nothing. A new secant slides along it.
        self._secant = whole_secant(
            self._cost.function, balance.linearization, balance.euclidean_gradient
        )
        return self._model(model.point, model.cost, is_rough=False)

    @property
    def obstacle(self) -> str | None:
        return None if self._obstacle is None else self._obstacle.message

    def explain(self, status: Status) -> str:
        differences = self._cost.differences
        is_blurred = self._cost.is_noisy or (self._last is not None and self._last.kkt_error > 1e-6)
        if status is Status.CONVERGED and differences is not None and is_blurred:
            return NOISY.format(self._cost.noise)
        if status is not Status.STALLED:
            return status.message
        functions = (self._cost.function, *self._factor.system.functions)
        if self._obstacle is not None:
            return f"Stalled. {self._obstacle.message}"
        if differences is not None and differences.is_step_too_short:
            return f"{status.message} {SHORT_STEP}"
        return status.message + STALL_ADVICE * any(f.has_given_derivatives for f in functions)

    def curvature_products(self, limit: int) -> int:
        """Where a product costs as much as a gradient, the test gets a small share of the run.

        A run that has hardly moved has learnt nothing of the curvature, and gets the whole test.
        """
        gradients, size = self.progress.counts.gradients, self._factor.system.variables
        is_rough = self._cost.differences is not None or isinstance(self._last, ProgramModel)
        if not is_rough or gradients <= 3 or size <= 6:
            return limit
        return min(
            limit, max(2, gradients // 10) if self._cost.differences else max(4, gradients // 4)
        )

    def rescale(self, point: Array) -> bool:
        return self._factor.rescale(point)

    def user_point(self, point: Array) -> Array:
        return self._factor.manifold._shaped(point)

    def coordinates(self, point: Array) -> Array:
        return point

    def violation(self, point: Array) -> float:
        return self._factor.system.violation(point)

    def derivatives(self) -> dict[str, str]:
        if not self._is_bound:
            return {self._objective.definition.name: "not differentiated"}
        secant, cost, system = self._secant, self._cost.function, self._factor.system
        by_secant = secant is not None and secant.covers_constraints
        sources = {function: function.describe(by_secant) for function in system.functions}
        described = {cost.name: cost.describe(secant is not None and secant.covers_cost)}
        return described | {member.name: sources[member.function] for member in system.members}

    def _first_model(self, x: Array, cost: float) -> Model | None:
        self._is_bound = math.isfinite(cost)
        if not self._is_bound or (gradient := self._cost.gradient(x, cost, is_rough=False)) is None:
            return None
        self._factor.adopt_sizes(self._cost.small_sizes(x, cost, gradient))
        self._choose_secant(self._factor.linearize(x), gradient)
        if not self._takes_programs:
            self._factor.use_rough_jacobians(False)
        here = self._factor.linearize(x)
        self._relay = Relay(self._factor, self.progress, self._secant_hessian)
        has_hook = self._has_own_steps or here.feasible_set.has_own_factorization
        self._relay.open(here, gradient, is_plain=not has_hook and self._secant is None)
        return self._model_of(here, cost, gradient)

    def _choose_secant(self, here: Linearization, gradient: Array) -> None:
        objective, cost = self._objective, self._cost.function
        self._secant = choose_secant(
            cost, here, gradient, objective.strategy, objective.may_economise
        )
        self._is_thrifty = (
            objective.may_economise
            and self._secant is not None
            and choose_secant(cost, here, gradient, objective.strategy, False) is None
        )

    def _handed_over(self, model: ConstrainedModel, *, is_stalled: bool) -> Model | None:
        """The model for the other kind of step, at this point or at one further inside."""
        relay, here = self._relay, model.balance.linearization
        cost, gradient = model.cost, model.balance.euclidean_gradient
        if relay.is_on_barrier:
            relay.take_curves()
            return self._model_of(here, cost, gradient)
        is_rough = self._secant is not None and self.progress.steps != "barrier"
        if is_rough or self._obstacle or not relay.may_enter(model, is_stalled=is_stalled):
            return None
        if not self._factor.is_well_inside(here):
            inside = self._factor.inside(here.x, self.progress.deadline)
            if (
                inside is None
                or not math.isfinite(cost := self.cost(inside.x))
                or (found := self._cost.gradient(inside.x, cost, is_rough=False)) is None
            ):
                relay.count_round()
                return None
            here, gradient = inside, found
        relay.take_barrier(here, gradient)
        return self._model_of(here, cost, gradient)

    def _along_trend(self, model: ProgramModel) -> Model | None:
        def sample(y: Array) -> tuple[Array, float] | None:
            point = model.retract(y - model.point)
            return (
                (point, cost)
                if point is not None and math.isfinite(cost := self.cost(point))
                else None
            )

        search = TrendSearch(
            sample, (model.point, model.cost), lambda: time.time() > self.progress.deadline
        )
        trend = self._cost.adopt(search.run(model.axes, self._cost.noise))
        return self._model(trend.point, trend.cost, is_rough=False) or self._restarted(model)

    def _rooted(self, model: ConstrainedModel, levels: Array) -> Model | None:
        point = self._factor.take_roots(model.balance.linearization, levels, self.progress.deadline)
        if point is None:
            return None
        self._is_rooted, self._secant, self._last = True, None, None
        self.progress.step_bound = model.initial_step_bound
        return self._model(point, self.cost(point), is_rough=False)

    def _restarted(self, model: ConstrainedModel) -> Model | None:
        """At the same point, with all that was learnt of the curvature forgotten."""
        if (gradient := self._cost.gradient(model.point, model.cost, is_rough=False)) is None:
            return None
        here = self._factor.linearize(model.point)
        was_thrifty = self._is_thrifty
        self._choose_secant(here, gradient)
        if was_thrifty and self._is_thrifty:
            self._secant, self._is_thrifty = None, False
        self.progress.step_bound = model.initial_step_bound
        return self._model_of(here, model.cost, gradient)

    def _model(self, x: Array, cost: float, *, is_rough: bool) -> Model | None:
        if self._is_thrifty and self._secant is not None and self._secant.lessons > 30 + 3 * x.size:
            self._secant, self._is_thrifty = None, False  # it has used up what it was to save
        self._factor.use_rough_jacobians(is_rough and self._takes_programs)
        here = self._factor.linearize(x)
        if (
            not here.is_finite
            or (gradient := self._cost.gradient(x, cost, is_rough=is_rough)) is None
        ):
            return None
        if self._secant is None and self._cost.differences is not None:
            self._choose_secant(here, gradient)
        return self._model_of(here, cost, gradient)

    def _model_of(self, here: Linearization, cost: float, gradient: Array) -> Model | None:
        model: ConstrainedModel | None = self._relay.barrier_model(here, cost, gradient)
        if model is None and self._takes_programs:
            model = self._program_model(here, cost, gradient)
        model = model or self._curve_model(here, cost, gradient)
        self._cost.describe_noise(model)
        differences = self._cost.differences
        self._is_rough = here.feasible_set.is_rough and here.system.is_by_differences
        self._is_rough |= differences is not None and not differences.is_precise
        if not math.isfinite(model.gradient_norm):
            return None
        self._last = model
        return model

    @property
    def _takes_programs(self) -> bool:
        has_matrix = self._secant is not None and isinstance(self._secant.update, DenseUpdate)
        return has_matrix and self.progress.takes_own_steps and not self._has_own_steps

    @property
    def _has_own_steps(self) -> bool:
        return self._objective.preconditioner is not None or self._factor.has_own_steps

    def _program_model(
        self, here: Linearization, cost: float, gradient: Array
    ) -> ProgramModel | None:
        assert self._secant is not None
        assert isinstance(self._secant.update, DenseUpdate)
        last, radius = self._last, 1.0
        multipliers = np.zeros(here.values.size) if last is None else last.balance.multipliers
        self._secant.update.is_smooth = self._obstacle is None
        self._secant.learn(Balance(here, gradient, multipliers), self._cost.stale)
        if last is not None:
            radius = max(
                radius, 4 * max_norm((here.x - last.point) / (here.variable_scale + 1e-300))
            )
        matrix = self._secant.update.matrix
        self._program = solve_program(here, gradient, matrix, radius, self._program)
        if self._program is None:
            return None
        balance = Balance(here, gradient, self._program.on_rows)
        return ProgramModel(
            balance, cost, self.progress, (matrix, self._program), self._rough_hessian
        )

    def _curve_model(self, here: Linearization, cost: float, gradient: Array) -> ImplicitModel:
        own, factor = self._objective.preconditioner, self._factor
        services = Services(
            self.progress,
            factor.retract,
            self._exact_hessian,
            self._exact_hessian if self._secant is None else self._secant_hessian,
            self._preconditioning,
            None if own is None else lambda frame: factor.metric_change(frame).preconditioner(own),
        )
        lagrangian = factor.settle(here, gradient, self.progress)
        return ImplicitModel(lagrangian, cost, services)

    def _exact_hessian(self, balance: Balance) -> Hessian:
        return self._cost.hessian(balance.linearization.x) + balance.constraint_hessian

    def _rough_hessian(self, balance: Balance) -> Hessian:
        here = balance.linearization
        if isinstance(self._last, ProgramModel):
            self._cost.skip(self._last.held)
        return self._cost.hessian(here.x) + here.system.hessian(
            here.x, balance.multipliers, is_rough=True
        )

    def _secant_hessian(self, balance: Balance) -> Hessian:
        if (secant := self._secant) is None:
            return self._exact_hessian(balance)
        total = secant.hessian(balance)
        if not secant.covers_cost:
            total += self._cost.hessian(balance.linearization.x)
        return total if secant.covers_constraints else total + balance.constraint_hessian

    def _is_verified(self, model: ConstrainedModel, is_solution: bool) -> bool:
        balance, x, scale = model.balance, model.point, model.gradient_size
        residual = balance.residual[: x.size]
        is_right = self._cost.verify(x, model.cost, balance.euclidean_gradient, scale, residual)
        return self._factor.verify(balance, scale, is_solution=is_solution) and is_right

    def _close_kink(self, model: ConstrainedModel) -> Obstacle | None:
        """Central differences average the two slopes of a kink, or take it for noise."""
        differences, here = self._cost.differences, model.balance.linearization
        assert differences is not None
        lengths, multiples = differences.steps, list(obstacles.CLOSE)
        if self._cost.is_noisy or model.kkt_error > 1e-6:
            lengths, multiples = 1e-6 * here.variable_scale, list(obstacles.WIDE)
        found = obstacles.has_kink(
            self.cost, model.balance, (model.cost, model.noise), lengths, multiples
        )
        return obstacles.COST_KINK if found else None
