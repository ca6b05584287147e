"""Rules for products of arrays, and for numpy.linalg."""

import functools
from typing import Any

import autograd.numpy as anp
import numpy as np

from implicit_manifolds.derivatives.tracing.functions import squared_modulus
from implicit_manifolds.derivatives.tracing.primitives import (
    RULES,
    UntraceableError,
    is_complex,
    matmul,
    operand,
    reshape,
    shape_of,
    traces,
)


def _by_autograd(rule: Any, *arrays: Any, **options: Any) -> Any:
    arguments = [a if isinstance(a, str | int | tuple) else operand(a) for a in arrays]
    return rule(*arguments, **options)


for _name in ("det", "slogdet", "inv", "eigh"):
    RULES[getattr(np.linalg, _name)] = functools.partial(_by_autograd, getattr(anp.linalg, _name))
for _name in ("einsum", "tensordot"):
    RULES[getattr(np, _name)] = functools.partial(_by_autograd, getattr(anp, _name))


@traces(np.matmul)
def _matmul(left: Any, right: Any) -> Any:
    left, right = operand(left), operand(right)
    return (matmul if max(left.ndim, right.ndim) <= 2 else anp.matmul)(left, right)


@traces(np.dot)
def _dot(a: Any, b: Any) -> Any:
    a, b = operand(a), operand(b)
    if not (shape_of(a) and shape_of(b)):
        return a * b
    return (matmul if max(a.ndim, b.ndim) <= 2 else anp.dot)(a, b)


@traces(np.vdot)
def _vdot(a: Any, b: Any) -> Any:
    return matmul(np.conjugate(reshape(operand(a), -1)), reshape(operand(b), -1))


@traces(np.inner)
def _inner(a: Any, b: Any) -> Any:
    a, b = operand(a), operand(b)
    return anp.tensordot(a, b, ([-1], [-1])) if shape_of(a) and shape_of(b) else a * b


@traces(np.outer)
def _outer(a: Any, b: Any) -> Any:
    return reshape(operand(a), (-1, 1)) * reshape(operand(b), -1)


@traces(np.kron)
def _kron(a: Any, b: Any) -> Any:
    a, b = operand(a), operand(b)
    return _stretched(a, lambda at: np.kron(at, np.ones(b.shape, int))) * _stretched(
        b, lambda at: np.kron(np.ones(a.shape, int), at)
    )


def _stretched(a: Any, stretch: Any) -> Any:
    return reshape(a, -1)[stretch(np.arange(a.size).reshape(a.shape))]


@traces(np.cross)
def _cross(a: Any, b: Any) -> Any:
    a, b, next_, last = operand(a), operand(b), [1, 2, 0], [2, 0, 1]
    return a[..., next_] * b[..., last] - a[..., last] * b[..., next_]


@traces(np.trace)
def _trace(a: Any, offset: int = 0, axis1: int = 0, axis2: int = 1) -> Any:
    return np.sum(np.diagonal(a, offset, axis1, axis2), -1)


@traces(np.linalg.multi_dot)
def _multi_dot(arrays: Any) -> Any:
    return functools.reduce(_dot, arrays)


@traces(np.linalg.matrix_power)
def _matrix_power(a: Any, n: int) -> Any:
    base = a if n >= 0 else np.linalg.inv(a)
    return functools.reduce(_matmul, [base] * abs(n), np.eye(a.shape[-1]))


@traces(np.linalg.solve)
def _solve(a: Any, b: Any) -> Any:
    a, b = operand(a), operand(b)
    if a.shape[:-2] != b.shape[:-2] or is_complex(a) != is_complex(b):
        return _matmul(np.linalg.inv(a), b)  # autograd's rule neither broadcasts nor promotes
    return anp.linalg.solve(a, b)


@traces(np.linalg.eigvalsh)
def _eigvalsh(a: Any, UPLO: str = "L") -> Any:
    return anp.linalg.eigh(a, UPLO)[0]


@traces(np.linalg.cholesky)
def _cholesky(a: Any) -> Any:
    """NumPy reads the lower triangle alone, and autograd's rule takes the matrix as symmetric."""
    if is_complex(a):
        raise UntraceableError("the Cholesky factor of a complex matrix")
    return anp.linalg.cholesky(np.tril(a) + np.swapaxes(np.tril(a, -1), -1, -2))


@traces(np.linalg.svd)
def _svd(a: Any, full_matrices: bool = True, compute_uv: bool = True) -> Any:
    if not compute_uv:
        return anp.linalg.svd(a, full_matrices=False)[1]
    return anp.linalg.svd(a, full_matrices=full_matrices and a.shape[-1] != a.shape[-2])


@traces(np.linalg.norm)
def _norm(x: Any, ord: Any = None, axis: Any = None, keepdims: bool = False) -> Any:
    is_matrix = x.ndim > 1 if axis is None else np.size(axis) == 2
    over = {"axis": axis, "keepdims": keepdims}
    if ord in (None, "fro") or (ord == 2 and not is_matrix):
        return np.sqrt(np.sum(squared_modulus(x), **over))
    if not is_matrix and ord != 0:
        if np.isinf(ord):
            return (np.max if ord > 0 else np.min)(abs(x), **over)
        return np.sum(abs(x) ** ord, **over) ** (1 / ord)
    if ord in (2, "nuc") and axis is None and not keepdims:
        return (np.max if ord == 2 else np.sum)(_svd(x, compute_uv=False))
    raise UntraceableError(f"np.linalg.norm with ord={ord!r}")
