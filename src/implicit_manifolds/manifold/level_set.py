"""The geometry of c(x) = 0 alone, where c has a smooth graph: no slacks, no curves, no scales.

An iteration of Pymanopt's optimizers takes some hundred microseconds, which a `Frame` would
double. Wherever the Jacobian is ill-conditioned or a step is too long, a method here gives None,
and the general geometry takes over. Call them with NumPy's floating-point warnings off.
"""

import math
from abc import ABC, abstractmethod

import numpy as np
from scipy.linalg.lapack import dpotrf, dpotrs

from implicit_manifolds.common.arrays import (
    Array,
    Indices,
    LinearMap,
    all_finite,
    dense,
    inverse_lengths,
    norm,
)
from implicit_manifolds.derivatives.function import Function
from implicit_manifolds.geometry.components import is_on_one_arc
from implicit_manifolds.graph.function import Graph
from implicit_manifolds.linalg.corrector import Route, Trial, correct
from implicit_manifolds.linalg.iterative_gram import EXACT, solve_gram
from implicit_manifolds.linalg.quadratic import independent_rows
from implicit_manifolds.problem.problem import Problem

_MAX_ITERATIONS = 25
# A retraction ends once the set is this share of |x| away.
_GOAL = 1e-15
# The Jacobian is taken anew when an iteration leaves more than this share of the distance.
_SLOW = 0.03
# A step that ends within this share of its length of the set has not reached another part of it.
_SLIGHT_BEND = 0.01
# The least squared sine between a row and those before it.
_WELL_CONDITIONED = 1e-4
#: Rows that share variables are taken as a dense matrix, of at most this many entries.
SMALL = 20_000


class Normals(ABC):
    """The Jacobian J at x, with its Gram matrix G factorised."""

    x: Array
    values: Array
    #: Whether new ones cost less than a solve, so that every step of a retraction takes new ones.
    is_cheap = False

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

    def shortest(self, residual: Array) -> Array:
        """Return the shortest move that changes c by `residual`, as well as a correction needs."""
        return self.combine(self.solve(residual))

    def distance(self, residual: Array) -> float:
        """Return about how far from the set a point with this residual lies."""
        return math.sqrt(abs(self.solve(residual).dot(residual)))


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


class _IterativeNormals(Normals):
    """Known by products alone. `unit` scales the rows to about the same length."""

    is_cheap = True

    def __init__(self, graph: Graph, x: Array, unit: Array) -> None:
        self._graph, self._point, self._unit = graph, graph.at(x), unit
        self.x, self.values = x, self._point.values

    def times(self, vector: Array) -> Array:
        return self._graph.push(self._point, vector)

    def combine(self, coefficients: Array) -> Array:
        return self._graph.pull(self._point, coefficients)

    transpose_times = combine

    def coefficients(self, vector: Array) -> Array:
        return self.solve(self.times(vector))

    def solve(self, rhs: Array) -> Array:
        return solve_gram(self, self._unit, rhs, EXACT).coefficients

    def project(self, vector: Array) -> Array:
        return vector - solve_gram(self, self._unit, self.times(vector), EXACT, norm(vector)).normal

    def shortest(self, residual: Array) -> Array:
        """Newton's method stays quadratic if each solve leaves the share that the step does."""
        accuracy = min(max(self.distance(residual), 1e-6), 0.1)
        return np.asarray(solve_gram(self, self._unit, residual, accuracy).normal)

    def distance(self, residual: Array) -> float:
        return norm(self._unit * residual)


class LevelSet:
    """`rows` are those of c that count, and `owners` each variable's row, if it has just one.

    With a `unit` for each row, the Jacobian is matrix-free, and redundant rows count too.
    """

    def __init__(
        self,
        function: Function,
        graph: Graph,
        tolerance: float,
        rows: Indices,
        owners: Indices | None,
        unit: Array | None = None,
    ) -> None:
        self.function, self.rows, self._graph = function, rows, graph
        self._tolerance, self._owners = tolerance, owners
        self._unit, self._weights = unit, np.ones(graph.rows)
        if owners is None and unit is None:
            self._weights = np.eye(graph.rows)[:, rows]
        self._hessian: tuple[Normals, bytes, LinearMap] | None = None

    @classmethod
    def of(cls, problem: Problem, generic: Array) -> "LevelSet | None":
        """None unless the set is of this kind. `generic` is a point in general position."""
        constraints = problem.constraints
        is_custom = problem.hooks.factorize or problem.options.rank_tolerance or problem.below
        if is_custom or len(constraints.parts) != 1 or not constraints.bounds.is_free:
            return None
        if constraints.limits.lower.any() or constraints.limits.upper.any():
            return None
        if (graph := (function := constraints.parts[0][0]).smooth_graph) is None:
            return None
        if graph.rows == 1:
            return cls(
                function,
                graph,
                problem.tolerance,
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
            return cls(function, graph, problem.tolerance, numbers, owned)
        if not np.isfinite(sums).all():
            return None
        if graph.rows * generic.size > SMALL:
            if not (jacobian := constraints.jacobian(generic)).is_matrix_free:
                return None
            unit = inverse_lengths(jacobian.row_lengths(np.ones(generic.size))[0] ** 2)
            return cls(function, graph, problem.tolerance, numbers, None, unit)
        # The problem's own Jacobian has the rows cleared that are only rounding.
        rows = np.sort(independent_rows(dense(constraints.jacobian(generic).matrix), 1e-10))
        return cls(function, graph, problem.tolerance, rows, None) if rows.size else None

    @property
    def is_matrix_free(self) -> bool:
        return self._unit is not None

    def normals(self, x: Array) -> Normals | None:
        if self._unit is not None:
            iterative = _IterativeNormals(self._graph, x, self._unit)
            return iterative if all_finite(iterative.values) else None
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

    def corrected(self, x: Array) -> Array | None:
        """Correct a point along its own normals. Plain calls of c judge the result."""
        if (normals := self.normals(x)) is None:
            return None
        route = _AlongNormals(self, normals, is_separate=self._owners is not None)
        best = correct(route, route.first, _MAX_ITERATIONS)[0]
        return best.x if best is not None and best.is_exact else None

    def retract(self, x: Array, step: Array) -> Array | None:
        """Correct a step's end, unless that leads to another part of the set."""
        end = self.corrected(straight := x + step)
        if end is None or self._graph.is_quadratic:
            return end
        is_slight = norm(end - straight) <= _SLIGHT_BEND * norm(step)
        return end if is_slight or self._is_on_one_arc(x, end) else None

    def _is_on_one_arc(self, start: Array, end: Array) -> bool:
        if (normals := self.normals(start)) is None:
            return False
        point, rows = self._graph.at(start), self.rows
        return is_on_one_arc(
            lambda x: normals.shortest(self.function.plain_value(x)[rows]),
            lambda move: normals.shortest(self._graph.push(point, move)[rows]),
            start,
            end,
            1.0,
        )


class _AlongNormals(Route):
    """A trial's error is its distance from the set."""

    def __init__(self, level_set: LevelSet, normals: Normals, *, is_separate: bool) -> None:
        self._set, self._normals, self._is_separate = level_set, normals, is_separate
        self._goal, self._is_slow = _GOAL * math.sqrt(normals.x.dot(normals.x)), False
        self.first = Trial(
            normals.x, None, normals.values, normals.distance(normals.values), False, False
        )

    def advance(self, trial: Trial, residual: Array) -> Trial | None:
        """Take Newton's step or a chord's. They converge too fast to gain by Broyden's method."""
        normals = self._set.normals(trial.x) if self._is_slow else self._normals
        if normals is None:
            return None
        if self._is_separate and normals.x is trial.x and trial.error > self._goal:
            x = trial.x - normals.combine(self._to_roots(normals, normals.solve(residual)))
        else:
            x = trial.x - normals.shortest(residual)
        values = self._set.function.plain_value(x)
        residual = values if self._is_separate else values[self._set.rows]
        error = normals.distance(residual)
        is_done = error <= (self._goal if error < trial.error / 2 else 100 * self._goal)
        if not (is_done or error < trial.error):
            return None
        self._normals, self._is_slow = normals, normals.is_cheap or error > _SLOW * trial.error
        return Trial(x, None, residual, error, is_done and self._set.admits(values), is_done, True)

    def _to_roots(self, normals: Normals, newton: Array) -> Array:
        """Each row is a function of one length. One more call gives its parabola, and the root."""
        left = self._set.function.plain_value(normals.x - normals.combine(newton))
        share = np.minimum(np.fmax(left / normals.values, -1.0), 0.25)
        return np.asarray(newton / (0.5 + np.sqrt(0.25 - share)))
