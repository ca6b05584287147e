"""Constraints that act on each block of the variables alone."""

import math
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import scipy.sparse as sp

from implicit_manifolds.common.arrays import Array, Indices, Sparse, inverse_lengths, with_entries
from implicit_manifolds.common.naming import published
from implicit_manifolds.common.validation import read_shape, real_vector, require_real
from implicit_manifolds.errors import InputError
from implicit_manifolds.linalg.factorization import Factorization, ScaledJacobian
from implicit_manifolds.manifold.implicit import ImplicitManifold, definition_of

_SMALL_PIVOT = 1e-12


@published()
class BlockManifold(ImplicitManifold):
    """A set on which `c(x)[i]` and `d(x)[i]` depend on `x[i]` alone, such as many spheres.

    The Jacobian takes one pass for each constraint of a block, and all blocks are factorised at
    once.

    Args:
        shape: The shape of a real point, whose first axis runs over the blocks.
        c, d: The equalities and the inequalities, whose first axes run over the blocks too.
        **options: The other arguments of ImplicitManifold. `c_jacobian(x)` and `d_jacobian(x)`
            return only the blocks: an array of shape `c(x).shape + x.shape[1:]`.

    Raises:
        InputError: If the first axis of c or d does not run over the blocks.
    """

    def __init__(
        self,
        shape: int | Sequence[int],
        *,
        c: Callable[..., Any] | None = None,
        d: Callable[..., Any] | None = None,
        **options: Any,
    ) -> None:
        point_shape = read_shape(shape)
        require_real(options, "BlockManifold")
        blocks, width = point_shape[0], math.prod(point_shape[1:])
        rows, first = [np.empty((blocks, 0), dtype=np.intp)], 0
        for name, function in (("c", c), ("d", d)):
            if function is None:
                continue
            height = _rows_per_block(name, function, point_shape, options)
            pattern = options[f"{name}_sparsity"] = _block_pattern(blocks, height, width)
            if (given := options.get(f"{name}_jacobian")) is not None:
                options[f"{name}_jacobian"] = _BlockJacobian(name, given, pattern)
            rows.append(first + np.arange(blocks * height).reshape(blocks, height))
            first += blocks * height
        self._block_rows = np.ascontiguousarray(np.hstack(rows).T)
        super().__init__(point_shape, c=c, d=d, **options)

    def factorize(self, matrix: ScaledJacobian) -> Factorization:
        """Invert each block of A Aᵀ, if the `matrix` has the blocks' pattern."""
        is_blocked = matrix.jacobian.size == len(self._block_rows) * matrix.variables
        if isinstance(matrix.jacobian, np.ndarray) or not is_blocked:
            return super().factorize(matrix)
        return BlockFactorization(matrix, self._block_rows)


@published("stored")
class BlockFactorization(Factorization):
    """The inverses of the blocks of A Aᵀ. `rows[i, k]` is row i of block k.

    The block index comes last throughout, so that NumPy's inner loops run along it.
    """

    def __init__(self, matrix: ScaledJacobian, rows: Indices) -> None:
        super().__init__(matrix)
        height = len(rows)
        blocks = np.asarray(matrix.scaled.data).reshape(matrix.rows, -1)[rows]
        gram = np.einsum("ikx,jkx->ijk", blocks, blocks)
        gram[range(height), range(height)] += matrix.shift[rows]
        unit = inverse_lengths(gram[range(height), range(height)])
        scale = unit[:, None] * unit
        inverse, pivots = _invert(gram * scale)
        self._rows, self._inverse = rows, inverse * scale
        self._rank = int(np.count_nonzero(pivots))
        self.is_accurate = bool(((pivots == 0) | (pivots > 1e-3)).all())

    def solve(self, rhs: Array) -> Array:
        solution = np.empty_like(rhs)
        solution[self._rows] = np.einsum("ijk,jk->ik", self._inverse, rhs[self._rows])
        return solution

    @property
    def rank(self) -> int:
        return self._rank


def _invert(gram: Array) -> tuple[Array, Array]:
    """Return generalised inverses by the sweep operator, and pivots: 0 for a redundant row."""
    pivots = np.empty(gram.shape[1:])
    for row in range(len(gram)):
        pivots[row] = np.where(gram[row, row] > _SMALL_PIVOT, gram[row, row], 0.0)
        reciprocal = 1 / np.where(pivots[row] > 0, pivots[row], np.inf)
        column = gram[row] * reciprocal
        gram = gram - column[:, None] * gram[row]
        gram[row], gram[:, row], gram[row, row] = column, column, -reciprocal
    return -gram, pivots


@published("stored")
class _BlockJacobian:
    """Turns a function that gives the blocks into one that gives the sparse Jacobian."""

    def __init__(self, name: str, blocks: Callable[[Array], Any], pattern: Sparse) -> None:
        self._name, self._blocks, self._pattern = f"{name}_jacobian", blocks, pattern

    def __call__(self, point: Array) -> Sparse:
        entries = real_vector(self._blocks(point), f"The result of {self._name}", self._pattern.nnz)
        return with_entries(self._pattern, entries)


def _block_pattern(blocks: int, height: int, width: int) -> Sparse:
    """Return the pattern of a block-diagonal matrix."""
    columns = np.repeat(np.arange(blocks * width).reshape(blocks, width), height, axis=0).ravel()
    starts = np.arange(0, columns.size + 1, width)
    return sp.csr_array(
        (np.ones(columns.size), columns, starts), shape=(blocks * height, blocks * width)
    )


def _rows_per_block(
    name: str, function: Callable[..., Any], shape: tuple[int, ...], options: dict[str, Any]
) -> int:
    plain = ImplicitManifold(
        shape, c=function, bounds=options.get("bounds"), backend=options.get("backend", "auto")
    )
    definition = definition_of(plain)
    (member,) = definition.problem(definition.sample(np.random.default_rng(0))).constraints.members
    if member.form.is_list or member.shape[:1] != shape[:1]:
        returned = "several shapes" if member.form.is_list else f"shape {member.shape}"
        raise InputError(
            f"{name} returns {returned}, but its first axis must run over the {shape[0]} blocks."
        )
    return math.prod(member.shape[1:])
