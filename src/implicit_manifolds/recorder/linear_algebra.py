"""Rules for products of arrays, and for numpy.linalg."""

import functools
import math
import string
from collections import namedtuple
from typing import Any

import numpy as np
import scipy.sparse as sp
from scipy.sparse.linalg import LinearOperator

from implicit_manifolds.recorder.arrays import as_array, concrete, constants, operand
from implicit_manifolds.recorder.elementwise import parts, squared_modulus
from implicit_manifolds.recorder.graph import blocks
from implicit_manifolds.recorder.primitives import (
    RULES,
    complex_of,
    constant_product,
    dense_block,
    is_complex,
    records,
    sparse_product,
    tape_of,
    total,
)
from implicit_manifolds.recorder.scalars import Symbolic

# A product is written out as sums, and so keeps its sparsity, if it has at most this many
# multiplications for each entry that it reads or writes.
_TERMS_PER_ENTRY = 8
# The same limit for two variable matrices, whose product has little sparsity to keep.
_TERMS_PER_ENTRY_OF_VARIABLES = 2
# In a stack of products with at most this many multiplications each, the first limit holds again.
_FEW_TERMS_IN_STACK = 2000
# A product of two matrices is always written out if it has at most this many multiplications.
_FEW_TERMS = 20_000
# So is a product with a vector that has at most this many.
_FEW_TERMS_WITH_VECTOR = 1000
# Up to this size a determinant is written out, which is right for a singular matrix too.
_SMALL_DETERMINANT = 4

_Eigh = namedtuple("_Eigh", "eigenvalues eigenvectors")
_Slogdet = namedtuple("_Slogdet", "sign logabsdet")
_Svd = namedtuple("_Svd", "U S Vh")


def is_operator(value: Any) -> bool:
    return sp.issparse(value) or isinstance(value, LinearOperator)


@records(np.matmul)
def matmul(left: Any, right: Any) -> Any:
    """Record left @ right. One side may be a sparse matrix or a LinearOperator."""
    a, b = (factor if is_operator(factor) else operand(factor) for factor in (left, right))
    if not (isinstance(a, Symbolic) or isinstance(b, Symbolic)):
        return operand(a @ b)
    if is_complex(a) or is_complex(b):
        return _complex_product(a, b)
    if not (a.ndim and b.ndim) or a.shape[-1] != b.shape[max(b.ndim - 2, 0)]:
        raise ValueError(f"matmul: the shapes {a.shape} and {b.shape} do not match")
    if a.ndim == b.ndim == 1:
        vector: Any = a if isinstance(a, Symbolic) else b
        weights: Any = b if isinstance(a, Symbolic) else a
        return total(vector * weights) if isinstance(weights, Symbolic) else total(vector, weights)
    if b.ndim == 1:
        return _matrix_product(a, b[:, None])[..., 0]
    return _matrix_product(a[None], b)[..., 0, :] if a.ndim == 1 else _matrix_product(a, b)


def _complex_product(a: Any, b: Any) -> Any:
    if is_complex(a) and is_operator(a):
        return matmul(a.real, b) + 1j * matmul(a.imag, b)
    if is_complex(a):
        return matmul(parts(a)[0], b) + 1j * matmul(parts(a)[1], b)
    return complex_of(matmul(a, b.real), matmul(a, b.imag))


def _matrix_product(a: Any, b: Any) -> Any:
    """Record a @ b for real matrices or stacks: as sums if it has few terms, else as a block."""
    stack = np.broadcast_shapes(a.shape[:-2], b.shape[:-2])
    size = math.prod(stack) * a.shape[-2] * b.shape[-1]
    terms = size * a.shape[-1]
    entries = size + sum(factor.size for factor in (a, b) if isinstance(factor, Symbolic))
    few = _FEW_TERMS if min(a.shape[-2], b.shape[-1]) > 1 else _FEW_TERMS_WITH_VECTOR
    affordable = max(few, _TERMS_PER_ENTRY * entries)
    if not stack and not isinstance(b, Symbolic):
        return _with_constant(b.T, a.T, affordable).T
    if not stack and not isinstance(a, Symbolic):
        return _with_constant(a, b, affordable)
    if terms > affordable and not isinstance(a, Symbolic) and a.ndim == 2:
        columns = np.moveaxis(b, -2, 0)  # one product serves the whole stack
        product = _with_constant(a, columns.reshape(len(columns), -1), affordable)
        return np.moveaxis(product.reshape(-1, *columns.shape[1:]), 0, -2)
    if terms > affordable and not isinstance(b, Symbolic) and b.ndim == 2:
        return _matrix_product(b.T, a.mT).mT
    are_small = bool(stack) and terms <= _FEW_TERMS_IN_STACK * math.prod(stack)
    if not are_small:
        affordable = max(few, _TERMS_PER_ENTRY_OF_VARIABLES * entries)
    if terms <= affordable:
        return total(a[..., :, None, :] * b.mT[..., None, :, :])
    a, b = (as_array(_stacked(factor, stack)) for factor in (a, b))
    tape = tape_of(a, b)
    tape.products += 1
    needed = tape.needed.get(tape.products)
    if needed is not None and needed.size == size:
        return _some_entries(a, b, needed.reshape(*stack, a.shape[-2], b.shape[-1]))
    if a.nodes.all() and np.array_equal(a.nodes, b.nodes.mT):
        return dense_block(blocks.Gram, b, product=tape.products)[0]
    return dense_block(blocks.Product, a, b, product=tape.products)[0]


def _some_entries(a: Any, b: Any, needed: Any) -> Any:
    """Return a product in which only the entries that are needed depend on the variables."""
    *stack, rows, columns = np.nonzero(needed)
    product = constants(a.numbers @ b.numbers)
    if rows.size:
        product[needed] = total(a[(*stack, rows)] * b.mT[(*stack, columns)])
    return product


def _with_constant(matrix: Any, array: Any, affordable: float) -> Any:
    """Record matrix @ array for a constant matrix.

    It is one block if the matrix is an operator, or is dense and needs more multiplications than
    are `affordable`. Otherwise it is a sum for each entry.
    """
    if isinstance(matrix, np.ndarray):
        nonzeros = np.count_nonzero(matrix)
        if nonzeros * array.shape[1] > affordable and _TERMS_PER_ENTRY * nonzeros > matrix.size:
            return constant_product(np.array(matrix, float), array)
    elif isinstance(matrix, LinearOperator):
        return constant_product(matrix, array)
    return sparse_product(matrix, array)


def _stacked(a: Any, stack: tuple[int, ...]) -> Any:
    return np.broadcast_to(a, (*stack, *a.shape[-2:]))


@records(np.dot)
def _dot(a: Any, b: Any) -> Any:
    if is_operator(a) or is_operator(b):
        return matmul(a, b)
    a, b = operand(a), operand(b)
    if not (np.ndim(a) and np.ndim(b)):
        return a * b
    return matmul(a, b) if b.ndim <= 2 else _tensordot(a, b, (-1, -2))


@records(np.tensordot)
def _tensordot(a: Any, b: Any, axes: Any = 2) -> Any:
    a, b = as_array(a), as_array(b)
    is_count = np.ndim(axes) == 0
    axes_a, axes_b = (range(-axes, 0), range(axes)) if is_count else map(np.atleast_1d, axes)
    a = np.moveaxis(a, list(axes_a), range(-len(axes_a), 0))
    b = np.moveaxis(b, list(axes_b), range(len(axes_b)))
    inner = math.prod(b.shape[: len(axes_a)])
    shape = a.shape[: a.ndim - len(axes_a)] + b.shape[len(axes_a) :]
    return as_array(matmul(a.reshape(-1, inner), b.reshape(inner, -1))).reshape(shape)[()]


@records(np.einsum)
def _einsum(subscripts: str, *operands: Any, optimize: Any = False) -> Any:
    """Record np.einsum as a sequence of matrix products, of two operands at a time."""
    arrays = list(map(as_array, operands))
    labels, wanted = _einsum_labels(subscripts, [array.ndim for array in arrays])
    terms = list(map(_without_repeats, labels, arrays))
    while len(terms) > 1:
        first, a = terms.pop(0)
        # A partner that shares an axis keeps the product small.
        partner = max(range(len(terms)), key=lambda i: bool({*first} & {*terms[i][0]}))
        second, b = terms.pop(partner)
        needed = wanted + "".join(label for label, _ in terms)
        terms.insert(0, _contracted(first, a, second, b, needed))
    label, array = _summed(*terms[0], wanted)
    return np.transpose(array, [label.index(axis) for axis in wanted])[()]


def _einsum_labels(subscripts: str, dimensions: list[int]) -> tuple[list[str], str]:
    """Return the axis labels of each operand and of the result, with letters for any "..."."""
    inputs, arrow, wanted = subscripts.replace(" ", "").partition("->")
    spare = "".join(sorted(set(string.ascii_letters) - set(subscripts)))
    labels = []
    for label, count in zip(inputs.split(","), dimensions, strict=True):
        labels.append(label.replace("...", spare[: count - len(label) + 3][::-1]))
    stack = "".join(letter for letter in spare[::-1] if letter in "".join(labels))
    once = "".join(
        sorted(letter for letter in inputs if inputs.count(letter) == 1 and letter.isalpha())
    )
    return labels, wanted.replace("...", stack) if arrow else stack + once


def _without_repeats(label: str, array: Any) -> tuple[str, Any]:
    """Take the diagonal over each repeated label. Return the new labels and array."""
    for letter in set(label):
        while label.count(letter) > 1:
            first = label.index(letter)
            array = np.diagonal(array, 0, first, label.index(letter, first + 1))
            label = label.replace(letter, "", 2) + letter
    return label, array


def _summed(label: str, array: Any, needed: str) -> tuple[str, Any]:
    """Sum over the axes whose labels are not `needed`. Return the new labels and array."""
    if axes := tuple(axis for axis, letter in enumerate(label) if letter not in needed):
        kept = "".join(letter for letter in label if letter in needed)
        return kept, as_array(np.sum(array, axes))
    return label, array


def _contracted(first: str, a: Any, second: str, b: Any, needed: str) -> tuple[str, Any]:
    """Contract a and b, labelled `first` and `second`, over the axes that are not `needed`.

    Return the product's labels and the product.
    """
    needed_of_a, needed_of_b = needed + second, needed + first
    first, a = _summed(first, a, needed_of_a)
    second, b = _summed(second, b, needed_of_b)
    lengths = dict(zip(first + second, a.shape + b.shape, strict=True))
    stack = [axis for axis in first if axis in second and axis in needed]
    inner = [axis for axis in first if axis in second and axis not in needed]
    rows = [axis for axis in first if axis not in second]
    columns = [axis for axis in second if axis not in first]

    def grouped(label: str, array: Any, *groups: list[str]) -> Any:
        shape = [math.prod(lengths[axis] for axis in group) for group in groups]
        order = [label.index(axis) for group in groups for axis in group]
        return np.transpose(array, order).reshape(shape if stack else shape[1:])

    left = grouped(first, a, stack, rows, inner)
    right = grouped(second, b, stack, inner, columns)
    product = matmul(left, right)
    label = "".join(stack + rows + columns)
    return label, as_array(product).reshape([lengths[axis] for axis in label])


@records(np.kron)
def _kron(a: Any, b: Any) -> Any:
    a, b = as_array(a), as_array(b)
    index_a, index_b = (np.arange(factor.size).reshape(factor.shape) for factor in (a, b))
    left = a.ravel()[np.kron(index_a, np.ones_like(index_b))]
    right = b.ravel()[np.kron(np.ones_like(index_a), index_b)]
    return left * right


@records(np.cross)
def _cross(a: Any, b: Any) -> Any:
    a, b = as_array(a), as_array(b)
    next_, last = [1, 2, 0], [2, 0, 1]
    if a.shape[-1] == b.shape[-1] == 2:
        return a[..., 0] * b[..., 1] - a[..., 1] * b[..., 0]
    return a[..., next_] * b[..., last] - a[..., last] * b[..., next_]


@records(np.cov)
def _cov(m: Any, *, rowvar: bool = True, ddof: int = 1) -> Any:
    rows = np.atleast_2d(as_array(m) if rowvar else as_array(m).T)
    rows = rows - np.mean(rows, 1, keepdims=True)
    return np.squeeze(matmul(rows, np.conjugate(rows.T)))[()] / (rows.shape[1] - ddof)


@records(np.bincount)
def _bincount(x: Any, weights: Any, minlength: int = 0) -> Any:
    x = np.asarray(concrete(x))
    shape = max(minlength, x.max(initial=-1) + 1), x.size
    return matmul(sp.csr_array((np.ones(x.size), (x, np.arange(x.size))), shape), weights)


@records(np.convolve)
def _convolve(a: Any, v: Any, mode: str = "full") -> Any:
    short, long = sorted((as_array(a), as_array(v)), key=len)
    margin = len(short) - 1
    widths: Any = {"full": margin, "same": (len(short) // 2, margin // 2), "valid": 0}[mode]
    windows = np.lib.stride_tricks.sliding_window_view(np.pad(long, widths), len(short))
    return np.sum(windows * short[::-1], -1)


@records(np.linalg.matrix_power)
def _matrix_power(a: Any, n: int) -> Any:
    base = a if n >= 0 else np.linalg.inv(a)
    return functools.reduce(matmul, [base] * abs(n)) if n else np.eye(a.shape[-1])


def realified(a: Any) -> Any:
    """Return [[Re A, −Im A], [Im A, Re A]], which maps [Re z; Im z] to [Re Az; Im Az]."""
    rows = [np.concatenate([a.real, -a.imag], -1), np.concatenate([a.imag, a.real], -1)]
    return np.concatenate(rows, -2)


@records(np.linalg.solve)
def solve(a: Any, b: Any) -> Any:
    a, b = as_array(a), as_array(b)
    if b.ndim == 1:
        return solve(a, b[:, None])[..., 0]
    if a.tape is None:
        return matmul(np.linalg.inv(a.numbers), b)
    if is_complex(a) or is_complex(b):
        solution = solve(realified(a), np.concatenate([b.real, b.imag], -2))
        return complex_of(*np.split(solution, 2, -2))
    stack = np.broadcast_shapes(a.shape[:-2], b.shape[:-2])
    return dense_block(blocks.Solve, _stacked(a, stack), _stacked(b, stack))[0]


def _real(a: Any) -> Any:
    """Return it as a symbolic array. Raise NotImplementedError if it is complex."""
    a = as_array(a)
    if is_complex(a):
        raise NotImplementedError("this factorisation of a complex matrix")
    return a


@records(np.linalg.slogdet)
def _slogdet(a: Any) -> Any:
    return _Slogdet(*dense_block(blocks.LogDeterminant, _real(a)))


@records(np.linalg.det)
def _det(a: Any) -> Any:
    """Record det A: by cofactors of the first row if A is small, else as sign · exp(log |det|)."""
    a = as_array(a)
    size = a.shape[-1]
    if size > _SMALL_DETERMINANT:
        sign, logarithm = _slogdet(a)
        return sign * np.exp(logarithm)
    if size == 1:
        return a[..., 0, 0][()]
    others = [np.delete(np.arange(size), column) for column in range(size)]
    minors = _det(np.moveaxis(a[..., 1:, others], -2, -3))
    return np.sum(a[..., 0, :] * minors * (-1.0) ** np.arange(size), -1)


def _hermitian(a: Any, *, is_lower: bool) -> Any:
    """Return the Hermitian matrix that one triangle of `a` defines, as LAPACK reads it."""
    a = as_array(a)
    lower = np.tril(a if is_lower else np.conjugate(a.mT))
    real = np.where(np.tri(a.shape[-1], dtype=bool), lower.real, lower.real.mT)
    return complex_of(real, lower.imag - lower.imag.mT) if is_complex(a) else real


@records(np.linalg.eigh)
def _eigh(a: Any, UPLO: str = "L") -> Any:
    return _Eigh(*dense_block(blocks.Eigh, _hermitian(_real(a), is_lower=UPLO.upper() == "L")))


@records(np.linalg.eigvalsh)
def _eigvalsh(a: Any, UPLO: str = "L") -> Any:
    a = _hermitian(a, is_lower=UPLO.upper() == "L")
    if not is_complex(a):
        return _eigh(a)[0]
    twice = _eigh(realified(a))[0]  # the real form has each eigenvalue twice
    return (twice[..., ::2] + twice[..., 1::2]) / 2


@records(np.linalg.cholesky)
def _cholesky(a: Any, *, upper: bool = False) -> Any:
    (factor,) = dense_block(blocks.Cholesky, _hermitian(_real(a), is_lower=not upper))
    return factor.mT if upper else factor


@records(np.linalg.svd)
def _svd(a: Any, full_matrices: bool = True, compute_uv: bool = True) -> Any:
    """Record the SVD by the eigenpairs of [[0, A], [Aᴴ, 0]], which are ±σ and [u; ±v] / √2."""
    a = as_array(a)
    *stack, height, width = a.shape
    augmented = np.pad(a, [*[(0, 0)] * len(stack), (0, width), (height, 0)])
    largest = slice(None, -1 - min(height, width), -1)
    if not compute_uv:
        return _eigvalsh(augmented, "U")[..., largest]
    if full_matrices and height != width:
        raise NotImplementedError("svd with full_matrices")
    values, vectors = _eigh(augmented, "U")
    left, right = np.split(vectors[..., largest] * math.sqrt(2), [height], -2)
    return _Svd(left, values[..., largest], right.mT)


@records(np.linalg.norm)
def _norm(x: Any, ord: Any = None, axis: Any = None, keepdims: bool = False) -> Any:
    x = as_array(x)
    is_matrix = x.ndim > 1 if axis is None else np.size(axis) == 2
    over = {"axis": axis, "keepdims": keepdims}
    if ord in (None, "fro") or (ord == 2 and not is_matrix):
        return np.sqrt(np.sum(squared_modulus(x), **over))
    if not is_matrix and ord != 0:
        if np.isinf(ord):
            return (np.max if ord > 0 else np.min)(abs(x), **over)
        return np.sum(abs(x) ** ord, **over) ** (1 / ord)
    if axis is None and not keepdims and ord in (2, "nuc"):
        values = _svd(x, compute_uv=False)
        return values[0] if ord == 2 else np.sum(values)
    if axis is None and not keepdims and ord in (1, np.inf):
        return np.max(np.sum(abs(x), int(ord != 1)))
    raise NotImplementedError(f"np.linalg.norm with ord={ord!r}")


RULES |= {
    np.vdot: lambda a, b: matmul(np.conjugate(as_array(a).ravel()), as_array(b).ravel()),
    np.inner: lambda a, b: _tensordot(a, b, (-1, -1)) if np.ndim(a) and np.ndim(b) else a * b,
    np.outer: lambda a, b: as_array(a).reshape(-1, 1) * as_array(b).ravel(),
    np.trace: lambda a, *args, **more: np.sum(np.diagonal(as_array(a), *args, **more), -1),
    np.linalg.multi_dot: lambda arrays: functools.reduce(_dot, arrays),
    np.linalg.inv: lambda a: solve(a, np.eye(as_array(a).shape[-1])),
}
