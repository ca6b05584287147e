"""The equations of a smooth manifold in Euclidean space, linearised at many points at once."""

from abc import ABC, abstractmethod
from typing import Any

import numpy as np
import scipy.sparse as sp
from scipy.sparse.linalg import splu

from implicit_manifolds.common.arrays import Array, Mask, as_sparse, inverse_lengths
from implicit_manifolds.linalg.corrector import Route, Trial, correct
from implicit_manifolds.riemannian.arc_length import ArcLength
from implicit_manifolds.riemannian.rows import Rows

# Rows that are redundant are kept apart by this share of their length.
_REGULARIZATION = 1e-13
# Newton's method ends with a step below this share of the point's size, which leaves its square.
_SETTLED = 1e-9
_MAX_CORRECTIONS = 30


def lengths(vectors: Array) -> Array:
    return np.asarray(np.sqrt(np.vecdot(vectors, vectors)))


class Normals(ABC):
    """The residuals r and the Jacobians A at points that lie along any leading axes."""

    residual: Array

    @abstractmethod
    def times(self, vectors: Array) -> Array: ...

    @abstractmethod
    def shortest(self, rhs: Array) -> Array:
        """Return the shortest v with A v = rhs, at each point."""

    @abstractmethod
    def coupled(self, kernel: Array, rhs: Array) -> Array:
        """Return a normal vector at each node of each path, such that A (kernel @ those) = rhs."""

    def project(self, vectors: Array) -> Array:
        return vectors - self.shortest(self.times(vectors))


class DenseNormals(Normals):
    def __init__(self, residual: Array, jacobians: Array) -> None:
        self.residual, self.jacobians = residual, jacobians

    def times(self, vectors: Array) -> Array:
        return np.asarray(np.vecdot(self.jacobians, vectors[..., None, :]))

    def shortest(self, rhs: Array) -> Array:
        return self.along(self, rhs)

    def along(self, others: "DenseNormals", rhs: Array) -> Array:
        """Return the v among the normals of other points with A v = rhs."""
        if rhs.shape[-1] == 1:
            gram = np.vecdot(self.jacobians, others.jacobians)
            return np.asarray(others.jacobians[..., 0, :] * (rhs / gram))
        return others._combined(_solve(self.jacobians @ others.jacobians.mT, rhs))

    def coupled(self, kernel: Array, rhs: Array) -> Array:
        paths, nodes, rows, n = self.jacobians.shape
        stacked = self.jacobians.reshape(paths, nodes * rows, n)
        weights = kernel if rows == 1 else np.kron(kernel, np.ones((rows, rows)))
        found = _solve((stacked @ stacked.mT) * weights, rhs.reshape(paths, nodes * rows))
        return self._combined(found.reshape(rhs.shape))

    def _combined(self, weights: Array) -> Array:
        return np.asarray(np.einsum("...mn,...m->...n", self.jacobians, weights))


def _solve(matrices: Array, rhs: Array) -> Array:
    diagonal = np.einsum("...ii->...i", matrices)
    diagonal += _REGULARIZATION * diagonal + (diagonal == 0)
    try:
        return np.asarray(np.linalg.solve(matrices, rhs[..., None])[..., 0], float)
    except np.linalg.LinAlgError:
        return np.full(rhs.shape, np.nan)


class SparseNormals(Normals):
    """`jacobians` lists a sparse matrix for each point."""

    def __init__(self, residual: Array, jacobians: list[Any]) -> None:
        self.residual, self._jacobians = residual, jacobians

    def times(self, vectors: Array) -> Array:
        pairs = zip(self._jacobians, vectors.reshape(len(self._jacobians), -1), strict=True)
        return np.reshape([matrix @ vector for matrix, vector in pairs], self.residual.shape)

    def shortest(self, rhs: Array) -> Array:
        return self.coupled(np.ones((1, 1)), rhs)

    def coupled(self, kernel: Array, rhs: Array) -> Array:
        count, rows, found = len(kernel), rhs.shape[-1], list[Array]()
        node = np.repeat(np.arange(count), rows)
        for path, own in enumerate(rhs.reshape(-1, count * rows)):
            stacked = sp.vstack(
                matrices := self._jacobians[path * count : (path + 1) * count], "csr"
            )
            gram = sp.coo_array(stacked @ stacked.T)
            gram.data *= kernel[node[gram.row], node[gram.col]]
            shift = _REGULARIZATION * gram.diagonal() + (gram.diagonal() == 0)
            weights = np.full(own.size, np.nan)
            if np.isfinite(own).all() and np.isfinite(gram.data).all():
                weights = splu(sp.csc_array(gram + sp.diags_array(shift))).solve(own)
            found += [w @ m for w, m in zip(weights.reshape(count, rows), matrices, strict=True)]
        return np.reshape(found, (*rhs.shape[:-1], -1))


class Equations(ABC):
    def __init__(self, rows: Rows) -> None:
        self.rows = rows

    @abstractmethod
    def at(self, points: Array, *, is_dense: bool = False) -> Normals: ...

    def settled(self, points: Array, along: DenseNormals | None = None) -> Array:
        """Move each point onto the manifold, along its own normals or these; or make it NaN."""
        route = _Newton(self, along)
        first = route.trial(points, np.zeros(points.shape[:-1], bool))
        return np.asarray(correct(route, first, _MAX_CORRECTIONS)[1].state)

    def _sparse(self, points: Array) -> tuple[Array, list[Any]]:
        constraints = self.rows.constraints
        flat = list(constraints.bounds.clip(points.reshape(-1, points.shape[-1])))
        pairs = [(constraints.values(x), as_sparse(constraints.jacobian(x).matrix)) for x in flat]
        values = np.reshape([values for values, _ in pairs], (*points.shape[:-1], constraints.rows))
        return values, [matrix for _, matrix in pairs]


class _Newton(Route):
    """Corrects all points together. A trial's state holds those that have settled, and else NaN."""

    def __init__(self, equations: Equations, along: DenseNormals | None) -> None:
        self._equations, self._along = equations, along
        self._last: Array | float = np.inf

    def trial(self, points: Array, is_settled: Mask) -> Trial:
        is_done = bool((is_settled | np.isnan(points[..., 0])).all())
        found = np.where(is_settled[..., None], points, np.nan)
        return Trial(points, found, points, 0.0, is_done, is_done, restarts=True)

    def advance(self, trial: Trial, residual: Array) -> Trial:
        here = self._equations.at(trial.x, is_dense=self._along is not None)
        if self._along is None or not isinstance(here, DenseNormals):
            move = here.shortest(here.residual)
        else:
            move = here.along(self._along, here.residual)
        length, moved = lengths(move), trial.x - move
        if self._along is not None:  # these must converge at once, or else to another root
            moved[~(length <= self._last)] = np.nan
            self._last = np.maximum(length, _SETTLED * lengths(trial.x))
        moved[~np.isfinite(length)] = np.nan
        return self.trial(moved, length <= _SETTLED * lengths(trial.x))


class Equalities(Equations):
    """A set's equalities alone, in the user's variables. `x` is a point in general position."""

    def __init__(self, rows: Rows, x: Array) -> None:
        super().__init__(rows)
        limits, bounds = rows.constraints.limits, rows.constraints.bounds
        self._index = np.flatnonzero(limits.fixed)
        self._levels, self.is_free = limits.lower[self._index], ~bounds.fixed
        self._is_plain = self._index.size == limits.lower.size and not bounds.has_fixed
        #: Combinations of the rows without their repeats, if there are any.
        self._mix: Array | None = None
        if self._index.size > 1 and rows.is_small:
            moves = np.random.default_rng(0).normal(size=(4, x.size)) * 1e-2 * (np.abs(x) + 1)
            jacobians = self._dense(bounds.clip(x + moves)).jacobians
            self._mix = _distinct_rows(np.hstack(list(np.nan_to_num(jacobians))))

    def at(self, points: Array, *, is_dense: bool = False) -> Normals:
        if is_dense or self.rows.is_small:
            return self._dense(points)
        values, jacobians = self._sparse(points)
        free = sp.diags_array(self.is_free * 1.0)
        jacobians = [matrix[self._index] @ free for matrix in jacobians]
        return SparseNormals(values[..., self._index] - self._levels, jacobians)

    def _dense(self, points: Array) -> DenseNormals:
        values, jacobians = self.rows.linearized(points)
        if not self._is_plain:
            values, jacobians = (
                values[..., self._index],
                jacobians[..., self._index, :] * self.is_free,
            )
        if self._mix is None:
            return DenseNormals(values - self._levels, jacobians)
        return DenseNormals((values - self._levels) @ self._mix.T, self._mix @ jacobians)


def _distinct_rows(jacobian: Array) -> Array | None:
    unit = inverse_lengths(np.sum(jacobian**2, axis=1))
    left, values, _ = np.linalg.svd(unit[:, None] * jacobian, full_matrices=False)
    rank = int(np.count_nonzero(values > 1e-7 * values[0]))
    return np.asarray(left[:, :rank].T * unit) if 0 < rank < len(jacobian) else None


class AlongCurves(Equations):
    """g(x) = s, in arc length along the curves of x and s. This is the manifold's own metric."""

    def __init__(self, rows: Rows) -> None:
        super().__init__(rows)
        self.coordinates = ArcLength(rows.constraints.box)

    def at(self, points: Array, *, is_dense: bool = False) -> Normals:
        n, rows = self.rows.constraints.variables, self.rows.constraints.rows
        w, speed = self.coordinates.to_w(points)
        if self.rows.is_small and rows * w.shape[-1] <= 10**6:
            values, jacobians = self.rows.linearized(w[..., :n])
            of_slacks = np.broadcast_to(-np.eye(rows), (*jacobians.shape[:-1], rows))
            whole = np.concatenate([jacobians, of_slacks], axis=-1) * speed[..., None, :]
            return DenseNormals(values - w[..., n:], whole)
        values, matrices = self._sparse(w[..., :n])
        pairs = zip(matrices, speed.reshape(len(matrices), -1), strict=True)
        wholes = [sp.hstack([m, -sp.eye_array(rows)], "csr") @ sp.diags_array(s) for m, s in pairs]
        return SparseNormals(values - w[..., n:], wholes)
