"""Build the model at each point: for a barrier step, a quadratic program or the curves."""

import math
from typing import cast

import numpy as np

from implicit_manifolds.common.arrays import TINY, Array, max_norm
from implicit_manifolds.derivatives.hessian import Hessian
from implicit_manifolds.geometry.lagrangian import Balance
from implicit_manifolds.geometry.linearization import Linearization
from implicit_manifolds.linalg.quadratic import Solution
from implicit_manifolds.optimizer.constrained.cost import Cost, Objective
from implicit_manifolds.optimizer.constrained.model import ConstrainedModel
from implicit_manifolds.optimizer.constrained.terrain import Terrain
from implicit_manifolds.optimizer.curves.builder import CurveBuilder
from implicit_manifolds.optimizer.curves.model import CurveModel
from implicit_manifolds.optimizer.quasi_newton.curvature import Curvature
from implicit_manifolds.optimizer.quasi_newton.model import ProgramModel, solve_program
from implicit_manifolds.optimizer.quasi_newton.secant import LARGEST_DENSE
from implicit_manifolds.optimizer.quasi_newton.updates import DenseUpdate
from implicit_manifolds.optimizer.spaces.implicit.relay import Relay
from implicit_manifolds.optimizer.warm.legacy import Legacy
from implicit_manifolds.optimizer.warm.predictor import Guess

# Forward differences do while each step gains this many times the noise, for each variable.
_ROUGH_GAIN = 100
# The slopes of variables that a bound holds are taken only this often, and at the end.
_REFRESH = 5
# A quadratic program with this many entries in its rows takes about as long as a sparse step.
_SMALL = 30_000


class Models:
    """Each method gives None if a derivative is not finite."""

    def __init__(self, terrain: Terrain, objective: Objective, cost: Cost) -> None:
        self._terrain, self._cost, self._context = terrain, cost, terrain.context
        self.curvature = Curvature(objective, cost)
        self.relay = Relay(terrain, self.curvature.for_steps)
        self._curves = CurveBuilder(terrain, objective.preconditioner)
        self._has_own_steps = objective.preconditioner is not None or terrain.has_own_retraction
        self._program: Solution | None = None
        self._legacy = Legacy()
        self._guess: Guess | None = None
        self.last: ConstrainedModel | None = None
        #: Whether the last model rests on differences that are good to only half the digits.
        self.is_rough = False

    def resume(self, legacy: Legacy, guess: Guess | None) -> None:
        """Before the first model of a warm run."""
        self._legacy, self._guess = legacy, guess
        if guess is not None:
            self.relay.resume(guess)
            sides, n = np.sign(guess.forces), self._terrain.system.variables
            self._program = Solution(np.zeros(n), sides[:n], sides[n:])

    def legacy(self) -> Legacy:
        legacy, differences = Legacy(), self._cost.differences
        legacy.secant, legacy.lessons = self.curvature.learnt()
        legacy.difference_steps = None if differences is None else differences.steps
        legacy.hessian = self.relay.latest_hessian or self.curvature.latest
        legacy.memory = dict(self._terrain.system.setting.memory)
        return legacy

    def first(self, x: Array, cost: float) -> ConstrainedModel | None:
        terrain = self._terrain
        legacy, differences = self._legacy, self._cost.differences
        if differences is not None and legacy.difference_steps is not None:
            differences.resume(legacy.difference_steps)
        if (gradient := self._cost.gradient(x, cost, is_rough=legacy.secant is not None)) is None:
            return None
        if self._guess is None:
            terrain.adopt_sizes(x, self._cost.small_sizes(x, cost, gradient))
        self.curvature.choose(terrain.linearize(x), gradient)
        self.curvature.inherit(legacy.secant, legacy.lessons)
        if (guess := self._guess) is not None and self._wants_stand_in():
            balance = Balance(terrain.linearize(x), gradient, guess.multipliers)
            self.curvature.stand_in(balance, guess.forces != 0, legacy.secant)
        if self._dense_secant is None:
            terrain.use_rough_jacobians(False)
        here = terrain.linearize(x)
        has_hook = self._has_own_steps or here.feasible_set.has_own_factorization
        is_plain = not has_hook and self.curvature.secant is None
        self.relay.open(here, gradient, is_plain=is_plain)
        return self._build(here, cost, gradient)

    def following(self, x: Array, cost: float) -> ConstrainedModel | None:
        """After a step, when derivatives need be no better than its gain."""
        last = self.last
        if last is None or self.curvature.secant is None:
            return self.precise(x, cost)
        if isinstance(last, ProgramModel) and self._context.counts.gradients % _REFRESH:
            self._cost.skip(last.held)
        return self._at(x, cost, is_rough=last.cost - cost > _ROUGH_GAIN * last.noise * x.size)

    def precise(self, x: Array, cost: float) -> ConstrainedModel | None:
        return self._at(x, cost, is_rough=False)

    def restarted(self, model: ConstrainedModel) -> ConstrainedModel | None:
        """At the same point, with all that was learnt of the curvature forgotten."""
        if (gradient := self._cost.gradient(model.point, model.cost, is_rough=False)) is None:
            return None
        here = self._terrain.linearize(model.point)
        self.curvature.choose(here, gradient)
        return self._build(here, model.cost, gradient)

    def handed_over(self, model: ConstrainedModel, *, is_stalled: bool) -> ConstrainedModel | None:
        """For the other kind of step, at this point or further inside. None if it has no hope."""
        relay, here = self.relay, model.balance.linearization
        cost, gradient = model.cost, model.balance.euclidean_gradient
        if not relay.is_on_curves:
            relay.take_curves()
            return self._build(here, cost, gradient)
        is_inexact = self.curvature.secant is not None and self._context.steps != "barrier"
        if is_inexact or not relay.may_enter(model, is_stalled=is_stalled):
            return None
        if not self._terrain.is_well_inside(here):
            if (
                (inside := self._terrain.inside(here.x)) is None
                or not math.isfinite(cost := self._cost(inside.x))
                or (found := self._cost.gradient(inside.x, cost, is_rough=False)) is None
            ):
                relay.count_round()
                return None
            here, gradient = inside, found
        relay.take_barrier(here, gradient)
        return self._build(here, cost, gradient)

    def on_curves(self, here: Linearization, cost: float, gradient: Array) -> CurveModel:
        exact = self.curvature.exact
        for_steps = exact if self.curvature.secant is None else self.curvature.for_steps
        model = self._curves.model(here, cost, gradient, exact, for_steps)
        self._cost.describe_noise(model)
        return model

    def _at(self, x: Array, cost: float, *, is_rough: bool) -> ConstrainedModel | None:
        self._terrain.use_rough_jacobians(is_rough and self._dense_secant is not None)
        here = self._terrain.linearize(x)
        if not here.is_finite:
            return None
        if (gradient := self._cost.gradient(x, cost, is_rough=is_rough)) is None:
            return None
        self.curvature.renew(here, gradient)
        return self._build(here, cost, gradient)

    def _build(self, here: Linearization, cost: float, gradient: Array) -> ConstrainedModel | None:
        model: ConstrainedModel | None = self.relay.model(here, cost, gradient)
        if (model := model or self._program_model(here, cost, gradient)) is not None:
            self._cost.describe_noise(model)
        else:
            model = self.on_curves(here, cost, gradient)
        differences = self._cost.differences
        self.is_rough = here.feasible_set.is_rough and here.system.is_by_differences
        self.is_rough |= differences is not None and not differences.is_precise
        if not math.isfinite(model.gradient_norm):
            return None
        self.last = model
        return model

    def _wants_stand_in(self) -> bool:
        """Whether a small run would otherwise take a product for each variable at each step."""
        system, context = self._terrain.system, self._context
        if self.curvature.secant is not None or self._has_own_steps or context.steps != "auto":
            return False
        if (earlier := self._legacy.hessian) is not None and earlier.is_sparse:
            return False  # its colouring needs only a few
        functions = (self._cost.function, *(f for f in system.functions if not f.is_linear))
        is_small = system.variables <= LARGEST_DENSE and system.variables * system.rows <= _SMALL
        return is_small and any(f.definition.hessian is None for f in functions)

    @property
    def _dense_secant(self) -> DenseUpdate | None:
        """The matrix of the quadratic programs, if the run takes those."""
        secant = self.curvature.secant
        if secant is None or self._has_own_steps or not self._context.takes_own_steps:
            return None
        # A root has two sheets, and only the curves' retractions can cross from one to the other.
        is_dense = isinstance(secant.update, DenseUpdate) and not self._terrain.is_rooted
        return cast(DenseUpdate, secant.update) if is_dense else None

    def _program_model(
        self, here: Linearization, cost: float, gradient: Array
    ) -> ProgramModel | None:
        if (update := self._dense_secant) is None or (secant := self.curvature.secant) is None:
            return None
        last, radius = self.last, 1.0
        multipliers = np.zeros(here.values.size) if last is None else last.balance.multipliers
        secant.learn(Balance(here, gradient, multipliers), self._cost.stale)
        if last is not None:
            radius = max(radius, 4 * max_norm((here.x - last.point) / (here.variable_scale + TINY)))
        self._program = solve_program(here, gradient, update.matrix, radius, self._program)
        if self._program is None:
            return None
        balance = Balance(here, gradient, self._program.on_rows)
        program = (update.matrix, self._program)
        model = ProgramModel(balance, cost, self._context, program, self._rough_hessian)
        model.is_near_kink = self.curvature.has_met_kink
        return model

    def _rough_hessian(self, balance: Balance) -> Hessian:
        here = balance.linearization
        if isinstance(self.last, ProgramModel):
            self._cost.skip(self.last.held)
        of_rows = here.system.hessian(here.x, balance.multipliers, is_rough=True)
        return self._cost.hessian(here.x) + of_rows
