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

# A basis of eigenvectors with a condition number above this loses too many digits.
_ILL_CONDITIONED = 1e5


def _sylvester_inverse(a: Array, b: Array) -> LinearOperator:
    """Return the inverse of X ↦ A X + X B, on flat matrices."""
    shape, size = (len(a), len(b)), len(a) * len(b)
    (a_values, u), (b_values, v) = np.linalg.eig(a), np.linalg.eig(b)
    is_well_conditioned = np.linalg.cond(u) * np.linalg.cond(v) < _ILL_CONDITIONED**2
    u_inverse, v_inverse = np.linalg.pinv(u), np.linalg.pinv(v)

    def solve(columns: Array, *, is_transposed: bool = False) -> Array:
        stack = columns.reshape(*shape, -1).transpose(2, 0, 1)
        if not is_well_conditioned:
            pair = (a.T, b.T) if is_transposed else (a, b)
            solutions = np.array(
                [linalg.solve_sylvester(*pair, right_side) for right_side in stack]
            )
        elif is_transposed:
            solutions = (
                u_inverse.T @ (u.T @ stack @ v_inverse.T / (a_values[:, None] + b_values)) @ v.T
            )
        else:
            solutions = u @ (u_inverse @ stack @ v / (a_values[:, None] + b_values)) @ v_inverse
        return np.asarray(solutions.real.transpose(1, 2, 0).reshape(columns.shape))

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
    """Return the rule of a routine that solves residual(X, *matrices) = 0 for X.

    `inverse(X, *matrices)` gives the inverse of the residual's derivative in X.
    """

    def rule(*matrices: Any) -> Any:
        arrays = [np.atleast_2d(as_array(matrix)) for matrix in matrices]
        if any(map(is_complex, arrays)):
            stop(f"{routine.__name__} has no rule for complex matrices")
        numbers = [plain(matrix) for matrix in arrays]
        answer = routine(*numbers)
        RECORDING.get().routine_work += 200 + answer.size**1.5 / 50
        return implicit(answer, lambda x: residual(x, *arrays), inverse(answer, *numbers))

    return rule


def _continuous_loop(x: Any, a: Any, b: Any, _: Any, r: Any) -> Any:
    """Return the closed loop A − B R⁻¹ Bᵀ X."""
    return a - b @ np.linalg.solve(r, b.T @ x)


def _discrete_loop(x: Any, a: Any, b: Any, _: Any, r: Any) -> Any:
    """Return the closed loop A − B (R + Bᵀ X B)⁻¹ Bᵀ X A."""
    return a - b @ np.linalg.solve(r + b.T @ x @ b, b.T @ x @ a)


def _lyapunov_inverse(a: Array) -> LinearOperator:
    """Return the inverse of X ↦ A X + X Aᵀ."""
    return _sylvester_inverse(a, a.T)


class Exponential(Block):
    """exp(A). Its derivative along E is the upper right corner of exp([[A, E], [0, A]])."""

    def compute(self, *inputs: Any) -> Sequence[Any]:
        self._a = inputs[0]
        return [linalg.expm(self._a)]

    def forward(self, *tangents: Any) -> Sequence[Any]:
        return [self._applied(tangents[0], is_transposed=False)]

    def reverse(self, *adjoints: Any) -> Sequence[Any]:
        return [self._applied(adjoints[0], is_transposed=True)]

    def second(self, adjoints: Sequence[Any], *tangents: Any) -> Sequence[Any]:
        curvature = np.zeros(tangents[0].shape)
        moves = tangents[0].reshape(len(tangents[0]), -1).any(1)
        if moves.any():
            pair = _triangular(self._a.mT, adjoints[0])
            change = tangents[0][moves].mT
            curvature[moves] = _corner(_frechet(pair, _triangular(change, 0 * change)))
        return [curvature]

    def _applied(self, stack: Any, *, is_transposed: bool) -> Any:
        """Apply the derivative or its transpose to a stack; as a matrix, if the stack is long."""
        if self._a.ndim > 2 or len(stack) < self._a.size:
            return _frechet(self._a.mT if is_transposed else self._a, stack)
        matrix = self._jacobian.T if is_transposed else self._jacobian
        return (stack.reshape(len(stack), -1) @ matrix).reshape(stack.shape)

    @cached_property
    def _jacobian(self) -> Any:
        size = self._a.size
        return _frechet(self._a, np.eye(size).reshape(size, *self._a.shape)).reshape(size, size)


def _triangular(diagonal: Any, corner: Any) -> Any:
    """Return [[diagonal, corner], [0, diagonal]]."""
    diagonal, corner = np.broadcast_arrays(diagonal, corner)
    return np.block([[diagonal, corner], [0 * corner, diagonal]])


def _corner(matrices: Any) -> Any:
    half = matrices.shape[-1] // 2
    return matrices[..., :half, half:]


def _frechet(a: Any, directions: Any) -> Any:
    """Return the derivative of exp at A along each direction, by scaling and squaring.

    It differentiates Taylor's series of exp(A / 2ˢ), and then each of the s squarings.
    """
    halvings = max(0, int(np.ceil(np.log2(np.abs(a).sum(axis=-1).max() + 1e-300))) + 1)
    a, directions = a / 2**halvings, directions / 2**halvings
    identity = np.eye(a.shape[-1])
    value, change = identity, np.zeros(np.broadcast_shapes(a.shape, directions.shape))
    for order in range(14, 0, -1):
        value, change = identity + a @ value / order, (directions @ value + a @ change) / order
    for _ in range(halvings):
        value, change = value @ value, change @ value + value @ change
    return change


def _expm(A: Any) -> Any:
    A = np.atleast_2d(as_array(A))
    if not is_complex(A):
        return dense_block(Exponential, A)[0]
    real_form = dense_block(Exponential, realified(A))[0]
    return complex_of(*np.split(real_form[..., : A.shape[-1]], 2, -2))


def _eigvals(a: Any) -> Any:
    """Return nodes for the eigenvalues of A = V Λ V⁻¹, with dλₖ = (V⁻¹ dA V)ₖₖ."""
    a = as_array(a)
    if a.ndim != 2 or is_complex(a):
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
