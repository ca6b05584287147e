"""The Jacobian of the constraints as an operator, in its kinds: dense, sparse and matrix-free."""

import functools
import itertools
from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import scipy.sparse as sp

from implicit_manifolds.common.arrays import (
    CACHED_ENTRIES,
    EPSILON,
    Array,
    Columns,
    LinearMap,
    Mask,
    Matrix,
    Sparse,
    as_sparse,
    column_blocks,
    dense,
    magnitudes,
    row_of_entries,
    scale_rows,
    stack_rows,
    times,
    with_entries,
)
from implicit_manifolds.common.caching import cached_property
from implicit_manifolds.common.naming import published

# The lengths of matrix-free rows are estimated from this many products.
_PROBES = 4
# Such an estimate is almost always between 1 / _SPREAD and √_SPREAD times the true length.
_SPREAD = 50.0
# Blocks are joined into a dense matrix of up to this many entries, and else into a sparse one.
_MAX_DENSE_ENTRIES = 20_000


class Jacobian(ABC):
    """A matrix J with a row for each constraint. `ScaledJacobian` sets up solves with J D Jᵀ."""

    shape: tuple[int, int]
    is_dense = False
    #: Whether forming `matrix` costs far more than a product.
    is_matrix_free = False

    @abstractmethod
    def times(self, vector: Array) -> Array:
        """Return J v."""

    @abstractmethod
    def transpose_times(self, weights: Array) -> Array:
        """Return Jᵀ y."""

    @abstractmethod
    def row_lengths(self, *column_scales: Array) -> list[Array]:
        """Return the Euclidean lengths of the rows of J diag(scale), for each scale."""

    @abstractmethod
    def column_terms(self, weights: Array) -> Array:
        """Return |J|ᵀ |y|, or an estimate: the size of the terms in each entry of Jᵀ y."""

    @abstractmethod
    def scaled_rows(self, factors: Array) -> "Jacobian":
        """Return diag(factors) J."""

    def whitenings(self, speed: Array) -> list[tuple[slice, LinearMap]]:
        """Return pairs of rows and a symmetric map W for which W J diag(speed)² Jᵀ W is near I.

        Most Jacobians have none, and their rows are only scaled.
        """
        return []

    def select_rows(self, is_kept: Mask) -> "Jacobian":
        """Return the rows that a mask picks."""
        if not self.is_matrix_free:
            return as_jacobian(self.matrix[is_kept])

        def pull(weights: Array) -> Array:
            all_weights = np.zeros(is_kept.size)
            all_weights[is_kept] = weights
            return self.transpose_times(all_weights)

        shape = int(is_kept.sum()), self.shape[1]
        return MatrixFreeJacobian(
            shape, lambda vector: self.times(vector)[is_kept], pull, lambda: self.matrix[is_kept]
        )

    matrix: Matrix


@published("stored")
class DenseJacobian(Jacobian):
    """J as a dense array."""

    is_dense = True
    matrix: Array

    def __init__(self, matrix: Array) -> None:
        self.matrix, self.shape = matrix, (matrix.shape[0], matrix.shape[1])
        self._squares = matrix * matrix if matrix.size <= CACHED_ENTRIES else None

    def times(self, vector: Array) -> Array:
        return self.matrix.dot(vector)  # type: ignore[no-any-return]

    def transpose_times(self, weights: Array) -> Array:
        return weights.dot(self.matrix)  # type: ignore[no-any-return]

    def row_lengths(self, *column_scales: Array) -> list[Array]:
        if self._squares is not None:
            return list(np.sqrt(np.square(column_scales).dot(self._squares.T)))
        parts = (
            np.square([scale[block] for scale in column_scales])
            @ np.square(self.matrix[:, block]).T
            for block in column_blocks(self.matrix)
        )
        return list(np.sqrt(sum(parts)))

    def column_terms(self, weights: Array) -> Array:
        return times(np.abs(weights), np.abs(self.matrix))

    def scaled_rows(self, factors: Array) -> Jacobian:
        return DenseJacobian(factors[:, None] * self.matrix)


@published("stored")
class SparseJacobian(Jacobian):
    """J as a CSR matrix. It shares the analysis of an `earlier` one with the same pattern."""

    matrix: Sparse

    def __init__(self, matrix: Sparse, earlier: Jacobian | None = None) -> None:
        self.matrix, self.shape = matrix, matrix.shape
        is_alike = isinstance(earlier, SparseJacobian) and earlier.matrix.indices is matrix.indices
        self.pattern: _Pattern = earlier.pattern if is_alike else _Pattern(matrix)  # type: ignore[union-attr]

    def __getstate__(self) -> dict[str, Any]:
        return {"matrix": self.matrix}

    def __setstate__(self, state: dict[str, Any]) -> None:
        SparseJacobian.__init__(self, state["matrix"])

    def times(self, vector: Array) -> Array:
        return times(self.matrix, vector)

    def transpose_times(self, weights: Array) -> Array:
        return times(self._transposed, weights)

    def row_lengths(self, *column_scales: Array) -> list[Array]:
        rows, columns, entries = self.pattern.rows, self.pattern.columns, self.matrix.data
        squares = ((entries * scale[columns]) ** 2 for scale in column_scales)
        return [np.sqrt(np.bincount(rows, terms, self.shape[0])) for terms in squares]

    def column_terms(self, weights: Array) -> Array:
        return times(magnitudes(self._transposed), np.abs(weights))

    def scaled_rows(self, factors: Array) -> Jacobian:
        return SparseJacobian(scale_rows(self.matrix, factors), self)

    @cached_property
    def _transposed(self) -> Any:
        return with_entries(self.pattern.transposed, self.matrix.data)


class _Pattern:
    """The row and the column of each entry of a sparse matrix."""

    def __init__(self, matrix: Sparse) -> None:
        self._matrix = matrix
        self.rows, self.columns = row_of_entries(matrix), matrix.indices.astype(np.intp)

    @cached_property
    def transposed(self) -> Any:
        return self._matrix.T

    @cached_property
    def has_separate_rows(self) -> bool:
        """Whether no two rows share a column."""
        return bool(np.bincount(self.columns).max(initial=0) <= 1)


class MatrixFreeJacobian(Jacobian):
    """J, known by its products: `push` is v ↦ J v, and `pull` is y ↦ Jᵀ y.

    `form` builds the matrix for callers that need it, and `whiten` gives the `whitenings`.
    """

    is_matrix_free = True

    def __init__(
        self,
        shape: tuple[int, int],
        push: LinearMap,
        pull: LinearMap,
        form: Callable[[], Matrix],
        whiten: Callable[[Array], list[tuple[slice, LinearMap]]] = lambda _: [],
    ) -> None:
        self._whiten = whiten
        self.shape, self._push, self._pull, self._form = shape, push, pull, form

    def times(self, vector: Array) -> Array:
        return self._push(vector)

    def transpose_times(self, weights: Array) -> Array:
        return self._pull(weights)

    def whitenings(self, speed: Array) -> list[tuple[slice, LinearMap]]:
        return self._whiten(speed)

    def row_lengths(self, *column_scales: Array) -> list[Array]:
        """Estimate the lengths of the rows of J diag(scale), from products with random vectors."""
        return [
            self._plain_lengths * abs(scale[0])
            if scale.min() == scale.max()
            else self._estimate(scale)
            for scale in column_scales
        ]

    def column_terms(self, weights: Array) -> Array:
        signs = np.sign(random_probes(weights.size)[0])
        return np.maximum(np.abs(self._pull(weights)), np.abs(self._pull(signs * weights)))

    def scaled_rows(self, factors: Array) -> Jacobian:
        return MatrixFreeJacobian(
            self.shape,
            lambda vector: factors * self._push(vector),
            lambda weights: self._pull(factors * weights),
            lambda: as_jacobian(self.matrix).scaled_rows(factors).matrix,
            self._whiten if (factors == 1).all() else lambda _: [],
        )

    @cached_property
    def matrix(self) -> Matrix:  # type: ignore[override]
        return self._form()

    @cached_property
    def _plain_lengths(self) -> Array:
        return self._estimate(1.0)

    def _estimate(self, scale: Array | float) -> Array:
        """Estimate each row's length as the root mean square of J diag(scale) z, for normal z.

        Rows that may be equally long get one length, since errors would spread A Aᵀ's spectrum.
        """
        squares = sum(self._push(scale * probe) ** 2 for probe in random_probes(self.shape[1]))
        squares = np.asarray(squares) / _PROBES
        is_tiny = (squares > 0) & (squares < EPSILON * squares.max())
        if is_tiny.any():
            # The rounding in a row that is zero does not grow in proportion to the vector.
            probe = scale * random_probes(self.shape[1])[0]
            errors = np.square(self._push(3 * probe) / 3 - self._push(probe))
            is_noisy = errors > EPSILON * squares
            is_negligible = squares < EPSILON**2 * squares.max() * 1e4
            squares[is_tiny & (is_noisy | is_negligible)] = 0.0
        if (positive := squares[squares > 0]).size:
            typical = np.median(positive)
            is_alike = (squares * _SPREAD**2 > typical) & (squares < _SPREAD * typical)
            squares[is_alike] = squares[is_alike].mean()
        return np.asarray(np.sqrt(squares))


class BlockJacobian(Jacobian):
    """J as `blocks` stacked vertically, each in its own `columns` of the `width` in all."""

    def __init__(self, blocks: Sequence[Jacobian], columns: Sequence[Columns], width: int) -> None:
        self.blocks, self.columns = blocks, columns
        self.rows = spans([block.shape[0] for block in blocks])
        self.shape = (self.rows[-1].stop, width)
        self.is_matrix_free = any(block.is_matrix_free for block in blocks)
        self.is_dense = not self.is_matrix_free and self.shape[0] * width <= _MAX_DENSE_ENTRIES

    def times(self, vector: Array) -> Array:
        pairs = zip(self.blocks, self.columns, strict=True)
        return np.concatenate([block.times(vector[columns]) for block, columns in pairs])

    def transpose_times(self, weights: Array) -> Array:
        pairs = zip(self.blocks, self.rows, strict=True)
        return self._summed([block.transpose_times(weights[rows]) for block, rows in pairs])

    def row_lengths(self, *column_scales: Array) -> list[Array]:
        block_lengths = [
            block.row_lengths(*(scale[columns] for scale in column_scales))
            for block, columns in zip(self.blocks, self.columns, strict=True)
        ]
        return [np.concatenate(parts) for parts in zip(*block_lengths, strict=True)]

    def column_terms(self, weights: Array) -> Array:
        pairs = zip(self.blocks, self.rows, strict=True)
        return self._summed([block.column_terms(weights[rows]) for block, rows in pairs])

    def scaled_rows(self, factors: Array) -> Jacobian:
        pairs = zip(self.blocks, self.rows, strict=True)
        blocks = [block.scaled_rows(factors[rows]) for block, rows in pairs]
        return BlockJacobian(blocks, self.columns, self.shape[1])

    def whitenings(self, speed: Array) -> list[tuple[slice, LinearMap]]:
        return [
            (slice(rows.start + inner.start, rows.start + inner.stop), whiten)
            for block, rows, columns in zip(self.blocks, self.rows, self.columns, strict=True)
            for inner, whiten in block.whitenings(speed[columns])
        ]

    @cached_property
    def matrix(self) -> Matrix:  # type: ignore[override]
        places = zip(self.blocks, self.rows, self.columns, strict=True)
        if not self.is_dense:
            return stack_rows(
                [_widened(block.matrix, columns, self.shape[1]) for block, _, columns in places]
            )
        matrix = np.zeros(self.shape)
        for block, rows, columns in places:
            matrix[rows, columns] = dense(block.matrix)
        return matrix

    def _summed(self, parts: list[Array]) -> Array:
        """Add each block's vector into that block's columns."""
        total = np.zeros(self.shape[1])
        for columns, part in zip(self.columns, parts, strict=True):
            total[columns] += part
        return total


def _widened(matrix: Matrix, columns: Columns, width: int) -> Matrix:
    """Return a matrix of this `width`, which is zero outside these `columns`."""
    if matrix.shape[1] == width:
        return matrix
    narrow = as_sparse(matrix)
    positions = np.arange(width, dtype=np.int32)[columns]
    entries = narrow.data, positions[narrow.indices], narrow.indptr.astype(np.int32)
    return sp.csr_array(entries, shape=(matrix.shape[0], width))


@functools.lru_cache(4)
def random_probes(size: int) -> Array:
    """Return a few rows of standard normal numbers, which must not be changed."""
    # A user's start often comes from a small seed, and would then be parallel to a probe.
    return np.random.default_rng(2**61 - 1).normal(size=(_PROBES, size))


def spans(sizes: Sequence[int]) -> list[slice]:
    """Return consecutive slices of these sizes."""
    ends = [0, *itertools.accumulate(sizes)]
    return list(map(slice, ends, ends[1:]))


def as_jacobian(matrix: Matrix | Jacobian, earlier: Jacobian | None = None) -> Jacobian:
    if isinstance(matrix, np.ndarray):
        return DenseJacobian(matrix)
    return matrix if isinstance(matrix, Jacobian) else SparseJacobian(matrix, earlier)


def join_jacobians(
    blocks: Sequence[Matrix | Jacobian],
    columns: Sequence[Columns],
    width: int,
    earlier: Jacobian | None = None,
) -> Jacobian:
    """Stack blocks vertically, each in its own columns. Full-width matrices become one matrix."""
    are_full_width = all(block.shape[1] == width for block in blocks)
    if are_full_width and len(blocks) == 1:
        return as_jacobian(blocks[0], earlier)
    matrices = [block for block in blocks if not isinstance(block, Jacobian)]
    if are_full_width and len(matrices) == len(blocks):
        return as_jacobian(stack_rows(matrices), earlier)
    return BlockJacobian([as_jacobian(block) for block in blocks], columns, width)
