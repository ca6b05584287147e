"""Go on past a kink, by the proximal bundle method.

One gradient knows only one side of a kink. The tangent planes from many points know all of them,
and if zero lies in the hull of the nearby ones, the point is stationary (Kiwiel, and Burke, Lewis
and Overton).
"""

import math
from collections import deque
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass

import numpy as np

from implicit_manifolds.common.arrays import (
    EPSILON,
    TINY,
    Array,
    Mask,
    dense,
    max_norm,
)
from implicit_manifolds.geometry.restoration import Restorer
from implicit_manifolds.linalg.jacobian import DenseJacobian
from implicit_manifolds.linalg.quadratic import solve_quadratic
from implicit_manifolds.problem import tolerances
from implicit_manifolds.solver.steps.model import FinalModel, StepModel
from implicit_manifolds.solver.subproblems.dense_program import DenseProgram

# Each is a row of a dense quadratic program.
_MAX_PLANES = 100
# A plane counts as taken at the point itself within this share of each variable's size.
_ROUNDING = 1e-10
# A plane is nearby within this share, if its error at the point is a negligible change of the cost.
_NEARBY = 1e-3
# The passes that may go by without a gain.
_PATIENCE = 12
# A kinked row is weighed against the cost by this many times its multiplier.
_ROW_WEIGHT = 10.0


class HullModel(FinalModel):
    """A last model whose gradient is a convex combination of the gradients at nearby points."""

    is_certified = True


@dataclass(frozen=True)
class _Plane:
    """The tangent plane y ↦ value + slopeᵀ(y − x) of the cost.

    If `row` is not −1, it is a plane of that kinked row's violation, scaled by `weight`.
    """

    x: Array
    value: float
    slope: Array
    row: int = -1
    weight: float = 1.0


@dataclass(frozen=True)
class _Proposal:
    """The solution of the bundle's quadratic program: a step, and the gain that it promises."""

    step: Array
    gain: float
    #: The multipliers of the planes, which sum to one.
    shares: Array
    #: The multipliers of the smooth rows.
    multipliers: Array


class BundleMethod:
    """The proximal bundle method from a model's point. It calls the cost at feasible points alone.

    `metric` estimates the Hessian, and `kinked_rows` marks the rows that get planes too.
    """

    def __init__(
        self,
        model: StepModel,
        metric: Array | None,
        kinked_rows: Mask | None,
    ) -> None:
        self._cost, self._model, self._metric = model.context.cost, model, metric
        self._iterate, self._value = model.iterate, model.cost
        iterate = model.iterate
        slopes = iterate.gradient * iterate.variable_scale
        self._rows = np.flatnonzero(() if kinked_rows is None else kinked_rows)
        self._slope_scale = max(max_norm(slopes), model.optimality.gradient_size)
        self._row_weights = _ROW_WEIGHT * self._slope_scale / (iterate.row_scale + TINY)
        # Beside a kink the multipliers mean nothing, and nor does the price they put on residuals.
        rounding = 20 * EPSILON * (abs(model.cost) + self._slope_scale)
        if self._rows.size:
            rounding += 1e-3 * self._slope_scale * iterate.problem.tolerance
        #: A change of the cost that does not matter.
        self._negligible = (
            1e3 * rounding
            + 10 * model.optimality.measured.level
            + 1e-10 * model.optimality.gradient_size
        )
        self._planes: deque[_Plane] = deque(maxlen=_MAX_PLANES)
        self._rng = np.random.default_rng(0)

    def run(
        self, build: Callable[[StepModel, Array, float], StepModel | None], *, has_kink: bool
    ) -> Iterator[StepModel | None]:
        """Iterate while the cost, the promised gain or the hull's distance from zero falls.

        Each pass yields the model that `build` makes at a lower point, or None. A success yields a
        HullModel. A kink can take a few planes for each variable; without one there is little to
        wait for.
        """
        patience = _PATIENCE + 4 * self._iterate.x.size if has_kink else _PATIENCE
        noise = 0.0 if has_kink else self._model.noise
        stiffness = expected = self._slope_scale
        nearest = promised = math.inf
        mark = self._value
        self._add_planes(self._iterate.x, mark)
        idle = 0
        while idle < patience:
            idle += 1
            before = self._value
            proposal = self._propose(list(self._planes), stiffness, expected, self._metric)
            if proposal is not None and proposal.gain > self._negligible:
                gain_ratio = self._try(proposal.step) / proposal.gain
                expected = 10 * proposal.gain
                stiffness *= _change_of_stiffness(gain_ratio)
                if has_kink and proposal.gain < promised / 2:
                    idle, promised = 0, proposal.gain
                # The metric may mistake the kink for a bend.
                if gain_ratio > 0.7 and self._metric is not None:
                    self._metric = 0.3 * self._metric
            else:
                if (hull := self._hull()) is None:
                    return
                mean, descent = hull
                if mean.optimality.is_acceptable:
                    yield mean
                    return
                if mean.gradient_norm < nearest / 2:
                    idle = 0
                nearest = min(nearest, mean.gradient_norm)
                self._sample_along(descent)
                if proposal is not None:  # along a narrow valley, only the metric finds the way
                    self._try(proposal.step)
                    stiffness /= 10
            significant = max(self._negligible, tolerances.SIGNIFICANT * abs(mark), noise)
            if self._value < mark - significant:
                idle, mark = 0, self._value
            yield build(self._model, self._iterate.x, self._value) if self._value < before else None

    def _try(self, step: Array) -> float:
        """Return the gain at the end of a step. Keep its planes, and move there if it is lower."""
        iterate = self._iterate
        trial = iterate.constraints.bounds.clip(iterate.x + step)
        x = Restorer(iterate)(trial)
        self._add_row_planes(trial)
        if x is None and self._rows.size and (at_trial := self._iterate.at(trial)).is_finite:
            x = Restorer(at_trial)(trial)  # at the kink itself, the Jacobian knows one side
        if x is None or not math.isfinite(value := self._cost.probe(x)):
            return 0.0 if self._rows.size else -math.inf
        gain = self._value - value
        self._add_planes(x, value)
        if gain > self._negligible / 1e3:
            self._iterate, self._value = self._iterate.at(x), value
        return gain

    def _sample_along(self, direction: Array) -> None:
        """Add planes along a direction, as far off as the cost's rise stays negligible."""
        iterate, restore = self._iterate, Restorer(self._iterate)
        length = max_norm(direction / (iterate.variable_scale + TINY))
        step = direction * min(1.0, _NEARBY / (2 * length + TINY))
        length = min(length, _NEARBY / 2)
        while length > _ROUNDING:
            x = restore(iterate.constraints.bounds.clip(iterate.x + step))
            rise = math.inf if x is None else self._cost.probe(x) - self._value
            if rise <= self._negligible / 4:
                break
            cut = np.clip(math.sqrt(self._negligible / (8 * rise)), 1e-2, 0.5) if rise > 0 else 0.1
            cut = max(cut, _ROUNDING / (2 * length))
            step, length = cut * step, cut * length
        self._try(step)

    def _add_planes(self, x: Array, value: float) -> None:
        """Add the planes of the cost and of the kinked rows at x.

        Differences across a kink mix its sides entry by entry, so they are taken beside it.
        """
        differences = self._cost.differences
        if differences is not None:
            offset = 30 * differences.forward_steps(x) * self._rng.uniform(-1, 1, x.size)
            beside = Restorer(self._iterate)(self._iterate.constraints.bounds.reflect(x + offset))
            if beside is not None and math.isfinite(value_beside := self._cost.probe(beside)):
                x, value = beside, value_beside
        if (slope := self._cost.gradient(x, value, is_rough=True)) is not None:
            self._planes.append(_Plane(x, value, slope))
        self._add_row_planes(x)

    def _add_row_planes(self, x: Array) -> None:
        if not self._rows.size:
            return
        trial = self._iterate.at(x)
        if not trial.is_finite:
            return
        limits = trial.constraints.limits
        for row, slope in zip(self._rows, dense(trial.jacobian.matrix[self._rows]), strict=True):
            over = trial.values[row] - limits.upper[row]
            under = limits.lower[row] - trial.values[row]
            weight = self._row_weights[row] * (1 if over > under else -1)
            self._planes.append(
                _Plane(x, abs(weight) * max(over, under), weight * slope, int(row), weight)
            )

    def _errors(self, planes: Sequence[_Plane]) -> Array:
        """Return each plane's gap to the cost, or to its row's violation, at the present point."""
        iterate = self._iterate
        levels = np.append(
            self._row_weights * iterate.constraints.limits.excess(iterate.values), self._value
        )
        return np.abs([p.value + p.slope @ (iterate.x - p.x) - levels[p.row] for p in planes])

    def _propose(
        self,
        planes: Sequence[_Plane],
        stiffness: float,
        expected: float,
        metric: Array | None = None,
        errors: Array | None = None,
    ) -> _Proposal | None:
        """Minimise t + ½ pᵀB p over the step p and the height t, with slopeᵢᵀp − errorᵢ ≤ t.

        B is stiffness / sizes² on the diagonal, plus `metric`. The step also keeps to the bounds
        and to the linearised smooth rows. `expected` is the likely size of t.
        """
        iterate, n, count = self._iterate, self._iterate.x.size, len(planes)
        if not count:
            return None
        program = DenseProgram(iterate, 1.0)
        rows = program.rows.copy()
        rows[self._rows] = 0.0
        sides = np.insert(program.sides, n, [-np.inf, np.inf], axis=1)
        # DAQP needs a little curvature on the height.
        matrix = np.diag(np.append(stiffness / (iterate.variable_scale**2 + TINY), 0.1 / expected))
        matrix[:n, :n] += 0.0 if metric is None else metric
        slopes = np.array([np.append(plane.slope, -1.0) for plane in planes])
        errors = self._errors(planes) if errors is None else errors
        solution = solve_quadratic(
            matrix,
            np.append(np.zeros(n), 1.0),
            np.vstack([np.column_stack([rows, np.zeros(len(rows))]), slopes]),
            np.hstack([sides, [np.full(count, -np.inf), errors]]),
            iterate.rank_tolerance,
        )
        if solution is None:
            return None
        total = solution.on_rows[-count:].sum()
        if not total > 0:
            return None
        shares, multipliers = solution.on_rows[-count:] / total, solution.on_rows[:-count] / total
        return _Proposal(solution.x[:-1], -float(solution.x[-1]), shares, multipliers)

    def _hull(self) -> tuple[HullModel, Array] | None:
        """Return the model of the shortest mean of nearby gradients, and its steepest descent."""
        iterate = self._iterate
        fall = abs(self._model.context.scale.first_cost - self._value)
        planes = []
        for plane, error in zip(self._planes, self._errors(self._planes), strict=True):
            distance = max_norm((plane.x - iterate.x) / (iterate.variable_scale + TINY))
            is_exact = error <= self._negligible and distance <= _NEARBY
            if is_exact or (distance <= 2 * _ROUNDING and error <= _ROUNDING * fall):
                planes.append(plane)
        if not any(plane.row < 0 for plane in planes):
            self._add_planes(iterate.x, self._value)
            planes += list(self._planes)[-1 - self._rows.size :]
        size = max(max_norm(plane.slope * iterate.variable_scale) for plane in planes) + TINY
        if (proposal := self._propose(planes, size, size, errors=np.zeros(len(planes)))) is None:
            return None
        cost_share = sum(
            share for share, p in zip(proposal.shares, planes, strict=True) if p.row < 0
        )
        if not cost_share > 0:
            return None
        rows = dense(iterate.jacobian.matrix).copy()
        rows[self._rows] = 0.0
        multipliers = proposal.multipliers / cost_share
        gradient = np.zeros(iterate.x.size)
        for share, plane in zip(proposal.shares / cost_share, planes, strict=True):
            if plane.row < 0:
                gradient += share * plane.slope
            else:
                rows[plane.row] += share * plane.slope
                multipliers[plane.row] += share * plane.weight
        kinked_multipliers = multipliers[self._rows, None]
        rows[self._rows] /= np.where(kinked_multipliers == 0, np.inf, kinked_multipliers)
        mean = iterate.with_jacobian(DenseJacobian(rows)) if self._rows.size else iterate
        mean = mean.with_cost(self._value, gradient).with_multipliers(multipliers)
        return HullModel(mean, self._model.context), proposal.step


def _change_of_stiffness(gain_ratio: float) -> float:
    """Return the factor on the stiffness, given a step's actual gain over its promised one."""
    if gain_ratio > -3:
        return 0.3 if gain_ratio > 0.7 else 1.0 if gain_ratio > 0 else 1.2
    return min(-2 * gain_ratio / 3, 10.0)
