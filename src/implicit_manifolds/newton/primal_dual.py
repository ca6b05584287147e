"""Newton's equation for the primal-dual conditions, strictly inside the box of w = (x, s).

With the slacks and the duals eliminated it is [[W + Σx + δ, Jᵀ], [J, -1 / Σs]], where Σ sums
dual / slack over an entry's bounds. The same factors take the step's end back onto the set: that is
the orthographic retraction in the barrier's metric, with Anderson's method in place of Jacobians.
"""

from dataclasses import dataclass

import numpy as np
from scipy.linalg.lapack import dposv

from implicit_manifolds.common.arrays import EPSILON, Array, norm, sum_by_index
from implicit_manifolds.common.intervals import Box
from implicit_manifolds.constraints.system import System
from implicit_manifolds.derivatives.hessian import Hessian
from implicit_manifolds.geometry.linearization import Linearization
from implicit_manifolds.linalg.kkt import RIGID, Blocks, DirectKkt, KktSolver

#: A step takes at most this share of any slack or dual.
TO_BOUNDARY = 0.99


class FiniteBounds:
    """Bound k keeps sign[k] * (w[index[k]] - limit[k]) positive."""

    def __init__(self, box: Box) -> None:
        lower = np.flatnonzero(np.isfinite(box.lower) & ~box.fixed)
        upper = np.flatnonzero(np.isfinite(box.upper) & ~box.fixed)
        self.box, self.index = box, np.concatenate([lower, upper])
        self.count = self.index.size
        self.sign = np.concatenate([np.ones(lower.size), -np.ones(upper.size)])
        self._limit = np.concatenate([box.lower[lower], box.upper[upper]])
        #: A slack below this cannot be told from zero.
        self.resolution: Array = EPSILON * np.abs(self._limit) + 1e-100

    def bound_slacks(self, w: Array) -> Array:
        bound_slacks: Array = np.maximum(self.sign * (w[self.index] - self._limit), self.resolution)
        return bound_slacks

    def opening(self, change: Array) -> Array:
        """How a change of w changes each slack."""
        return np.asarray(self.sign * change[self.index])

    def total(self, values: Array) -> Array:
        """For each entry of w, the sum over its finite_bounds."""
        return sum_by_index(self.index, values, self.box.lower.size)

    def dual_term(self, duals: Array) -> Array:
        """The bounds' term in the gradient of the Lagrangian, negated."""
        return self.total(self.sign * duals)


@dataclass(frozen=True)
class InteriorPoint:
    """`duals` are the bounds' multipliers, all positive, and `multipliers` those of the rows."""

    here: Linearization
    w: Array
    bound_slacks: Array
    duals: Array
    multipliers: Array

    @property
    def miss(self) -> Array:
        return self.here.values - self.w[self.here.x.size :]

    @property
    def complementarity(self) -> float:
        return float(self.bound_slacks.dot(self.duals)) / max(self.bound_slacks.size, 1)


def longest_step(values: Array, change: Array, share: float) -> float:
    """The length, at most 1, at which some positive value has lost this share of itself."""
    return share / max(share, -float((change / values).min(initial=0.0)))


@dataclass(frozen=True)
class Change:
    """Of each part of an InteriorPoint."""

    w: Array
    bound_slacks: Array
    duals: Array
    multipliers: Array


class NewtonSystem:
    """The equation at one point after another. `load`, then `factorize`, and then solve."""

    def __init__(self, finite_bounds: FiniteBounds, variables: int, solver: KktSolver) -> None:
        self.finite_bounds, self._n, self._solver = finite_bounds, variables, solver
        self._held = RIGID * finite_bounds.box.fixed[:variables]
        self._is_inequality = ~finite_bounds.box.fixed[variables:]

    def load(
        self, point: InteriorPoint, hessian: Hessian, size: float, softness: Array | float = 0.0
    ) -> None:
        """`size` is that of the cost's terms. A row with `softness` yields to its multiplier."""
        n, self._point = self._n, point
        stiffness = self.finite_bounds.total(point.duals / point.bound_slacks)
        self._compliance = self._is_inequality / np.maximum(stiffness[n:], 1 / RIGID)
        scale = np.where(self._held, 1.0, point.here.variable_scale)
        self._metric = 1 / (scale * scale)
        primal = stiffness[:n] + self._held
        if hessian.diagonal is not None:
            primal += hessian.diagonal
        dual, floor = self._compliance + softness, size * self._metric
        self._solver.load(
            Blocks(hessian.matrices, hessian.products, primal, point.here.jacobian, dual, floor)
        )

    def factorize(self, shift: float) -> bool:
        """False if a larger shift is needed to make the problem convex."""
        return self._solver.factorize(shift * self._metric)

    @property
    def knows_inertia(self) -> bool:
        """Whether `factorize` would have found any negative curvature."""
        return isinstance(self._solver, DirectKkt)

    @property
    def row_weights(self) -> Array:
        return self._solver.weights[self._n :]

    def step(
        self, residual: Array, targets: Array | float, *, is_rough: bool = False
    ) -> Change | None:
        """Towards ∇f + Jᵀλ = the duals' term, g = s and slack * dual = targets.

        `residual` is ∇f + Jᵀλ. None if a larger shift is needed.
        """
        point, n = self._point, self._n
        pushes = targets / point.bound_slacks
        rhs = self.finite_bounds.dual_term(pushes) - residual
        drift = self._compliance * rhs[n:]
        rhs[n:] = drift - point.miss
        found = self._solver.solve(rhs, is_rough=is_rough)
        if found is None:
            return None
        multipliers = found[n:].copy()
        found[n:] = self._compliance * multipliers + drift
        bound_slacks = self.finite_bounds.opening(found)
        return Change(
            found,
            bound_slacks,
            pushes - point.duals * (1 + bound_slacks / point.bound_slacks),
            multipliers,
        )

    def correction(self, miss: Array) -> Array:
        """The change of w that removes g - s to first order, and costs the barrier least."""
        found = self._solver.estimate(np.concatenate([np.zeros(self._n), -miss]))
        found[self._n :] *= self._compliance
        return found


_MAX_CORRECTIONS = 30
_MEMORY = 6
# A correction keeps this share of each slack of the step's end.
_KEPT = 0.1
# The miss must fall by this factor an iteration, after a few iterations' grace.
_RATE = 0.7
_GRACE = 2


def correct(
    system: System, newton: NewtonSystem, w: Array, goal: Array, allowed: Array
) -> tuple[Array, Array] | None:
    """x and its slacks, with rows that miss by `goal` or at worst by `allowed`; else None.

    A slack follows its row wherever that keeps it well inside.
    """
    n, weights = system.variables, newton.row_weights
    inner = system.box.towards(w, _KEPT)
    room, w = inner[n:], system.box.clip(w)
    mixer, best, first, previous = Anderson(), None, np.inf, np.inf
    for iteration in range(_MAX_CORRECTIONS):
        x = w[:n]
        values = system.values(x)
        slack = room.clip(values)
        excess = np.abs(values - slack)
        if (excess <= goal).all():
            return x, slack
        miss = weights * (values - w[n:])
        error = norm(miss)
        if (excess <= allowed).all():
            best = x, slack
        first = error if iteration == 0 else first
        if not error <= first * _RATE ** (iteration - _GRACE) or (best and error > previous / 2):
            break
        mixed, miss = mixer(w, miss)
        w, previous = inner.clip(mixed + newton.correction(miss / weights)), error
    return best


class Anderson:
    """From the latest points and their residuals, the mix whose residual should be least."""

    def __init__(self) -> None:
        self._count = 0

    def __call__(self, point: Array, residual: Array) -> tuple[Array, Array]:
        self._count += 1
        if self._count == 1:
            self._last = point, residual
            return point, residual
        if self._count == 2:
            self._moves = np.empty((_MEMORY, point.size))
            self._changes = np.empty((_MEMORY, residual.size))
        slot, used = (self._count - 2) % _MEMORY, min(self._count - 1, _MEMORY)
        np.subtract(point, self._last[0], out=self._moves[slot])
        np.subtract(residual, self._last[1], out=self._changes[slot])
        self._last, changes = (point, residual), self._changes[:used]
        gram = changes @ changes.T
        gram.flat[:: used + 1] *= 1 + 1e-8
        _, shares, failure = dposv(gram, changes @ residual)
        if failure:
            return point, residual
        return point - shares @ self._moves[:used], residual - shares @ changes
