"""Find what keeps Newton's method from converging, and go on by the proximal bundle method.

A kink shows in how f(x + d) + f(x - d) - 2 f(x) shrinks with d: as its square where f is smooth,
as d itself at a kink, and not at all where it is noise. One gradient knows only one side of a kink.
The tangent planes from many points know all of them, and if zero lies in the hull of the nearby
ones, the point is stationary (Kiwiel, and Burke, Lewis and Overton).
"""

import math
from collections import deque
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace

import numpy as np

from implicit_manifolds.common.arrays import (
    EPSILON,
    TINY,
    Array,
    Mask,
    dense,
    magnitudes,
    max_norm,
    times,
)
from implicit_manifolds.common.intervals import Box, join_boxes
from implicit_manifolds.geometry.curves import BoundSlacks
from implicit_manifolds.geometry.frame import PrimalDual
from implicit_manifolds.geometry.linearization import Linearization
from implicit_manifolds.geometry.restoration import Probes, Restorer
from implicit_manifolds.linalg.quadratic import solve_quadratic
from implicit_manifolds.optimizer.implicit.cost import Cost
from implicit_manifolds.optimizer.implicit.model import ConstrainedModel
from implicit_manifolds.optimizer.implicit.scaled_set import ScaledSet
from implicit_manifolds.optimizer.implicit.sqp import step_limits
from implicit_manifolds.optimizer.termination import SIGNIFICANT, is_acceptable

# The lengths of the probes for a kink: in millionths of each size, and in steps of differences.
_WIDE, _CLOSE = (0.01, 0.1, 1.0, 10.0, 100.0, 1e3, 1e4), (1.0, 10.0, 100.0)
# At a kink a run keeps slipping off a constraint, so one that is this near counts as binding.
_BINDING = 1e-2
# Each is a row of a dense quadratic program.
_MAX_PLANES = 100
# A plane is nearby within the first share of each size; or within the second, if it is also exact
# at the point to within a negligible change of the cost.
_ROUNDING, _NEARBY = 1e-10, 1e-3
# The passes that may go by without a gain.
_PATIENCE = 12
# A kinked row is weighed against the cost by this many times its multiplier.
_ROW_WEIGHT = 10.0

_REFORMULATE = (
    "(it is not smooth) at this point, as abs, max, min or a norm at zero have. Reformulate it: "
    "replace abs(u) by a new variable t with -t <= u <= t, or max(u) by t with u <= t, or square "
    "the norm."
)


@dataclass(frozen=True)
class Diagnosis:
    """`levels` are for a RootedSystem, if a gradient vanishes."""

    message: str
    kinked_rows: Mask | None = None
    levels: Array | None = None
    subject: str = "the cost"


def diagnose(cost: Cost, model: ConstrainedModel, *, is_solution: bool = False) -> Diagnosis | None:
    """At what seems a solution, only a kink within the steps of differences matters."""
    here, differences = model.primal_dual.linearization, cost.differences
    if not is_solution and (found := diagnose_rows(model.primal_dual)) is not None:
        return found
    lengths, multiples = 1e-6 * here.variable_scale, tuple[float, ...](_WIDE)
    if is_solution and differences is not None and not cost.is_noisy and model.kkt_error <= 1e-6:
        lengths, multiples = differences.steps, _CLOSE
    line, gradient = (
        Probes(here).active_line(lengths, multiples[-1]),
        model.primal_dual.euclidean_gradient,
    )

    def bend(multiple: float) -> Array:
        ends = [end for sign in (1, -1) if (end := line(sign * multiple)) is not None]
        rises = [cost.probe(y) - model.cost - gradient @ (y - here.x) for y in ends]
        return np.array([sum(rises) if len(ends) == 2 else np.nan])

    is_kinked = _grows_linearly(bend, multiples, np.array([model.noise])).any()
    return Diagnosis(f"The cost has a kink {_REFORMULATE}") if is_kinked else None


def diagnose_rows(point: PrimalDual) -> Diagnosis | None:
    """Of one that binds, and has a kink or a vanishing gradient at the point."""
    here, system = point.linearization, point.linearization.system
    binds = system.limits.slack(here.values) <= _BINDING * np.maximum(
        here.row_scale, here.tolerance
    )
    if not binds.any():
        return None
    direction = Probes(here).free_direction(1e-6 * here.variable_scale, _WIDE[-1])

    def bend(multiple: float) -> Array:
        ends = (system.values(here.x + sign * multiple * direction) for sign in (1, -1))
        return sum(ends) - 2 * here.values

    if (kinked := binds & _grows_linearly(bend, _WIDE, here.noise)).any():
        name = system.row_name(int(np.argmax(kinked)))
        rows = kinked & ~system.limits.fixed
        return Diagnosis(f"{name} has a kink {_REFORMULATE}", rows, subject=name)
    slopes, rise = times(magnitudes(here.jacobian), np.abs(direction)), np.abs(bend(_WIDE[-2]))
    is_flat = (rise > 10 * _WIDE[-2] * slopes + 100 * here.noise) & (point.multipliers != 0)
    is_flat |= (rise > 100 * here.noise) & (slopes == 0) & system.limits.fixed
    if not (is_flat := is_flat & binds).any():
        return None
    message = (
        f"The gradient of {system.row_name(int(np.argmax(is_flat)))} vanishes on the set, so no "
        "multipliers exist. Reformulate it without the square: write u = 0 for u**2 = 0, and "
        "one equation for each term of a sum of squares."
    )
    levels = is_flat * np.minimum(1e-4 * rise, here.feasible_set.tolerance / 10)
    return Diagnosis(message, levels=levels)


def _grows_linearly(
    bend: Callable[[float], Array], multiples: Sequence[float], noise: Array
) -> Mask:
    """Whether each bend grows about tenfold, twice in a row. A smooth one grows a hundredfold."""
    last, streak = bend(multiples[0]), np.zeros(noise.size)
    for number, multiple in enumerate(multiples[1:], 1):
        if not (streak + len(multiples) - number >= 2).any() or (streak >= 2).any():
            break
        following = bend(multiple)
        ratio = following / np.where(np.abs(last) > 10 * noise, last, np.nan)
        last, streak = following, (streak + 1) * ((ratio > 6) & (ratio < 25))
    return streak >= 2


class HullModel(ConstrainedModel):
    """Its gradient is a mean of nearby ones. It only ever ends a run."""

    is_certified = is_spent = True

    def retract(self, step: Array) -> None:
        return None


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
        scaled_set: ScaledSet,
        cost: Cost,
        model: ConstrainedModel,
        metric: Array | None,
        kinked_rows: Mask | None,
    ) -> None:
        self._set, self._cost, self._model, self._metric = scaled_set, cost, model, metric
        self._here, self._value = model.primal_dual.linearization, model.cost
        here, slopes = self._here, model.primal_dual.euclidean_gradient * self._here.variable_scale
        self._rows = np.flatnonzero(() if kinked_rows is None else kinked_rows)
        self._size = max(max_norm(slopes), model.gradient_size)
        self._row_weights = _ROW_WEIGHT * self._size / (here.row_scale + TINY)
        # Beside a kink the multipliers mean nothing, and nor does the price they put on residuals.
        rounding = 20 * EPSILON * (abs(model.cost) + self._size)
        rounding += 1e-3 * self._size * here.feasible_set.tolerance * bool(self._rows.size)
        #: A change of the cost that does not matter.
        self._negligible = 1e3 * rounding + 10 * model.measured_noise + 1e-10 * model.gradient_size
        self._planes: deque[_Plane] = deque(maxlen=_MAX_PLANES)
        self._rng = np.random.default_rng(0)

    def run(
        self, build: Callable[[Array, float], ConstrainedModel | None], *, has_kink: bool
    ) -> Iterator[ConstrainedModel | None]:
        """It goes on while either the cost or the distance of the hull from zero falls.

        A kink can take a few planes for each variable. Without one there is little to wait for.
        """
        patience = _PATIENCE + 4 * self._here.x.size * has_kink
        noise = 0.0 if has_kink else self._model.noise
        stiffness, expected, nearest, idle = self._size, self._size, math.inf, 0
        self._add_planes(self._here.x, mark := self._value)
        while (idle := idle + 1) <= patience:
            before = self._value
            found = self._propose(list(self._planes), stiffness, expected, self._metric)
            if found is not None and found.gain > self._negligible:
                share, expected = self._try(found.step) / found.gain, 10 * found.gain
                stiffness *= 0.3 if share > 0.7 else 1.0 if share > 0 else 1.2 if share > -3 else 2
                if share > 0.7 and self._metric is not None:  # it may mistake the kink for a bend
                    self._metric = 0.3 * self._metric
            elif (hull := self._hull()) is None:
                return
            elif is_acceptable(hull[0]):
                yield hull[0]
                return
            else:
                idle = 0 if hull[0].gradient_norm < nearest / 2 else idle
                nearest = min(nearest, hull[0].gradient_norm)
                self._sample_along(hull[1])
                if found is not None:  # along a narrow valley, only the metric finds the way
                    self._try(found.step)
                    stiffness /= 10
            if self._value < mark - max(self._negligible, SIGNIFICANT * abs(mark), noise):
                idle, mark = 0, self._value
            yield build(self._here.x, self._value) if self._value < before else None

    def _try(self, step: Array) -> float:
        """The gain at the end of a step, whose planes are kept in any case."""
        here = self._here
        x = Restorer(here)(trial := here.system.bounds.clip(here.x + step))
        self._add_row_planes(trial)
        if x is None and self._rows.size and (there := self._set.linearize(trial)).is_finite:
            x = Restorer(there)(trial)  # at the kink itself, the Jacobian knows one side
        if x is None or not math.isfinite(value := self._cost.probe(x)):
            return 0.0 if self._rows.size else -math.inf
        gain = self._value - value
        self._add_planes(x, value)
        if gain > self._negligible / 1e3:
            self._here, self._value = self._set.linearize(x), value
        return gain

    def _sample_along(self, direction: Array) -> None:
        """As far along the hull's steepest descent as the cost's rise stays negligible."""
        here, restore = self._here, Restorer(self._here)
        length = max_norm(direction / (here.variable_scale + TINY))
        step, length = direction * min(1.0, _NEARBY / (2 * length + TINY)), min(length, _NEARBY / 2)
        while length > _ROUNDING:
            x = restore(here.system.bounds.clip(here.x + step))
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
            beside = Restorer(self._here)(self._here.system.bounds.reflect(x + offset))
            if beside is not None and math.isfinite(found := self._cost.probe(beside)):
                x, value = beside, found
        if (slope := self._cost.gradient(x, value, is_rough=True)) is not None:
            self._planes.append(_Plane(x, value, slope))
        self._add_row_planes(x)

    def _add_row_planes(self, x: Array) -> None:
        if not self._rows.size or not (there := self._set.feasible_set.linearize(x)).is_finite:
            return
        limits = there.system.limits
        for row, slope in zip(self._rows, dense(there.jacobian[self._rows]), strict=True):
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
        levels = np.append(self._row_weights * here.system.limits.excess(here.values), self._value)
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
        (box, room), rows = step_limits(here, 1.0), dense(here.jacobian).copy()
        rows[self._rows] = 0.0
        # DAQP needs a little curvature on the height.
        matrix = np.diag(np.append(stiffness / (here.variable_scale**2 + TINY), 0.1 / expected))
        matrix[:n, :n] += 0.0 if metric is None else metric
        slopes = np.array([np.append(plane.slope, -1.0) for plane in planes])
        errors = self._errors(planes) if errors is None else errors
        found = solve_quadratic(
            matrix,
            np.append(np.zeros(n), 1.0),
            join_boxes([box, Box(np.array([-np.inf]), np.array([np.inf]))]),
            np.vstack([np.column_stack([rows, np.zeros(len(rows))]), slopes]),
            join_boxes([room, Box(np.full(count, -np.inf), errors)]),
            here.feasible_set.rank_tolerance,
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
        rows, multipliers = dense(here.jacobian).copy(), found.multipliers / of_cost
        gradient, rows[self._rows] = np.zeros(here.x.size), 0.0
        for share, plane in zip(found.shares / of_cost, planes, strict=True):
            if plane.row < 0:
                gradient += share * plane.slope
            else:
                rows[plane.row] += share * plane.slope
                multipliers[plane.row] += share * plane.weight
        own = multipliers[self._rows, None]
        rows[self._rows] /= np.where(own == 0, np.inf, own)
        mean: Linearization = replace(here, jacobian=rows) if self._rows.size else here
        slacks = BoundSlacks(here.system.box, here.w, here.scale)
        model = HullModel(
            PrimalDual(mean, gradient, multipliers), slacks, self._value, self._model.context
        )
        model.is_by_differences = self._model.is_by_differences
        return model, found.step
