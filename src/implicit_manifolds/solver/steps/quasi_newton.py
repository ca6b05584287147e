"""Quasi-Newton Hessians, for the functions whose second derivatives would be too dear."""

import warnings
from collections import deque
from typing import Any, Protocol

import numpy as np
from scipy.linalg.lapack import dpotrf, dpotrs
from scipy.optimize import BFGS, SR1, HessianUpdateStrategy

from implicit_manifolds.common.arrays import TINY, Array, Mask, max_norm, unit_rows
from implicit_manifolds.common.validation import require_dense_fits
from implicit_manifolds.derivatives.differenced import DIFFERENCES
from implicit_manifolds.derivatives.function import Function
from implicit_manifolds.derivatives.stacked import Stacked
from implicit_manifolds.linalg.hessian import Hessian
from implicit_manifolds.problem.iterate import Iterate

_MEMORY = 20
_SLIGHTEST = 1e-6
# Powell's: an update keeps at least this share of the curvature along its step.
_DAMPING = 0.01
# SR1 may lower a curvature this far. Past that it is too near to losing definiteness.
_LEAST_RATIO = 0.01


class Update(Protocol):
    def learn(self, step: Array, change: Array) -> None: ...

    def hessian(self) -> Hessian: ...


class DenseUpdate:
    """A positive definite matrix, by SR1 where that keeps it so and otherwise by damped BFGS.

    `diagonal` is a first guess. Unless it `is_measured`, only its proportions count."""

    def __init__(self, diagonal: Array, *, is_measured: bool) -> None:
        self.matrix: Array = np.diag(diagonal)
        self._has_scale = is_measured

    def resume(self, matrix: Array) -> None:
        """One of SciPy's updates may have left it, and that need not be definite."""
        if not dpotrf(matrix)[1]:
            self.matrix, self._has_scale = matrix, True

    def learn(self, step: Array, change: Array) -> None:
        if not self._has_scale and (found := float(step @ change)) > 0:
            self.matrix, self._has_scale = self.matrix * (found / (step @ self.matrix @ step)), True
        self.matrix = _updated(self.matrix, step, change)

    def hessian(self) -> Hessian:
        return Hessian(matrices=(self.matrix,))


def _updated(matrix: Array, step: Array, change: Array) -> Array:
    product, found = matrix @ step, float(step @ change)
    if not (expected := float(step @ product)) > 0:
        return matrix
    miss, (factor, failure) = change - product, dpotrf(matrix)
    if not failure and abs(found - expected) > 1e-8 * expected:
        # The factor by which SR1 changes the curvature, in the one direction that it touches.
        ratio = 1 + float(miss @ dpotrs(factor, miss)[0]) / (found - expected)
        if _LEAST_RATIO < ratio < _LEAST_RATIO**-2:
            return matrix + miss[:, None] * (miss / (found - expected))
    change, found = _damped(change, product, found, expected)
    return matrix + change[:, None] * (change / found) - product[:, None] * (product / expected)


def made_convex(hessian: Array, normals: Array) -> Array | None:
    """Positive definite, and the same where `normals` vanish if it is convex there."""
    if not (np.isfinite(hessian).all() and hessian.any()):
        return None
    matrix = (hessian + hessian.T) / 2
    if not dpotrf(matrix)[1]:
        return matrix
    units = unit_rows(normals)
    values, vectors = np.linalg.eigh(matrix + np.abs(matrix).max() * (units.T @ units))
    return np.asarray((vectors * np.maximum(np.abs(values), 1e-8 * values[-1])) @ vectors.T)


class LimitedUpdate:
    """Damped BFGS from the last few steps, known by its products."""

    def __init__(self, diagonal: Array) -> None:
        self._diagonal = diagonal
        self.pairs: deque[tuple[Array, Array]] = deque(maxlen=_MEMORY)
        self._added = self._removed = np.empty((0, diagonal.size))

    def learn(self, step: Array, change: Array) -> None:
        product = self._product(step)
        if not (expected := float(step @ product)) > 0:
            return
        change, found = _damped(change, product, float(step @ change), expected)
        self.pairs.append((step, change))
        self._diagonal = self._diagonal * (change @ (change / self._diagonal) / found)
        self._added = self._removed = self._added[:0]
        for old_step, old_change in self.pairs:
            product = self._product(old_step)
            self._added = np.vstack([self._added, old_change / np.sqrt(old_step @ old_change)])
            self._removed = np.vstack([self._removed, product / np.sqrt(old_step @ product)])

    def hessian(self) -> Hessian:
        added, removed = self._added, self._removed
        return Hessian(self._diagonal, (), (lambda v: added @ v @ added - removed @ v @ removed,))

    def _product(self, vector: Array) -> Array:
        return self.hessian()(vector)


class StrategyUpdate:
    """One of SciPy's."""

    def __init__(self, strategy: HessianUpdateStrategy, size: int) -> None:
        self._strategy, self._has_learned = strategy, False
        strategy.initialize(size, "hess")

    def resume(self, matrix: Array) -> None:
        strategy: Any = self._strategy
        if isinstance(strategy, BFGS | SR1):
            vars(strategy).update(B=matrix.copy(), first_iteration=False)
            self._has_learned = True

    def learn(self, step: Array, change: Array) -> None:
        if change.any():
            with warnings.catch_warnings():
                warnings.simplefilter("ignore")
                self._strategy.update(step, change)
            self._has_learned = True

    def hessian(self) -> Hessian:
        if not self._has_learned:
            return Hessian()  # a linear function never teaches anything
        return Hessian(matrices=(np.asarray(self._strategy.get_matrix(), dtype=float),))


def _damped(change: Array, product: Array, found: float, expected: float) -> tuple[Array, float]:
    if found >= _DAMPING * expected:
        return change, found
    share = (1 - _DAMPING) * expected / (expected - found)
    return share * change + (1 - share) * product, _DAMPING * expected


#: Up to this many variables, a dense quasi-Newton matrix can stand in for Hessians.
LARGEST_DENSE = 500
# Up to this many, it stands in for differences of a gradient that the user gave.
_WITH_ROWS, _WITHOUT_ROWS = 150, 2000
# Work, in microseconds: of an iteration without its functions, and of a short run.
_ITERATION = 700.0
_SHORT_RUN = 10_000.0


class Secant:
    """Learns the Hessian of the cost, of λ·g or of their sum, from successive points."""

    def __init__(self, update: Update, *, cost: bool, constraints: bool) -> None:
        self.update, self.covers_cost, self.covers_constraints = update, cost, constraints
        self._last: Iterate | None = None
        self._stale: Mask | None = None

    def hessian(self, point: Iterate) -> Hessian:
        self.learn(point)
        return self.update.hessian()

    def learn(self, new: Iterate, stale: Mask | None = None) -> None:
        """Both gradients take the multipliers of `new`. Its `stale` entries teach nothing."""
        old, self._last, was_stale, self._stale = self._last, new, self._stale, stale
        if old is None or not (step := new.x - old.x).any():
            return
        before, after = (self._gradient(each, new.multipliers) for each in (old, new))
        is_rounding = max_norm(after - before) <= 1e-13 * max_norm(after)
        change = (after - before) * (not is_rounding)
        for unknown in (stale, was_stale):
            if unknown is not None and unknown.any():
                change = np.where(unknown, self.update.hessian()(step), change)
        self._teach(new, step, change)

    def _teach(self, new: Iterate, step: Array, change: Array) -> None:
        self.update.learn(step, change)

    def _gradient(self, point: Iterate, multipliers: Array) -> Array:
        gradient = self.covers_cost * point.gradient
        if self.covers_constraints:
            return gradient + point.jacobian.transpose_times(multipliers)
        return gradient


def choose_secant(
    cost: Function,
    here: Iterate,
    strategy: HessianUpdateStrategy | None,
    *,
    allows_quasi_newton: bool,
) -> Secant | None:
    """With `allows_quasi_newton`, it also stands in for automatic Hessians that would cost more."""
    size, limit = here.x.size, here.constraints.setting.dense_limit
    curved = here.constraints.curved_functions(here.x)
    is_small = size <= LARGEST_DENSE and 8 * size * size <= limit
    constraints = any(map(_is_dear, curved))
    if strategy is not None:
        require_dense_fits(size, size, limit, "The Hessian update")
        return Secant(StrategyUpdate(strategy, size), cost=True, constraints=constraints)
    constraints &= is_small or here.jacobian.is_dense
    is_cheaper = allows_quasi_newton and _is_secant_cheaper(cost, curved, here, is_small=is_small)
    if not (_is_dear(cost) or constraints or is_cheaper):
        return None
    if all(not function.given.has_hessian for function in (cost, *curved)):
        return whole_secant(cost, here)
    if not (_is_dear(cost) or constraints) or 8 * size * size > limit:
        return None
    return Secant(StrategyUpdate(SR1(), size), cost=_is_dear(cost), constraints=constraints)


def whole_secant(cost: Function, here: Iterate) -> Secant:
    """For the whole Lagrangian. It starts from the curvature that differences have measured."""
    scale = np.where(here.variable_scale > 0, here.variable_scale, 1.0)
    slopes, differences = np.abs(here.gradient) * scale, cost.slopes.difference_gradient
    measured = 0 * scale if differences is None else np.abs(differences.diagonal) * scale**2
    is_known = np.isfinite(measured) & (measured > 0)
    typical = np.exp(np.log(measured[is_known]).mean()) if is_known.any() else max_norm(slopes)
    unknown = typical = typical if typical > TINY else 1.0
    if is_known.any() and not here.constraints.curved_functions(here.x):
        # A curvature too slight to measure is far below the typical one, unless rows add theirs.
        unknown = np.clip(slopes, _SLIGHTEST * typical, typical)
    diagonal = np.where(is_known, np.maximum(measured, slopes), unknown)
    if scale.size > LARGEST_DENSE or 8 * scale.size**2 > here.constraints.setting.dense_limit:
        return Secant(LimitedUpdate(diagonal / scale**2), cost=True, constraints=True)
    update = DenseUpdate(diagonal / scale**2, is_measured=bool(is_known.any()))
    if (matrix := _gauss_newton(cost, here)) is None:
        return Secant(update, cost=True, constraints=True)
    update.resume(matrix + np.diag(slopes / scale**2))
    return _FitSecant(update, cost)


class _FitSecant(Secant):
    """Starts again from the Gauss-Newton matrix wherever that explains the last step better."""

    def __init__(self, update: DenseUpdate, cost: Function) -> None:
        super().__init__(update, cost=True, constraints=True)
        self._dense, self._cost = update, cost

    def _teach(self, new: Iterate, step: Array, change: Array) -> None:
        factor, failure = dpotrf(learned := self._dense.matrix)
        if not failure and (fresh := _gauss_newton(self._cost, new)) is not None:
            misses = change[:, None] - np.column_stack([fresh @ step, learned @ step])
            if np.argmin(np.sum(misses * dpotrs(factor, misses)[0], axis=0)) == 0:
                self._dense.resume(fresh)
        self._dense.learn(step, change)


def _gauss_newton(cost: Function, here: Iterate) -> Array | None:
    known = cost.source.partial_hessian(here.x)
    matrix = None if known is None else known.dense(here.x.size)
    return matrix if matrix is not None and matrix.diagonal().all() else None


def _is_dear(function: Function) -> bool:
    """Whether each Hessian product takes a call for each variable, or for each of many members."""
    is_stacked = isinstance(function.definition.function, Stacked)
    is_slow = is_stacked or function.slopes.is_expensive
    return is_slow and function.hessian_source == DIFFERENCES


def _is_secant_cheaper(
    cost: Function, curved: list[Function], here: Iterate, *, is_small: bool
) -> bool:
    """A product would call a given gradient, whose price is unknown, or pass over a tape."""
    size, is_given = here.x.size, callable(cost.definition.jacobian) and not cost.given.has_hessian
    if is_given and size <= _WITH_ROWS:
        return True
    if cost.hessian_source == DIFFERENCES and size <= _WITHOUT_ROWS and not here.values.size:
        return True
    automatic = [f for f in (cost, *curved) if f.hessian_source not in ("user", "zero")]
    work = sum(function.source.product_work for function in automatic)
    return is_small and _newton_work(size, work) > _secant_work(size, work)


def _newton_work(size: int, tape: float) -> float:
    """A dozen iterations, of up to 40 products that each take three passes."""
    return 12 * min(size, 40) * 3 * tape


def _secant_work(size: int, tape: float) -> float:
    return _SHORT_RUN + (10 + size / 2) * (2 * tape + _ITERATION + size**2 / 8)
