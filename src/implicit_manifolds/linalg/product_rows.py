"""Rows that are linear in products of matrices: g(x) = K vec(P) + b, with P = (M X)ᵀ X.

Each X is n × p, and each metric M is symmetric or skew. With Y = M X, the Jacobian takes V to
2 K vec(Yᵀ V), and the normals are Y S. So all else is algebra on p × p matrices, the small space.
"""

import functools
from collections.abc import Callable, Iterable, Sequence
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse as sp

from implicit_manifolds.common.arrays import (
    TINY,
    Array,
    Columns,
    Indices,
    Matrix,
    Sparse,
    any_of,
    inverse_lengths,
    max_norm,
    row_of_entries,
    times,
    with_entries,
)
from implicit_manifolds.common.caching import cached_property
from implicit_manifolds.linalg.hessian import Hessian
from implicit_manifolds.linalg.jacobian import Jacobian, MatrixFreeJacobian, random_probes, spans

#: An identity that holds to this share at a random point holds everywhere.
IDENTICAL = 1e-10
# With up to this many columns, a row's gradient and Hessian are sparse.
_THIN = 4


class Stack:
    """Matrices X of one shape, whose entries are `x[index]`, along a first axis.

    `metric` lists the factors of M in the order in which they apply, and is empty for M = I.
    A sparse factor acts on all matrices one above the other, and any other factor on each alone.
    """

    def __init__(self, index: Indices, metric: Sequence[Any], *, is_skew: bool = False) -> None:
        self.index, self.metric, self.is_skew = index, metric, is_skew
        count, _, columns = index.shape
        self.small_shape = count, columns, columns
        self._strides = _strides(index)

    def read(self, vector: Array) -> Array:
        """Return the stack's matrices in a contiguous vector, as a view if evenly spaced."""
        if self._strides is None:
            return vector[self.index]
        return np.ndarray(self.index.shape, float, vector, 8 * self.index.item(0), self._strides)

    def put(self, vector: Array, matrices: Array) -> None:
        """Write these matrices into the stack's entries of a vector."""
        if self._strides is None:
            vector[self.index] = matrices
        else:
            self.read(vector)[...] = matrices

    def put_product(self, vector: Array, matrices: Array, small: Array) -> None:
        """Write `matrices @ small` into the stack's entries of a vector."""
        if self._strides is None:
            vector[self.index] = combined(matrices, small)
        else:
            combined(matrices, small, self.read(vector))

    def times_metric(self, matrices: Array) -> Array:
        """Return M X for each matrix X."""
        count, _, columns = matrices.shape
        for factor in self.metric:
            if sp.issparse(factor):
                matrices = times(factor, matrices.reshape(-1, columns))
            else:
                side_by_side = matrices.transpose(1, 0, 2).reshape(-1, count * columns)
                matrices = times(factor, side_by_side).reshape(-1, count, columns)
                matrices = matrices.transpose(1, 0, 2)
            matrices = matrices.reshape(count, -1, columns)
        return matrices


class Norms(NamedTuple):
    """Rows that are `scale` √q + `shift`, for rows q that are linear in products."""

    scale: Array
    shift: Array


class ProductRows:
    """q(x) = K vec(P) + b, for the `weights` K, the `offset` b and the P of all `stacks`.

    K reads only the symmetric part of each P, or the skew part, as its metric is. The user's rows
    are q itself, or else its `norms`.
    """

    def __init__(
        self,
        stacks: Sequence[Stack],
        weights: Sparse,
        offset: Array,
        variables: int,
        norms: Norms | None = None,
    ) -> None:
        self.norms = norms
        self.has_metric = any(stack.metric for stack in stacks)
        #: The last point that a correction gave, and its Y = M X.
        self.latest: tuple[Array | None, list[Array]] = None, []
        #: Whether the rows have sparse derivatives, which sparse solvers can use.
        self.is_thin = not self.has_metric and all(s.index.shape[2] <= _THIN for s in stacks)
        self.stacks, self.weights, self.offset, self.variables = stacks, weights, offset, variables
        self.transposed = sp.csr_array(weights.T)
        self._entries = spans([int(np.prod(stack.small_shape)) for stack in stacks])
        self._has_free_variables = sum(stack.index.size for stack in stacks) < variables
        squares: Array = (weights * weights).sum(axis=1)
        self.is_zero = squares == 0
        unit_rows = sp.diags_array(inverse_lengths(squares)) @ weights
        # Σⱼ cos²(Kᵢ, Kⱼ) counts the rows that are parallel to row i.
        copies: Array = (unit_rows @ unit_rows.T).power(2).sum(axis=1)
        #: The diagonal W of K⁺ = Kᵀ W, if any two rows of K are parallel or orthogonal.
        self.inverse_weights: Array = inverse_lengths(squares * copies) ** 2
        self.rank = round(float(self.inverse_weights @ squares))

    def unpacked(self, small: Any) -> list[Any]:
        """Return a vector of the small space as a stack of p × p matrices for each stack."""
        pairs = zip(self.stacks, self._entries, strict=True)
        return [small[entries].reshape(stack.small_shape) for stack, entries in pairs]

    def weighted(self, matrices: Iterable[Array]) -> Array:
        """Return K vec(S)."""
        return times(self.weights, np.concatenate(list(matrices), None))

    def least_matrices(self, rows: Array) -> list[Array]:
        """Return the least S with K vec(S) = rows."""
        return self.unpacked(times(self.transposed, self.inverse_weights * rows))

    def row_means(self, small: Array) -> Array:
        """Return for each row the mean of a vector over the entries of P that the row reads."""
        totals = times(self.squared_weights, np.ones(small.size))
        return np.where(self.is_zero, 1.0, times(self.squared_weights, small) / (totals + TINY))

    def read(self, vector: Array) -> list[Array]:
        """Return the matrices of each stack in a vector."""
        vector = np.ascontiguousarray(vector, float)
        return [stack.read(vector) for stack in self.stacks]

    def assembled(self, matrices: Sequence[Array], small: Iterable[Array], size: int = 0) -> Array:
        """Return a vector with each `matrices @ small` in place, padded with zeros to a `size`."""
        vector = np.empty(size or self.variables)
        vector[0 if self._has_free_variables else self.variables :] = 0.0
        for stack, X, S in zip(self.stacks, matrices, small, strict=True):
            stack.put_product(vector, X, S)
        return vector

    def times_metrics(self, matrices: Sequence[Array]) -> list[Array]:
        """Return Y = M X for each stack."""
        return list(map(Stack.times_metric, self.stacks, matrices))

    def hessian(self, multipliers: Array) -> Hessian:
        """Return Σ λᵢ ∇²gᵢ, which takes V to 2 M V S for vec(S) = Kᵀ λ."""
        small = self.unpacked(times(self.transposed, 2 * multipliers))
        if not self.is_thin:
            return Hessian.of(lambda v: self.assembled(self.times_metrics(self.read(v)), small))
        if all(S.shape[1] == 1 for S in small):
            return Hessian(self.assembled([np.ones((1, 1, 1))] * len(small), small))
        pattern = self._hessian_pattern
        return Hessian(matrices=(with_entries(pattern, np.concatenate(small, None)[pattern.data]),))

    @cached_property
    def _hessian_pattern(self) -> Any:
        """The Hessian's pattern for M = I. Each entry's value is its index in vec(S)."""
        places = self.unpacked(np.arange(self.weights.shape[1]))
        parts = [
            np.broadcast_arrays(S[:, None], stack.index[..., None], stack.index[:, :, None])
            for stack, S in zip(self.stacks, places, strict=True)
        ]
        entries, rows, columns = (
            np.concatenate(arrays, None) for arrays in zip(*parts, strict=True)
        )
        return sp.csr_array((entries, (rows, columns)), shape=(self.variables, self.variables))

    @cached_property
    def compressed(self) -> "ProductRows":
        """The same rows as a function of p × p matrices, with M = I."""
        size = self.weights.shape[1]
        places = self.unpacked(np.arange(size))
        stacks = [Stack(S, [], is_skew=s.is_skew) for S, s in zip(places, self.stacks, strict=True)]
        return ProductRows(stacks, self.weights, self.offset, size)

    @property
    def is_worthwhile(self) -> bool:
        """Whether the small space is quicker than sparse algebra on the Jacobian."""
        has_sparse_metric = any(s.metric and all(map(sp.issparse, s.metric)) for s in self.stacks)
        if has_sparse_metric and all(s.index.shape[2] <= _THIN for s in self.stacks):
            return False
        return self.has_lyapunov_form or all(len(stack.index) == 1 for stack in self.stacks)

    def uniform_speeds(self, speed: Array) -> Array:
        """Return the speeds with the largest of each column in all of its entries.

        Unless the rows fix whole products, a matrix must share one speed as well.
        """
        if _is_constant(speed[: self.variables]):
            return speed
        speed = speed.copy()
        axes = 1 if self.fixes_whole_products else (1, 2)
        for stack in self.stacks:
            stack.put(speed, stack.read(speed).max(axis=axes, keepdims=True))
        return speed

    @cached_property
    def squared_weights(self) -> Sparse:
        return self.weights * self.weights

    @cached_property
    def has_pseudoinverse(self) -> bool:
        """Whether Kᵀ W is K⁺."""
        rows = times(self.weights, random_probes(self.weights.shape[1])[0])
        return are_identical(self.weighted(self.least_matrices(rows)), rows)

    def seen_part(self, matrices: Sequence[Array]) -> list[Array]:
        """Return K⁺ K vec(S), the part of symmetric matrices that the rows see.

        For a complex X, that is the Hermitian product in real form. A skew stack keeps its S.
        """
        if self.fixes_whole_products:
            return list(matrices)
        seen = self.least_matrices(self.weighted(matrices))
        triples = zip(self.stacks, matrices, seen, strict=True)
        return [S if stack.is_skew else part for stack, S, part in triples]

    @cached_property
    def has_lyapunov_form(self) -> bool:
        """Whether the S that the rows see are closed under S ↦ G S + S G, for each G they see.

        That holds for whole products, real or complex. It fails if the diagonal is left free.
        """
        probes = random_probes(self.weights.shape[1])
        grams = [probe + probe.mT for probe in self.unpacked(probes[0])]
        small = self.least_matrices(times(self.weights, probes[1]))
        images = [G @ S + S @ G for G, S in zip(grams, small, strict=True)]
        seen_images = [G @ S + S @ G for G, S in zip(self.seen_part(grams), small, strict=True)]
        projected = self.least_matrices(self.weighted(images))
        return are_identical(np.concatenate(projected, None), np.concatenate(seen_images, None))

    @property
    def _has_mixed_rows(self) -> bool:
        """Whether any row reads two entries that are not each other's mirror images."""
        places = self.unpacked(np.arange(self.weights.shape[1]))
        pairs = np.concatenate([np.minimum(S, S.mT) for S in places], None)[self.weights.indices]
        rows = row_of_entries(self.weights)
        return any_of((np.diff(rows) == 0) & (np.diff(pairs) != 0))

    @cached_property
    def fixes_whole_products(self) -> bool:
        """Whether the rows fix every P whole, each of them one entry with its mirror image."""
        if self._has_mixed_rows:
            return False
        shapes = ((*stack.small_shape[:2], stack.is_skew) for stack in self.stacks)
        entries = sum(k * p * (p - 1 if is_skew else p + 1) // 2 for k, p, is_skew in shapes)
        return self.rank == entries


class ProductJacobian(Jacobian):
    """The Jacobian V ↦ 2 K vec(Yᵀ V), given each X and Y = M X. `form` builds its matrix."""

    def __init__(
        self,
        rows: ProductRows,
        matrices: Sequence[Array],
        normals: Sequence[Array],
        form: Callable[[], Matrix],
    ) -> None:
        self.rows, self.matrices, self.normals, self._form = rows, matrices, normals, form
        self.shape = (rows.offset.size, rows.variables)
        self.is_matrix_free = not rows.is_thin
        #: The derivative of each of the user's rows in its q.
        self.slopes: Array | float = 1.0
        if rows.norms is not None:
            squared_norms = rows.weighted(map(inner, normals, matrices)) + rows.offset
            self.slopes = rows.norms.scale / (2 * np.sqrt(squared_norms))

    @classmethod
    def at(cls, rows: ProductRows, x: Array, form: Callable[[], Matrix]) -> "ProductJacobian":
        """Return the Jacobian at x. It reuses M X if the last correction ended at x."""
        matrices = rows.read(x)
        corrected_point, normals = rows.latest
        if corrected_point is not x:
            normals = rows.times_metrics(matrices)
        return cls(rows, matrices, normals, form)

    def times(self, vector: Array) -> Array:
        rows = self.rows
        return (2 * self.slopes) * rows.weighted(map(inner, self.normals, rows.read(vector)))

    def transpose_times(self, weights: Array) -> Array:
        small = times(self.rows.transposed, (2 * self.slopes) * weights)
        return self.rows.assembled(self.normals, self.rows.unpacked(small))

    def hessian(self, multipliers: Array) -> Hessian:
        """Return Σ λᵢ ∇²gᵢ on the tangent space. A root adds only a multiple of ∇gᵢ ∇gᵢᵀ to it."""
        return self.rows.hessian(multipliers * self.slopes)

    def row_lengths(self, *column_scales: Array) -> list[Array]:
        """Return the rows' lengths, exact unless a row has several products with one column."""
        return [
            self._plain_lengths * abs(scale[0])
            if _is_constant(scale)
            else self._lengths(map(inner, self._squares, self.rows.read(scale * scale)))
            for scale in column_scales
        ]

    def column_terms(self, weights: Array) -> Array:
        small = times(abs(self.rows.transposed), np.abs(2 * self.slopes * weights))
        return self.rows.assembled(list(map(np.abs, self.normals)), self.rows.unpacked(small))

    def scaled_rows(self, factors: Array) -> Jacobian:
        if ((factors == 1) | self.rows.is_zero).all():
            return self
        products = self.times, self.transpose_times
        return MatrixFreeJacobian(self.shape, *products, self._form).scaled_rows(factors)

    @cached_property
    def matrix(self) -> Matrix:  # type: ignore[override]
        return self._form()

    @cached_property
    def grams(self) -> list[Array]:
        """Each G = Yᵀ Y."""
        return list(map(inner, self.normals, self.normals))

    @cached_property
    def _squares(self) -> list[Array]:
        return list(map(np.square, self.normals))

    @cached_property
    def _plain_lengths(self) -> Array:
        diagonals = (G.diagonal(0, 1, 2)[:, :, None] for G in self.grams)
        return self._lengths(diagonal.repeat(diagonal.shape[1], 2) for diagonal in diagonals)

    def _lengths(self, squares: Iterable[Array]) -> Array:
        """Return 2 |slope| √(K² vec(squares)), where K² has the squares of K's entries."""
        sums = times(self.rows.squared_weights, np.concatenate(list(squares), None))
        return np.asarray(abs(2 * self.slopes) * np.sqrt(sums))


def inner(left: Array, right: Array) -> Array:
    """Return Aᵀ B for two stacks. Single columns are too thin for a matrix product."""
    if left.shape[2] == 1:
        return np.asarray(np.einsum("kia,kib->kab", left, right))
    return left.mT @ right


def combined(tall: Array, small: Array, out: Array | None = None) -> Array:
    """Return A S for two stacks."""
    multiply: Any = np.multiply if tall.shape[2] == 1 else np.matmul
    return multiply(tall, small, out=out)  # type: ignore[no-any-return]


def are_identical(first: Array, second: Array) -> bool:
    """Return whether two arrays agree to the share `IDENTICAL` of the second's largest entry."""
    return max_norm(first - second) <= IDENTICAL * max_norm(second)


def join_rows(
    parts: Sequence[ProductRows], columns: Sequence[Columns], size: int
) -> ProductRows | None:
    """Put rows one above the other, each in its `columns`, which are in increasing order.

    Returns None if two parts share a variable, or if one of several has norms.
    """
    if len(parts) == 1 and parts[0].variables == size:
        return parts[0]
    stacks = [
        Stack(np.arange(size)[part_columns][stack.index], stack.metric, is_skew=stack.is_skew)
        for part, part_columns in zip(parts, columns, strict=True)
        for stack in part.stacks
    ]
    uses = np.bincount(np.concatenate([stack.index for stack in stacks], None))
    if uses.max() > 1 or any(part.norms is not None for part in parts):
        return None
    weights = sp.csr_array(sp.block_diag([part.weights for part in parts]))
    return ProductRows(stacks, weights, np.concatenate([part.offset for part in parts]), size)


def _is_constant(vector: Array) -> bool:
    """Return whether all entries are equal. A broadcast vector needs no scan."""
    return not any(vector.strides) or (vector[0] == vector[-1] and not any_of(vector != vector[0]))


def _strides(index: Indices) -> list[int] | None:
    """Return the bytes between neighbours along each axis, if those are the same throughout."""
    first = index.item(0)
    steps = [index.take(min(1, n - 1), axis).item(0) - first for axis, n in enumerate(index.shape)]
    axes = (step * np.arange(n) for step, n in zip(steps, index.shape, strict=True))
    is_even = np.array_equal(first + functools.reduce(np.add.outer, axes), index)
    return [8 * (step or 1) for step in steps] if is_even else None
