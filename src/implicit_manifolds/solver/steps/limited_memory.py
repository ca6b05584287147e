"""Limited-memory BFGS steps on the tangent space, with which a run begins where points are cheap.

Far from the answer, a Hessian is not worth solving with. These steps take one gradient each, and
give way to Newton's for good once they stop gaining quickly.
"""

from collections import deque
from typing import NamedTuple

from scipy.linalg.blas import daxpy

from implicit_manifolds.common.arrays import Array, norm
from implicit_manifolds.geometry.tangent_space import TangentSpace
from implicit_manifolds.solver.steps.model import Step

_PAIRS = 3
# Over this many steps, the gradient must shrink by the factor, or the cost make this share of its
# whole fall.
_WINDOW, _SHRINKAGE, _SHARE = 4, 10.0, 0.3


class _Visit(NamedTuple):
    x: Array
    cost: float
    gradient: Array
    slope: float


class LimitedMemory:
    """The last few steps s of one run, and the changes y of its Riemannian gradient."""

    def __init__(self) -> None:
        self.is_active = True
        self._first_cost = 0.0
        self._visits: deque[_Visit] = deque(maxlen=_WINDOW + 1)
        self._pairs: deque[tuple[Array, Array, float]] = deque(maxlen=_PAIRS)

    def step(self, space: TangentSpace, cost: float, gradient: Array, radius: float) -> Step | None:
        """Return the step from a new iterate within the radius, or None once steps are slow."""
        self._learn(_Visit(space.iterate.x, cost, gradient, norm(gradient)), space.curves.speed)
        if not self._gains_quickly():
            return None
        if not self._pairs:
            return Step(gradient * (-radius / (norm(gradient) or 1.0)))
        vector = space.project_roughly(self._inverse_times(-gradient))
        curvature, share = -float(vector.dot(gradient)), min(radius / (norm(vector) or 1.0), 1.0)
        return Step(vector if share == 1 else share * vector, share**2 * curvature)

    def _learn(self, new: _Visit, speed: Array) -> None:
        if self._visits:
            old, n = self._visits[-1], new.x.size
            step, change = (new.x - old.x) / speed[:n], (new.gradient - old.gradient)[:n]
            if (curvature := float(step.dot(change))) > 0:
                self._pairs.append((step, change, curvature))
            else:
                self._pairs.clear()
        else:
            self._first_cost = new.cost
        self._visits.append(new)

    def _gains_quickly(self) -> bool:
        if len(self._visits) <= _WINDOW:
            return True
        old, new = self._visits[0], self._visits[-1]
        has_fallen = old.cost - new.cost > _SHARE * (self._first_cost - new.cost)
        return has_fallen or new.slope * _SHRINKAGE < old.slope

    def _inverse_times(self, whole: Array) -> Array:
        """Apply the inverse of the BFGS matrix in place, by the two loops of Nocedal."""
        _, last_change, last_curvature = self._pairs[-1]
        vector, shares = whole[: last_change.size], []
        for step, change, curvature in reversed(self._pairs):
            shares.append(step.dot(vector) / curvature)
            daxpy(change, vector, a=-shares[-1])
        vector *= last_curvature / last_change.dot(last_change)
        for (step, change, curvature), share in zip(self._pairs, reversed(shares), strict=True):
            daxpy(step, vector, a=share - change.dot(vector) / curvature)
        return whole
