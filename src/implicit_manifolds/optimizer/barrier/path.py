"""Follow the central path: from one primal-dual point, plan the step to the next."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from implicit_manifolds.common.arrays import Array, max_norm, zeros_like
from implicit_manifolds.derivatives.hessian import Hessian
from implicit_manifolds.geometry.frame import unit_frame
from implicit_manifolds.geometry.lagrangian import Balance
from implicit_manifolds.geometry.linearization import Linearization
from implicit_manifolds.interior.faces import TO_BOUNDARY, Faces, InteriorPoint, longest_step
from implicit_manifolds.interior.newton import Change, NewtonSystem
from implicit_manifolds.interior.retraction import correct
from implicit_manifolds.linalg.saddle.interface import SaddleSolver
from implicit_manifolds.optimizer.barrier.damping import Damping
from implicit_manifolds.optimizer.barrier.weight import Weight
from implicit_manifolds.optimizer.constrained.terrain import Terrain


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
        terrain: Terrain,
        solver: SaddleSolver,
        hessian: Callable[[Balance], Hessian],
    ) -> None:
        system = terrain.system
        self.faces, self.context = Faces(system.box), terrain.context
        self._terrain, self._hessian = terrain, hessian
        self._newton = NewtonSystem(self.faces, system.variables, solver)
        self._is_equality = system.limits.fixed
        self._damping = Damping()
        self._weight: Weight
        self._first_size, self._has_stepped = 1.0, False
        #: Steps for which damping was a poor stand-in for a step bound: in a row, if faces exist.
        self.timid_steps = 0

    def begin(self, here: Linearization, gradient: Array, sample: Hessian) -> InteriorPoint:
        """Centred duals, and least-squares multipliers. `sample` has the Hessian's pattern."""
        slopes, gaps = np.abs(gradient) * here.variable_scale, self.faces.gaps(here.w)
        size = self._first_size = max_norm(slopes) or 1.0
        self._weight = Weight(min(slopes.sum() / max(gaps.size, 1) or 1.0, size))
        duals = self._weight.value / gaps
        point = self.point(here, here.w, gaps, duals, np.zeros(here.values.size))
        if not self._is_equality.any() or all(f.is_linear for f in here.system.functions):
            return point
        balance = Balance(here, gradient, point.multipliers)
        self._newton.load(point, Hessian(None, tuple(map(zeros_like, sample.matrices))), size)
        if self._newton.factorize(size) and (
            change := self._newton.step(balance.residual, self._weight.value)
        ):
            return self.point(here, here.w, gaps, duals, point.multipliers + change.multipliers)
        return point

    def point(
        self, here: Linearization, w: Array, gaps: Array, duals: Array, multipliers: Array
    ) -> InteriorPoint:
        """An inequality's multiplier is the force of its faces, and so has the right sign."""
        if gaps.size:
            on_rows = -self.faces.force(duals)[here.x.size :]
            multipliers = np.where(self._is_equality, multipliers, on_rows)
        return InteriorPoint(here, w, gaps, duals, multipliers)

    def plan(self, point: InteriorPoint, balance: Balance) -> Plan | None:
        size = self._size(balance)
        self._newton.load(point, self._hessian(balance), size)
        for damping in self._damping.trials(size):
            if self._newton.factorize(damping) and (plan := self._plan(point, balance.residual)):
                return plan
            if self.context.is_late:
                break
        return None

    def retract(self, point: InteriorPoint, step: Array) -> tuple[Array, Array] | None:
        """x and its slacks, strictly inside the box."""
        here, system = point.here, point.here.system
        if not self._terrain.has_own_retraction:
            goal = np.maximum(0.1 * here.tolerance, here.noise)
            return correct(system, self._newton, point.w + step, goal, here.tolerance)
        frame, box = unit_frame(here), system.box
        tangent = step / np.where(frame.curves.speed > 0, frame.curves.speed, np.inf)
        if (x := self._terrain.retract(frame, frame.factorization.project(tangent))) is None:
            return None
        slack = system.limits.clip(system.values(x))
        is_inside = (box.gap(np.concatenate([x, slack]))[box.bounded_index] > 0).all()
        return (x, slack) if is_inside else None

    def learn(self, plan: Plan, kept: float) -> None:
        """The line search `kept` this share of the plan's step."""
        is_damped, self._weight.last_length = self._damping.value > 0, kept * plan.length
        if self.faces.count:
            self.timid_steps = (self.timid_steps + 1) * (is_damped and kept * plan.length >= 1)
        else:
            self.timid_steps += is_damped or kept < 1

    def is_convex(self, point: InteriorPoint, balance: Balance) -> bool:
        """Whether the inertia of the barrier's matrix shows that the point is no saddle."""
        if not self._newton.knows_inertia:
            return False
        size = self._size(balance)
        if self._has_stepped and self._damping.value <= 1e-8 * size:
            return True
        self._newton.load(point, self._hessian(balance), size)
        return self._newton.factorize(1e-8 * size)

    def _size(self, balance: Balance) -> float:
        """Of the cost's terms, which do not vanish just because the gradient does."""
        slopes = balance.euclidean_gradient * balance.linearization.variable_scale
        return max(max_norm(slopes), 1e-3 * self._first_size)

    def _plan(self, point: InteriorPoint, residual: Array) -> Plan | None:
        faces, here, weight, n = self.faces, point.here, self._weight, point.here.x.size
        self._has_stepped, second_order = True, None
        if faces.count:
            if (probe := self._newton.step(residual, 0.0, is_rough=True)) is None:
                return None
            second_order = weight.update(point, probe)
        # No face is asked for a gap that rounding would hide.
        noise = np.concatenate([np.zeros(n), here.noise])[faces.index] + faces.resolution
        weights = np.maximum(weight.value, 4 * point.duals * noise)
        gradient = residual - faces.force(weights / point.gaps)
        gradient[faces.box.fixed] = 0.0
        change = (
            None if second_order is None else self._newton.step(residual, weights - second_order)
        )
        if change is None or not gradient.dot(change.w) < 0:
            change = self._newton.step(residual, weights)
        if change is None:
            return None
        share = max(TO_BOUNDARY, 1 - max(weight.value / weight.first, 1e-4))
        length = longest_step(point.gaps, change.gaps, share)
        return Plan(
            change, length, longest_step(point.duals, change.duals, share), weights, gradient
        )
