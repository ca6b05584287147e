"""The geometry of c(x) = 0 alone, where c has a smooth graph: no slacks, no curves, no scales.

An iteration of Pymanopt's optimizers takes some hundred microseconds, which a `Frame` would
double. Wherever the Jacobian is ill-conditioned or a step is too long, a method here gives None,
and the general geometry takes over. Call them with NumPy's floating-point warnings off.
"""

from abc import ABC, abstractmethod

import numpy as np
from scipy.linalg.lapack import dpotrf, dpotrs

from implicit_manifolds.common.arrays import TINY, Array, Indices, LinearMap
from implicit_manifolds.derivatives.function import Function
from implicit_manifolds.derivatives.graph.function import Graph
from implicit_manifolds.geometry.linearization import FeasibleSet
from implicit_manifolds.linalg.quadratic import independent_rows

_MAX_ITERATIONS = 25
# A retraction ends once the set is this share of |x| away.
_GOAL = 1e-15
# The Jacobian is taken anew when an iteration leaves more than this share of the distance.
_SLOW = 0.03
# The least squared sine between a row and those before it.
_WELL_CONDITIONED = 1e-4
#: Rows that share variables are taken as a dense matrix, of at most this many entries.
SMALL = 20_000


class Normals(ABC):
    """The Jacobian J at x, with its Gram matrix G factorised."""

    x: Array
    values: Array

    @abstractmethod
    def coefficients(self, vector: Array) -> Array:
        """G⁻¹ J vector."""

    @abstractmethod
    def combine(self, coefficients: Array) -> Array:
        """Jᵀ coefficients."""

    @abstractmethod
    def solve(self, rhs: Array) -> Array:
        """G⁻¹ rhs."""

    def project(self, vector: Array) -> Array:
        return vector - self.combine(self.coefficients(vector))


class _SeparateNormals(Normals):
    """Variable i is in row `rows[i]` alone, so the Jacobian is one vector and G is diagonal."""

    def __init__(self, graph: Graph, x: Array, rows: Indices, ones: Array) -> None:
        point = graph.at(x)
        self.x, self.values, self._rows = x, point.values, rows
        self._slopes = graph.pull(point, ones)
        self.squared_lengths = np.bincount(rows, self._slopes * self._slopes, ones.size)

    def coefficients(self, vector: Array) -> Array:
        return (
            np.bincount(self._rows, self._slopes * vector, self.values.size) / self.squared_lengths
        )

    def combine(self, coefficients: Array) -> Array:
        return self._slopes * coefficients[self._rows]

    def solve(self, rhs: Array) -> Array:
        return rhs / self.squared_lengths


class _DenseNormals(Normals):
    """Of the rows that the columns of `selection` pick."""

    def __init__(self, graph: Graph, x: Array, selection: Array) -> None:
        point = graph.at(x)
        self.x, self.values = x, point.values @ selection
        self._columns = graph.pull(point, selection)
        gram = self._columns.T @ self._columns
        self._factor, failure = dpotrf(gram)
        sines = self._factor.diagonal() ** 2 / gram.diagonal()
        self.is_regular = not failure and bool(sines.min() > _WELL_CONDITIONED)

    def coefficients(self, vector: Array) -> Array:
        return self.solve(vector @ self._columns)

    def combine(self, coefficients: Array) -> Array:
        return self._columns @ coefficients

    def solve(self, rhs: Array) -> Array:
        solution: Array = dpotrs(self._factor, rhs)[0]
        return solution


class LevelSet:
    """`rows` are those of c that are not redundant, and `owners` each variable's row, if one."""

    def __init__(
        self,
        function: Function,
        graph: Graph,
        tolerance: float,
        rows: Indices,
        owners: Indices | None,
    ) -> None:
        self.function, self.rows, self._graph = function, rows, graph
        self._tolerance, self._owners = tolerance, owners
        self._weights = np.ones(graph.rows) if owners is not None else np.eye(graph.rows)[:, rows]
        self._hessian: tuple[Normals, bytes, LinearMap] | None = None

    @classmethod
    def of(cls, feasible_set: FeasibleSet, generic: Array) -> "LevelSet | None":
        """None unless the set is of this kind. `generic` is a point in general position."""
        system = feasible_set.system
        is_custom = feasible_set.has_own_factorization or feasible_set.given_rank_tolerance
        if is_custom or len(system.parts) != 1 or not system.bounds.is_free:
            return None
        if system.limits.lower.any() or system.limits.upper.any():
            return None
        if (graph := (function := system.parts[0][0]).smooth_graph) is None:
            return None
        if graph.rows == 1:
            return cls(
                function,
                graph,
                feasible_set.tolerance,
                np.arange(1),
                np.zeros(generic.size, np.intp),
            )
        point, numbers = graph.at(generic), np.arange(graph.rows)
        sums = graph.pull(
            point, np.vander(np.arange(1, graph.rows + 1, dtype=float), 3, increasing=True)
        )
        owners = np.rint(sums[:, 1] / np.where(sums[:, 0] == 0, np.inf, sums[:, 0]))
        is_separate = np.abs(
            sums[:, :1] * owners[:, None] ** [1, 2] - sums[:, 1:]
        ) <= 1e-12 * np.abs(sums[:, 1:])
        if is_separate.all() and np.array_equal(np.unique(owners[owners != 0]), numbers + 1):
            owned = np.maximum(owners - 1, 0).astype(np.intp)
            return cls(function, graph, feasible_set.tolerance, numbers, owned)
        if graph.rows * generic.size > SMALL or not np.isfinite(sums).all():
            return None
        rows = np.sort(independent_rows(graph.pull(point, np.eye(graph.rows)).T, 1e-10))
        return cls(function, graph, feasible_set.tolerance, rows, None) if rows.size else None

    def normals(self, x: Array) -> Normals | None:
        if self._owners is None:
            dense = _DenseNormals(self._graph, x, self._weights)
            return dense if dense.is_regular else None
        found = _SeparateNormals(self._graph, x, self._owners, self._weights)
        lengths = found.squared_lengths
        return found if lengths.dot(1 / lengths) < np.inf else None  # none is zero, inf or NaN

    def admits(self, values: Array) -> bool:
        return bool(values.dot(values) <= self._tolerance**2)

    def hessian(self, normals: Normals, gradient: Array) -> LinearMap:
        """That of λ·c, for the multipliers of a cost with this gradient."""
        known, key = self._hessian, gradient.tobytes()
        if known is None or known[0] is not normals or known[1] != key:
            multipliers = np.zeros(self._graph.rows)
            multipliers[self.rows] = -normals.coefficients(gradient)
            known = self._hessian = normals, key, self.function.hessian(normals.x, multipliers)
        return known[2]

    def retract(self, trial: Array) -> Array | None:
        """Along the normals of the trial point. Plain calls of c judge the result."""
        if (normals := self.normals(trial)) is None:
            return None
        goal, x, previous = _GOAL**2 * trial.dot(trial), trial, np.inf
        residual, values = normals.values, None
        for _ in range(_MAX_ITERATIONS):
            coefficients = normals.solve(residual)
            squared_distance = coefficients.dot(residual)
            is_done = squared_distance <= (goal if squared_distance < previous / 4 else 1e4 * goal)
            if is_done and values is not None:
                return x if self.admits(values) else None
            if not squared_distance < previous:
                return None
            if squared_distance > _SLOW**2 * previous:
                if (normals := self.normals(x)) is None:
                    return None
                coefficients = normals.solve(residual)
            if self._owners is not None and normals.x is x and squared_distance > goal:
                coefficients = self._to_roots(normals, coefficients)
            x, previous = x - normals.combine(coefficients), squared_distance + TINY
            residual = values = self.function.plain_value(x)
            if self._owners is None:
                residual = values[self.rows]
        return None

    def _to_roots(self, normals: Normals, newton: Array) -> Array:
        """Each row is a function of one length. One more call gives its parabola, and the root."""
        left = self.function.plain_value(normals.x - normals.combine(newton))
        share = np.minimum(np.fmax(left / normals.values, -1.0), 0.25)
        return np.asarray(newton / (0.5 + np.sqrt(0.25 - share)))
