"""The values of a graph's nodes, and its derivatives by sweeps over them."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np

from implicit_manifolds.common.arrays import Array, Indices, all_finite, any_of, lengths
from implicit_manifolds.common.caching import cached_property
from implicit_manifolds.recorder.graph.blocks import Block, ConstantProduct, Eigh
from implicit_manifolds.recorder.graph.operations import MAXIMUM
from implicit_manifolds.recorder.graph.schedule import Group, Schedule, Sums
from implicit_manifolds.recorder.graph.sweeps import add_to_rows
from implicit_manifolds.recorder.graph.tape import ONE, BlockCall, NodeArray

# An infinite partial is given this size, so that a zero on its path still makes the path zero.
_HUGE = 1e100
# Three columns of random errors of unit variance. The rows repeat, so their count is a prime.
_SIGNS = np.random.default_rng(0).uniform(-(3**0.5), 3**0.5, (4099, 3))


class Evaluation:
    """The values of a graph's nodes at x, and the derivatives there.

    If x has a column for each of many points, all arrays have that last axis. Such a batch offers
    only `values`, `keeps_guards` and `adjoints`. Call it with NumPy's floating-point warnings off:
    a branch not taken may hold anything.
    """

    def __init__(self, schedule: Schedule, x: Array) -> None:
        self.schedule, self.x = schedule, x
        self.nodes = nodes = np.zeros((schedule.size, *x.shape[1:]))
        nodes[ONE], nodes[1 : len(x) + 1] = 1.0, x
        self._entries = entries = schedule.weights.copy()
        #: Each block that was defined at its point: its call, the block, and the point's index.
        self._blocks: list[tuple[BlockCall, Block, Any]] = []
        self._has_partials = self._has_infinite_partial = False
        self._reversed: Array | None = None
        for step in schedule.steps if x.ndim == 1 else schedule.batch_steps:
            if type(step) is Sums:
                if step.entries is not None:
                    entries[step.entries] = nodes[step.factors]
                schedule.pattern.add_rows(entries, nodes, nodes, step.first, step.stop)
            elif type(step) is Group:
                nodes[step.nodes] = step.operation.value(
                    *[nodes[operand] for operand in step.operands]
                )
            elif isinstance(step, BlockCall):
                for index in np.ndindex(x.shape[1:]):
                    self._run_block(step, (..., *index))
        self.values: Array = nodes[schedule.outputs]

    @property
    def keeps_guards(self) -> Any:
        """Whether the code would take the branches that it took when it was recorded."""
        guards = self.schedule.guards
        if not guards.size:
            return True
        return np.equal(self.nodes[guards].T, self.schedule.outcomes).all(axis=-1)

    @property
    def is_finite(self) -> bool:
        """Whether every node is finite. If not, the code may have raised an error instead."""
        return all_finite(self.nodes)

    @property
    def partials(self) -> Array:
        """The entries of L, ∂(node)/∂(operand), in the order of the schedule's pattern.

        NaN arises only off the branches taken, and becomes 0. An infinity becomes ±_HUGE.
        """
        if self._has_partials:
            return self._entries
        self._has_partials = True
        nodes, entries, schedule = self.nodes, self._entries, self.schedule
        if schedule.products.size:
            seconds, firsts = schedule.product_parts
            entries[seconds] = nodes[firsts]
        for group in schedule.groups:
            arguments = [nodes[index] for index in (group.nodes, *group.operands)]
            for partial, places in zip(group.operation.first, group.entries, strict=True):
                if partial is not None:
                    entries[places] = partial(*arguments)
        if not math.isfinite(entries.dot(entries)):
            self._has_infinite_partial = bool(np.isinf(entries[schedule.is_varying]).any())
            entries[:] = _finite(entries)
        return entries

    def with_infinities(self, derivatives: Array) -> Array:
        """Return the derivatives, with ±inf wherever an infinite partial has come through."""
        if self._has_infinite_partial:
            return np.where(np.abs(derivatives) > _HUGE**0.6, derivatives * np.inf, derivatives)
        return derivatives

    def tangents(self, directions: Array, count: int | None = None) -> Array:
        """Return the nodes' derivatives along a direction, or along each column of a matrix.

        With a `count`, only that many of the first nodes are computed.
        """
        seed = np.empty((self.schedule.size, *directions.shape[1:]))
        seed[0], seed[1 : self.x.size + 1], seed[self.x.size + 1 :] = 0.0, directions, 0.0
        return self._forward(seed, count)

    @cached_property
    def all_tangents(self) -> Array:
        """The gradient of each node, as a row."""
        n = self.x.size
        seed = np.zeros((self.schedule.size, n))
        seed.ravel()[n : n + n * n : n + 1] = 1.0  # the identity, in the rows of the variables
        return self._forward(seed)

    def adjoints(self, weights: Array) -> Array:
        """Return the slopes of `weights @ outputs` in all nodes, for a vector or each column."""
        seed = np.zeros((self.schedule.size, *weights.shape[1:], *self.x.shape[1:]))
        if self.x.ndim == 1:
            seed[::-1][self.schedule.outputs] = weights
            return self.backward(seed)
        seed[::-1][self.schedule.outputs] = weights[..., None]
        return self._backward_by_steps(seed)

    def backward(self, seed: Array) -> Array:
        """Return (I − Lᵀ)⁻¹ seed, for the partials L. The seed is reversed, and overwritten."""
        if self._reversed is None:
            self._reversed = self.partials[::-1].copy()
        pattern, entries, done = self.schedule.pattern, self._reversed, 0
        adjoints = seed[::-1]
        for call, block, _ in reversed(self._blocks):
            stop = pattern.size - call.outputs.stop
            pattern.backward(entries, seed, done, stop)
            done = stop
            _pull_through(call, block, adjoints)
        pattern.backward(entries, seed, done, pattern.size - self.x.size - 1)
        return adjoints

    def add_block_curvature(self, adjoints: Array, tangents: Array, out: Array) -> None:
        """Add to `out` each block's Hessian, weighted by the adjoints, times the tangents."""
        for call, block, _ in self._blocks:
            if not call.is_linear:
                weights = [result.read(adjoints) for result in call.results]
                curvature = block.second(
                    weights, *[operand.read(tangents) for operand in call.operands]
                )
                _add(call.operands, out, curvature)

    def second_partials(self, adjoints: Array) -> tuple[Array, bool]:
        """Return each second partial of the schedule's `curvatures` times its node's adjoint.

        Also return whether one that matters is undefined. Those that are undefined become 0.
        """
        nodes, schedule = self.nodes, self.schedule
        weights = adjoints[schedule.curved]
        seconds = weights.copy()
        for term in schedule.curvatures:
            if (group := term.group) is not None:
                arguments = [nodes[index] for index in (group.nodes, *group.operands)]
                seconds[term.places] *= group.operation.second[term.pair](*arguments)
        is_singular = self.is_on_cusp
        if not math.isfinite(seconds.dot(seconds)):
            seconds[weights == 0] = 0.0
            moves = self.tangents(np.cos(np.arange(self.x.size) + 0.5)) != 0
            terms = self.schedule.curvatures
            is_active = np.concatenate([moves[term.left] & moves[term.right] for term in terms])
            is_undefined = ~np.isfinite(seconds)
            is_singular |= bool((is_undefined & is_active).any())
            seconds[is_undefined] = 0.0
        return seconds, is_singular

    def rounding(self) -> Array:
        """Estimate each output's rounding error, in units of the machine's precision."""
        errors = self.nodes * self.schedule.error_growth
        for call, block, _ in self._blocks:
            if isinstance(block, ConstantProduct):  # its terms cancel if it is ill-conditioned
                errors[call.outputs] = block.terms(call.operands[0].read(self.nodes)[0]).ravel()
        errors = np.where(np.isfinite(errors), errors, 0.0)
        return np.fmax(np.abs(self.values), self.spread(slice(None), errors))

    def spread(self, nodes: Indices | slice, errors: Array) -> Array:
        """Return about how far the outputs move if these nodes are off by these errors."""
        seed = np.zeros((self.schedule.size, _SIGNS.shape[1]))
        seed[nodes] = errors[:, None] * _SIGNS.take(np.arange(errors.size), axis=0, mode="wrap")
        moves = self._forward(seed)[self.schedule.outputs]
        return lengths(moves) / math.sqrt(_SIGNS.shape[1])

    @property
    def is_on_cusp(self) -> bool:
        """Whether some |u| or √u is at zero, where its slope says nothing about its square."""
        _ = self.partials
        absolutes = self.schedule.absolutes
        return self._has_infinite_partial or (
            absolutes.size > 0 and not self.nodes[absolutes].all()
        )

    @property
    def has_tie(self) -> bool:
        """Whether a maximum has equal operands, or a matrix has equal eigenvalues."""
        for group in self.schedule.groups:
            if (
                group.operation is MAXIMUM
                and np.equal(*(self.nodes[e] for e in group.operands)).any()
            ):
                return True
        return any(isinstance(block, Eigh) and block.has_tie for _, block, _ in self._blocks)

    def _forward(self, seed: Array, count: int | None = None) -> Array:
        """Overwrite the seed with (I − L)⁻¹ seed, in the first `count` nodes or in all."""
        pattern, entries = self.schedule.pattern, self.partials
        done = self.x.size + 1
        stop = pattern.size if count is None else max(count, done)
        for call, block, _ in self._blocks:
            if call.outputs.start >= stop:
                break
            pattern.add_rows(entries, seed, seed, done, call.outputs.start)
            _add(
                call.results,
                seed,
                block.forward(*[operand.read(seed) for operand in call.operands]),
            )
            done = call.outputs.stop
        pattern.add_rows(entries, seed, seed, min(done, stop), stop)
        return seed

    def _backward_by_steps(self, seed: Array) -> Array:
        """Return (I − Lᵀ)⁻¹ seed for a batch, whose points share only the partials of sums."""
        schedule, nodes, adjoints = self.schedule, self.nodes, seed[::-1]
        size, pattern = schedule.size, schedule.pattern
        weights = schedule.weights[::-1].copy()
        for step in reversed(schedule.batch_steps):
            if isinstance(step, Sums):
                pattern.backward(
                    weights, seed.reshape(size, -1), size - step.stop, size - step.first
                )
            elif isinstance(step, Group):
                arguments = [nodes[run] for run in (step.nodes, *step.operands)]
                for partial, entries in zip(step.operation.first, step.entries, strict=True):
                    if partial is not None:
                        parts = adjoints[step.nodes] * _finite(partial(*arguments))[:, None]
                        add_to_rows(seed, size - 1 - pattern.columns[entries], parts)
            else:
                for call, block, index in self._blocks:
                    if call is step:
                        _pull_through(call, block, adjoints[index])
        return adjoints

    def _run_block(self, call: BlockCall, index: Any) -> None:
        nodes = self.nodes[index]
        try:
            block = call.block(*[operand.read(nodes)[0] for operand in call.operands])
        except ArithmeticError:
            nodes[call.outputs] = np.nan
        else:
            for result, values in zip(call.results, block.results, strict=True):
                nodes[result.nodes] = np.ravel(values)
            self._blocks.append((call, block, index))


def _finite(partials: Any) -> Array:
    """Return the partials with 0 for NaN and ±_HUGE for ±inf."""
    array: Array = np.asarray(partials, float)
    return array if all_finite(array) else np.nan_to_num(array, posinf=_HUGE, neginf=-_HUGE)


def _pull_through(call: BlockCall, block: Block, adjoints: Array) -> None:
    """Add a block's share to the adjoints of its operands."""
    if any_of(adjoints[call.outputs] != 0):
        pulled = block.reverse(*[result.read(adjoints) for result in call.results])
        _add(call.operands, adjoints, pulled)


def _add(arrays: Sequence[NodeArray], numbers: Array, parts: Sequence[Any]) -> None:
    for array, part in zip(arrays, parts, strict=True):
        array.add(numbers, part)
