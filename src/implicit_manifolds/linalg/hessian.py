"""A Hessian that keeps the structure it was given, and its recovery as a matrix from products."""

import math
import time
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
import scipy.sparse as sp
from scipy.sparse.linalg import LinearOperator

from implicit_manifolds.common.arrays import (
    CACHED_ENTRIES,
    Array,
    Columns,
    Indices,
    LinearMap,
    Matrix,
    Shape,
    Sparse,
    as_sparse,
    dense,
    is_sparse,
    max_norm,
    norm,
    padded,
    times,
    unit_vector,
    with_entries,
)
from implicit_manifolds.common.validation import real_matrix, real_vector
from implicit_manifolds.errors import InputError
from implicit_manifolds.linalg.patterns import PatternTracker, detect_pattern


@dataclass
class Hessian:
    """The sum of a diagonal, of explicit matrices, and of operators known only by products."""

    diagonal: Array | None = None
    matrices: tuple[Matrix, ...] = ()
    products: tuple[LinearMap, ...] = ()

    @classmethod
    def of(cls, product: LinearMap) -> "Hessian":
        """Return the Hessian that is known only by its product v ↦ H v."""
        return cls(products=(product,))

    def __call__(self, vector: Array) -> Array:
        terms = [times(matrix, vector) for matrix in self.matrices]
        terms += [product(vector) for product in self.products]
        if self.diagonal is not None:
            terms.append(self.diagonal * vector)
        return sum(terms[1:], terms[0]) if terms else np.zeros_like(vector)

    def __add__(self, other: "Hessian") -> "Hessian":
        diagonal = self.diagonal
        if other.diagonal is not None:
            diagonal = other.diagonal if diagonal is None else diagonal + other.diagonal
        return Hessian(diagonal, self.matrices + other.matrices, self.products + other.products)

    def enlarged(self, columns: Columns, size: int) -> "Hessian":
        """Embed it in the rows and `columns` of a Hessian in `size` variables, zero elsewhere."""
        implicit = Hessian(products=self.products)

        def product(vector: Array) -> Array:
            return padded(implicit(vector[columns]), columns, size)

        return Hessian(
            None if self.diagonal is None else padded(self.diagonal, columns, size),
            tuple(_enlarged(matrix, np.arange(size)[columns], size) for matrix in self.matrices),
            (product,) if self.products else (),
        )

    @property
    def is_sparse(self) -> bool:
        """Whether every term is explicit and sparse."""
        return not self.products and not any(isinstance(m, np.ndarray) for m in self.matrices)

    def dense(self, size: int) -> Array:
        """Return H as one symmetric array, which must not be changed."""
        terms = [dense(matrix) for matrix in self.matrices]
        if self.products:
            columns = Hessian(products=self.products).times_columns(np.eye(size))
            terms.append((columns + columns.T) / 2)
        if self.diagonal is not None:
            terms.append(np.diag(self.diagonal))
        return sum(terms[1:], terms[0]) if terms else np.zeros((size, size))

    def times_columns(self, columns: Array) -> Array:
        """Return H V for a dense matrix V."""
        result = np.zeros_like(columns)
        for matrix in self.matrices:
            result += times(matrix, columns)
        for product in self.products:
            result += np.column_stack([product(column.copy()) for column in columns.T])
        return result if self.diagonal is None else result + self.diagonal[:, None] * columns

    def explicit_diagonal(self, size: int) -> Array:
        """Return the diagonal of H without the terms that are known only by products."""
        total = np.zeros(size) if self.diagonal is None else self.diagonal
        return sum((matrix.diagonal() for matrix in self.matrices), total)

    def typical_diagonal(self, size: int) -> Array | float:
        """Return a positive diagonal that resembles H, or else one typical curvature.

        Where the diagonal is not known to be positive, z * (H z) estimates it for random signs z.
        If two such estimates disagree, H is far from diagonal, and |H z| / √n is returned.
        """
        if not (self.products or self.matrices):
            return np.abs(self.explicit_diagonal(size))
        if not self.products and (diagonal := self.explicit_diagonal(size)).min() > 0:
            return diagonal
        signs = np.random.default_rng(0).choice([-1.0, 1.0], size=(2, size))
        first, second = (sign * self(sign) for sign in signs)
        if np.mean(np.abs(first - second) <= 0.5 * np.abs(first + second)) > 0.95:
            return np.asarray((np.abs(first) + np.abs(second)) / 2)
        return norm(first) / math.sqrt(size)


def _enlarged(matrix: Matrix, positions: Indices, size: int) -> Matrix:
    """Return a `size` × `size` matrix that holds `matrix` in these rows and columns."""
    if isinstance(matrix, np.ndarray) and size * size <= CACHED_ENTRIES:
        result = np.zeros((size, size))
        result[np.ix_(positions, positions)] = matrix
        return result
    sparse = as_sparse(matrix)
    counts = np.zeros(size + 1, np.int32)
    counts[positions + 1] = np.diff(sparse.indptr)
    index = positions[sparse.indices].astype(np.int32), np.cumsum(counts, dtype=np.int32)
    return sp.csr_array((sparse.data, *index), shape=(size, size))


def as_hessian(value: Any, name: str, shape: Shape) -> Hessian:
    """Read a dense matrix, a sparse matrix or a LinearOperator."""
    size = math.prod(shape)
    if isinstance(value, Hessian):
        return value
    if isinstance(value, LinearOperator):
        _require_square(value.shape, name, size)
        return Hessian.of(lambda vector: real_vector(value @ vector, name, size))
    if not is_sparse(value) or value.dtype != np.float64:
        return Hessian(matrices=(real_matrix(value, name, shape, shape),))
    _require_square(value.shape, name, size)
    if value.format == "dia" and not value.offsets.any():
        return Hessian(np.array(value.diagonal()))
    # Not copied: a Hessian is never changed, and is dropped before the next one is asked for.
    return Hessian(matrices=(_compact(value.tocsr()),)) if value.nnz else Hessian()


def _compact(matrix: Any) -> Sparse:
    """Return the matrix with 32-bit indices, which spare CG a quarter of its memory traffic."""
    compact: Sparse = with_entries(matrix, matrix.data)
    if max(matrix.nnz, *matrix.shape) < 2**31:
        compact.indices = matrix.indices.astype(np.int32, copy=False)
        compact.indptr = matrix.indptr.astype(np.int32, copy=False)
    return compact


def _require_square(shape: Shape, name: str, size: int) -> None:
    if shape != (size, size):
        raise InputError(f"{name} has shape {shape}, but it must have shape {(size, size)}.")


# Detection takes about this many products for each entry of a typical row.
_PRODUCTS_AN_ENTRY = 20


class _DeadlineError(Exception):
    """The run's time ran out during a recovery."""


class HessianRecovery:
    """Turns the Hessians of one run from products into explicit matrices.

    Args:
        size: The number of variables.
        deadline: The time after which a recovery gives up.
        count: Called once for every product.
        few: Up to this many variables, the matrix is dense, from one product for each.
        budget: The number of products that the search for a sparsity pattern may take.
        memory: Keeps the pattern and the last matrix for later recoveries.
    """

    def __init__(
        self,
        size: int,
        deadline: float,
        count: Callable[[], None] = lambda: None,
        few: int = 100,
        budget: int = 1000,
        memory: dict[Any, Any] | None = None,
    ) -> None:
        self._size, self._deadline, self._count = size, deadline, count
        self._few, self._budget = few, budget
        self._memory = {} if memory is None else memory
        self._key = ("Hessian", size)
        self._has_failed = False

    def __call__(self, hessian: Hessian) -> Hessian:
        """Return the same operator, with its products as a matrix unless recovery fails."""
        if not hessian.products:
            return hessian
        implicit = Hessian(products=hessian.products)

        def product(vector: Array) -> Array:
            self._count()
            return implicit(vector)

        def timed_product(vector: Array) -> Array:
            if time.time() > self._deadline:
                raise _DeadlineError
            return product(vector)

        try:
            matrix = None if self._has_failed else self._matrix(timed_product)
        except _DeadlineError:
            matrix = None
        self._has_failed = matrix is None
        if matrix is None:
            return Hessian(hessian.diagonal, hessian.matrices, (product,))
        return Hessian(hessian.diagonal, (*hessian.matrices, matrix))

    def _matrix(self, product: LinearMap) -> Matrix | None:
        """Return the matrix of a `product`. The last is reused if a probe shows no change."""
        probe = np.cos(np.arange(self._size, dtype=float))
        image = product(probe)
        key = (*self._key, "last")
        last = self._memory.get(key)
        if last is None or not max_norm(times(last, probe) - image) <= 1e-12 * max_norm(image):
            # Products may be differences, and a Newton step needs only a few digits of them.
            last = self._memory[key] = self._new_matrix(product, 1e-6 * max_norm(image))
        return last

    def _new_matrix(self, product: LinearMap, noise: float) -> Matrix | None:
        """Recover the matrix column by column, or by colouring. Return None if it is too dense."""
        size = self._size
        if size <= self._few:
            columns = np.array([product(unit_vector(size, index)) for index in range(size)])
            return np.asarray((columns + columns.T) / 2)

        def pullback(seeds: Array) -> Array:
            return product(seeds[0])[None]

        if self._key not in self._memory:
            entries = np.count_nonzero(product(unit_vector(size, size // 2)))
            if _PRODUCTS_AN_ENTRY * entries > self._budget:
                return None
            if (pattern := detect_pattern(pullback, (size, size), self._budget)) is None:
                return None
            self._memory[self._key] = PatternTracker(pattern)
        tracker: PatternTracker = self._memory[self._key]
        return tracker.matrix(pullback, lambda: product, 1e-3, noise)
