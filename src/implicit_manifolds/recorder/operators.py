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
    """Return matrix @ operand. Its pullback is g ↦ transposed @ g."""
    return matrix @ operand


defvjp(
    traceable_product,
    lambda _, __, matrix, transposed: lambda g: traceable_product(g, transposed, matrix),
)
defjvp(traceable_product, "same")


@published("stored")
class TraceableOperator:
    """A constant matrix A whose products `A @ x` and `x @ A` autograd can differentiate.

    `traceable` makes it. `A.dot(x)` and `A.matvec(x)` mean `A @ x`.

    Attributes:
        shape: The shape of A.
        T: The transpose Aᵀ, wrapped likewise.
    """

    __array_ufunc__ = None

    def __init__(self, matrix: Any, transposed: Any) -> None:
        self._matrix = matrix
        self._transposed = transposed
        self.shape: tuple[int, int] = matrix.shape

    @property
    def T(self) -> "TraceableOperator":
        return TraceableOperator(self._transposed, self._matrix)

    def __matmul__(self, operand: Any) -> Any:
        """Return A x, for a vector or a matrix x."""
        if isinstance(operand, Symbolic):
            return operate(np.matmul, self._matrix, operand)
        return traceable_product(operand, self._matrix, self._transposed)

    dot = matvec = __matmul__

    def __rmatmul__(self, operand: Any) -> Any:
        """Return x A, as (Aᵀ xᵀ)ᵀ."""
        return (self.T @ operand.T).T


@published()
def traceable(matrix: Any) -> TraceableOperator:
    """Wrap a sparse matrix or a LinearOperator A, so that autograd can differentiate x ↦ A x.

    Write `x @ (A @ x)`, with the wrapper on the left of the traced array. The pullback is
    g ↦ Aᵀ g, so a LinearOperator needs `rmatvec`.

    Args:
        matrix: A constant `scipy.sparse` matrix or array, or a `LinearOperator`.

    Returns:
        An operator with `@`, `dot`, `matvec`, `T` and `shape`.

    Raises:
        InputError: `matrix` is of another type. A dense array needs no wrapper.
    """
    matrix = without_proxies(matrix)
    if is_sparse(matrix):
        return TraceableOperator(sp.csr_array(matrix), sp.csr_array(matrix.T))
    if isinstance(matrix, LinearOperator):
        return TraceableOperator(matrix, matrix.T)
    raise InputError(
        f"matrix must be a scipy.sparse matrix or a LinearOperator, not {type(matrix).__name__}. "
        "A dense array needs no wrapper."
    )
