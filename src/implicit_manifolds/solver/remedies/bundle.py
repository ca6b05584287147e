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
# A plane is nearby within the first share of each size; or within the second, if it is also exact
# at the point to within a negligible change of the cost.
_ROUNDING, _NEARBY = 1e-10, 1e-3
# The passes that may go by without a gain.
_PATIENCE = 12
# A kinked row is weighed against the cost by this many times its multiplier.
_ROW_WEIGHT = 10.0


class HullModel(FinalModel):
    """Its gradient is a mean of nearby ones."""

    is_certified = True


@dataclass(frozen=True)
class _Plane:
    """Of the cost; or of a kinked row's violation, weighted, if `row` names one."""

    x: Array
    value: float
    slope: Array
    row: int = -1
    weight: float = 1.0


@dataclass(frozen=True)
class _Proposal:
    step: Array
    gain: float
    #: Of the planes, which sum to one; and of the smooth rows.
    shares: Array
    multipliers: Array


class BundleMethod:
    """`metric` estimates the Hessian. The cost is called at feasible points alone."""

    def __init__(
        self,
        model: StepModel,
        metric: Array | None,
        kinked_rows: Mask | None,
    ) -> None:
        self._cost, self._model, self._metric = model.context.cost, model, metric
        self._here, self._value = model.iterate, model.cost
        here, slopes = self._here, model.iterate.gradient * self._here.variable_scale
        self._rows = np.flatnonzero(() if kinked_rows is None else kinked_rows)
        self._size = max(max_norm(slopes), model.optimality.gradient_size)
        self._row_weights = _ROW_WEIGHT * self._size / (here.row_scale + TINY)
        # Beside a kink the multipliers mean nothing, and nor does the price they put on residuals.
        rounding = 20 * EPSILON * (abs(model.cost) + self._size)
        rounding += 1e-3 * self._size * here.problem.tolerance * bool(self._rows.size)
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
        """Go on while the cost, the promised gain or the hull's distance from zero falls.

        A kink can take a few planes for each variable. Without one there is little to wait for.
        """
        patience = _PATIENCE + 4 * self._here.x.size * has_kink
        noise = 0.0 if has_kink else self._model.noise
        stiffness, expected, nearest, idle = self._size, self._size, math.inf, 0
        self._add_planes(self._here.x, mark := self._value)
        promised = math.inf
        while (idle := idle + 1) <= patience:
            before = self._value
            found = self._propose(list(self._planes), stiffness, expected, self._metric)
            if found is not None and found.gain > self._negligible:
                share, expected = self._try(found.step) / found.gain, 10 * found.gain
                stiffness *= _change_of_stiffness(share)
                if has_kink and found.gain < promised / 2:
                    idle, promised = 0, found.gain
                if share > 0.7 and self._metric is not None:  # it may mistake the kink for a bend
                    self._metric = 0.3 * self._metric
            elif (hull := self._hull()) is None:
                return
            elif hull[0].optimality.is_acceptable:
                yield hull[0]
                return
            else:
                idle = 0 if hull[0].gradient_norm < nearest / 2 else idle
                nearest = min(nearest, hull[0].gradient_norm)
                self._sample_along(hull[1])
                if found is not None:  # along a narrow valley, only the metric finds the way
                    self._try(found.step)
                    stiffness /= 10
            if self._value < mark - max(
                self._negligible, tolerances.SIGNIFICANT * abs(mark), noise
            ):
                idle, mark = 0, self._value
            yield build(self._model, self._here.x, self._value) if self._value < before else None

    def _try(self, step: Array) -> float:
        """The gain at the end of a step, whose planes are kept in any case."""
        here = self._here
        x = Restorer(here)(trial := here.constraints.bounds.clip(here.x + step))
        self._add_row_planes(trial)
        if x is None and self._rows.size and (there := self._here.at(trial)).is_finite:
            x = Restorer(there)(trial)  # at the kink itself, the Jacobian knows one side
        if x is None or not math.isfinite(value := self._cost.probe(x)):
            return 0.0 if self._rows.size else -math.inf
        gain = self._value - value
        self._add_planes(x, value)
        if gain > self._negligible / 1e3:
            self._here, self._value = self._here.at(x), value
        return gain

    def _sample_along(self, direction: Array) -> None:
        """As far along the hull's steepest descent as the cost's rise stays negligible."""
        here, restore = self._here, Restorer(self._here)
        length = max_norm(direction / (here.variable_scale + TINY))
        step, length = direction * min(1.0, _NEARBY / (2 * length + TINY)), min(length, _NEARBY / 2)
        while length > _ROUNDING:
            x = restore(here.constraints.bounds.clip(here.x + step))
            rise = math.inf if x is None else self._cost.probe(x) - self._value
            if rise <= self._negligible / 4:
                break
            cut = np.clip(math.sqrt(self._negligible / (8 * rise)), 1e-2, 0.5) if rise > 0 else 0.1
            cut = max(cut, _ROUNDING / (2 * length))
            step, length = cut * step, cut * length
        self._try(step)

    def _add_planes(self, x: Array, value: float) -> None:
        """Differences across a kink mix its sides entry by entry, so they are taken beside it."""
        differences = self._cost.differences
        if differences is not None:
            offset = 30 * differences.forward_steps(x) * self._rng.uniform(-1, 1, x.size)
            beside = Restorer(self._here)(self._here.constraints.bounds.reflect(x + offset))
            if beside is not None and math.isfinite(found := self._cost.probe(beside)):
                x, value = beside, found
        if (slope := self._cost.gradient(x, value, is_rough=True)) is not None:
            self._planes.append(_Plane(x, value, slope))
        self._add_row_planes(x)

    def _add_row_planes(self, x: Array) -> None:
        if not self._rows.size or not (there := self._here.at(x)).is_finite:
            return
        limits = there.constraints.limits
        for row, slope in zip(self._rows, dense(there.jacobian.matrix[self._rows]), strict=True):
            over, under = (
                there.values[row] - limits.upper[row],
                limits.lower[row] - there.values[row],
            )
            weight = self._row_weights[row] * (1 if over > under else -1)
            self._planes.append(
                _Plane(x, abs(weight) * max(over, under), weight * slope, int(row), weight)
            )

    def _errors(self, planes: Sequence[_Plane]) -> Array:
        """How far each plane lies from the cost, or from its row's violation, at the point."""
        here = self._here
        levels = np.append(
            self._row_weights * here.constraints.limits.excess(here.values), self._value
        )
        return np.abs([p.value + p.slope @ (here.x - p.x) - levels[p.row] for p in planes])

    def _propose(
        self,
        planes: Sequence[_Plane],
        stiffness: float,
        expected: float,
        metric: Array | None = None,
        errors: Array | None = None,
    ) -> _Proposal | None:
        """Minimise the highest plane and a quadratic. The last variable is that plane's height."""
        here, n, count = self._here, self._here.x.size, len(planes)
        if not count:
            return None
        program = DenseProgram(here, 1.0)
        rows = program.rows.copy()
        rows[self._rows] = 0.0
        sides = np.insert(program.sides, n, [-np.inf, np.inf], axis=1)
        # DAQP needs a little curvature on the height.
        matrix = np.diag(np.append(stiffness / (here.variable_scale**2 + TINY), 0.1 / expected))
        matrix[:n, :n] += 0.0 if metric is None else metric
        slopes = np.array([np.append(plane.slope, -1.0) for plane in planes])
        errors = self._errors(planes) if errors is None else errors
        found = solve_quadratic(
            matrix,
            np.append(np.zeros(n), 1.0),
            np.vstack([np.column_stack([rows, np.zeros(len(rows))]), slopes]),
            np.hstack([sides, [np.full(count, -np.inf), errors]]),
            here.rank_tolerance,
        )
        if found is None or not (total := found.on_rows[-count:].sum()) > 0:
            return None
        shares, multipliers = found.on_rows[-count:] / total, found.on_rows[:-count] / total
        return _Proposal(found.x[:-1], -float(found.x[-1]), shares, multipliers)

    def _hull(self) -> tuple[HullModel, Array] | None:
        """The model of the shortest mean of nearby gradients, and its steepest descent."""
        here, fall = self._here, abs(self._model.context.scale.first_cost - self._value)
        planes = []
        for plane, error in zip(self._planes, self._errors(self._planes), strict=True):
            distance = max_norm((plane.x - here.x) / (here.variable_scale + TINY))
            is_exact = error <= self._negligible and distance <= _NEARBY
            if is_exact or (distance <= 2 * _ROUNDING and error <= _ROUNDING * fall):
                planes.append(plane)
        if not any(plane.row < 0 for plane in planes):
            self._add_planes(here.x, self._value)
            planes += list(self._planes)[-1 - self._rows.size :]
        size = max(max_norm(plane.slope * here.variable_scale) for plane in planes) + TINY
        if (found := self._propose(planes, size, size, errors=np.zeros(len(planes)))) is None:
            return None
        of_cost = sum(share for share, p in zip(found.shares, planes, strict=True) if p.row < 0)
        if not of_cost > 0:
            return None
        rows, multipliers = dense(here.jacobian.matrix).copy(), found.multipliers / of_cost
        gradient, rows[self._rows] = np.zeros(here.x.size), 0.0
        for share, plane in zip(found.shares / of_cost, planes, strict=True):
            if plane.row < 0:
                gradient += share * plane.slope
            else:
                rows[plane.row] += share * plane.slope
                multipliers[plane.row] += share * plane.weight
        own = multipliers[self._rows, None]
        rows[self._rows] /= np.where(own == 0, np.inf, own)
        mean = here.with_jacobian(DenseJacobian(rows)) if self._rows.size else here
        mean = mean.with_cost(self._value, gradient).with_multipliers(multipliers)
        return HullModel(mean, self._model.context), found.step


def _change_of_stiffness(share: float) -> float:
    """Return its factor after a step that gained this share of what the planes promised."""
    if share > -3:
        return 0.3 if share > 0.7 else 1.0 if share > 0 else 1.2
    return min(-2 * share / 3, 10.0)
