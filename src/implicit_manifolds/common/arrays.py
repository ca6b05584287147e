"""Array types, and the few array helpers that every layer shares."""

import copy
import functools
import math
from collections.abc import Callable
from typing import TYPE_CHECKING, Any, SupportsIndex, TypeAlias, TypeVar

import numpy as np
import scipy.sparse as sp
from numpy.typing import NDArray

Array: TypeAlias = NDArray[np.float64]
Mask: TypeAlias = NDArray[np.bool_]
Indices: TypeAlias = NDArray[np.integer[Any]]
#: Some of the variables, in rising order.
Columns: TypeAlias = slice | Indices
if TYPE_CHECKING:
    Sparse: TypeAlias = sp.csr_array[np.float64]
else:
    Sparse = sp.csr_array  # not subscriptable before SciPy 1.16
Matrix: TypeAlias = Array | Sparse
Compressed = TypeVar("Compressed", bound="Sparse | sp.csc_array[np.float64]")
LinearMap: TypeAlias = Callable[[Array], Array]
Shape: TypeAlias = tuple[int, ...]

EPSILON = float(np.finfo(float).eps)
#: Added to a denominator that may be zero.
TINY = 1e-300
FLOAT = np.dtype(float)
#: An array with up to this many entries fits in the processor's cache.
CACHED_ENTRIES = 2**15


def norm(vector: Array) -> float:
    return math.sqrt(vector.dot(vector))


# On a short array, NumPy's `max`, `any` and `all` take many times as long as these.


def max_norm(vector: Array) -> float:
    if not vector.size:
        return 0.0
    sizes = np.abs(vector)
    return float(sizes.item(sizes.argmax()))


def any_of(mask: Mask) -> bool:
    return 1 in mask.tobytes()


def all_of(mask: Mask) -> bool:
    return 0 not in mask.tobytes()


def all_finite(array: Array) -> bool:
    return 0 not in np.isfinite(array).tobytes()


def times(left: Any, right: Any) -> Array:
    """Return `left @ right`, where one of them may be sparse and the product is dense."""
    product: Array = left @ right
    return product


#: `@` for dense vectors and matrices, with half of its overhead.
dot: Callable[[Array, Array], Array] = np.ndarray.dot


def is_sparse(value: object) -> bool:
    return sp.issparse(value)


@functools.lru_cache(8)
def ones(size: int) -> Array:
    """Return a vector of ones that all callers share, and none may change."""
    return np.broadcast_to(1.0, size)


def unit_vector(size: int, index: SupportsIndex) -> Array:
    vector = np.zeros(size)
    vector[index] = 1.0
    return vector


def padded(vector: Array, columns: Columns, size: int) -> Array:
    """Return a vector of this `size`, which is zero outside these `columns`."""
    result = np.zeros(size)
    result[columns] = vector
    return result


def dense(matrix: Matrix) -> Array:
    return matrix if isinstance(matrix, np.ndarray) else matrix.toarray()


def as_sparse(matrix: Matrix) -> Sparse:
    return sp.csr_array(matrix) if isinstance(matrix, np.ndarray) else matrix


def with_entries(pattern: Compressed, data: Array) -> Compressed:
    """Return a sparse matrix with these entries, which shares the index arrays of `pattern`."""
    # The constructor checks the indices again, which costs more than most products.
    matrix = copy.copy(pattern)
    matrix.data = data
    return matrix


def row_of_entries(matrix: Sparse) -> Indices:
    """Return the row of each stored entry of a CSR matrix."""
    return np.repeat(np.arange(matrix.shape[0]), np.diff(matrix.indptr))


def same_pattern(first: Sparse, second: Sparse) -> bool:
    return first.indices is second.indices or (
        _is_equal(first.indptr, second.indptr) and _is_equal(first.indices, second.indices)
    )


def _is_equal(first: Indices, second: Indices) -> bool:
    return first.size == second.size and bool((first == second).all())


def column_blocks(matrix: Array) -> list[slice]:
    """Return slices of columns that fit in the cache, to avoid a temporary of full size."""
    width = max(CACHED_ENTRIES // max(len(matrix), 1), 256)
    return [slice(first, first + width) for first in range(0, matrix.shape[1], width)]


def stack_rows(matrices: list[Matrix]) -> Matrix:
    """Stack matrices vertically. The result is sparse if any of them is."""
    if len(matrices) == 1:
        return matrices[0]
    if all(isinstance(matrix, np.ndarray) for matrix in matrices):
        return np.concatenate(matrices)  # type: ignore[arg-type]
    return sp.csr_array(sp.vstack([sp.csr_array(matrix) for matrix in matrices], format="csr"))


def sum_by_index(index: Indices, values: Array, size: int) -> Array:
    """Return the vector whose entry i is the sum of the `values` with `index` i."""
    return np.bincount(index, values, minlength=size).astype(float, copy=False)


def entry_name(name: str, index: int, shape: Shape) -> str:
    """Return the user's name for one entry of a flattened array, such as `x[2, 0]`."""
    if not shape:
        return name
    return f"{name}[{', '.join(str(int(i)) for i in np.unravel_index(index, shape))}]"


def inverse_lengths(squared_lengths: Array) -> Array:
    """Return 1 / √s for each squared length s, or zero where s is zero."""
    return 1 / np.sqrt(np.where(squared_lengths > 1e-290, squared_lengths, np.inf))


def lengths(vectors: Array) -> Array:
    """Return the Euclidean lengths along the last axis."""
    return np.sqrt(squared_lengths(vectors))


def matvec(matrices: Array, vectors: Array) -> Array:
    """Multiply each matrix of a stack by its own vector."""
    return np.vecdot(matrices, vectors[..., None, :])  # type: ignore[no-any-return]


def squared_lengths(rows: Array) -> Array:
    return np.vecdot(rows, rows)  # type: ignore[no-any-return]


def unit_rows(rows: Array) -> Array:
    """Return the rows scaled to unit length. Rows of zeros stay zero."""
    return rows * inverse_lengths(squared_lengths(rows))[:, None]


def scale_columns(matrix: Matrix, factors: Array) -> Matrix:
    """Return matrix diag(factors)."""
    if isinstance(matrix, np.ndarray):
        return matrix * factors
    return with_entries(matrix, matrix.data * factors[matrix.indices])


def scale_rows(matrix: Sparse, factors: Array | Mask) -> Sparse:
    """Return diag(factors) matrix."""
    return with_entries(matrix, matrix.data * np.repeat(factors, np.diff(matrix.indptr)))


def squares(matrix: Matrix) -> Matrix:
    """Return the square of each entry."""
    if isinstance(matrix, np.ndarray):
        return np.square(matrix)
    return with_entries(matrix, np.square(matrix.data))


def zeros_like(matrix: Matrix) -> Matrix:
    if isinstance(matrix, np.ndarray):
        return np.zeros_like(matrix)
    return with_entries(matrix, np.zeros(matrix.nnz))


def magnitudes(matrix: Matrix) -> Matrix:
    """Return the absolute value of each entry."""
    if isinstance(matrix, np.ndarray):
        return np.abs(matrix)
    return with_entries(matrix, np.abs(matrix.data))
