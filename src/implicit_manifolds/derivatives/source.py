"""What all automatic derivatives share: they serve for as long as they work and prove right."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from implicit_manifolds.common.arrays import Array, LinearMap, Matrix, max_norm
from implicit_manifolds.derivatives.definition import Setting
from implicit_manifolds.derivatives.hessian import Hessian
from implicit_manifolds.derivatives.sparsity.patterns import PatternTracker
from implicit_manifolds.derivatives.verification import Claim, is_refuted

DISAGREES = "its gradient disagrees with differences"
#: A start often has zeros or symmetry, which a point this far off it lacks.
GENERIC_DISTANCE = 1e-4
_RAYS = 2


class SourceError(Exception):
    """The derivatives must come from elsewhere. The message says why."""

    def __init__(self, reason: str, *, suits_autograd: bool = False) -> None:
        super().__init__(reason)
        self.suits_autograd = suits_autograd


@dataclass(frozen=True)
class Subject:
    """The function to differentiate. `call` gives its flat values by a plain call."""

    name: str
    function: Callable[..., Any]
    rows: int
    setting: Setting
    call: LinearMap
    #: The same, without a new call if the last one was at this point.
    known: LinearMap
    #: Whether its first call held on to the argument or the result.
    has_state: bool
    require_dense_fits: Callable[[], None]
    #: The Jacobian's, if the user gave one.
    pattern: PatternTracker | None


class Source(ABC):
    """Any method may raise SourceError."""

    name: str
    #: About how many microseconds one pass of a Hessian product takes; 0 if unknown or slight.
    work = 0.0
    has_hessian = True
    #: Whether `value` gives any, and whether some proved not to be the function's.
    gives_values = has_misled = False

    def __init__(self, subject: Subject) -> None:
        self._subject, self._setting = subject, subject.setting

    def value(self, x: Array) -> Array | None:
        """None where a plain call is quicker, or is needed."""
        return None

    def confirm(self, x: Array) -> None:  # noqa: B027
        """Compare the values that it gives with a plain call."""

    @abstractmethod
    def jacobian(self, x: Array) -> Matrix: ...

    @abstractmethod
    def hessian(self, x: Array, weights: Array) -> Hessian | None:
        """None if it cannot be had here."""

    @abstractmethod
    def is_affine_at(self, x: Array) -> bool: ...

    @abstractmethod
    def _gradient(self, x: Array, weights: Array) -> Array: ...

    def verify(
        self, x: Array, weights: Array, claimed: Array, scale: float, residual: Array | None
    ) -> bool:
        """Of the gradient that it `claimed`. False if a derivative was wrong, and is mended."""
        for seed in range(_RAYS):
            if self._is_refuted(x, weights, claimed, seed + 1, scale, residual):
                raise self._error(DISAGREES)
        return True

    def _error(self, reason: str) -> SourceError:
        return SourceError(reason)

    def _generic_point(self, x: Array) -> Array:
        found = self._setting.ray(x)(GENERIC_DISTANCE)
        return x if found is None else found

    def _is_refuted(
        self,
        x: Array,
        weights: Array,
        slope: Array,
        seed: int,
        scale: float,
        residual: Array | None,
    ) -> bool:
        values, call = self._subject.known(x), self._subject.call
        claim = Claim(
            lambda y: float(weights @ (values if y is x else call(y))),
            lambda y: self._gradient(y, weights),
            x,
            slope,
            float(np.abs(weights) @ np.abs(values)),
        )
        finite = np.nan_to_num(slope, posinf=0, neginf=0)
        scale = max(scale, max_norm(finite * self._setting.sizes(x)))
        return is_refuted(claim, self._setting.ray(x, seed), scale, residual)

    def _require_finite_slopes(self, x: Array, matrix: Matrix) -> None:
        """On a bound, a slope may truly be undefined."""
        bounds = self._setting.bounds
        if np.isnan(matrix if isinstance(matrix, np.ndarray) else matrix.data).any():
            is_inside = (bounds.gap(x) > 0)[bounds.bounded].all()
            if is_inside and np.isfinite(self._subject.known(x)).all():
                raise self._error("its gradient is NaN where its value is not")
