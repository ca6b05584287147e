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

# Past this many rounds, a cold start would take no more factorisations.
_MAX_ROUNDS = 30
# A Hessian that needs a larger shift, relative to the cost's terms, is too far from convex.
_LARGEST_SHIFT = 1e3
# A held variable stays this share of its scale inside, where a cost is more likely to be defined.
_KEPT = 1e-12
# Multipliers and overshoots below this share of their scales are rounding.
_SLIGHT = 1e-10


@dataclass(frozen=True)
class Binding:
    """The solution of the program with one set of entries of w held on their bounds."""

    step: Array
    #: w after the step, by the linear model.
    reached: Array
    multipliers: Array
    #: -1 for an entry of w that is held at its lower bound, 1 at its upper, and else 0.
    sides: Array
    #: On each entry of w, positive at an upper bound.
    duals: Array
    curvature: float


class ActiveSet:
    """Minimises ∇f·d + d·H d / 2, with (x + d, g + J d) inside the box of w.

    `size` is the size of the cost's terms. Call `solve` first, for `land` uses its factors.
    """

    def __init__(self, iterate: Iterate, solver: KktSolver, size: float) -> None:
        n, box = iterate.x.size, iterate.constraints.box
        self._iterate, self._solver, self._size, self._box = iterate, solver, size, box
        self._w = np.concatenate([iterate.x, iterate.values])
        self._scale = np.concatenate([iterate.variable_scale, iterate.row_scale]) + TINY
        kept = np.append(_KEPT * iterate.variable_scale, np.zeros(iterate.values.size))
        self._lower, self._upper = box.lower + kept, box.upper - kept
        self._inertia = InertiaCorrection()
        #: Whether the Hessian was not convex on some set of free entries.
        self.is_shifted = False
        self._floor = size / np.where(box.fixed[:n], 1.0, iterate.variable_scale) ** 2

    def solve(self, hessian: Hessian, gradient: Array, guess: Array) -> Binding | None:
        """Solve from a `guess` of the duals, zero where nothing binds. None if nothing settles."""
        box = self._box
        self._multipliers = guess[self._iterate.x.size :]
        is_open = np.where(guess > 0, np.isinf(box.upper), np.isinf(box.lower))
        sides = np.where(box.fixed, 1.0, np.sign(guess) * ~is_open)
        binding = first = self._solve_holding(hessian, gradient, sides)
        previous_count = np.inf
        while binding is not None and not self._iterate.problem.is_late:
            pulls_away, overshoot = self._violations(binding)
            if not (count := np.count_nonzero(pulls_away) + np.count_nonzero(overshoot)):
                return binding
            if count >= previous_count:
                break
            sides = binding.sides * ~pulls_away + np.sign(overshoot)
            previous_count = float(count)
            binding = self._solve_holding(hessian, gradient, sides)
        return None if first is None else self._one_by_one(hessian, gradient, guess, first)

    def land(self, step: Array, sides: Array) -> Array | None:
        """Return a feasible point near x + step, with the held rows where the model has them."""
        iterate, n = self._iterate, self._iterate.x.size
        is_free, is_held = sides[:n] == 0, sides[n:] != 0
        targets = np.where(is_held, iterate.values + iterate.jacobian.times(step), np.nan)

        def solve(miss: Array) -> Array:
            move = self._solver.estimate(np.concatenate([np.zeros(n), miss * is_held]))[:n]
            return np.where(is_free, move, 0.0)

        restore = Restorer(iterate, solver=lambda *_: solve)
        return restore(iterate.constraints.bounds.clip(iterate.x + step), targets, is_step=True)

    def _one_by_one(
        self, hessian: Hessian, gradient: Array, duals: Array, binding: Binding | None
    ) -> Binding | None:
        """Hold or release one entry a round, by Best's parametric method."""
        w, box = self._w, self._box
        for _ in range(_MAX_ROUNDS):
            if binding is None or self._iterate.problem.is_late:
                break
            pulls_away, overshoot = self._violations(binding)
            if not (pulls_away.any() or overshoot.any()):
                return binding
            # The share of the way to `binding` at which each dual vanishes or each slack closes.
            ahead = np.where(overshoot > 0, box.upper - w, w - box.lower)
            ahead = np.maximum(np.where(pulls_away, binding.sides * duals, ahead), 0.0)
            beyond = np.abs(np.where(pulls_away, binding.duals, overshoot))
            shares = np.where(beyond > 0, ahead / (ahead + beyond), np.inf)
            entry, sides = int(np.argmin(shares)), binding.sides.copy()
            w = w + shares[entry] * (binding.reached - w)
            duals = duals + shares[entry] * (binding.duals - duals)
            sides[entry] = np.sign(overshoot[entry])
            binding = self._solve_holding(hessian, gradient, sides)
        return None

    def _violations(self, binding: Binding) -> tuple[Mask, Array]:
        """Return the held entries that pull away, and how far the free ones overshoot."""
        pulls_away = binding.sides * binding.duals * self._scale < -_SLIGHT * self._size
        overshoot = binding.reached - self._box.clip(binding.reached)
        is_over = (binding.sides == 0) & (
            np.abs(overshoot) > _SLIGHT * np.minimum(self._scale, 1.0)
        )
        return pulls_away & ~self._box.fixed, overshoot * is_over

    def _solve_holding(self, hessian: Hessian, gradient: Array, sides: Array) -> Binding | None:
        """Solve the KKT system with the entries of w held on these `sides`. None if that fails."""
        iterate, n, is_held = self._iterate, self._iterate.x.size, sides != 0
        moves = np.where(is_held, np.where(sides > 0, self._upper, self._lower) - self._w, 0.0)
        primal = RIGID * is_held[:n] + (0.0 if hessian.diagonal is None else hessian.diagonal)
        dual = RIGID * ~is_held[n:]
        self._solver.load(
            Blocks(
                hessian.matrices,
                hessian.products,
                primal,
                iterate.jacobian,
                dual,
                self._floor,
                iterate.x,
            )
        )
        shifts = itertools.takewhile(_LARGEST_SHIFT.__ge__, self._inertia.trials(10.0))
        if not any(self._solver.factorize((_SLIGHT + shift) * self._floor) for shift in shifts):
            return None
        self.is_shifted |= self._inertia.value > 0
        # Only the multipliers' change is solved for, so the solve's error shrinks with the step.
        known = self._multipliers * is_held[n:]
        imbalance = gradient + hessian(moves[:n]) + iterate.pull_back(known)[:n]
        rhs = np.concatenate([-imbalance, moves[n:] - iterate.jacobian.times(moves[:n])])
        if (solution := self._solver.solve(rhs * np.append(~is_held[:n], is_held[n:]))) is None:
            return None
        step = np.where(is_held[:n], moves[:n], solution[:n])
        multipliers = (known + solution[n:]) * is_held[n:]
        product = hessian(step)
        duals = -iterate.pull_back(multipliers)
        duals[:n] -= gradient + product
        if not np.isfinite(duals).all():
            return None
        reached = self._w + np.concatenate([step, iterate.jacobian.times(step)])
        return Binding(step, reached, multipliers, sides, duals * is_held, float(step @ product))
