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
_DAMPING = 10.0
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
    """Take primal-dual steps from x, until they reach the set or stop gaining."""
    x = problem.constraints.bounds.push_inside(
        x, np.maximum(np.abs(x), problem.units), strategy.push
    )
    iterate = _iterate(problem, x, strategy)
    if not iterate.is_finite:
        return Outcome(x, is_feasible=False)
    monitor.begin(iterate)
    steps = _Attempt(iterate, monitor, strategy)
    del iterate  # or its Jacobian would be held throughout
    return steps.run()


def _iterate(problem: Problem, x: Array, strategy: Strategy) -> Iterate:
    """Return the iterate at x, with the variables' sizes that the strategy asks for."""
    iterate = Iterate(problem, x, is_rough=True)
    lead = strategy.lead_of_unbounded
    if strategy.is_relative and lead == 1:
        return iterate
    sizes = iterate.sizes if strategy.is_relative else problem.units
    sizes = sizes * np.where(problem.constraints.bounds.bounded, 1 / lead, lead)
    return iterate.with_sizes(problem.base.filled(sizes, 1.0))


class _Attempt:
    """The state of one attempt, in w = (x, s). Each row's miss g − s is measured in its `_unit`."""

    def __init__(self, iterate: Iterate, monitor: Monitor, strategy: Strategy) -> None:
        self._problem, self._constraints = iterate.problem, iterate.constraints
        self._monitor, self._strategy = monitor, strategy
        self._largest_unit = np.inf if strategy.scales_rows else 1.0
        self._finite_bounds = FiniteBounds(iterate.constraints.box)
        limits = iterate.constraints.limits
        unit = np.maximum(iterate.row_scale, 1e-8 * limits.excess(iterate.values))
        self._unit = np.minimum(np.where(unit > 0, unit, 1.0), self._largest_unit)
        w = np.concatenate([iterate.x, limits.push_inside(iterate.values, self._unit)])
        scale = np.concatenate([iterate.variable_scale, np.minimum(self._unit, limits.width)])
        bound_slacks = self._finite_bounds.bound_slacks(w)
        self._cap = scale[self._finite_bounds.index]
        self._multipliers = np.zeros(iterate.values.size)
        self._point = InteriorPoint(
            iterate, w, bound_slacks, self._barrier_weights(bound_slacks) / bound_slacks
        )
        self._newton: NewtonSystem | None = None
        self._recovery: HessianRecovery | None = None
        #: The weight of the penalty against the barrier.
        self._urgency = _URGENCY
        #: A factor on the damping, and the number of steps that the line search has cut.
        self._caution, self._cuts = 1.0, 0
        self._max_urgency = _CAUTIOUS_URGENCY if strategy.is_cautious else math.inf
        self._inertia = InertiaCorrection()

    def run(self) -> Outcome:
        error_ratios: list[float] = []
        while not self._has_arrived() and len(error_ratios) < _MAX_ITERATIONS:
            if self._monitor.is_spent or self._problem.is_late:
                return Outcome(self._point.iterate.x, self._point.iterate.is_feasible)
            if len(error_ratios) >= _WINDOW and math.prod(error_ratios[-_WINDOW:]) > 0.9:
                break
            self._unit = np.maximum(self._point.iterate.row_scale, 0.1 * self._unit)
            self._unit = np.minimum(self._unit, self._largest_unit)
            if not (error := norm(self._point.miss / self._unit)) < _HOPELESS:
                break
            penalty = (
                min(self._urgency, self._max_urgency)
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
            error_ratios.append(norm(self._point.miss / self._unit) / error)
            self._monitor.record(self._point.iterate)
        iterate = self._point.iterate
        self._monitor.has_stalled |= not iterate.is_feasible
        return Outcome(iterate.x, iterate.is_feasible)

    def _has_arrived(self) -> bool:
        """Say whether each row is at least half as far inside its limits as its slack s is."""
        iterate = self._point.iterate
        room = self._constraints.limits.towards(self._point.w[iterate.x.size :], 0.5)
        return bool((room.excess(iterate.values) <= iterate.rounding).all())

    def _barrier_weights(self, bound_slacks: Array) -> Array:
        """Return cap / (slack + cap), the target of slack · dual for each bound."""
        return np.asarray(self._cap / (bound_slacks + self._cap))

    def _step(self, penalty: float) -> Change | None:
        """Return the damped Newton step, shifted until its matrix is convex, or None."""
        point, hessian = self._point, self._hessian()
        if self._newton is None:
            solver = choose_kkt(point.iterate, hessian).solver
            self._newton = NewtonSystem(self._finite_bounds, point.iterate.x.size, solver)
        damping = _DAMPING * min(1.0, penalty) * self._caution
        self._newton.load(point, hessian, damping, self._unit**2 / penalty)
        for shift in self._inertia.trials(8e4 * damping):
            # Without curvature the matrix is convex, whatever rounding makes of its pivots.
            is_convex = self._newton.factorize(damping + shift) or self._recovery is None
            targets = self._barrier_weights(point.bound_slacks)
            if is_convex and (change := self._newton.step(np.zeros(point.w.size), targets)):
                return change
            if self._problem.is_late:
                break
        return None

    def _hessian(self) -> Hessian:
        """Return Σ λᵢ ∇²gᵢ once steps have been cut, if that is cheap, and else zero.

        Without it the steps are Gauss-Newton's, which zigzag along a narrow tube.
        """
        iterate = self._point.iterate
        if (
            self._cuts < _CUTS
            or any(function.slopes.is_expensive for function in self._constraints.functions)
            or not self._problem.base.under_rows.is_euclidean
        ):
            return Hessian()
        if self._recovery is None:
            self._recovery = HessianRecovery(iterate.x.size, self._problem.deadline)
            self._newton = None
        return self._recovery(self._constraints.hessian(iterate.x, self._multipliers))

    def _landing(self, change: Change) -> Array | None:
        """Return the feasible point that the corrector reaches from the whole step, or None."""
        assert self._newton is not None
        iterate, w = self._point.iterate, self._point.w + change.w
        landed = land(iterate, self._newton, w, iterate.rounding)
        return None if landed is None else landed[0]

    def _advance(self, change: Change, longest: float, penalty: float) -> bool:
        """Backtrack along a step until the merit falls, and move there. Return False on failure.

        `longest` is the length at which the step meets a bound. A longer trial is clipped.
        """
        point, box = self._point, self._constraints.box
        length = min(1.0, _REACH * longest)
        inner = box.towards(point.w, 0.1)
        merit = self._merit(point.miss, point.bound_slacks, penalty)
        while length > 1e-6 * longest:
            w = (inner if length > longest else box).clip(point.w + length * change.w)
            x = point.iterate.base_under_rows.end_of_step(w[: point.iterate.x.size].copy())
            slack = w[x.size :]
            values = self._constraints.values(x)
            # A slack follows its row wherever that keeps it well inside.
            is_inside = self._constraints.limits.towards(slack, 0.5).excess(values) == 0
            np.copyto(slack, values, where=is_inside)
            bound_slacks = self._finite_bounds.bound_slacks(w)
            if self._merit(values - slack, bound_slacks, penalty) < merit:
                break
            length = max(length / 2, longest) if length > longest else length / 2
        else:
            return False
        trial = _iterate(self._problem, x, self._strategy)
        if not trial.is_finite:
            return False
        self._learn(length, longest)
        self._multipliers = self._multipliers + length * (change.multipliers - self._multipliers)
        duals = point.duals + longest_step(point.duals, change.duals, TO_BOUNDARY) * change.duals
        w[: x.size] = x
        self._point = InteriorPoint(trial, w, bound_slacks, duals)
        return True

    def _merit(self, miss: Array, bound_slacks: Array, penalty: float) -> float:
        """Return penalty ‖miss / unit‖² / 2 + Σ log(1 + cap / slack)."""
        barrier = float(np.log1p(self._cap / bound_slacks).sum())
        return penalty * norm(miss / self._unit) ** 2 / 2 + barrier

    def _learn(self, length: float, longest: float) -> None:
        """Damp more if curvature has cut the step, and centre more if bounds have cut it."""
        if length < longest:
            self._caution, self._cuts = 10 * self._caution, self._cuts + 1
            return
        self._caution = max(0.3 * self._caution, 1.0)
        if longest == 1:
            self._urgency *= 3
        elif longest < 0.1:
            self._urgency = max(0.3 * self._urgency, 1.0)
