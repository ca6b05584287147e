"""Lyapunov, Sylvester and Riccati equations, the matrix exponential, and eigenvalues."""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
from scipy import linalg
from scipy.sparse.linalg import LinearOperator

from implicit_manifolds.common.arrays import Array
from implicit_manifolds.common.caching import cached_property
from implicit_manifolds.recorder.arrays import as_array
from implicit_manifolds.recorder.graph.blocks import Block
from implicit_manifolds.recorder.graph.tape import RECORDING, stop
from implicit_manifolds.recorder.linear_algebra import realified
from implicit_manifolds.recorder.primitives import (
    complex_of,
    dense_block,
    is_complex,
    plain,
    to_first_order,
)
from implicit_manifolds.recorder.routines.equations import implicit

# Eigenvectors that are conditioned worse than this are not used to solve with.
_ILL_CONDITIONED = 1e5


def _sylvester_inverse(a: Array, b: Array) -> LinearOperator:
    """Return the inverse of X ↦ A X + X B, on flat matrices."""
    shape, size = (len(a), len(b)), len(a) * len(b)
    (left, u), (right, v) = np.linalg.eig(a), np.linalg.eig(b)
    is_stable = np.linalg.cond(u) * np.linalg.cond(v) < _ILL_CONDITIONED**2
    u_inverse, v_inverse = (np.linalg.pinv(each) for each in (u, v))

    def solve(columns: Array, *, is_transposed: bool = False) -> Array:
        stack = columns.reshape(*shape, -1).transpose(2, 0, 1)
        if not is_stable:
            pair = (a.T, b.T) if is_transposed else (a, b)
            found = np.array([linalg.solve_sylvester(*pair, each) for each in stack])
        elif is_transposed:
            found = u_inverse.T @ (u.T @ stack @ v_inverse.T / (left[:, None] + right)) @ v.T
        else:
            found = u @ (u_inverse @ stack @ v / (left[:, None] + right)) @ v_inverse
        return np.asarray(found.real.transpose(1, 2, 0).reshape(columns.shape))

    def backward(columns: Array) -> Array:
        return solve(columns, is_transposed=True)

    return LinearOperator((size, size), solve, backward, solve, float, backward)


def _stein_inverse(a: Array) -> LinearOperator:
    """Return the inverse of X ↦ A X Aᵀ - X, by the Cayley transform of A."""
    shifted = np.linalg.inv(a + np.eye(len(a)))
    cayley = shifted @ (a - np.eye(len(a)))
    inner, size = _sylvester_inverse(cayley, cayley.T), a.size

    def sandwiched(matrix: Any, columns: Array) -> Array:
        stack = columns.reshape(*a.shape, -1).transpose(2, 0, 1)
        return np.asarray((2 * matrix @ stack @ matrix.T).transpose(1, 2, 0).reshape(columns.shape))

    def solve(columns: Array) -> Any:
        return inner @ sandwiched(shifted, columns)

    def backward(columns: Array) -> Array:
        return sandwiched(shifted.T, inner.T @ columns)

    return LinearOperator((size, size), solve, backward, solve, float, backward)


def _rule(
    routine: Any, residual: Callable[..., Any], inverse: Callable[..., LinearOperator]
) -> Callable[..., Any]:
    """Both functions take the answer X, and then the routine's matrices."""

    def rule(*matrices: Any) -> Any:
        arrays = [np.atleast_2d(as_array(each)) for each in matrices]
        if any(map(is_complex, arrays)):
            stop(f"{routine.__name__} has no rule for complex matrices")
        numbers = [plain(each) for each in arrays]
        answer = routine(*numbers)
        RECORDING.get().routine_work += 200 + answer.size**1.5 / 50
        return implicit(answer, lambda x: residual(x, *arrays), inverse(answer, *numbers))

    return rule


def _continuous_loop(x: Any, a: Any, b: Any, _: Any, r: Any) -> Any:
    return a - b @ np.linalg.solve(r, b.T @ x)


def _discrete_loop(x: Any, a: Any, b: Any, _: Any, r: Any) -> Any:
    return a - b @ np.linalg.solve(r + b.T @ x @ b, b.T @ x @ a)


def _lyapunov_inverse(a: Array) -> LinearOperator:
    return _sylvester_inverse(a, a.T)


class Exponential(Block):
    """Its derivatives are corners of the exponentials of larger, block triangular matrices."""

    def compute(self, *inputs: Any) -> Sequence[Any]:
        self._a = inputs[0]
        return [linalg.expm(self._a)]

    def forward(self, *tangents: Any) -> Sequence[Any]:
        return [self._applied(tangents[0], is_transposed=False)]

    def reverse(self, *adjoints: Any) -> Sequence[Any]:
        return [self._applied(adjoints[0], is_transposed=True)]

    def second(self, adjoints: Sequence[Any], *tangents: Any) -> Sequence[Any]:
        found, moves = np.zeros(tangents[0].shape), tangents[0].reshape(len(tangents[0]), -1).any(1)
        if moves.any():
            pair, change = _triangular(self._a.mT, adjoints[0]), tangents[0][moves].mT
            found[moves] = _corner(_frechet(pair, _triangular(change, 0 * change)))
        return [found]

    def _applied(self, stack: Any, *, is_transposed: bool) -> Any:
        if self._a.ndim > 2 or len(stack) < self._a.size:
            return _frechet(self._a.mT if is_transposed else self._a, stack)
        matrix = self._jacobian.T if is_transposed else self._jacobian
        return (stack.reshape(len(stack), -1) @ matrix).reshape(stack.shape)

    @cached_property
    def _jacobian(self) -> Any:
        size = self._a.size
        return _frechet(self._a, np.eye(size).reshape(size, *self._a.shape)).reshape(size, size)


def _triangular(diagonal: Any, corner: Any) -> Any:
    diagonal, corner = np.broadcast_arrays(diagonal, corner)
    return np.block([[diagonal, corner], [0 * corner, diagonal]])


def _corner(matrices: Any) -> Any:
    half = matrices.shape[-1] // 2
    return matrices[..., :half, half:]


def _frechet(a: Any, directions: Any) -> Any:
    """Differentiate Taylor's series of a small multiple of A, and then each squaring."""
    halvings = max(0, int(np.ceil(np.log2(np.abs(a).sum(axis=-1).max() + 1e-300))) + 1)
    a, directions, identity = a / 2**halvings, directions / 2**halvings, np.eye(a.shape[-1])
    value, change = identity, np.zeros(np.broadcast_shapes(a.shape, directions.shape))
    for order in range(14, 0, -1):
        value, change = identity + a @ value / order, (directions @ value + a @ change) / order
    for _ in range(halvings):
        value, change = value @ value, change @ value + value @ change
    return change


def _expm(A: Any) -> Any:
    if not is_complex(A := np.atleast_2d(as_array(A))):
        return dense_block(Exponential, A)[0]
    whole = dense_block(Exponential, realified(A))[0]
    return complex_of(*np.split(whole[..., : A.shape[-1]], 2, -2))


def _eigvals(a: Any) -> Any:
    if (a := as_array(a)).ndim != 2 or is_complex(a):
        stop("eigvals has no rule for stacks or complex matrices")
    values, vectors = np.linalg.eig(a.numbers)
    if np.linalg.cond(vectors) > _ILL_CONDITIONED:
        stop("eigvals has no slopes at a defective matrix")
    slopes = np.einsum("ki,jk->kij", np.linalg.pinv(vectors), vectors).reshape(len(values), -1)
    real = to_first_order(values.real, slopes.real, a.ravel())
    if not np.iscomplexobj(values):
        return real
    return complex_of(real, to_first_order(values.imag, slopes.imag, a.ravel()))


RULES = {
    linalg.solve_sylvester: _rule(
        linalg.solve_sylvester,
        lambda x, a, b, q: a @ x + x @ b - q,
        lambda x, a, b, q: _sylvester_inverse(a, b),
    ),
    linalg.solve_continuous_lyapunov: _rule(
        linalg.solve_continuous_lyapunov,
        lambda x, a, q: a @ x + x @ a.T - q,
        lambda x, a, q: _lyapunov_inverse(a),
    ),
    linalg.solve_discrete_lyapunov: _rule(
        linalg.solve_discrete_lyapunov,
        lambda x, a, q: a @ x @ a.T - x + q,
        lambda x, a, q: _stein_inverse(a),
    ),
    linalg.solve_continuous_are: _rule(
        linalg.solve_continuous_are,
        lambda x, a, b, q, r: a.T @ x + x @ _continuous_loop(x, a, b, q, r) + q,
        lambda *matrices: _lyapunov_inverse(_continuous_loop(*matrices).T),
    ),
    linalg.solve_discrete_are: _rule(
        linalg.solve_discrete_are,
        lambda x, a, b, q, r: a.T @ x @ _discrete_loop(x, a, b, q, r) - x + q,
        lambda *matrices: _stein_inverse(_discrete_loop(*matrices).T),
    ),
    linalg.expm: _expm,
    np.linalg.eigvals: _eigvals,
    linalg.eigvals: lambda a: _eigvals(a) + 0j,
}
