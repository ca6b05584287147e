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
    """The finite bounds of a box. Bound k has the slack sign[k] * (w[index[k]] - limit[k]) > 0."""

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

    def slack_changes(self, change: Array) -> Array:
        """Return the change of each slack under a change of w."""
        return np.asarray(self.sign * change[self.index])

    def total(self, values: Array) -> Array:
        """Return, for each entry of w, the sum of `values` over its bounds."""
        return sum_by_index(self.index, values, self.box.lower.size)

    def dual_term(self, duals: Array) -> Array:
        """Return Σ sign * dual for each entry of w, which the Lagrangian's gradient subtracts."""
        return self.total(self.sign * duals)


@dataclass(frozen=True)
class InteriorPoint:
    """An iterate with its own slacks, and with the bounds' multipliers `duals`, all positive."""

    iterate: Iterate
    w: Array
    bound_slacks: Array
    duals: Array

    @property
    def miss(self) -> Array:
        """The rows' residual g(x) - s."""
        return self.iterate.values - self.w[self.iterate.x.size :]

    @property
    def complementarity(self) -> float:
        """The mean of slack * dual over the bounds."""
        return float(self.bound_slacks.dot(self.duals)) / max(self.bound_slacks.size, 1)


def longest_step(values: Array, change: Array, share: float) -> float:
    """Return the largest α ≤ 1 with values + α change ≥ (1 - share) values, for values > 0."""
    return share / max(share, -float((change / values).min(initial=0.0)))


@dataclass(frozen=True)
class Change:
    """A Newton step: the change of each part of an `InteriorPoint`."""

    w: Array
    bound_slacks: Array
    duals: Array
    multipliers: Array


class NewtonSystem:
    """The module's equation at one point after another. Call `load`, `factorize`, then `step`."""

    def __init__(self, finite_bounds: FiniteBounds, variables: int, solver: KktSolver) -> None:
        self.finite_bounds, self._n, self._solver = finite_bounds, variables, solver
        self._held = RIGID * finite_bounds.box.fixed[:variables]
        self._is_inequality = ~finite_bounds.box.fixed[variables:]

    def load(
        self, point: InteriorPoint, hessian: Hessian, size: float, softness: Array | float = 0.0
    ) -> None:
        """Assemble the matrix at a point. `size` is the size of the cost's terms.

        `softness` is added to 1 / Σs, so that a row misses by softness times its change of λ.
        """
        self._point = point
        n = self._n
        stiffness = self.finite_bounds.total(point.duals / point.bound_slacks)
        self._compliance = self._is_inequality / np.maximum(stiffness[n:], 1 / RIGID)
        scale = np.where(self._held, 1.0, point.iterate.variable_scale)
        self._metric = 1 / (scale * scale)
        primal = stiffness[:n] + self._held
        if hessian.diagonal is not None:
            primal += hessian.diagonal
        dual = self._compliance + softness
        floor = size * self._metric
        jacobian, x = point.iterate.tangent_jacobian, point.iterate.x
        self._solver.load(
            Blocks(hessian.matrices, hessian.products, primal, jacobian, dual, floor, x)
        )

    def factorize(self, shift: float) -> bool:
        """Factorise with δ = shift / scale². False if convexity needs a larger shift."""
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
        """Return the Newton step, or None if a larger shift is needed.

        It aims at ∇f + Jᵀλ = `dual_term`, g = s and slack * dual = `targets`. `residual` is the
        present ∇f + Jᵀλ.
        """
        point, n = self._point, self._n
        pushes = targets / point.bound_slacks
        rhs = self.finite_bounds.dual_term(pushes) - residual
        drift = self._compliance * rhs[n:]
        rhs[n:] = drift - point.miss
        solution = self._solver.solve(rhs, is_rough=is_rough)
        if solution is None:
            return None
        multipliers = solution[n:].copy()
        solution[n:] = self._compliance * multipliers + drift
        bound_slacks = self.finite_bounds.slack_changes(solution)
        duals = pushes - point.duals * (1 + bound_slacks / point.bound_slacks)
        return Change(solution, bound_slacks, duals, multipliers)

    def correction(self, miss: Array) -> Array:
        """Return the change of w that removes g - s to first order, and costs the barrier least."""
        solution = self._solver.estimate(np.concatenate([np.zeros(self._n), -miss]))
        solution[self._n :] *= self._compliance
        return solution


_MAX_CORRECTIONS = 30
# A correction keeps this share of each slack of the step's end.
_KEPT = 0.1


def land(
    iterate: Iterate, newton: NewtonSystem, w: Array, goal: Array
) -> tuple[Array, Array] | None:
    """Correct the end w of a step, until the rows miss by `goal`, or at least by their tolerance.

    Return x and its slacks, or None. A slack follows its row wherever that keeps it well inside.
    """
    route = _InsideTheBox(iterate, newton, w, goal)
    best = correct(route, route.trial(newton.finite_bounds.box.clip(w)), _MAX_CORRECTIONS).best
    return None if best is None else (best.x, best.state.slack)


class _Landing(NamedTuple):
    """The coordinates w, and the rows' values with the slacks that lie nearest to them."""

    w: Array
    values: Array
    slack: Array


class _InsideTheBox(Route):
    """The corrector's route for a barrier step, by the step's own factors and off the bounds."""

    # A step that fails costs a factorisation, so slow progress is worth waiting for.
    rate = 0.7

    def __init__(self, iterate: Iterate, newton: NewtonSystem, w: Array, goal: Array) -> None:
        self._iterate, self._newton, self._goal = iterate, newton, goal
        self._inner = newton.finite_bounds.box.towards(w, _KEPT)
        self._weights = newton.row_weights
        self._room = self._inner[iterate.x.size :]

    def trial(self, w: Array) -> Trial:
        x = self._iterate.constraints.bounds.clip(
            w[: self._iterate.x.size]
        )  # some may have no barrier
        x = self._iterate.base_under_rows.end_of_step(x)
        values = self._iterate.constraints.values(x)
        slack = self._room.clip(values)
        residual = self._weights * (values - w[x.size :])
        is_exact = all_of(np.abs(values - slack) <= self._goal) and self._iterate.admits(values)
        error = 0.0 if is_exact else norm(residual)
        return Trial(x, _Landing(w, values, slack), residual, error, is_exact)

    def is_feasible(self, trial: Trial) -> bool:
        _, values, slack = trial.state
        return self._iterate.tolerates(values - slack) and self._iterate.admits(values)

    def advance(self, trial: Trial, residual: Array) -> Trial:
        change = self._newton.correction(residual / self._weights)
        return self.trial(self._inner.clip(trial.state.w + change))
