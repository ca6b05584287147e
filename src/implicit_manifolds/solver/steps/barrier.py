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

# The first μ is this share of the cost's typical term, so that the barrier does not swamp the cost.
_FIRST_SHARE = 0.1
# μ is at least this share of the mean slack * dual, so that a step stays near the central path.
_LEAST_CENTRING = 1e-3
# Steps shorter than this scrape along the boundary.
_SCRAPING = 0.1
# μ then rises by this factor, to lift them off it.
_LIFT = 3
# The least slack, for its scale, from which the barrier begins, unless phase 1 could do no better.
_WELL_INSIDE = 1e-4
# An entry that is this small in a random tangent vector cannot move.
_IMMOBILE = 1e-7
# A step that an inertia correction kept short uses up the patience of this many others.
_SHORT_STEP_WEIGHT = 10


def barrier_box(iterate: Iterate, *, is_inside: bool = False) -> Box | None:
    """Return the limits that the barrier keeps off, or None if it cannot begin this near to one.

    If the point `is_inside`, phase 1 has left it all the room that the set has. A limit at which
    the equalities hold an entry needs no barrier, and would leave the set no interior.
    """
    box = iterate.constraints.box
    room = np.where(box.bounded, box.slack(iterate.w) / (iterate.scale + TINY), np.inf)
    if not (is_cramped := room <= _WELL_INSIDE).any():
        return box
    if not is_inside:
        return None
    tangent = iterate.factorize(iterate.scale).split(
        np.random.default_rng(0).normal(size=room.size)
    )[0]
    is_implied = is_cramped & (np.abs(tangent) <= _IMMOBILE)
    if (room[~is_implied] <= 0).any():
        return None
    return Box(np.where(is_implied, -np.inf, box.lower), np.where(is_implied, np.inf, box.upper))


class BarrierParameter:
    """The barrier's weight μ, by Mehrotra's rule. `typical` is the size of a term of the cost."""

    def __init__(self, typical: float) -> None:
        self.first = self.value = _FIRST_SHARE * typical
        self.last_length = 1.0

    def update(self, point: InteriorPoint, predictor: Change) -> Array:
        """Set μ = σ m, where m is the mean slack * dual and σ = (m after the predictor / m)³.

        The `predictor` is the Newton step for μ = 0. Return its second-order term Δslack * Δdual,
        scaled by its length, for the corrector to make up for.
        """
        count, average = point.bound_slacks.size, point.complementarity
        primal_length = longest_step(point.bound_slacks, predictor.bound_slacks, 1.0)
        dual_length = longest_step(point.duals, predictor.duals, 1.0)
        reached = (point.bound_slacks + primal_length * predictor.bound_slacks).dot(
            point.duals + dual_length * predictor.duals
        ) / count
        centring = max(min(reached / average, 1.0) ** 3, _LEAST_CENTRING)
        if max(primal_length, self.last_length) < _SCRAPING:
            centring = _LIFT * max(1.0, min(self.value, self.first * count) / average)
        self.value = centring * average
        return np.asarray(
            predictor.bound_slacks * predictor.duals * min(primal_length, dual_length)
        )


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
    """One phase of barrier steps, which lower f - Σ μᵢ log(slackᵢ) as μ falls.

    `hessian` gives the Lagrangian's Hessian at an iterate.
    """

    def __init__(
        self,
        iterate: Iterate,
        box: Box,
        context: Context,
        solver: KktSolver,
        hessian: Callable[[Iterate], Hessian],
    ) -> None:
        constraints = iterate.constraints
        self.finite_bounds, self.context = FiniteBounds(box), context
        self._hessian = hessian
        self._newton = NewtonSystem(self.finite_bounds, constraints.variables, solver)
        self._is_equality = constraints.limits.fixed
        self._inertia = InertiaCorrection()
        self._parameter: BarrierParameter
        self._first_size, self._has_stepped = 1.0, False
        #: With bounds, the full steps in a row that needed an inertia correction. Without, all
        #: the steps that needed one or that the line search shortened.
        self.short_steps = 0

    def begin(self, iterate: Iterate, sample: Hessian) -> "BarrierModel":
        """Return the first model, with duals μ / slack and least-squares multipliers.

        `sample` is any Hessian with the Lagrangian's pattern.
        """
        slopes = np.abs(iterate.gradient) * iterate.variable_scale
        w, bound_slacks = iterate.w, self.finite_bounds.bound_slacks(iterate.w)
        size = self._first_size = max_norm(slopes) or 1.0
        self._parameter = BarrierParameter(
            min(slopes.sum() / max(bound_slacks.size, 1) or 1.0, size)
        )
        duals = self._parameter.value / bound_slacks
        point = self.point(iterate, w, bound_slacks, duals, np.zeros(iterate.constraints.rows))
        if self._is_equality.any() and not all(
            f.given.is_linear for f in iterate.constraints.functions
        ):
            self._newton.load(point, Hessian(None, tuple(map(zeros_like, sample.matrices))), size)
            if self._newton.factorize(size) and (
                change := self._newton.step(point.iterate.residual, self._parameter.value)
            ):
                multipliers = point.iterate.multipliers + change.multipliers
                point = self.point(iterate, w, bound_slacks, duals, multipliers)
        return BarrierModel(self, point)

    def point(
        self, iterate: Iterate, w: Array, bound_slacks: Array, duals: Array, multipliers: Array
    ) -> InteriorPoint:
        """Build an interior point, with each inequality's multiplier taken from its bounds' duals.

        That gives the multiplier the right sign.
        """
        if bound_slacks.size:
            on_rows = -self.finite_bounds.dual_term(duals)[iterate.x.size :]
            multipliers = np.where(self._is_equality, multipliers, on_rows)
        return InteriorPoint(iterate.with_multipliers(multipliers), w, bound_slacks, duals)

    def plan(self, point: InteriorPoint) -> Plan | None:
        """Return the Newton step, at the first trial shift δ that corrects the inertia, or None."""
        size = self._size(point.iterate)
        self._newton.load(point, self._hessian(point.iterate), size)
        for shift in self._inertia.trials(size):
            if self._newton.factorize(shift) and (plan := self._plan(point)):
                return plan
            if self.context.is_late:
                break
        return None

    def retract(self, point: InteriorPoint, step: Array) -> tuple[Array, Array] | None:
        """Return x and its slacks after a step, on the set and strictly inside the box, or None."""
        iterate, constraints = point.iterate, point.iterate.constraints
        if iterate.problem.hooks.retraction is None:
            # A miss that exceeds its row's slack would let the run live off the tolerance.
            limits, slacks = constraints.limits, (point.w + step)[iterate.x.size :]
            room = np.where(limits.fixed, np.inf, limits.slack(slacks))
            goal = np.maximum(0.1 * np.minimum(iterate.tolerance, room), iterate.noise)
            return land(iterate, self._newton, point.w + step, goal)
        space, box = TangentSpace.of_manifold(iterate), self.finite_bounds.box
        speed = space.curves.speed
        tangent = step[: speed.size] / np.where(speed > 0, speed, np.inf)
        if (x := retract(space, space.project_roughly(tangent))) is None:
            return None
        slack = constraints.limits.clip(constraints.values(x))
        is_inside = (box.slack(np.concatenate([x, slack]))[box.bounded_index] > 0).all()
        return (x, slack) if is_inside else None

    def learn(self, plan: Plan, kept: float) -> None:
        """Record that the line search `kept` this share of the plan's step."""
        is_shifted = self._inertia.value > 0
        length = kept * plan.length
        self._parameter.last_length = length
        if self.finite_bounds.count:
            self.short_steps = self.short_steps + 1 if is_shifted and length >= 1 else 0
        elif is_shifted or kept < 1:
            self.short_steps += 1

    def is_convex(self, point: InteriorPoint) -> bool:
        """Whether the inertia of the barrier's matrix shows that the point is no saddle."""
        if not self._newton.knows_inertia:
            return False
        size = self._size(point.iterate)
        if self._has_stepped and self._inertia.value <= 1e-8 * size:
            return True
        self._newton.load(point, self._hessian(point.iterate), size)
        return self._newton.factorize(1e-8 * size)

    def _size(self, iterate: Iterate) -> float:
        """Return the size of the cost's terms, which need not vanish where the gradient does."""
        slopes = iterate.gradient * iterate.variable_scale
        return max(max_norm(slopes), 1e-3 * self._first_size)

    def _plan(self, point: InteriorPoint) -> Plan | None:
        """Take Mehrotra's predictor and corrector with the present factors.

        The second-order term is dropped if the step would not descend with it.
        """
        finite_bounds, iterate, parameter = self.finite_bounds, point.iterate, self._parameter
        n, residual = iterate.x.size, iterate.residual
        self._has_stepped = True
        second_order = None
        if finite_bounds.count:
            if (predictor := self._newton.step(residual, 0.0, is_rough=True)) is None:
                return None
            second_order = parameter.update(point, predictor)
        # No bound is asked for a slack that rounding would hide.
        noise = (
            np.concatenate([np.zeros(n), iterate.noise])[finite_bounds.index]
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
        dual_length = longest_step(point.duals, change.duals, share)
        return Plan(change, length, dual_length, targets, gradient)


@dataclass(frozen=True)
class _Trial:
    """A feasible point, with its slacks, at this share of the planned step."""

    x: Array
    w: Array
    bound_slacks: Array
    share: float


class BarrierModel(StepModel):
    """A barrier step. Vectors are changes of w = (x, s); `gradient` is the barrier function's."""

    is_monotone = False
    is_provisional = True
    patience = 40

    def __init__(self, path: CentralPath, interior: InteriorPoint) -> None:
        super().__init__(interior.iterate, path.context)
        self.path, self._interior = path, interior
        self._trials: list[_Trial] = []
        # The iterations that a barrier method needs grow as the root of the number of bounds.
        self.patience = max(self.patience, math.isqrt(interior.duals.size) // 2)

    @cached_property
    def gradient(self) -> Array:  # type: ignore[override]
        return self.iterate.residual if self._plan is None else self._plan.gradient

    def steps(self) -> Iterator[Step]:
        if self._plan is not None:
            yield Step(self._full_step)

    def retract(self, step: Array) -> Array | None:
        full = self._full_step
        share = 1.0 if step is full else step.dot(full) / full.dot(full)
        if share > 1 and self.path.finite_bounds.box.excess(self._interior.w + step).any():
            return None
        if (landed := self.path.retract(self._interior, step)) is None:
            return None
        w = np.concatenate(landed)
        self._trials.append(_Trial(landed[0], w, self.path.finite_bounds.bound_slacks(w), share))
        return landed[0]

    def merit(self, point: Array, cost: float) -> float:
        """Return f - Σ μᵢ log(slackᵢ / slackᵢ⁰) + λ·(miss - miss⁰), where miss = g(x) - s.

        A superscript 0 marks a value at this model's own point.
        """
        trial, interior, plan = self._trials[-1], self._interior, self._plan
        assert plan is not None
        miss = interior.iterate.constraints.values(point) - trial.w[point.size :]
        barrier = plan.targets.dot(np.log(trial.bound_slacks / interior.bound_slacks))
        return float(cost - barrier + self.iterate.multipliers.dot(miss - interior.miss))

    def successor(self, next_iterate: Iterate) -> StepModel | None:
        """Return the path's model at this point or at one of its trial points, and else None."""
        old, path, multipliers = self._interior, self.path, self.iterate.multipliers
        if next_iterate.x is self.point:
            return BarrierModel(
                path, path.point(next_iterate, old.w, old.bound_slacks, old.duals, multipliers)
            )
        trial = next((tried for tried in self._trials if tried.x is next_iterate.x), None)
        if trial is None or (plan := self._plan) is None:
            return None
        path.learn(plan, trial.share)
        duals = old.duals + plan.dual_length * plan.change.duals
        multipliers = multipliers + plan.dual_length * plan.change.multipliers
        return BarrierModel(
            path, path.point(next_iterate, trial.w, trial.bound_slacks, duals, multipliers)
        )

    def low_curvature(self, max_products: int) -> LowCurvature | None:
        return LowCurvature(self, []) if self.path.is_convex(self._interior) else None

    @property
    def wasted_steps(self) -> int:
        """The short steps, weighted so that four use up the patience and the curves take over.

        Shifted steps leave a saddle slowly, whereas the curves follow its negative curvature.
        """
        may_hand_over = self.context.steps == "auto"
        return _SHORT_STEP_WEIGHT * self.path.short_steps if may_hand_over else 0

    @cached_property
    def _plan(self) -> Plan | None:
        return self.path.plan(self._interior)

    @cached_property
    def _full_step(self) -> Array:
        assert self._plan is not None
        return self._plan.length * self._plan.change.w
