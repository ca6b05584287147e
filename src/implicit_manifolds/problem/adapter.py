"""Turn a user's function and its derivatives into those of one real vector, with one real result.

Gradients follow Pymanopt: that of a real f is ∂f/∂Re + i ∂f/∂Im. With E the matrix that takes the
flat vector to the user's entries, rows of gradients G are the Jacobian Re(conj(G) E).
"""

import functools
import math
from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np
import scipy.sparse as sp
from scipy.sparse.linalg import LinearOperator, aslinearoperator

from implicit_manifolds.common.arrays import Array, Matrix, Shape, max_norm, stack_rows, times
from implicit_manifolds.common.tracing import concatenated
from implicit_manifolds.common.validation import real_array, require_not_boolean
from implicit_manifolds.derivatives.backend import load_backend
from implicit_manifolds.derivatives.definition import Definition, Setting
from implicit_manifolds.errors import InputError
from implicit_manifolds.linalg.jacobian import spans
from implicit_manifolds.problem.form import Form, Leaf, leaves, rebuilt

# A real or imaginary part is rounding if it stays below this share of the other's variation.
_ROUNDING = 1e-11

#: From rows of gradients, with a column for each of the user's entries, to the real Jacobian.
RowReader = Callable[[Any], Matrix]


def flat_cost(definition: Definition, form: Form) -> Definition:
    """Turn a cost of points in this form into a cost of the flat vector."""
    if form.is_plain or definition.is_flat:
        return definition
    flat = _with_flat_derivatives(definition, form, None, lambda rows: rows)
    flat = replace(flat, function=flat_function(definition.function, form), jacobian=None)
    if not callable(gradient := definition.jacobian):
        return flat
    name = f"The gradient of {definition.name}"
    return replace(flat, jacobian=lambda x: form.vector(gradient(*form.arrays(x)), name))


def flat_constraint(
    definition: Definition, form: Form, setting: Setting, x: Array, *, may_be_complex: bool
) -> tuple[Definition, Form | None]:
    """Return the constraint on the flat vector, and its result's form, or None if that is plain.

    A result of several shapes becomes one vector. A complex one becomes its real parts, and then
    its imaginary ones. The function is called at x and near it.
    """
    function = flat_function(definition.function, form)
    first_value = load_backend(setting.backend)(function, setting.shape).plain_value(x)
    is_complex = may_be_complex and not form.is_plain and _is_complex(first_value)
    has_several_shapes = common_shape(first_value) is None
    if form.is_plain and not has_several_shapes:
        return definition, None
    result_form = None
    read_rows = functools.partial(_from_gradients, form)
    if has_several_shapes:
        _require_numbers(first_value, definition.name)
    if is_complex or has_several_shapes:
        result_form = _result_form(first_value, is_complex=is_complex)
        function = _FlatFunction(definition.function, form, joins_result=True)
    if is_complex:
        function = _ComplexResult(function, setting, x)
        read_rows = functools.partial(function.read_rows, definition, form)
    flat = _with_flat_derivatives(definition, form, result_form, read_rows)
    if flat.sparsity is not None and is_complex:
        flat = replace(flat, sparsity=sp.vstack([flat.sparsity] * 2))
    return replace(flat, function=function), result_form


def flat_function(function: Callable[..., Any], form: Form) -> Callable[..., Any]:
    """Turn a function of the arrays of a point into a function of the flat vector."""
    return function if form.is_plain else _FlatFunction(function, form, joins_result=False)


def user_jacobian(matrix: Matrix, form: Form) -> Any:
    """Return a real Jacobian as rows of gradients, with a block for each array of a list."""
    if form.is_plain:
        return matrix
    rows = matrix @ form.embedding.T
    blocks = [rows[:, span] for span in spans([leaf.size for leaf in form.leaves])]
    return blocks if form.is_list else blocks[0]


def common_shape(value: Any) -> Shape | None:
    """Return the shape of nested lists as one array, or None if their entries' shapes differ."""
    if not isinstance(value, list | tuple):
        return tuple(getattr(value, "shape", ()))
    shapes = set(map(common_shape, value)) or {()}
    if len(shapes) > 1:
        return None
    shape = shapes.pop()
    return None if shape is None else (len(value), *shape)


class _FlatFunction:
    """Calls a function with the arrays of a flat vector, and may join its results into a vector."""

    #: The attributes that a recording must copy.
    _user_code = ("_function",)

    def __init__(self, function: Callable[..., Any], form: Form, *, joins_result: bool) -> None:
        self._function, self._form, self._joins_result = function, form, joins_result

    def __call__(self, x: Any) -> Any:
        result = self._function(*([x] if self._form.is_plain else self._form.arrays(x)))
        if not self._joins_result or not isinstance(result, list | tuple):
            return result
        return concatenated(leaves(result))


def _require_numbers(result: Any, name: str) -> None:
    """Refuse a piece that is boolean or missing, which joining the pieces would hide."""
    for number, piece in enumerate(leaves(result)):
        if piece is None:
            raise InputError(f"Piece {number} of the result of {name} is None. Leave it out.")
        require_not_boolean(piece, f"Piece {number} of {name}")


def _result_form(result: Any, *, is_complex: bool) -> Form:
    """Return the form of a result. Lists whose entries have one shape are arrays in it."""
    tree = _shapes_in(result)
    arrays = leaves(tree)
    real_spans = spans([math.prod(array.shape) for array in arrays])
    entries = real_spans[-1].stop
    placed = (
        Leaf(array.shape, real, slice(entries + real.start, entries + real.stop))
        if is_complex and np.iscomplexobj(array)
        else Leaf(array.shape, real)
        for array, real in zip(arrays, real_spans, strict=True)
    )
    return Form(rebuilt(tree, placed), 2 * entries if is_complex else entries)


def _shapes_in(result: Any) -> Any:
    """Return nested lists of empty arrays, which have the shapes and kinds of a result's."""
    if (shape := common_shape(result)) is None:
        return [_shapes_in(part) for part in result]
    return np.broadcast_to(0j if _is_complex(result) else 0.0, shape)


def _is_complex(result: Any) -> bool:
    return any("complex" in str(getattr(part, "dtype", type(part))) for part in leaves(result))


class _ComplexResult:
    """Wraps a complex function, to return [real parts, imaginary parts].

    The diagonal of a Hermitian matrix has imaginary parts that are zero but for rounding. Scaled to
    unit length, their rows would pass for constraints, so they are made exactly zero.
    """

    #: The attributes that a recording must copy.
    _user_code = ("_function",)

    def __init__(self, function: Callable[[Any], Any], setting: Setting, x: Array) -> None:
        self._function, self._setting, self._first_point = function, setting, x
        self._mask: Array | None = None
        self._reader: RowReader | None = None
        self._backend = load_backend(setting.backend)(self, x.shape)
        first, second = (self._parts_at(self._probe(0.1, seed)) for seed in (0, 1))
        self._entries = first.size // 2
        # Row 0 has the real parts and row 1 the imaginary. Each is judged by the other.
        self._variation = np.abs(first - second)[::-1]
        is_rounding = np.maximum(np.abs(first), np.abs(second)) < _ROUNDING * self._variation
        if is_rounding.any():
            self._mask = np.where(is_rounding, 0.0, 1.0)

    def __call__(self, x: Any) -> Any:
        result = self._function(x) + 0j  # PyTorch has no `imag` of a real tensor
        parts = [result.real, result.imag]
        if self._mask is None:
            return parts
        if type(x) is np.ndarray:
            self._require_rounding(np.abs(real_array(parts, "The result of c")), self._mask)
        return [
            part * (part.new_tensor(mask) if hasattr(part, "new_tensor") else mask)
            for part, mask in zip(parts, self._mask, strict=True)
        ]

    def read_rows(self, definition: Definition, form: Form, rows: Any) -> Matrix:
        """Return the real Jacobian, from a row for each part or a row for each complex entry."""
        if rows.shape[0] != self._entries:
            return _from_gradients(form, rows)
        self._reader = self._reader or self._choose_reader(definition, form)
        return self._reader(rows)

    def _choose_reader(self, definition: Definition, form: Form) -> RowReader:
        """Decide by a difference whether the rows are holomorphic derivatives, or of real parts."""
        near, far = self._probe(1e-2), self._probe(1e-2 + 1e-6)
        given = definition.jacobian
        middle = form.arrays((near + far) / 2)
        rows = _joined_blocks(given(*middle) if callable(given) else given, definition.name, form)
        change = np.ravel(self._parts_at(far) - self._parts_at(near))
        for read in (_from_holomorphic, _from_real_parts):
            error = max_norm(times(read(form, rows), far - near) - change)
            if not error > 1e-3 * max_norm(change):
                return functools.partial(read, form)
        raise InputError(
            f"The Jacobian of {definition.name} has a row for each complex entry, but is not its "
            "holomorphic derivative. Give the gradients of the real parts, and then those of the "
            "imaginary parts."
        )

    def _probe(self, length: float, seed: int = 0) -> Array:
        point = self._setting.ray(self._first_point, seed)(length)
        return self._first_point if point is None else point

    def _parts_at(self, x: Array) -> Array:
        return real_array(self._backend.plain_value(x), "The result of c")

    def _require_rounding(self, parts: Array, mask: Array) -> None:
        """Raise InputError if a part that the mask zeroes has grown beyond rounding."""
        if (parts * (1 - mask) > 1e-8 * (1 + self._variation + parts[::-1])).any():
            raise InputError(
                "An entry of c was purely real or purely imaginary near the start, and is not "
                "here. Return its real and imaginary parts as two real entries."
            )


def _with_flat_derivatives(
    definition: Definition, form: Form, result_form: Form | None, read_rows: RowReader
) -> Definition:
    """Return the definition with derivatives that take and give flat vectors."""
    joined = functools.partial(
        _joined_pieces, name=definition.name, form=form, result_form=result_form
    )

    def arrays(x: Array) -> list[Any]:
        return form.arrays(x.ravel())

    def shaped(weights: Array) -> Any:
        return weights if result_form is None else result_form.shaped(weights.ravel())

    def jacobian(value: Any) -> Any:
        is_flat_already = isinstance(value, LinearOperator)
        return value if is_flat_already else read_rows(joined(value))

    def vector(value: Any) -> Array | None:
        return None if value is None else form.vector(value, f"The Hessian of {definition.name}")

    derivatives: dict[str, Any] = {}
    if callable(rows := definition.jacobian):
        derivatives["jacobian"] = lambda x: jacobian(rows(*arrays(x)))
    elif rows is not None:
        derivatives["jacobian"] = jacobian(rows)
    if (hessian := definition.hessian) is not None:
        derivatives["hessian"] = lambda x, w: _real_hessian(hessian(*arrays(x), shaped(w)), form)
    if (product := definition.hessian_product) is not None:
        derivatives["hessian_product"] = lambda x, w, v: vector(
            product(*arrays(x), shaped(w), *arrays(v))
        )
    if definition.sparsity is not None:
        derivatives["sparsity"] = sp.csr_array(abs(joined(definition.sparsity))) @ abs(
            form.embedding
        )
    return replace(definition, **derivatives)


def _joined_pieces(value: Any, name: str, form: Form, result_form: Form | None) -> Any:
    """Return a Jacobian as one matrix. It may come as a block of rows for each result."""
    is_by_result = result_form is not None and result_form.is_list and not form.is_list
    count = len(result_form.tree) if result_form is not None and is_by_result else None
    if not (isinstance(value, list | tuple) and len(value) == count):
        return _joined_blocks(value, name, form)
    assert result_form is not None
    blocks = [_joined_blocks(block, name, form) for block in value]
    heights = [sum(leaf.size for leaf in leaves(piece)) for piece in result_form.tree]
    if [block.shape[0] for block in blocks] != heights:
        raise InputError(
            f"The blocks of the Jacobian of {name} must have {heights} rows, in order."
        )
    return sp.vstack(blocks) if any(map(sp.issparse, blocks)) else np.vstack(blocks)


def _joined_blocks(value: Any, name: str, form: Form) -> Any:
    """Return a Jacobian as one matrix. It may come as a block of columns for each array."""
    sizes = [leaf.size for leaf in form.leaves]
    is_blocks = isinstance(value, list | tuple) and len(value) == len(sizes) > 1
    pairs = zip(value, sizes, strict=True) if is_blocks else [(value, sum(sizes))]
    try:
        blocks: Any = [b if sp.issparse(b) else np.reshape(b, (-1, size)) for b, size in pairs]
        matrix: Any = sp.hstack(blocks) if any(map(sp.issparse, blocks)) else np.hstack(blocks)
        if matrix.shape[1] == sum(sizes):
            return matrix
    except ValueError:
        pass
    raise InputError(
        f"The Jacobian or pattern of {name} must have a row for each constraint, and a column for "
        f"each entry of each array: {sizes} of them. Give one matrix, or a list with a block for "
        "each array. Only a real result may have a block for each piece, and none an operator."
    )


def _from_gradients(form: Form, rows: Any) -> Matrix:
    """Return Re(conj(G) E), for rows G that are gradients of real functions."""
    return _as_matrix((rows.conj() @ form.embedding).real)


def _from_holomorphic(form: Form, rows: Any) -> Matrix:
    """Return [Re(D E); Im(D E)], for the holomorphic derivative D."""
    jacobian = rows @ form.embedding
    return stack_rows([_as_matrix(jacobian.real), _as_matrix(jacobian.imag)])


def _from_real_parts(form: Form, rows: Any) -> Matrix:
    """Return [Re(conj(G) E); 0], for the gradients G of a result whose imaginary part is zero."""
    matrix = _from_gradients(form, rows)
    return stack_rows([matrix, 0 * matrix])


def _real_hessian(value: Any, form: Form) -> Any:
    """Return Re(Eᴴ H E) for a Hessian H on the user's entries. A flat one is left as it is."""
    embedding = form.embedding
    entries, size = embedding.shape
    if entries == size or np.shape(value) != (entries, entries):
        return value
    if not isinstance(value, LinearOperator):
        return _as_matrix((embedding.conj().T @ value @ embedding).real)
    operator = aslinearoperator(embedding).H @ value @ aslinearoperator(embedding)
    return LinearOperator(operator.shape, matvec=lambda v: (operator @ v).real, dtype=float)


def _as_matrix(value: Any) -> Matrix:
    matrix: Any = value
    return sp.csr_array(matrix, copy=True) if sp.issparse(value) else np.asarray(value)
