"""Choose the kind of step at each iterate, and build its model."""

import math

import numpy as np

from implicit_manifolds.common.arrays import Array
from implicit_manifolds.common.intervals import Box
from implicit_manifolds.geometry.facing import settle
from implicit_manifolds.linalg.hessian import Hessian
from implicit_manifolds.linalg.product_rows import ProductJacobian
from implicit_manifolds.linalg.quadratic import Solution
from implicit_manifolds.problem.iterate import Iterate
from implicit_manifolds.solver.phase_one.search import has_many_rows, point_inside
from implicit_manifolds.solver.steps.active_set import Guess, active_set_model
from implicit_manifolds.solver.steps.barrier import CentralPath, barrier_box
from implicit_manifolds.solver.steps.context import Context
from implicit_manifolds.solver.steps.curves import CurveState, Model
from implicit_manifolds.solver.steps.hessians import LagrangianHessians
from implicit_manifolds.solver.steps.limited_memory import LimitedMemory
from implicit_manifolds.solver.steps.model import LowCurvature, StepModel
from implicit_manifolds.solver.steps.quasi_newton import LARGEST_DENSE, DenseUpdate
from implicit_manifolds.solver.steps.riemannian import RiemannianModel
from implicit_manifolds.solver.steps.sqp import SqpSteps
from implicit_manifolds.solver.steps.warm_state import WarmState
from implicit_manifolds.solver.subproblems.kkt_choice import KktChoice, choose_kkt
from implicit_manifolds.solver.subproblems.preconditioning import Preconditioning

# Forward differences suffice while each step gains this many times the noise, for each variable.
_ROUGH_GAIN = 100
# The slopes of variables that a bound holds are taken only this often, and at the end.
_REFRESH = 5
# A quadratic program with this many entries in its rows takes about as long as a sparse step.
_SMALL_PROGRAM = 30_000
# Up to this many variables, a quadratic program takes less time than a step along the curves.
_FEW_VARIABLES = 30
# Up to this many variables, a stalled run can afford a whole Hessian by differences.
_FEW_PRODUCTS = 60
# A limit within this share of its scale is reached.
_REACHED = 1e-6
# From a start with a KKT error below this, the barrier would only lead away.
_NEARLY_SOLVED = 1e-7
# One Newton step takes about as many gradients as this many steps with a limited memory.
_LIMITED_MEMORY_PATIENCE = 60


class StepChoice:
    """Builds the models of one run. Each method gives None if a derivative is not finite.

    A model chooses its own successor if it can. Otherwise the run takes descent steps: by SQP if
    the problem is tiny or its Hessian a dense quasi-Newton matrix, and else along the curves.
    """

    def __init__(self, start: Iterate, context: Context) -> None:
        self.context, self._cost = context, context.cost
        problem = start.problem
        self.hessians = LagrangianHessians(start, context)
        self._sqp = SqpSteps(context)
        self._preconditioning = Preconditioning(context.cost.function, context.counts.add_product)
        self._memory = LimitedMemory()
        has_preconditioner = context.cost.objective.preconditioner is not None
        has_retraction = problem.hooks.retraction is not None or not problem.base.is_euclidean
        self._needs_curves = has_preconditioner or has_retraction
        #: The solver of the barrier's KKT matrix, and a Hessian with its whole pattern.
        self._kkt: tuple[KktChoice, Hessian] | None = None
        self._suits_barrier = self._takes_newton_programs = False

    def first(
        self, start: Iterate, warm: WarmState, guess: Guess | None, *, is_inside: bool
    ) -> StepModel | None:
        """Build the model at the start, which `is_inside` if it is from phase 1.

        `warm` and `guess` hold an earlier run's curvature and multipliers, if there was one.
        """
        cost, steps = self._cost, self.context.steps
        if cost.differences is not None and warm.difference_steps is not None:
            cost.differences.resume(warm.difference_steps)
        iterate = cost.differentiate(start, cost.first_value, is_rough=warm.secant is not None)
        if iterate is None:
            return None
        if guess is None and (sizes := cost.small_sizes(iterate)) is not None:
            iterate = iterate.with_size_limit("cost", sizes).with_cost(
                iterate.cost, iterate.gradient
            )
        self.context.scale.note(iterate)
        self.hessians.choose(iterate)
        self.hessians.inherit(warm.secant, warm.pairs)
        self._takes_newton_programs = self._suits_newton_programs(iterate)
        if guess is not None:
            n, multipliers = iterate.x.size, guess.multipliers
            on_rows = np.where(iterate.constraints.limits.fixed, multipliers, guess.duals[n:])
            self._sqp.solution = Solution(np.zeros(n), guess.duals[:n], on_rows)
            if not self._takes_newton_programs and self._prefers_warm_secant(iterate, warm):
                point = iterate.with_multipliers(guess.multipliers)
                self.hessians.begin_secant(point, guess.duals != 0, warm.secant)
        if self._dense_secant(iterate) is None:
            iterate = iterate.sharpened()
        has_hook = self._needs_curves or iterate.problem.hooks.factorize is not None
        is_plain = not has_hook and self.hessians.secant is None and steps != "curves"
        is_plain &= not self._takes_newton_programs
        model: StepModel | None = None
        if guess is not None and is_plain:
            model = active_set_model(iterate, guess, self.context, self.hessians.recovered)
        elif steps == "barrier" or (is_plain and self._is_barrier_quicker(iterate)):
            self._suits_barrier = True
            model = self._barrier(iterate, barrier_box(iterate, is_inside=is_inside))
        return _if_finite(model or self._descent(iterate, None))

    def after_step(self, last: StepModel, x: Array, cost: float) -> StepModel | None:
        """Build the model after a step, with derivatives that need be no better than its gain."""
        if self.hessians.secant is None:
            return self.precise_model(last, x, cost)
        if self._cost.differences is not None and self.context.counts.gradients % _REFRESH:
            self._cost.skip(last.held)
        is_rough = last.cost - cost > _ROUGH_GAIN * last.noise * x.size
        has_rough_rows = is_rough and self._dense_secant(last.iterate) is not None
        iterate = Iterate(last.iterate.problem, x, is_rough=has_rough_rows)
        return self.at(last, iterate, cost, is_rough=is_rough)

    def trial(self, last: StepModel, x: Array, cost: float) -> StepModel | None:
        """Build a model at a point that the run may yet refuse.

        Return None under a secant, which would learn from that point.
        """
        return self.precise_model(last, x, cost) if self.hessians.secant is None else None

    def precise_model(self, last: StepModel, x: Array, cost: float) -> StepModel | None:
        """Build the model at x, with derivatives at their full accuracy."""
        return self.at(last, Iterate(last.iterate.problem, x), cost)

    def at(
        self, last: StepModel, trial: Iterate, cost: float, *, is_rough: bool = False
    ) -> StepModel | None:
        """Differentiate at `trial`, and build the successor of `last`, or else a descent model."""
        if (iterate := self._cost.differentiate(trial, cost, is_rough=is_rough)) is None:
            return None
        self.context.scale.note(iterate)
        if self.hessians.secant is None and self._cost.differences is not None:
            self.hessians.choose(iterate)  # an automatic gradient has just failed
        return _if_finite(last.successor(iterate) or self._descent(iterate, last))

    def restarted(self, model: StepModel, rescaled: Iterate | None = None) -> StepModel | None:
        """Build the model at the same point, and forget what was learnt of the curvature.

        If `rescaled` is given, its problem, with new sizes of the variables, replaces the model's.
        """
        fresh = Iterate((rescaled or model.iterate).problem, model.point)
        if (iterate := self._cost.differentiate(fresh, model.cost)) is None:
            return None
        self.hessians.choose(iterate)
        is_kept = not model.is_strictly_convex  # or else its Hessian may be what was wrong
        return _if_finite((is_kept and model.successor(iterate)) or self._descent(iterate, model))

    def with_measured_secant(self, model: StepModel) -> StepModel | None:
        """Build the model at the same point, with the quasi-Newton matrix set to the Hessian."""
        iterate, update = model.iterate, self._dense_secant(model.iterate)
        if update is None or iterate.x.size > _FEW_PRODUCTS:
            return None
        is_held = iterate.constraints.box.slack(iterate.w) <= _REACHED * iterate.scale
        if (matrix := self.hessians.made_convex(iterate, is_held)) is None:
            return None
        update.resume(matrix)
        return _if_finite(self._descent(iterate, model))

    def to_descent(self, model: StepModel) -> StepModel | None:
        """Change from a provisional kind of step to descent steps, at the same point."""
        if not model.is_provisional:
            return None
        self._takes_newton_programs = False
        return _if_finite(self._descent(model.iterate, model))

    def to_first_barrier(self, model: StepModel) -> StepModel | None:
        """Change to the barrier from a start that was too near a bound for it."""
        is_due = self._suits_barrier and model.error > _NEARLY_SOLVED
        return self.to_barrier(model) if is_due else None

    def to_cheap_barrier(self, model: StepModel) -> StepModel | None:
        """Change to the barrier if its matrix is cheap to factorise, or it was the first choice."""
        if not self._may_take_barrier(model):
            return None
        is_cheap = self._kkt_for(model.iterate)[0].is_cheap
        return self.to_barrier(model) if is_cheap or self._suits_barrier else None

    def to_barrier(self, model: StepModel) -> StepModel | None:
        """Change to the barrier, at this point or further inside."""
        if not self._may_take_barrier(model):
            return None
        iterate: Iterate | None = model.iterate
        if (box := barrier_box(model.iterate)) is None:
            inside = point_inside(model.iterate.sharpened())
            box = None if inside is None else barrier_box(inside, is_inside=True)
            iterate = None if inside is None or box is None else self._differentiated(inside)
        return None if iterate is None else _if_finite(self._barrier(iterate, box))

    def from_inside(self, model: StepModel) -> StepModel | None:
        """Go on from a point off the bounds that is near this one."""
        inside = point_inside(model.iterate.sharpened())
        iterate = None if inside is None else self._differentiated(inside)
        return None if iterate is None else _if_finite(self._descent(iterate, None))

    def low_curvature(self, model: StepModel, max_products: int) -> LowCurvature:
        """Test the curvature by the model's own means, or else along the curves."""
        trusts_inertia = self.hessians.secant is None or not model.is_provisional
        curvature = model.low_curvature(max_products) if trusts_inertia else None
        return curvature or self.on_curves(model.iterate).low_curvature(max_products)

    def on_curves(self, iterate: Iterate) -> Model:
        """Build the paper's model, along curves that face the right bounds."""
        exact = self.hessians.exact
        for_steps = exact if self.hessians.secant is None else self.hessians.for_steps
        memory = self._memory if self._suits_limited_memory(iterate) else None
        state = CurveState(self.context, exact, for_steps, self._preconditioning, memory)
        projected = settle(iterate, is_thorough=self.context.progress.was_cut_short)
        model_class = Model if iterate.problem.base.is_euclidean else RiemannianModel
        model = model_class(projected, state)
        if self.hessians.is_optional:
            model.patience = _LIMITED_MEMORY_PATIENCE
        return model

    def warm_state(self, iterate: Iterate) -> WarmState:
        """Collect what the run has learnt, for a warm start."""
        warm, differences = WarmState(), self._cost.differences
        warm.secant, warm.pairs = self.hessians.learnt()
        warm.difference_steps = None if differences is None else differences.steps
        warm.hessian = self.hessians.latest
        warm.memory = dict(iterate.constraints.setting.memory)
        if self._sqp.matrix is not None and warm.secant is None:
            warm.secant = self._sqp.matrix
        return warm

    def _descent(self, iterate: Iterate, last: StepModel | None) -> StepModel:
        """Build an SQP model where the run takes those and its program solves, else the paper's."""
        update, secant = self._dense_secant(iterate), self.hessians.secant
        earlier = None if last is None else last.iterate
        model = None
        if update is not None and secant is not None:
            model = self._sqp.by_secant(iterate, earlier, secant, update)
        elif self._takes_newton_programs and secant is None:
            model = self._sqp.by_newton(iterate, earlier, self.hessians.exact)
        return model or self.on_curves(iterate)

    def _barrier(self, iterate: Iterate, box: Box | None) -> StepModel | None:
        if box is None:
            return None
        choice, sample = self._kkt_for(iterate)
        path = CentralPath(iterate, box, self.context, choice.solver, self.hessians.recovered)
        return path.begin(iterate, sample)

    def _differentiated(self, trial: Iterate) -> Iterate | None:
        return self._cost.differentiate(trial, self._cost(trial.x))

    def _may_take_barrier(self, model: StepModel) -> bool:
        iterate, steps = model.iterate, self.context.steps
        if model.is_provisional or not iterate.problem.base.is_euclidean or steps == "curves":
            return False
        has_use = iterate.constraints.box.has_curves or self._has_many_formed_rows(iterate)
        return steps == "barrier" or (self.hessians.secant is None and has_use)

    def _has_many_formed_rows(self, iterate: Iterate) -> bool:
        return has_many_rows(iterate.constraints) and not iterate.jacobian.is_matrix_free

    def _is_barrier_quicker(self, iterate: Iterate) -> bool:
        """Say whether there are many rows, and their KKT matrix costs no more than CG would.

        With no bound to keep off, a Hessian's pattern is not worth a search until CG is slow.
        """
        if not self._has_many_formed_rows(iterate):
            return False
        generic = self._generic_hessian(iterate)
        if generic.products and not iterate.constraints.box.has_curves:
            return False
        return self._kkt_for(iterate, generic)[0].rivals_cg

    def _kkt_for(
        self, iterate: Iterate, generic: Hessian | None = None
    ) -> tuple[KktChoice, Hessian]:
        """Return the barrier's KKT solver and a Hessian with the full pattern, chosen once."""
        if self._kkt is None:
            sample = self.hessians.recover(generic or self._generic_hessian(iterate))
            self._kkt = choose_kkt(iterate, sample), sample
        return self._kkt

    def _generic_hessian(self, iterate: Iterate) -> Hessian:
        """Return the Hessian for multipliers in general position, at which no entry vanishes."""
        multipliers = 1 + np.sin(np.arange(iterate.constraints.rows)) / 2
        return self.hessians.for_steps(iterate.with_multipliers(multipliers))

    def _suits_limited_memory(self, iterate: Iterate) -> bool:
        """Say whether a new point costs little more than a product with the Hessian."""
        is_default = self.context.has_default_direction and not self._needs_curves
        is_by_products = (
            self.hessians.secant is None and self._cost.function.source.product_work > 0
        )
        is_cheap = isinstance(iterate.jacobian, ProductJacobian) and is_by_products
        return self._memory.is_active and is_default and is_cheap

    def _suits_newton_programs(self, iterate: Iterate) -> bool:
        """Say whether the problem is so small that SQP with the exact Hessian is quickest."""
        has_hook = self._needs_curves or iterate.problem.hooks.factorize is not None
        is_tiny = iterate.x.size <= _FEW_VARIABLES and not has_many_rows(iterate.constraints)
        if not is_tiny or has_hook or self.context.steps != "auto" or self.hessians.secant:
            return False
        # Across a kink, only a trust radius keeps the steps short.
        return not any(
            f.source.has_kinks for f in (self._cost.function, *iterate.constraints.functions)
        )

    def _prefers_warm_secant(self, iterate: Iterate, warm: WarmState) -> bool:
        """Say whether a small run would otherwise take a product for each variable at each step."""
        constraints = iterate.constraints
        if self.hessians.secant is not None or self._needs_curves or self.context.steps != "auto":
            return False
        if warm.hessian is not None and warm.hessian.is_sparse:
            return False  # its colouring needs only a few
        functions = (
            self._cost.function,
            *(f for f in constraints.functions if not f.given.is_linear),
        )
        is_small = (
            iterate.x.size <= LARGEST_DENSE and iterate.x.size * constraints.rows <= _SMALL_PROGRAM
        )
        return is_small and any(f.definition.hessian is None for f in functions)

    def _dense_secant(self, iterate: Iterate) -> DenseUpdate | None:
        """Return the matrix of the SQP subproblems, if the run takes those."""
        secant = self.hessians.secant
        takes_curves = self._needs_curves or self.context.steps == "curves"
        if secant is None or takes_curves or not self.context.has_default_direction:
            return None
        return secant.update if isinstance(secant.update, DenseUpdate) else None


def _if_finite(model: StepModel | None) -> StepModel | None:
    return model if model is not None and math.isfinite(model.kkt_error) else None
