"""The constraints that bind at an answer, and the moves that keep up with them."""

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

# A limit is reached within the first share of its scale, or the second if it bears a multiplier.
_REACHED, _NEAR = 2e-6, 1e-3
# A constraint keeps up with its limit if it is off by less than this share of the move.
_SLIP = 1e-4


class ActiveConstraints:
    """Arrays run over w: the variables and then the rows. The `held` entries bear a multiplier.

    A gap is how far an entry's limit has moved away from it.
    """

    def __init__(self, verdict: Optimality) -> None:
        here = self._here = verdict.iterate
        self.x, self.w, self.box, self.variables = here.x, here.w, here.constraints.box, here.x.size
        self.scale = np.concatenate([here.variable_scale, here.row_scale]) + TINY
        slack, dual = self.box.slack(here.w) / self.scale, np.abs(here.residual) * self.scale
        bears = dual > verdict.gradient_size * np.maximum(slack, tolerances.IDLE)
        self.held: Mask = self.box.fixed | ((slack <= _NEAR) & bears)
        self.active: Mask = self.held | (slack <= _REACHED)

    @cached_property
    def multipliers(self) -> Array:
        """Those of the rows, with zero for each that is not held."""
        return self._here.multipliers * self.held[self.variables :]

    def name(self, entry: int) -> str:
        constraints, n = self._here.constraints, self.variables
        return constraints.variable_name(entry) if entry < n else constraints.row_name(entry - n)

    def flattest_force(self, inverse: Any) -> Array:
        """Return a force that `inverse` turns into a move along nearly the least curvature."""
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
        rest = gaps[n:][held[n:]] - self._rows.times(move)
        return move + self._speed * self._factors.min_norm(rest)

    def tangent(self, vector: Array) -> Array:
        """Project a move, in units of the variables' scales, on those that keep what is held."""
        return self._factors.split(vector * (self._speed > 0))[0]

    def pull_normal(self, weights: Array) -> Array:
        """Return the gradient of `weights @ normal(gaps)` in the gaps."""
        n, held, pulled = self.variables, self.held, np.zeros(self.held.size)
        of_rows = self._factors.solve(self._factors.matrix.times(self._speed * weights))
        pulled[n:][held[n:]], pulled[:n] = (
            of_rows,
            (weights - self._rows.transpose_times(of_rows)) * held[:n],
        )
        return pulled

    def require_kept(self, move: Array, gaps: Array) -> None:
        """Raise SensitivityError unless the move keeps up with every limit that is reached."""
        reached, scale = np.concatenate([move, self._here.jacobian.times(move)]), self.scale
        slips = np.abs(reached - gaps) * self.active / scale
        size = max(max_norm(reached / scale), max_norm(gaps * self.active / scale))
        if slips.max() <= _SLIP * size:
            return
        if not self.held[entry := int(np.argmax(slips))]:
            raise self.weakly_active(entry)
        raise SensitivityError(
            f"No derivative exists: {self._limit_name(entry)} depends on other active constraints, "
            "and p moves them apart. Remove one of them, or move p."
        )

    def weakly_active(self, entry: int) -> SensitivityError:
        return SensitivityError(
            f"No derivative exists: {self._limit_name(entry)} is weakly active. It is reached, but "
            "its multiplier is zero, so it binds on one side alone. Remove it, or change the data."
        )

    def singular(self, direction: Array) -> SensitivityError:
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
        return "the bound on " * (entry < self.variables) + self.name(entry)

    @cached_property
    def _speed(self) -> Array:
        return (self.scale * ~self.held)[: self.variables]

    @cached_property
    def _rows(self) -> Jacobian:
        jacobian, is_held = self._here.jacobian, self.held[self.variables :]
        return jacobian if is_held.all() else jacobian.some_rows(is_held)

    @cached_property
    def _factors(self) -> Factorization:
        factorize = FactorizationChoice(self._here.problem.options.dense_limit)
        return factorize(ScaledJacobian(self._rows, self._speed, self._here.rank_tolerance))


def has_vanishing_curvature(before: float, after: float) -> bool:
    """Say whether a curvature changes over half of Newton's last step, as one that vanishes does.

    The whole step could land on a zero of |u|, where autodiff libraries lose the curvature of |u|².
    """
    return abs(after - before) > 0.1 * abs(before)
