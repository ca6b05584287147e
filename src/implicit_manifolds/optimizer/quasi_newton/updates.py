"""Matrices that learn curvature from steps s and the changes y of the gradient."""

import warnings
from collections import deque
from typing import Any, Protocol

import numpy as np
from scipy.linalg.lapack import dpotrf, dpotrs
from scipy.optimize import BFGS, SR1, HessianUpdateStrategy

from implicit_manifolds.common.arrays import Array, inverse_lengths
from implicit_manifolds.derivatives.hessian import Hessian

_MEMORY = 20
# Powell's: an update keeps at least this share of the curvature along its step.
_DAMPING = 0.01
# SR1 may lower a curvature this far. Past that it is too near to losing definiteness.
_LEAST_RATIO = 0.01


class Update(Protocol):
    def learn(self, step: Array, change: Array) -> None: ...

    def hessian(self) -> Hessian: ...


class DenseUpdate:
    """A positive definite matrix, by SR1 where that keeps it so and otherwise by damped BFGS.

    `diagonal` is a first guess. Unless it `is_measured`, only its proportions count. Unless the
    problem `is_smooth` there is no SR1, which learns nonsense across a kink.
    """

    def __init__(self, diagonal: Array, *, is_measured: bool, is_smooth: bool) -> None:
        self.matrix: Array = np.diag(diagonal)
        self._has_scale, self._is_smooth = is_measured, is_smooth

    def resume(self, matrix: Array) -> None:
        """One of SciPy's updates may have left it, and that need not be definite."""
        if not dpotrf(matrix)[1]:
            self.matrix, self._has_scale = matrix, True

    def learn(self, step: Array, change: Array) -> None:
        if not self._has_scale and (found := float(step @ change)) > 0:
            self.matrix, self._has_scale = self.matrix * (found / (step @ self.matrix @ step)), True
        self.matrix = _updated(self.matrix, step, change, is_smooth=self._is_smooth)

    def hessian(self) -> Hessian:
        return Hessian(matrices=(self.matrix,))


def _updated(matrix: Array, step: Array, change: Array, *, is_smooth: bool) -> Array:
    product, found = matrix @ step, float(step @ change)
    if not (expected := float(step @ product)) > 0:
        return matrix
    miss, (factor, failure) = change - product, dpotrf(matrix)
    if is_smooth and not failure and abs(found - expected) > 1e-8 * expected:
        # The factor by which SR1 changes the curvature, in the one direction that it touches.
        ratio = 1 + float(miss @ dpotrs(factor, miss)[0]) / (found - expected)
        if _LEAST_RATIO < ratio < _LEAST_RATIO**-2:
            return matrix + np.outer(miss, miss / (found - expected))
    change, found = _damped(change, product, found, expected)
    return matrix + np.outer(change, change / found) - np.outer(product, product / expected)


def made_convex(hessian: Array, normals: Array) -> Array | None:
    """Positive definite, and the same where `normals` vanish if it is convex there."""
    if not (np.isfinite(hessian).all() and hessian.any()):
        return None
    matrix = (hessian + hessian.T) / 2
    if not dpotrf(matrix)[1]:
        return matrix
    units = normals * inverse_lengths((normals**2).sum(axis=1))[:, None]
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
