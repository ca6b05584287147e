"""A quadratic program by active-set methods, from a good guess of what binds.

Each round holds the guessed entries of w on their bounds and solves one KKT system. At
first, all that pull away are then released and all that overshoot are held. That is quick, but can
hold more than is possible at once. If it does not settle, one entry is changed a round, in the
order in which they give way on a straight path from the guess (Best's parametric method).
"""

import itertools
from dataclasses import dataclass

import numpy as np

from implicit_manifolds.common.arrays import TINY, Array, Mask
from implicit_manifolds.geometry.restoration import Restorer
from implicit_manifolds.linalg.hessian import Hessian
from implicit_manifolds.linalg.kkt import RIGID, Blocks, InertiaCorrection, KktSolver
from implicit_manifolds.problem.iterate import Iterate

# A cold start takes about as many factorisations.
_MAX_ROUNDS = 30
_LARGEST_SHIFT = 1e3
# A held variable stays this share of its scale inside, where a cost is more likely to be defined.
_KEPT = 1e-12
# Multipliers and overshoots below this share of their scales are rounding.
_SLIGHT = 1e-10


@dataclass(frozen=True)
class Binding:
    """`sides` is -1 for an entry of w that is held at its lower bound, 1 at its upper, else 0."""

    step: Array
    #: w after the step, by the linear model.
    reached: Array
    multipliers: Array
    sides: Array
    #: On each entry of w, positive at an upper bound.
    duals: Array
    curvature: float


class ActiveSet:
    """`size` is that of the cost's terms. `solve` comes first, and `land` uses its factors."""

    def __init__(self, here: Iterate, solver: KktSolver, size: float) -> None:
        self._here, self._solver, self._size, self._box = here, solver, size, here.constraints.box
        n, box = here.x.size, here.constraints.box
        self._w = np.concatenate([here.x, here.values])
        self._scale = np.concatenate([here.variable_scale, here.row_scale]) + TINY
        kept = np.append(_KEPT * here.variable_scale, np.zeros(here.values.size))
        self._lower, self._upper = box.lower + kept, box.upper - kept
        self._inertia = InertiaCorrection()
        #: Whether the Hessian was not convex on some set of free entries.
        self.is_shifted = False
        self._floor = size / np.where(box.fixed[:n], 1.0, here.variable_scale) ** 2

    def solve(self, hessian: Hessian, gradient: Array, guess: Array) -> Binding | None:
        """`guess` is of the duals, and zero where nothing binds. None if no method settles."""
        box, self._multipliers = self._box, guess[self._here.x.size :]
        is_open = np.where(guess > 0, np.isinf(box.upper), np.isinf(box.lower))
        sides = np.where(box.fixed, 1.0, np.sign(guess) * ~is_open)
        found = first = self._held(hessian, gradient, sides)
        previous = np.inf
        while found is not None and not self._here.problem.is_late:
            is_wrong, over = self._faults(found)
            if not (count := np.count_nonzero(is_wrong) + np.count_nonzero(over)):
                return found
            if count >= previous:
                break
            sides, previous = found.sides * ~is_wrong + np.sign(over), float(count)
            found = self._held(hessian, gradient, sides)
        return None if first is None else self._one_by_one(hessian, gradient, guess, first)

    def land(self, step: Array, sides: Array) -> Array | None:
        """Return a feasible point near x + step, with the held rows where the model has them."""
        here, n = self._here, self._here.x.size
        is_free, is_held = sides[:n] == 0, sides[n:] != 0
        targets = np.where(is_held, here.values + here.jacobian.times(step), np.nan)

        def solve(miss: Array) -> Array:
            move = self._solver.estimate(np.concatenate([np.zeros(n), miss * is_held]))[:n]
            return np.where(is_free, move, 0.0)

        restore = Restorer(here, solver=lambda *_: solve)
        return restore(here.constraints.bounds.clip(here.x + step), targets, is_step=True)

    def _one_by_one(
        self, hessian: Hessian, gradient: Array, duals: Array, found: Binding | None
    ) -> Binding | None:
        w, box = self._w, self._box
        for _ in range(_MAX_ROUNDS):
            if found is None or self._here.problem.is_late:
                break
            is_wrong, over = self._faults(found)
            if not (is_wrong.any() or over.any()):
                return found
            # The share of the way to `found` at which each dual vanishes or each slack closes.
            ahead = np.where(over > 0, box.upper - w, w - box.lower)
            ahead = np.maximum(np.where(is_wrong, found.sides * duals, ahead), 0.0)
            beyond = np.abs(np.where(is_wrong, found.duals, over))
            shares = np.where(beyond > 0, ahead / (ahead + beyond), np.inf)
            entry, sides = int(np.argmin(shares)), found.sides.copy()
            w = w + shares[entry] * (found.reached - w)
            duals = duals + shares[entry] * (found.duals - duals)
            sides[entry] = np.sign(over[entry])
            found = self._held(hessian, gradient, sides)
        return None

    def _faults(self, found: Binding) -> tuple[Mask, Array]:
        """The held entries that pull away, and how far the free ones overshoot."""
        is_wrong = found.sides * found.duals * self._scale < -_SLIGHT * self._size
        over = found.reached - self._box.clip(found.reached)
        is_over = (found.sides == 0) & (np.abs(over) > _SLIGHT * np.minimum(self._scale, 1.0))
        return is_wrong & ~self._box.fixed, over * is_over

    def _held(self, hessian: Hessian, gradient: Array, sides: Array) -> Binding | None:
        here, n, is_held = self._here, self._here.x.size, sides != 0
        moves = np.where(is_held, np.where(sides > 0, self._upper, self._lower) - self._w, 0.0)
        primal = RIGID * is_held[:n] + (0.0 if hessian.diagonal is None else hessian.diagonal)
        dual = RIGID * ~is_held[n:]
        self._solver.load(
            Blocks(
                hessian.matrices, hessian.products, primal, here.jacobian, dual, self._floor, here.x
            )
        )
        shifts = itertools.takewhile(_LARGEST_SHIFT.__ge__, self._inertia.trials(10.0))
        if not any(self._solver.factorize((_SLIGHT + shift) * self._floor) for shift in shifts):
            return None
        self.is_shifted |= self._inertia.value > 0
        # Only the multipliers' change is solved for, so the solve's error shrinks with the step.
        known = self._multipliers * is_held[n:]
        imbalance = gradient + hessian(moves[:n]) + here.pull_back(known)[:n]
        rhs = np.concatenate([-imbalance, moves[n:] - here.jacobian.times(moves[:n])])
        if (found := self._solver.solve(rhs * np.append(~is_held[:n], is_held[n:]))) is None:
            return None
        step = np.where(is_held[:n], moves[:n], found[:n])
        multipliers = (known + found[n:]) * is_held[n:]
        product = hessian(step)
        duals = -here.pull_back(multipliers)
        duals[:n] -= gradient + product
        if not np.isfinite(duals).all():
            return None
        reached = self._w + np.concatenate([step, here.jacobian.times(step)])
        return Binding(step, reached, multipliers, sides, duals * is_held, float(step @ product))
