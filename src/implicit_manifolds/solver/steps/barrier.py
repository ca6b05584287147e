"""Steps for many inequalities: a primal-dual barrier method that stays on the manifold."""

import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass

import numpy as np

from implicit_manifolds.common.arrays import TINY, Array, max_norm, zeros_like
from implicit_manifolds.common.caching import cached_property
from implicit_manifolds.common.intervals import Box
from implicit_manifolds.geometry.retractions import retract
from implicit_manifolds.geometry.tangent_space import TangentSpace
from implicit_manifolds.linalg.hessian import Hessian
from implicit_manifolds.linalg.kkt import InertiaCorrection, KktSolver
from implicit_manifolds.problem.iterate import Iterate
from implicit_manifolds.solver.steps.context import Context
from implicit_manifolds.solver.steps.model import LowCurvature, Step, StepModel
from implicit_manifolds.solver.subproblems.primal_dual import (
    TO_BOUNDARY,
    Change,
    FiniteBounds,
    InteriorPoint,
    NewtonSystem,
    land,
    longest_step,
)

# Shares of the cost's typical term at the start, and of the average slack * dual at each step.
_FIRST = 0.1
_LEAST = 1e-3
# Steps shorter than this scrape along the boundary, and μ rises to lift them off it.
_SCRAPING = 0.1
_LIFT = 3
# The least slack, for its scale, from which the barrier begins, unless phase 1 could do no better.
_WELL_INSIDE = 1e-4
# An entry that is this small in a random tangent vector cannot move.
_IMMOBILE = 1e-7


def barrier_box(here: Iterate, *, is_inside: bool = False) -> Box | None:
    """Return the limits that the barrier keeps off, or None if it cannot begin this near to one.

    If the point `is_inside`, phase 1 has left it all the room that the set has. A limit at which
    the equalities hold an entry needs no barrier, and would leave the set no interior.
    """
    box = here.constraints.box
    room = np.where(box.bounded, box.slack(here.w) / (here.scale + TINY), np.inf)
    if not (is_cramped := room <= _WELL_INSIDE).any():
        return box
    if not is_inside:
        return None
    tangent = here.factorize(here.scale).split(np.random.default_rng(0).normal(size=room.size))[0]
    is_implied = is_cramped & (np.abs(tangent) <= _IMMOBILE)
    if (room[~is_implied] <= 0).any():
        return None
    return Box(np.where(is_implied, -np.inf, box.lower), np.where(is_implied, np.inf, box.upper))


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
        here: Iterate,
        box: Box,
        context: Context,
        solver: KktSolver,
        hessian: Callable[[Iterate], Hessian],
    ) -> None:
        constraints = here.constraints
        self.finite_bounds, self.context = FiniteBounds(box), context
        self._hessian = hessian
        self._newton = NewtonSystem(self.finite_bounds, constraints.variables, solver)
        self._is_equality = constraints.limits.fixed
        self._inertia = InertiaCorrection()
        self._parameter: BarrierParameter
        self._first_size, self._has_stepped = 1.0, False
        #: Steps that an inertia correction kept short: in a row, if there are bounds.
        self.short_steps = 0

    def begin(self, here: Iterate, sample: Hessian) -> "BarrierModel":
        """Centre the duals, and fit the multipliers. `sample` has the Hessian's pattern."""
        slopes = np.abs(here.gradient) * here.variable_scale
        w, bound_slacks = here.w, self.finite_bounds.bound_slacks(here.w)
        size = self._first_size = max_norm(slopes) or 1.0
        self._parameter = BarrierParameter(
            min(slopes.sum() / max(bound_slacks.size, 1) or 1.0, size)
        )
        duals = self._parameter.value / bound_slacks
        point = self.point(here, w, bound_slacks, duals, np.zeros(here.constraints.rows))
        if self._is_equality.any() and not all(
            f.given.is_linear for f in here.constraints.functions
        ):
            self._newton.load(point, Hessian(None, tuple(map(zeros_like, sample.matrices))), size)
            if self._newton.factorize(size) and (
                change := self._newton.step(point.here.residual, self._parameter.value)
            ):
                multipliers = point.here.multipliers + change.multipliers
                point = self.point(here, w, bound_slacks, duals, multipliers)
        return BarrierModel(self, point)

    def point(
        self, here: Iterate, w: Array, bound_slacks: Array, duals: Array, multipliers: Array
    ) -> InteriorPoint:
        """An inequality's multiplier is the dual of its bounds, and so has the right sign."""
        if bound_slacks.size:
            on_rows = -self.finite_bounds.dual_term(duals)[here.x.size :]
            multipliers = np.where(self._is_equality, multipliers, on_rows)
        return InteriorPoint(here.with_multipliers(multipliers), w, bound_slacks, duals)

    def plan(self, point: InteriorPoint) -> Plan | None:
        size = self._size(point.here)
        self._newton.load(point, self._hessian(point.here), size)
        for shift in self._inertia.trials(size):
            if self._newton.factorize(shift) and (plan := self._plan(point)):
                return plan
            if self.context.is_late:
                break
        return None

    def retract(self, point: InteriorPoint, step: Array) -> tuple[Array, Array] | None:
        """Return x and its slacks, strictly inside the box."""
        here, constraints = point.here, point.here.constraints
        if here.problem.hooks.retraction is None:
            # A miss that exceeds its row's slack would let the run live off the tolerance.
            limits, slacks = constraints.limits, (point.w + step)[here.x.size :]
            room = np.where(limits.fixed, np.inf, limits.slack(slacks))
            goal = np.maximum(0.1 * np.minimum(here.tolerance, room), here.noise)
            return land(here, self._newton, point.w + step, goal)
        space, box = TangentSpace.of_manifold(here), self.finite_bounds.box
        speed = space.curves.speed
        tangent = step[: speed.size] / np.where(speed > 0, speed, np.inf)
        if (x := retract(space, space.project_roughly(tangent))) is None:
            return None
        slack = constraints.limits.clip(constraints.values(x))
        is_inside = (box.slack(np.concatenate([x, slack]))[box.bounded_index] > 0).all()
        return (x, slack) if is_inside else None

    def learn(self, plan: Plan, kept: float) -> None:
        """The line search `kept` this share of the plan's step."""
        is_shifted, self._parameter.last_length = self._inertia.value > 0, kept * plan.length
        if self.finite_bounds.count:
            self.short_steps = (self.short_steps + 1) * (is_shifted and kept * plan.length >= 1)
        else:
            self.short_steps += is_shifted or kept < 1

    def is_convex(self, point: InteriorPoint) -> bool:
        """Whether the inertia of the barrier's matrix shows that the point is no saddle."""
        if not self._newton.knows_inertia:
            return False
        size = self._size(point.here)
        if self._has_stepped and self._inertia.value <= 1e-8 * size:
            return True
        self._newton.load(point, self._hessian(point.here), size)
        return self._newton.factorize(1e-8 * size)

    def _size(self, here: Iterate) -> float:
        """Return the size of the cost's terms, which need not vanish where the gradient does."""
        slopes = here.gradient * here.variable_scale
        return max(max_norm(slopes), 1e-3 * self._first_size)

    def _plan(self, point: InteriorPoint) -> Plan | None:
        finite_bounds, here, parameter = self.finite_bounds, point.here, self._parameter
        n, residual = here.x.size, here.residual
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


class BarrierModel(StepModel):
    """Vectors are changes of w = (x, s), and `gradient` is the barrier function's."""

    is_monotone, is_provisional, patience = False, True, 40

    def __init__(self, path: CentralPath, interior: InteriorPoint) -> None:
        super().__init__(interior.here, path.context)
        self.path, self._interior = path, interior
        self._trials: list[_Trial] = []
        # The iterations that a barrier method needs grow as the root of the number of bounds.
        self.patience = max(self.patience, math.isqrt(interior.duals.size) // 2)

    @cached_property
    def gradient(self) -> Array:  # type: ignore[override]
        return self.iterate.residual if self._plan is None else self._plan.gradient

    def steps(self) -> Iterator[Step]:
        if self._plan is not None:
            yield Step(self._whole_step)

    def retract(self, step: Array) -> Array | None:
        whole = self._whole_step
        share = 1.0 if step is whole else step.dot(whole) / whole.dot(whole)
        if share > 1 and self.path.finite_bounds.box.excess(self._interior.w + step).any():
            return None
        if (found := self.path.retract(self._interior, step)) is None:
            return None
        w = np.concatenate(found)
        self._trials.append(_Trial(found[0], w, self.path.finite_bounds.bound_slacks(w), share))
        return found[0]

    def merit(self, point: Array, cost: float) -> float:
        """Return the barrier function plus the price of the rows' misses, relative to here."""
        trial, interior, plan = self._trials[-1], self._interior, self._plan
        assert plan is not None
        miss = interior.here.constraints.values(point) - trial.w[point.size :]
        barrier = plan.targets.dot(np.log(trial.bound_slacks / interior.bound_slacks))
        return float(cost - barrier + self.iterate.multipliers.dot(miss - interior.miss))

    def successor(self, there: Iterate) -> StepModel | None:
        """The path goes on from this point and from its trial points, but from no other."""
        old, path, multipliers = self._interior, self.path, self.iterate.multipliers
        if there.x is self.point:
            return BarrierModel(
                path, path.point(there, old.w, old.bound_slacks, old.duals, multipliers)
            )
        trial = next((each for each in self._trials if each.x is there.x), None)
        if trial is None or (plan := self._plan) is None:
            return None
        path.learn(plan, trial.share)
        duals = old.duals + plan.dual_length * plan.change.duals
        multipliers = multipliers + plan.dual_length * plan.change.multipliers
        return BarrierModel(
            path, path.point(there, trial.w, trial.bound_slacks, duals, multipliers)
        )

    def low_curvature(self, max_products: int) -> LowCurvature | None:
        return LowCurvature(self, []) if self.path.is_convex(self._interior) else None

    @property
    def wasted_steps(self) -> int:
        """Shifted steps leave a saddle slowly, where the curves follow its negative curvature."""
        return 10 * self.path.short_steps * (self.context.steps == "auto")

    @cached_property
    def _plan(self) -> Plan | None:
        return self.path.plan(self._interior)

    @cached_property
    def _whole_step(self) -> Array:
        assert self._plan is not None
        return self._plan.length * self._plan.change.w
