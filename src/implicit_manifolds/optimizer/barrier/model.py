"""One iterate of the barrier, as the loop and the line searches see it."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from implicit_manifolds.common.arrays import Array
from implicit_manifolds.geometry.lagrangian import Balance
from implicit_manifolds.geometry.linearization import Linearization
from implicit_manifolds.geometry.scaled_curves import Gaps
from implicit_manifolds.interior.faces import InteriorPoint
from implicit_manifolds.optimizer.barrier.path import CentralPath, Plan
from implicit_manifolds.optimizer.constrained.model import ConstrainedModel
from implicit_manifolds.optimizer.model import Step


@dataclass(frozen=True)
class _Trial:
    """A feasible point, with its slacks, at this share of the planned step."""

    x: Array
    w: Array
    gaps: Array
    share: float


class BarrierModel(ConstrainedModel):
    """Vectors are changes of w = (x, s), and `gradient` is the barrier function's."""

    is_monotone = False

    def __init__(
        self, path: CentralPath, balance: Balance, interior: InteriorPoint, cost: float
    ) -> None:
        here = interior.here
        super().__init__(balance, Gaps(here.system.box, here.w, here.scale), cost, path.context)
        self._path, self._interior = path, interior
        self._trials: list[_Trial] = []

    @cached_property
    def gradient(self) -> Array:
        return self.balance.residual if self._plan is None else self._plan.gradient

    @cached_property
    def own_step(self) -> Step:
        plan = self._plan
        return Step(0 * self._interior.w if plan is None else plan.length * plan.change.w)

    def retract(self, step: Array) -> Array | None:
        here, whole = self._interior.here, self.own_step.vector
        share = 1.0 if step is whole else step.dot(whole) / whole.dot(whole)
        if share > 1 and here.system.box.excess(self._interior.w + step).any():
            return None
        if (found := self._path.retract(self._interior, step)) is None:
            return None
        w = np.concatenate(found)
        self._trials.append(_Trial(found[0], w, self._path.faces.gaps(w), share))
        return found[0]

    def merit(self, point: Array, cost: float) -> float:
        """The barrier function, and the price of the rows' misses, relative to this point."""
        trial, interior, plan = self._trials[-1], self._interior, self._plan
        assert plan is not None
        miss = interior.here.system.values(point) - trial.w[point.size :]
        barrier = plan.weights.dot(np.log(trial.gaps / interior.gaps))
        return float(cost - barrier + interior.multipliers.dot(miss - interior.miss))

    def follow(self, there: Linearization) -> InteriorPoint | None:
        """The primal-dual point that goes with this point or a trial point; otherwise None."""
        old = self._interior
        if there.x is self.point:
            return self._path.point(there, old.w, old.gaps, old.duals, old.multipliers)
        trial = next((each for each in self._trials if each.x is there.x), None)
        if trial is None or (plan := self._plan) is None:
            return None
        self._path.learn(plan, trial.share)
        duals = old.duals + plan.dual_length * plan.change.duals
        multipliers = old.multipliers + plan.dual_length * plan.change.multipliers
        return self._path.point(there, trial.w, trial.gaps, duals, multipliers)

    @property
    def is_convex(self) -> bool:
        return self._path.is_convex(self._interior, self.balance)

    @cached_property
    def _plan(self) -> Plan | None:
        return self._path.plan(self._interior, self.balance)
