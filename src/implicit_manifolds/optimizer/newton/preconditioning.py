"""Preconditioners for projected CG, from the bounds' curvature and what is known of the Hessian."""

import numpy as np

from implicit_manifolds.common.arrays import TINY, Array, LinearMap
from implicit_manifolds.derivatives.hessian import Hessian
from implicit_manifolds.geometry.frame import Frame
from implicit_manifolds.linalg.gram.interface import Factorization
from implicit_manifolds.optimizer.context import Context
from implicit_manifolds.optimizer.newton.when_to_factorize import SparseKkt, own_diagonal

# A diagonal that varies by less than this is not worth its factorisation.
_MIN_SPREAD = 4.0
_MAX_SPREAD = 1e12
# CG runs of this length justify looking for structure that costs products to find.
_SLOW_CG = 15
# An entry that stands out costs CG about one iteration, so this many are left alone.
_FEW = 3
# The steps for which one typical curvature is kept.
_LIFETIME = 5


class Preconditioning:
    """Chooses a preconditioner at each point of one run."""

    def __init__(self, context: Context) -> None:
        self._context, self._kkt, self._slowest = context, SparseKkt(context), 0
        self._typical: Array | float | None = None
        self._age = 0

    def record_cg(self, iterations: int) -> None:
        self._slowest = max(self._slowest, iterations)

    def at(
        self, frame: Frame, hessian: Hessian, bend: Array, slope: float
    ) -> tuple[LinearMap | None, Factorization | None]:
        """The preconditioner, and a better way to correct steps if it brings one.

        `bend` is |k r| on the bounded entries, and `slope` the gradient's norm.
        """
        # Where there is no curvature, the step bound is what limits the step.
        floor = 0.1 * slope / self._context.progress.step_bound
        if (solve := self._kkt.solver(frame, hessian, bend, floor, self._slowest)) is not None:
            return solve, solve
        if self._slowest <= _SLOW_CG and bend.size <= _FEW:
            return None, None
        self._age = (self._age + 1) % _LIFETIME if isinstance(self._typical, float) else 0
        if not self._age:
            self._context.counts.hessian_products += 2 * bool(hessian.products)
            self._typical = hessian.typical_diagonal(frame.linearization.x.size)
        diagonal = own_diagonal(frame, self._typical, bend)
        return _diagonal_preconditioner(frame, diagonal + floor), None


def _diagonal_preconditioner(frame: Frame, diagonal: Array) -> LinearMap | None:
    """The inverse of a diagonal on the tangent space, by one more factorisation."""
    speed, n = frame.curves.speed, frame.linearization.x.size
    moving = speed > 0
    largest = diagonal.max(where=moving, initial=0.0)
    if not TINY < largest < np.inf:
        return None
    judged = slice(n) if np.count_nonzero(moving[n:]) <= _FEW else slice(None)
    own, own_moving = diagonal[judged], moving[judged]
    if own.max(where=own_moving, initial=0.0) <= _MIN_SPREAD * own.min(
        where=own_moving, initial=np.inf
    ):
        return None
    root = moving / np.sqrt(np.maximum(diagonal / largest, 1 / _MAX_SPREAD))
    factorization = frame.linearization.factorize(speed * root)
    return lambda residual: root * factorization.split(root * residual)[0]
