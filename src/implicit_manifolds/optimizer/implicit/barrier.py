"""Steps for many inequalities: a primal-dual barrier method that stays on the manifold."""

import math
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from implicit_manifolds.common.arrays import Array, max_norm, zeros_like
from implicit_manifolds.common.caching import cached_property
from implicit_manifolds.derivatives.hessian import Hessian
from implicit_manifolds.geometry.curves import BoundSlacks
from implicit_manifolds.geometry.frame import PrimalDual, unit_frame
from implicit_manifolds.geometry.linearization import Linearization
from implicit_manifolds.linalg.kkt import InertiaCorrection, KktSolver
from implicit_manifolds.newton.primal_dual import (
    TO_BOUNDARY,
    Change,
    FiniteBounds,
    InteriorPoint,
    NewtonSystem,
    correct,
    longest_step,
)
from implicit_manifolds.optimizer.implicit.model import ConstrainedModel
from implicit_manifolds.optimizer.implicit.scaled_set import ScaledSet
from implicit_manifolds.optimizer.model import Step

# Shares of the cost's typical term at the start, and of the average slack * dual at each step.
_FIRST = 0.1
_LEAST = 1e-3
# Steps shorter than this scrape along the boundary, and μ rises to lift them off it.
_SCRAPING = 0.1
_LIFT = 3


class BarrierParameter:
    def __init__(self, typical: float) -> None:
        self.first = self.value = _FIRST * typical
        self.last_length = 1.0

    def update(self, point: InteriorPoint, probe: Change) -> Array:
        """Returns the probe's second-order term in slack * dual, for the step to make up for."""
        count, average = point.bound_slacks.size, point.complementarity
        primal = longest_step(point.bound_slacks, probe.bound_slacks, 1.0)
        dual = longest_step(point.duals, probe.duals, 1.0)
        reached = (point.bound_slacks + primal * probe.bound_slacks).dot(
            point.duals + dual * probe.duals
        ) / count
        share = max(min(reached / average, 1.0) ** 3, _LEAST)
        if max(primal, self.last_length) < _SCRAPING:
            share = _LIFT * max(1.0, min(self.value, self.first * count) / average)
        self.value = share * average
        return np.asarray(probe.bound_slacks * probe.duals * min(primal, dual))


@dataclass(frozen=True)
class Plan:
    """A step that stays inside the box, and the barrier function that it lowers."""

    change: Change
    length: float
    dual_length: float
    #: μ for each bound.
    targets: Array
    gradient: Array


class CentralPath:
    """One phase of barrier steps. `hessian` is the Lagrangian's."""

    def __init__(
        self,
        scaled_set: ScaledSet,
        solver: KktSolver,
        hessian: Callable[[PrimalDual], Hessian],
    ) -> None:
        system = scaled_set.system
        self.finite_bounds, self.context = FiniteBounds(system.box), scaled_set.context
        self._scaled_set, self._hessian = scaled_set, hessian
        self._newton = NewtonSystem(self.finite_bounds, system.variables, solver)
        self._is_equality = system.limits.fixed
        self._inertia = InertiaCorrection()
        self._parameter: BarrierParameter
        self._first_size, self._has_stepped = 1.0, False
        #: Steps that an inertia correction kept short: in a row, if there are bounds.
        self.short_steps = 0

    def begin(self, here: Linearization, gradient: Array, sample: Hessian) -> InteriorPoint:
        """Centred duals, and least-squares multipliers. `sample` has the Hessian's pattern."""
        slopes, bound_slacks = (
            np.abs(gradient) * here.variable_scale,
            self.finite_bounds.bound_slacks(here.w),
        )
        size = self._first_size = max_norm(slopes) or 1.0
        self._parameter = BarrierParameter(
            min(slopes.sum() / max(bound_slacks.size, 1) or 1.0, size)
        )
        duals = self._parameter.value / bound_slacks
        point = self.point(here, here.w, bound_slacks, duals, np.zeros(here.values.size))
        if not self._is_equality.any() or all(f.is_linear for f in here.system.functions):
            return point
        primal_dual = PrimalDual(here, gradient, point.multipliers)
        self._newton.load(point, Hessian(None, tuple(map(zeros_like, sample.matrices))), size)
        if self._newton.factorize(size) and (
            change := self._newton.step(primal_dual.residual, self._parameter.value)
        ):
            return self.point(
                here, here.w, bound_slacks, duals, point.multipliers + change.multipliers
            )
        return point

    def point(
        self, here: Linearization, w: Array, bound_slacks: Array, duals: Array, multipliers: Array
    ) -> InteriorPoint:
        """An inequality's multiplier is the dual of its bounds, and so has the right sign."""
        if bound_slacks.size:
            on_rows = -self.finite_bounds.dual_term(duals)[here.x.size :]
            multipliers = np.where(self._is_equality, multipliers, on_rows)
        return InteriorPoint(here, w, bound_slacks, duals, multipliers)

    def plan(self, point: InteriorPoint, primal_dual: PrimalDual) -> Plan | None:
        size = self._size(primal_dual)
        self._newton.load(point, self._hessian(primal_dual), size)
        for shift in self._inertia.trials(size):
            if self._newton.factorize(shift) and (plan := self._plan(point, primal_dual.residual)):
                return plan
            if self.context.is_late:
                break
        return None

    def retract(self, point: InteriorPoint, step: Array) -> tuple[Array, Array] | None:
        """x and its slacks, strictly inside the box."""
        here, system = point.here, point.here.system
        if not self._scaled_set.has_own_retraction:
            goal = np.maximum(0.1 * here.tolerance, here.noise)
            return correct(system, self._newton, point.w + step, goal, here.tolerance)
        frame, box = unit_frame(here), system.box
        tangent = step / np.where(frame.curves.speed > 0, frame.curves.speed, np.inf)
        if (x := self._scaled_set.retract(frame, frame.factorization.project(tangent))) is None:
            return None
        slack = system.limits.clip(system.values(x))
        is_inside = (box.slack(np.concatenate([x, slack]))[box.bounded_index] > 0).all()
        return (x, slack) if is_inside else None

    def learn(self, plan: Plan, kept: float) -> None:
        """The line search `kept` this share of the plan's step."""
        is_shifted, self._parameter.last_length = self._inertia.value > 0, kept * plan.length
        if self.finite_bounds.count:
            self.short_steps = (self.short_steps + 1) * (is_shifted and kept * plan.length >= 1)
        else:
            self.short_steps += is_shifted or kept < 1

    def is_convex(self, point: InteriorPoint, primal_dual: PrimalDual) -> bool:
        """Whether the inertia of the barrier's matrix shows that the point is no saddle."""
        if not self._newton.knows_inertia:
            return False
        size = self._size(primal_dual)
        if self._has_stepped and self._inertia.value <= 1e-8 * size:
            return True
        self._newton.load(point, self._hessian(primal_dual), size)
        return self._newton.factorize(1e-8 * size)

    def _size(self, primal_dual: PrimalDual) -> float:
        """Of the cost's terms, which do not vanish just because the gradient does."""
        slopes = primal_dual.euclidean_gradient * primal_dual.linearization.variable_scale
        return max(max_norm(slopes), 1e-3 * self._first_size)

    def _plan(self, point: InteriorPoint, residual: Array) -> Plan | None:
        finite_bounds, here, parameter, n = (
            self.finite_bounds,
            point.here,
            self._parameter,
            point.here.x.size,
        )
        self._has_stepped, second_order = True, None
        if finite_bounds.count:
            if (probe := self._newton.step(residual, 0.0, is_rough=True)) is None:
                return None
            second_order = parameter.update(point, probe)
        # No bound is asked for a slack that rounding would hide.
        noise = (
            np.concatenate([np.zeros(n), here.noise])[finite_bounds.index]
            + finite_bounds.resolution
        )
        targets = np.maximum(parameter.value, 4 * point.duals * noise)
        gradient = residual - finite_bounds.dual_term(targets / point.bound_slacks)
        gradient[finite_bounds.box.fixed] = 0.0
        change = (
            None if second_order is None else self._newton.step(residual, targets - second_order)
        )
        if change is None or not gradient.dot(change.w) < 0:
            change = self._newton.step(residual, targets)
        if change is None:
            return None
        share = max(TO_BOUNDARY, 1 - max(parameter.value / parameter.first, 1e-4))
        length = longest_step(point.bound_slacks, change.bound_slacks, share)
        return Plan(
            change, length, longest_step(point.duals, change.duals, share), targets, gradient
        )


@dataclass(frozen=True)
class _Trial:
    """A feasible point, with its slacks, at this share of the planned step."""

    x: Array
    w: Array
    bound_slacks: Array
    share: float


class BarrierModel(ConstrainedModel):
    """Vectors are changes of w = (x, s), and `gradient` is the barrier function's."""

    is_monotone, patience = False, 40

    def __init__(
        self, path: CentralPath, primal_dual: PrimalDual, interior: InteriorPoint, cost: float
    ) -> None:
        here = interior.here
        super().__init__(
            primal_dual, BoundSlacks(here.system.box, here.w, here.scale), cost, path.context
        )
        self.path, self._interior = path, interior
        self._trials: list[_Trial] = []
        # The iterations that a barrier method needs grow as the root of the number of bounds.
        self.patience = max(self.patience, math.isqrt(interior.duals.size) // 2)

    @cached_property
    def gradient(self) -> Array:
        return self.primal_dual.residual if self._plan is None else self._plan.gradient

    @cached_property
    def own_step(self) -> Step:
        plan = self._plan
        return Step(0 * self._interior.w if plan is None else plan.length * plan.change.w)

    def retract(self, step: Array) -> Array | None:
        here, whole = self._interior.here, self.own_step.vector
        share = 1.0 if step is whole else step.dot(whole) / whole.dot(whole)
        if share > 1 and here.system.box.excess(self._interior.w + step).any():
            return None
        if (found := self.path.retract(self._interior, step)) is None:
            return None
        w = np.concatenate(found)
        self._trials.append(_Trial(found[0], w, self.path.finite_bounds.bound_slacks(w), share))
        return found[0]

    def merit(self, point: Array, cost: float) -> float:
        """The barrier function, and the price of the rows' misses, relative to this point."""
        trial, interior, plan = self._trials[-1], self._interior, self._plan
        assert plan is not None
        miss = interior.here.system.values(point) - trial.w[point.size :]
        barrier = plan.targets.dot(np.log(trial.bound_slacks / interior.bound_slacks))
        return float(cost - barrier + interior.multipliers.dot(miss - interior.miss))

    def follow(self, there: Linearization) -> InteriorPoint | None:
        """The primal-dual point that goes with this point or a trial point; otherwise None."""
        old = self._interior
        if there.x is self.point:
            return self.path.point(there, old.w, old.bound_slacks, old.duals, old.multipliers)
        trial = next((each for each in self._trials if each.x is there.x), None)
        if trial is None or (plan := self._plan) is None:
            return None
        self.path.learn(plan, trial.share)
        duals = old.duals + plan.dual_length * plan.change.duals
        multipliers = old.multipliers + plan.dual_length * plan.change.multipliers
        return self.path.point(there, trial.w, trial.bound_slacks, duals, multipliers)

    @property
    def wasted_steps(self) -> int:
        """Shifted steps leave a saddle slowly, where the curves follow its negative curvature."""
        return 10 * self.path.short_steps * (self.context.steps == "auto")

    @property
    def is_convex(self) -> bool:
        return self.path.is_convex(self._interior, self.primal_dual)

    @cached_property
    def _plan(self) -> Plan | None:
        return self.path.plan(self._interior, self.primal_dual)
