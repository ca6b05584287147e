"""One attempt of phase 1 by primal-dual steps: towards g(x) = s, held off the bounds by a barrier.

Each step lowers penalty |g - s|² / 2 + Σ log(1 + cap / slack), with the penalty raised as the miss
falls. The barrier levels off past a slack of `cap`, so it drives no entry away without end.
"""

import math
from dataclasses import dataclass

import numpy as np

from implicit_manifolds.common.arrays import TINY, Array, norm
from implicit_manifolds.linalg.hessian import Hessian, HessianRecovery
from implicit_manifolds.linalg.kkt import InertiaCorrection
from implicit_manifolds.problem.iterate import Iterate
from implicit_manifolds.problem.problem import Problem
from implicit_manifolds.solver.phase_one.monitor import Monitor
from implicit_manifolds.solver.subproblems.kkt_choice import choose_kkt
from implicit_manifolds.solver.subproblems.primal_dual import (
    TO_BOUNDARY,
    Change,
    FiniteBounds,
    InteriorPoint,
    NewtonSystem,
    land,
    longest_step,
)

_MAX_ITERATIONS = 200
# An attempt is stuck once this many steps have gained less than a tenth.
_WINDOW = 10
# At first, the penalty on the violation weighs this many times as much as the barrier.
_URGENCY = 100.0
# A cautious attempt's urgency never exceeds this.
_CAUTIOUS_URGENCY = 0.3
# Moving a variable by its size costs as much as the barrier of this many bounds.
_INERTIA = 10.0
# The rows' own curvature is used once the line search has cut this many steps.
_CUTS = 2
# A step that a few bounds block is first tried this many times as far, and clipped.
_REACH = 100
# The square of a larger violation would overflow.
_HOPELESS = 1e100


@dataclass(frozen=True)
class Strategy:
    """How an attempt treats the bounds, the rows and the variables' sizes."""

    #: How far off the bounds it starts, as a share of each variable's size.
    push: float = 0.01
    #: Whether each row is measured against its slopes.
    scales_rows: bool = True
    #: Whether large variables move further than small ones.
    is_relative: bool = True
    #: Unbounded variables move this many times more freely, and the others as much less.
    lead_of_unbounded: float = 1.0
    #: Whether the variables' units are estimated from the Jacobian, which is a guess.
    estimates_units: bool = False
    #: Whether its steps stay short, so that they follow the steepest descent of the violation.
    is_cautious: bool = False


@dataclass(frozen=True)
class Outcome:
    """A feasible point, or else the least infeasible one that was reached."""

    x: Array
    is_feasible: bool


def attempt(problem: Problem, x: Array, monitor: Monitor, strategy: Strategy) -> Outcome:
    x = problem.constraints.bounds.push_inside(
        x, np.maximum(np.abs(x), problem.units), strategy.push
    )
    if not (here := _iterate(problem, x, strategy)).is_finite:
        return Outcome(x, is_feasible=False)
    monitor.begin(here)
    begun = _Attempt(here, monitor, strategy)
    del here  # or its Jacobian would be held throughout
    return begun.run()


def _iterate(problem: Problem, x: Array, strategy: Strategy) -> Iterate:
    here, lead = Iterate(problem, x, is_rough=True), strategy.lead_of_unbounded
    if strategy.is_relative and lead == 1:
        return here
    sizes = here.sizes if strategy.is_relative else problem.units
    sizes = sizes * np.where(problem.constraints.bounds.bounded, 1 / lead, lead)
    return here.with_sizes(problem.base.filled(sizes, 1.0))


class _Attempt:
    def __init__(self, here: Iterate, monitor: Monitor, strategy: Strategy) -> None:
        self._largest_unit, self._strategy = np.inf if strategy.scales_rows else 1.0, strategy
        self._problem, self._constraints, self._monitor = here.problem, here.constraints, monitor
        self._finite_bounds, limits = FiniteBounds(here.constraints.box), here.constraints.limits
        unit = np.maximum(here.row_scale, 1e-8 * limits.excess(here.values))
        self._unit = np.minimum(np.where(unit > 0, unit, 1.0), self._largest_unit)
        w = np.concatenate([here.x, limits.push_inside(here.values, self._unit)])
        scale = np.concatenate([here.variable_scale, np.minimum(self._unit, limits.width)])
        bound_slacks, self._cap = (
            self._finite_bounds.bound_slacks(w),
            scale[self._finite_bounds.index],
        )
        self._multipliers = np.zeros(here.values.size)
        self._point = InteriorPoint(
            here, w, bound_slacks, self._weights(bound_slacks) / bound_slacks
        )
        self._newton: NewtonSystem | None = None
        self._recovery: HessianRecovery | None = None
        self._urgency, self._caution, self._cuts = _URGENCY, 1.0, 0
        self._most_urgency = _CAUTIOUS_URGENCY if strategy.is_cautious else math.inf
        self._inertia = InertiaCorrection()

    def run(self) -> Outcome:
        gains: list[float] = []
        while not self._has_arrived() and len(gains) < _MAX_ITERATIONS:
            if self._monitor.is_spent or self._problem.is_late:
                return Outcome(self._point.here.x, self._point.here.is_feasible)
            if len(gains) >= _WINDOW and math.prod(gains[-_WINDOW:]) > 0.9:
                break
            self._unit = np.maximum(self._point.here.row_scale, 0.1 * self._unit)
            self._unit = np.minimum(self._unit, self._largest_unit)
            if not (error := norm(self._point.miss / self._unit)) < _HOPELESS:
                break
            penalty = (
                min(self._urgency, self._most_urgency)
                * (self._finite_bounds.count + self._constraints.rows)
                / (error**2 + TINY)
            )
            if (change := self._step(penalty)) is None:
                break
            length = longest_step(self._point.bound_slacks, change.bound_slacks, TO_BOUNDARY)
            is_close = norm(change.multipliers * self._unit) / penalty < 0.01 * error < 0.01
            if length == 1 and is_close and (x := self._landing(change)) is not None:
                return Outcome(x, is_feasible=True)
            if not self._advance(change, length, penalty):
                break
            gains.append(norm(self._point.miss / self._unit) / error)
            self._monitor.record(self._point.here)
        here = self._point.here
        self._monitor.has_stalled |= not here.is_feasible
        return Outcome(here.x, here.is_feasible)

    def _has_arrived(self) -> bool:
        here = self._point.here
        room = self._constraints.limits.towards(self._point.w[here.x.size :], 0.5)
        return bool((room.excess(here.values) <= here.rounding).all())

    def _weights(self, bound_slacks: Array) -> Array:
        return np.asarray(self._cap / (bound_slacks + self._cap))

    def _step(self, penalty: float) -> Change | None:
        point, hessian = self._point, self._hessian()
        if self._newton is None:
            solver = choose_kkt(point.here, hessian).solver
            self._newton = NewtonSystem(self._finite_bounds, point.here.x.size, solver)
        least = _INERTIA * min(1.0, penalty) * self._caution
        self._newton.load(point, hessian, least, self._unit**2 / penalty)
        for shift in self._inertia.trials(8e4 * least):
            # Without curvature the matrix is convex, whatever rounding makes of its pivots.
            is_convex = self._newton.factorize(least + shift) or self._recovery is None
            targets = self._weights(point.bound_slacks)
            if is_convex and (change := self._newton.step(np.zeros(point.w.size), targets)):
                return change
            if self._problem.is_late:
                break
        return None

    def _hessian(self) -> Hessian:
        """Gauss-Newton's steps zigzag along a narrow tube, of whose walls they know nothing."""
        here = self._point.here
        if (
            self._cuts < _CUTS
            or any(function.slopes.is_expensive for function in self._constraints.functions)
            or not self._problem.base.under_rows.is_euclidean
        ):
            return Hessian()
        if self._recovery is None:
            self._recovery, self._newton = (
                HessianRecovery(here.x.size, self._problem.deadline),
                None,
            )
        return self._recovery(self._constraints.hessian(here.x, self._multipliers))

    def _landing(self, change: Change) -> Array | None:
        assert self._newton is not None
        here, w = self._point.here, self._point.w + change.w
        found = land(here, self._newton, w, here.rounding)
        return None if found is None else found[0]

    def _advance(self, change: Change, longest: float, penalty: float) -> bool:
        point, box = self._point, self._constraints.box
        length, inner = min(1.0, _REACH * longest), box.towards(point.w, 0.1)
        merit = self._merit(point.miss, point.bound_slacks, penalty)
        while length > 1e-6 * longest:
            w = (inner if length > longest else box).clip(point.w + length * change.w)
            x = point.here.base_under_rows.end_of_step(w[: point.here.x.size].copy())
            slack = w[x.size :]
            values = self._constraints.values(x)
            # A slack follows its row wherever that keeps it well inside.
            np.copyto(
                slack,
                values,
                where=self._constraints.limits.towards(slack, 0.5).excess(values) == 0,
            )
            if (
                self._merit(
                    values - slack, bound_slacks := self._finite_bounds.bound_slacks(w), penalty
                )
                < merit
            ):
                break
            length = max(length / 2, longest) if length > longest else length / 2
        else:
            return False
        if not (there := _iterate(self._problem, x, self._strategy)).is_finite:
            return False
        self._learn(length, longest)
        self._multipliers = self._multipliers + length * (change.multipliers - self._multipliers)
        duals = point.duals + longest_step(point.duals, change.duals, TO_BOUNDARY) * change.duals
        w[: x.size] = x
        self._point = InteriorPoint(there, w, bound_slacks, duals)
        return True

    def _merit(self, miss: Array, bound_slacks: Array, penalty: float) -> float:
        return penalty * norm(miss / self._unit) ** 2 / 2 + float(
            np.log1p(self._cap / bound_slacks).sum()
        )

    def _learn(self, length: float, longest: float) -> None:
        """Curvature that cuts a step calls for damping, and bounds that cut it for centring."""
        if length < longest:
            self._caution, self._cuts = 10 * self._caution, self._cuts + 1
            return
        self._caution = max(0.3 * self._caution, 1.0)
        if longest == 1:
            self._urgency *= 3
        elif longest < 0.1:
            self._urgency = max(0.3 * self._urgency, 1.0)
