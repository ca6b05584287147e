"""Values and derivatives from a recorded graph, for as long as plain calls bear it out."""

import contextlib
import functools
from collections.abc import Callable
from typing import Any

import numpy as np

from implicit_manifolds.common.arrays import (
    TINY,
    Array,
    LinearMap,
    Matrix,
    all_of,
    any_of,
    as_sparse,
    max_norm,
)
from implicit_manifolds.derivatives.automatic import DISAGREES, Automatic
from implicit_manifolds.derivatives.backend import AutodiffJacobian, detect_tracker
from implicit_manifolds.derivatives.calls import Calls
from implicit_manifolds.derivatives.definition import Ray
from implicit_manifolds.derivatives.noise import scatter
from implicit_manifolds.derivatives.source import RoutineError, SourceError
from implicit_manifolds.derivatives.stacked import Stacked
from implicit_manifolds.derivatives.verification import (
    GENERIC_DISTANCE,
    breaks_trapezoid_rule,
    falls_past_kink,
)
from implicit_manifolds.linalg.hessian import Hessian
from implicit_manifolds.linalg.jacobian import Jacobian, MatrixFreeJacobian
from implicit_manifolds.linalg.patterns import is_worth_detecting
from implicit_manifolds.linalg.product_rows import ProductRows
from implicit_manifolds.recorder import Evaluation, Graph, Recording, record

# The graph and the code round differently, by up to this share of the terms.
_AGREEMENT = 1e-12
# A difference of two of the graph's own values is off by up to this share of them.
_ROUNDING = 1e-14
# Where a second derivative is undefined, the Hessian is that of a point this far off.
_BESIDE = 1e-6
# A new recording may change a slope by this share of the scale, and no remedy need hear of it.
_SLOPE_CHANGE = 1e-9
# A variable that went through text may have lost digits, so that it acts only this far off.
_FAR = (1e-1, 1e-2)
# The rest of an iteration takes about this many microseconds.
_ITERATION_WORK = 1000
# This many recordings are made before their cost is weighed against that of differences.
_FREE_RECORDINGS = 4
# A slope through one of SciPy's routines may be off by this share.
_TREND = 0.02
# A value from such a routine may be off by this many times its noise.
_DEVIATIONS = 10
# On smooth input, a routine's error is mostly smooth too. About this share of it is rough.
_ROUGH_SHARE = 1e-2


class Recorded(Automatic):
    """Derivatives from a graph that is recorded at x. Call it with NumPy's warnings off.

    Without `gives_values`, the function's values come from plain calls alone.
    """

    name = "recorded graph"

    def __init__(
        self, calls: Calls, x: Array, *, gives_values: bool, widest: float = np.inf
    ) -> None:
        super().__init__(calls)
        self._widest = widest
        function = calls.definition.function
        #: In the setting's memory if a graph of this function has ever given stale values.
        self._stale_key = ("misled", calls.name)
        self._functions: list[Callable[..., Any]] = (
            function.functions if isinstance(function, Stacked) else [function]
        )
        self._may_give_values = gives_values and self._stale_key not in self._setting.memory
        self.gives_values = self.has_effects = False
        #: Whether recordings must round quotients and powers as the code does.
        self._rounds_exactly = False
        self._visits = self._product_visits = self._recordings = 0
        self._tolerance = np.zeros(())
        self._latest: Evaluation | None = None
        self._rough_share: Array | float = _ROUGH_SHARE
        recording = function.take_recording() if isinstance(function, Stacked) else None
        #: A point, and the evaluation that gives its derivatives, which may lie beside a kink.
        self._current = x, self._record_again(x, recording)
        if self._recording.may_hide_slopes:
            self._require_right_slopes(x, 0.0)
        elif self.gives_values and self._setting.feasible_ray is None:
            # Rows decide where the cost is called, so they must not agree at a special start alone.
            try:
                generic = self._generic_point(x)
                calls.value(generic)
            except (ArithmeticError, ValueError):  # the run itself need never go there
                return
            self._check_values(self._graph.at(generic))

    @property
    def global_graph(self) -> Graph | None:
        has_branches = self._recording.is_local or self._graph.has_branches
        return None if has_branches or self.has_effects else self._graph

    @property
    def row_noise(self) -> Array | None:
        return self._roughness

    def may_be_on_cusp(self, x: Array) -> bool:
        if not self.may_have_cusps:
            return False
        point = self._evaluation(x)
        return point.is_on_cusp or point.has_tie

    def lasting_graph(self, x: Array) -> Graph | None:
        """Return the graph of the branches that x takes, unless it holds at x alone."""
        if not self._is_valid(self._evaluation(x)):
            self._current = x, self._record_again(x)
        return None if self._recording.is_local else self._graph

    def product_rows(self, x: Array) -> ProductRows | None:
        """Return g as a linear function of products of matrices, if the graph is one.

        That form replaces the graph's evaluation, so the graph is compared with a plain call at
        visits 1, 2, 4, 8, ...
        """
        if self._pattern is not None or self.global_graph is None or not self._graph.product_rows:
            return None
        self._product_visits += 1
        if self._product_visits.bit_count() == 1 and not self._check_values(self._evaluation(x)):
            return self.product_rows(x)  # from the new recording, which agrees at x
        return self._graph.product_rows

    def partial_hessian(self, x: Array) -> Hessian | None:
        """Return the Hessian less the routines' curvature. In a fit, it is Gauss-Newton's."""
        if not self.is_expensive:
            return None
        return self._graph.hessian(self._checked_evaluation(x), np.ones(self._graph.rows))[0]

    def value(self, x: Array) -> Array | None:
        point = self._evaluation(x)
        return point.values if point.is_finite and self._is_valid(point) else None

    def check_value(self, x: Array) -> None:
        if self.gives_values and self._is_valid(point := self._evaluation(x)):
            self._check_values(point)

    def jacobian(self, x: Array, *, is_rough: bool = False) -> Matrix:
        point, graph = self._checked_evaluation(x), self._graph
        matrix = (
            graph.jacobian(point) if graph.has_quick_jacobian else self._coloured_jacobian(point)
        )
        if not graph.is_affine:
            self._require_working_rules()
            self._require_finite_slopes(x, matrix)
        if self._pattern is not None:
            return self._pattern.placed(as_sparse(matrix))
        if isinstance(matrix, np.ndarray):
            self._calls.require_dense_fits()
        return matrix

    def hessian(self, x: Array, weights: Array) -> Hessian | None:
        with np.errstate(all="ignore"):
            point = self._checked_evaluation(x)
            if not self.has_hessian:
                return None
            hessian, is_singular = self._graph.hessian(point, weights)
            self._require_working_rules()
            if is_singular and (beside := self._setting.ray(x)(_BESIDE)) is not None:
                return self._graph.hessian(self._graph.at(beside), weights)[0]
        return hessian

    def is_affine_at(self, x: Array) -> bool:
        return self._graph.is_affine and self._graph.is_smooth and not self._recording.is_local

    def verify(
        self, x: Array, weights: Array, claimed: Array, scale: float, residual: Array | None
    ) -> bool:
        """Compare the graph with plain calls, at x and beside it."""
        if not self._is_valid(self._checked_evaluation(x)):
            self._current = x, self._record_again(x)
            change = (self._gradient(x, weights) - claimed) * self._setting.sizes(x)
            if max_norm(change) > _SLOPE_CHANGE * scale:
                return False
        if not self._check_values(self._checked_evaluation(x)):
            return False
        if (
            not any_of(claimed != 0)
            and self.routine_noise is None
            and (self._recording.may_hide_slopes or not self._graph.is_smooth)
        ):
            super().verify(x, weights, claimed, scale, residual)  # a staircase shows further out
        self._require_right_slopes(x, scale)
        if residual is None or self._graph.is_smooth or self._checked_evaluation(x).x is not x:
            return True
        for seed in (1, 2):
            if (beside := self._setting.ray(x, seed)(_BESIDE / 10)) is None:
                continue
            direction = (beside - x) * 10 / _BESIDE
            jump = self._gradient(beside, weights) - claimed
            jump -= self._graph.hessian(self._evaluation(beside), weights)[0](beside - x)
            size = max(scale, max_norm(claimed * self._setting.sizes(x)))
            if falls_past_kink(jump, direction, residual, size):
                # From now on, x has the slope of the side that leads down.
                self._current = x, self._checked_evaluation(beside)
                return False
        return True

    def _products(self, x: Array) -> tuple[Jacobian, float] | None:
        point, graph = self._checked_evaluation(x), self._graph
        if graph.is_affine:
            return None
        push, pull = functools.partial(graph.push, point), functools.partial(graph.pull, point)
        form = functools.partial(self.jacobian, x)
        return MatrixFreeJacobian((graph.rows, x.size), push, pull, form), graph.sweep_work

    def _require_right_slopes(self, x: Array, scale: float) -> None:
        """Raise SourceError unless the graph has the function's values and slopes on a ray from x.

        It is not recorded again for the values, because a bisection is constant on each branch.
        One plain call is enough, unless a branch or a kink lies between. Then more of them decide.
        """
        ray, start = self._setting.ray(x, 1), self._checked_evaluation(x)
        if self.routine_noise is not None:
            self._require_right_trend(start, ray)
            return
        far_lengths = _FAR if self._recording.has_text else ()
        for length in (*far_lengths, GENERIC_DISTANCE):
            try:
                if (near := ray(length)) is None:
                    continue
                truth = self._calls.probe_value(near)
            except (ArithmeticError, ValueError):  # the run itself need never go there
                continue
            end = self._evaluation(near)
            agrees = self._agrees(end, truth)
            if not agrees and self._is_valid(end):
                raise self._error("its values change in a way that the recording did not see")
            if length == GENERIC_DISTANCE and not (
                agrees and self._obeys_trapezoid_rule(start, end)
            ):
                weights = self._random_weights()
                if self._is_refuted(x, weights, self._gradient(x, weights), 1, scale, None):
                    raise self._error(DISAGREES)

    def _obeys_trapezoid_rule(self, start: Evaluation, end: Evaluation) -> bool:
        """Say whether the slopes at two close points explain the change of the values."""
        chord, rise = end.x - start.x, end.values - start.values
        first, last = self._graph.push(start, chord), self._graph.push(end, chord)
        self._require_working_rules()
        rounding = self._tolerance + _ROUNDING * np.abs(start.values)
        return not any_of(breaks_trapezoid_rule(rise, first, last, rounding))

    def _require_working_rules(self) -> None:
        if self._graph.rule_errors:
            raise self._error(self._graph.rule_errors[0])

    def _require_right_trend(self, start: Evaluation, ray: Ray) -> None:
        """Compare a change that stands out from the routines' noise with the mean of two slopes."""
        assert self.routine_noise is not None
        self._measure_roughness(start)
        noise, x = self.routine_noise, start.x
        if (near := ray(self._length_above_noise(start))) is None:
            return
        rise = self._calls.value(near) - start.values
        first = self._graph.push(start, near - x)
        allowed = _DEVIATIONS * noise + _AGREEMENT * start.rounding()
        if not (np.abs(rise - first) > _TREND * np.abs(rise) + allowed).any():
            return
        saved_state = dict(vars(self))
        with contextlib.suppress(RoutineError):
            end = self._record_again(near)
            last = self._graph.push(end, near - x)
            slack = (
                _TREND * np.abs(rise)
                + np.abs(last - first) / 2
                + allowed
                + _DEVIATIONS * self.routine_noise
            )
            if (np.abs(rise - (first + last) / 2) > slack).any():
                raise self._error(DISAGREES)
        vars(self).update(saved_state)

    def _length_above_noise(self, start: Evaluation) -> float:
        """Return a length on a ray over which the change stands out from the noise."""
        assert self.routine_noise is not None
        share = max_norm(self.routine_noise / (np.abs(start.values) + self.routine_noise + TINY))
        return float(np.clip(share**0.5, GENERIC_DISTANCE, _FAR[1]))

    def _measure_roughness(self, start: Evaluation) -> None:
        """Measure the routines' noise on a ray, if an integrator has had to cross kinks.

        It then misses its tolerance, and only calls show by how much.
        """
        if self._tolerated is None or not self._recording.is_rough:
            return
        ray, length = self._setting.ray(start.x), self._length_above_noise(start)

        def along(position: float) -> Array:
            near = ray(position * length) if position else start.x
            return start.values * np.nan if near is None else self._calls.value(near)

        with contextlib.suppress(ArithmeticError, ValueError):  # the run need never go there
            shares = scatter(along) / (self._tolerated + TINY) * (self._tolerated > 0)
            self._rough_share = np.fmax(np.fmax(shares, self._rough_share / 2), _ROUGH_SHARE)
            self._set_noise(self._tolerated)

    def _set_noise(self, tolerated: Array | None) -> None:
        """Set the rough error and the total error, from what the routines' tolerances allow."""
        self._tolerated = self.routine_noise = self._roughness = tolerated
        if tolerated is not None:
            self._roughness = tolerated * self._rough_share
            self.routine_noise = np.maximum(tolerated, 3 * self._roughness)

    def _gradient(self, x: Array, weights: Array) -> Array:
        with np.errstate(all="ignore"):
            point = self._graph.at(x)
            point = point if self._is_valid(point) else self._record_again(x)
            return self._graph.pull(point, weights)

    def _error(self, reason: str) -> SourceError:
        return SourceError(self._recording.place + reason)

    def _checked_evaluation(self, x: Array) -> Evaluation:
        """Return the evaluation that gives derivatives at x, recorded again there if need be.

        It is compared with a plain call if that is made anyway, and else at visits 1, 2, 4, 8, ...
        """
        if self._current[0] is x and self._graph.owns(self._current[1]):
            return self._current[1]
        point = self._evaluation(x)
        self._visits += 1
        is_due = not self.gives_values or self._visits.bit_count() == 1
        if (is_due or not point.is_finite) and not self._check_values(point):
            point = self._evaluation(x)
        if not (self._is_valid(point) or self._may_lag(point)):
            point = self._record_again(x)
        self._current = x, point
        if self._visits > 1 and self._visits.bit_count() == 1:
            self._measure_roughness(self._current[1])
        return self._current[1]

    def _may_lag(self, point: Evaluation) -> bool:
        """Say whether only such branches have flipped as leave the values alone.

        Those are the extra or missing turns of loops that run until they converge.
        """
        return not self._recording.is_local and point.is_finite and self._agrees(point)

    def _is_valid(self, point: Evaluation) -> bool:
        """Say whether the graph holds at this point: it takes the branches that were recorded."""
        return point.x is self._origin or (point.keeps_guards and not self._recording.is_local)

    def _check_values(self, point: Evaluation) -> bool:
        """Compare the graph with a plain call. If they differ, record again and return False.

        The user's data may have changed. From then on, values come from plain calls alone.
        """
        if not self._is_valid(point) or self._agrees(point):
            return True
        x = point.x
        if self.gives_values:
            self.had_stale_values = self._setting.memory[self._stale_key] = True
        self._may_give_values = self.gives_values = False
        self._record_again(x)
        self._current = x, self._evaluation(x)
        self._require_right_slopes(x, 0.0)
        return False

    def _agrees(self, point: Evaluation, truth: Array | None = None) -> bool:
        """Say whether the graph has the values of a plain call, and is NaN where that is."""
        truth = self._calls.value(point.x) if truth is None else truth
        if truth.shape != point.values.shape:
            return False
        errors = np.abs(point.values - truth)
        if all_of(errors <= self._tolerance) or all_of(errors < _AGREEMENT * np.abs(truth)):
            return True
        self._tolerance = _AGREEMENT * point.rounding()
        errors -= _AGREEMENT * np.abs(truth)
        if self._tolerated is not None:  # rounding can send an adaptive routine along other steps
            errors -= self._tolerated
        are_undefined = ~(np.isfinite(truth) | np.isfinite(point.values))
        return all_of((errors <= self._tolerance) | are_undefined)

    def _evaluation(self, x: Array) -> Evaluation:
        """Return the graph's evaluation at x, unchecked. The latest one is cached."""
        point = self._latest
        if point is None or point.x is not x or not self._graph.owns(point):
            point = self._latest = self._graph.at(x)
        return point

    def _record_again(self, x: Array, recording: Recording | None = None) -> Evaluation:
        """Adopt a new recording at x, and return its evaluation there.

        Raises SourceError if the function cannot be recorded, or the graph lacks its values.
        """
        self._calls.value(x)
        recording = recording or self._record(x)
        if recording.has_failed and self._latest is not None:
            raise RoutineError(next(iter(recording.faults.values())))
        if recording.faults:
            fault = next(iter(recording.faults.values()))
            raise SourceError(fault, suits_autograd=recording.suits_autograd)
        # A branch taken on an equality, as in a cache, says nothing of the slope. Its sibling does.
        if (
            recording.ties
            and not recording.is_local
            and (generic := self._generic_point(x)) is not x
        ):
            sibling = self._record(generic)
            if not sibling.faults and sibling.ties < recording.ties and self._adopt(sibling, x):
                return self._evaluation(x)
        if not self._adopt(recording, x):
            if not self._rounds_exactly:  # a comparison of a quotient may have come out otherwise
                self._rounds_exactly = True
                return self._record_again(x)
            error = self._error("it returns other values when it is called again")
            raise SourceError(str(error), suits_autograd=recording.suits_autograd)
        return self._evaluation(x)

    def _record(self, x: Array) -> Recording:
        """Record the function at x. Raises SourceError once differences would be quicker."""
        self._recordings += 1
        if self._recordings > max(_FREE_RECORDINGS, self._visits / 2):
            # Differences take twice as many calls near the answer, and more where there is noise.
            calls = x.size * (2 if self.routine_noise is None else 4)
            if self._recording.work > 2 * (_ITERATION_WORK + calls * self._recording.call_work):
                raise self._error("it would be recorded again at each point, which takes too long")
        at, deadline = x.reshape(self._setting.shape), self._setting.deadline
        return record(self._functions, at, deadline, self._widest, is_exact=self._rounds_exactly)

    def _adopt(self, recording: Recording, x: Array) -> bool:
        """Go on with a recording. Return whether it agrees with the function at x."""
        graph = self._graph = recording.graph
        self._recording, self._origin = recording, x
        self._tolerance = np.zeros(())
        self._passes: AutodiffJacobian | None = None
        self._set_noise(recording.noise)
        self._calls.simulates |= recording.simulates

        self.has_kinks, self.has_eigenvalues = graph.has_kinks, graph.has_eigenvalues
        self.may_have_cusps, self.product_work = graph.may_have_cusps, graph.product_work
        self.has_hessian &= recording.has_hessian
        self.is_expensive = recording.is_local and not recording.has_hessian
        self.has_effects |= recording.has_effects
        is_quicker = graph.value_work < recording.call_work
        self.gives_values = (
            self._may_give_values and is_quicker and not (self.has_effects or recording.is_local)
        )
        return self._agrees(self._evaluation(x))

    def _coloured_jacobian(self, point: Evaluation) -> Matrix:
        """Return the Jacobian by one pass for each colour if it is sparse, or else directly."""
        if self._passes is None:
            passes, rows = _Passes(self._graph), self._graph.rows
            is_large = is_worth_detecting(rows, point.x.size)
            tracker = (
                detect_tracker(passes, self._generic_point(point.x), rows) if is_large else None
            )
            if tracker is None:
                self._calls.require_dense_fits()
                self._graph.has_quick_jacobian = True
                return self._graph.jacobian(point)
            self._passes = AutodiffJacobian(passes, rows, self._calls.require_dense_fits, tracker)
        return self._passes(point.x)


class _Passes:
    """A graph's passes, to colour a Jacobian that dense blocks or a long recursion hide."""

    def __init__(self, graph: Graph) -> None:
        self._graph = graph

    def pullback(self, x: Array) -> LinearMap:
        point = self._graph.at(x)
        return lambda seeds: self._graph.pull(point, seeds.T).T

    def pushforward(self, x: Array) -> LinearMap:
        return functools.partial(self._graph.push, self._graph.at(x))
