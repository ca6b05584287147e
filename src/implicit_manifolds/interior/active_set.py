"""A quadratic program by the primal-dual active-set method, from a good guess of what binds.

Each round holds the guessed entries of w on their bounds and solves one saddle-point system. Then
all that pull away are released, and all that overshoot are held. That is Newton's method on the
complementarity conditions: quick from a good guess, but not sure to end.
"""

from dataclasses import dataclass

import numpy as np

from implicit_manifolds.common.arrays import TINY, Array, Mask, norm, times
from implicit_manifolds.derivatives.hessian import Hessian
from implicit_manifolds.geometry.linearization import Linearization
from implicit_manifolds.interior.retraction import Anderson
from implicit_manifolds.linalg.saddle.interface import RIGID, Blocks, SaddleSolver

_MAX_ROUNDS = 15
_MAX_CORRECTIONS = 12
# A held variable stays this share of its scale inside, where a cost is more likely to be defined.
_KEPT = 1e-12
# Forces and overshoots below this share of their scales are rounding.
_SLIGHT = 1e-10


@dataclass(frozen=True)
class Binding:
    """`sides` is -1 for an entry of w that is held at its lower bound, 1 at its upper, else 0."""

    step: Array
    multipliers: Array
    sides: Array
    #: On each entry of w, positive at an upper bound.
    forces: Array
    curvature: float


class ActiveSet:
    """`size` is that of the cost's terms. `solve` comes first, and `land` uses its factors."""

    def __init__(self, here: Linearization, solver: SaddleSolver, size: float) -> None:
        self._here, self._solver, self._size, self._box = here, solver, size, here.system.box
        n, box = here.x.size, here.system.box
        self._w = np.concatenate([here.x, here.values])
        self._scale = np.concatenate([here.variable_scale, here.row_scale]) + TINY
        kept = np.append(_KEPT * here.variable_scale, np.zeros(here.values.size))
        self._lower, self._upper = box.lower + kept, box.upper - kept
        self._floor = size / np.where(box.fixed[:n], 1.0, here.variable_scale) ** 2

    def solve(self, hessian: Hessian, gradient: Array, sides: Array) -> Binding | None:
        """None if the rounds do not settle, or meet negative curvature."""
        box, seen = self._box, set()
        is_open = np.where(sides > 0, np.isinf(box.upper), np.isinf(box.lower))
        sides = np.where(box.fixed, 1.0, sides * ~is_open)
        for _ in range(_MAX_ROUNDS):
            if (found := self._held(hessian, gradient, sides)) is None:
                return None
            step, here = found.step, self._here
            reached = self._w + np.concatenate([step, times(here.jacobian, step)])
            over = np.maximum(reached - box.upper, 0.0) - np.maximum(box.lower - reached, 0.0)
            is_wrong = sides * found.forces * self._scale < -_SLIGHT * self._size
            is_over = (sides == 0) & (np.abs(over) > _SLIGHT * np.minimum(self._scale, 1.0))
            if not ((is_wrong := is_wrong & ~box.fixed).any() or is_over.any()):
                return found
            seen.add(sides.tobytes())
            sides = np.where(is_over, np.sign(over), sides * ~is_wrong) + 0.0
            if sides.tobytes() in seen or here.feasible_set.is_late:
                break
        return None

    def land(self, step: Array, sides: Array) -> Array | None:
        """A feasible point near x + step, with the held rows where the linear model has them."""
        here, system, n = self._here, self._here.system, self._here.x.size
        is_held: Mask = sides[n:] != 0
        targets = system.limits.clip(here.values + times(here.jacobian, step))
        weights, goal = is_held * self._solver.weights[n:], np.maximum(here.rounding, here.noise)
        x, mixer, best, previous = system.bounds.clip(here.x + step), Anderson(), None, np.inf
        for _ in range(_MAX_CORRECTIONS):
            values = system.values(x)
            error = norm(miss := weights * (values - targets))
            best = x if here.admits(values) and error < previous else best
            if not error < previous or (np.abs(values - targets) <= goal)[is_held].all():
                break
            mixed, miss = mixer(x, miss)
            change = self._solver.estimate(np.append(np.zeros(n), -miss / self._solver.weights[n:]))
            x, previous = system.bounds.clip(mixed + change[:n] * (sides[:n] == 0)), error
        return best

    def _held(self, hessian: Hessian, gradient: Array, sides: Array) -> Binding | None:
        here, n, is_held = self._here, self._here.x.size, sides != 0
        moves = np.where(is_held, np.where(sides > 0, self._upper, self._lower) - self._w, 0.0)
        primal = RIGID * is_held[:n] + (0.0 if hessian.diagonal is None else hessian.diagonal)
        dual = RIGID * ~is_held[n:]
        self._solver.load(
            Blocks(hessian.matrices, hessian.products, primal, here.jacobian, dual, self._floor)
        )
        if not self._solver.factorize(_SLIGHT * self._floor):
            return None
        rhs = np.concatenate(
            [-gradient - hessian(moves[:n]), moves[n:] - times(here.jacobian, moves[:n])]
        )
        if (found := self._solver.solve(rhs * np.append(~is_held[:n], is_held[n:]))) is None:
            return None
        step, multipliers = np.where(is_held[:n], moves[:n], found[:n]), found[n:] * is_held[n:]
        product = hessian(step)
        forces = -here.pull_back(multipliers)
        forces[:n] -= gradient + product
        if not np.isfinite(forces).all():
            return None
        return Binding(step, multipliers, sides, forces * is_held, float(step @ product))
