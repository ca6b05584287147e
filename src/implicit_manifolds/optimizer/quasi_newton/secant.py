"""A quasi-Newton Hessian, for the functions whose second derivatives would be too dear."""

import numpy as np
from scipy.optimize import SR1, HessianUpdateStrategy

from implicit_manifolds.common.arrays import TINY, Array, Mask, max_norm
from implicit_manifolds.common.validation import require_dense_fits
from implicit_manifolds.derivatives.bundle import Bundle
from implicit_manifolds.derivatives.function import DIFFERENCES, Function
from implicit_manifolds.derivatives.hessian import Hessian
from implicit_manifolds.geometry.lagrangian import Balance
from implicit_manifolds.geometry.linearization import Linearization
from implicit_manifolds.optimizer.quasi_newton.updates import (
    DenseUpdate,
    LimitedUpdate,
    StrategyUpdate,
    Update,
)

#: Up to this many variables, a dense quasi-Newton matrix can stand in for Hessians.
LARGEST_DENSE = 500
# Work, in microseconds: of an iteration without its functions, and of a short run.
_ITERATION = 700.0
_SHORT_RUN = 10_000.0


class Secant:
    """Learns the Hessian of the cost, of λ·g or of their sum, from successive points."""

    def __init__(self, update: Update, *, cost: bool, constraints: bool) -> None:
        self.update, self.covers_cost, self.covers_constraints = update, cost, constraints
        self._last: Balance | None = None
        self._stale: Mask | None = None
        self.lessons = 0

    def hessian(self, balance: Balance) -> Hessian:
        self.learn(balance)
        return self.update.hessian()

    def learn(self, new: Balance, stale: Mask | None = None) -> None:
        """Both gradients take the multipliers of `new`. Its `stale` entries teach nothing."""
        old, self._last, was_stale, self._stale = self._last, new, self._stale, stale
        if old is None or not (step := new.linearization.x - old.linearization.x).any():
            return
        before, after = (self._gradient(each, new.multipliers) for each in (old, new))
        is_rounding = max_norm(after - before) <= 1e-13 * max_norm(after)
        change = (after - before) * (not is_rounding)
        for unknown in (stale, was_stale):
            if unknown is not None and unknown.any():
                change = np.where(unknown, self.update.hessian()(step), change)
        self.update.learn(step, change)
        self.lessons += 1

    def _gradient(self, balance: Balance, multipliers: Array) -> Array:
        gradient = self.covers_cost * balance.euclidean_gradient
        if self.covers_constraints:
            return gradient + balance.linearization.pull_back(multipliers)[: gradient.size]
        return gradient


def choose_secant(
    cost: Function,
    here: Linearization,
    gradient: Array,
    strategy: HessianUpdateStrategy | None,
    *,
    may_economise: bool,
) -> Secant | None:
    """With `may_economise`, it also stands in for automatic Hessians that would cost more."""
    size, limit = here.x.size, here.system.setting.dense_limit
    curved = [f for f in here.system.functions if not f.seems_linear(here.x)]
    is_small = size <= LARGEST_DENSE and 8 * size * size <= limit
    constraints = any(map(_is_dear, curved))
    if strategy is not None:
        require_dense_fits(size, size, limit, "The Hessian update")
        return Secant(StrategyUpdate(strategy, size), cost=True, constraints=constraints)
    constraints &= is_small or isinstance(here.jacobian, np.ndarray)
    work = sum(function.product_work for function in (cost, *curved))
    is_thrifty = may_economise and is_small and _newton_work(size, work) > _secant_work(size, work)
    if not (_is_dear(cost) or constraints or is_thrifty):
        return None
    if all(function.hessian_source != "user" for function in (cost, *curved)):
        return whole_secant(cost, here, gradient)
    if not (_is_dear(cost) or constraints) or 8 * size * size > limit:
        return None
    return Secant(StrategyUpdate(SR1(), size), cost=_is_dear(cost), constraints=constraints)


def whole_secant(
    cost: Function, here: Linearization, gradient: Array, *, is_smooth: bool = True
) -> Secant:
    """For the whole Lagrangian. It starts from the curvature that differences have measured."""
    scale = np.where(here.variable_scale > 0, here.variable_scale, 1.0)
    slopes, differences = np.abs(gradient) * scale, cost.difference_gradient
    measured = 0 * scale if differences is None else np.abs(differences.diagonal) * scale**2
    is_known = np.isfinite(measured) & (measured > 0)
    typical = np.exp(np.log(measured[is_known]).mean()) if is_known.any() else max_norm(slopes)
    diagonal = np.where(is_known, np.maximum(measured, slopes), typical if typical > TINY else 1.0)
    if scale.size > LARGEST_DENSE or 8 * scale.size**2 > here.system.setting.dense_limit:
        return Secant(LimitedUpdate(diagonal / scale**2), cost=True, constraints=True)
    update = DenseUpdate(diagonal / scale**2, is_measured=bool(is_known.any()), is_smooth=is_smooth)
    return Secant(update, cost=True, constraints=True)


def _is_dear(function: Function) -> bool:
    """Whether each Hessian product takes a call for each variable, or for each of many members."""
    is_bundle = isinstance(function.definition.function, Bundle)
    return function.hessian_source == DIFFERENCES and (
        is_bundle or function.jacobian_source == DIFFERENCES
    )


def _newton_work(size: int, tape: float) -> float:
    """A dozen iterations, of up to 40 products that each take three passes."""
    return 12 * min(size, 40) * 3 * tape


def _secant_work(size: int, tape: float) -> float:
    return _SHORT_RUN + (10 + size / 2) * (2 * tape + _ITERATION + size**2 / 8)
