"""The constraints that bind at an answer, and the moves that keep up with them."""

import itertools
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import scipy.sparse as sp

from implicit_manifolds.common.arrays import TINY, Array, Mask, Matrix, max_norm
from implicit_manifolds.common.caching import cached_property
from implicit_manifolds.common.intervals import Box
from implicit_manifolds.errors import SensitivityError
from implicit_manifolds.linalg.dense_gram import Factorization, ScaledJacobian
from implicit_manifolds.linalg.sparse_gram import FactorizationChoice
from implicit_manifolds.optimizer.implicit.model import IDLE, ConstrainedModel

# A limit is reached within the first share of its scale, or the second if it bears a multiplier.
_REACHED, _NEAR = 2e-6, 1e-3
# A constraint keeps up with its limit if it is off by less than this share of the move.
_SLIP = 1e-4


@dataclass(frozen=True)
class ActiveConstraints:
    """Arrays run over w: the variables and then the rows. The `held` entries bear a multiplier.

    A gap is how far an entry's limit has moved away from it.
    """

    w: Array
    box: Box
    scale: Array
    held: Mask
    active: Mask
    jacobian: Matrix
    #: Of the rows alone.
    multipliers: Array
    name: Callable[[int], str]
    rank_tolerance: float = 0.0
    dense_limit: float = np.inf

    @classmethod
    def of(cls, model: ConstrainedModel) -> "ActiveConstraints":
        here, residual = model.primal_dual.linearization, model.primal_dual.residual
        system, box, n = here.system, here.system.box, here.x.size
        scale = np.concatenate([here.variable_scale, here.row_scale]) + TINY
        slack, dual = box.slack(here.w) / scale, np.abs(residual) * scale
        bears = dual > model.gradient_size * np.maximum(slack, IDLE)
        held = box.fixed | ((slack <= _NEAR) & bears)
        return cls(
            here.w,
            box,
            scale,
            held,
            held | (slack <= _REACHED),
            here.jacobian,
            model.primal_dual.multipliers * held[n:],
            lambda i: system.variable_name(i) if i < n else system.row_name(i - n),
            here.feasible_set.rank_tolerance,
            system.setting.dense_limit,
        )

    @classmethod
    def none(cls, x: Array, name: Callable[[int], str]) -> "ActiveConstraints":
        """For the numbers of a built-in manifold's point."""
        box, unmarked = Box(x - np.inf, x + np.inf), np.zeros(x.size, bool)
        scale = np.maximum(np.abs(x), 1.0)
        return cls(x, box, scale, unmarked, unmarked, np.zeros((0, x.size)), np.zeros(0), name)

    @classmethod
    def joined(cls, factors: Sequence["ActiveConstraints"]) -> "ActiveConstraints":
        """Of a product."""
        if len(factors) == 1:
            return factors[0]

        def join(read: Callable[["ActiveConstraints"], Any]) -> Any:
            return join_entries(factors, [read(factor) for factor in factors])

        owners = join_entries(factors, [np.full(f.w.size, i) for i, f in enumerate(factors)])
        places = join(lambda f: np.arange(f.w.size))
        return cls(
            join(lambda f: f.w),
            Box(join(lambda f: f.box.lower), join(lambda f: f.box.upper)),
            join(lambda f: f.scale),
            join(lambda f: f.held),
            join(lambda f: f.active),
            sp.csr_array(sp.block_diag([sp.csr_array(f.jacobian) for f in factors])),
            np.concatenate([f.multipliers for f in factors]),
            lambda i: f"{factors[owners[i]].name(int(places[i]))} of factor {owners[i]}",
            max(f.rank_tolerance for f in factors),
            min(f.dense_limit for f in factors),
        )

    @property
    def variables(self) -> int:
        return int(self.jacobian.shape[1])

    @property
    def x(self) -> Array:
        return self.w[: self.variables]

    @cached_property
    def is_at_lower(self) -> Mask:
        return self.w - self.box.lower <= self.box.upper - self.w

    def nearer_limits(self, box: Box) -> Array:
        """Of another box, on the sides that are nearer here."""
        return np.where(self.is_at_lower, box.lower, box.upper)

    def normal(self, gaps: Array) -> Array:
        """The shortest move that closes the gaps of the held entries."""
        n, held = self.variables, self.held
        move = gaps[:n] * held[:n]
        rest = gaps[n:][held[n:]] - self._rows @ move
        return move + self._speed * self._factors.min_norm(rest)[:n]

    def pull_normal(self, weights: Array) -> Array:
        """The gradient of `weights @ normal(gaps)` in the gaps."""
        n, held, pulled = self.variables, self.held, np.zeros(self.held.size)
        scaled = np.append(self._speed * weights, np.zeros(self._rows.shape[0]))
        of_rows = self._factors.solve(self._factors.matrix.times(scaled))
        pulled[n:][held[n:]], pulled[:n] = of_rows, (weights - of_rows @ self._rows) * held[:n]
        return pulled

    def require_kept(self, move: Array, gaps: Array) -> None:
        """One that is reached but bears no multiplier would bind for one sign of the change."""
        reached, scale = np.concatenate([move, self.jacobian @ move]), self.scale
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
    def _rows(self) -> Matrix:
        return self.jacobian[self.held[self.variables :]]

    @cached_property
    def _factors(self) -> Factorization:
        factorize = FactorizationChoice(lambda: self.rank_tolerance, self.dense_limit)
        speed = np.append(self._speed, np.zeros(self._rows.shape[0]))
        return factorize(ScaledJacobian(self._rows, speed))


def join_entries(factors: Sequence[ActiveConstraints], arrays: Sequence[Any]) -> Any:
    """From an array over each factor's w, one with all the variables first."""
    pairs = list(zip(factors, arrays, strict=True))
    return np.concatenate(
        [*(a[: f.variables] for f, a in pairs), *(a[f.variables :] for f, a in pairs)]
    )


def split_variables(factors: Sequence[ActiveConstraints], x: Any) -> list[Any]:
    ends = [0, *itertools.accumulate(factor.variables for factor in factors)]
    return [x[start:stop] for start, stop in itertools.pairwise(ends)]
