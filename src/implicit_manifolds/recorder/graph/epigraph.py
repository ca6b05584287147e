"""Rebuild a graph with new variables in place of its kinks, and build the rows that tie those.

A maximum becomes a variable t, with p <= t for each piece p. The norm of u becomes (a² + |w|²) / 2,
with u = a w, whose least value is |u|. A cone would do too, but Newton's method crawls to its tip.
"""

import itertools
from dataclasses import replace

import numpy as np

from implicit_manifolds.common.arrays import Indices, Mask
from implicit_manifolds.recorder.graph.blocks import ConstantProduct
from implicit_manifolds.recorder.graph.function import Graph
from implicit_manifolds.recorder.graph.kinks import Kinks, reached
from implicit_manifolds.recorder.graph.operations import BY_UFUNC, LINEAR, PRODUCT
from implicit_manifolds.recorder.graph.schedule import Schedule, moved_arrays
from implicit_manifolds.recorder.graph.sweeps import ranges
from implicit_manifolds.recorder.graph.tape import Batch, BlockCall, Tape

# Up to this many multiplications, a product with a constant is written out, to keep rows sparse.
_LARGEST_PRODUCT = 5e6


def lifted_graph(schedule: Schedule, kinks: Kinks) -> Graph:
    """Return the graph's outputs, as functions of its variables and then of the new ones."""
    tape, place = _copy(schedule, kinks, schedule.outputs, writes_out=schedule.outputs.size > 1)
    return Graph(tape, place[schedule.outputs])


def epigraph_rows(schedule: Schedule, kinks: Kinks) -> Graph:
    """Return p - t for each piece, and then u - a w for each component, of the same variables."""
    pieces, components = kinks.pieces, kinks.components
    wanted = np.append(pieces.nodes, components.nodes)
    (tape, place), (tops, scales, entries) = (
        _copy(schedule, kinks, wanted, writes_out=True),
        _added(schedule, kinks),
    )
    others = tops[pieces.owners]
    if entries.size:
        products = tape.elementwise(PRODUCT, scales[components.owners], entries)
        others = np.append(others, products + np.arange(entries.size))
    operands = np.column_stack([place[wanted], others]).astype(np.int32)
    weights = np.column_stack(
        [np.append(pieces.factors, components.factors), -np.ones(wanted.size)]
    )
    first = tape.sums(np.full(wanted.size, 2), operands.ravel(), weights.ravel())
    return Graph(tape, first + np.arange(wanted.size))


def _added(schedule: Schedule, kinks: Kinks) -> list[Indices]:
    """Return the nodes of the new variables: each t, each a, and each entry of each w."""
    counts = np.cumsum([kinks.maxima.size, kinks.norms.size, kinks.components.nodes.size])
    return list(np.split(schedule.variables + 1 + np.arange(counts[-1]), counts[:-1]))


def _begin(schedule: Schedule, kinks: Kinks) -> tuple[Tape, Indices]:
    """Return a tape with all variables and the kinks, and the numbers of old nodes on it."""
    n, (tops, scales, entries) = schedule.variables, _added(schedule, kinks)
    tape, place = Tape(n + tops.size + scales.size + entries.size), np.zeros(schedule.size, np.intp)
    tape.lift_limits()
    tape.operations = dict(schedule.operations)
    place[: n + 1], place[kinks.maxima] = np.arange(n + 1), tops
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
    pattern, is_kept = schedule.pattern, _needed(schedule, kinks, wanted)
    is_kept[: schedule.variables + 1] = is_kept[kinks.nodes] = False
    kept, (tape, place) = np.flatnonzero(is_kept), _begin(schedule, kinks)
    place[kept] = len(tape.stages) + np.arange(kept.size)
    tape.stages.extend(schedule.stages[kept].tolist())
    calls = {call.outputs.start: call for call in schedule.blocks if is_kept[call.outputs.start]}
    is_first = (np.diff(schedule.codes[kept], prepend=-1) != 0) | np.isin(kept, list(calls))
    for start, stop in itertools.pairwise([*np.flatnonzero(is_first).tolist(), kept.size]):
        own = kept[start:stop]
        counts = (pattern.starts[own + 1] - pattern.starts[own]).astype(np.intp)
        taken = ranges(pattern.starts[own], counts)
        operands, weights = place[pattern.columns[taken]].astype(np.int32), schedule.weights[taken]
        batch = Batch(int(place[own[0]]), int(schedule.codes[own[0]]), counts, operands, weights)
        if (call := calls.get(int(own[0]))) is not None:
            sums = _written_out(call, place) if writes_out else None
            batch = sums or batch
            if sums is None:
                arrays = (moved_arrays(each, place) for each in (call.operands, call.results))
                tape.blocks.append(replace(call, operands=next(arrays), results=next(arrays)))
        tape.batches.append(batch)
        tape.operands += batch.operands.size
    return tape, place


def _needed(schedule: Schedule, kinks: Kinks, wanted: Indices) -> Mask:
    pattern, is_kink = schedule.pattern, np.zeros(schedule.size, bool)
    is_kink[kinks.nodes] = True
    is_followed = ~is_kink[pattern.rows]
    tails, heads = [pattern.rows[is_followed]], [pattern.columns[is_followed]]
    for call in schedule.blocks:  # its first output stands for all of it
        outputs = np.r_[call.outputs]
        whole = np.concatenate([outputs, *(np.r_[each.nodes] for each in call.operands)])
        tails += [outputs, np.full(whole.size, outputs[0])]
        heads += [np.full(outputs.size, outputs[0]), whole]
    return reached(schedule.size, wanted, np.concatenate(tails), np.concatenate(heads))


def _written_out(call: BlockCall, place: Indices) -> Batch | None:
    """Return a product with a constant dense matrix as sums, if it is one and is not too large."""
    if getattr(call.block, "func", None) is not ConstantProduct:
        return None
    matrix, nodes = call.block.args[0], call.operands[0].read(place)[0]  # type: ignore[attr-defined, arg-type]
    if not isinstance(matrix, np.ndarray) or matrix.size * nodes.shape[1] > _LARGEST_PRODUCT:
        return None
    operands, weights = np.broadcast_arrays(nodes.T.astype(np.int32), matrix[:, None])
    counts = np.full(len(matrix) * nodes.shape[1], len(nodes))
    return Batch(int(place[call.outputs.start]), LINEAR, counts, operands.ravel(), weights.ravel())
