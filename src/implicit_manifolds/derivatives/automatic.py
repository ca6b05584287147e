"""What all automatic derivatives share: they serve for as long as they work and prove right.

One can be wrong silently: a cache returns a constant, a value leaves the tape, or a rule is
mistaken. Only the function's own values can tell.
"""

from abc import abstractmethod

import numpy as np

from implicit_manifolds.common.arrays import Array, Matrix, any_of, max_norm
from implicit_manifolds.derivatives.calls import Calls
from implicit_manifolds.derivatives.source import Source, SourceError
from implicit_manifolds.derivatives.verification import GENERIC_DISTANCE, Claim, is_refuted
from implicit_manifolds.linalg.iterative_factors import is_cheaper_matrix_free, may_be_matrix_free
from implicit_manifolds.linalg.jacobian import Jacobian

DISAGREES = "its gradient disagrees with differences"
# A gradient is verified along this many random rays.
_RAYS = 2


class Automatic(Source):
    """Derivatives by the chain rule, which plain calls verify."""

    is_automatic = True

    def __init__(self, calls: Calls) -> None:
        super().__init__(calls)
        self._pattern = calls.given_pattern(by_rows=True)
        if self._pattern is None and may_be_matrix_free(calls.rows, calls.first_point.size):
            self.is_matrix_free = None

    def operator(self, x: Array, *, is_rough: bool, has_limits: bool) -> Matrix | Jacobian:
        """Return the Jacobian, matrix-free if that seemed cheaper at its first point."""
        if self.is_matrix_free is False or (products := self._products(x)) is None:
            self.is_matrix_free = False
            return self.jacobian(x)
        if self.is_matrix_free is None:
            self.is_matrix_free = is_cheaper_matrix_free(*products, has_limits=has_limits)
        return products[0] if self.is_matrix_free else self.jacobian(x)

    def verify(
        self, x: Array, weights: Array, claimed: Array, scale: float, residual: Array | None
    ) -> bool:
        for seed in range(_RAYS):
            if self._is_refuted(x, weights, claimed, seed + 1, scale, residual):
                raise self._error(DISAGREES)
        return True

    def verify_all_rows(self, x: Array, scale: float) -> bool:
        """Verify the gradient of a random sum of the rows."""
        weights = self._random_weights()
        return self.verify(x, weights, self._gradient(x, weights), scale, None)

    @abstractmethod
    def _products(self, x: Array) -> tuple[Jacobian, float] | None:
        """Return the matrix-free Jacobian and a product's work. None if a matrix is at hand."""

    @abstractmethod
    def _gradient(self, x: Array, weights: Array) -> Array:
        """Return the gradient of `weights @ g`, at any point."""

    def _error(self, reason: str) -> SourceError:
        return SourceError(reason)

    def _random_weights(self) -> Array:
        """Return weights for the rows, under which no errors cancel."""
        return np.random.default_rng(0).uniform(1, 2, self._calls.rows)

    def _generic_point(self, x: Array) -> Array:
        """Return a point close to x that has none of its zeros or symmetry, or else x."""
        nearby = self._setting.ray(x)(GENERIC_DISTANCE)
        return x if nearby is None else nearby

    def _is_refuted(
        self,
        x: Array,
        weights: Array,
        slope: Array,
        seed: int,
        scale: float,
        residual: Array | None,
    ) -> bool:
        """Say whether plain calls on a ray contradict `slope`, the gradient of `weights @ g`."""
        values = self._calls.value(x)
        claim = Claim(
            lambda y: float(weights @ (values if y is x else self._calls(y))),
            lambda y: self._gradient(y, weights),
            x,
            slope,
            float(np.abs(weights) @ np.abs(values)),
        )
        finite = np.nan_to_num(slope, posinf=0, neginf=0)
        scale = max(scale, max_norm(finite * self._setting.sizes(x)))
        return is_refuted(claim, self._setting.ray(x, seed), scale, residual)

    def _require_finite_slopes(self, x: Array, matrix: Matrix) -> None:
        """Raise SourceError for a NaN, except on a bound, where a slope may be undefined."""
        bounds = self._setting.bounds
        if any_of(np.isnan(matrix if isinstance(matrix, np.ndarray) else matrix.data)):
            is_inside = (bounds.slack(x) > 0)[bounds.bounded].all()
            if is_inside and np.isfinite(self._calls.value(x)).all():
                raise self._error("its gradient is NaN where its value is not")
