"""A constraint that some matrices be positive semidefinite. Its rows are their eigenvalues.

Those rows judge feasibility and give the manifold its geometry. They are not smooth where
eigenvalues are equal, so a run works on the matrices themselves; see `solver/lifting/cones.py`.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
import scipy.sparse as sp

from implicit_manifolds.common.arrays import Array, Matrix, Shape, Sparse, times
from implicit_manifolds.common.caching import cached_property
from implicit_manifolds.common.tracing import concatenated
from implicit_manifolds.derivatives.backend import load_backend
from implicit_manifolds.derivatives.definition import Definition, Setting
from implicit_manifolds.derivatives.function import Function
from implicit_manifolds.errors import DenseLimitError, InputError
from implicit_manifolds.linalg.jacobian import as_jacobian, spans

# A run holds about this many arrays of the size of a matrix.
_COPIES = 150


@dataclass(frozen=True)
class Stack:
    """One or more Hermitian matrices of one size, and an isometry between them and real vectors."""

    shape: Shape
    is_complex: bool

    @property
    def order(self) -> int:
        return self.shape[-1]

    @property
    def count(self) -> int:
        return math.prod(self.shape[:-2])

    @cached_property
    def packing(self) -> Sparse:
        """The matrix that takes `numbers` to the packed Hermitian part, and keeps that part's norm.

        A real matrix packs as its upper triangle, with √2 off the diagonal. A complex Hermitian
        matrix H packs as Re H + Im H.
        """
        n = self.order
        row, column = np.divmod(np.arange(n * n), n) if self.is_complex else np.triu_indices(n)
        identity = sp.eye_array(n * n, format="csr")
        entries, mirrored = identity[row * n + column], identity[column * n + row]
        if self.is_complex:
            parts = [(entries + mirrored) / 2, (entries - mirrored) / 2]
        else:
            parts = [sp.diags_array(np.where(row == column, 0.5, 0.5**0.5)) @ (entries + mirrored)]
        stacked: Any = sp.hstack([sp.kron(sp.eye_array(self.count), part) for part in parts])
        return sp.csr_array(stacked)

    def matrices(self, numbers: Array) -> Any:
        """Return the stack that has these real parts, and then these imaginary ones."""
        parts = numbers.reshape(-1, self.count, self.order, self.order)
        return parts[0] + 1j * parts[1] if self.is_complex else parts[0]

    def numbers(self, matrices: Any) -> Array:
        """Return the real parts of all entries, and then any imaginary ones."""
        flat = np.ravel(matrices)
        return np.asarray(np.append(flat.real, flat.imag) if self.is_complex else flat)

    def pack(self, matrices: Any) -> Array:
        return np.asarray(self.packing @ self.numbers(matrices))

    def unpack(self, packed: Array) -> Any:
        return self.matrices(self._unpacking @ packed)

    @cached_property
    def _unpacking(self) -> Any:
        return sp.csr_array(self.packing.T)


class _Entries:
    """Calls the user's function, and joins its matrices into one real vector, in any backend."""

    #: The attributes that a recording must copy.
    _user_code = ("_function",)

    def __init__(self, function: Callable[..., Any], stacks: list[Stack], *, is_list: bool) -> None:
        self._function, self._stacks, self._is_list = function, stacks, is_list

    def __call__(self, x: Any) -> Any:
        result = self._function(x)
        parts = []
        for stack, matrix in zip(self._stacks, result if self._is_list else [result], strict=True):
            if _is_nested(matrix):
                flat = concatenated([entry for row in matrix for entry in row])
            else:
                flat = matrix.reshape(-1)
            parts += [(flat + 0j).real, (flat + 0j).imag] if stack.is_complex else [flat]
        return parts[0] if len(parts) == 1 else concatenated(parts)


def _is_nested(matrix: Any) -> bool:
    return isinstance(matrix, list | tuple)


class Matrices:
    """The user's matrices as a function of the flat variables, first called at `x`."""

    def __init__(self, definition: Definition, setting: Setting, x: Array) -> None:
        self.name = definition.name
        function = definition.function
        first_value = load_backend(setting.backend)(function, setting.shape).plain_value(x)
        self._is_list = _is_nested(first_value) and all(
            _dimensions(matrix) >= 2 for matrix in first_value
        )
        self.stacks = [
            self._stack(matrix) for matrix in (first_value if self._is_list else [first_value])
        ]
        for stack in self.stacks:
            size = _COPIES * stack.count * stack.order * (2 if stack.is_complex else 1)
            if 8 * size * stack.order > setting.dense_limit:
                raise DenseLimitError(
                    f"{self.name} has the shape {stack.shape}, and a run on it takes about "
                    f"{8 * size * stack.order:.1g} bytes, which is more than dense_limit, "
                    f"{setting.dense_limit:.3g}. Split it into blocks, or raise the limit."
                )
        entries = _Entries(function, self.stacks, is_list=self._is_list)
        self.entries = Function(Definition(self.name, entries), setting, x)
        self.packing = sp.csr_array(sp.block_diag([stack.packing for stack in self.stacks]))
        #: Where each stack lies in a packed vector.
        self.spans = spans([stack.packing.shape[0] for stack in self.stacks])

    def rows(self) -> Definition:
        """Return the definition of the eigenvalues."""
        return Definition(
            self.name,
            self.eigenvalues,
            self.eigenvalue_jacobian,
            backend="differences",
            stands_alone=True,
        )

    def packed(self, x: Array) -> Array:
        """Return the Hermitian parts of all matrices at x, as one real vector."""
        return np.asarray(self.packing @ self.entries.value(x))

    def unpacked(self, packed: Array) -> list[Any]:
        """Return the stacks of Hermitian matrices that a packed vector holds."""
        return [
            stack.unpack(packed[span]) for stack, span in zip(self.stacks, self.spans, strict=True)
        ]

    def shaped(self, stacks: list[Any]) -> Any:
        """Return matrices in the form of the user's result."""
        arrays = [
            array.reshape(stack.shape) for array, stack in zip(stacks, self.stacks, strict=True)
        ]
        return arrays if self._is_list else arrays[0]

    def eigenvalues(self, x: Array) -> Array:
        packed = times(self.packing, self.entries.calls.uncounted(np.ravel(x)))
        if not np.isfinite(packed).all():
            return np.full(sum(stack.count * stack.order for stack in self.stacks), np.nan)
        return np.concatenate([np.linalg.eigvalsh(stack) for stack in self.unpacked(packed)], None)

    def eigenvalue_jacobian(self, x: Array) -> Matrix:
        """Return the gradient of vᴴ M(x) v for each eigenvector v, with v held fixed."""
        x = np.ravel(x)
        jacobian = as_jacobian(self.entries.operator(x, is_rough=False, has_limits=False))
        return np.array([jacobian.transpose_times(row) for row in self._projectors(x).toarray()])

    def duals(self, x: Array, multipliers: Array) -> Any:
        """Return the dual matrices S = -Σ λᵢ vᵢ vᵢᴴ, for the multipliers λ of the eigenvalues."""
        return self.shaped(self.unpacked(times(self.packing, -multipliers @ self._projectors(x))))

    def _projectors(self, x: Array) -> Sparse:
        """Return v vᴴ for each eigenvector v, as a row with the layout of the entries."""
        blocks = []
        for stack, matrices in zip(self.stacks, self.unpacked(self.packed(x)), strict=True):
            vectors = np.linalg.eigh(np.nan_to_num(matrices))[1]
            outer = np.einsum("kia,kja->kaij", vectors, vectors.conj())
            outer = outer.reshape(*vectors.shape[:2], -1)
            parts = [outer.real, outer.imag] if stack.is_complex else [outer.real]
            blocks.append(sp.hstack([sp.block_diag(list(part)) for part in parts]))
        return sp.csr_array(sp.block_diag(blocks))

    def _stack(self, value: Any) -> Stack:
        try:
            array = np.asarray(value)
        except ValueError:
            array = np.zeros(0)
        if array.ndim < 2 or array.shape[-1] != array.shape[-2] or array.dtype.kind not in "fciu":
            raise InputError(
                f"{self.name} must return a square matrix or a list of them, but it returned "
                f"{type(value).__name__} of shape {array.shape}. Reshape it, or for single numbers "
                "use an inequality."
            )
        return Stack(array.shape, array.dtype.kind == "c")


def _dimensions(value: Any) -> int:
    return 1 + _dimensions(value[0]) if _is_nested(value) and len(value) else np.ndim(value)
