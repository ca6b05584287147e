"""Automatic derivatives of one function, for as long as they work and prove right."""

import functools
from collections.abc import Callable, Iterator
from contextlib import contextmanager

import numpy as np

from implicit_manifolds.common.arrays import Array, LinearMap, Matrix, max_norm
from implicit_manifolds.derivatives.affine import AffineGuess
from implicit_manifolds.derivatives.autodiff.backend import Backend
from implicit_manifolds.derivatives.autodiff.jacobian import AutodiffJacobian, detect_tracker
from implicit_manifolds.derivatives.autodiff.vetting import describe_failure, vet
from implicit_manifolds.derivatives.definition import Setting
from implicit_manifolds.derivatives.sparsity.patterns import PatternTracker, is_worth_detecting
from implicit_manifolds.derivatives.verification import Claim, is_refuted
from implicit_manifolds.errors import ImplicitManifoldError

_DISAGREES = "its gradient disagrees with differences"
# A start often has zeros or symmetry, which a point this far off it lacks.
_GENERIC_DISTANCE = 1e-4
_RAYS = 2


class AutodiffError(Exception):
    """The derivatives must come from elsewhere. The message says why."""


class Autodiff:
    """`call` gives the flat values by a plain call, and `value` the same but remembered."""

    def __init__(
        self,
        name: str,
        backend: Backend,
        setting: Setting,
        call: LinearMap,
        value: LinearMap,
        require_dense_fits: Callable[[], None],
        pattern: PatternTracker | None,
    ) -> None:
        self._backend, self._setting, self._call, self._value = backend, setting, call, value
        self._name, self._require_dense_fits, self._pattern = name, require_dense_fits, pattern
        self._jacobian: AutodiffJacobian
        self._affine: AffineGuess | None = None
        self._may_be_affine, self._is_hessian_untried = False, True
        self.has_hessian, self.work = True, 0.0

    def begin(self, x: Array, values: Array, has_state: bool) -> None:
        vetting = vet(self._backend, self._setting, x, values, has_state)
        if vetting.fault is not None:
            raise AutodiffError(vetting.fault)
        self.work, memory = vetting.work, self._setting.memory
        generic = functools.cache(lambda: self._generic_point(x))
        # A function that has passed before, and was curved, is not looked at again until the end.
        if (was_affine := memory.get(key := ("affine", self._name))) is not False:
            self._look_at(x, generic(), values.size, is_checked=was_affine is None)
        memory[key] = self._may_be_affine
        tracker, key = self._pattern, ("traced", f"{self._name} {values.size} {x.size}")
        if tracker is None and is_worth_detecting(values.size, x.size):
            if key not in memory:
                with _tracing():
                    memory[key] = detect_tracker(self._backend, generic(), values.size)
            tracker = memory[key]
        self._jacobian = AutodiffJacobian(
            self._backend, values.size, self._require_dense_fits, tracker
        )

    def jacobian(self, x: Array) -> Matrix:
        if self._affine is not None and self.is_affine_at(x):
            return self._affine.matrix
        with _tracing():
            matrix = self._jacobian(x)
        entries = matrix if isinstance(matrix, np.ndarray) else matrix.data
        if np.isnan(entries).any() and self._should_be_smooth_at(x):
            raise AutodiffError("its gradient is NaN where its value is not")
        if self._may_be_affine:
            self._affine = AffineGuess(x, self._value(x), matrix, np.full(x.size, np.inf))
            self._may_be_affine = False
        return matrix

    def is_affine_at(self, x: Array) -> bool:
        if self._affine is not None and not self._affine.holds(x, self._value(x)).all():
            self._affine = None
        return self._affine is not None

    def hessian(self, x: Array, weights: Array) -> LinearMap | None:
        """None, from now on, if an operation has no second derivative."""
        if not self.has_hessian:
            return None
        try:
            with _tracing():
                product = self._backend.hessian(x, weights)
                if self._is_hessian_untried:
                    product(np.ones_like(x))
        except AutodiffError:
            self.has_hessian = False
            return None
        self._is_hessian_untried = False
        return product

    def verify(
        self, x: Array, weights: Array, claimed: Array, scale: float, residual: Array | None
    ) -> None:
        for seed in range(_RAYS):
            if self._is_refuted(x, weights, claimed, seed + 1, scale, residual):
                raise AutodiffError(_DISAGREES)

    def _generic_point(self, x: Array) -> Array:
        found = self._setting.ray(x)(_GENERIC_DISTANCE)
        return x if found is None else found

    def _look_at(self, x: Array, generic: Array, rows: int, *, is_checked: bool) -> None:
        weights = np.random.default_rng(0).uniform(1, 2, rows)
        here, there = (self._gradient(point, weights) for point in (x, generic))
        self._may_be_affine = generic is not x and bool(np.array_equal(here, there))
        # The start may lie on a kink, so a failure there counts only if it recurs close by.
        claims = ((x, here, 0), (generic, there, 1))
        if is_checked and all(
            self._is_refuted(y, weights, slope, seed, 0.0, None) for y, slope, seed in claims
        ):
            raise AutodiffError(_DISAGREES)

    def _is_refuted(
        self,
        x: Array,
        weights: Array,
        slope: Array,
        seed: int,
        scale: float,
        residual: Array | None,
    ) -> bool:
        values = self._value(x)
        claim = Claim(
            lambda y: float(weights @ (values if y is x else self._call(y))),
            lambda y: self._gradient(y, weights),
            x,
            slope,
            float(np.abs(weights) @ np.abs(values)),
        )
        scale = max(
            scale, max_norm(np.nan_to_num(slope, posinf=0, neginf=0) * self._setting.sizes(x))
        )
        return is_refuted(claim, self._setting.ray(x, seed), scale, residual)

    def _gradient(self, x: Array, weights: Array) -> Array:
        with _tracing():
            return np.asarray(self._backend.pullback(x)(weights[None])[0])

    def _should_be_smooth_at(self, x: Array) -> bool:
        """On a bound, a slope may truly be undefined."""
        bounds = self._setting.bounds
        is_inside = (bounds.gap(x) > 0)[bounds.bounded].all()
        return bool(is_inside and np.isfinite(self._value(x)).all())


@contextmanager
def _tracing() -> Iterator[None]:
    """Whatever fails in a trace is put down to it. A true error recurs in the next plain call."""
    try:
        with np.errstate(all="ignore"):
            yield
    except ImplicitManifoldError:
        raise
    except Exception as error:
        raise AutodiffError(describe_failure(error)) from error
