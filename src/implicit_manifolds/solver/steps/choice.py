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

# Forward differences do while each step gains this many times the noise, for each variable.
_ROUGH_GAIN = 100
# The slopes of variables that a bound holds are taken only this often, and at the end.
_REFRESH = 5
# A quadratic program with this many entries in its rows takes about as long as a sparse step.
_SMALL = 30_000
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
        self.context, self._cost, problem = context, context.cost, start.problem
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
        """Build the model at the start, which `is_inside` if it is from phase 1."""
        cost, steps = self._cost, self.context.steps
        if cost.differences is not None and warm.difference_steps is not None:
            cost.differences.resume(warm.difference_steps)
        here = cost.differentiate(start, cost.first_value, is_rough=warm.secant is not None)
        if here is None:
            return None
        if guess is None and (sizes := cost.small_sizes(here)) is not None:
            here = here.with_size_limit("cost", sizes).with_cost(here.cost, here.gradient)
        self.context.scale.note(here)
        self.hessians.choose(here)
        self.hessians.inherit(warm.secant, warm.pairs)
        self._takes_newton_programs = self._suits_newton_programs(here)
        if guess is not None:
            n, multipliers = here.x.size, guess.multipliers
            on_rows = np.where(here.constraints.limits.fixed, multipliers, guess.duals[n:])
            self._sqp.solution = Solution(np.zeros(n), guess.duals[:n], on_rows)
            if not self._takes_newton_programs and self._prefers_warm_secant(here, warm):
                point = here.with_multipliers(guess.multipliers)
                self.hessians.begin_secant(point, guess.duals != 0, warm.secant)
        if self._dense_secant(here) is None:
            here = here.sharpened()
        has_hook = self._needs_curves or here.problem.hooks.factorize is not None
        is_plain = not has_hook and self.hessians.secant is None and steps != "curves"
        is_plain &= not self._takes_newton_programs
        model: StepModel | None = None
        if guess is not None and is_plain:
            model = active_set_model(here, guess, self.context, self.hessians.recovered)
        elif steps == "barrier" or (is_plain and self._is_barrier_quicker(here)):
            self._suits_barrier = True
            model = self._barrier(here, barrier_box(here, is_inside=is_inside))
        return _if_finite(model or self._descent(here, None))

    def following(self, last: StepModel, x: Array, cost: float) -> StepModel | None:
        """Build the model after a step, with derivatives that need be no better than its gain."""
        if self.hessians.secant is None:
            return self.precise(last, x, cost)
        if self._cost.differences is not None and self.context.counts.gradients % _REFRESH:
            self._cost.skip(last.held)
        is_rough = last.cost - cost > _ROUGH_GAIN * last.noise * x.size
        has_rough_rows = is_rough and self._dense_secant(last.iterate) is not None
        there = Iterate(last.iterate.problem, x, is_rough=has_rough_rows)
        return self.at(last, there, cost, is_rough=is_rough)

    def trial(self, last: StepModel, x: Array, cost: float) -> StepModel | None:
        """Build a model at a point that the run may yet refuse, unless a secant would learn it."""
        return self.precise(last, x, cost) if self.hessians.secant is None else None

    def precise(self, last: StepModel, x: Array, cost: float) -> StepModel | None:
        return self.at(last, Iterate(last.iterate.problem, x), cost)

    def at(
        self, last: StepModel, there: Iterate, cost: float, *, is_rough: bool = False
    ) -> StepModel | None:
        if (here := self._cost.differentiate(there, cost, is_rough=is_rough)) is None:
            return None
        self.context.scale.note(here)
        if self.hessians.secant is None and self._cost.differences is not None:
            self.hessians.choose(here)  # an automatic gradient has just failed
        return _if_finite(last.successor(here) or self._descent(here, last))

    def restarted(self, model: StepModel, there: Iterate | None = None) -> StepModel | None:
        """Build the model at the same point, and forget what was learnt of the curvature."""
        there = Iterate((there or model.iterate).problem, model.point)
        if (here := self._cost.differentiate(there, model.cost)) is None:
            return None
        self.hessians.choose(here)
        is_kept = not model.is_strictly_convex  # or else its Hessian may be what was wrong
        return _if_finite((is_kept and model.successor(here)) or self._descent(here, model))

    def with_measured_secant(self, model: StepModel) -> StepModel | None:
        """Build the model at the same point, with the quasi-Newton matrix set to the Hessian."""
        here, update = model.iterate, self._dense_secant(model.iterate)
        if update is None or here.x.size > _FEW_PRODUCTS:
            return None
        is_held = here.constraints.box.slack(here.w) <= _REACHED * here.scale
        if (matrix := self.hessians.made_convex(here, is_held)) is None:
            return None
        update.resume(matrix)
        return _if_finite(self._descent(here, model))

    def to_descent(self, model: StepModel) -> StepModel | None:
        if not model.is_provisional:
            return None
        self._takes_newton_programs = False
        return _if_finite(self._descent(model.iterate, model))

    def to_first_barrier(self, model: StepModel) -> StepModel | None:
        """Change to the barrier from a start that was too near a bound for it."""
        is_due = self._suits_barrier and model.error > _NEARLY_SOLVED
        return self.to_barrier(model) if is_due else None

    def to_cheap_barrier(self, model: StepModel) -> StepModel | None:
        if not self._may_take_barrier(model):
            return None
        is_cheap = self._kkt_for(model.iterate)[0].is_cheap
        return self.to_barrier(model) if is_cheap or self._suits_barrier else None

    def to_barrier(self, model: StepModel) -> StepModel | None:
        """Change to the barrier, at this point or further inside."""
        if not self._may_take_barrier(model):
            return None
        here: Iterate | None = model.iterate
        if (box := barrier_box(model.iterate)) is None:
            inside = point_inside(model.iterate.sharpened())
            box = None if inside is None else barrier_box(inside, is_inside=True)
            here = None if inside is None or box is None else self._differentiated(inside)
        return None if here is None else _if_finite(self._barrier(here, box))

    def from_inside(self, model: StepModel) -> StepModel | None:
        """Go on from a point off the bounds that is near this one."""
        inside = point_inside(model.iterate.sharpened())
        here = None if inside is None else self._differentiated(inside)
        return None if here is None else _if_finite(self._descent(here, None))

    def low_curvature(self, model: StepModel, max_products: int) -> LowCurvature:
        """Test the curvature by the model's own means, or else along the curves."""
        trusts_inertia = self.hessians.secant is None or not model.is_provisional
        found = model.low_curvature(max_products) if trusts_inertia else None
        return found or self.on_curves(model.iterate).low_curvature(max_products)

    def on_curves(self, here: Iterate) -> Model:
        exact = self.hessians.exact
        for_steps = exact if self.hessians.secant is None else self.hessians.for_steps
        memory = self._memory if self._suits_limited_memory(here) else None
        state = CurveState(self.context, exact, for_steps, self._preconditioning, memory)
        projected = settle(here, is_thorough=self.context.progress.was_cut_short)
        model = (Model if here.problem.base.is_euclidean else RiemannianModel)(projected, state)
        if self.hessians.is_optional:
            model.patience = _LIMITED_MEMORY_PATIENCE
        return model

    def warm_state(self, here: Iterate) -> WarmState:
        warm, differences = WarmState(), self._cost.differences
        warm.secant, warm.pairs = self.hessians.learnt()
        warm.difference_steps = None if differences is None else differences.steps
        warm.hessian, warm.memory = self.hessians.latest, dict(here.constraints.setting.memory)
        if self._sqp.matrix is not None and warm.secant is None:
            warm.secant = self._sqp.matrix
        return warm

    def _descent(self, here: Iterate, last: StepModel | None) -> StepModel:
        update, secant = self._dense_secant(here), self.hessians.secant
        earlier, model = None if last is None else last.iterate, None
        if update is not None and secant is not None:
            model = self._sqp.by_secant(here, earlier, secant, update)
        elif self._takes_newton_programs and secant is None:
            model = self._sqp.by_newton(here, earlier, self.hessians.exact)
        return model or self.on_curves(here)

    def _barrier(self, here: Iterate, box: Box | None) -> StepModel | None:
        if box is None:
            return None
        choice, sample = self._kkt_for(here)
        path = CentralPath(here, box, self.context, choice.solver, self.hessians.recovered)
        return path.begin(here, sample)

    def _differentiated(self, there: Iterate) -> Iterate | None:
        return self._cost.differentiate(there, self._cost(there.x))

    def _may_take_barrier(self, model: StepModel) -> bool:
        here, steps = model.iterate, self.context.steps
        if model.is_provisional or not here.problem.base.is_euclidean or steps == "curves":
            return False
        has_use = here.constraints.box.has_curves or self._has_many_formed_rows(here)
        return steps == "barrier" or (self.hessians.secant is None and has_use)

    def _has_many_formed_rows(self, here: Iterate) -> bool:
        return has_many_rows(here.constraints) and not here.jacobian.is_matrix_free

    def _is_barrier_quicker(self, here: Iterate) -> bool:
        """With no bound to keep off, a Hessian's pattern is not worth a search until CG is slow."""
        if not self._has_many_formed_rows(here):
            return False
        generic = self._generic_hessian(here)
        if generic.products and not here.constraints.box.has_curves:
            return False
        return self._kkt_for(here, generic)[0].rivals_cg

    def _kkt_for(self, here: Iterate, generic: Hessian | None = None) -> tuple[KktChoice, Hessian]:
        if self._kkt is None:
            sample = self.hessians.recover(generic or self._generic_hessian(here))
            self._kkt = choose_kkt(here, sample), sample
        return self._kkt

    def _generic_hessian(self, here: Iterate) -> Hessian:
        """Return the Hessian for multipliers in general position, at which no entry vanishes."""
        multipliers = 1 + np.sin(np.arange(here.constraints.rows)) / 2
        return self.hessians.for_steps(here.with_multipliers(multipliers))

    def _suits_limited_memory(self, here: Iterate) -> bool:
        """Say whether a new point costs little more than a product with the Hessian."""
        is_default = self.context.has_default_direction and not self._needs_curves
        is_by_products = (
            self.hessians.secant is None and self._cost.function.source.product_work > 0
        )
        is_cheap = isinstance(here.jacobian, ProductJacobian) and is_by_products
        return self._memory.is_active and is_default and is_cheap

    def _suits_newton_programs(self, here: Iterate) -> bool:
        """Say whether the problem is so small that SQP with the exact Hessian is quickest."""
        has_hook = self._needs_curves or here.problem.hooks.factorize is not None
        is_tiny = here.x.size <= _FEW_VARIABLES and not has_many_rows(here.constraints)
        if not is_tiny or has_hook or self.context.steps != "auto" or self.hessians.secant:
            return False
        # Across a kink, only a trust radius keeps the steps short.
        return not any(
            f.source.has_kinks for f in (self._cost.function, *here.constraints.functions)
        )

    def _prefers_warm_secant(self, here: Iterate, warm: WarmState) -> bool:
        """Say whether a small run would otherwise take a product for each variable at each step."""
        constraints = here.constraints
        if self.hessians.secant is not None or self._needs_curves or self.context.steps != "auto":
            return False
        if warm.hessian is not None and warm.hessian.is_sparse:
            return False  # its colouring needs only a few
        functions = (
            self._cost.function,
            *(f for f in constraints.functions if not f.given.is_linear),
        )
        is_small = here.x.size <= LARGEST_DENSE and here.x.size * constraints.rows <= _SMALL
        return is_small and any(f.definition.hessian is None for f in functions)

    def _dense_secant(self, here: Iterate) -> DenseUpdate | None:
        """Return the matrix of the SQP subproblems, if the run takes those."""
        secant = self.hessians.secant
        if secant is None or self._needs_curves or not self.context.has_default_direction:
            return None
        return secant.update if isinstance(secant.update, DenseUpdate) else None


def _if_finite(model: StepModel | None) -> StepModel | None:
    return model if model is not None and math.isfinite(model.kkt_error) else None
