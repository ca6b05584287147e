"""Follow the central path: choose the damping δ, the barrier's weight μ and the step."""

import time
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from implicit_manifolds.arrays import TINY, Array, max_norm, norm
from implicit_manifolds.derivatives.hessian import Hessian
from implicit_manifolds.geometry.frame import unit_frame
from implicit_manifolds.geometry.lagrangian import Balance
from implicit_manifolds.geometry.linearization import Linearization
from implicit_manifolds.interior.correction import correct
from implicit_manifolds.interior.faces import Faces, InteriorPoint, longest_step
from implicit_manifolds.interior.newton import Change, NewtonSystem
from implicit_manifolds.linalg.saddle.solver import SaddleSolver
from implicit_manifolds.optimizer.factor import Factor
from implicit_manifolds.optimizer.model import Progress

_FIRST_WEIGHT = 0.1
DEBUG = 0
GUARD = 0.01
SIGMIN = 1e-3
TAU = 0.99
CUT = 0.3
DECAY = 4
SPREAD = 1e10
SOC = 1
EXT = 1
GROWD = 8
RECENTRE = 0
FIRST = 0.1
MEAN = 1


@dataclass(frozen=True)
class Plan:
    """A step that stays inside the box, and the barrier function that it lowers."""

    change: Change
    length: float
    dual_length: float
    #: μ for each face.
    weights: Array
    gradient: Array


class CentralPath:
    """One stint of barrier steps. `hessian` is the Lagrangian's."""

    def __init__(
        self,
        factor: Factor,
        solver: SaddleSolver,
        hessian: Callable[[Balance], Hessian],
        progress: Progress,
    ) -> None:
        system = factor.system
        self.faces, self.progress = Faces(system.box), progress
        self._factor, self._hessian = factor, hessian
        self._newton = NewtonSystem(self.faces, system.variables, solver)
        self._is_equality = system.limits.fixed
        self._weight = self._size = self._damping = self._caution = 0.0
        self._easy = 2
        self._easy_steps = 0
        self.used = np.inf
        self.timid, self._short = 0, 1

    def begin(self, here: Linearization, gradient: Array) -> InteriorPoint:
        """Centred duals, and the equalities' multipliers by least squares."""
        slopes, gaps = np.abs(gradient) * here.variable_scale, self.faces.gaps(here.w)
        self._size = max_norm(slopes) or 1.0
        typical = slopes.sum() / max(gaps.size, 1) or 1.0
        self._first = self._weight = FIRST * min(typical, self._size) ** MEAN * self._size ** (1 - MEAN)
        point = self.point(here, here.w, gaps, self._weight / gaps, np.zeros(here.values.size))
        if not self._is_equality.any() or all(f.is_linear for f in here.system.functions):
            return point
        balance = Balance(here, gradient, point.multipliers)
        self._newton.load(point, self._hessian(balance), self._size)
        if self._newton.factorize(self._size) and (change := self._newton.step(balance.residual, self._weight)):
            return self.point(here, here.w, gaps, point.duals, point.multipliers + change.multipliers)
        return point

    def point(self, here: Linearization, w: Array, gaps: Array, duals: Array, multipliers: Array) -> InteriorPoint:
        """An inequality's multiplier is the force of its faces, and so has the right sign."""
        duals = np.maximum(duals, self._weight / SPREAD / gaps)
        on_rows = -self.faces.force(duals)[here.x.size :]
        return InteriorPoint(here, w, gaps, duals, np.where(self._is_equality, multipliers, on_rows))

    def retract(self, point: InteriorPoint, step: Array, goal: Array) -> tuple[Array, Array] | None:
        """x and its slacks, strictly inside the box."""
        here, system = point.here, point.here.system
        if not self._factor.has_own_steps:
            return correct(system, self._newton, point.w + step, goal, here.tolerance)
        frame = unit_frame(here)
        tangent = frame.factorization.project(step / np.maximum(frame.curves.speed, TINY) * ~system.box.fixed)
        if (x := self._factor.retract(frame, tangent)) is None:
            return None
        slack = system.limits.clip(system.values(x))
        is_inside = (system.box.gap(np.concatenate([x, slack]))[system.box.bounded_index] > 0).all()
        return (x, slack) if is_inside else None

    def is_convex(self, point: InteriorPoint, balance: Balance) -> bool:
        """Whether the inertia of the barrier's matrix shows that the point is no saddle."""
        if not self._newton.knows_inertia:
            return False
        if self.used > (slight := 1e-8 * self._load_size(balance)):
            self._newton.load(point, self._hessian(balance), self._load_size(balance))
            return self._newton.factorize(slight)
        return True

    def _load_size(self, balance):
        return max(max_norm(balance.euclidean_gradient * balance.linearization.variable_scale), 1e-3 * self._size)

    def plan(self, point: InteriorPoint, balance: Balance) -> Plan | None:
        size = self._load_size(balance)
        self._newton.load(point, self._hessian(balance), size)
        damping = self._caution if self._easy >= 2 else max(self._caution, self._damping / 3)
        for attempt in range(40):
            self.is_concave, self._trying = damping > self._caution, damping
            if self._newton.factorize(damping) and (plan := self._plan(point, balance)) is not None:
                self._easy = self._easy + 1 if attempt == 0 else 0
                self._damping = damping or self._damping
                self.used = damping
                self.tries = attempt + 1
                return plan
            if time.time() > self.progress.deadline:
                break
            damping = max(GROWD * damping, self._damping / 3) if self._damping or damping else 1e-4 * size
        return None

    def learn(self, point: InteriorPoint, plan: Plan, kept: float) -> None:
        """A line search kept this share of the step. Damping would have shortened it better."""
        if DEBUG:
            print(f" mu {self._weight:.1e} avg {point.complementarity:.1e} dinf {self.dinf:.1e} d {self.used:.1e} ({self.tries}) max {plan.length:.1e} kept {kept:.1e} az {plan.dual_length:.1e} |dx| {max_norm(plan.change.w[:point.here.x.size]):.1e} lam {max_norm(point.multipliers):.1e}")
        self.timid = (self.timid + 1) * (self.is_concave and kept >= 1 and plan.length >= 1)
        self._short = plan.length * kept
        if kept > CUT:
            self._caution = self._caution / (DECAY if kept >= 1 else 1)
            self._easy_steps += kept >= 1
            if kept >= 1:
                self._caution /= DECAY ** min(self._easy_steps - 1, 20)
            return
        self._easy_steps = 0
        n = point.here.x.size
        size = norm(plan.change.w[:n] / (point.here.variable_scale + 1e-300))
        curvature = -plan.gradient.dot(plan.change.w) / (size**2 + TINY)
        self._caution = self.used + curvature * min(1 / kept - 1, 100) * 0.5

    def _plan(self, point: InteriorPoint, balance: Balance) -> Plan | None:
        faces, residual, here = self.faces, balance.residual, point.here
        n = here.x.size
        unbalanced = np.abs(residual - faces.force(point.duals))[:n] * here.variable_scale
        self.dinf = max_norm(unbalanced)
        second_order = None
        average = point.complementarity
        if faces.count:
            if (probe := self._newton.step(residual, 0.0, is_rough=True)) is None:
                return None
            primal, dual = longest_step(point.gaps, probe.gaps, 1.0), longest_step(point.duals, probe.duals, 1.0)
            reached = (point.gaps + primal * probe.gaps).dot(point.duals + dual * probe.duals) / faces.count
            share = min(max((reached / average) ** 3, SIGMIN), 1.0)
            self._weight = max(share * average, min(self._weight, GUARD * unbalanced.sum() / faces.count))
            if RECENTRE and max(primal, self._short) < 0.1: self._weight = RECENTRE * average
            if SOC:
                second_order = probe.gaps * probe.duals * min(primal, dual)
        noise = np.concatenate([np.zeros(n), here.noise])[faces.index]
        weights = np.maximum(self._weight, 4 * point.duals * (faces.resolution + noise))
        gradient = residual - faces.force(weights / point.gaps)
        gradient[faces.box.fixed] = 0.0
        change = None
        if second_order is not None:
            change = self._newton.step(residual, weights - second_order)
        if change is None or not gradient.dot(change.w) < 0:
            change = self._newton.step(residual, weights)
        if change is None:
            return None
        stretch = 1.0
        if self.is_concave and EXT > 1:
            slope = -gradient.dot(change.w)
            bend = slope - (self._trying - self._caution) * norm(change.w[:n] / (here.variable_scale + TINY)) ** 2
            stretch = min(EXT, slope / max(bend, TINY)) if slope > 0 else 1.0
        share = max(TAU, 1 - max(self._weight / self._first, 1e-4))
        return Plan(change, stretch * longest_step(point.gaps, stretch * change.gaps, share), longest_step(point.duals, change.duals, share), weights, gradient)
