"""Sparse Jacobians and Hessians of a graph, through patterns that are worked out once.

A node with one user is folded into it, so that a long sum is one row and not a triangle. The nodes
that remain get their sparse gradients G, each from those before it. The Jacobian is some rows of G,
and the Hessian is Gᵀ D G, where D holds the local second derivatives.
"""

import numpy as np
import scipy.sparse as sp

from implicit_manifolds.common.arrays import Array, Indices, Mask, Sparse, with_entries
from implicit_manifolds.recorder.graph.schedule import Schedule
from implicit_manifolds.recorder.graph.sweeps import Pattern, ranges, starts_of

# A recursion deeper than this has full rows.
_MAX_DEPTH = 200


class TooDenseError(Exception):
    """Filling a pattern would take more work than its budget."""


class Gradients:
    """The pattern of G. Raises TooDenseError if filling it takes over `budget` multiplications."""

    def __init__(self, schedule: Schedule, budget: float) -> None:
        self._nodes = pattern = schedule.pattern
        self.variables = n = schedule.variables
        varying = schedule.is_varying
        is_kept = _kept(schedule)
        self._is_folded: Mask = varying & ~is_kept[pattern.columns]
        self._seed = is_kept.astype(float)
        # A folded node has one path up, so a sweep carries down the number of the node at its top.
        tops = pattern.solve_transposed(
            self._is_folded.astype(float), self._seed * np.arange(schedule.size)
        ).astype(np.intp)
        edges = np.flatnonzero(varying & ~self._is_folded)
        #: Where each node's row of G starts among the entries, and its length.
        self.firsts, self.counts = np.zeros((2, schedule.size), np.intp)
        self.firsts[1 : n + 1], self.counts[1 : n + 1] = np.arange(n), 1
        self.columns: Indices = np.arange(n)
        used, starts, sources = self._expand(
            tops[pattern.rows[edges]], pattern.columns[edges], budget
        )
        self._edges, self._used = edges, used
        self._users = pattern.rows[edges].astype(np.intp)
        self._terms = Pattern(starts, sources)
        self._outputs = ranges(self.firsts[schedule.outputs], self.counts[schedule.outputs])
        self._jacobian = _matrix(self.counts[schedule.outputs], self.columns[self._outputs], n)

    def entries(self, partials: Array) -> Array:
        """Return the entries of G, from the partials L at a point."""
        paths = self._nodes.solve_transposed(partials * self._is_folded, self._seed)
        weights = paths[self._users] * partials[self._edges]
        entries = np.zeros(self.columns.size)
        entries[: self.variables] = 1.0
        self._terms.add_rows(weights[self._used], entries, entries, 0, entries.size)
        return entries

    def jacobian(self, entries: Array) -> Sparse:
        """Return the outputs' rows of G."""
        return with_entries(self._jacobian, entries[self._outputs])

    def _expand(
        self, users: Indices, operands: Indices, budget: float
    ) -> tuple[Indices, Indices, Indices]:
        """Work out the pattern of G, each row after the rows of its operands.

        An entry of G is a sum of terms, each the weight of an edge times an earlier entry. Return
        the edge of each term, where each entry's terms start, and the earlier entry of each term.
        """
        n, done = self.variables, 0
        waiting = np.arange(users.size)
        edges: list[Indices] = [waiting[:0]]
        sources = edges.copy()
        starts: list[Indices] = [np.zeros(n, np.intp)]
        is_waiting, is_blocked = np.zeros((2, self.counts.size), dtype=bool)
        for _ in range(_MAX_DEPTH):
            if not waiting.size:
                return (
                    np.concatenate(edges),
                    np.concatenate([*starts, [done]]),
                    np.concatenate(sources),
                )
            rows = users[waiting]
            is_waiting[rows] = True
            is_blocked[rows[is_waiting[operands[waiting]]]] = True
            is_ready = ~is_blocked[rows]
            is_waiting[rows] = is_blocked[rows] = False
            ready, waiting = waiting[is_ready], waiting[~is_ready]
            counts = self.counts[operands[ready]]
            if done + counts.sum() > budget:
                break
            source = ranges(self.firsts[operands[ready]], counts)
            edge = np.repeat(ready, counts)
            order, heads, keys = _sorted_runs(users[edge] * n + self.columns[source])
            self._append(*np.divmod(keys, n))
            edges.append(edge[order])
            sources.append(source[order])
            starts.append(done + heads)
            done += order.size
        raise TooDenseError

    def _append(self, rows: Indices, columns: Indices) -> None:
        """Add entries, sorted by row, to the pattern of G."""
        heads = np.flatnonzero(np.diff(rows, prepend=-1))
        self.firsts[rows[heads]] = self.columns.size + heads
        self.counts[rows[heads]] = np.diff(heads, append=rows.size)
        self.columns = np.concatenate([self.columns, columns])


class HessianPattern:
    """The pattern of Gᵀ D G, where entry k of D lies in row `left[k]` and column `right[k]`."""

    def __init__(self, gradients: Gradients, left: Indices, right: Indices, budget: float) -> None:
        n, firsts, counts = gradients.variables, gradients.firsts, gradients.counts
        if counts[left].astype(float) @ counts[right] > budget:
            raise TooDenseError
        term = np.repeat(np.arange(left.size), counts[left])
        widths = counts[right[term]]
        first = np.repeat(ranges(firsts[left], counts[left]), widths)
        second = ranges(firsts[right[term]], widths)
        term = np.repeat(term, widths)
        order, heads, keys = _sorted_runs(gradients.columns[first] * n + gradients.columns[second])
        self._term, self._first = term[order], first[order]
        self._sums = Pattern(np.append(heads, order.size), second[order])
        rows, columns = np.divmod(keys, n)
        self.is_diagonal = bool((rows == columns).all())
        self._matrix = _matrix(np.bincount(rows, minlength=n), columns, n)

    def matrix(self, gradient_entries: Array, seconds: Array) -> Sparse:
        """Return Gᵀ D G, from the entries of G and of D."""
        data = np.zeros(self._sums.size)
        weights = seconds[self._term]
        weights *= gradient_entries[self._first]
        self._sums.add_rows(weights, gradient_entries, data, 0, data.size)
        return with_entries(self._matrix, data)


def _kept(schedule: Schedule) -> Mask:
    """Mark the nodes that get a row of G.

    Those are the variables, the outputs, the operands in D, and all that have not exactly one user.
    """
    users = np.bincount(schedule.pattern.columns[schedule.is_varying], minlength=schedule.size)
    is_kept: Mask = users != 1
    is_kept[: schedule.variables + 1] = is_kept[schedule.outputs] = True
    for term in schedule.curvatures:
        is_kept[term.left] = is_kept[term.right] = True
    return is_kept


def _sorted_runs(keys: Indices) -> tuple[Indices, Indices, Indices]:
    """Return the order that sorts the keys, where each run of equal keys starts, and its key."""
    order = np.argsort(keys, kind="stable")
    keys = keys[order]
    heads = np.flatnonzero(np.diff(keys, prepend=-1))
    return order, heads, keys[heads]


def _matrix(counts: Indices, columns: Indices, width: int) -> Sparse:
    """Return a CSR matrix of stored zeros, with these counts of entries in its rows."""
    index = (columns.astype(np.int32), starts_of(counts).astype(np.int32))
    return sp.csr_array((np.zeros(columns.size), *index), shape=(counts.size, width))
