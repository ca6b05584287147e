"""Find the kinks of a graph with which all of its outputs rise.

Such a kink, say max(a, b), can become a variable t with the rows a <= t and b <= t. That changes no
minimum, because a lower t is always better. Signs are followed through the graph, so what is found
holds at every point.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import scipy.sparse as sp
from scipy import special
from scipy.sparse.csgraph import breadth_first_order

from implicit_manifolds.common.arrays import Array, Indices, Mask
from implicit_manifolds.common.caching import cached_property
from implicit_manifolds.recorder.graph.evaluation import Evaluation
from implicit_manifolds.recorder.graph.operations import (
    ABSOLUTE,
    AT_LEAST,
    BLOCK,
    BY_UFUNC,
    LINEAR,
    POWER,
    PRODUCT,
)
from implicit_manifolds.recorder.graph.schedule import Schedule
from implicit_manifolds.recorder.graph.sweeps import ranges


def _codes(*ufuncs: object) -> list[int]:
    return [BY_UFUNC[ufunc].code for ufunc in ufuncs]


_SQUARE, _ROOT, _RECIPROCAL = _codes(np.square, np.sqrt, np.reciprocal)
_MAXIMA = [*_codes(np.maximum), AT_LEAST.code]
_RISING = _codes(np.sqrt, np.cbrt, np.exp, np.expm1, np.log, np.log1p, np.sinh, np.arcsinh)
_RISING += _codes(np.log10, np.log2)
_RISING += _codes(np.logaddexp)
_NEVER_NEGATIVE = [*_codes(np.square, np.sqrt, np.exp, np.cosh, special.expit), ABSOLUTE.code]
_KINKED = frozenset({ABSOLUTE.code, _ROOT, *_MAXIMA})


class Parts(NamedTuple):
    """Part i is `factors[i]` times the node `nodes[i]`, and belongs to kink number `owners[i]`."""

    owners: Indices
    nodes: Indices
    factors: Array


@dataclass(frozen=True)
class Kinks:
    """Each of the `maxima` is the largest of its `pieces` and of its constant floor.

    Each of the `norms` is the Euclidean length of its `components`.
    """

    maxima: Indices
    pieces: Parts
    floors: Array
    norms: Indices
    components: Parts

    @property
    def nodes(self) -> Indices:
        return np.append(self.maxima, self.norms)

    def gaps(self, point: Evaluation) -> Array:
        """Return how far each piece and each floor lies below its maximum; and then the norms."""
        tops, (owners, nodes, factors) = point.nodes[self.maxima], self.pieces
        of_floors = (tops - self.floors)[np.isfinite(self.floors)]
        of_pieces = tops[owners] - factors * point.nodes[nodes]
        return np.concatenate([of_pieces, of_floors, point.nodes[self.norms]])


def has_kinked_operation(schedule: Schedule) -> bool:
    """Say cheaply whether there may be any kink. An exponent is the weight of a constant node."""
    for group in schedule.groups:
        if group.operation is POWER:
            if (schedule.weights[schedule.pattern.starts[group.operands[1]]] == 0.5).any():
                return True
        elif group.operation.code in _KINKED:
            return True
    return False


def _reached(size: int, sources: Indices, tails: Indices, heads: Indices) -> Mask:
    """Return the vertices to which some path of the edges leads from the sources."""
    tails = np.concatenate([tails, np.full(sources.size, size)])
    edges = np.ones(tails.size, bool), (tails, np.concatenate([heads, sources]))
    order = breadth_first_order(sp.csr_array(edges, shape=(size + 1,) * 2), size, True, False)
    is_reached = np.zeros(size + 1, bool)
    is_reached[order] = True
    return is_reached[:size]


def find_kinks(point: Evaluation, signs: Array, is_nonnegative: Mask) -> Kinks | None:
    """Return the rising kinks, if there are any.

    A sign is 1 for an output that is better lower, -1 for one better higher, and else 0. The mask
    marks the variables that cannot be negative.
    """
    schedule = point.schedule
    if schedule.is_smooth and not _are_norms(point).any():
        return None
    analysis = _Analysis(point, is_nonnegative)
    is_rising = analysis.rising(signs)
    if not (is_rising & (analysis.is_maximum | analysis.is_norm)).any():
        return None
    return analysis.kinks(is_rising)


def _are_squares(schedule: Schedule) -> Mask:
    first, second = schedule.operand_pairs
    return np.asarray(
        (schedule.codes == _SQUARE) | ((schedule.codes == PRODUCT) & (first == second))
    )


def _are_norms(point: Evaluation) -> Mask:
    """Return the nodes that are the root of a sum of squares, with positive weights."""
    schedule, pattern, codes = point.schedule, point.schedule.pattern, point.schedule.codes
    first, second = schedule.operand_pairs
    is_term = (codes[pattern.rows] == LINEAR) & (schedule.weights != 0)
    # A sweep counts the paths, through sums alone, from each node to anything but a square.
    others = ((codes != LINEAR) & ~_are_squares(schedule)).astype(float)
    others[pattern.rows[is_term & (schedule.weights < 0)]] = 1.0
    pattern.add_rows(is_term.astype(float), others, others, 0, schedule.size)
    is_root = (codes == _ROOT) | ((codes == POWER.code) & (point.nodes[second] == 0.5))
    return np.asarray(is_root & (others[first] == 0))


class _Analysis:
    """Entries are those of the schedule's pattern: each joins a node to one of its operands."""

    def __init__(self, point: Evaluation, is_nonnegative: Mask) -> None:
        self._schedule: Schedule = point.schedule
        schedule, pattern = self._schedule, self._schedule.pattern
        self._size, self._codes, self._values = schedule.size, schedule.codes, point.nodes
        is_used = (self._codes[pattern.rows] != LINEAR) | (schedule.weights != 0)
        self._nodes, self._operands = pattern.rows[is_used], pattern.columns[is_used]
        self._weights, self._is_sum = schedule.weights[is_used], self._codes[self._nodes] == LINEAR
        self._first, self._second = schedule.operand_pairs
        sources = np.r_[1 : schedule.variables + 1, np.flatnonzero(self._codes == BLOCK)]
        self._is_constant = ~_reached(self._size, sources, self._operands, self._nodes)
        self._exponents = np.where(self._codes == POWER.code, self._values[self._second], np.nan)
        self._is_square = _are_squares(schedule)
        self._is_positive = self._never_negative(is_nonnegative)
        is_absolute = (self._codes == ABSOLUTE.code) & ~self._is_positive[self._first]
        self.is_maximum = (is_absolute | np.isin(self._codes, _MAXIMA)) & ~self._is_constant
        self.is_norm = _are_norms(point) & ~self._is_constant

    def rising(self, signs: Array) -> Mask:
        """Return the nodes that are better lower for every output that depends on them."""
        size, schedule, slopes = self._size, self._schedule, self._slopes()
        nodes, operands = self._nodes, self._operands
        # Vertex i says that node i may be better lower, and vertex size + i that it may be higher.
        is_kink = (self.is_maximum | self.is_norm)[nodes]
        masks = [slopes >= 0, slopes <= 0, (slopes <= 0) | is_kink, (slopes >= 0) | is_kink]
        shifts = [(0, 0), (0, size), (size, 0), (size, size)]
        tails = [nodes[mask] + own for mask, (own, _) in zip(masks, shifts, strict=True)]
        heads = [operands[mask] + own for mask, (_, own) in zip(masks, shifts, strict=True)]
        read = [np.r_[each.nodes] for call in schedule.blocks for each in call.operands]
        exact = np.concatenate([schedule.guards, *read])
        outputs = schedule.outputs
        sources = np.concatenate(
            [outputs[signs >= 0], size + outputs[signs <= 0], exact, size + exact]
        )
        lower, higher = _reached(2 * size, sources, *map(np.concatenate, (tails, heads))).reshape(
            2, -1
        )
        return np.asarray(lower & ~higher)

    def kinks(self, is_rising: Mask) -> Kinks:
        """List the pieces. A maximum that is only a piece of another gives its pieces to that."""
        is_lifted, is_merged = self.is_maximum & is_rising, np.zeros(self._size, bool)
        parents = np.flatnonzero(is_lifted)
        inner, factors = self._operands_of(parents, np.ones(parents.size))
        is_alone = (
            self._is_alone(inner, factors)
            & is_lifted[inner]
            & np.tile(self._codes[parents] != ABSOLUTE.code, 2)
        )
        is_merged[inner[is_alone]] = True
        roots = np.flatnonzero(is_lifted & ~is_merged)
        owners: Indices = np.arange(roots.size)
        nodes: Indices = roots
        scales, found = np.ones(roots.size), []
        while True:
            owners, (nodes, scales) = np.tile(owners, 2), self._operands_of(nodes, scales)
            is_piece = ~is_merged[nodes]
            found.append((owners[is_piece], nodes[is_piece], scales[is_piece]))
            if is_piece.all():
                break
            owners, nodes, scales = owners[~is_piece], nodes[~is_piece], scales[~is_piece]
        owners, pieces, factors = map(np.concatenate, zip(*found, strict=True))
        norms, varies = np.flatnonzero(self.is_norm & is_rising), ~self._is_constant[pieces]
        floors = np.full(roots.size, -np.inf)
        np.maximum.at(floors, owners[~varies], (factors * self._values[pieces])[~varies])
        varying = Parts(owners[varies], pieces[varies], factors[varies])
        return Kinks(roots, varying, floors, norms, self._components(norms))

    def _components(self, norms: Indices) -> Parts:
        """Follow the sums under each root down to their squares."""
        starts = np.searchsorted(self._nodes, np.arange(self._size + 1))
        found = [Parts(norms[:0], norms[:0], np.zeros(0))]
        owners, nodes, weights = Parts(
            np.arange(norms.size), self._first[norms], np.ones(norms.size)
        )
        while nodes.size:
            is_square = self._is_square[nodes]
            found.append(
                Parts(owners[is_square], self._first[nodes[is_square]], np.sqrt(weights[is_square]))
            )
            counts = (starts[nodes + 1] - starts[nodes]) * ~is_square
            taken = ranges(starts[nodes], counts)
            owners, nodes = np.repeat(owners, counts), self._operands[taken]
            weights = np.repeat(weights, counts) * self._weights[taken]
        parts = [np.concatenate(each) for each in zip(*found, strict=True)]
        order = np.argsort(parts[0], kind="stable")
        return Parts(*(each[order] for each in parts))

    def _operands_of(self, maxima: Indices, scales: Array) -> tuple[Indices, Array]:
        """Return both pieces of each as multiples of nodes, past copies that nothing else uses."""
        is_absolute = self._codes[maxima] == ABSOLUTE.code
        first = self._first[maxima]
        nodes = np.append(first, np.where(is_absolute, first, self._second[maxima]))
        factors = np.append(scales, np.where(is_absolute, -scales, scales))
        sole_operand, sole_weight = self._copies
        while (is_copy := sole_operand[nodes] >= 0).any():
            factors = np.where(is_copy, factors * sole_weight[nodes], factors)
            nodes = np.where(is_copy, sole_operand[nodes], nodes)
        return nodes, factors

    def _is_alone(self, nodes: Indices, factors: Array) -> Mask:
        return np.asarray((self._uses[nodes] == 1) & (factors > 0))

    @cached_property
    def _uses(self) -> Indices:
        is_live = self._schedule.is_live[self._nodes]
        used = np.append(self._operands[is_live], self._schedule.outputs)
        return np.bincount(used, minlength=self._size)

    @cached_property
    def _copies(self) -> tuple[Indices, Array]:
        """Of each sum of one term that is used once: its operand, or else -1; and the weight."""
        is_single = (np.bincount(self._nodes, minlength=self._size) == 1) & (self._uses == 1)
        is_taken = self._is_sum & is_single[self._nodes]
        operands, weights = np.full(self._size, -1), np.zeros(self._size)
        operands[self._nodes[is_taken]] = self._operands[is_taken]
        weights[self._nodes[is_taken]] = self._weights[is_taken]
        return operands, weights

    def _slopes(self) -> Array:
        """Return the sign of each entry's partial derivative, or 0 if it may have either."""
        nodes, operands, codes = self._nodes, self._operands, self._codes[self._nodes]
        is_positive, exponents = self._is_positive, self._exponents[nodes]
        slopes = np.where(self._is_sum, np.sign(self._weights), np.isin(codes, _RISING + _MAXIMA))
        other = np.where(operands == self._first[nodes], self._second[nodes], self._first[nodes])
        # A power above one makes a kink smooth, and lifting would make it degenerate.
        is_smoothed = (self.is_maximum | self.is_norm)[operands]
        is_smoothed &= self._is_square[nodes] | (exponents > 1)
        rises = (codes == PRODUCT) & is_positive[other]
        is_power = (codes == _SQUARE) | (codes == ABSOLUTE.code) | (exponents > 0)
        rises |= is_power & is_positive[operands]
        falls = ((codes == _RECIPROCAL) | (exponents < 0)) & is_positive[operands]
        return np.asarray(np.where(is_smoothed, 0.0, slopes + rises - falls))

    def _never_negative(self, of_variables: Mask) -> Mask:
        """Follow both signs through the sums. A second pass uses the first for other nodes."""
        size, codes, is_sum = self._size, self._codes, self._is_sum
        flip = size * (self._weights[is_sum] < 0)
        tails = np.append(self._operands[is_sum], self._operands[is_sum] + size)
        heads = np.append(self._nodes[is_sum] + flip, self._nodes[is_sum] + size - flip)
        known = np.isin(codes, _NEVER_NEGATIVE) | self._is_square
        known[: of_variables.size + 1] = True, *of_variables
        for _ in range(2):
            is_source = codes != LINEAR
            sources = np.append(
                np.flatnonzero(is_source), size + np.flatnonzero(is_source & ~known)
            )
            known = ~_reached(2 * size, sources, tails, heads)[size:]
            first, second = known[self._first], known[self._second]
            known |= np.isin(codes, _MAXIMA) & (first | second)
            known |= (codes == PRODUCT) & first & second
            known |= np.isin(codes, [POWER.code, _RECIPROCAL]) & first
        return np.asarray(known)
