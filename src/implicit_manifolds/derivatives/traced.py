"""Derivatives by autograd, JAX or PyTorch, which trace the function anew at each point."""

import functools
from collections.abc import Iterator
from contextlib import contextmanager

import numpy as np

from implicit_manifolds.common.arrays import Array, Matrix
from implicit_manifolds.common.caching import cached_property
from implicit_manifolds.derivatives.affine import AffineGuess
from implicit_manifolds.derivatives.automatic import DISAGREES, Automatic
from implicit_manifolds.derivatives.backend import (
    AutodiffJacobian,
    Backend,
    detect_tracker,
)
from implicit_manifolds.derivatives.calls import Calls
from implicit_manifolds.derivatives.source import SourceError
from implicit_manifolds.derivatives.verification import hessian_matches_gradients
from implicit_manifolds.errors import ImplicitManifoldError, describe_error, reraise_interruption
from implicit_manifolds.linalg.hessian import Hessian
from implicit_manifolds.linalg.jacobian import Jacobian, MatrixFreeJacobian
from implicit_manifolds.linalg.patterns import is_worth_detecting
from implicit_manifolds.recorder import PrivateCopy

# For the steps of a run, a Hessian may be off by this share.
_CURVATURE_SHARE = 0.1
# A pass is taken to do this much work for each variable and each row.
_PASS_WORK = 5


class Traced(Automatic):
    """Derivatives by the passes of a `backend`, which are first taken and verified at x."""

    def __init__(self, calls: Calls, backend: Backend, name: str, x: Array) -> None:
        super().__init__(calls)
        self.name, self._backend = name, backend
        self._is_hessian_untried = True
        self._affine: AffineGuess | None = None
        memory = self._setting.memory
        generic = functools.cache(lambda: self._generic_point(x))
        # A function that has passed before, and was curved, is not looked at again until the end.
        self._may_be_affine = False
        key = ("affine", name, calls.name)
        was_affine = memory.get(key)
        if was_affine is not False:
            weights = self._random_weights()
            at_x, nearby = (self._gradient(point, weights) for point in (x, generic()))
            self._may_be_affine = bool(np.array_equal(at_x, nearby)) and generic() is not x
            if was_affine is None:
                self._require_right_at(x, generic(), weights)
        memory[key] = self._may_be_affine
        self._generic = generic

    def jacobian(self, x: Array, *, is_rough: bool = False) -> Matrix:
        if self._affine is not None and self.is_affine_at(x):
            return self._affine.matrix
        with tracing():
            matrix = self._jacobian(x)
        self._require_finite_slopes(x, matrix)
        if self._may_be_affine:
            self._affine = AffineGuess(x, self._calls.value(x), matrix, np.full(x.size, np.inf))
            self._may_be_affine = False
        return matrix

    def is_affine_at(self, x: Array) -> bool:
        if self._affine is not None and not self._affine.holds(x, self._calls.value(x)).all():
            self._affine = None
        return self._affine is not None

    def hessian(self, x: Array, weights: Array) -> Hessian | None:
        """Return Σ wᵢ ∇²gᵢ(x), or None from the first time that a second derivative fails."""
        if not self.has_hessian:
            return None
        try:
            with tracing():
                product = self._backend.hessian(x, weights)
                if self._is_hessian_untried:
                    product(np.ones_like(x))
        except SourceError:
            self.has_hessian = False
            return None
        self._is_hessian_untried = False
        return Hessian.of(product)

    def verify(
        self, x: Array, weights: Array, claimed: Array, scale: float, residual: Array | None
    ) -> bool:
        """Verify the Hessian too, for these libraries lose the curvature of |z|² at zero."""
        super().verify(x, weights, claimed, scale, residual)
        if self.is_affine_at(x) or (hessian := self.hessian(x, weights)) is None:
            return True
        gradient = functools.partial(self._gradient, weights=weights)
        self.has_hessian = hessian_matches_gradients(
            hessian, gradient, x, self._setting, _CURVATURE_SHARE, scale
        )
        return self.has_hessian

    def _products(self, x: Array) -> tuple[Jacobian, float] | None:
        if self._may_be_affine:
            return None
        try:
            with tracing():
                pullback, pushforward = self._backend.pullback(x), self._backend.pushforward(x)
                if self.is_matrix_free is None:
                    pushforward(x)
        except SourceError:  # it may need a second derivative that an operation lacks
            return None
        shape, form = (self._calls.rows, x.size), functools.partial(self.jacobian, x)
        jacobian = MatrixFreeJacobian(shape, pushforward, lambda y: pullback(y[None])[0], form)
        return jacobian, _PASS_WORK * sum(shape)

    @cached_property
    def _jacobian(self) -> AutodiffJacobian:
        calls, memory, size = self._calls, self._setting.memory, self._setting.bounds.lower.size
        tracker = self._pattern
        key = ("traced", self.name, f"{calls.name} {calls.rows} {size}")
        if tracker is None and is_worth_detecting(calls.rows, size):
            if key not in memory:
                memory[key] = detect_tracker(self._backend, self._generic(), calls.rows)
            tracker = memory[key]
        return AutodiffJacobian(self._backend, calls.rows, calls.require_dense_fits, tracker)

    def _require_right_at(self, x: Array, generic: Array, weights: Array) -> None:
        """Raise SourceError if the gradient is refuted both at x and at the generic point.

        A failure at x alone does not count, because x may lie on a kink.
        """
        if all(
            self._is_refuted(y, weights, self._gradient(y, weights), seed, 0.0, None)
            for seed, y in enumerate((x, generic))
        ):
            raise self._error(DISAGREES)

    def _gradient(self, x: Array, weights: Array) -> Array:
        with tracing():
            return np.asarray(self._backend.pullback(x)(weights[None])[0])


@contextmanager
def tracing() -> Iterator[None]:
    """Turn a failure during a trace into SourceError. A true error recurs in a plain call."""
    try:
        with np.errstate(all="ignore"):
            yield
    except (ImplicitManifoldError, SourceError):
        raise
    except PrivateCopy.StoppedError as error:
        raise SourceError(str(error)) from None
    except Exception as error:
        reraise_interruption(error)
        raise SourceError(describe_error(error)) from error
