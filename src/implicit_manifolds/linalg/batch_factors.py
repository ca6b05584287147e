"""The factorisations at many points at once. Arrays have the points on their leading axes."""

from collections.abc import Callable, Sequence

import numpy as np

from implicit_manifolds.common.arrays import (
    Array,
    Shape,
    inverse_lengths,
    matvec,
    squared_lengths,
)
from implicit_manifolds.common.caching import cached_property
from implicit_manifolds.linalg.factorization import Factorization, ScaledJacobian

# An eigenvalue of a Gram matrix below this share of its scale is rounding.
_ROUNDING = 1e-13


class BatchFactorization(Factorization):
    """Solves with A Aᵀ at each of many points, which are independent parts.

    Results are NaN at a point whose Jacobian is not finite.
    """

    is_accurate = True

    def dot_in_parts(self, vector_a: Array, vector_b: Array) -> Array:
        return np.vecdot(vector_a, vector_b)[..., None]  # type: ignore[no-any-return]

    dot_rows_in_parts = dot_in_parts  # type: ignore[assignment]


class StackedFactorization(BatchFactorization):
    """The SVDs of small dense `matrices` A, each cut off at a `rank` that is known beforehand.

    The rank is given because, off the set, redundant rows disagree too much for a tolerance to
    find it. Each row is divided by max(its length, its entry of `least_lengths`), so one that
    nearly vanishes stays negligible.
    """

    def __init__(self, matrices: Array, rank: int, least_lengths: Array) -> None:
        squares = squared_lengths(matrices)
        is_one_row = matrices.shape[-2] == 1
        if not is_one_row:
            squares = np.maximum(squares, least_lengths**2)
        #: With Aᵀ = U Σ Vᵀ, these are Σ⁻¹ Vᵀ and Uᵀ.
        self._root = inverse_lengths(squares)[..., None]
        self._basis = matrices * self._root
        if not is_one_row:
            values, vectors = np.linalg.eigh(np.nan_to_num(self._basis @ self._basis.mT))
            kept = slice(values.shape[-1] - rank, None)
            values = np.where(values > _ROUNDING, values, np.inf)[..., kept, None]
            whitening = vectors[..., kept].mT / np.sqrt(values)
            self._root = whitening * self._root.mT
            self._basis = whitening @ self._basis

    def solve(self, rhs: Array) -> Array:
        return _combined(matvec(self._root, rhs), self._root)

    def min_norm(self, rhs: Array) -> Array:
        return _combined(matvec(self._root, rhs), self._basis)

    def project(self, vector: Array) -> Array:
        return vector - _combined(matvec(self._basis, vector), self._basis)

    def split(self, vector: Array) -> tuple[Array, Array]:
        normal = matvec(self._basis, vector)
        return vector - _combined(normal, self._basis), _combined(normal, self._root)

    def log_normal_volume(self, speed: Array) -> Array:
        """Return log √det(U diag(speed)² Uᵀ), for orthonormal normals U."""
        scaled = self._basis * speed[..., None, :]
        is_absent = squared_lengths(self._basis) == 0
        gram = scaled @ scaled.mT + is_absent[..., None] * np.eye(is_absent.shape[-1])
        return np.asarray(np.linalg.slogdet(gram)[1] / 2)

    def solve_coupled(self, kernel: Array, moves: Array, misses: Array) -> Array:
        """Return normal vectors n with Aᵢ (movesᵢ + Σⱼ kernelᵢⱼ nⱼ) + missesᵢ = 0.

        The points lie along two axes. i and j run over the second: the nodes of one path.
        """
        paths, nodes, rank, width = self._basis.shape
        stacked = self._basis.reshape(paths, nodes * rank, width)
        weights = kernel if rank == 1 else np.kron(kernel, np.ones((rank, rank)))
        matrices = (stacked @ stacked.mT) * weights
        diagonal = np.einsum("...ii->...i", matrices)
        diagonal += diagonal == 0  # a vanished row gets a pivot of 1
        rhs = -matvec(self._basis, moves) - matvec(self._root, misses)
        try:
            solution = np.linalg.solve(matrices, rhs.reshape(paths, nodes * rank, 1))
        except np.linalg.LinAlgError:
            return np.full(moves.shape, np.nan)
        return _combined(np.asarray(solution, float).reshape(rhs.shape), self._basis)


def _combined(weights: Array, rows: Array) -> Array:
    """Return Σᵢ weightsᵢ rowsᵢ at each point."""
    if rows.shape[-2] == 1:  # NumPy's product of many tiny matrices is slow
        return weights * rows[..., 0, :]
    return (weights[..., None, :] @ rows)[..., 0, :]


class ListedFactorization(BatchFactorization):
    """A separate factorisation, of any kind, for each of the large `matrices` A of this `shape`.

    The points lie along axes of the shape `lead`. None stands for a matrix that is not finite.
    """

    def __init__(
        self,
        matrices: Sequence[ScaledJacobian | None],
        factorize: Callable[[ScaledJacobian], Factorization],
        lead: Shape,
        shape: tuple[int, int],
    ) -> None:
        self._matrices, self._factorize = matrices, factorize
        self._lead = lead
        self._rows, self._width = shape

    def solve(self, rhs: Array) -> Array:
        return self._per_point(lambda part, v: part.solve(v), rhs, self._rows)

    def min_norm(self, rhs: Array) -> Array:
        return self._per_point(lambda part, v: part.min_norm(v), rhs, self._width)

    def project(self, vector: Array) -> Array:
        return self._per_point(lambda part, v: part.split(v)[0], vector, self._width)

    def split(self, vector: Array) -> tuple[Array, Array]:
        rhs = self._per_point(lambda part, v: part.matrix.times(v), vector, self._rows)
        return self.project(vector), self.solve(rhs)

    @cached_property
    def _parts(self) -> list[Factorization | None]:
        return [None if matrix is None else self._factorize(matrix) for matrix in self._matrices]

    def _per_point(
        self, apply: Callable[[Factorization, Array], Array], vectors: Array, size: int
    ) -> Array:
        """Apply each point's factorisation to that point's vector. Results have `size` entries."""
        results = np.full((len(self._parts), size), np.nan)
        vectors = vectors.reshape(len(results), vectors.shape[-1])
        for index, part in enumerate(self._parts):
            if part is not None and np.isfinite(vectors[index]).all():
                results[index] = apply(part, vectors[index])
        return results.reshape(*self._lead, size)
