"""Rebuild a graph with new variables in place of its kinks, and build the rows that tie those.

A maximum becomes a variable t, with p <= t for each piece p. The norm of u becomes (a² + |w|²) / 2,
with u = a w, whose least value is |u|. A cone would do too, but Newton's method crawls to its tip.
"""

import itertools
from dataclasses import replace

import numpy as np

from implicit_manifolds.common.arrays import Array, Indices, Mask
from implicit_manifolds.common.caching import cached_property
from implicit_manifolds.recorder.graph.blocks import ConstantProduct
from implicit_manifolds.recorder.graph.function import Graph
from implicit_manifolds.recorder.graph.kinks import Kinks, Parts, find_kinks
from implicit_manifolds.recorder.graph.operations import BY_UFUNC, LINEAR, PRODUCT
from implicit_manifolds.recorder.graph.schedule import Schedule, moved_arrays
from implicit_manifolds.recorder.graph.sweeps import ranges
from implicit_manifolds.recorder.graph.tape import Batch, BlockCall, Tape

# Up to this many multiplications, a product with a constant is written out, to keep rows sparse.
_LARGEST_PRODUCT = 5e6


class Epigraph:
    """The smooth graphs that replace one with kinks, where a lower kink is never worse.

    The new variables follow the old ones: a t for each maximum, an a for each norm, and the w of
    each norm. The new rows are p − t ≤ 0 for each piece, and then u − a w = 0 for each component.
    """

    def __init__(self, graph: Graph, kinks: Kinks) -> None:
        self.graph, self._kinks = graph, kinks
        #: The numbers of maxima and norms, and of their pieces and components.
        self.maxima, self.norms = kinks.maxima.size, kinks.norms.size
        self.pieces, self.components = kinks.pieces.nodes.size, kinks.components.nodes.size
        #: The constant piece of each maximum, or -inf.
        self.floors = kinks.floors
        #: The index of the norm to which each component belongs.
        self.norm_of_component = kinks.components.owners

    @classmethod
    def of(cls, graph: Graph, x: Array, signs: Array, is_nonnegative: Mask) -> "Epigraph | None":
        """Return the epigraph form, or None if no kink can be lifted. See `find_kinks`."""
        kinks = find_kinks(graph.at(x), signs, is_nonnegative)
        return None if kinks is None else cls(graph, kinks)

    @cached_property
    def outputs(self) -> Graph:
        """The graph's outputs, as functions of the old and the new variables."""
        return _lifted_outputs(self.graph.schedule, self._kinks)

    @cached_property
    def rows(self) -> Graph:
        """The new rows, as functions of the old and the new variables."""
        return _new_rows(self.graph.schedule, self._kinks)

    def gaps(self, x: Array) -> Array:
        """Return how far each piece and each floor lies below its maximum; and then the norms."""
        return self._kinks.gaps(self.graph.at(x))

    def heights(self, x: Array) -> Array:
        """Return the value of each maximum, and then of each norm."""
        return self.graph.at(x).nodes[self._kinks.nodes]

    def new_variables(self, x: Array, heights: Array) -> Array:
        """Return t, a and w that meet the norms' rows at x, where t and a² are the `heights`."""
        tops, scales = heights[: self.maxima], np.sqrt(heights[self.maxima :])
        owners, nodes, factors = self._kinks.components
        components = factors * self.graph.at(x).nodes[nodes]
        return np.concatenate([tops, scales, components / scales[owners]])

    def in_order_of(self, other: "Epigraph", x: Array) -> "Epigraph | None":
        """Return a copy with its rows in the order of `other`, or None if their layouts differ.

        Each maximum's pieces are matched by their heights at x, so that no two rows change places.
        """
        ours, theirs = self._kinks, other._kinks
        layouts = ((k.floors, k.pieces.owners, k.components.owners) for k in (ours, theirs))
        if not all(map(np.array_equal, *layouts)):
            return None
        our_ranking, their_ranking = (
            np.lexsort((epigraph.gaps(x)[: self.pieces], ours.pieces.owners))
            for epigraph in (self, other)
        )
        order = our_ranking[np.argsort(their_ranking)]
        pieces = Parts._make(field[order] for field in ours.pieces)
        return Epigraph(self.graph, replace(ours, pieces=pieces))


def _lifted_outputs(schedule: Schedule, kinks: Kinks) -> Graph:
    tape, place = _copy(schedule, kinks, schedule.outputs, writes_out=schedule.outputs.size > 1)
    return Graph(tape, place[schedule.outputs])


def _new_rows(schedule: Schedule, kinks: Kinks) -> Graph:
    """Return the graph of p − t for each piece, and then of u − a w for each component."""
    pieces, components = kinks.pieces, kinks.components
    wanted = np.append(pieces.nodes, components.nodes)
    tape, place = _copy(schedule, kinks, wanted, writes_out=True)
    tops, scales, entries = _new_variable_nodes(schedule, kinks)
    subtracted = tops[pieces.owners]
    if entries.size:
        products = tape.elementwise(PRODUCT, scales[components.owners], entries)
        subtracted = np.append(subtracted, products + np.arange(entries.size))
    operands = np.column_stack([place[wanted], subtracted]).astype(np.int32)
    weights = np.column_stack(
        [np.append(pieces.factors, components.factors), -np.ones(wanted.size)]
    )
    first = tape.sums(np.full(wanted.size, 2), operands.ravel(), weights.ravel())
    return Graph(tape, first + np.arange(wanted.size))


def _new_variable_nodes(schedule: Schedule, kinks: Kinks) -> list[Indices]:
    """Return the nodes of the new variables: each t, each a, and each entry of each w."""
    counts = np.cumsum([kinks.maxima.size, kinks.norms.size, kinks.components.nodes.size])
    return list(np.split(schedule.variables + 1 + np.arange(counts[-1]), counts[:-1]))


def _start_tape(schedule: Schedule, kinks: Kinks) -> tuple[Tape, Indices]:
    """Start a tape with all variables, and with (a² + |w|²) / 2 for each norm.

    Also return the new number of each old node that it holds so far.
    """
    n = schedule.variables
    tops, scales, entries = _new_variable_nodes(schedule, kinks)
    tape = Tape(n + tops.size + scales.size + entries.size)
    place = np.zeros(schedule.size, np.intp)
    tape.lift_limits()
    tape.operations = dict(schedule.operations)
    place[: n + 1] = np.arange(n + 1)
    place[kinks.maxima] = tops
    if scales.size:
        squares = tape.elementwise(BY_UFUNC[np.square].code, np.append(scales, entries))
        owners = np.append(np.arange(scales.size), kinks.components.owners)
        operands = (squares + np.argsort(owners, kind="stable")).astype(np.int32)
        first = tape.sums(np.bincount(owners), operands, np.full(owners.size, 0.5))
        place[kinks.norms] = first + np.arange(scales.size)
    return tape, place


def _copy(
    schedule: Schedule, kinks: Kinks, wanted: Indices, *, writes_out: bool
) -> tuple[Tape, Indices]:
    """Return a tape of what the wanted nodes need, and the new number of each old node."""
    pattern = schedule.pattern
    is_kept = _needed(schedule, kinks, wanted)
    is_kept[: schedule.variables + 1] = is_kept[kinks.nodes] = False
    kept = np.flatnonzero(is_kept)
    tape, place = _start_tape(schedule, kinks)
    place[kept] = len(tape.stages) + np.arange(kept.size)
    tape.stages.extend(schedule.stages[kept].tolist())
    calls = {call.outputs.start: call for call in schedule.blocks if is_kept[call.outputs.start]}
    is_first = (np.diff(schedule.codes[kept], prepend=-1) != 0) | np.isin(kept, list(calls))
    for start, stop in itertools.pairwise([*np.flatnonzero(is_first).tolist(), kept.size]):
        nodes = kept[start:stop]
        counts = (pattern.starts[nodes + 1] - pattern.starts[nodes]).astype(np.intp)
        taken = ranges(pattern.starts[nodes], counts)
        operands = place[pattern.columns[taken]].astype(np.int32)
        weights = schedule.weights[taken]
        batch = Batch(
            int(place[nodes[0]]), int(schedule.codes[nodes[0]]), counts, operands, weights
        )
        if (call := calls.get(int(nodes[0]))) is not None:
            sums = _written_out(call, place) if writes_out else None
            batch = sums or batch
            if sums is None:
                inputs = moved_arrays(call.operands, place)
                results = moved_arrays(call.results, place)
                tape.blocks.append(replace(call, operands=inputs, results=results))
        tape.batches.append(batch)
        tape.operands += batch.operands.size
    return tape, place


def _needed(schedule: Schedule, kinks: Kinks, wanted: Indices) -> Mask:
    """Mark the nodes that the wanted ones need, stopping at kinks. A block is needed whole."""
    is_needed = schedule.needed_by(wanted, schedule.pattern.without_rows(kinks.nodes))
    for call in schedule.blocks:
        is_needed[call.outputs] = is_needed[call.outputs].any()
    return is_needed


def _written_out(call: BlockCall, place: Indices) -> Batch | None:
    """Return a product C X as sums; None for another block, or if C is large or not dense."""
    if getattr(call.block, "func", None) is not ConstantProduct:
        return None
    matrix = call.block.args[0]  # type: ignore[attr-defined]
    nodes = call.operands[0].read(place)[0]  # type: ignore[arg-type]
    if not isinstance(matrix, np.ndarray) or matrix.size * nodes.shape[1] > _LARGEST_PRODUCT:
        return None
    operands, weights = np.broadcast_arrays(nodes.T.astype(np.int32), matrix[:, None])
    counts = np.full(len(matrix) * nodes.shape[1], len(nodes))
    return Batch(int(place[call.outputs.start]), LINEAR, counts, operands.ravel(), weights.ravel())
