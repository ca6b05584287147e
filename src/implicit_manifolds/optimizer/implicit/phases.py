"""Build the model at each point, for the kind of step that the run is taking."""

import enum
import functools
import math
from dataclasses import replace

import numpy as np

from implicit_manifolds.common.arrays import TINY, Array, max_norm
from implicit_manifolds.derivatives.hessian import Hessian
from implicit_manifolds.feasibility.phase_one import has_many_rows
from implicit_manifolds.geometry.frame import PrimalDual
from implicit_manifolds.geometry.linearization import Linearization
from implicit_manifolds.linalg.quadratic import Solution
from implicit_manifolds.newton.active_set import ActiveSet
from implicit_manifolds.newton.kkt_choice import KktChoice, choose_kkt
from implicit_manifolds.optimizer.implicit.barrier import BarrierModel, CentralPath
from implicit_manifolds.optimizer.implicit.cost import Cost, Objective
from implicit_manifolds.optimizer.implicit.curves import CurveBuilder, CurveModel
from implicit_manifolds.optimizer.implicit.hessians import LagrangianHessians
from implicit_manifolds.optimizer.implicit.model import ConstrainedModel
from implicit_manifolds.optimizer.implicit.quasi_newton import LARGEST_DENSE, DenseUpdate
from implicit_manifolds.optimizer.implicit.scaled_set import ScaledSet
from implicit_manifolds.optimizer.implicit.sqp import SqpModel, solve_subproblem, step_limits
from implicit_manifolds.optimizer.implicit.warm_start import ActiveSetModel, Guess, WarmState

# Forward differences do while each step gains this many times the noise, for each variable.
_ROUGH_GAIN = 100
# The slopes of variables that a bound holds are taken only this often, and at the end.
_REFRESH = 5
# A quadratic program with this many entries in its rows takes about as long as a sparse step.
_SMALL = 30_000
# From a start with a KKT error below this, the barrier would only lead away.
_NEARLY_SOLVED = 1e-5
# A gap of this share of a variable still has six digits.
_RESOLVED = 1e-10
# One Newton step takes about as many gradients as this many steps with a limited memory.
_LIMITED_MEMORY_PATIENCE = 60


class Phase(enum.Enum):
    #: Along the curves; or by SQP, if the Hessian is a dense quasi-Newton matrix.
    DESCENT = enum.auto()
    BARRIER = enum.auto()
    #: Newton steps that hold the bounds of a warm start.
    ACTIVE_SET = enum.auto()


class Phases:
    """Each method that builds a model gives None if a derivative is not finite."""

    def __init__(self, scaled_set: ScaledSet, objective: Objective, cost: Cost) -> None:
        self._set, self._cost, self._context = scaled_set, cost, scaled_set.context
        self.hessians = LagrangianHessians(objective, cost, scaled_set)
        self._curves = CurveBuilder(scaled_set, objective.preconditioner)
        self._has_own_steps = objective.preconditioner is not None or scaled_set.has_own_retraction
        self.phase = Phase.DESCENT
        self.last: ConstrainedModel | None = None
        self._subproblem: Solution | None = None
        self._path: CentralPath
        self._guess: Guess
        #: The solver of the barrier's KKT matrix, and a Hessian with its whole pattern.
        self._kkt: tuple[KktChoice, Hessian] | None = None
        self._suits_barrier = False

    def first(
        self, x: Array, cost: float, warm: WarmState, guess: Guess | None
    ) -> ConstrainedModel | None:
        scaled_set, differences, steps = self._set, self._cost.differences, self._context.steps
        if differences is not None and warm.difference_steps is not None:
            differences.resume(warm.difference_steps)
        if (gradient := self._cost.gradient(x, cost, is_rough=warm.secant is not None)) is None:
            return None
        if guess is None:
            scaled_set.adopt_sizes(x, self._cost.small_sizes(x, cost, gradient))
        self.hessians.choose(scaled_set.linearize(x), gradient)
        self.hessians.inherit(warm.secant, warm.pairs)
        if guess is not None:
            sides = np.sign(guess.duals)
            self._subproblem = Solution(np.zeros(x.size), sides[: x.size], sides[x.size :])
            if self._prefers_warm_secant(warm):
                point = PrimalDual(scaled_set.linearize(x), gradient, guess.multipliers)
                self.hessians.begin_secant(point, guess.duals != 0, warm.secant)
        if self._dense_secant is None:
            scaled_set.use_rough_jacobians(False)
        here = scaled_set.linearize(x)
        has_hook = self._has_own_steps or here.feasible_set.has_own_factorization
        is_plain = not has_hook and self.hessians.secant is None and steps != "curves"
        if guess is not None and is_plain:
            self.phase, self._guess = Phase.ACTIVE_SET, guess
        elif steps == "barrier" or (is_plain and self._is_barrier_quicker(here, gradient)):
            self._suits_barrier = True
            if scaled_set.is_well_inside(here):
                self._begin_barrier(here, gradient)
        return self._build(here, cost, gradient)

    def following(self, x: Array, cost: float) -> ConstrainedModel | None:
        """After a step, when derivatives need be no better than its gain."""
        last = self.last
        if last is None or self.hessians.secant is None:
            return self.precise(x, cost)
        if isinstance(last, SqpModel) and self._context.counts.gradients % _REFRESH:
            self._cost.skip(last)
        return self._at(x, cost, is_rough=last.cost - cost > _ROUGH_GAIN * last.noise * x.size)

    def precise(self, x: Array, cost: float) -> ConstrainedModel | None:
        return self._at(x, cost, is_rough=False)

    def restarted(self, model: ConstrainedModel) -> ConstrainedModel | None:
        """At the same point, with all that was learnt of the curvature forgotten."""
        if (gradient := self._cost.gradient(model.point, model.cost, is_rough=False)) is None:
            return None
        self._set.use_rough_jacobians(False)
        here = self._set.linearize(model.point)
        self.hessians.choose(here, gradient)
        return self._build(here, model.cost, gradient)

    def to_descent(self, model: ConstrainedModel) -> ConstrainedModel | None:
        if self.phase is Phase.DESCENT:
            return None
        self.phase, point = Phase.DESCENT, model.primal_dual
        return self._build(point.linearization, model.cost, point.euclidean_gradient)

    def to_first_barrier(self, model: ConstrainedModel) -> ConstrainedModel | None:
        """From a start that is too near a bound for it."""
        is_due = self._suits_barrier and model.kkt_error > _NEARLY_SOLVED
        return self.to_barrier(model) if is_due else None

    def to_cheap_barrier(self, model: ConstrainedModel) -> ConstrainedModel | None:
        point = model.primal_dual
        if not self._may_take_barrier:
            return None
        choice = self._kkt_for(point.linearization, point.euclidean_gradient)[0]
        return self.to_barrier(model) if choice.is_cheap or self._suits_barrier else None

    def to_barrier(self, model: ConstrainedModel) -> ConstrainedModel | None:
        """At this point or further inside."""
        if not self._may_take_barrier:
            return None
        here, cost = model.primal_dual.linearization, model.cost
        gradient: Array | None = model.primal_dual.euclidean_gradient
        if not self._set.is_well_inside(here):
            if (inside := self._set.inside(here.x)) is None:
                return None
            here, cost = inside, self._cost(inside.x)
            is_finite = math.isfinite(cost)
            gradient = self._cost.gradient(here.x, cost, is_rough=False) if is_finite else None
        if gradient is None:
            return None
        self._begin_barrier(here, gradient)
        return self._build(here, cost, gradient)

    def on_curves(self, here: Linearization, cost: float, gradient: Array) -> CurveModel:
        exact = self.hessians.exact
        for_steps = exact if self.hessians.secant is None else self.hessians.for_steps
        model = self._curves.model(here, cost, gradient, exact, for_steps)
        self._cost.describe_noise(model)
        if self.hessians.is_optional:
            model.patience = _LIMITED_MEMORY_PATIENCE
        return model

    def warm_state(self) -> WarmState:
        warm, differences = WarmState(), self._cost.differences
        warm.secant, warm.pairs = self.hessians.learnt()
        warm.difference_steps = None if differences is None else differences.steps
        warm.hessian, warm.memory = self.hessians.latest, dict(self._set.system.setting.memory)
        return warm

    def _at(self, x: Array, cost: float, *, is_rough: bool) -> ConstrainedModel | None:
        self._set.use_rough_jacobians(is_rough and self._dense_secant is not None)
        here = self._set.linearize(x)
        if not here.is_finite:
            return None
        if (gradient := self._cost.gradient(x, cost, is_rough=is_rough)) is None:
            return None
        if self.hessians.secant is None and self._cost.differences is not None:
            self.hessians.choose(here, gradient)  # an automatic gradient has just failed
        return self._build(here, cost, gradient)

    def _build(self, here: Linearization, cost: float, gradient: Array) -> ConstrainedModel | None:
        model: ConstrainedModel | None = None
        if self.phase is Phase.BARRIER:
            model = self._barrier_model(here, cost, gradient)
        elif self.phase is Phase.ACTIVE_SET:
            model = self._active_set_model(here, cost, gradient)
        if model is None:
            self.phase, model = Phase.DESCENT, self._sqp_model(here, cost, gradient)
        if model is None:
            model = self.on_curves(here, cost, gradient)
        else:
            self._cost.describe_noise(model)
        if not math.isfinite(model.kkt_error):
            return None
        self.last = model
        return model

    def _barrier_model(
        self, here: Linearization, cost: float, gradient: Array
    ) -> BarrierModel | None:
        """None at a point that the barrier did not lead to."""
        if isinstance(self.last, BarrierModel) and self.last.path is self._path:
            point = self.last.follow(here)
        else:
            point = self._path.begin(here, gradient, self._kkt_for(here, gradient)[1])
        if point is None:
            return None
        return BarrierModel(self._path, PrimalDual(here, gradient, point.multipliers), point, cost)

    def _active_set_model(
        self, here: Linearization, cost: float, gradient: Array
    ) -> ActiveSetModel | None:
        point, context = PrimalDual(here, gradient, self._guess.multipliers), self._context
        # The last step's multipliers may already prove the point, which spares a Hessian.
        model = self.last.moved_to(point, cost) if isinstance(self.last, ActiveSetModel) else None
        if model is not None and model.error <= context.tolerance:
            return model
        hessian = self.hessians.recovered(point)
        choice = choose_kkt(here, hessian, context.deadline)
        size = max(max_norm(gradient * here.variable_scale), context.scale.slope) or 1.0
        program = ActiveSet(here, choice.solver, size)
        binding = program.solve(hessian, gradient, self._guess.duals) if choice.is_cheap else None
        if binding is None:
            return None
        self._guess = Guess(binding.multipliers, binding.duals)
        point = replace(point, multipliers=binding.multipliers)
        return ActiveSetModel(point, cost, context, program, binding)

    def _sqp_model(self, here: Linearization, cost: float, gradient: Array) -> SqpModel | None:
        if (update := self._dense_secant) is None or (secant := self.hessians.secant) is None:
            return None
        last, radius = self.last, 1.0
        multipliers = np.zeros(here.values.size) if last is None else last.primal_dual.multipliers
        secant.learn(PrimalDual(here, gradient, multipliers), self._cost.stale)
        if last is not None:
            radius = max(radius, 4 * max_norm((here.x - last.point) / (here.variable_scale + TINY)))
        limits = step_limits(here, radius, margin := self._margin(here.x))
        solve = functools.partial(solve_subproblem, here, gradient, limits)
        self._subproblem = solve(update.matrix, self._subproblem)
        if self._subproblem is None:  # rounding may have left the matrix singular
            self._subproblem = solve(diagonal := np.diag(np.abs(update.matrix.diagonal())), None)
            update.matrix = update.matrix if self._subproblem is None else diagonal
        if self._subproblem is None:
            return None
        point = PrimalDual(here, gradient, self._subproblem.on_rows)
        program = (update.matrix, self._subproblem)
        model = SqpModel(point, cost, self._context, program, self._rough_hessian)
        model.wants_exact_search, model.margin = self._cost.differences is not None, margin
        return model

    def _margin(self, x: Array) -> Array | float:
        """Nearer to a bound than this, rounding turns a pole there into noise for differences."""
        if self._cost.differences is None:
            return 0.0
        return np.minimum(_RESOLVED * np.abs(x), 1e-2 * self._context.tolerance)

    def _rough_hessian(self, point: PrimalDual) -> Hessian:
        here = point.linearization
        if isinstance(self.last, SqpModel):
            self._cost.skip(self.last)
        of_rows = here.system.hessian(here.x, point.multipliers, is_rough=True)
        return self._cost.hessian(here.x, is_rough=True) + of_rows

    def _begin_barrier(self, here: Linearization, gradient: Array) -> None:
        solver = self._kkt_for(here, gradient)[0].solver
        self.phase, self._path = (
            Phase.BARRIER,
            CentralPath(self._set, solver, self.hessians.recovered),
        )

    @property
    def _may_take_barrier(self) -> bool:
        system, steps = self._set.system, self._context.steps
        if self.phase is not Phase.DESCENT or steps != "auto":
            return self.phase is Phase.DESCENT and steps == "barrier"
        return self.hessians.secant is None and (system.box.has_curves or has_many_rows(system))

    def _is_barrier_quicker(self, here: Linearization, gradient: Array) -> bool:
        """With no bound to keep off, a Hessian's pattern is not worth a search until CG is slow."""
        if not has_many_rows(here.system):
            return False
        generic = self._generic_hessian(here, gradient)
        if generic.products and not here.system.box.has_curves:
            return False
        return self._kkt_for(here, gradient, generic)[0].rivals_cg

    def _kkt_for(
        self, here: Linearization, gradient: Array, generic: Hessian | None = None
    ) -> tuple[KktChoice, Hessian]:
        if self._kkt is None:
            sample = self.hessians.recover(generic or self._generic_hessian(here, gradient))
            self._kkt = choose_kkt(here, sample, self._context.deadline), sample
        return self._kkt

    def _generic_hessian(self, here: Linearization, gradient: Array) -> Hessian:
        """With multipliers in general position, at which no entry vanishes."""
        multipliers = 1 + np.sin(np.arange(here.values.size)) / 2
        return self.hessians.for_steps(PrimalDual(here, gradient, multipliers))

    def _prefers_warm_secant(self, warm: WarmState) -> bool:
        """Whether a small run would otherwise take a product for each variable at each step."""
        system, context = self._set.system, self._context
        if self.hessians.secant is not None or self._has_own_steps or context.steps != "auto":
            return False
        if warm.hessian is not None and warm.hessian.is_sparse:
            return False  # its colouring needs only a few
        functions = (self._cost.function, *(f for f in system.functions if not f.is_linear))
        is_small = system.variables <= LARGEST_DENSE and system.variables * system.rows <= _SMALL
        return is_small and any(f.definition.hessian is None for f in functions)

    @property
    def _dense_secant(self) -> DenseUpdate | None:
        """The matrix of the SQP subproblems, if the run takes those."""
        secant = self.hessians.secant
        if secant is None or self._has_own_steps or not self._context.takes_own_steps:
            return None
        # A root has two sheets, and only the curves' retractions can cross from one to the other.
        is_dense = isinstance(secant.update, DenseUpdate) and not self._set.is_rooted
        return secant.update if is_dense and isinstance(secant.update, DenseUpdate) else None
