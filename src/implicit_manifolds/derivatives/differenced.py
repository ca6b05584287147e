"""Derivatives from the function's values alone.

Slopes are rough at n calls, or precise at up to 2n.
"""

from typing import Any

import numpy as np

from implicit_manifolds.common.arrays import Array, Matrix
from implicit_manifolds.derivatives.calls import Calls
from implicit_manifolds.derivatives.difference_gradient import DifferenceGradient
from implicit_manifolds.derivatives.difference_jacobian import DifferenceJacobian
from implicit_manifolds.derivatives.source import Source
from implicit_manifolds.linalg.hessian import Hessian

DIFFERENCES = "finite differences"


class _Differenced(Source):
    name = DIFFERENCES
    is_by_differences = is_expensive = True
    has_hessian = False


class DifferencedCost(_Differenced):
    """Differences of a cost, whose steps fit its curvature and noise and keep to the set."""

    difference_gradient: DifferenceGradient

    def __init__(self, calls: Calls, x: Array) -> None:
        super().__init__(calls)
        self.difference_gradient = DifferenceGradient(
            self._cost, calls.definition, calls.setting, x
        )

    def jacobian(self, x: Array, *, is_rough: bool = False) -> Matrix:
        return self.difference_gradient(x, float(self._calls.value(x)[0]), is_rough=is_rough)[None]

    def hessian(self, x: Array, weights: Array) -> Hessian:
        product = self.difference_gradient.hessian(x)
        return Hessian.of(lambda vector: weights[0] * product(vector))

    def is_affine_at(self, x: Array) -> bool:
        return False

    def _cost(self, x: Array) -> float:
        return float(self._calls(x)[0])


class DifferencedRows(_Differenced):
    """Differences of constraints, which may be called anywhere within the bounds.

    A cost that asks for complex steps uses this source too.
    """

    def __init__(self, calls: Calls) -> None:
        super().__init__(calls)
        self._jacobian = DifferenceJacobian(
            self._values,
            calls.definition,
            calls.setting,
            calls.require_dense_fits,
            calls.given_pattern(by_rows=False),
        )

    def jacobian(self, x: Array, *, is_rough: bool = False) -> Matrix:
        return self._jacobian(x, self._calls.value(x), is_rough=is_rough)

    def hessian(self, x: Array, weights: Array) -> None:
        return None

    def is_affine_at(self, x: Array) -> bool:
        return self._jacobian.is_affine_at(x, self._calls.value(x))

    @property
    def row_noise(self) -> Array | None:
        return self._jacobian.measured_noise

    def _values(self, x: Any) -> Any:
        return np.ravel(self._calls.result(x)) if x.dtype.kind == "c" else self._calls(x)
