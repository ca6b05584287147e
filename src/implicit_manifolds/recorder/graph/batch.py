"""A graph's values and Jacobians at many points at once. Arrays have the points on a last axis."""

import itertools
import math
from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from implicit_manifolds.common.arrays import Array, Indices, Mask
from implicit_manifolds.common.caching import cached_property
from implicit_manifolds.recorder.graph.function import Graph
from implicit_manifolds.recorder.graph.operations import PRODUCT, Operation
from implicit_manifolds.recorder.graph.schedule import Group, Sums

# Points are taken in groups whose adjoints have about this many numbers, which fit in the cache.
_NUMBERS = 300_000
_MULTIPLY = Operation(PRODUCT, np.multiply, (lambda y, a, b: b, lambda y, a, b: a))


class Linearized(NamedTuple):
    """Each has the points on its first axis. The graph holds at those that keep its guards."""

    values: Array
    jacobians: Array
    keeps_guards: Mask


class _Nonlinear(NamedTuple):
    """Nodes of one operation, none of which uses another."""

    operation: Operation
    nodes: slice
    operands: Sequence[Indices]
    #: For each operand, what adds an array with a row for each node to the adjoints.
    scatters: list[Callable[[Array, Array], None]]


class Batch:
    def __init__(self, graph: Graph) -> None:
        self._graph, self._schedule = graph, graph.schedule
        self._reversed_weights = graph.schedule.weights[::-1].copy()
        self._seeds = graph.schedule.outputs, np.arange(graph.rows)
        self._steps: list[slice | _Nonlinear] = []
        for step in [] if graph.schedule.blocks else graph.schedule.steps:
            if isinstance(step, Group) and isinstance(step.nodes, slice):
                self._steps.append(self._nonlinear(step.operation, step.nodes))
            elif isinstance(step, Sums):
                self._steps += self._split(step)

    def values(self, points: Array) -> Array:
        return self.at(points, has_jacobians=False).values

    def at(self, points: Array, *, has_jacobians: bool = True) -> Linearized:
        """Evaluate it at each row. Call it with NumPy's floating-point warnings off."""
        if self._schedule.blocks:  # their arrays are large already
            return self._one_by_one(points, has_jacobians=has_jacobians)
        width = max(
            _NUMBERS // (self._schedule.size * (self._graph.rows if has_jacobians else 1)), 1
        )
        if len(points) <= width:
            return self._together(points, has_jacobians=has_jacobians)
        firsts = range(0, len(points), width)
        parts = [self._together(points[i : i + width], has_jacobians=has_jacobians) for i in firsts]
        return Linearized(*map(np.concatenate, zip(*parts, strict=True)))

    @cached_property
    def switches(self) -> tuple[Indices, Indices, Indices]:
        """The nodes that are constant in pieces, and two nodes whose difference picks the piece."""
        schedule = self._schedule
        codes = [code for code, each in schedule.operations.items() if not any(each.first)]
        nodes = np.flatnonzero(np.isin(schedule.codes, codes))
        firsts, columns = schedule.pattern.starts[nodes], schedule.pattern.columns
        is_binary = schedule.pattern.starts[nodes + 1] - firsts > 1
        return nodes, columns[firsts], np.where(is_binary, columns[firsts + is_binary], 0)

    @cached_property
    def tables(self) -> list[tuple[int, Array]]:
        """For each look-up in a table, the node of its argument and the table's knots."""
        schedule = self._schedule
        arguments = schedule.pattern.columns, schedule.pattern.starts[:-1]
        return [
            (node, each.knots)
            for code, each in schedule.operations.items()
            if each.knots is not None
            for node in np.unique(arguments[0][arguments[1][schedule.codes == code]]).tolist()
        ]

    def nodes(self, points: Array) -> Array:
        """Return every node's value, with a column for each point."""
        schedule, (count, n) = self._schedule, points.shape
        if schedule.blocks:
            return np.column_stack([self._graph.at(each).nodes for each in points])
        nodes = np.zeros((schedule.size, count))
        nodes[0], nodes[1 : n + 1] = 1.0, points.T
        for step in self._steps:
            if isinstance(step, slice):
                schedule.pattern.add_rows(schedule.weights, nodes, nodes, step.start, step.stop)
            else:
                nodes[step.nodes] = step.operation.value(*[nodes[each] for each in step.operands])
        return nodes

    def _together(self, points: Array, *, has_jacobians: bool) -> Linearized:
        schedule, (count, n), nodes = self._schedule, points.shape, self.nodes(points)
        keeps = np.ones(count, bool)
        if schedule.guards.size:
            keeps = (schedule.outcomes == nodes[schedule.guards].T).all(axis=1)
        jacobians = self._jacobians(nodes) if has_jacobians else np.empty((count, 0, n))
        return Linearized(nodes[schedule.outputs].T, jacobians, keeps)

    def _jacobians(self, nodes: Array) -> Array:
        schedule, rows, (size, count) = self._schedule, self._graph.rows, nodes.shape
        seed = np.zeros((size, rows * count))
        adjoints = seed.reshape(size, rows, count)[::-1]
        adjoints[self._seeds] = 1.0
        for step in reversed(self._steps):
            if isinstance(step, slice):
                first, stop = size - step.stop, size - step.start
                schedule.pattern.backward(self._reversed_weights, seed, first, stop)
                continue
            at = [nodes[step.nodes], *(nodes[each] for each in step.operands)]
            for partial, scatter in zip(step.operation.first, step.scatters, strict=True):
                if partial is not None:
                    slopes = np.asarray(partial(*at), float)
                    if not math.isfinite(slopes.sum()):  # a branch not taken may hold anything
                        slopes = np.nan_to_num(slopes, posinf=1e100, neginf=-1e100)
                    scatter(adjoints, adjoints[step.nodes] * slopes[:, None])
        return np.ascontiguousarray(adjoints[1 : schedule.variables + 1].T)

    def _one_by_one(self, points: Array, *, has_jacobians: bool) -> Linearized:
        graph, parts = self._graph, []
        identity = np.eye(graph.rows)
        for point in map(graph.at, points):
            jacobian = (
                graph.pull(point, identity).T if has_jacobians else np.empty((0, point.x.size))
            )
            parts.append((point.values, jacobian, point.keeps_guards))
        return Linearized(*map(np.array, zip(*parts, strict=True)))

    def _split(self, step: Sums) -> list[slice | _Nonlinear]:
        """Cut a run of sums and products, wherever the kind changes or a product needs another."""
        schedule, own = self._schedule, np.arange(step.first, step.stop)
        is_product = schedule.codes[own] == PRODUCT
        edges, columns = [step.first], schedule.pattern.columns
        for node in own[1:][is_product[1:] | is_product[:-1]].tolist():
            is_same = schedule.codes[node] == schedule.codes[node - 1]
            if not is_same or columns[schedule.pattern.starts[node]] >= edges[-1]:
                edges.append(node)
        runs = [slice(*pair) for pair in itertools.pairwise([*edges, step.stop])]
        return [
            self._nonlinear(_MULTIPLY, r) if schedule.codes[r.start] == PRODUCT else r for r in runs
        ]

    def _nonlinear(self, operation: Operation, nodes: slice) -> _Nonlinear:
        pattern = self._schedule.pattern
        firsts = pattern.starts[nodes].astype(np.intp)
        operands = [
            pattern.columns[firsts + i].astype(np.intp) for i in range(len(operation.first))
        ]
        return _Nonlinear(operation, nodes, operands, list(map(_scatter, operands)))


def _scatter(targets: Indices) -> Callable[[Array, Array], None]:
    order = np.argsort(targets, kind="stable")
    is_first = np.diff(targets[order], prepend=-1) != 0
    firsts, distinct = np.flatnonzero(is_first), targets[order][is_first]

    is_run = (np.diff(targets) == 1).all()
    own = slice(int(targets[0]), int(targets[-1]) + 1) if is_run else targets

    def add(adjoints: Array, parts: Array) -> None:
        if firsts.size == targets.size:
            adjoints[own] += parts
        else:
            adjoints[distinct] += np.add.reduceat(parts[order], firsts)

    return add
