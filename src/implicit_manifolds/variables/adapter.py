"""A function of complex or several arrays, with its derivatives, as one of the flat real vector.

Gradients follow Pymanopt: that of a real f is ∂f/∂Re + i ∂f/∂Im. With E the matrix that takes the
flat vector to the user's entries, rows of gradients G are the Jacobian Re(conj(G) E).
"""

import math
from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np
import scipy.sparse as sp
from scipy.sparse.linalg import LinearOperator, aslinearoperator

from implicit_manifolds.common.arrays import Array, Matrix, max_norm, stack_rows, times
from implicit_manifolds.common.caching import cached_property
from implicit_manifolds.common.validation import real_array
from implicit_manifolds.derivatives.backend import load_backend
from implicit_manifolds.derivatives.definition import Definition, Setting
from implicit_manifolds.errors import InputError
from implicit_manifolds.variables.packing import Packing

# A part is only rounding if it stays below this share of how much the other part varies.
_ROUNDING = 1e-11


class ComplexResult:
    """Calling it gives [real parts, imaginary parts].

    The diagonal of a Hermitian matrix has imaginary parts that are zero but for rounding. Scaled to
    unit length, their rows would pass for constraints, so they are made exactly zero.
    """

    #: The attributes that a recording must copy.
    _user_code = ("_function",)

    def __init__(self, function: Callable[[Any], Any], setting: Setting, x: Array) -> None:
        self._function, self._setting = function, setting
        self._mask: Array | None = None
        self._backend = load_backend(setting.backend)(self, x.shape)
        first, second = (
            real_array(self._backend.plain_value(self.probe(x, 0.1, seed)), "The result of c")
            for seed in (0, 1)
        )
        self.size, self._variation = first.size // 2, np.abs(first - second)[::-1]
        is_rounding = np.maximum(np.abs(first), np.abs(second)) < _ROUNDING * self._variation
        if is_rounding.any():
            self._mask = np.where(is_rounding, 0.0, 1.0)

    @classmethod
    def detect(
        cls, function: Callable[[Any], Any], setting: Setting, x: Array
    ) -> "ComplexResult | None":
        first = load_backend(setting.backend)(function, x.shape).plain_value(x)
        return cls(function, setting, x) if _is_complex(first) else None

    def __call__(self, x: Any) -> Any:
        result = self._function(x)
        parts = [_part(result, name) for name in ("real", "imag")]
        if self._mask is None:
            return parts
        if type(x) is np.ndarray:
            self._require_rounding(np.abs(real_array(parts, "The result of c")), self._mask)
        return _masked(parts, self._mask)

    def probe(self, x: Array, length: float, seed: int = 0) -> Array:
        found = self._setting.ray(x, seed)(length)
        return x if found is None else found

    def values(self, x: Array) -> Array:
        return real_array(self._backend.plain_value(x), "The result of c").ravel()

    def _require_rounding(self, parts: Array, mask: Array) -> None:
        if (parts * (1 - mask) > 1e-8 * (1 + self._variation + parts[::-1])).any():
            raise InputError(
                "An entry of c was purely real or purely imaginary near the start, and is not "
                "here. Return its real and imaginary parts as two real entries."
            )


def _is_complex(result: Any) -> bool:
    if isinstance(result, list | tuple):
        return any(map(_is_complex, result))
    return "complex" in str(getattr(result, "dtype", type(result)))


def _part(result: Any, name: str) -> Any:
    if isinstance(result, list | tuple):
        return [_part(each, name) for each in result]
    return getattr(result + 0j, name)  # PyTorch has no `imag` of a real tensor


def _masked(parts: Any, mask: Array) -> Any:
    if isinstance(parts, list):
        return list(map(_masked, parts, mask))
    return parts * (parts.new_tensor(mask) if hasattr(parts, "new_tensor") else mask)


class Adapter:
    """`vector` flattens what has an entry for each variable."""

    #: The attributes that a recording must copy.
    _user_code = ("_function",)

    def __init__(
        self, given: Definition, packing: Packing, vector: Callable[[Any, str], Array]
    ) -> None:
        self._given, self._packing, self._vector = given, packing, vector
        self._function = given.function
        self._entries = sum(map(math.prod, packing.shapes))

    def real(self) -> Definition:
        return self._adapted(self._call, self._from_gradients, lambda weights: weights, 1)

    def real_or_complex(self, setting: Setting, x: Array) -> Definition:
        """A complex result becomes its real parts, and then its imaginary ones."""
        if (result := ComplexResult.detect(self._call, setting, x)) is None:
            return self.real()
        readings: list[Callable[[Any], Matrix]] = []

        def read(rows: Any) -> Matrix:
            if rows.shape[0] != result.size:
                return self._from_gradients(rows)
            if not readings:
                readings.append(self._right_reading(result, setting, x))
            return readings[0](rows)

        adapted = self._adapted(result, read, lambda weights: weights[0] + 1j * weights[1], 2)
        return replace(adapted, is_complex=True)

    def _call(self, x: Any) -> Any:
        return self._function(*self._packing.unpack(x))

    def _adapted(
        self,
        function: Callable[[Any], Any],
        read: Callable[[Any], Matrix],
        as_given: Callable[[Array], Any],
        halves: int,
    ) -> Definition:
        given, unpack, parts = self._given, self._packing.unpack, dict[str, Any]()
        if callable(jacobian := given.jacobian):
            parts["jacobian"] = lambda x: self._jacobian(jacobian(*unpack(x)), read)
        elif jacobian is not None:
            parts["jacobian"] = read(self._joined(jacobian))
        if (hessian := given.hessian) is not None:
            parts["hessian"] = lambda x, w: self._hessian(hessian(*unpack(x), as_given(w)))
        if (product := given.hessian_product) is not None:
            name = f"The Hessian of {given.name}"
            parts["hessian_product"] = lambda x, w, v: self._vector(
                product(*unpack(x), as_given(w), *unpack(v)), name
            )
        if given.sparsity is not None:
            pattern = sp.csr_array(abs(self._joined(given.sparsity))) @ abs(self._embedding)
            parts["sparsity"] = sp.vstack([pattern] * halves)
        return replace(given, function=function, **parts)

    def _jacobian(self, value: Any, read: Callable[[Any], Matrix]) -> Any:
        """An operator acts on the flat real vector already."""
        return value if isinstance(value, LinearOperator) else read(self._joined(value))

    @cached_property
    def _embedding(self) -> Any:
        return _embedding(self._packing)

    def _joined(self, value: Any) -> Any:
        """One matrix with a column for each of the user's entries, from it or from its blocks."""
        sizes = list(map(math.prod, self._packing.shapes))
        is_blocks = isinstance(value, list | tuple) and len(value) == len(sizes) > 1
        pairs = zip(value, sizes, strict=True) if is_blocks else [(value, self._entries)]
        try:
            blocks: Any = [b if sp.issparse(b) else np.reshape(b, (-1, size)) for b, size in pairs]
            whole: Any = sp.hstack(blocks) if any(map(sp.issparse, blocks)) else np.hstack(blocks)
            if whole.shape[1] == self._entries:
                return whole
        except ValueError:
            pass
        raise InputError(
            f"The Jacobian or pattern of {self._given.name} must have a row for each constraint, "
            f"and a column for each entry of each array: {sizes} of them. Give one matrix, or a "
            "list with a block for each array."
        )

    def _from_gradients(self, rows: Any) -> Matrix:
        return _as_matrix((rows.conj() @ self._embedding).real)

    def _from_holomorphic(self, rows: Any) -> Matrix:
        whole = rows @ self._embedding
        return stack_rows([_as_matrix(whole.real), _as_matrix(whole.imag)])

    def _from_real_parts(self, rows: Any) -> Matrix:
        return stack_rows([matrix := self._from_gradients(rows), 0 * matrix])

    def _right_reading(
        self, result: ComplexResult, setting: Setting, x: Array
    ) -> Callable[[Any], Matrix]:
        """One row for each complex entry can mean two things. A difference tells which."""
        here, there = (result.probe(x, length) for length in (1e-2, 1e-2 + 1e-6))
        given, middle = self._given.jacobian, (here + there) / 2
        rows = self._joined(given(*self._packing.unpack(middle)) if callable(given) else given)
        change = result.values(there) - result.values(here)
        for reading in (self._from_holomorphic, self._from_real_parts):
            if not max_norm(times(reading(rows), there - here) - change) > 1e-3 * max_norm(change):
                return reading
        raise InputError(
            f"The Jacobian of {self._given.name} has a row for each complex entry, but is not its "
            "holomorphic derivative. Give the gradients of the real parts, and then those of the "
            "imaginary parts."
        )

    def _hessian(self, value: Any) -> Any:
        """On the flat vector already, or on the user's entries."""
        is_flat = not (any(self._packing.is_complex) or any(self._packing.gaps))
        if is_flat or np.shape(value) != (self._entries,) * 2:
            return value
        embedding = self._embedding
        if not isinstance(value, LinearOperator):
            return _as_matrix((embedding.conj().T @ value @ embedding).real)
        whole = aslinearoperator(embedding).H @ value @ aslinearoperator(embedding)
        return LinearOperator(whole.shape, matvec=lambda v: (whole @ v).real, dtype=float)


def user_jacobian(matrix: Matrix, packing: Packing) -> list[Any]:
    """Rows of gradients, with a block for each array."""
    rows = matrix @ _embedding(packing).T
    ends = np.cumsum([0, *map(math.prod, packing.shapes)])
    return [rows[:, span] for span in map(slice, ends, ends[1:])]


def _embedding(packing: Packing) -> Any:
    pairs = zip(map(math.prod, packing.shapes), packing.is_complex, strict=True)
    blocks: Any = [sp.kron(np.array([[1, 1j] if z else [1.0]]), sp.eye_array(n)) for n, z in pairs]
    gaps = zip(blocks, packing.gaps, strict=False)
    blocks = [sp.hstack([b, sp.csr_array((b.shape[0], gap))]) for b, gap in gaps] or blocks
    return sp.csr_array(sp.block_diag(blocks))


def _as_matrix(value: Any) -> Matrix:
    matrix: Any = value
    return sp.csr_array(matrix, copy=True) if sp.issparse(value) else np.asarray(value)
