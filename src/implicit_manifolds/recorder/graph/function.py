"""A graph as a function of its variables, with each derivative by the cheapest route."""

import contextlib
import math
from typing import NamedTuple

import numpy as np

from implicit_manifolds.common.arrays import Array, Indices, LinearMap, Mask, Matrix
from implicit_manifolds.common.caching import cached_property
from implicit_manifolds.linalg.hessian import Hessian
from implicit_manifolds.linalg.patterns import is_sparse_enough, is_worth_detecting
from implicit_manifolds.linalg.product_rows import ProductRows
from implicit_manifolds.recorder.graph.blocks import Eigh
from implicit_manifolds.recorder.graph.evaluation import Evaluation
from implicit_manifolds.recorder.graph.kinks import has_kinked_operation
from implicit_manifolds.recorder.graph.products import product_rows
from implicit_manifolds.recorder.graph.schedule import schedule_of
from implicit_manifolds.recorder.graph.sparse import Gradients, HessianPattern, TooDenseError
from implicit_manifolds.recorder.graph.sweeps import Pattern, starts_of
from implicit_manifolds.recorder.graph.tape import Tape

# Work is counted in multiplications. Up to this much, dense sweeps beat working out a pattern.
_SLIGHT = 2e5
# Up to this much, the overhead of each array operation is all that counts.
_TINY = 2e4
# A dense product multiplies about this many times as fast as a sweep.
_BLAS_GAIN = 15
# A Jacobian of up to this many sweeps is not worth a pattern.
_FEW_SWEEPS = 8
# Up to this many variables, a Hessian is formed as a dense matrix.
_DENSE_HESSIAN = 100
# Filling a pattern may take this many times the work of one sweep.
_SWEEPS_A_PATTERN = 40
# The most work that a pattern, or a dense Hessian, may take.
_LARGEST_PATTERN = 3e7
# The numbers that one sweep may hold.
_LARGEST_SWEEP = 4_000_000
# Points are taken in groups whose adjoints have about this many numbers, which fit in the cache.
_BATCH = 300_000
# Below this many entries, a dense Jacobian is quicker than algebra on products of matrices.
_WORTH_PRODUCTS = 4000


class Linearized(NamedTuple):
    """A graph's values and Jacobians at many points, which lie along the first axis.

    They are the function's only where `keeps_guards` holds.
    """

    values: Array
    jacobians: Array
    keeps_guards: Mask


class Graph:
    """The function from a tape's variables to its `outputs`, which are distinct nodes."""

    def __init__(self, tape: Tape, outputs: Indices) -> None:
        self.schedule = schedule = schedule_of(tape, outputs)
        self.rows, self.variables = outputs.size, tape.variables
        #: Why a rule has failed in any evaluation so far. Its derivatives were NaN then.
        self.rule_errors = tape.rule_errors
        #: The multiplications of one sweep, without its blocks.
        self.work = schedule.size + schedule.weights.size
        #: Whether one forward sweep with all directions serves the Jacobian and the Hessian.
        self._is_tiny = not schedule.blocks and self.variables * self.work <= _TINY
        self._budget = min(_SLIGHT + _SWEEPS_A_PATTERN * self.work, _LARGEST_PATTERN)
        self._entries: tuple[Evaluation, Array] | None = None
        self._constant_jacobian: Matrix | None = None

    def at(self, x: Array) -> Evaluation:
        """Evaluate the graph at x, or at each column of x."""
        return Evaluation(self.schedule, x)

    def owns(self, point: Evaluation) -> bool:
        """Say whether this graph made an evaluation."""
        return point.schedule is self.schedule

    def linearized(self, points: Array, *, has_jacobians: bool = True) -> Linearized:
        """Return the values at each row of `points`, and the dense Jacobians if asked for."""
        rows = self.rows if has_jacobians else 0
        width = max(_BATCH // (self.schedule.size * max(rows, 1)), 1)
        count = len(points)
        result = Linearized(
            np.empty((count, self.rows)),
            np.empty((count, rows, self.variables)),
            np.empty(count, bool),
        )
        for first in range(0, count, width):
            group = slice(first, first + width)
            batch = self.at(points[group].T)
            result.values[group] = batch.values.T
            result.keeps_guards[group] = batch.keeps_guards
            if has_jacobians:
                result.jacobians[group] = batch.adjoints(np.eye(rows))[self._inputs].T
        return result

    @cached_property
    def sweep_work(self) -> float:
        """The work of one sweep with its blocks, each of which counts as a matrix product."""
        sizes = (
            [math.prod(array.shape) for array in (*call.operands, *call.results)]
            for call in self.schedule.blocks
        )
        # For factors of sizes m k and k n, and a result of size m n, this root is m k n.
        block_work = sum(math.sqrt(size[0] * size[-2] * size[-1]) for size in sizes)
        return self.work + block_work / _BLAS_GAIN

    @property
    def value_work(self) -> float:
        """About how many microseconds an evaluation takes."""
        return 5 + 2 * len(self.schedule.steps) + 1e-3 * self.work

    @property
    def product_work(self) -> float:
        """About how many microseconds a Hessian product takes; 0 if the Hessian is small."""
        return 0.0 if self.variables <= _DENSE_HESSIAN else 1e-3 * self.work

    @cached_property
    def is_affine(self) -> bool:
        return not (self.schedule.groups or self._is_curved)

    @property
    def has_branches(self) -> bool:
        return bool(self.schedule.guards.size)

    @property
    def has_kinks(self) -> bool:
        """Whether the slope of any operation jumps."""
        return not self.schedule.is_smooth

    @property
    def is_smooth(self) -> bool:
        return not (self.has_branches or self.has_kinks)

    @cached_property
    def may_have_cusps(self) -> bool:
        """Whether it has an abs, a maximum, a root or eigenvalues, which may not be smooth."""
        return has_kinked_operation(self.schedule) or self.has_eigenvalues

    @property
    def has_eigenvalues(self) -> bool:
        return any(call.block is Eigh for call in self.schedule.blocks)

    @cached_property
    def product_rows(self) -> ProductRows | None:
        """The outputs as rows that are linear in Xᵀ M X, if they are and that form is quicker."""
        if self.variables * (self.rows + 1) < _WORTH_PRODUCTS:
            return None
        rows = product_rows(self.schedule)
        return rows if rows is not None and rows.is_worthwhile else None

    @cached_property
    def has_quick_jacobian(self) -> bool:
        """Whether J takes few sweeps or has a pattern. If not, colouring may be quicker."""
        return self._is_tiny or self._has_few_sweeps or self._gradients is not None

    def jacobian(self, point: Evaluation) -> Matrix:
        """Return J, dense or sparse. It is computed only once if the graph is affine."""
        matrix = self._constant_jacobian
        if matrix is None:
            matrix = self._jacobian(point)
            self._constant_jacobian = matrix if self.is_affine else None
        return matrix

    def pull(self, point: Evaluation, weights: Array) -> Array:
        """Return Jᵀ times a vector, or times each column of a matrix."""
        if weights.ndim == 1:
            return point.with_infinities(point.adjoints(weights)[self._inputs].copy())
        return point.with_infinities(self._by_columns(point.adjoints, weights, self._inputs))

    def push(self, point: Evaluation, directions: Array) -> Array:
        """Return J times a vector, or times each column of a matrix."""
        return point.with_infinities(
            self._by_columns(point.tangents, directions, self.schedule.outputs)
        )

    def hessian(self, point: Evaluation, weights: Array) -> tuple[Hessian, bool]:
        """Return Σ wᵢ ∇²gᵢ(x), and whether a second derivative is undefined at the point."""
        if not self._is_curved:
            return Hessian(), False
        n = self.variables
        adjoints = point.adjoints(weights)
        seconds, is_singular = point.second_partials(adjoints)
        seconds = seconds[self.schedule.second_terms[0]]
        if self._is_tiny:
            tangents = point.all_tangents
            _, rows, columns = self.schedule.second_terms
            dense = (tangents.take(rows, 0).T * seconds).dot(tangents.take(columns, 0))
            return Hessian(None, (dense,)), is_singular
        is_small = n <= _DENSE_HESSIAN
        if not (is_small and n * self.work <= _SLIGHT) and self._hessian_pattern is not None:
            matrix = self._hessian_pattern.matrix(self._gradient_entries(point), seconds)
            if self._hessian_pattern.is_diagonal:
                return Hessian(matrix.diagonal()), is_singular
            is_full = is_small or not is_sparse_enough(matrix)
            return Hessian(matrices=(matrix.toarray() if is_full else matrix,)), is_singular
        product = self._hessian_product(point, adjoints, seconds)
        if not is_small or n * self.work > _LARGEST_PATTERN:
            return Hessian.of(product), is_singular
        dense = self._by_columns(product, np.eye(n), slice(None))
        return Hessian(matrices=((dense + dense.T) / 2,)), is_singular

    def hessian_product(self, point: Evaluation, weights: Array) -> LinearMap:
        """Return v ↦ Σ wᵢ ∇²gᵢ(x) v by sweeps, for a few products that are not worth a pattern."""
        if not self._is_curved:
            return np.zeros_like
        adjoints = point.adjoints(weights)
        seconds = point.second_partials(adjoints)[0][self.schedule.second_terms[0]]
        return self._hessian_product(point, adjoints, seconds)

    @cached_property
    def _inputs(self) -> slice:
        return slice(1, self.variables + 1)

    @cached_property
    def _is_curved(self) -> bool:
        return bool(self.schedule.curvatures) or not all(c.is_linear for c in self.schedule.blocks)

    @cached_property
    def _has_few_sweeps(self) -> bool:
        sweeps = min(self.rows, self.variables)
        is_slight = sweeps * self.work <= _SLIGHT / 10
        is_slight &= not is_worth_detecting(self.rows, self.variables)
        return sweeps <= _FEW_SWEEPS or is_slight

    def _jacobian(self, point: Evaluation) -> Matrix:
        if self._is_tiny:
            return point.with_infinities(point.all_tangents.take(self.schedule.outputs, 0))
        if self.rows == 1:
            return self.pull(point, np.ones(1))[None]
        if self._has_few_sweeps or self._gradients is None:
            if self.rows <= self.variables:
                return np.ascontiguousarray(self.pull(point, np.eye(self.rows)).T)
            return self.push(point, np.eye(self.variables))
        matrix = self._gradients.jacobian(point.with_infinities(self._gradient_entries(point)))
        is_large = is_worth_detecting(self.rows, self.variables)
        is_sparse = matrix.data.size <= self.variables or (is_large and is_sparse_enough(matrix))
        return matrix if is_sparse else matrix.toarray()

    def _by_columns(self, sweep: LinearMap, columns: Array, taken: Indices | slice) -> Array:
        """Return sweep(columns)[taken], in groups of columns that bound the memory."""
        width = max(1, _LARGEST_SWEEP // self.schedule.size)
        if columns.ndim == 1 or columns.shape[1] <= width:
            return sweep(columns)[taken].copy()
        firsts = range(0, columns.shape[1], width)
        return np.hstack([sweep(columns[:, i : i + width])[taken].copy() for i in firsts])

    def _hessian_product(self, point: Evaluation, adjoints: Array, seconds: Array) -> LinearMap:
        """Return v ↦ Gᵀ D G v, plus the blocks' curvature, by a forward and a backward sweep.

        The rows of G are the nodes' gradients, and D holds the local second derivatives `seconds`.
        """
        order, pattern = self._second_matrix
        seconds = seconds[order]

        def product(directions: Array) -> Array:
            with np.errstate(all="ignore"):
                tangents = point.tangents(directions, self.schedule.curved_nodes)
                seed = np.zeros(tangents.shape)
                if seconds.size:
                    pattern.add_rows(seconds, tangents, seed, 0, pattern.size)
                point.add_block_curvature(adjoints, tangents, seed[::-1])
                return point.backward(seed)[self._inputs].copy()

        return product

    def _gradient_entries(self, point: Evaluation) -> Array:
        """Return the entries of the sparse G, which are cached for the last point."""
        assert self._gradients is not None
        if (cached := self._entries) is None or cached[0] is not point:
            cached = self._entries = point, self._gradients.entries(point.partials)
        return cached[1]

    @cached_property
    def _gradients(self) -> Gradients | None:
        with contextlib.suppress(TooDenseError):
            return None if self.schedule.blocks else Gradients(self.schedule, self._budget)
        return None

    @cached_property
    def _hessian_pattern(self) -> HessianPattern | None:
        # A term of a pattern takes about as long as ten multiplications of a dense sweep.
        budget = min(self._budget, self.variables * self.work / 10 + _SLIGHT / 10)
        with contextlib.suppress(TooDenseError):
            if self._gradients is not None:
                return HessianPattern(self._gradients, *self.schedule.second_terms[1:], budget)
        return None

    @cached_property
    def _second_matrix(self) -> tuple[Indices, Pattern]:
        """The order of D's entries and its pattern, with the rows reversed for a backward sweep."""
        size = self.schedule.size
        rows = size - 1 - self.schedule.second_terms[1]
        order = np.argsort(rows, kind="stable")
        starts = starts_of(np.bincount(rows, minlength=size))
        return order, Pattern(starts, self.schedule.second_terms[2][order])
