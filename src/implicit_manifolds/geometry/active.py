"""The constraints that bind at an answer, and the moves that keep them active."""

from typing import Any

import numpy as np

from implicit_manifolds.common.arrays import TINY, Array, Mask, max_norm
from implicit_manifolds.common.caching import cached_property
from implicit_manifolds.common.intervals import Box
from implicit_manifolds.errors import SensitivityError
from implicit_manifolds.linalg.choice import FactorizationChoice
from implicit_manifolds.linalg.factorization import Factorization, ScaledJacobian
from implicit_manifolds.linalg.jacobian import Jacobian
from implicit_manifolds.problem import tolerances
from implicit_manifolds.problem.optimality import Optimality

# An entry within this share of its scale from a limit is active, whatever its multiplier.
_REACHED = 2e-6
# An entry with a multiplier is held from this far away, since a run may stop short of a limit.
_NEAR = 1e-3
# A move keeps a constraint active if it misses the limit by less than this share of the move.
_SLIP = 1e-4


class ActiveConstraints:
    """The active set at an answer. Its arrays run over w: the variables and then the rows.

    Below, a gap is how far an entry's limit has moved away from it.

    Attributes:
        held: The entries that are fixed, or are near a limit and bear a multiplier.
        active: The held entries, and those that lie on a limit without a multiplier.
    """

    def __init__(self, verdict: Optimality) -> None:
        iterate = self._iterate = verdict.iterate
        self.x, self.w = iterate.x, iterate.w
        self.box = iterate.constraints.box
        self.variables = iterate.x.size
        self.scale = np.concatenate([iterate.variable_scale, iterate.row_scale]) + TINY
        slack = self.box.slack(iterate.w) / self.scale
        dual = np.abs(iterate.residual) * self.scale
        has_multiplier = dual > verdict.gradient_size * np.maximum(slack, tolerances.IDLE)
        self.held: Mask = self.box.fixed | ((slack <= _NEAR) & has_multiplier)
        self.active: Mask = self.held | (slack <= _REACHED)

    @cached_property
    def multipliers(self) -> Array:
        """The rows' multipliers, with zero for each row that is not held."""
        return self._iterate.multipliers * self.held[self.variables :]

    def name(self, entry: int) -> str:
        constraints, n = self._iterate.constraints, self.variables
        return constraints.variable_name(entry) if entry < n else constraints.row_name(entry - n)

    def flattest_force(self, inverse: Any) -> Array:
        """Return a force along nearly the least curvature, by one step of inverse iteration."""
        scale = self.scale[: self.variables]
        move = inverse @ (np.random.default_rng(0).normal(size=scale.size) / scale) / scale
        return np.asarray(move / (max_norm(move) + TINY) / scale)

    @cached_property
    def is_at_lower(self) -> Mask:
        return self.w - self.box.lower <= self.box.upper - self.w

    def nearer_limits(self, box: Box) -> Array:
        """Return the limits of another box, on the sides that are nearer here."""
        return np.where(self.is_at_lower, box.lower, box.upper)

    def normal(self, gaps: Array) -> Array:
        """Return the shortest move that closes the gaps of the held entries."""
        n, held = self.variables, self.held
        move = gaps[:n] * held[:n]
        row_gaps = gaps[n:][held[n:]] - self._held_rows.times(move)
        return move + self._speed * self._factorization.min_norm(row_gaps)

    def tangent(self, vector: Array) -> Array:
        """Project a move, in the variables' scales, on the tangent space of the held entries."""
        return self._factorization.split(vector * (self._speed > 0))[0]

    def pull_normal(self, weights: Array) -> Array:
        """Return the gradient of `weights @ normal(gaps)` in the gaps."""
        n, held = self.variables, self.held
        row_weights = self._factorization.solve(
            self._factorization.matrix.times(self._speed * weights)
        )
        pulled = np.zeros(held.size)
        pulled[:n] = (weights - self._held_rows.transpose_times(row_weights)) * held[:n]
        pulled[n:][held[n:]] = row_weights
        return pulled

    def require_kept(self, move: Array, gaps: Array) -> None:
        """Raise SensitivityError unless the move closes the gap of every active entry."""
        scale = self.scale
        dw = np.concatenate([move, self._iterate.jacobian.times(move)])
        slips = np.abs(dw - gaps) * self.active / scale
        size = max(max_norm(dw / scale), max_norm(gaps * self.active / scale))
        if slips.max() <= _SLIP * size:
            return
        entry = int(np.argmax(slips))
        if not self.held[entry]:
            raise self.weakly_active(entry)
        raise SensitivityError(
            f"No derivative exists: {self._limit_name(entry)} depends on other active constraints, "
            "and p moves them apart. Remove one of them, or move p."
        )

    def weakly_active(self, entry: int) -> SensitivityError:
        """Return the error for an entry that lies on its limit without a multiplier."""
        return SensitivityError(
            f"No derivative exists: {self._limit_name(entry)} is weakly active. It is reached, but "
            "its multiplier is zero, so it binds on one side alone. Remove it, or change the data."
        )

    def singular(self, direction: Array) -> SensitivityError:
        """Return the error for a reduced Hessian that is not positive along this direction."""
        sizes = np.abs(direction) / self.scale[: direction.size]
        chosen = [i for i in np.argsort(-sizes)[:4].tolist() if sizes[i] > 1e-3 * sizes.max()]
        along = ", ".join(
            f"{self.name(i)}: {direction[i] / direction[chosen[0]]:.3g}" for i in chosen
        )
        return SensitivityError(
            f"The reduced Hessian is singular, or not positive, along the direction ({along}). "
            "The answer is not determined there: fix one of those variables, or add a term for it."
        )

    def _limit_name(self, entry: int) -> str:
        name = self.name(entry)
        return f"the bound on {name}" if entry < self.variables else name

    @cached_property
    def _speed(self) -> Array:
        return (self.scale * ~self.held)[: self.variables]

    @cached_property
    def _held_rows(self) -> Jacobian:
        jacobian, is_held = self._iterate.jacobian, self.held[self.variables :]
        return jacobian if is_held.all() else jacobian.select_rows(is_held)

    @cached_property
    def _factorization(self) -> Factorization:
        factorize = FactorizationChoice(self._iterate.problem.options.dense_limit)
        return factorize(ScaledJacobian(self._held_rows, self._speed, self._iterate.rank_tolerance))


def has_vanishing_curvature(before: float, after: float) -> bool:
    """Say whether a curvature changes by over 10% in half a Newton step, as a vanishing one does.

    The whole step could land on a zero of |u|, where autodiff libraries lose the curvature of |u|².
    """
    return abs(after - before) > 0.1 * abs(before)
