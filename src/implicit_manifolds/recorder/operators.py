"""Sparse matrices and linear operators inside functions that autograd traces.

A recording needs no wrapper, but takes one.
"""

from typing import Any

import numpy as np
import scipy.sparse as sp
from autograd.extend import defjvp, defvjp, primitive
from scipy.sparse.linalg import LinearOperator

from implicit_manifolds.common.arrays import is_sparse
from implicit_manifolds.common.naming import published
from implicit_manifolds.errors import InputError
from implicit_manifolds.recorder.dispatch import operate
from implicit_manifolds.recorder.primitives import without_proxies
from implicit_manifolds.recorder.scalars import Symbolic


@primitive
def traceable_product(operand: Any, matrix: Any, transposed: Any) -> Any:
    return matrix @ operand


defvjp(
    traceable_product,
    lambda _, __, matrix, transposed: lambda g: traceable_product(g, transposed, matrix),
)
defjvp(traceable_product, "same")


@published("stored")
class TraceableOperator:
    """A constant matrix whose products `A @ x` and `x @ A` autograd can differentiate."""

    __array_ufunc__ = None

    def __init__(self, matrix: Any, transposed: Any) -> None:
        self._matrix = matrix
        self._transposed = transposed
        self.shape: tuple[int, int] = matrix.shape

    @property
    def T(self) -> "TraceableOperator":
        return TraceableOperator(self._transposed, self._matrix)

    def __matmul__(self, operand: Any) -> Any:
        if isinstance(operand, Symbolic):
            return operate(np.matmul, self._matrix, operand)
        return traceable_product(operand, self._matrix, self._transposed)

    dot = matvec = __matmul__

    def __rmatmul__(self, operand: Any) -> Any:
        return (self.T @ operand.T).T


@published()
def traceable(matrix: Any) -> TraceableOperator:
    """Wrap a scipy.sparse matrix or a LinearOperator for use in an autograd function.

    Write `x @ (A @ x)`, with the wrapper on the left of the traced array. A LinearOperator needs
    `rmatvec`.
    """
    if is_sparse(matrix := without_proxies(matrix)):
        return TraceableOperator(sp.csr_array(matrix), sp.csr_array(matrix.T))
    if isinstance(matrix, LinearOperator):
        return TraceableOperator(matrix, matrix.T)
    raise InputError(
        f"matrix must be a scipy.sparse matrix or a LinearOperator, not {type(matrix).__name__}. "
        "A dense array needs no wrapper."
    )
