"""Differences of vector functions: Jacobians that skip affine rows and zeros."""

import functools
from collections.abc import Callable
from typing import Any

import numpy as np
import scipy.sparse as sp

from implicit_manifolds.common.arrays import (
    EPSILON,
    Array,
    Mask,
    Matrix,
    Sparse,
    as_sparse,
    dense,
    magnitudes,
    row_of_entries,
    scale_columns,
    scale_rows,
    times,
    unit_vector,
)
from implicit_manifolds.common.differences import (
    CENTRAL_STEP,
    FORWARD_STEP,
    central_difference,
    forward_difference,
    one_sided_difference,
)
from implicit_manifolds.common.intervals import Box
from implicit_manifolds.derivatives.affine import AffineGuess
from implicit_manifolds.derivatives.definition import Definition, Setting
from implicit_manifolds.derivatives.noise import row_noise
from implicit_manifolds.derivatives.stacked import Stacked
from implicit_manifolds.linalg.patterns import (
    PatternTracker,
    detect_pattern,
    is_sparse_enough,
    is_worth_detecting,
)

#: From a point, and the rows that are needed or None for all, to the function's values.
Evaluate = Callable[[Any, Mask | None], Any]


class Axes:
    """A signed step for each variable at x, and differences along sums of those steps.

    A step points away from a near bound. `at` is (x, g(x)), and `scheme` has SciPy's naming.
    """

    def __init__(
        self, evaluate: Evaluate, bounds: Box, at: tuple[Array, Array], lengths: Array, scheme: str
    ) -> None:
        self._evaluate, self._bounds, self.scheme = evaluate, bounds, scheme
        self.x, self.values = at
        below, above = self.x - bounds.lower, bounds.upper - self.x
        lengths = np.minimum(lengths, np.maximum(below, above) / 2)
        steps = np.where(above >= 2 * lengths, lengths, -lengths)
        self.steps: Array = steps if scheme == "cs" else (self.x + steps) - self.x
        self._is_one_sided = np.minimum(below, above) < 2 * lengths

    def change(self, weights: Array, rows: Mask | None = None) -> Array:
        """Return J (steps ∘ w) for weights w in [0, 1]. Only the `rows` need be right."""
        step = self.steps * weights
        if self.scheme == "cs":
            return np.asarray(np.imag(self._evaluate(self.x + 1j * step, rows)))

        def line(multiple: float) -> Any:
            point = self.x + multiple * step
            return self._evaluate(point if self._bounds.is_free else self._bounds.clip(point), rows)

        if self.scheme == "2-point":
            return np.asarray(forward_difference(line, self.values, 1.0))
        if self._is_one_sided[weights != 0].any():
            return np.asarray(one_sided_difference(line, self.values, 1.0))
        return np.asarray(central_difference(line, 1.0))

    def changes(self) -> Array:
        """Return the dense J diag(steps), by one difference for each variable."""
        matrix = np.zeros((self.x.size, self.values.size))
        for column in np.flatnonzero(self.steps).tolist():
            matrix[column] = self.change(unit_vector(self.x.size, column))
        return matrix.T


# Affine rows are read with this step, which is long enough to leave little rounding.
_LONG_STEP = 1e-3
# A Jacobian that is filled on a pattern must match one more difference to this share.
_VERIFY_TOLERANCE = 1e-6
# A step is tested against one that is this many times shorter, and shrinks by that if it fails.
_SHRINK = 100.0
_MAX_SHRINKS = 4
# Noise is measured on a line of this share of the variables' sizes.
_NOISE_LINE = 1e-4
# A row is noisy if its noise is this many times its rounding.
_NOISY = 1e3
# No step for a noisy row exceeds this share of its variable's size.
_LONGEST_STEP = 0.1
# Up to this many columns, reading them all is the cheaper way to find the pattern.
_FEW_COLUMNS = 150


class DifferenceJacobian:
    """The Jacobian of g by differences, which spends no calls on affine rows or known zeros.

    `call` gives g's flat values, also at a complex point. `given` is the user's sparsity pattern.
    """

    def __init__(
        self,
        call: Callable[[Any], Any],
        definition: Definition,
        setting: Setting,
        require_dense_fits: Callable[[], None],
        given: PatternTracker | None,
    ) -> None:
        self._call, self._definition, self._setting = call, definition, setting
        self._require_dense_fits = require_dense_fits
        self._has_given_pattern = given is not None
        #: The sparsity pattern of Jᵀ, for the rows that are not affine.
        self._tracker = given
        self._is_sparse = self._has_given_pattern
        self._has_begun = False
        self._affine: AffineGuess | None = None
        self._is_affine: Mask = np.zeros(0, dtype=bool)
        self._memory_key: Any = None
        #: What each variable's default step is multiplied by, once it has proved too long.
        self._step_factors: Array | float = 1.0
        self._noise: Array | float = 0.0
        self._curvatures: Array | float = 0.0
        #: The standard deviation of each row, if any has proved far noisier than rounding.
        self.measured_noise: Array | None = None
        #: The largest such noise, as a share of its row's change over the variables' sizes.
        self._relative_noise = 0.0
        self._has_measured = False

    def __call__(self, x: Array, values: Array, *, is_rough: bool) -> Matrix:
        is_first = not self._has_begun
        if is_first:
            self._begin(x, values)
        if self.is_affine_at(x, values) and self._affine is not None:
            return self._affine.matrix
        scheme = self._definition.jacobian if self._definition.jacobian != "2-point" else None
        scheme = scheme or ("2-point" if is_rough and self.measured_noise is None else "3-point")
        matrix = self._matrix(self._axes(x, values, scheme))
        self._noise = self._rounding(x, values, matrix)
        if is_first or not is_rough:
            matrix = self._refine_steps(x, values, scheme, matrix)
        return self._with_affine_rows(matrix)

    def is_affine_at(self, x: Array, values: Array) -> bool:
        """Drop from the affine rows those that `values` refute. Say whether all are affine."""
        if self._affine is not None:
            self._is_affine = self._is_affine & self._affine.holds(x, values)
        return self._affine is not None and bool(self._is_affine.all())

    def _begin(self, x: Array, values: Array) -> None:
        """Find the rows' curvature, the pattern and the affine rows, from two points on a ray."""
        self._has_begun = True
        self._is_affine = np.zeros(values.size, dtype=bool)
        self._noise = 10 * EPSILON * np.abs(values)
        ray, sizes = self._setting.ray(x), self._setting.sizes(x)
        try:
            points = [
                y for length in (_LONG_STEP, 2 * _LONG_STEP) if (y := ray(length)) is not None
            ]
            near, far = (self._call(point) for point in points)
            terms = np.abs(values) + np.abs(far - values) / _LONG_STEP
            bends = np.abs(far - 2 * near + values)
            self._curvatures = np.where(np.isfinite(bends), bends, 0.0) / _LONG_STEP**2
            is_straight = bends <= 1e-12 * terms
            is_straight &= not self._definition.has_step
            if not self._has_given_pattern:
                self._find_pattern(points[0], near)
            if is_straight.any():
                axes = self._axes(x, values, "2-point", _LONG_STEP * sizes)
                self._read_affine_rows(axes, is_straight, (points[1], far))
        except (ArithmeticError, ValueError) as error:
            if type(error).__module__.startswith("implicit_manifolds"):
                raise  # anything else may only say that the long step left the function's domain

    def _find_pattern(self, x: Array, values: Array) -> None:
        """Take the sparsity pattern from an earlier run, or detect it at x if J is large."""
        memory = self._setting.memory
        is_large = is_worth_detecting(values.size, x.size)
        self._memory_key = ("differenced", self._definition.name, values.size, x.size)
        if is_large and self._memory_key not in memory:
            pattern = self._detect_pattern(self._axes(x, values, "2-point"))
            memory[self._memory_key] = (
                None if pattern is None else PatternTracker(pattern, has_forward=False)
            )
        self._tracker = tracker = memory.get(self._memory_key)
        self._is_sparse = is_large and tracker is not None and is_sparse_enough(tracker.pattern)

    def _read_affine_rows(self, axes: Axes, is_straight: Mask, far: tuple[Array, Array]) -> None:
        """Difference the straight rows once, and take as affine those that predict `far`.

        Curved rows would fail a pattern's verification at this long step, so they are exempt.
        """
        noise = self._noise
        self._noise = np.where(is_straight, 1e3 * self._noise, np.inf)
        matrix = self._matrix(axes, learns=False)
        steps = np.where(axes.steps == 0, np.inf, np.abs(axes.steps))
        self._affine = AffineGuess(axes.x, axes.values, matrix, steps)
        self._noise = noise
        self._is_affine = is_straight & self._affine.holds(*far)
        if not self._has_given_pattern and not self._is_affine.all():
            known = _transposed(matrix) if self._tracker is None else self._tracker.pattern
            self._tracker = self._tracker_of(scale_columns(known, (~self._is_affine).astype(float)))

    def _matrix(self, axes: Axes, *, learns: bool = True) -> Matrix:
        """Return the Jacobian of the rows that are not affine.

        If it `learns`, the zeros of a dense matrix become the pattern for the next one.
        """
        inverse_steps = 1 / np.where(axes.steps == 0, np.inf, axes.steps)
        if self._tracker is not None:
            pullback = functools.partial(self._changes, axes)
            noise = self._noise + (100 * EPSILON if axes.scheme == "2-point" else 0.0)
            transposed = self._tracker.matrix(
                pullback, None, _VERIFY_TOLERANCE, noise, lambda: self._detect_pattern(axes)
            )
            if transposed is not None:
                changes = transposed.T.tocsr() if self._is_sparse else transposed.toarray().T
                return scale_columns(changes, inverse_steps)
            self._tracker, self._is_sparse = None, False
        self._require_dense_fits()
        matrix = axes.changes() * inverse_steps
        if axes.x.size > 2 and not matrix.all():
            if self._memory_key and self._memory_key not in self._setting.memory:
                self._setting.memory[self._memory_key] = self._tracker_of(matrix.T)
            if learns:
                self._tracker = self._tracker_of(matrix.T * ~self._is_affine)
        return matrix

    def _tracker_of(self, pattern: Matrix) -> PatternTracker | None:
        """Return a tracker for a pattern of Jᵀ, if it saves more calls than verifying takes."""
        if isinstance(pattern, np.ndarray):
            counts = np.count_nonzero(pattern, axis=0)
        else:
            counts = np.bincount(pattern.indices[pattern.data != 0])
        if not (self._is_sparse or counts.max(initial=0) + 2 < pattern.shape[0]):
            return None
        nonzeros = sp.csr_array(pattern, copy=True)  # its indices may be another pattern's
        nonzeros.eliminate_zeros()
        return PatternTracker(abs(nonzeros), has_forward=False)

    def _changes(self, axes: Axes, seeds: Array) -> Array:
        """Return one pass for a tracker. Of a stack, only the members that move are called."""
        (weights,) = seeds
        rows = None
        if isinstance(self._definition.function, Stacked) and self._tracker and not weights.all():
            pattern, rows = self._tracker.pattern, np.zeros(axes.values.size, dtype=bool)
            rows[pattern.indices[weights[row_of_entries(pattern)] != 0]] = True
        return (axes.change(weights, rows) * ~self._is_affine)[None]

    def _detect_pattern(self, axes: Axes) -> Sparse | None:
        if axes.x.size <= _FEW_COLUMNS:
            return abs(sp.csr_array(axes.changes().T * ~self._is_affine))
        return detect_pattern(
            lambda seeds: (axes.change(seeds[0] / 2) * ~self._is_affine)[None],
            (axes.x.size, axes.values.size),
        )

    def _refine_steps(self, x: Array, values: Array, scheme: str, matrix: Matrix) -> Matrix:
        """Shorten the steps of the variables that act on a far smaller scale than max(1, |x|).

        They show where a much shorter step gives another slope, by more than its rounding. Noise
        shows in the same way, and calls for longer steps.
        """
        if scheme == "cs" or self._definition.has_step:
            return matrix
        weights = np.random.default_rng(2).uniform(0.5, 1, x.size)
        for _ in range(_MAX_SHRINKS):
            short = self._axes(x, values, scheme, self._lengths(x, scheme) / _SHRINK)
            steps = short.steps * weights
            slack = (
                1e-5 * times(magnitudes(matrix), np.abs(steps)) + 100 * self._noise + 1e-2 * EPSILON
            )
            is_right = np.abs(short.change(weights) - times(matrix, steps)) <= slack
            if (is_right | self._is_affine).all():
                break
            if not self._has_measured and self._finds_noise(x, values):
                scheme = "3-point"
                matrix = self._matrix(self._axes(x, values, scheme))
                self._noise = self._rounding(x, values, matrix)
                continue
            finer: Any = self._matrix(short, learns=False)
            excess = dense(magnitudes(finer - matrix)[~is_right]) * np.abs(short.steps)
            is_long = ~(excess <= slack[~is_right, None] / 2).all(axis=0)
            if not is_long.any():
                break
            self._step_factors = np.where(is_long, self._step_factors / _SHRINK, self._step_factors)
            matrix = self._matrix(self._axes(x, values, scheme))
            self._noise = self._rounding(x, values, matrix)
        return matrix

    def _finds_noise(self, x: Array, values: Array) -> bool:
        """Measure the rows' noise, once. Say whether any is far above rounding."""
        self._has_measured = True
        ray = self._setting.ray(x)
        try:
            noise = row_noise(lambda at: self._call(ray(_NOISE_LINE * at)) if at else values)
            variation = np.abs(self._call(ray(_LONGEST_STEP)) - values) / _LONGEST_STEP
        except (ArithmeticError, ValueError):  # the run itself need never go there
            return False
        variation = np.fmax(variation, np.abs(values))
        is_noisy = noise > _NOISY * np.maximum(self._noise, EPSILON * variation)
        if not is_noisy.any():
            return False
        self.measured_noise = np.where(is_noisy, noise, 0.0)
        self._relative_noise = float((noise / np.maximum(variation, noise))[is_noisy].max())
        return True

    def _rounding(self, x: Array, values: Array, matrix: Matrix) -> Array:
        """Estimate each row's rounding from the size of its terms, which may cancel in its value.

        Its slopes show that size. In a flat row, such as cos θ - 1, only its curvature does.
        """
        reach = np.maximum(np.abs(x), self._step_factors * self._setting.sizes(x))
        slopes = times(magnitudes(matrix), reach)
        terms = np.where(slopes < _LONG_STEP * self._curvatures, self._curvatures, slopes)
        rounding: Array = 10 * EPSILON * (np.abs(values) + terms)
        return rounding if self.measured_noise is None else rounding + self.measured_noise

    def _with_affine_rows(self, matrix: Matrix) -> Matrix:
        if self._affine is None or not self._is_affine.any():
            return matrix
        if isinstance(matrix, np.ndarray):
            return np.where(self._is_affine[:, None], dense(self._affine.matrix), matrix)
        return matrix + scale_rows(as_sparse(self._affine.matrix), self._is_affine)

    def _lengths(self, x: Array, scheme: str) -> Array:
        """Return each variable's step: ε^(1/2) of its size if forward, and ε^(1/3) if central.

        With noise, its relative size takes the place of ε.
        """
        if self._definition.has_step:
            return self._definition.steps(x)
        relative = {"2-point": FORWARD_STEP, "3-point": CENTRAL_STEP, "cs": 1e-20}[scheme]
        if self.measured_noise is not None:
            relative = min(max(relative, self._relative_noise ** (1 / 3)), _LONGEST_STEP)
        lengths = relative * self._step_factors * self._setting.sizes(x)
        return np.asarray(
            lengths if scheme == "cs" else np.maximum(lengths, 1e3 * EPSILON * np.abs(x))
        )

    def _axes(self, x: Array, values: Array, scheme: str, lengths: Array | None = None) -> Axes:
        def evaluate(point: Any, rows: Mask | None) -> Any:
            function = self._definition.function
            if rows is not None and isinstance(function, Stacked):
                return function.select_rows(point, rows, values)
            return self._call(point)

        lengths = self._lengths(x, scheme) if lengths is None else lengths
        return Axes(evaluate, self._setting.bounds, (x, values), lengths, scheme)


def _transposed(matrix: Matrix) -> Matrix:
    return matrix.T if isinstance(matrix, np.ndarray) else sp.csr_array(matrix.T)
