"""One polynomial piece of a geodesic, by Gauss collocation.

In arc-length coordinates a geodesic z(t) satisfies z'' = Aᵀλ and the constraints. Both are asked of
a polynomial at the Gauss nodes of [0, 1], which takes Jacobians but no second derivatives.
"""

import functools
import math
from abc import ABC, abstractmethod
from dataclasses import dataclass

import numpy as np
import scipy.sparse as sp
from numpy.polynomial import legendre
from scipy.linalg.lapack import dgesv
from scipy.sparse.linalg import splu

from implicit_manifolds.common.arrays import (
    Array,
    Indices,
    Mask,
    Matrix,
    inverse_lengths,
    max_norm,
    stack_rows,
    times,
    with_entries,
)
from implicit_manifolds.common.intervals import Box
from implicit_manifolds.graph.function import Graph
from implicit_manifolds.manifold.level_set import LevelSet
from implicit_manifolds.problem.constraints import Constraints

_NEWTON_STEPS = 6


class ArcLength:
    """Maps w to arc length and back. Lengths past a bound lie on the curve's other half."""

    def __init__(self, box: Box) -> None:
        self._box = box
        self._circles, self._parabolas = box.two_sided, box.one_sided
        self._diameter = box.width[self._circles]
        has_lower = np.isfinite(box.lower)
        self._vertex = np.where(has_lower, box.lower, box.upper)[self._parabolas]
        self._inward = np.where(has_lower, 1.0, -1.0)[self._parabolas]

    def from_w(self, w: Array) -> Array:
        lengths = w.copy()
        if not self._box.has_curves:
            return lengths
        below, above = (w - self._box.lower)[self._circles], (self._box.upper - w)[self._circles]
        lengths[self._circles] = self._diameter * np.arctan2(np.sqrt(below), np.sqrt(above))
        y = np.sqrt(np.abs(w[self._parabolas] - self._vertex))
        lengths[self._parabolas] = self._inward * _parabola_length(y)
        return lengths

    def to_w(self, lengths: Array) -> tuple[Array, Array]:
        """w and its derivative by arc length. The last axis runs over the entries."""
        w, speed = lengths.copy(), np.ones_like(lengths) * ~self._box.fixed
        if self._circles.size:
            half_angle = lengths[..., self._circles] / self._diameter
            rise = self._diameter * np.sin(half_angle) ** 2
            w[..., self._circles] = self._box.lower[self._circles] + rise
            speed[..., self._circles] = np.sin(2 * half_angle)
        if self._parabolas.size:
            y = _parabola_parameter(self._inward * lengths[..., self._parabolas])
            w[..., self._parabolas] = self._vertex + self._inward * y**2
            speed[..., self._parabolas] = 2 * y / np.sqrt(1 + 4 * y**2)
        return self._box.clip(w), speed


def _parabola_length(y: Array) -> Array:
    return y * np.sqrt(1 + 4 * y**2) / 2 + np.arcsinh(2 * y) / 4


def _parabola_parameter(length: Array) -> Array:
    y: Array = length / np.sqrt(np.maximum(np.abs(length), 1.0))
    for _ in range(_NEWTON_STEPS):
        y = y - (_parabola_length(y) - length) / np.sqrt(1 + 4 * y**2)
    return y


_MAX_ITERATIONS = 40
_ANDERSON_DEPTH = 5
_REGULARIZATION = 1e-13


@dataclass(frozen=True)
class Rule:
    """Linear maps from the accelerations at the nodes, for a path that starts at rest at zero."""

    times: Array
    positions: Array
    end_position: Array
    end_velocity: Array
    tail: Array  # the last two Legendre coefficients of the position

    @functools.cached_property
    def pinned_positions(self) -> Array:
        """The positions of the path that also ends at zero."""
        return self.positions - np.outer(self.times, self.end_position)


@functools.cache
def gauss_rule(count: int) -> Rule:
    nodes, weights = legendre.leggauss(count)
    series = np.linalg.inv(legendre.legvander(nodes, count - 1))
    integrated = legendre.legint(series, m=2, lbnd=-1, scl=0.5)
    positions = times(legendre.legvander(nodes, count + 1), integrated)
    return Rule((nodes + 1) / 2, positions, integrated.sum(axis=0), weights / 2, integrated[-2:])


class Collocation(ABC):
    @abstractmethod
    def constraints(self, path: Array) -> tuple[Array, Matrix]:
        """The residuals and the Jacobians at the nodes, stacked."""

    def accelerations(
        self, line: Array, kernel: Array, path: Array, tolerance: float
    ) -> Array | None:
        """z'' at the nodes, where z = line + kernel @ z''. `path` is a first guess of z."""
        updates: list[Array] = []
        changes: list[Array] = []
        for _ in range(_MAX_ITERATIONS):
            acceleration = self._linearized(line, kernel, path)
            if acceleration is None:
                return None
            update = line + kernel @ acceleration
            if max_norm(update - path) <= tolerance:
                return acceleration
            updates = [*updates[-_ANDERSON_DEPTH:], update.ravel()]
            changes = [*changes[-_ANDERSON_DEPTH:], (update - path).ravel()]
            path = _anderson(np.array(updates), np.array(changes)).reshape(path.shape)
        return None

    def _linearized(self, line: Array, kernel: Array, path: Array) -> Array | None:
        """The accelerations that satisfy the constraints as linearised along `path`."""
        residual, normals = self.constraints(path)
        node, is_own = _nodes_of_rows(len(path), residual.size)
        rhs = -residual - times(normals, (line - path).T)[is_own]
        if not math.isfinite(rhs.sum()):
            return None
        multipliers = _solve_coupled(normals, kernel, node, rhs)
        return times(normals.T, is_own * multipliers[:, None]).T


class LevelSetCollocation(Collocation):
    """One graph holds the function at all nodes. `x` is a point in general position."""

    def __init__(self, level_set: LevelSet, x: Array) -> None:
        self.level_set, self._x = level_set, x
        self._graphs: dict[int, tuple[Graph | None, Array]] = {}

    def constraints(self, path: Array) -> tuple[Array, Matrix]:
        function, rows, count = self.level_set.function, self.level_set.rows, len(path)
        if count not in self._graphs:
            selection = np.tile(np.eye(function.size)[:, rows], (count, 1))
            self._graphs[count] = function.stacked_graph(self._x, count), selection
        graph, selection = self._graphs[count]
        if graph is None:
            return np.full(count, np.nan), path
        point = graph.at(path.ravel())
        normals = graph.pull(point, selection).reshape(count, -1, rows.size).mT
        return point.values.reshape(count, -1)[:, rows].ravel(), normals.reshape(-1, self._x.size)


class ConstrainedCollocation(Collocation):
    def __init__(self, constraints: Constraints) -> None:
        self.rows, self.coordinates = constraints, ArcLength(constraints.box)

    def constraints(self, path: Array) -> tuple[Array, Matrix]:
        """With rows of unit length."""
        constraints, n = self.rows, self.rows.variables
        w, speed = self.coordinates.to_w(path)
        residual = np.concatenate([constraints.values(point[:n]) - point[n:] for point in w])
        jacobians = stack_rows([constraints.jacobian(point[:n]).matrix for point in w])
        node = np.repeat(np.arange(len(path)), constraints.rows)
        if isinstance(jacobians, np.ndarray):
            full = (
                np.hstack([jacobians, -np.tile(np.eye(constraints.rows), (len(path), 1))])
                * speed[node]
            )
            unit = inverse_lengths((full**2).sum(axis=1))
            return residual * unit, full * unit[:, None]
        slacks = sp.vstack([-sp.eye_array(constraints.rows)] * len(path))
        matrix = sp.csr_array(sp.hstack([jacobians, slacks]))
        counts = np.diff(matrix.indptr)
        matrix.data *= speed[np.repeat(node, counts), matrix.indices]
        unit = inverse_lengths(matrix.power(2).sum(axis=1))
        return residual * unit, with_entries(matrix, matrix.data * np.repeat(unit, counts))


@functools.lru_cache(maxsize=32)
def _nodes_of_rows(count: int, rows: int) -> tuple[Indices, Mask]:
    """The node of each stacked row, as a number and as a mask."""
    node = np.repeat(np.arange(count), rows // count)
    return node, np.equal.outer(node, np.arange(count))


def _solve_coupled(normals: Matrix, kernel: Array, node: Indices, rhs: Array) -> Array:
    if not rhs.size:
        return rhs
    shift = _REGULARIZATION * kernel.diagonal()[node]
    if isinstance(normals, np.ndarray):
        coupled = (normals @ normals.T) * (
            kernel if node.size == len(kernel) else kernel[np.ix_(node, node)]
        )
        diagonal = coupled.reshape(-1)[:: node.size + 1]
        diagonal += np.where(diagonal == 0, shift, _REGULARIZATION * diagonal)
        return np.asarray(dgesv(coupled, rhs)[2])
    gram = sp.coo_array(normals @ normals.T)
    gram.data *= kernel[node[gram.row], node[gram.col]]
    return splu(sp.csc_array(gram + sp.diags_array(shift))).solve(rhs)


def _anderson(updates: Array, changes: Array) -> Array:
    """The mix of past iterates whose change is least."""
    if len(updates) == 1:
        return np.asarray(updates[0])
    mix = np.linalg.lstsq((changes[:-1] - changes[-1]).T, -changes[-1], rcond=1e-10)[0]
    return np.asarray(updates[-1] + mix @ (updates[:-1] - updates[-1]))
