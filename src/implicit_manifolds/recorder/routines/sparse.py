"""Sparse matrices with variables among their entries, and solves with sparse matrices."""

import functools
from collections.abc import Callable
from typing import Any

import numpy as np
import scipy.sparse as sp
from scipy.sparse.linalg import LinearOperator, splu, spsolve

from implicit_manifolds.common.arrays import Indices, is_sparse
from implicit_manifolds.recorder.arrays import as_array, concrete, operand
from implicit_manifolds.recorder.graph.sweeps import ranges
from implicit_manifolds.recorder.graph.tape import RECORDING
from implicit_manifolds.recorder.linear_algebra import matmul
from implicit_manifolds.recorder.primitives import Composite, is_complex, plain, without_proxies
from implicit_manifolds.recorder.routines.callbacks import fail
from implicit_manifolds.recorder.routines.equations import implicit


class SparseMatrix(Composite):
    """A sparse matrix in coordinate form, with variables among its entries.

    Entries at the same place add up. `kind` is the class that SciPy would have given it.
    """

    __array_ufunc__ = None
    ndim = 2

    def __init__(self, data: Any, rows: Indices, columns: Indices, shape: Any, kind: type) -> None:
        self._data, self._rows, self._columns = as_array(data), rows, columns
        self.shape, self._kind = tuple(shape), kind

    @classmethod
    def of(cls, matrix: Any) -> "SparseMatrix":
        matrix = without_proxies(matrix)
        if isinstance(matrix, cls):
            return matrix
        entries = sp.coo_array(matrix)
        return cls(entries.data * 1.0, entries.row, entries.col, matrix.shape, type(matrix))

    def rebuilt(self, copier: Callable[[Any], Any], *, is_plain: bool) -> Any:
        matrix = self._with(copier(self._data))
        return self._kind(matrix.plain) if is_plain else matrix

    @property
    def plain(self) -> Any:
        return sp.csc_array((self._data.numbers, (self._rows, self._columns)), self.shape)

    @property
    def T(self) -> "SparseMatrix":
        return SparseMatrix(self._data, self._columns, self._rows, self.shape[::-1], self._kind)

    def tocsr(self, copy: bool = False) -> "SparseMatrix":
        return self

    tocsc = tocoo = copy = tocsr

    def toarray(self) -> Any:
        places = self._rows * self.shape[1] + self._columns
        return np.bincount(places, self._data, self.shape[0] * self.shape[1]).reshape(self.shape)

    def __getitem__(self, index: Any) -> "SparseMatrix":
        """Take a block, as boundary conditions do."""
        rows, columns = concrete(index if isinstance(index, tuple) else (index, slice(None)))
        if (
            np.ndim(rows) == np.ndim(columns) == 1
            or isinstance(rows, int)
            or isinstance(columns, int)
        ):
            raise NotImplementedError("single entries of a sparse matrix with variables")
        left, right = (
            sp.eye_array(size, format="csr")[taken if isinstance(taken, slice) else np.ravel(taken)]
            for size, taken in zip(self.shape, (rows, columns), strict=True)
        )
        return SparseMatrix.of(self.__rmatmul__(left) @ right.T)

    def __add__(self, other: Any) -> Any:
        if not _is_matrix(other):
            return self if isinstance(other, int) and not other else self.toarray() + other
        other = SparseMatrix.of(other)
        places = np.append(self._rows, other._rows), np.append(self._columns, other._columns)
        return SparseMatrix(np.append(self._data, other._data), *places, self.shape, self._kind)

    def __sub__(self, other: Any) -> Any:
        return self + -other

    def __rsub__(self, other: Any) -> Any:
        return -self + other

    def __neg__(self) -> "SparseMatrix":
        return self._with(-self._data)

    def __mul__(self, other: Any) -> Any:
        return self._with(self._data * other) if _is_number(other) else self._as_matrix() @ other

    def __rmul__(self, other: Any) -> Any:
        if _is_matrix(other):  # the left one decides what * means
            return SparseMatrix.of(other) * self
        return self * other if _is_number(other) else self._as_matrix().__rmatmul__(other)

    def __truediv__(self, other: Any) -> "SparseMatrix":
        return self._with(self._data / other)

    def __matmul__(self, other: Any) -> Any:
        if not _is_matrix(other):
            picked = as_array(other)[self._columns]
            count = self._rows.size
            sums = sp.csr_array(
                (np.ones(count), (self._rows, np.arange(count))), (self.shape[0], count)
            )
            return matmul(sums, (picked.T * self._data).T)
        other = SparseMatrix.of(other)
        # Pair each entry (i, k) with each entry (k, j) of the other.
        order = np.argsort(other._rows)
        counts = np.bincount(other._rows, minlength=other.shape[0])
        theirs = order[ranges((np.cumsum(counts) - counts)[self._columns], counts[self._columns])]
        ours = np.repeat(np.arange(self._rows.size), counts[self._columns])
        data = self._data[ours] * other._data[theirs]
        shape = (self.shape[0], other.shape[1])
        return SparseMatrix(data, self._rows[ours], other._columns[theirs], shape, self._kind)

    def __rmatmul__(self, other: Any) -> Any:
        return (self.T @ other.T).T

    __radd__, dot = __add__, __matmul__

    def _with(self, data: Any) -> "SparseMatrix":
        return SparseMatrix(data, self._rows, self._columns, self.shape, self._kind)

    def _as_matrix(self) -> "SparseMatrix":
        """Return itself if * means @ for its kind. Else raise NotImplementedError."""
        if issubclass(self._kind, sp.sparray):
            raise NotImplementedError("an entrywise product with a sparse array of variables")
        return self


def _is_matrix(value: Any) -> bool:
    return is_sparse(without_proxies(value)) or isinstance(value, SparseMatrix)


def _is_number(value: Any) -> bool:
    return not _is_matrix(value) and not np.ndim(value)


def _constructed(kind: type, given: Any, shape: Any = None, dtype: Any = None) -> SparseMatrix:
    """Return what a constructor of SciPy's makes of a dense array, or of data and indices."""
    if isinstance(given, SparseMatrix):
        return given
    if not isinstance(given, tuple):
        array = as_array(given)
        rows, columns = np.nonzero((array.nodes != 0) | (array.numbers != 0))
        return SparseMatrix(array[rows, columns], rows, columns, array.shape, kind)
    data = as_array(given[0])
    numbered = kind((np.arange(1.0, data.size + 1), *concrete(given[1:])), shape)
    if len(given) == 2:  # SciPy would add up entries at the same place
        rows, columns = (np.asarray(index, np.intp) for index in concrete(given[1]))
        return SparseMatrix(data, rows, columns, numbered.shape, kind)
    return _numbered(numbered, data)


def _diagonals(routine: Any, diagonals: Any, *args: Any, **options: Any) -> SparseMatrix:
    """Return what `diags` makes. SciPy lays out the entries' numbers, which the data replace."""
    offsets = args[0] if args else options.get("offsets", 0)
    parts = [as_array(part).ravel() for part in (diagonals if np.ndim(offsets) else [diagonals])]
    numbers = np.split(1.0 + np.arange(sum(map(len, parts))), np.cumsum([*map(len, parts)])[:-1])
    numbered = routine(numbers if np.ndim(offsets) else numbers[0], *concrete(args), **options)
    return _numbered(numbered, np.concatenate(parts))


def _numbered(matrix: Any, data: Any) -> SparseMatrix:
    """Return the matrix with each entry k replaced by entry k of the data, counted from one."""
    entries = sp.coo_array(matrix)
    picked = data[entries.data.astype(int) - 1]
    return SparseMatrix(picked, entries.row, entries.col, matrix.shape, type(matrix))


def _spsolve(A: Any, b: Any) -> Any:
    """Return nodes for A⁻¹ b: a constant operator times b, or else the root of A x − b."""
    matrix = sp.csc_array(A.plain if isinstance(A, SparseMatrix) else plain(A))
    if is_complex(matrix):
        raise NotImplementedError("spsolve with a complex matrix")
    try:
        factors = splu(matrix)
    except RuntimeError:
        fail("spsolve")
    backward = functools.partial(factors.solve, trans="T")
    inverse = LinearOperator(A.shape, factors.solve, backward, factors.solve, float, backward)
    b = as_array(b)
    if b.shape[1:] == (1,):
        b = b[:, 0]
    if is_sparse(A):
        return matmul(inverse, b)
    if b.ndim > 1:
        return np.column_stack([_spsolve(A, column) for column in b.T])
    RECORDING.get().routine_work += 100 + factors.nnz / 20
    return implicit(factors.solve(b.numbers * 1.0), lambda x: operand(A @ x) - b, inverse)


def scaled(matrix: Any, factor: Any) -> Any:
    return SparseMatrix.of(matrix) * factor


_KINDS = [
    getattr(sp, f"{form}_{kind}") for form in ("csr", "csc", "coo") for kind in ("array", "matrix")
]
RULES: dict[Any, Callable[..., Any]] = {
    spsolve: _spsolve,
    # How a number multiplies a constant sparse matrix.
    sp.sparray: scaled,
    **{kind: functools.partial(_constructed, kind) for kind in _KINDS},
    **{routine: functools.partial(_diagonals, routine) for routine in (sp.diags, sp.diags_array)},
}
