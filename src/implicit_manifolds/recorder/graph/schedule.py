"""A tape's nodes, sorted by stage and operation so that alike ones run as one array operation."""

import copy
from collections.abc import Sequence
from dataclasses import dataclass, replace
from itertools import pairwise

import numpy as np

from implicit_manifolds.common.arrays import Array, Indices, Mask
from implicit_manifolds.common.caching import cached_property
from implicit_manifolds.recorder.graph.operations import (
    ABSOLUTE,
    BLOCK,
    INPUT,
    LINEAR,
    MULTIPLY,
    OPERATIONS,
    PRODUCT,
    Operation,
)
from implicit_manifolds.recorder.graph.sweeps import Pattern, ranges, starts_of
from implicit_manifolds.recorder.graph.tape import ONE, BlockCall, NodeArray, Tape

Index = Indices | slice

# Within a stage, sums and products come after every operation.
_LAST = 127
# So many schedules are cached, because a callback is recorded again at each iterate.
_MOST_REMEMBERED = 64
# A tape with more nodes and operands than this is not cached.
_LARGEST_REMEMBERED = 5000
_remembered: dict[tuple[object, ...], "Schedule"] = {}


@dataclass(frozen=True)
class Group:
    """Nodes of one operation, with the nodes and the entries of each of their operands."""

    operation: Operation
    nodes: Index
    operands: list[Index]
    entries: list[Index]


@dataclass(frozen=True)
class Sums:
    """A run of sums and products. A product's `entries` take the values of its `factors`."""

    first: int
    stop: int
    entries: Index | None
    factors: Index


@dataclass(frozen=True)
class Curvature:
    """The local second derivatives of some nodes, in the operands `left` and `right`."""

    group: Group | None
    pair: tuple[int, int]
    nodes: Indices
    left: Indices
    right: Indices
    #: Where they lie among those of all nodes.
    places: slice


class Schedule:
    """A tape's nodes in sorted order, and the `steps` that evaluate them.

    `pattern` is the pattern of the partials L: a row for each node, and an entry for each operand.
    """

    def __init__(self, tape: Tape, outputs: Indices, singles: Array) -> None:
        self.variables, self.size = tape.variables, len(tape.stages)
        self.operations = OPERATIONS | {op.code: op for op in tape.operations.values()}
        codes, counts, firsts, operands = _by_node(tape, singles)
        ranks = np.where((codes == LINEAR) | (codes == PRODUCT), _LAST, codes)
        keys = np.frombuffer(tape.stages, np.intc) * (_LAST + 1) + ranks
        order = np.argsort(keys.astype(np.int16) if keys.max() < 2**15 else keys, kind="stable")
        place = np.empty(self.size, np.int32)
        place[order] = np.arange(self.size, dtype=np.int32)
        counts = counts[order]
        taken = ranges(firsts[order], counts)
        self.pattern = Pattern(starts_of(counts), place[operands[taken]])
        self.codes = codes[order]
        self._taken = taken
        self.weights = _weights(tape, singles)[taken]
        self.outputs: Indices = place[outputs].astype(np.intp)
        self.guards: Indices = place[np.array(tape.guards, np.intp)].astype(np.intp)
        self.outcomes = np.array(tape.outcomes, float)
        moved = (
            replace(
                call,
                operands=moved_arrays(call.operands, place),
                results=moved_arrays(call.results, place),
            )
            for call in tape.blocks
        )
        self.blocks = sorted(moved, key=lambda call: call.outputs.start)
        self.products = np.flatnonzero(self.codes == PRODUCT)
        self._keys = keys[order]
        #: The sorted number of each node of the tape.
        self.places = place
        self.steps = self._steps(self._keys)

    def reweighted(self, tape: Tape, singles: Array) -> "Schedule":
        """Return the schedule of a tape that differs from this one's in its constants alone."""
        # The copies share what is worked out now.
        _ = self.product_parts, self.second_terms, self.pattern.reversed, self.error_growth
        _ = self.curved, self.absolutes, self.is_smooth, self.operand_pairs, self.pattern.rows
        schedule = copy.copy(self)
        schedule.weights = _weights(tape, singles)[self._taken]
        vars(schedule).pop("is_varying", None)
        schedule.outcomes = np.array(tape.outcomes, float)
        return schedule

    @property
    def stages(self) -> Indices:
        return np.asarray(self._keys // (_LAST + 1))

    def depends_on(self, nodes: list[int]) -> bool:
        """Say whether an output depends on any of these nodes of the tape."""
        return bool(nodes) and bool(self.is_live[self.places[nodes]].any())

    @cached_property
    def is_live(self) -> Mask:
        """Whether an output depends on each node."""
        return self.needed_by(self.outputs, self.pattern)

    def needed_by(self, nodes: Indices, pattern: Pattern) -> Mask:
        """Return the nodes on which these depend, through the entries of a `pattern`."""
        vector, done = np.zeros(self.size), 0
        paths = vector[::-1]
        entries = np.ones(pattern.columns.size)
        paths[nodes] = 1.0
        for call in reversed(self.blocks):
            stop = self.size - call.outputs.stop
            pattern.backward(entries, vector, done, stop)
            done = stop
            for operand in call.operands:
                paths[operand.nodes] += paths[call.outputs].any()
        pattern.backward(entries, vector, done, self.size)
        return paths > 0

    @cached_property
    def error_growth(self) -> Array:
        """√k for each node of k terms: the factor by which the rounding of a long sum grows."""
        return np.sqrt(np.maximum(np.diff(self.pattern.starts), 1))

    @cached_property
    def batch_steps(self) -> list[Group | Sums | BlockCall]:
        """The steps for many points, at which a product's factor is no longer one weight."""
        return [
            part
            for step in self.steps
            for part in (self._split(step) if isinstance(step, Sums) else [step])
        ]

    @cached_property
    def switches(self) -> tuple[Indices, Indices, Indices]:
        """The piecewise constant nodes, such as a < b, and their operands a and b.

        The difference a − b picks the piece. Where there is only one operand, b is the node ONE.
        """
        codes = [code for code, op in self.operations.items() if not any(op.first)]
        nodes = np.flatnonzero(np.isin(self.codes, codes))
        firsts, columns = self.pattern.starts[nodes], self.pattern.columns
        is_binary = self.pattern.starts[nodes + 1] - firsts > 1
        return nodes, columns[firsts], np.where(is_binary, columns[firsts + is_binary], ONE)

    @cached_property
    def tables(self) -> list[tuple[int, Array]]:
        """For each look-up in a table, the node of its argument and the table's knots."""
        firsts, columns = self.pattern.starts[:-1], self.pattern.columns
        return [
            (node, op.knots)
            for code, op in self.operations.items()
            if op.knots is not None
            for node in np.unique(columns[firsts[self.codes == code]]).tolist()
        ]

    @cached_property
    def groups(self) -> list[Group]:
        """The live nodes of each operation, of whatever stage."""
        codes = np.where(self.is_live, self.codes, INPUT)
        present = np.flatnonzero(np.bincount(codes))
        return [
            self._group(self.operations[code], np.flatnonzero(codes == code))
            for code in present[present > BLOCK].tolist()
        ]

    @cached_property
    def product_parts(self) -> tuple[Index, Index]:
        """For each product a · b, the entry of ∂/∂b and the node a, whose value it takes."""
        firsts = self.pattern.starts[self.products].astype(np.intp)
        return _compact(firsts + 1), _compact(self.pattern.columns[firsts])

    @cached_property
    def curvatures(self) -> list[Curvature]:
        """The second partials of all live nodes. The products come first, with no group."""
        all_nodes, columns = np.arange(self.size), self.pattern.columns
        products = self.products[self.is_live[self.products]]
        firsts = self.pattern.starts[products]
        stop = products.size
        terms = [
            Curvature(None, (0, 1), products, columns[firsts], columns[firsts + 1], slice(stop))
        ]
        for group in self.groups:
            nodes, *operands = (all_nodes[index] for index in (group.nodes, *group.operands))
            for pair in group.operation.second:
                places = slice(stop, stop + nodes.size)
                stop += nodes.size
                left, right = operands[pair[0]], operands[pair[1]]
                terms.append(Curvature(group, pair, nodes, left, right, places))
        return [term for term in terms if term.nodes.size]

    @cached_property
    def curved(self) -> Indices:
        """The nodes of all `curvatures`, one after another."""
        return np.concatenate([np.zeros(0, np.intp), *(term.nodes for term in self.curvatures)])

    @cached_property
    def is_smooth(self) -> bool:
        """Whether the slopes of all operations are continuous."""
        return all(group.operation.is_smooth for group in self.groups)

    @cached_property
    def operand_pairs(self) -> tuple[Indices, Indices]:
        """The first and the second operand of each node; arbitrary where it has fewer."""
        columns, firsts = np.append(self.pattern.columns, [ONE, ONE]), self.pattern.starts[:-1]
        return columns[firsts], columns[firsts + 1]

    @cached_property
    def absolutes(self) -> Indices:
        """The live nodes that are an absolute value."""
        return np.flatnonzero(self.is_live & (self.codes == ABSOLUTE.code))

    @cached_property
    def second_terms(self) -> tuple[Indices, Indices, Indices]:
        """For each entry of the local Hessians D: its second partial, its row and its column."""
        none = np.zeros(0, np.intp)
        parts: list[tuple[Indices, Indices, Indices]] = [(none, none, none)]
        first = 0
        for term in self.curvatures:
            places = np.arange(first, first + term.nodes.size)
            first += term.nodes.size
            parts.append((places, term.left, term.right))
            if term.pair[0] != term.pair[1]:
                parts.append((places, term.right, term.left))
        which, rows, columns = map(np.concatenate, zip(*parts, strict=True))
        return which, rows, columns

    @cached_property
    def curved_nodes(self) -> int:
        """The number of leading nodes whose tangents a Hessian product needs."""
        read = [o.nodes.stop for call in self.blocks if not call.is_linear for o in call.operands]
        return max([int(self.second_terms[2].max(initial=0)) + 1, *read])

    @cached_property
    def is_varying(self) -> Mask:
        """The entries whose partial derivatives can matter."""
        pattern = self.pattern
        is_varying: Mask = (self.weights != 0) | (self.codes == PRODUCT)[pattern.rows]
        for group in self.groups:
            for partial, entries in zip(group.operation.first, group.entries, strict=True):
                is_varying[entries] = partial is not None
        is_varying &= self.is_live[pattern.rows] & (pattern.columns != ONE)
        return is_varying

    def _steps(self, keys: Indices) -> list[Group | Sums | BlockCall]:
        """Return a step for each run of equal keys, and one for each block."""
        edges = [*(np.flatnonzero(np.diff(keys)) + 1).tolist(), self.size]
        calls = self.blocks[::-1]
        steps: list[Group | Sums | BlockCall] = []
        entries = self.pattern.starts[self.products].astype(np.intp)
        factors = self.pattern.columns[entries + 1].astype(np.intp)
        counted = pairwise(np.searchsorted(self.products, edges).tolist())
        for (first, stop), (low, high) in zip(pairwise(edges), counted, strict=True):
            if (code := int(self.codes[first])) == BLOCK:
                while calls and calls[-1].outputs.start < stop:
                    steps.append(calls.pop())
            elif code in self.operations:
                steps.append(self._group(self.operations[code], slice(first, stop)))
            else:
                product_entries = _compact(entries[low:high]) if high > low else None
                steps.append(Sums(first, stop, product_entries, _compact(factors[low:high])))
        return steps

    def _split(self, step: Sums) -> list[Group | Sums]:
        """Cut a run where sums and products alternate, or where a product needs one of its run."""
        nodes, codes, pattern = np.arange(step.first, step.stop), self.codes, self.pattern
        is_product = codes[nodes] == PRODUCT
        edges = [step.first]
        for node in nodes[1:][is_product[1:] | is_product[:-1]].tolist():
            if codes[node] != codes[node - 1] or pattern.columns[pattern.starts[node]] >= edges[-1]:
                edges.append(node)
        return [
            self._group(MULTIPLY, slice(first, stop))
            if codes[first] == PRODUCT
            else Sums(first, stop, None, nodes[:0])
            for first, stop in pairwise([*edges, step.stop])
        ]

    def _group(self, operation: Operation, nodes: Index) -> Group:
        firsts = self.pattern.starts[nodes].astype(np.intp)
        entries = [firsts + number for number in range(len(operation.first))]
        operands = [_compact(self.pattern.columns[places]) for places in entries]
        nodes = nodes if isinstance(nodes, slice) else _compact(nodes)
        return Group(operation, nodes, operands, list(map(_compact, entries)))


def schedule_of(tape: Tape, outputs: Indices) -> Schedule:
    """Sort a tape. A small one that was seen before, with other constants, is not sorted again."""
    singles = np.array(tape.singles, float).reshape(-1, 6)
    if tape.blocks or tape.operations or len(tape.stages) + tape.operands > _LARGEST_REMEMBERED:
        return Schedule(tape, outputs, singles)
    key = (
        tape.variables,
        outputs.tobytes(),
        singles[:, :4].tobytes(),
        *tape.guards,
        *[(b.code, b.counts.tobytes(), b.operands.tobytes()) for b in tape.batches],
    )
    if (cached := _remembered.get(key)) is not None:
        return cached.reweighted(tape, singles)
    if len(_remembered) >= _MOST_REMEMBERED:
        _remembered.clear()
    schedule = _remembered[key] = Schedule(tape, outputs, singles)
    return schedule


def _weights(tape: Tape, singles: Array) -> Array:
    """Return the weight of each operand, in the order of `_by_node`."""
    return np.concatenate([singles[:, 4:].ravel(), *[batch.weights for batch in tape.batches]])


def _by_node(tape: Tape, singles: Array) -> tuple[Indices, Indices, Indices, Indices]:
    """Return each node's code, its count of operands and where they begin; and the operands."""
    size = len(tape.stages)
    codes = np.full(size, INPUT, np.int8)
    counts, firsts = np.zeros(size, np.intp), np.zeros(size, np.intp)
    nodes = singles[:, 0].astype(np.intp)
    codes[nodes], counts[nodes], firsts[nodes] = singles[:, 1], 2, 2 * np.arange(nodes.size)
    is_batched = np.ones(size, dtype=bool)
    is_batched[nodes] = is_batched[: tape.variables + 1] = False
    if batches := tape.batches:
        joined = np.concatenate([batch.counts for batch in batches], dtype=np.intp)
        counts[is_batched] = joined
        firsts[is_batched] = 2 * nodes.size + starts_of(joined)[:-1]
        codes[is_batched] = np.repeat(
            np.array([batch.code for batch in batches], np.int8), [b.counts.size for b in batches]
        )
    operands = [singles[:, 2:4].astype(np.int32).ravel(), *(batch.operands for batch in batches)]
    return codes, counts, firsts, np.concatenate(operands)


def moved_arrays(arrays: Sequence[NodeArray], place: Indices) -> list[NodeArray]:
    """Return the same runs of nodes under their new numbers."""

    def moved(run: slice) -> slice:
        first = int(place[run.start])
        return slice(first, first + run.stop - run.start)

    return [replace(array, nodes=moved(array.nodes)) for array in arrays]


def _compact(indices: Indices) -> Index:
    """Return long, evenly spaced indices as a slice, which spares a gather."""
    if indices.size > 100:
        first, step = int(indices[0]), int(indices[1] - indices[0])
        is_likely = step > 0 and indices[-1] == first + step * (indices.size - 1)
        if is_likely and (np.diff(indices) == step).all():
            return slice(first, int(indices[-1]) + 1, step)
    return indices.astype(np.intp, copy=False)
