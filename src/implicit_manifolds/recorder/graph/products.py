"""Find out whether a graph is linear in products P = (M X)ᵀ X, however those were typed.

Its inner products show which variables form a column, and which columns form a matrix X. One of
them gives each matrix's metric M. Values at random points then confirm the guess, or refute it.
"""

from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple, cast

import numpy as np
import scipy.sparse as sp
from scipy.sparse.csgraph import connected_components

from implicit_manifolds.common.arrays import Array, Indices, Mask, Sparse, is_sparse, row_of_entries
from implicit_manifolds.linalg.jacobian import random_probes
from implicit_manifolds.linalg.product_rows import (
    IDENTICAL,
    Norms,
    ProductRows,
    Stack,
    are_identical,
    inner,
)
from implicit_manifolds.recorder.graph.blocks import Gram, Product
from implicit_manifolds.recorder.graph.evaluation import Evaluation
from implicit_manifolds.recorder.graph.operations import BY_UFUNC, LINEAR, PRODUCT
from implicit_manifolds.recorder.graph.schedule import Schedule
from implicit_manifolds.recorder.graph.sweeps import ranges, starts_of
from implicit_manifolds.recorder.graph.tape import ONE, NodeArray

_SQUARE, _ROOT = BY_UFUNC[np.square].code, BY_UFUNC[np.sqrt].code
# Sums of sums are followed this deep.
_DEPTH = 30
# An inner product at a random point may be this many times smaller than its terms.
_BY_CHANCE = 100
# The small space pays if it has no more than this many entries for each one that is used.
_ENTRIES_A_PRODUCT = 4


class _OtherFormError(Exception):
    """The graph is not linear in products of matrices."""


class _Products(NamedTuple):
    """The nodes of Uᵀ diag(weights) V, for stacks U and V of matrices."""

    left: Indices
    right: Indices
    results: Indices
    weights: Array


class _Entries(NamedTuple):
    """The inner products that the rows use: their nodes, their two columns, and their maker."""

    nodes: Indices
    left: Indices
    right: Indices
    #: The number of their `_Products`, and their flat index among its results.
    maker: Indices
    place: Indices


def product_rows(schedule: Schedule) -> ProductRows | None:
    """Return the outputs as K vec(P) + b, or None if they have another form."""
    try:
        with np.errstate(all="ignore"):
            return _Analysis(schedule).rows()
    except _OtherFormError:
        return None


def _require(condition: Any) -> None:
    if not condition:
        raise _OtherFormError


class _Analysis:
    """The search for the form K vec(P) + b. Each step raises _OtherFormError if it is absent."""

    def __init__(self, schedule: Schedule) -> None:
        self._schedule = schedule
        codes = schedule.codes
        _require(all(group.operation.code in (_SQUARE, _ROOT) for group in schedule.groups))
        self._linear_calls = [call for call in schedule.blocks if call.is_linear]
        # The square of a root stands for what is under the root, as in |z|².
        self._operand = operand = schedule.operand_pairs[0]
        undoes_root = (codes == _SQUARE) & (codes[operand] == _ROOT)
        self._meaning = np.arange(schedule.size)
        self._meaning[undoes_root] = operand[operand[undoes_root]]
        is_term = (codes == PRODUCT) | ((codes == _SQUARE) & ~undoes_root)
        self._products = [*_block_products(schedule), *_written_products(schedule, is_term)]
        _require(self._products)
        self._is_sum = codes == LINEAR
        for products in self._products:
            self._is_sum[products.results] = False

    def rows(self) -> ProductRows:
        schedule = self._schedule
        terms, norms = self._under_roots(self._expanded(schedule.outputs))
        entries = self._used_entries(terms)
        labels = self._labels()
        # Matrices may share a stack only if one dense metric, or none, serves them all.
        metrics = np.zeros(labels.size, np.intp)
        for number, call in enumerate(self._linear_calls, 1):
            metrics[labels[call.outputs]] = number
        layout = _layout(labels, schedule.variables, entries, metrics[labels[entries.left]])
        stacks = [
            self._stack(index, entries.maker[typical[0]], entries.place[typical])
            for index, typical in layout.stacks
        ]
        weights = terms @ self._in_small_space(entries.nodes, stacks, layout)
        weights.eliminate_zeros()
        offset = terms[:, [ONE]].toarray().ravel()
        rows = ProductRows(stacks, weights, offset, schedule.variables, norms)
        _require(rows.has_pseudoinverse)
        return rows

    def _under_roots(self, terms: Sparse) -> tuple[Sparse, Norms | None]:
        """If each row is s √q + b, return the terms of q, and s and b; else `terms` and None."""
        if not (is_root := self._schedule.codes[terms.indices] == _ROOT).any():
            return terms, None
        _require((is_root | (terms.indices == ONE)).all())
        _require(np.array_equal(row_of_entries(terms)[is_root], np.arange(terms.shape[0])))
        norms = Norms(terms.data[is_root], terms[:, [ONE]].toarray().ravel())
        return self._expanded(self._operand[terms.indices[is_root]]), norms

    def _in_small_space(self, nodes: Indices, stacks: list[Stack], layout: "_Layout") -> Sparse:
        """Return the matrix that takes vec(P) to the nodes of the inner products.

        Each is a multiple of its entry of P, and of the mirrored entry. The multiple holds the sign
        of a conjugate, and the scale that `_merged` has left out of the metric.
        """
        schedule, places = self._schedule, layout.places
        points = random_probes(schedule.variables)[:2]
        actual = np.array([Evaluation(schedule, x).nodes[nodes] for x in points])
        expected = np.array([_small_entries(stacks, x)[places] for x in points])
        factors = np.sum(actual * expected, axis=0) / np.sum(expected**2, axis=0)
        factors = np.where(np.abs(np.abs(factors) - 1) < IDENTICAL, np.sign(factors), factors)
        signs = np.concatenate(
            [np.full(s.small_shape, -1 if s.is_skew else 1) for s in stacks], None
        )
        is_zero = (signs[places] < 0) & (places == layout.mirrored)
        misses = np.abs(actual - factors * expected).max(axis=0)
        sizes = np.abs(actual).max(axis=0)
        _require((misses <= IDENTICAL * np.where(is_zero, sizes.max(), _BY_CHANCE * sizes)).all())
        factors[is_zero] = 0.0
        halves = np.concatenate([factors, factors * signs[places]]) / 2
        index = np.tile(nodes, 2), np.concatenate([places, layout.mirrored])
        return sp.csr_array((halves, index), shape=(schedule.size, signs.size))

    def _expanded(self, nodes: Indices) -> Sparse:
        """Return a row for each node, with its weights on the nodes that are no plain sums."""
        pattern, size = self._schedule.pattern, self._schedule.size
        rows, nodes, weights = np.arange(nodes.size), nodes.ravel(), np.ones(nodes.size)
        count = nodes.size
        done = []
        for _ in range(_DEPTH):
            nodes = self._meaning[nodes]
            is_sum = self._is_sum[nodes]
            done.append((weights[~is_sum], rows[~is_sum], nodes[~is_sum]))
            if not is_sum.any():
                weights, rows, nodes = map(np.concatenate, zip(*done, strict=True))
                terms = sp.csr_array((weights, (rows, nodes)), shape=(count, size))
                terms.eliminate_zeros()
                return terms
            rows, nodes, weights = rows[is_sum], nodes[is_sum], weights[is_sum]
            counts = pattern.starts[nodes + 1] - pattern.starts[nodes]
            _require(counts.sum() <= _DEPTH * pattern.columns.size)
            entries = ranges(pattern.starts[nodes], counts)
            rows, nodes = rows.repeat(counts), pattern.columns[entries]
            weights = weights.repeat(counts) * self._schedule.weights[entries]
        raise _OtherFormError

    def _used_entries(self, terms: Sparse) -> _Entries:
        """Return the inner products among the terms, which may hold nothing else but constants."""
        is_used = np.zeros(self._schedule.size, bool)
        is_used[terms.indices] = True
        is_used[ONE] = False
        parts = []
        for number, (left, right, results, _) in enumerate(self._products):
            place = np.flatnonzero(is_used[results])
            stack, row, column = np.unravel_index(place, results.shape)
            firsts = left[stack, 0, row], right[stack, 0, column]
            parts.append((results.ravel()[place], *firsts, np.full(place.size, number), place))
        entries = _Entries(*map(np.concatenate, zip(*parts, strict=True)))
        _require(0 < entries.nodes.size == np.count_nonzero(is_used))
        return entries

    def _labels(self) -> Indices:
        """Label each node by its column of X. A sum has the label of all its terms."""
        schedule, pattern = self._schedule, self._schedule.pattern
        operands = [side for products in self._products for side in products[:2]]
        links = [(side, np.broadcast_to(side[:, :1], side.shape)) for side in operands]
        for call in self._linear_calls:
            both = np.concatenate([_nodes(call.operands[0]), _nodes(call.results[0])])
            links.append((both, np.broadcast_to(both[:1], both.shape)))
        is_below = schedule.needed_by(np.concatenate(operands, None), pattern) & self._is_sum
        is_link = is_below[pattern.rows] & (pattern.columns != ONE) & (schedule.weights != 0)
        links.append((pattern.rows[is_link], pattern.columns[is_link]))
        ends, other_ends = (np.concatenate(parts, None) for parts in zip(*links, strict=True))
        return _components(ends, other_ends, schedule.size)

    def _stack(self, index: Indices, maker: int, places: Indices) -> Stack:
        """Return the stack of matrices x[index], with M read from one inner product of each."""
        left, right, results, weights = self._products[maker]
        stack, row, column = np.unravel_index(places, results.shape)
        diagonal = sp.diags_array(np.broadcast_to(weights, left.shape[:2])[stack].ravel())
        variable_nodes = index + 1  # they follow the node ONE
        ahead = self._factors(right[stack, :, column], variable_nodes)
        behind = [factor.T for factor in self._factors(left[stack, :, row], variable_nodes)[::-1]]
        metric = _merged([*ahead, sp.csr_array(diagonal), *behind])
        probes = random_probes(index.shape[0] * index.shape[1])[:2].T.reshape(*index.shape[:2], 2)
        product = inner(Stack(index, metric).times_metric(probes), probes)
        is_skew = not are_identical(product.ravel(), product.mT.ravel())
        _require(not is_skew or are_identical(product.ravel(), -product.mT.ravel()))
        return Stack(index, metric, is_skew=is_skew)

    def _factors(self, nodes: Indices, variable_nodes: Indices) -> list[Any]:
        """Return the linear maps, in order, that take a column of each matrix to an operand.

        `nodes` has one operand for each matrix, in a row. If those are sums of the results of a
        dense product C Z, the maps are those that lead to Z, then C, and then the sums.
        """
        terms = self._expanded(nodes)
        last = terms.indices.max(initial=ONE)
        calls = [c for c in self._linear_calls if c.outputs.start <= last < c.outputs.stop]
        if not calls:
            return [_on_long_side(terms, variable_nodes)]
        call = calls[0]
        firsts = terms.indptr[:: nodes.shape[1]]  # each operand's first term
        _require((np.diff(firsts) > 0).all())
        operand, result = _nodes(call.operands[0]).T, _nodes(call.results[0]).T
        # The results are numbered row by row, so a remainder gives the column of C Z.
        columns = (terms.indices[firsts[:-1]] - call.outputs.start) % len(result)
        earlier = self._factors(operand[columns], variable_nodes)
        matrix = cast(Any, call.block).args[0]
        return [*earlier, matrix, _on_long_side(terms, result[columns, :, None])]


def _block_products(schedule: Schedule) -> list[_Products]:
    """Return the products of whole matrices. Those of one shape are one stack."""
    alike: dict[Any, list[list[Indices]]] = {}
    for call in schedule.blocks:
        if call.block in (Gram, Product) and schedule.is_live[call.outputs].any():
            right = _nodes(call.operands[-1])
            left = right if call.block is Gram else _nodes(call.operands[0]).mT
            stacks = [e.reshape(-1, *e.shape[-2:]) for e in (left, right, _nodes(call.results[0]))]
            alike.setdefault((left.shape, right.shape), []).append(stacks)
    joined = (map(np.concatenate, zip(*calls, strict=True)) for calls in alike.values())
    return [_Products(left, right, results, np.ones(1)) for left, right, results in joined]


def _written_products(schedule: Schedule, is_term: Mask) -> Iterator[_Products]:
    """Yield the sums of nothing but products of two numbers, by their length."""
    pattern = schedule.pattern
    firsts, seconds = schedule.operand_pairs
    counts = np.diff(pattern.starts)
    terms = np.bincount(pattern.rows[is_term[pattern.columns]], minlength=schedule.size)
    is_inner = schedule.is_live & (schedule.codes == LINEAR) & (terms == counts) & (counts > 0)
    for length in np.unique(counts[is_inner]):
        results = np.flatnonzero(is_inner & (counts == length))
        entries = pattern.starts[results, None] + np.arange(length)
        nodes = pattern.columns[entries][:, :, None]
        right = np.where(schedule.codes[nodes] == PRODUCT, seconds[nodes], firsts[nodes])
        yield _Products(firsts[nodes], right, results[:, None, None], schedule.weights[entries])


class _Layout(NamedTuple):
    """How the variables form stacks of matrices, and where the inner products lie in P."""

    #: The variables of each stack, and for each of its matrices the number of an inner product.
    stacks: Sequence[tuple[Indices, Indices]]
    #: Where each inner product lies in vec(P), and in vec(Pᵀ).
    places: Indices
    mirrored: Indices


def _layout(labels: Indices, variables: int, entries: _Entries, metrics: Indices) -> _Layout:
    """Gather the columns that meet in inner products into matrices, and those alike into stacks.

    Say that x₀ x₂ + x₁ x₃ and x₄² + x₅² are used. The columns are then (0, 1), (2, 3) and (4, 5).
    The first two form a matrix, and the third another. Their widths differ, so each is a stack.
    """
    # The two columns of each inner product, and the variables of each column.
    used, ends = np.unique(labels[np.stack([entries.left, entries.right])], return_inverse=True)
    left, right = ends.reshape(2, -1)
    column_of_label = np.full(labels.size, used.size)
    column_of_label[used] = np.arange(used.size)
    column_of_variable = column_of_label[labels[1 : variables + 1]]
    by_column = np.argsort(column_of_variable, kind="stable")
    heights = np.bincount(column_of_variable, minlength=used.size)[: used.size]
    _require(heights.all() and np.array_equal(heights[left], heights[right]))

    # The matrix of each column, its position in that, and one inner product of each matrix.
    matrix_of_column = _components(left, right, used.size)
    by_matrix = np.argsort(matrix_of_column, kind="stable")
    widths = np.bincount(matrix_of_column)
    first_columns = starts_of(widths)[:-1]
    matrix = matrix_of_column[left]
    position = np.argsort(by_matrix) - first_columns[matrix_of_column]
    typical = np.unique(matrix, return_index=True)[1]

    # The stacks, and where each matrix's P begins in vec(P).
    kinds = heights[left[typical]], widths, entries.maker[typical], metrics[typical]
    kind_of_matrix = np.ravel_multi_index(kinds, [trait.max() + 1 for trait in kinds])
    stacks, first_entries, size = [], np.zeros(widths.size, np.intp), 0
    for kind in np.unique(kind_of_matrix):
        members = np.flatnonzero(kind_of_matrix == kind)
        height, width = kinds[0][members[0]], widths[members[0]]
        columns = by_matrix[first_columns[members, None, None] + np.arange(width)]
        index = by_column[starts_of(heights)[columns] + np.arange(height)[:, None]]
        stacks.append((index, typical[members]))
        first_entries[members] = size + width**2 * np.arange(members.size)
        size += width**2 * members.size
    _require(size <= _ENTRIES_A_PRODUCT * left.size)
    first, width = first_entries[matrix], widths[matrix]
    row, column = position[left], position[right]
    return _Layout(stacks, first + width * row + column, first + width * column + row)


def _components(ends: Indices, other_ends: Indices, size: int) -> Indices:
    """Label the connected parts of a graph, in the order of their first nodes."""
    links = sp.coo_array((np.ones(ends.size, bool), (ends, other_ends)), shape=(size, size))
    return np.asarray(connected_components(links, directed=False)[1])


def _nodes(array: NodeArray) -> Indices:
    """Return the numbers of an array's nodes, in its shape."""
    nodes = np.arange(array.nodes.start, array.nodes.stop, dtype=np.int32)
    return nodes.reshape(array.shape).transpose(array.axes)


def _small_entries(stacks: list[Stack], x: Array) -> Array:
    """Return vec(P) at x."""
    return np.concatenate([inner(s.times_metric(s.read(x)), s.read(x)) for s in stacks], None)


def _merged(factors: list[Any]) -> list[Any]:
    """Multiply sparse neighbours, and leave out multiples of the identity."""
    merged: list[Any] = []
    for factor in factors:
        if merged and is_sparse(factor) and is_sparse(merged[-1]):
            merged[-1] = sp.csr_array(factor @ merged[-1])
        else:
            merged.append(factor)
    return [factor for factor in merged if not _is_multiple_of_identity(factor)]


def _is_multiple_of_identity(factor: Any) -> bool:
    if not (is_sparse(factor) and factor.nnz == factor.shape[0] == factor.shape[1]):
        return False
    return bool((factor.diagonal() == factor.data[0]).all())


def _on_long_side(terms: Sparse, index: Indices) -> Sparse:
    """Return `terms` with one column for each row of each matrix in the stack of nodes `index`."""
    count, length, _ = index.shape
    position = np.full(terms.shape[1], -1)
    position[index] = np.arange(count * length).reshape(count, length, 1)
    _require((position[terms.indices] >= 0).all())
    entries = terms.data, (row_of_entries(terms), position[terms.indices])
    return sp.csr_array(entries, shape=(terms.shape[0], count * length))
