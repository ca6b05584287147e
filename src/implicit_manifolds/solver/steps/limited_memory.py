"""Limited-memory BFGS steps on the tangent space, with which a run begins where points are cheap.

Far from the answer, a Hessian is not worth solving with. These steps take one gradient each, and
give way to Newton's for good once they stop gaining quickly.
"""

from collections import deque
from typing import NamedTuple

from scipy.linalg.blas import daxpy

from implicit_manifolds.common.arrays import Array, norm, padded
from implicit_manifolds.geometry.tangent_space import TangentSpace
from implicit_manifolds.solver.steps.model import Step

_PAIRS = 3
# Over this many steps, the gradient must shrink by the factor, or the cost make this share of its
# whole fall.
_WINDOW, _SHRINKAGE, _SHARE = 4, 10.0, 0.3


class _Visit(NamedTuple):
    x: Array
    cost: float
    #: The Lagrangian's gradient in x, which does not depend on the speeds at that point.
    force: Array
    gradient_norm: float


class LimitedMemory:
    """The last few steps s of one run, and the changes y of its Lagrangian's gradient."""

    def __init__(self) -> None:
        self.is_active = True
        self._first_cost = 0.0
        self._visits: deque[_Visit] = deque(maxlen=_WINDOW + 1)
        self._pairs: deque[tuple[Array, Array, float]] = deque(maxlen=_PAIRS)

    def step(self, space: TangentSpace, cost: float, gradient: Array, radius: float) -> Step | None:
        """Return the step from a new iterate within the radius, or None once steps are slow."""
        x = space.iterate.x
        speed = space.curves.speed[: x.size]
        self._learn(here := _Visit(x, cost, gradient[: x.size] / speed, norm(gradient)))
        if not self._gains_quickly():
            return None
        if not self._pairs:
            return Step(gradient * (-radius / (here.gradient_norm or 1.0)))
        move = self._inverse_times(-here.force, speed)
        vector = space.project_roughly(padded(move / speed, slice(x.size), gradient.size))
        curvature, share = -float(vector.dot(gradient)), min(radius / (norm(vector) or 1.0), 1.0)
        return Step(vector if share == 1 else share * vector, share**2 * curvature)

    def _learn(self, new: _Visit) -> None:
        if self._visits:
            old = self._visits[-1]
            step, change = new.x - old.x, new.force - old.force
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
        return has_fallen or new.gradient_norm * _SHRINKAGE < old.gradient_norm

    def _inverse_times(self, vector: Array, speed: Array) -> Array:
        """Apply the inverse BFGS matrix, from a multiple of speed², by Nocedal's two loops."""
        shares = []
        for step, change, curvature in reversed(self._pairs):
            shares.append(step.dot(vector) / curvature)
            vector = daxpy(change, vector, a=-shares[-1])
        _, change, curvature = self._pairs[-1]
        vector *= speed**2 * (curvature / norm(speed * change) ** 2)
        for (step, change, curvature), share in zip(self._pairs, reversed(shares), strict=True):
            vector = daxpy(step, vector, a=share - change.dot(vector) / curvature)
        return vector
