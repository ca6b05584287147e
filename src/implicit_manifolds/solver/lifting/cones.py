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
    """The packed rows M(x) − Y Yᴴ. A point u holds the `variables` x, and then each stack's Y."""

    def __init__(self, matrices: Matrices, variables: int) -> None:
        self.matrices, self._stacks = matrices, matrices.stacks
        self._n = variables
        self._spans = spans([stack.packing.shape[1] for stack in self._stacks])
        self.rows, self.added = matrices.packing.shape
        self._is_large = any(s.packing.shape[0] > _MOST_ROWS * s.count for s in self._stacks)
        self._unpacking = sp.csr_array(matrices.packing.T)
        self._last = np.zeros(0)
        #: Whether the Hessian charges for turning Y, along which it is otherwise singular.
        self.fixes_rotations = False

    def start(self, x: Array) -> Array:
        """Return the entries of Y = (M(x) + σ I)^½, where the shift σ ≥ 0 puts it well inside."""
        factors = []
        unpacked = self.matrices.unpacked(self.matrices.packed(x))
        for stack, matrix in zip(self._stacks, unpacked, strict=True):
            values, vectors = np.linalg.eigh(np.nan_to_num(matrix, posinf=0, neginf=0))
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
            share * np.maximum(norms, 1.0), [span.stop - span.start for span in self._spans]
        )

    def duals(self, multipliers: Array) -> list[Any]:
        """Return the dual matrices of each stack, which are semidefinite at a minimum."""
        return self.matrices.unpacked(-multipliers)

    def value(self, u: Array) -> Array:
        squares = self._joined([y @ y.conj().mT for y in self._factors(u[self._n :])])
        return np.asarray(
            self.matrices.packing @ (self.matrices.entries.value(self._x(u)) - squares)
        )

    def jacobian(self, u: Array) -> Matrix | Jacobian:
        """Return the map (dx, dY) ↦ M′(x) dx − (dY Yᴴ + Y dYᴴ), packed."""
        n, packing, factors = self._n, self.matrices.packing, self._factors(u[self._n :])
        x_jacobian = as_jacobian(
            self.matrices.entries.operator(self._x(u), is_rough=False, has_limits=False)
        )

        def push(vector: Array) -> Array:
            pairs = zip(self._factors(vector[n:]), factors, strict=True)
            moved = self._joined([move @ y.conj().mT for move, y in pairs])
            return np.asarray(packing @ (x_jacobian.times(vector[:n]) - 2 * moved))

        def pull(weights: Array) -> Array:
            unpacked = times(self._unpacking, weights)
            forces = self._joined(
                [w @ y for w, y in zip(self._factors(unpacked), factors, strict=True)]
            )
            return np.concatenate([x_jacobian.transpose_times(unpacked), -2 * forces])

        def form() -> Matrix:
            pairs = zip(self._stacks, factors, strict=True)
            y_block = sp.block_diag([_multiplying(s, y.conj(), is_left=False) for s, y in pairs])
            return sp.csr_array(
                packing @ sp.hstack([as_sparse(x_jacobian.matrix), -2 * y_block], "csr")
            )

        def whiten(speed: Array) -> list[tuple[slice, LinearMap]]:
            # Few variables add a matrix of low rank, which costs the iteration little.
            reach = np.mean(x_jacobian.times(speed[:n] * random_probes(n)[0]) ** 2)
            shift = reach * min(1.0, n / self.rows) ** 2
            size = np.mean(speed[n:] ** 2)
            if shift > 4 * size * max(np.sum(np.abs(y) ** 2) / y[..., 0].size for y in factors):
                return []
            places = zip(self.matrices.spans, self._stacks, factors, strict=True)
            return [(rows, _whitening(s, size * y @ y.conj().mT, shift)) for rows, s, y in places]

        if self._is_large or x_jacobian.is_matrix_free:
            return MatrixFreeJacobian((self.rows, u.size), push, pull, form, whiten)
        return form()

    def hessian(self, u: Array, weights: Array) -> Hessian:
        """Return the map (dx, dY) ↦ (∇²⟨W, M(x)⟩ dx, −2 W dY), for the unpacked weights W."""
        n = self._n
        unpacked = times(self._unpacking, weights)
        x_hessian = self.matrices.entries.hessian(self._x(u), unpacked)
        duals = self._factors(-2 * unpacked)

        def product(vector: Array) -> Array:
            moves = self._factors(vector[n:])
            products = [dual @ move for dual, move in zip(duals, moves, strict=True)]
            if self.fixes_rotations:
                turns = map(_turning, self._factors(u[n:]), moves)
                products = [
                    b + (max_norm(weights) or 1.0) * t for b, t in zip(products, turns, strict=True)
                ]
            return np.concatenate([x_hessian(vector[:n]), self._joined(products)])

        if self._is_large or x_hessian.products or self.fixes_rotations:
            return Hessian.of(product)
        x_block = sum(map(as_sparse, x_hessian.matrices), sp.csr_array((n, n)))
        if x_hessian.diagonal is not None:
            x_block = x_block + sp.diags_array(x_hessian.diagonal)
        y_blocks = [
            _multiplying(s, d, is_left=True) for s, d in zip(self._stacks, duals, strict=True)
        ]
        return Hessian(matrices=(sp.csr_array(sp.block_diag([x_block, *y_blocks])),))

    def _x(self, u: Array) -> Array:
        """Return the x of u, as the same object while it is unchanged, so that caches hit."""
        if not np.array_equal(u[: self._n], self._last):
            self._last = u[: self._n]
        return self._last

    def _factors(self, numbers: Array) -> list[Any]:
        """Split a flat vector into one array of matrices for each stack."""
        return [
            s.matrices(numbers[span]) for s, span in zip(self._stacks, self._spans, strict=True)
        ]

    def _joined(self, stacks: list[Any]) -> Array:
        """Flatten the matrices of all stacks: the inverse of `_factors`."""
        return np.concatenate(
            [s.numbers(matrix) for s, matrix in zip(self._stacks, stacks, strict=True)]
        )


def _whitening(stack: Stack, square: Any, shift: float) -> LinearMap:
    """Return the inverse root of W ↦ shift W + 2 (W S + S W), the Gram matrix if S = Y Yᴴ."""
    values, vectors = np.linalg.eigh(np.nan_to_num(square))
    sums = shift + 2 * np.abs(values[:, None] + values[..., None])
    roots = (sums + 1e-12 * sums.max() + TINY) ** -0.5
    inverse = vectors.conj().mT

    def whiten(rows: Array) -> Array:
        return stack.pack(vectors @ (roots * (inverse @ stack.unpack(rows) @ vectors)) @ inverse)

    return whiten


def _turning(factor: Any, move: Any) -> Any:
    """Return Y (Yᴴ dY − dYᴴ Y) / max|Y|², a curvature for the moves dY that only rotate Y."""
    overlap = factor.conj().mT @ move
    return factor @ (overlap - overlap.conj().mT) / (np.abs(factor).max() ** 2 or 1.0)


def _multiplying(stack: Stack, matrices: Any, *, is_left: bool) -> Any:
    """Return the real sparse matrix of X ↦ A X, or else of X ↦ X Aᵀ, for each A of a stack."""
    count, i, j, k = np.indices((stack.count, *[stack.order] * 3))
    index = np.arange(matrices.size).reshape(matrices.shape)
    entries = matrices[count, i, k] if is_left else matrices[count, j, k]
    columns = index[count, k, j] if is_left else index[count, i, k]
    starts = np.arange(0, entries.size + 1, stack.order)
    operator = sp.csr_array((entries.ravel(), columns.ravel(), starts), shape=(matrices.size,) * 2)
    if not stack.is_complex:
        return operator
    return sp.block_array([[operator.real, -operator.imag], [operator.imag, operator.real]])
