"""Rebuild a graph with a new variable for each kink, and build the rows that bound those."""

import itertools
from dataclasses import replace

import numpy as np

from implicit_manifolds.common.arrays import Indices, Mask
from implicit_manifolds.graph.blocks import ConstantProduct
from implicit_manifolds.graph.function import Graph
from implicit_manifolds.graph.kinks import Kinks, reached
from implicit_manifolds.graph.operations import BY_UFUNC, LINEAR, PRODUCT
from implicit_manifolds.graph.schedule import Schedule, moved_arrays
from implicit_manifolds.graph.sweeps import ranges
from implicit_manifolds.graph.tape import Batch, BlockCall, Tape

# Up to this many multiplications, a product with a constant is written out, to keep rows sparse.
_LARGEST_PRODUCT = 5e6


def lifted_graph(schedule: Schedule, kinks: Kinks) -> Graph:
    """Return the graph's outputs, as functions of its variables and then of one for each kink."""
    tape, place = _copy(schedule, kinks, schedule.outputs, writes_out=schedule.outputs.size > 1)
    return Graph(tape, place[schedule.outputs])


def epigraph_rows(schedule: Schedule, kinks: Kinks) -> Graph:
    """Return the rows that must not be positive, of the same variables.

    A piece p of the kink t gives p - t. The norm of u gives |u|² / t - t, which is convex and
    whose gradient does not vanish at the tip.
    """
    tape, place = _copy(schedule, kinks, np.append(kinks.pieces, kinks.squares), writes_out=True)
    tops, first_norm = place[kinks.nodes], kinks.nodes.size - kinks.squares.size
    pieces, count = place[kinks.pieces], kinks.squares.size
    if count:
        inverses = tape.elementwise(BY_UFUNC[np.reciprocal].code, tops[first_norm:])
        ratios = tape.elementwise(PRODUCT, place[kinks.squares], inverses + np.arange(count))
        pieces = np.append(pieces, ratios + np.arange(count))
    operands = np.column_stack([pieces, np.append(tops[kinks.owners], tops[first_norm:])])
    weights = np.column_stack([np.append(kinks.factors, np.ones(count)), -np.ones(pieces.size)])
    first = tape.sums(np.full(pieces.size, 2), operands.ravel().astype(np.int32), weights.ravel())
    return Graph(tape, first + np.arange(pieces.size))


def _copy(
    schedule: Schedule, kinks: Kinks, wanted: Indices, *, writes_out: bool
) -> tuple[Tape, Indices]:
    """Return a tape of what the wanted nodes need, and the new number of each old node."""
    n, pattern, is_kept = schedule.variables, schedule.pattern, _needed(schedule, kinks, wanted)
    is_kept[: n + 1] = is_kept[kinks.nodes] = False
    kept, tape = np.flatnonzero(is_kept), Tape(n + kinks.nodes.size)
    tape.lift_limits()
    place = np.zeros(schedule.size, np.intp)
    place[np.concatenate([np.arange(n + 1), kinks.nodes, kept])] = np.arange(
        tape.variables + 1 + kept.size
    )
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
