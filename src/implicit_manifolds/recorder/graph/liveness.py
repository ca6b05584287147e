"""Find the matrix products of which a function needs only a few entries, as of a diagonal."""

import numpy as np

from implicit_manifolds.common.arrays import Mask
from implicit_manifolds.recorder.graph.operations import BLOCK, LINEAR
from implicit_manifolds.recorder.graph.tape import BlockCall, Tape

# A product is looked at if it has this many entries, and more than its operands together.
_LARGE = 10_000
# Its entries are better taken one by one if no more than this share of them is needed.
_FEW = 1 / 16


def needed_entries(tape: Tape, outputs: slice) -> dict[int, Mask]:
    """Return which entries are needed of each large, little used product, by its number."""
    large = [call for call in tape.blocks if _is_large_product(call)]
    if not large:
        return {}
    is_live = _live_nodes(tape, outputs)
    masks = {call.product: is_live[call.outputs] for call in large}
    return {number: mask for number, mask in masks.items() if mask.mean() <= _FEW}


def _is_large_product(call: BlockCall) -> bool:
    size = call.outputs.stop - call.outputs.start
    read = sum(operand.nodes.stop - operand.nodes.start for operand in call.operands)
    return call.product > 0 and size > max(_LARGE, read)


def _live_nodes(tape: Tape, outputs: slice) -> Mask:
    """Mark the nodes on which the outputs may depend, and every operand of a scalar node."""
    is_live = np.zeros(len(tape.stages), bool)
    is_live[outputs] = True
    is_live[np.array([*tape.guards, *tape.singles[2::6], *tape.singles[3::6]], int)] = True
    calls = {call.outputs.start: call for call in tape.blocks}
    for batch in reversed(tape.batches):
        is_needed = is_live[batch.first : batch.first + batch.counts.size]
        if not is_needed.any():
            continue
        if batch.code == BLOCK:
            for operand in calls[batch.first].operands:
                is_live[operand.nodes] = True
            continue
        is_running_sum = batch.operands.max(initial=0) >= batch.first
        is_read = np.repeat(is_needed | is_running_sum, batch.counts)
        if batch.code == LINEAR:
            is_read &= batch.weights != 0
        is_live[batch.operands[is_read]] = True
    return is_live
