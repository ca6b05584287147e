"""A cost on one ImplicitManifold, and the table of what is tried when its run does not get on."""

import math
from collections.abc import Callable, Iterator, Sequence
from typing import Any, cast

from implicit_manifolds.common.arrays import Array, Mask
from implicit_manifolds.constraints.multipliers import Multipliers
from implicit_manifolds.errors import TimeLimitError
from implicit_manifolds.implicit_set import Insides
from implicit_manifolds.optimizer.implicit.answer import ImplicitAnswer
from implicit_manifolds.optimizer.implicit.barrier import BarrierModel
from implicit_manifolds.optimizer.implicit.cost import Cost, Objective
from implicit_manifolds.optimizer.implicit.curves import CurveModel
from implicit_manifolds.optimizer.implicit.model import ConstrainedModel
from implicit_manifolds.optimizer.implicit.noise import (
    SLIGHT_JUMP,
    TrendSearch,
    jump_ahead,
    jump_nearby,
)
from implicit_manifolds.optimizer.implicit.nonsmooth import BundleMethod, diagnose, diagnose_rows
from implicit_manifolds.optimizer.implicit.phases import Phase, Phases
from implicit_manifolds.optimizer.implicit.quasi_newton import LARGEST_DENSE
from implicit_manifolds.optimizer.implicit.scaled_set import ScaledSet
from implicit_manifolds.optimizer.implicit.sqp import SqpModel
from implicit_manifolds.optimizer.implicit.warm_start import (
    ActiveSetModel,
    Earlier,
    WarmState,
    warm_starts,
)
from implicit_manifolds.optimizer.line_searches import Arc
from implicit_manifolds.optimizer.model import Context, Model
from implicit_manifolds.optimizer.space import Remedy, Situation, Space
from implicit_manifolds.optimizer.status import (
    AT_KINK,
    IN_HULL,
    NOISY,
    SHORT_STEP,
    STALL_ADVICE,
    StartError,
    Status,
    not_finite,
)

# A jump of this share of the cost makes false minima, even if the step at hand gets past it.
_GROSS_JUMP = 1e-2
# A cost that is down to this share of its fall has no lower piece to jump to.
_SPENT = 1e-9

Iterates = Iterator[ConstrainedModel | None]


class ImplicitSpace(Space):
    _cost: Cost
    _phases: Phases
    _kinked: str
    #: At the end: the variables and then the rows that are at a limit.
    active: Mask | None = None

    def __init__(
        self, insides: Insides, objective: Objective, start: Any, context: Context
    ) -> None:
        """`start` is a point, an Earlier or None."""
        self._earlier = start if isinstance(start, Earlier) else None
        if self._earlier is not None:
            start = insides.shaped(self._earlier.flat_point(insides.form))
            insides.memory.update(self._earlier.warm_state.memory | insides.memory)
        self.scaled_set = ScaledSet(insides, start, context)
        self.scaled_sets = [self.scaled_set]
        self.objective, self.context = objective, context
        self._is_differentiated = False

    def start(self) -> Model:
        scaled_set, failures, earlier = self.scaled_set, [], self._earlier
        warm = WarmState() if earlier is None else earlier.warm_state
        scaled_set.use_rough_jacobians(True)
        for x, guess in warm_starts(scaled_set, earlier):
            self._cost = Cost(self.objective, scaled_set, x)
            self._phases, cost = (
                Phases(scaled_set, self.objective, self._cost),
                self._cost.first_value,
            )
            try:
                model = self._phases.first(x, cost, warm, guess) if math.isfinite(cost) else None
            except TimeLimitError:
                raise StartError(Status.MAX_TIME, Status.MAX_TIME.message, x, cost) from None
            self._is_differentiated = math.isfinite(cost)
            if model is not None:
                return model
            failures.append(not_finite(x, cost, scaled_set.is_given(x), self._cost.function.name))
        raise failures[0]

    def remedies(self) -> Sequence[Remedy]:
        phases, situation = self._phases, Situation
        return (
            Remedy(situation.STARTING, phases.to_first_barrier),
            Remedy(situation.ENDING, self._sharpen_differences, is_check=True),
            Remedy(situation.SLOW | situation.ENDING, self._measure_noise_here, is_check=True),
            Remedy(situation.SLOW | situation.ENDING, self._follow_trend, is_check=True),
            Remedy(situation.SLOW | situation.ENDING, self._verify_derivatives, is_check=True),
            Remedy(situation.STUCK, phases.to_descent, is_check=True),
            Remedy(situation.STUCK, self._take_exact_hessians),
            Remedy(situation.STUCK, self._pass_kink),
            Remedy(situation.STUCK, self._if_smooth(self._rescale)),
            Remedy(situation.STUCK, self._take_roots),
            Remedy(situation.SOLVED, self._rule_out_kink, is_check=True),
            Remedy(situation.STALLED, self._if_smooth(self._restart_secant)),
            Remedy(situation.SLOW, self._if_smooth(phases.to_cheap_barrier)),
            Remedy(situation.STALLED, self._sample_gradients),
            Remedy(situation.STALLED, self._if_smooth(phases.to_barrier)),
        )

    def _if_smooth(
        self, remedy: Callable[[ConstrainedModel], ConstrainedModel | None]
    ) -> Callable[[ConstrainedModel], ConstrainedModel | None]:
        return lambda model: None if self.diagnosis else remedy(model)

    def _sharpen_differences(self, model: ConstrainedModel) -> ConstrainedModel | None:
        here, differences = model.primal_dual.linearization, self._cost.differences
        is_rough = here.feasible_set.is_rough and here.system.is_by_differences
        if differences is not None and differences.is_precise and not is_rough:
            if not differences.stale.any():
                return None
            differences.skipped = ~differences.stale
        elif differences is None and not is_rough:
            return None
        return self._phases.precise(model.point, model.cost)

    def _measure_noise_here(self, model: ConstrainedModel) -> ConstrainedModel | None:
        """A steep start can pass for noise. No verdict may rest on that of another place."""
        differences = self._cost.differences
        if differences is None or model.kkt_error <= 1e-6:
            return None
        if not differences.forget_distant_noise(model.point, model.cost):
            return None
        return self._phases.precise(model.point, model.cost)

    def _follow_trend(self, model: ConstrainedModel) -> Iterates:
        """Noise or jumps may hide a lower point from differences."""
        cost = self._cost
        if not isinstance(model, SqpModel) or cost.differences is None or self.context.is_late:
            return
        has_moved = cost.probed_at - model.cost > SLIGHT_JUMP * abs(model.cost)
        is_spent = abs(model.cost) <= _SPENT * (self.context.scale.first_cost - model.cost)
        if has_moved and not is_spent and not cost.jump:
            cost.jump, cost.probed_at = jump_nearby(cost.probe, model), model.cost
        last = model

        def sample(y: Array) -> tuple[Array, float] | None:
            point = last.retract(y - last.point)
            value = math.nan if point is None else cost.probe(point)
            return None if point is None or not math.isfinite(value) else (point, value)

        while cost.needs_trend(last):
            search = TrendSearch(sample, (last.point, last.cost))
            trend = cost.adopt((yield from search.run(last.axes, cost.noise)))
            cost.differences.forget_distant_noise(trend.point, trend.cost)
            found = self._phases.precise(trend.point, trend.cost) or self._phases.restarted(last)
            yield found
            if not isinstance(found, SqpModel):
                return
            last = found

    def _verify_derivatives(self, model: ConstrainedModel) -> Iterates:
        """A source that proves wrong gives way to the next, which may be wrong too."""
        while not model.is_certified:
            point, x, scale = model.primal_dual, model.point, model.gradient_size
            gradient, residual = point.euclidean_gradient, point.residual[: x.size]
            is_right = self._cost.verify(x, model.cost, gradient, scale, residual)
            is_right &= self.scaled_set.verify(point, scale, is_solution=model.kkt_error <= 1e-6)
            if is_right or (found := self._phases.restarted(model)) is None:
                return
            yield (model := found)

    def _pass_kink(self, model: ConstrainedModel) -> Iterates | None:
        found = None if self.scaled_set.is_rooted else diagnose(self._cost, model)
        if found is None or found.levels is not None:
            return None
        self.diagnosis, self._kinked = found.message, found.subject
        return self._bundle_method(model, found.kinked_rows)

    def _take_roots(self, model: ConstrainedModel) -> ConstrainedModel | None:
        """Of the rows whose gradient vanishes."""
        if self.scaled_set.is_rooted or (found := diagnose_rows(model.primal_dual)) is None:
            return None
        if found.levels is None:
            return None
        self.diagnosis, here = found.message, model.primal_dual.linearization
        if (point := self.scaled_set.take_roots(here, found.levels, found.message)) is None:
            return None
        self._phases.hessians.secant = None
        return self._phases.precise(point, self._cost(point))

    def _rule_out_kink(self, model: ConstrainedModel) -> Iterates | None:
        """Central differences average the two slopes of a kink, or take it for noise."""
        self.diagnosis = self.scaled_set.why_rooted or (
            self.diagnosis if model.is_certified else None
        )
        if (
            self.diagnosis
            or model.is_certified
            or self._cost.differences is None
            or self._cost.jump
        ):
            return None
        if (found := diagnose(self._cost, model, is_solution=True)) is None:
            return None
        self.diagnosis, self._kinked = found.message, found.subject
        return self._bundle_method(model)

    def _rescale(self, model: ConstrainedModel) -> ConstrainedModel | None:
        """A variable that is far smaller than assumed passes for a vanishing gradient."""
        is_due = model.has_collapsed_radius or not self.scaled_set.is_rescaled
        if not (is_due and self.scaled_set.rescale(model.point)):
            return None
        return self._phases.restarted(model)

    def _take_exact_hessians(self, model: ConstrainedModel) -> ConstrainedModel | None:
        return self._phases.restarted(model) if self._phases.hessians.is_optional else None

    def _restart_secant(self, model: ConstrainedModel) -> ConstrainedModel | None:
        hessians = self._phases.hessians
        has_learnt = hessians.secant is not None and hessians.secant.pair_count > 1
        return self._phases.restarted(model) if has_learnt else None

    def _sample_gradients(self, model: ConstrainedModel) -> Iterates | None:
        """At the answer, rounding or poor multipliers can keep the KKT error up."""
        return None if self.diagnosis or self.scaled_set.is_rooted else self._bundle_method(model)

    def _bundle_method(self, model: ConstrainedModel, kinked_rows: Any = None) -> Iterates:
        if model.point.size <= LARGEST_DENSE and self._phases.phase is Phase.DESCENT:
            metric = self._phases.hessians.convex_matrix(model.primal_dual)
            method = BundleMethod(self.scaled_set, self._cost, model, metric, kinked_rows)
            yield from method.run(self._phases.precise, has_kink=self.diagnosis is not None)

    def must_begin_again(self, point: Array) -> bool:
        cost = [self._cost.function] if self._is_differentiated else []
        functions = [*cost, *self.scaled_set.system.functions]
        if not any([function.has_misled(point) for function in functions]):  # noqa: C419
            return False
        self.scaled_set.x0, self._earlier = point, None
        return True

    def cost(self, point: Array) -> float:
        return self._cost(point)

    def model(self, point: Array, cost: float) -> Model | None:
        return self._phases.following(point, cost)

    def curvature_test(self, model: Model, max_products: int) -> tuple[Model, int] | None:
        """Where a product costs as much as a gradient, the test gets a small share of the run.

        A run that has hardly moved has learnt nothing of the curvature, and gets the whole test.
        """
        hessians, point = self._phases.hessians, cast(ConstrainedModel, model).primal_dual
        if model.is_certified and self.diagnosis:
            return None
        is_shown = isinstance(model, BarrierModel | ActiveSetModel) and hessians.secant is None
        if is_shown and cast(BarrierModel, model).is_convex:
            return None
        if not isinstance(model, CurveModel | SqpModel):
            model = self._phases.on_curves(
                point.linearization, model.cost, point.euclidean_gradient
            )
        gradients, is_by_differences = self.context.counts.gradients, self._cost.differences
        is_inherited = hessians.is_inherited
        has_learnt = gradients > 3 or (is_inherited and not self.scaled_set.is_given(model.point))
        if (is_by_differences or hessians.secant is not None) and has_learnt:
            is_dear = is_by_differences or is_inherited
            share = max(2, gradients // 10) if is_dear else max(4, gradients // 4)
            max_products = min(max_products, share) if model.point.size > 6 else max_products
        return model.for_curvature_test(), max_products

    def meets_jump(self, arc: Arc, length: float) -> bool:
        """One that is larger than the cost itself is a wall, such as a penalty for failure."""
        last, first = self._phases.last, self.context.scale.first_cost
        if not (isinstance(last, SqpModel) and last.is_by_differences):
            return False
        height, gain = (
            jump_ahead(arc, length, self.scaled_set.system.bounds),
            last.cost - arc(length),
        )
        if not 0 < height <= abs(last.cost) + abs(first - last.cost):
            return False
        if height > min(gain, _GROSS_JUMP * abs(last.cost)):
            self._cost.jump = height
            self._cost.describe_noise(last)
        return height > gain

    def explain(self, status: Status, model: Model) -> str:
        differences, diagnosis = (
            self._cost.differences,
            self.scaled_set.why_rooted or self.diagnosis,
        )
        if status is Status.CONVERGED and model.is_certified:
            return AT_KINK.format(self._kinked) if diagnosis else IN_HULL
        is_blurred = self._cost.is_noisy or model.kkt_error > 1e-6
        if status is Status.CONVERGED and differences is not None and is_blurred:
            return NOISY.format(self._cost.noise)
        if status is not Status.STALLED:
            return status.message
        if diagnosis is not None:
            return f"Stalled. {diagnosis}"
        if differences is not None and differences.is_step_too_short:
            return f"{status.message} {SHORT_STEP}"
        functions = (self._cost.function, *self.scaled_set.system.functions)
        return status.message + STALL_ADVICE * any(f.has_given_derivatives for f in functions)

    def user_point(self, point: Array) -> Any:
        return self.scaled_set.insides.shaped(point)

    def coordinates(self, point: Array) -> Array:
        return point

    def violation(self, point: Array) -> float:
        return self.scaled_set.system.violation(point)

    def warm_state(self) -> WarmState | None:
        return self._phases.warm_state() if self._is_differentiated else None

    def evidence(self, model: Model, warm_state: Any, *, is_converged: bool) -> dict[str, Any]:
        answer = ImplicitAnswer(cast(ConstrainedModel, model), self._cost)
        self._cost.has_kink, self.active = self.diagnosis is not None, answer.constraints.active
        warm_state.answer = answer if is_converged else None
        return {"active": Multipliers.flags(self.scaled_set.system, self.active)}

    def derivatives(self) -> dict[str, str]:
        if not self._is_differentiated:
            return {self.objective.definition.name: "not differentiated"}
        secant, system = self._phases.hessians.secant, self.scaled_set.system
        by_secant, cost = secant is not None and secant.covers_constraints, self._cost.function
        sources = {function: function.describe(by_secant) for function in system.functions}
        described = {cost.name: cost.describe(secant is not None and secant.covers_cost)}
        return described | {m.name: m.describe(sources[m.function]) for m in system.members}
