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

# The pairs (s, y) that are kept. Each one adds to the work of every step.
_PAIRS = 3
# Progress is judged over this many steps.
_WINDOW = 4
# It is quick if the gradient has shrunk by this factor...
_SHRINKAGE = 10.0
# ...or if the cost has made this share of its whole fall.
_FALL_SHARE = 0.3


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
        visit = _Visit(x, cost, gradient[: x.size] / speed, norm(gradient))
        self._learn(visit)
        if not self._gains_quickly():
            return None
        if not self._pairs:
            return Step(gradient * (-radius / (visit.gradient_norm or 1.0)))
        move = self._inverse_times(-visit.force, speed)
        vector = space.project_roughly(padded(move / speed, slice(x.size), gradient.size))
        curvature = -float(vector.dot(gradient))
        share = min(radius / (norm(vector) or 1.0), 1.0)
        return Step(vector if share == 1 else share * vector, share**2 * curvature)

    def _learn(self, new: _Visit) -> None:
        """Keep the pair (s, y) that ends at this visit if s·y > 0, and else forget all pairs."""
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
        has_fallen = old.cost - new.cost > _FALL_SHARE * (self._first_cost - new.cost)
        return has_fallen or new.gradient_norm * _SHRINKAGE < old.gradient_norm

    def _inverse_times(self, vector: Array, speed: Array) -> Array:
        """Apply the inverse BFGS matrix, from a multiple of speed², by Nocedal's two loops."""
        alphas = []
        for step, change, curvature in reversed(self._pairs):
            alphas.append(step.dot(vector) / curvature)
            vector = daxpy(change, vector, a=-alphas[-1])
        _, change, curvature = self._pairs[-1]
        vector *= speed**2 * (curvature / norm(speed * change) ** 2)
        for (step, change, curvature), alpha in zip(self._pairs, reversed(alphas), strict=True):
            vector = daxpy(step, vector, a=alpha - change.dot(vector) / curvature)
        return vector
