"""Semidefinite matrices as the equalities M(x) = Y Yᴴ, with a square Y of new variables.

A minimum in x and Y is one in x. A saddle in Y is not, and shows as an indefinite dual matrix.
"""

from typing import Any

import numpy as np
import scipy.sparse as sp

from implicit_manifolds.common.arrays import (
    TINY,
    Array,
    LinearMap,
    Matrix,
    as_sparse,
    max_norm,
    times,
)
from implicit_manifolds.linalg.hessian import Hessian
from implicit_manifolds.linalg.jacobian import (
    Jacobian,
    MatrixFreeJacobian,
    as_jacobian,
    random_probes,
    spans,
)
from implicit_manifolds.problem.semidefinite import Matrices, Stack
from implicit_manifolds.solver.lifting.smooth import SmoothFunction

# A start's eigenvalues are raised to this share of the largest, for a zero column of Y would stay.
_INSIDE = 1e-2
# Where x has as many entries as M, Y counts as this small. Then x follows it at little cost, and
# the Gram matrix is nearly that of M alone.
_SIZE = 0.03
# With more rows than this for one matrix, the Jacobian is left matrix-free.
_MOST_ROWS = 140


class ConeRows(SmoothFunction):
    """The packed M(x) - Y Yᴴ, of the `variables` x and then of each stack's Y."""

    def __init__(self, matrices: Matrices, variables: int) -> None:
        self.matrices, self._n, self._stacks = matrices, variables, matrices.stacks
        self._spans = spans([stack.packing.shape[1] for stack in self._stacks])
        self.rows, self.added = matrices.packing.shape
        self._is_large = any(s.packing.shape[0] > _MOST_ROWS * s.count for s in self._stacks)
        self._unpacking, self._last = sp.csr_array(matrices.packing.T), np.zeros(0)
        #: Whether the Hessian charges for turning Y, along which it is otherwise singular.
        self.fixes_rotations = False

    def start(self, x: Array) -> Array:
        """Return the numbers of a Y whose square is M(x), shifted until it is well inside."""
        factors = []
        for stack, each in zip(
            self._stacks, self.matrices.unpacked(self.matrices.packed(x)), strict=True
        ):
            values, vectors = np.linalg.eigh(np.nan_to_num(each, posinf=0, neginf=0))
            largest = np.abs(values).max(axis=-1, keepdims=True)
            least = _INSIDE * np.where(largest > 0, largest, 1.0)
            roots = np.sqrt(values + np.maximum(least - values[:, :1], 0.0))
            factors.append(stack.numbers((vectors * roots[:, None]) @ vectors.conj().mT))
        return np.concatenate(factors)

    def sizes(self, numbers: Array) -> Array:
        """Return one size for all entries of each Y, which keeps the Gram matrix's structure."""
        norms = [
            np.sqrt(np.sum(np.abs(y) ** 2) / (len(y) * y.shape[-1])) for y in self._factors(numbers)
        ]
        share = _SIZE if 2 * self._n >= self.rows else 1.0
        return np.repeat(
            share * np.maximum(norms, 1.0), [own.stop - own.start for own in self._spans]
        )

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

        def whiten(speed: Array) -> list[tuple[slice, LinearMap]]:
            # Few variables add a matrix of low rank, which costs the iteration little.
            reach = np.mean(own.times(speed[:n] * random_probes(n)[0]) ** 2)
            shift, size = reach * min(1.0, n / self.rows) ** 2, np.mean(speed[n:] ** 2)
            if shift > 4 * size * max(np.sum(np.abs(y) ** 2) / y[..., 0].size for y in factors):
                return []
            places = zip(self.matrices.spans, self._stacks, factors, strict=True)
            return [(rows, _whitening(s, size * y @ y.conj().mT, shift)) for rows, s, y in places]

        if self._is_large or own.is_matrix_free:
            return MatrixFreeJacobian((self.rows, u.size), push, pull, form, whiten)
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


def _whitening(stack: Stack, square: Any, shift: float) -> LinearMap:
    """Return the inverse root of W ↦ shift W + 2 (W S + S W), the Gram matrix if S = Y Yᴴ."""
    values, vectors = np.linalg.eigh(np.nan_to_num(square))
    sums = shift + 2 * np.abs(values[:, None] + values[..., None])
    roots, inverse = (sums + 1e-12 * sums.max() + TINY) ** -0.5, vectors.conj().mT

    def whiten(rows: Array) -> Array:
        return stack.pack(vectors @ (roots * (inverse @ stack.unpack(rows) @ vectors)) @ inverse)

    return whiten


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
