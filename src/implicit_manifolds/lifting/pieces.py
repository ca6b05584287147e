"""Functions of some of a lifted problem's variables, and their definitions in all of them."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import scipy.sparse as sp

from implicit_manifolds.common.arrays import Array, Indices, Matrix, as_sparse, is_sparse
from implicit_manifolds.derivatives.definition import Definition
from implicit_manifolds.derivatives.function import Function
from implicit_manifolds.linalg.hessian import Hessian
from implicit_manifolds.linalg.jacobian import Jacobian, MatrixFreeJacobian

# A Jacobian with more entries than this is kept sparse, for the new variables leave it mostly zero.
_SMALL = 20_000


class Piece(ABC):
    """A function with both derivatives. It gets the same object for as long as its point stays."""

    #: Whether its Jacobian never changes.
    is_linear = False

    @abstractmethod
    def value(self, u: Array) -> Array: ...

    @abstractmethod
    def jacobian(self, u: Array) -> Matrix | Jacobian: ...

    @abstractmethod
    def hessian(self, u: Array, weights: Array) -> Hessian: ...


class Unchanged(Piece):
    """One of the user's functions that needs no lifting."""

    def __init__(self, function: Function, *, has_limits: bool) -> None:
        self._function, self._has_limits, self.is_linear = function, has_limits, function.is_linear

    def value(self, u: Array) -> Array:
        return self._function.value(u)

    def jacobian(self, u: Array) -> Matrix | Jacobian:
        return self._function.operator(u, is_rough=False, has_limits=self._has_limits)

    def hessian(self, u: Array, weights: Array) -> Hessian:
        return self._function.hessian(u, weights)


class Names(Sequence[str]):
    """Names for messages, each worked out when it is needed."""

    def __init__(self, name: Callable[[int], str], count: int) -> None:
        self._name, self._count = name, count

    def __len__(self) -> int:
        return self._count

    def __getitem__(self, index: Any) -> Any:
        return self._name(index)


class Embedding:
    """A piece whose variables are these `columns`, in rising order, of `size` in all."""

    def __init__(self, piece: Piece, columns: Indices, size: int, *, is_dense: bool) -> None:
        self._piece, self._columns, self._size = piece, columns, size
        self._is_dense, self._last = is_dense, np.zeros(0)

    def definition(self, name: str, row_names: Sequence[str], z: Array) -> Definition:
        return Definition(
            name,
            self._value,
            self._jacobian(z) if self._piece.is_linear else self._jacobian,
            self._hessian,
            backend="differences",
            row_names=row_names,
            stands_alone=True,
        )

    def own(self, z: Array) -> Array:
        if not np.array_equal(u := z[self._columns], self._last):
            self._last = u
        return self._last

    def _value(self, z: Array) -> Array:
        return self._piece.value(self.own(z))

    def _jacobian(self, z: Array) -> Any:
        found = self._piece.jacobian(self.own(z))
        if not isinstance(found, Jacobian):
            return self._widened(found)
        return MatrixFreeJacobian(
            (found.shape[0], self._size),
            lambda vector: found.times(vector[self._columns]),
            lambda weights: self._padded(found.transpose_times(weights)),
            lambda: self._widened(found.matrix),
            lambda speed: found.whitenings(speed[self._columns]),
        )

    def _hessian(self, z: Array, weights: Array) -> Hessian:
        found = self._piece.hessian(self.own(z), np.ravel(weights))
        products = Hessian(products=found.products)
        return Hessian(
            None if found.diagonal is None else self._padded(found.diagonal),
            tuple(map(self._enlarged, found.matrices)),
            (lambda v: self._padded(products(v[self._columns])),) * bool(found.products),
        )

    def _padded(self, vector: Array) -> Array:
        whole = np.zeros(self._size)
        whole[self._columns] = vector
        return whole

    def _widened(self, matrix: Any) -> Matrix:
        if not (self._is_dense or (matrix.shape[0] == 1 and not is_sparse(matrix))):
            return self._sparse(matrix, as_sparse(matrix).indptr)
        whole = np.zeros((matrix.shape[0], self._size))
        whole[:, self._columns] = matrix.toarray() if is_sparse(matrix) else matrix
        return whole

    def _enlarged(self, matrix: Any) -> Matrix:
        if self._is_dense and not is_sparse(matrix):
            whole = np.zeros((self._size, self._size))
            whole[np.ix_(self._columns, self._columns)] = matrix
            return whole
        matrix, starts = as_sparse(matrix), np.zeros(self._size + 1, np.int32)
        starts[self._columns + 1] = np.diff(matrix.indptr)
        return self._sparse(matrix, np.cumsum(starts, dtype=np.int32))

    def _sparse(self, matrix: Matrix, starts: Any) -> Matrix:
        own = as_sparse(matrix)
        entries = own.data, self._columns[own.indices].astype(np.int32), starts.astype(np.int32)
        return sp.csr_array(entries, shape=(starts.size - 1, self._size))


def is_small(rows: int, variables: int) -> bool:
    return rows * variables <= _SMALL
