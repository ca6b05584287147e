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
_RISING += _codes(np.log10, np.log2, np.logaddexp)
_NEVER_NEGATIVE = [*_codes(np.square, np.sqrt, np.exp, np.cosh, special.expit), ABSOLUTE.code]
_KINKED = frozenset({ABSOLUTE.code, _ROOT, *_MAXIMA})


class Parts(NamedTuple):
    """Part i is `factors[i]` times the node `nodes[i]`, and belongs to kink number `owners[i]`."""

    owners: Indices
    nodes: Indices
    factors: Array


@dataclass(frozen=True)
class Kinks:
    """The nodes of the maxima and the norms that can be lifted, with their parts.

    Each of the `maxima` is the largest of its `pieces` and of its constant floor. Each of the
    `norms` is the Euclidean length of its `components`.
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
        tops = point.nodes[self.maxima]
        owners, nodes, factors = self.pieces
        of_floors = (tops - self.floors)[np.isfinite(self.floors)]
        of_pieces = tops[owners] - factors * point.nodes[nodes]
        return np.concatenate([of_pieces, of_floors, point.nodes[self.norms]])


def has_kinked_operation(schedule: Schedule) -> bool:
    """Say cheaply whether the graph has an abs, a maximum or a square root.

    A power counts if its exponent, which is the weight of a constant node, is 0.5.
    """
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
    """Return the kinks that are better lower for every output, or None if there are none.

    `signs` has 1 for an output that is better lower, -1 for one that is better higher, and else 0.
    `is_nonnegative` marks the variables that cannot be negative.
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
    """Mark the nodes of the form u² or u · u."""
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
    bad_paths = ((codes != LINEAR) & ~_are_squares(schedule)).astype(float)
    bad_paths[pattern.rows[is_term & (schedule.weights < 0)]] = 1.0
    pattern.add_rows(is_term.astype(float), bad_paths, bad_paths, 0, schedule.size)
    is_root = (codes == _ROOT) | ((codes == POWER.code) & (point.nodes[second] == 0.5))
    return np.asarray(is_root & (bad_paths[first] == 0))


class _Analysis:
    """The signs of a graph's nodes and partials that hold at every point.

    An entry is one of the schedule's pattern: it joins a node to one of its operands.
    """

    def __init__(self, point: Evaluation, is_nonnegative: Mask) -> None:
        self._schedule: Schedule = point.schedule
        schedule, pattern = self._schedule, self._schedule.pattern
        self._size, self._codes, self._values = schedule.size, schedule.codes, point.nodes
        is_used = (self._codes[pattern.rows] != LINEAR) | (schedule.weights != 0)
        self._nodes, self._operands = pattern.rows[is_used], pattern.columns[is_used]
        self._weights = schedule.weights[is_used]
        self._is_sum = self._codes[self._nodes] == LINEAR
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
        size, schedule = self._size, self._schedule
        slopes = self._slopes()
        nodes, operands = self._nodes, self._operands
        # Vertex i says that node i may be better lower, and vertex size + i that it may be higher.
        is_kink = (self.is_maximum | self.is_norm)[nodes]
        masks = [slopes >= 0, slopes <= 0, (slopes <= 0) | is_kink, (slopes >= 0) | is_kink]
        shifts = [(0, 0), (0, size), (size, 0), (size, size)]
        tails = [nodes[mask] + shift for mask, (shift, _) in zip(masks, shifts, strict=True)]
        heads = [operands[mask] + shift for mask, (_, shift) in zip(masks, shifts, strict=True)]
        read = [np.r_[operand.nodes] for call in schedule.blocks for operand in call.operands]
        # Guards and the operands of blocks may be neither raised nor lowered.
        exact = np.concatenate([schedule.guards, *read])
        outputs = schedule.outputs
        sources = np.concatenate(
            [outputs[signs >= 0], size + outputs[signs <= 0], exact, size + exact]
        )
        is_reached = _reached(2 * size, sources, np.concatenate(tails), np.concatenate(heads))
        lower, higher = is_reached.reshape(2, -1)
        return np.asarray(lower & ~higher)

    def kinks(self, is_rising: Mask) -> Kinks:
        """Return the rising kinks. A nested max(max(a, b), c) becomes max(a, b, c)."""
        is_lifted = self.is_maximum & is_rising
        is_merged = np.zeros(self._size, bool)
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
        scales = np.ones(roots.size)
        levels = []
        while True:
            owners = np.tile(owners, 2)
            nodes, scales = self._operands_of(nodes, scales)
            is_piece = ~is_merged[nodes]
            levels.append((owners[is_piece], nodes[is_piece], scales[is_piece]))
            if is_piece.all():
                break
            owners, nodes, scales = owners[~is_piece], nodes[~is_piece], scales[~is_piece]
        owners, pieces, factors = map(np.concatenate, zip(*levels, strict=True))
        norms = np.flatnonzero(self.is_norm & is_rising)
        varies = ~self._is_constant[pieces]
        floors = np.full(roots.size, -np.inf)
        np.maximum.at(floors, owners[~varies], (factors * self._values[pieces])[~varies])
        varying = Parts(owners[varies], pieces[varies], factors[varies])
        return Kinks(roots, varying, floors, norms, self._components(norms))

    def _components(self, norms: Indices) -> Parts:
        """Return the components √wᵢ uᵢ of each norm √Σ wᵢ uᵢ², through nested sums."""
        starts = np.searchsorted(self._nodes, np.arange(self._size + 1))
        levels = [Parts(norms[:0], norms[:0], np.zeros(0))]
        owners: Indices = np.arange(norms.size)
        nodes: Indices = self._first[norms]
        weights: Array = np.ones(norms.size)
        while nodes.size:
            is_square = self._is_square[nodes]
            levels.append(
                Parts(owners[is_square], self._first[nodes[is_square]], np.sqrt(weights[is_square]))
            )
            counts = (starts[nodes + 1] - starts[nodes]) * ~is_square
            taken = ranges(starts[nodes], counts)
            owners, nodes = np.repeat(owners, counts), self._operands[taken]
            weights = np.repeat(weights, counts) * self._weights[taken]
        parts = [np.concatenate(field) for field in zip(*levels, strict=True)]
        order = np.argsort(parts[0], kind="stable")
        return Parts(*(field[order] for field in parts))

    def _operands_of(self, maxima: Indices, scales: Array) -> tuple[Indices, Array]:
        """Return the two pieces of each maximum, times its scale, as nodes and factors.

        The pieces of |u| are u and −u. A multiple w · u that nothing else uses is followed to u.
        """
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
        """Mark the pieces that are a positive multiple of a node that nothing else uses."""
        return np.asarray((self._uses[nodes] == 1) & (factors > 0))

    @cached_property
    def _uses(self) -> Indices:
        """How often each node is an output, or the operand of a live node."""
        is_live = self._schedule.is_live[self._nodes]
        used = np.append(self._operands[is_live], self._schedule.outputs)
        return np.bincount(used, minlength=self._size)

    @cached_property
    def _copies(self) -> tuple[Indices, Array]:
        """The operand u and weight w of each node w · u that is used once; else -1 and 0."""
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
        other_factor = np.where(
            operands == self._first[nodes], self._second[nodes], self._first[nodes]
        )
        # A power above one makes a kink smooth, and lifting would make it degenerate.
        is_smoothed = (self.is_maximum | self.is_norm)[operands]
        is_smoothed &= self._is_square[nodes] | (exponents > 1)
        rises = (codes == PRODUCT) & is_positive[other_factor]
        is_power = (codes == _SQUARE) | (codes == ABSOLUTE.code) | (exponents > 0)
        rises |= is_power & is_positive[operands]
        falls = ((codes == _RECIPROCAL) | (exponents < 0)) & is_positive[operands]
        return np.asarray(np.where(is_smoothed, 0.0, slopes + rises - falls))

    def _never_negative(self, of_variables: Mask) -> Mask:
        """Mark the nodes that cannot be negative, given the variables that cannot.

        Each of two passes follows the signs through the sums, and then through one maximum, product
        or power.
        """
        size, codes, is_sum = self._size, self._codes, self._is_sum
        # Vertex i says that node i may be positive, and vertex size + i that it may be negative.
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
