"""Newton's equation for the primal-dual conditions, strictly inside the box of w = (x, s).

With the slacks and the duals eliminated it is [[W + Σx + δ, Jᵀ], [J, -1 / Σs]], where Σ sums
dual / slack over an entry's bounds. The same factors take the step's end back onto the set: that is
the orthographic retraction in the barrier's metric, which is a route of the one corrector.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from implicit_manifolds.common.arrays import EPSILON, Array, all_of, norm, sum_by_index
from implicit_manifolds.common.intervals import Box
from implicit_manifolds.linalg.corrector import Route, Trial, correct
from implicit_manifolds.linalg.hessian import Hessian
from implicit_manifolds.linalg.kkt import RIGID, Blocks, DirectKkt, KktSolver
from implicit_manifolds.problem.iterate import Iterate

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
    """An iterate with its own slacks, and with the bounds' multipliers `duals`, all positive."""

    here: Iterate
    w: Array
    bound_slacks: Array
    duals: Array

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
        jacobian, x = point.here.tangent_jacobian, point.here.x
        self._solver.load(
            Blocks(hessian.matrices, hessian.products, primal, jacobian, dual, floor, x)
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
# A correction keeps this share of each slack of the step's end.
_KEPT = 0.1


def land(here: Iterate, newton: NewtonSystem, w: Array, goal: Array) -> tuple[Array, Array] | None:
    """Correct the end w of a step, until the rows miss by `goal`, or at least by their tolerance.

    Return x and its slacks, or None. A slack follows its row wherever that keeps it well inside.
    """
    route = _InsideTheBox(here, newton, w, goal)
    best = correct(route, route.trial(newton.finite_bounds.box.clip(w)), _MAX_CORRECTIONS).best
    return None if best is None else (best.x, best.state.slack)


class _Landing(NamedTuple):
    """The coordinates w, and the rows' values with the slacks that lie nearest to them."""

    w: Array
    values: Array
    slack: Array


class _InsideTheBox(Route):
    # A step that fails costs a factorisation, so slow progress is worth waiting for.
    rate = 0.7

    def __init__(self, here: Iterate, newton: NewtonSystem, w: Array, goal: Array) -> None:
        self._here, self._newton, self._goal = here, newton, goal
        self._inner, self._weights = newton.finite_bounds.box.towards(w, _KEPT), newton.row_weights
        self._room = self._inner[here.x.size :]

    def trial(self, w: Array) -> Trial:
        x = self._here.constraints.bounds.clip(w[: self._here.x.size])  # some may have no barrier
        x = self._here.base_under_rows.end_of_step(x)
        values = self._here.constraints.values(x)
        slack, residual = self._room.clip(values), self._weights * (values - w[x.size :])
        is_exact = all_of(np.abs(values - slack) <= self._goal) and self._here.admits(values)
        error = 0.0 if is_exact else norm(residual)
        return Trial(x, _Landing(w, values, slack), residual, error, is_exact)

    def is_feasible(self, trial: Trial) -> bool:
        _, values, slack = trial.state
        return self._here.tolerates(values - slack) and self._here.admits(values)

    def advance(self, trial: Trial, residual: Array) -> Trial:
        change = self._newton.correction(residual / self._weights)
        return self.trial(self._inner.clip(trial.state.w + change))
