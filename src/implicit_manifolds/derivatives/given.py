"""The derivatives that the user gave, checked and made flat."""

from typing import Any

import numpy as np
from scipy.sparse.linalg import LinearOperator

from implicit_manifolds.common.arrays import Array, Matrix, Sparse, is_sparse, with_entries
from implicit_manifolds.common.caching import cached_property
from implicit_manifolds.common.validation import BufferWatch, is_alike, real_matrix, real_vector
from implicit_manifolds.derivatives.calls import Calls
from implicit_manifolds.derivatives.precision import in_double_precision
from implicit_manifolds.derivatives.source import Source
from implicit_manifolds.errors import InputError
from implicit_manifolds.linalg.hessian import Hessian, as_hessian
from implicit_manifolds.linalg.jacobian import Jacobian, MatrixFreeJacobian


class Given(Source):
    """The user's Jacobian, Hessian or Hessian product, of which any may be missing."""

    name = "user"

    def __init__(self, calls: Calls) -> None:
        super().__init__(calls)
        given = calls.definition
        derivatives: list[Any] = [given.jacobian, given.hessian, given.hessian_product]
        if calls.uses_jax:
            derivatives = [in_double_precision(d) if callable(d) else d for d in derivatives]
        self._jacobian, self._hessian, self._product = derivatives
        self.has_jacobian = not (given.jacobian is None or isinstance(given.jacobian, str))
        #: Whether a matrix stands in the place of a function.
        self.is_linear = self.has_jacobian and not callable(given.jacobian)
        self.has_hessian = not self.is_linear and bool(given.hessian or given.hessian_product)
        self.may_have_cusps = given.graph is not None and given.graph.may_have_cusps
        self._jacobian_name = f"The Jacobian of {calls.name}"
        self._reuse = BufferWatch()
        self._last_sparse: Sparse | None = None
        self._has_tried_product = False

    def jacobian(self, x: Array, *, is_rough: bool = False) -> Matrix:
        if self.is_linear:
            return self._constant_jacobian
        return self._as_matrix(self._jacobian(self._shaped(x)))

    def operator(self, x: Array, *, is_rough: bool, has_limits: bool) -> Matrix | Jacobian:
        if self.is_linear:
            return self._constant_jacobian
        value = self._jacobian(self._shaped(x))
        if isinstance(value, np.ndarray):
            return self._checked_matrix(value)
        if isinstance(value, LinearOperator):
            value = self._matrix_free(value)
        if not isinstance(value, Jacobian):
            return self._checked_matrix(value)
        self.is_matrix_free = value.is_matrix_free
        return value

    def hessian(self, x: Array, weights: Array) -> Hessian | None:
        """Return Σ wᵢ ∇²gᵢ(x). A user's function that returns None, as a stub does, is dropped."""
        name = f"The Hessian of {self._calls.name}"
        arguments = self._shaped(x), weights.reshape(self._calls.shape or (1,)).copy()
        if self._hessian is not None:
            matrix = self._hessian(*arguments)
            self.has_hessian = matrix is not None
            return as_hessian(matrix, name, self._setting.shape) if self.has_hessian else None

        def multiply(vector: Array) -> Any:
            return self._product(*arguments, self._shaped(vector))

        if not self._has_tried_product:
            self._has_tried_product = True
            self.has_hessian = multiply(np.ones(x.size)) is not None
        product = Hessian.of(lambda vector: real_vector(multiply(vector), name, x.size))
        return product if self.has_hessian else None

    def is_affine_at(self, x: Array) -> bool:
        return self.is_linear

    @cached_property
    def _constant_jacobian(self) -> Matrix:
        return self._as_matrix(self._jacobian)

    def _matrix_free(self, operator: Any) -> Jacobian:
        name, shape = self._jacobian_name, (self._calls.rows, self._calls.first_point.size)
        if operator.shape != shape:
            raise InputError(f"{name} has shape {operator.shape}, but it must have shape {shape}.")
        return MatrixFreeJacobian(
            shape,
            lambda vector: real_vector(operator.matvec(vector), name, shape[0]),
            lambda weights: real_vector(operator.rmatvec(weights), name, shape[1]),
            lambda: self._as_matrix(operator),
        )

    def _as_matrix(self, value: Any) -> Matrix:
        if isinstance(value, np.ndarray):
            return self._checked_matrix(value)
        if isinstance(value, Jacobian):
            return value.matrix
        if isinstance(value, LinearOperator):
            self._calls.require_dense_fits()
            value = np.transpose(value.rmatmat(np.eye(self._calls.rows)))
        return self._checked_matrix(value)

    def _checked_matrix(self, value: Any) -> Matrix:
        """Validate the user's Jacobian. One with the last sparse pattern needs no checks."""
        calls, last = self._calls, self._last_sparse
        if last is not None and is_alike(value, last):
            return with_entries(last, value.data.copy())
        if calls.rows > 1 and not is_sparse(value):
            calls.require_dense_fits()
        copy = self.is_linear or self._reuse.needs_copy(value)
        matrix = real_matrix(
            value, self._jacobian_name, calls.shape, self._setting.shape, copy=copy
        )
        self._last_sparse = None if isinstance(matrix, np.ndarray) else matrix
        return matrix

    def _shaped(self, x: Array) -> Array:
        return x.reshape(self._setting.shape).copy()
