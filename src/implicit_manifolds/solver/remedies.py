"""The table of what is tried when a run does not get on, or seems to have arrived."""

import math
from collections.abc import Callable, Iterator
from dataclasses import replace

import numpy as np

from implicit_manifolds.common.arrays import Array, Mask, any_of, max_norm
from implicit_manifolds.problem import tolerances
from implicit_manifolds.problem.iterate import Iterate
from implicit_manifolds.problem.sizes import natural_sizes
from implicit_manifolds.solver.bundle import BundleMethod
from implicit_manifolds.solver.diagnosis import Diagnosis, find_kink, vanishing_gradient
from implicit_manifolds.solver.jumps import SLIGHT_JUMP, jump_nearby
from implicit_manifolds.solver.second_order import (
    leave_ridge,
    leave_stationary_point,
    look_past_answer,
)
from implicit_manifolds.solver.start import Start
from implicit_manifolds.solver.steps.choice import StepChoice
from implicit_manifolds.solver.steps.model import StepModel
from implicit_manifolds.solver.steps.quasi_newton import LARGEST_DENSE
from implicit_manifolds.solver.termination import Remedy, Situation, State
from implicit_manifolds.solver.trend import TrendSearch

# A cost that is down to this share of its fall has no lower piece to jump to.
_SPENT = 1e-9

Models = Iterator[StepModel | None]


class Remedies:
    """The remedies of one run. They read its `state`, which only the loop changes."""

    def __init__(
        self, choice: StepChoice, state: State, start: Start, curvature_products: int
    ) -> None:
        self._choice, self._state, self._start = choice, state, start
        self._context, self._cost = choice.context, choice.context.cost
        self._curvature_products, self._first_point = curvature_products, state.model.point
        self._is_flat = False
        #: What keeps the KKT conditions from holding near the point, if a remedy has found that.
        self.diagnosis: Diagnosis | None = None

    def table(self) -> tuple[Remedy, ...]:
        """Return them in the order in which they are tried."""
        choice, smooth = self._choice, self._if_smooth
        slow, stalled, solved = Situation.SLOW, Situation.STALLED, Situation.SOLVED
        stuck, ending, any_halt = Situation.STUCK, Situation.ENDING, Situation.HALTED
        return (
            Remedy(Situation.STARTING, choice.to_first_barrier),
            Remedy(Situation.STARTING | ending, self._leave_ridge, is_check=True),
            Remedy(ending, self._sharpen_differences, is_check=True),
            Remedy(any_halt, self._measure_noise_here, is_check=True),
            Remedy(any_halt, self._follow_trend, is_check=True),
            Remedy(any_halt, self._verify_derivatives, is_check=True),
            Remedy(stuck, choice.to_descent, is_check=True),
            Remedy(stuck, self._take_exact_hessians),
            Remedy(stuck, self._pass_kink),
            Remedy(stuck, smooth(self._rescale)),
            Remedy(stuck, smooth(self._name_vanishing_gradient)),
            Remedy(solved, self._rule_out_kink, is_check=True),
            Remedy(stuck, smooth(self._restart_secant)),
            Remedy(stalled, smooth(choice.with_measured_secant)),
            Remedy(slow, smooth(choice.to_cheap_barrier)),
            Remedy(stalled, self._sample_gradients),
            Remedy(stalled, smooth(choice.to_barrier)),
            Remedy(ending, self._test_curvature, is_check=True),
            Remedy(solved, self._look_past_answer, is_check=True),
            Remedy(solved, self._leave_first_bounds),
            Remedy(ending, self._return_to_lowest),
        )

    def _if_smooth(
        self, remedy: Callable[[StepModel], StepModel | None]
    ) -> Callable[[StepModel], StepModel | None]:
        return lambda model: None if self.diagnosis else remedy(model)

    # Derivatives and noise

    def _sharpen_differences(self, model: StepModel) -> StepModel | None:
        if model.is_certified:  # at a kink, no single gradient can better the hull of many
            return None
        here, differences = model.iterate, self._cost.differences
        is_rough = here.is_rough and here.constraints.is_by_differences
        if differences is not None and differences.is_precise and not is_rough:
            if not differences.stale.any():
                return None
            differences.skipped = ~differences.stale
        elif differences is None and not is_rough:
            return None
        return self._choice.precise(model, model.point, model.cost)

    def _measure_noise_here(self, model: StepModel) -> StepModel | None:
        """A steep start can pass for noise. No verdict may rest on that of another place."""
        differences = self._cost.differences
        if differences is None or model.kkt_error <= tolerances.ACCEPTABLE:
            return None
        if not differences.forget_distant_noise(model.point, model.cost):
            return None
        return self._choice.precise(model, model.point, model.cost)

    def _follow_trend(self, model: StepModel) -> Models:
        """Noise or jumps may hide a lower point from differences."""
        cost, choice = self._cost, self._choice
        if cost.differences is None or model.axes is None or self._context.is_late:
            return
        has_moved = cost.probed_at - model.cost > SLIGHT_JUMP * abs(model.cost)
        is_spent = abs(model.cost) <= _SPENT * (self._context.scale.first_cost - model.cost)
        if has_moved and not is_spent and not cost.jump:
            cost.jump, cost.probed_at = jump_nearby(cost.probe, model.iterate), model.cost
        last = model

        def sample(y: Array) -> tuple[Array, float] | None:
            point = last.retract(y - last.point)
            value = math.nan if point is None else cost.probe(point)
            return None if point is None or not math.isfinite(value) else (point, value)

        while (axes := last.axes) is not None and cost.needs_trend(last.optimality):
            search = TrendSearch(sample, (last.point, last.cost))
            trend = cost.adopt((yield from search.run(axes, cost.noise)))
            cost.differences.forget_distant_noise(trend.point, trend.cost)
            found = choice.precise(last, trend.point, trend.cost) or choice.restarted(last)
            yield found
            if found is None:
                return
            last = found

    def _verify_derivatives(self, model: StepModel) -> Models:
        """A source that proves wrong gives way to the next, which may be wrong too."""
        while not model.is_certified:
            here, scale = model.iterate, model.optimality.gradient_size
            is_right = self._cost.verify(here, scale)
            verify, x = here.constraints.verify, here.x
            is_right &= verify(x, here.multipliers, scale, here.residual[: x.size])
            if model.kkt_error > tolerances.ACCEPTABLE:  # a stall may be the fault of any row
                is_right &= verify(x, np.random.default_rng(1).uniform(1, 2, here.multipliers.size))
            if is_right or (found := self._choice.restarted(model)) is None:
                return
            yield (model := found)

    def _take_exact_hessians(self, model: StepModel) -> StepModel | None:
        return self._choice.restarted(model) if self._choice.hessians.is_optional else None

    def _restart_secant(self, model: StepModel) -> StepModel | None:
        """Noise in the differences can keep its curvature so high that the run only creeps."""
        secant, state = self._choice.hessians.secant, self._state
        is_creeping = state.cost_change <= tolerances.SIGNIFICANT * abs(model.cost)
        is_due = state.situation is Situation.STALLED or is_creeping
        has_learnt = secant is not None and secant.pair_count > 1
        return self._choice.restarted(model) if is_due and has_learnt else None

    def _rescale(self, model: StepModel) -> StepModel | None:
        """A variable that is far smaller than assumed passes for a vanishing gradient."""
        here, limits = model.iterate, model.iterate.problem.size_limits
        if (
            "rows" in limits
            and np.isfinite(limits["rows"]).any()
            and not model.has_collapsed_radius
        ):
            return None
        found = natural_sizes(Iterate(replace(here.problem, size_limits={}), here.x))
        there = here.with_size_limit("rows", found)
        if not max_norm(np.log10(there.sizes / here.sizes)) > 1:
            return None
        return self._choice.restarted(model, there)

    # Kinks

    def _pass_kink(self, model: StepModel) -> Models | None:
        if (kink := find_kink(model)) is None:
            return None
        self.diagnosis = kink
        return self._bundle_method(model, kink.kinked_rows)

    def _rule_out_kink(self, model: StepModel) -> Models | None:
        """Central differences average the two slopes of a kink, or take it for noise."""
        if model.is_certified:
            return None
        is_suspect = self._cost.differences is not None and not self._cost.jump
        self.diagnosis = find_kink(model, is_solution=True) if is_suspect else None
        return self._bundle_method(model) if self.diagnosis else None

    def _name_vanishing_gradient(self, model: StepModel) -> None:
        """Without multipliers the KKT error stays large, and no other remedy can help."""
        if model.kkt_error > tolerances.NOISIEST:
            self.diagnosis = vanishing_gradient(model.iterate)

    def _sample_gradients(self, model: StepModel) -> Models | None:
        """At the answer, rounding or poor multipliers can keep the KKT error up."""
        return None if self.diagnosis else self._bundle_method(model)

    def _bundle_method(self, model: StepModel, kinked_rows: Mask | None = None) -> Models:
        here = model.iterate
        is_small = here.x.size <= LARGEST_DENSE
        if is_small and here.problem.base.is_euclidean and not model.is_provisional:
            # A secant takes a kink of the cost for a huge curvature.
            hessians, is_of_cost = self._choice.hessians, self.diagnosis and kinked_rows is None
            metric = None if is_of_cost and hessians.secant else hessians.convex_matrix(here)
            method = BundleMethod(model, metric, kinked_rows)
            yield from method.run(self._choice.precise, has_kink=self.diagnosis is not None)

    # Stationary points that are no minima

    def _leave_ridge(self, model: StepModel) -> StepModel | None:
        """Look beside a kink that bends down, where the mean of two slopes may pass for zero."""
        if not (self._curvature_products and self._cost.may_be_on_ridge(model.point)):
            return None
        return leave_ridge(self._choice, model)

    def _test_curvature(self, model: StepModel) -> StepModel | None:
        self._is_flat = False
        if not self._curvature_products or (model.is_certified and self.diagnosis):
            return None
        low = self._choice.low_curvature(model, self._affordable_products(model))
        self._is_flat = bool(low.steps)
        return leave_stationary_point(self._choice, low)

    def _affordable_products(self, model: StepModel) -> int:
        """Where a product costs as much as a gradient, the test gets a small share of the run.

        A run that has hardly moved has learnt nothing of the curvature, and gets the whole test.
        """
        hessians, gradients = self._choice.hessians, self._context.counts.gradients
        is_by_differences, is_inherited = self._cost.gradient_is_expensive, hessians.is_inherited
        has_learnt = gradients > 3 or (is_inherited and not self._start.is_at(model.iterate))
        if not ((is_by_differences or hessians.secant) and has_learnt and model.point.size > 6):
            return self._curvature_products
        is_dear = is_by_differences or is_inherited
        share = max(2, gradients // 10) if is_dear else max(4, gradients // 4)
        return min(self._curvature_products, share)

    def _look_past_answer(self, model: StepModel) -> StepModel | None:
        state = self._state
        is_linear = state.step_size > tolerances.LINEAR_RATE * state.previous_step_size
        if not self._curvature_products or state.last_step is None or not is_linear:
            return None
        return look_past_answer(self._choice, model, *state.last_step)

    def _leave_first_bounds(self, model: StepModel) -> StepModel | None:
        """Go on from inside, if the start's bounds were never left and the point is degenerate.

        A start at zero hides every product of variables from the gradient and the Hessian.
        """
        here, bounds, first = model.iterate, model.iterate.constraints.bounds, self._first_point
        if not (bounds.has_curves and self._curvature_products) or self._start.earlier is not None:
            return None
        has_stayed = np.abs(here.x - first) <= tolerances.IDLE * here.variable_scale
        if not any_of(is_unseen := has_stayed & (bounds.slack(first) == 0) & bounds.bounded):
            return None
        duals = np.abs(here.residual[: here.x.size]) * here.variable_scale
        is_idle = any_of(is_unseen & (duals <= tolerances.IDLE * model.optimality.gradient_size))
        reached = np.count_nonzero(
            here.constraints.box.slack(here.w) <= tolerances.IDLE * here.scale
        )
        if not ((self._is_flat and is_idle) or (has_stayed.all() and reached > here.x.size)):
            return None
        self._first_point = np.full(here.x.size, np.nan)
        return self._choice.from_inside(model)

    def _return_to_lowest(self, model: StepModel) -> StepModel | None:
        """A barrier, or a new start inside, may climb out of a valley and end above it."""
        lowest = self._state.lowest
        size = max(self._context.scale.floor_at(model.cost), abs(model.cost))
        if model.cost - lowest.cost <= max(tolerances.ABOVE_MINIMUM * size, lowest.noise):
            return None
        return self._choice.precise(model, lowest.point, lowest.cost)
