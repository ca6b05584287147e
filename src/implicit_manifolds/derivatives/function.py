"""One function of the user's, with first and second derivatives from the best source at hand."""

import math
import sys
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import scipy.sparse as sp

from implicit_manifolds.arrays import EPSILON, Array, Matrix, Shape, Sparse, times
from implicit_manifolds.derivatives.autograd_backend import AutogradBackend
from implicit_manifolds.derivatives.backend import Backend, load_backend
from implicit_manifolds.derivatives.differences import (
    Differences,
    Domain,
    difference_product,
)
from implicit_manifolds.derivatives.hessian import Hessian, as_hessian
from implicit_manifolds.derivatives.jacobians import (
    AutodiffJacobian,
    DifferenceJacobian,
    PatternJacobian,
    is_worth_detecting,
)
from implicit_manifolds.derivatives.tracing import describe_failure, tracing_fault
from implicit_manifolds.errors import ImplicitManifoldError, InputError
from implicit_manifolds.validation import (
    BufferWatch,
    real_array,
    real_matrix,
    real_vector,
    require_dense_fits,
)

DIFFERENCES = "finite differences"
# Backends under which the function takes NumPy arrays.
_PLAIN = ("auto", "differences")


@dataclass(frozen=True)
class Definition:
    """A function as the user gave it.

    `jacobian` is a function, a difference scheme's name, or the matrix of a linear function.
    `hessian(x, weights)` and `hessian_product(x, weights, vector)` describe `weights @ function`.
    """

    name: str
    function: Callable[..., Any]
    jacobian: Any = None
    hessian: Callable[..., Any] | None = None
    hessian_product: Callable[..., Any] | None = None
    sparsity: Any = None
    relative_step: Any = None


@dataclass(frozen=True)
class Setting:
    """The variables, and the options that all functions of them share.

    `neighbours(x)` lists points near x at which the function may be called. `on_call` is told of
    every call that is not traced.
    """

    shape: Shape
    domain: Domain
    neighbours: Callable[[Array], list[Array]]
    backend: str
    dense_limit: float
    on_call: Callable[[], None] = lambda: None


class Function:
    """A definition, bound to flat variables by a first call at `x`."""

    def __init__(self, definition: Definition, setting: Setting, x: Array) -> None:
        self.definition, self._setting, self._first_point = definition, setting, x
        self.name, self.point_shape = definition.name, setting.shape
        self._backend_name = "autograd" if setting.backend in _PLAIN else setting.backend
        self._backend = load_backend(self._backend_name)(definition.function, setting.shape)
        first = self._call(x)
        if setting.backend == "auto" and _is_jax_array(first):
            self._backend_name = "jax"
            self._backend = load_backend("jax")(definition.function, setting.shape)
        self.first_value = real_array(first, f"The result of {self.name}")
        self.shape: Shape = self.first_value.shape
        self.size = math.prod(self.shape)
        given = definition.jacobian
        self.is_linear = not (given is None or callable(given) or isinstance(given, str))

    def value(self, x: Array) -> Array:
        return real_vector(self._call(x), f"The result of {self.name}", self.size)

    def jacobian(self, x: Array) -> Matrix:
        try:
            return self._jacobian(x)
        except Exception as error:
            is_traced = self._setting.backend == "auto" and self.jacobian_source == "autograd"
            if not is_traced or isinstance(error, ImplicitManifoldError):
                raise
            self._stop_tracing(describe_failure(error))
        return self._jacobian(x)

    def hessian(self, x: Array, weights: Array) -> Hessian:
        """The Hessian of `weights @ function`."""
        given, name = self.definition, f"The Hessian of {self.name}"
        if self.is_linear:
            return Hessian()
        if given.hessian is not None:
            matrix = given.hessian(self._shaped(x), self._like_value(weights))
            return as_hessian(matrix, name, self.point_shape)
        if (multiply := given.hessian_product) is not None:
            at = (self._shaped(x), self._like_value(weights))
            return Hessian.of(lambda v: real_vector(multiply(*at, self._shaped(v)), name, v.size))
        if self.hessian_source != DIFFERENCES:
            return Hessian.of(self._backend.hessian(x, weights))
        step = EPSILON ** (1 / 3 if self.jacobian_source == DIFFERENCES else 1 / 2)
        return Hessian.of(
            difference_product(
                lambda y: times(weights, self.jacobian(y)), x, self._setting.domain, step
            )
        )

    @cached_property
    def jacobian_source(self) -> str:
        given = self.definition.jacobian
        if given is None:
            return self._automatic_source
        return DIFFERENCES if isinstance(given, str) else "user"

    @cached_property
    def hessian_source(self) -> str:
        if self.is_linear:
            return "zero"
        if self.definition.hessian or self.definition.hessian_product:
            return "user"
        return DIFFERENCES if self.jacobian_source == DIFFERENCES else self._automatic_source

    def describe(self, by_secant: bool = False) -> str:
        """Where the derivatives come from, and why if autograd was passed over."""
        first, second = self.jacobian_source, self.hessian_source
        second = "quasi-Newton" if by_secant and not self.is_linear else second
        fault = self.__dict__.get("_fault")
        reason = f" (autograd cannot trace {self.name}: {fault})" if fault else ""
        return f"first: {first}, second: {second}{reason}"

    def _stop_tracing(self, fault: str) -> None:
        """The function has taken a branch that the first trace did not see."""
        for name in ("jacobian_source", "hessian_source", "_jacobian"):
            vars(self).pop(name, None)
        self._fault = fault

    @cached_property
    def _fault(self) -> str | None:
        x = self._first_point
        if not isinstance(self._backend, AutogradBackend):
            return None
        return tracing_fault(self._backend, self.value, x, self._setting.neighbours(x))

    @property
    def _automatic_source(self) -> str:
        if self._setting.backend == "differences":
            return DIFFERENCES
        if self._fault is None:
            return self._backend_name
        if self._setting.backend == "auto":
            return DIFFERENCES
        raise InputError(
            f"autograd cannot trace {self.name} ({self._fault}). Avoid math.* and assignment into "
            "arrays, wrap sparse matrices in traceable(), give the derivatives, or use "
            "backend='auto' to fall back on finite differences."
        )

    @cached_property
    def _jacobian(self) -> Callable[[Array], Matrix]:
        given = self.definition.jacobian
        if self.is_linear:
            constant = self._as_jacobian(given)
            return lambda _: constant
        if callable(given):
            reuse = BufferWatch()
            return lambda x: self._as_jacobian(given(self._shaped(x)), reuse)
        if self.jacobian_source == DIFFERENCES:
            return self._difference_jacobian(given or "3-point")
        return self._autodiff_jacobian(self._backend)

    def _difference_jacobian(self, scheme: str) -> Callable[[Array], Matrix]:
        value = (lambda x: np.ravel(self._call(x))) if scheme == "cs" else self.value
        differences = Differences(
            value, self._setting.domain, scheme, self.definition.relative_step
        )
        jacobian = DifferenceJacobian(
            differences, self.name, self._require_dense_fits, self._pattern()
        )
        if self.definition.sparsity is None and is_worth_detecting(
            self.size, self._first_point.size
        ):
            jacobian.detect_sparsity(self._setting.neighbours(self._first_point)[0], self.size)
        return jacobian

    def _autodiff_jacobian(self, backend: Backend) -> Callable[[Array], Matrix]:
        if (pattern := self._pattern()) is not None:
            return PatternJacobian(backend, self.name, pattern)
        jacobian = AutodiffJacobian(backend, self.size, self._require_dense_fits)
        if is_worth_detecting(self.size, self._first_point.size):
            jacobian.detect_sparsity(self._setting.neighbours(self._first_point)[0])
        return jacobian

    def _pattern(self) -> Sparse | None:
        if self.definition.sparsity is None:
            return None
        name = f"The sparsity pattern of {self.name}"
        matrix = real_matrix(self.definition.sparsity, name, self.shape, self._setting.shape)
        pattern: Sparse = abs(sp.csr_array(matrix))
        pattern.eliminate_zeros()
        return pattern

    @property
    def _jacobian_name(self) -> str:
        return f"The Jacobian of {self.name}"

    def _require_dense_fits(self) -> None:
        width, limit = self._first_point.size, self._setting.dense_limit
        if self.size > 1:  # a gradient is no larger than the point
            require_dense_fits(self.size, width, limit, self._jacobian_name)

    def _as_jacobian(self, value: Any, reuse: BufferWatch | None = None) -> Matrix:
        if not sp.issparse(value):
            self._require_dense_fits()
        copy = reuse is None or reuse.needs_copy(value)
        return real_matrix(value, self._jacobian_name, self.shape, self._setting.shape, copy=copy)

    def _call(self, x: Array) -> Any:
        self._setting.on_call()
        return self._backend.value(x)

    def _shaped(self, x: Array) -> Array:
        return x.reshape(self._setting.shape).copy()

    def _like_value(self, weights: Array) -> Array:
        return weights.reshape(self.shape or (1,)).copy()


def _is_jax_array(value: Any) -> bool:
    return "jax" in sys.modules and isinstance(value, sys.modules["jax"].Array)
