"""Quasi-Newton Hessians, for the functions whose second derivatives would cost too much."""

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

# The pairs (s, y) that limited-memory BFGS keeps.
_MEMORY = 20
# A curvature that is too slight to measure is guessed as at least this share of the typical one.
_LEAST_CURVATURE = 1e-6
# Powell's damping: an update keeps at least this share of the curvature along its step.
_DAMPING = 0.01
# SR1 may lower a curvature this far. Past that it is too near to losing definiteness.
_LEAST_RATIO = 0.01


class Update(Protocol):
    """A matrix B that learns the secant equation B s = y, from a `step` s and a `change` y."""

    def learn(self, step: Array, change: Array) -> None: ...

    def hessian(self) -> Hessian: ...


class DenseUpdate:
    """A positive definite matrix, by SR1 where that keeps it so and otherwise by damped BFGS.

    `diagonal` is a first guess. Unless it `is_measured`, only its proportions count.
    """

    def __init__(self, diagonal: Array, *, is_measured: bool) -> None:
        self.matrix: Array = np.diag(diagonal)
        self._has_scale = is_measured

    def resume(self, matrix: Array) -> None:
        """Go on from an earlier matrix if it is definite, which one from SciPy need not be."""
        if not dpotrf(matrix)[1]:
            self.matrix, self._has_scale = matrix, True

    def learn(self, step: Array, change: Array) -> None:
        if not self._has_scale and (observed := float(step @ change)) > 0:
            self.matrix = self.matrix * (observed / (step @ self.matrix @ step))
            self._has_scale = True
        self.matrix = _updated(self.matrix, step, change)

    def hessian(self) -> Hessian:
        return Hessian(matrices=(self.matrix,))


def _updated(matrix: Array, step: Array, change: Array) -> Array:
    """Return SR1's B + r rᵀ / (r·s), with r = y - B s, if that stays safely definite.

    Otherwise return BFGS's B + y yᵀ / (y·s) - B s sᵀ B / (s·B s), with y damped.
    """
    product = matrix @ step
    observed = float(step @ change)
    if not (expected := float(step @ product)) > 0:
        return matrix
    miss = change - product
    factor, failure = dpotrf(matrix)
    if not failure and abs(observed - expected) > 1e-8 * expected:
        # The factor by which SR1 changes the curvature, in the one direction that it touches.
        ratio = 1 + float(miss @ dpotrs(factor, miss)[0]) / (observed - expected)
        if _LEAST_RATIO < ratio < _LEAST_RATIO**-2:
            return matrix + miss[:, None] * (miss / (observed - expected))
    change, observed = _damped(change, product, observed, expected)
    return matrix + change[:, None] * (change / observed) - product[:, None] * (product / expected)


def made_convex(hessian: Array, normals: Array) -> Array | None:
    """Return a positive definite matrix near H, or None if H is zero or not finite.

    If H is not definite, this is |H + max|Hᵢⱼ| NᵀN| by eigenvalues, where N holds the `normals` at
    unit length. It agrees with H on the null space of N if that sum is definite.
    """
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
        change, observed = _damped(change, product, float(step @ change), expected)
        self.pairs.append((step, change))
        self._diagonal = self._diagonal * (change @ (change / self._diagonal) / observed)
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
    """One of SciPy's `HessianUpdateStrategy` objects, as an `Update`."""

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


def _damped(change: Array, product: Array, observed: float, expected: float) -> tuple[Array, float]:
    """Return y and s·y, with y moved towards B s until s·y ≥ _DAMPING s·B s (Powell).

    `product` is B s, `observed` is s·y, and `expected` is s·B s.
    """
    if observed >= _DAMPING * expected:
        return change, observed
    share = (1 - _DAMPING) * expected / (expected - observed)
    return share * change + (1 - share) * product, _DAMPING * expected


#: Up to this many variables, a dense quasi-Newton matrix can stand in for Hessians.
LARGEST_DENSE = 500
# Up to this many, it stands in for differences of a gradient that the user gave.
_LARGEST_WITH_ROWS = 150
# Without rows, a secant stands in for differences of any gradient up to this many.
_LARGEST_WITHOUT_ROWS = 2000
# The microseconds that an iteration takes, apart from its functions.
_ITERATION_WORK = 700.0
# The microseconds of a short run. A secant must save at least this much to be worth taking.
_SHORT_RUN_WORK = 10_000.0


class Secant:
    """Learns the Hessian of the cost, of λ·g or of their sum, from successive points."""

    def __init__(self, update: Update, *, cost: bool, constraints: bool) -> None:
        self.update, self.covers_cost, self.covers_constraints = update, cost, constraints
        self._last: Iterate | None = None
        self._stale: Mask | None = None

    def hessian(self, iterate: Iterate) -> Hessian:
        self.learn(iterate)
        return self.update.hessian()

    def learn(self, new: Iterate, stale: Mask | None = None) -> None:
        """Update with s = x₊ - x and y = ∇L(x₊, λ₊) - ∇L(x, λ₊), where ₊ marks `new`.

        Where either gradient has `stale` entries, y is taken from B s, and so teaches nothing.
        """
        old, was_stale = self._last, self._stale
        self._last, self._stale = new, stale
        if old is None or not (step := new.x - old.x).any():
            return
        before, after = (self._gradient(iterate, new.multipliers) for iterate in (old, new))
        is_rounding = max_norm(after - before) <= 1e-13 * max_norm(after)
        change = (after - before) * (not is_rounding)
        for skipped in (stale, was_stale):
            if skipped is not None and skipped.any():
                change = np.where(skipped, self.update.hessian()(step), change)
        self._teach(new, step, change)

    def _teach(self, new: Iterate, step: Array, change: Array) -> None:
        self.update.learn(step, change)

    def _gradient(self, iterate: Iterate, multipliers: Array) -> Array:
        gradient = self.covers_cost * iterate.gradient
        if self.covers_constraints:
            return gradient + iterate.jacobian.transpose_times(multipliers)
        return gradient


def choose_secant(
    cost: Function,
    iterate: Iterate,
    strategy: HessianUpdateStrategy | None,
    *,
    allows_quasi_newton: bool,
) -> Secant | None:
    """Return a secant for the terms whose Hessians are expensive, or None for exact Hessians.

    A user's `strategy` always stands in for the cost's. With `allows_quasi_newton`, a secant also
    stands in for automatic Hessians that would cost more.
    """
    size, dense_limit = iterate.x.size, iterate.constraints.setting.dense_limit
    curved = iterate.constraints.curved_functions(iterate.x)
    is_small = size <= LARGEST_DENSE and 8 * size * size <= dense_limit
    covers_rows = any(map(_has_expensive_hessian, curved))
    if strategy is not None:
        require_dense_fits(size, size, dense_limit, "The Hessian update")
        return Secant(StrategyUpdate(strategy, size), cost=True, constraints=covers_rows)
    covers_rows &= is_small or iterate.jacobian.is_dense
    is_cheaper = allows_quasi_newton and _is_secant_cheaper(
        cost, curved, iterate, is_small=is_small
    )
    if not (_has_expensive_hessian(cost) or covers_rows or is_cheaper):
        return None
    if all(not function.given.has_hessian for function in (cost, *curved)):
        return whole_secant(cost, iterate)
    if not (_has_expensive_hessian(cost) or covers_rows) or 8 * size * size > dense_limit:
        return None
    return Secant(
        StrategyUpdate(SR1(), size), cost=_has_expensive_hessian(cost), constraints=covers_rows
    )


def whole_secant(cost: Function, iterate: Iterate) -> Secant:
    """Return a secant for the whole Lagrangian, from the diagonal that differences measured.

    It starts from the Gauss-Newton matrix instead if the cost has one.
    """
    scale = np.where(iterate.variable_scale > 0, iterate.variable_scale, 1.0)
    slopes = np.abs(iterate.gradient) * scale
    differences = cost.slopes.difference_gradient
    measured = 0 * scale if differences is None else np.abs(differences.diagonal) * scale**2
    is_known = np.isfinite(measured) & (measured > 0)
    typical = np.exp(np.log(measured[is_known]).mean()) if is_known.any() else max_norm(slopes)
    typical = typical if typical > TINY else 1.0
    unknown = typical
    if is_known.any() and not iterate.constraints.curved_functions(iterate.x):
        # A curvature too slight to measure is far below the typical one, unless rows add theirs.
        unknown = np.clip(slopes, _LEAST_CURVATURE * typical, typical)
    diagonal = np.where(is_known, np.maximum(measured, slopes), unknown)
    if scale.size > LARGEST_DENSE or 8 * scale.size**2 > iterate.constraints.setting.dense_limit:
        return Secant(LimitedUpdate(diagonal / scale**2), cost=True, constraints=True)
    update = DenseUpdate(diagonal / scale**2, is_measured=bool(is_known.any()))
    if (matrix := _gauss_newton(cost, iterate)) is None:
        return Secant(update, cost=True, constraints=True)
    update.resume(matrix + np.diag(slopes / scale**2))
    return _FitSecant(update, cost)


class _FitSecant(Secant):
    """Starts again from the Gauss-Newton matrix wherever that explains the last step better."""

    def __init__(self, update: DenseUpdate, cost: Function) -> None:
        super().__init__(update, cost=True, constraints=True)
        self._dense, self._cost = update, cost

    def _teach(self, new: Iterate, step: Array, change: Array) -> None:
        learned = self._dense.matrix
        factor, failure = dpotrf(learned)
        if not failure and (fresh := _gauss_newton(self._cost, new)) is not None:
            misses = change[:, None] - np.column_stack([fresh @ step, learned @ step])
            if np.argmin(np.sum(misses * dpotrs(factor, misses)[0], axis=0)) == 0:
                self._dense.resume(fresh)
        self._dense.learn(step, change)


def _gauss_newton(cost: Function, iterate: Iterate) -> Array | None:
    """Return the cost's Gauss-Newton matrix, if it has one with no zero on its diagonal."""
    known = cost.source.partial_hessian(iterate.x)
    matrix = None if known is None else known.dense(iterate.x.size)
    return matrix if matrix is not None and matrix.diagonal().all() else None


def _has_expensive_hessian(function: Function) -> bool:
    """Whether each Hessian product takes a call for each variable, or for each of many members."""
    is_stacked = isinstance(function.definition.function, Stacked)
    is_slow = is_stacked or function.slopes.is_expensive
    return is_slow and function.hessian_source == DIFFERENCES


def _is_secant_cheaper(
    cost: Function, curved: list[Function], iterate: Iterate, *, is_small: bool
) -> bool:
    """Say whether a quasi-Newton run is likely to take less work than Newton's method.

    A Hessian product either calls a given gradient, whose price is unknown, or passes over a tape.
    """
    size = iterate.x.size
    is_given = callable(cost.definition.jacobian) and not cost.given.has_hessian
    if is_given and size <= _LARGEST_WITH_ROWS:
        return True
    if (
        cost.hessian_source == DIFFERENCES
        and size <= _LARGEST_WITHOUT_ROWS
        and not iterate.values.size
    ):
        return True
    automatic = [f for f in (cost, *curved) if f.hessian_source not in ("user", "zero")]
    work = sum(function.source.product_work for function in automatic)
    return is_small and _newton_work(size, work) > _secant_work(size, work)


def _newton_work(size: int, tape: float) -> float:
    """Estimate a Newton run: 12 iterations, of up to 40 products that each take three passes."""
    return 12 * min(size, 40) * 3 * tape


def _secant_work(size: int, tape: float) -> float:
    """Estimate a secant run: 10 + n / 2 iterations, each with two passes and a dense program."""
    return _SHORT_RUN_WORK + (10 + size / 2) * (2 * tape + _ITERATION_WORK + size**2 / 8)
