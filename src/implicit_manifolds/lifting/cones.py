"""Semidefinite matrices as the equalities M(x) = Y Yᴴ, with a square Y of new variables.

A minimum in x and Y is one in x. A saddle in Y is not, and shows as an indefinite dual matrix.
"""

from typing import Any

import numpy as np
import scipy.sparse as sp

from implicit_manifolds.common.arrays import Array, Matrix, as_sparse, max_norm, times
from implicit_manifolds.lifting.pieces import Piece
from implicit_manifolds.linalg.hessian import Hessian
from implicit_manifolds.linalg.jacobian import Jacobian, MatrixFreeJacobian, as_jacobian, spans
from implicit_manifolds.problem.semidefinite import Matrices, Stack

# A start's eigenvalues are raised to this share of the largest, for a zero column of Y would stay.
_INSIDE = 1e-2
# With more rows than this for one matrix, the Jacobian is left matrix-free.
_MOST_ROWS = 140


class ConeRows(Piece):
    """The packed M(x) - Y Yᴴ, of the `variables` x and then of each stack's Y."""

    def __init__(self, matrices: Matrices, variables: int) -> None:
        self.matrices, self._n, self._stacks = matrices, variables, matrices.stacks
        self._spans = spans([stack.packing.shape[1] for stack in self._stacks])
        self.rows, self.added = matrices.packing.shape
        self._is_large = any(s.packing.shape[0] > _MOST_ROWS * s.count for s in self._stacks)
        self._unpacking, self._last = sp.csr_array(matrices.packing.T), np.zeros(0)
        #: Whether the Hessian charges for turning Y, along which it is otherwise singular.
        self.fixes_rotations = False

    def start(self, x: Array, inside: float = _INSIDE) -> Array:
        """Return the numbers of a Y whose square is the nearest matrix that is well inside."""
        factors = []
        for stack, each in zip(
            self._stacks, self.matrices.unpacked(self.matrices.packed(x)), strict=True
        ):
            values, vectors = np.linalg.eigh(np.nan_to_num(each, posinf=0, neginf=0))
            largest = np.abs(values).max(axis=-1, keepdims=True)
            roots = np.sqrt(np.maximum(values, inside * np.where(largest > 0, largest, 1.0)))
            factors.append(stack.numbers((vectors * roots[:, None]) @ vectors.conj().mT))
        return np.concatenate(factors)

    def duals(self, multipliers: Array) -> list[Any]:
        return self.matrices.unpacked(-multipliers)

    def value(self, u: Array) -> Array:
        squares = self._joined([y @ y.conj().mT for y in self._factors(u[self._n :])])
        return np.asarray(
            self.matrices.packing @ (self.matrices.entries.value(self._x(u)) - squares)
        )

    def jacobian(self, u: Array) -> Matrix | Jacobian:
        n, packing, factors = self._n, self.matrices.packing, self._factors(u[self._n :])
        own = as_jacobian(
            self.matrices.entries.operator(self._x(u), is_rough=False, has_limits=False)
        )

        def push(vector: Array) -> Array:
            pairs = zip(self._factors(vector[n:]), factors, strict=True)
            moved = self._joined([move @ y.conj().mT for move, y in pairs])
            return np.asarray(packing @ (own.times(vector[:n]) - 2 * moved))

        def pull(weights: Array) -> Array:
            whole = times(self._unpacking, weights)
            forces = self._joined(
                [w @ y for w, y in zip(self._factors(whole), factors, strict=True)]
            )
            return np.concatenate([own.transpose_times(whole), -2 * forces])

        def form() -> Matrix:
            pairs = zip(self._stacks, factors, strict=True)
            of_y = sp.block_diag([_multiplying(s, y.conj(), is_left=False) for s, y in pairs])
            return sp.csr_array(packing @ sp.hstack([as_sparse(own.matrix), -2 * of_y], "csr"))

        if self._is_large or own.is_matrix_free:
            return MatrixFreeJacobian((self.rows, u.size), push, pull, form)
        return form()

    def hessian(self, u: Array, weights: Array) -> Hessian:
        n, whole = self._n, times(self._unpacking, weights)
        own, duals = self.matrices.entries.hessian(self._x(u), whole), self._factors(-2 * whole)

        def product(vector: Array) -> Array:
            moves = self._factors(vector[n:])
            bent = [dual @ move for dual, move in zip(duals, moves, strict=True)]
            if self.fixes_rotations:
                turns = map(_turning, self._factors(u[n:]), moves)
                bent = [
                    b + (max_norm(weights) or 1.0) * t for b, t in zip(bent, turns, strict=True)
                ]
            return np.concatenate([own(vector[:n]), self._joined(bent)])

        if self._is_large or own.products or self.fixes_rotations:
            return Hessian.of(product)
        of_x = sum(map(as_sparse, own.matrices), sp.csr_array((n, n)))
        if own.diagonal is not None:
            of_x = of_x + sp.diags_array(own.diagonal)
        of_y = [_multiplying(s, d, is_left=True) for s, d in zip(self._stacks, duals, strict=True)]
        return Hessian(matrices=(sp.csr_array(sp.block_diag([of_x, *of_y])),))

    def _x(self, u: Array) -> Array:
        if not np.array_equal(u[: self._n], self._last):
            self._last = u[: self._n]
        return self._last

    def _factors(self, numbers: Array) -> list[Any]:
        return [s.matrices(numbers[own]) for s, own in zip(self._stacks, self._spans, strict=True)]

    def _joined(self, stacks: list[Any]) -> Array:
        return np.concatenate(
            [s.numbers(each) for s, each in zip(self._stacks, stacks, strict=True)]
        )


def _turning(factor: Any, move: Any) -> Any:
    """Return a definite form's product with the part of a move that only turns the factor."""
    overlap = factor.conj().mT @ move
    return factor @ (overlap - overlap.conj().mT) / (np.abs(factor).max() ** 2 or 1.0)


def _multiplying(stack: Stack, matrices: Any, *, is_left: bool) -> Any:
    """Return the real sparse matrix of X ↦ A X, or else of X ↦ X Aᵀ, for each A of a stack."""
    count, i, j, k = np.indices((stack.count, *[stack.order] * 3))
    index = np.arange(matrices.size).reshape(matrices.shape)
    entries = matrices[count, i, k] if is_left else matrices[count, j, k]
    columns = index[count, k, j] if is_left else index[count, i, k]
    starts = np.arange(0, entries.size + 1, stack.order)
    found = sp.csr_array((entries.ravel(), columns.ravel(), starts), shape=(matrices.size,) * 2)
    if not stack.is_complex:
        return found
    return sp.block_array([[found.real, -found.imag], [found.imag, found.real]])
