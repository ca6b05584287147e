"""The cost of one run on an implicit set, which is called only on that set."""

import dataclasses
import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy.optimize import HessianUpdateStrategy

from implicit_manifolds.common.arrays import (
    TINY,
    Array,
    Mask,
    all_finite,
    dense,
    max_norm,
    unit_vector,
)
from implicit_manifolds.derivatives.definition import Definition
from implicit_manifolds.derivatives.differences.gradient import SMALL_START, DifferenceGradient
from implicit_manifolds.derivatives.function import DIFFERENCES, Function
from implicit_manifolds.derivatives.hessian import Hessian
from implicit_manifolds.errors import InputError
from implicit_manifolds.optimizer.implicit.model import ConstrainedModel
from implicit_manifolds.optimizer.implicit.noise import Trend
from implicit_manifolds.optimizer.implicit.scaled_set import ScaledSet
from implicit_manifolds.optimizer.implicit.sqp import SqpModel

_ONE = np.ones(1)
# More small entries than this are a start such as 1 / n, and not a matter of units.
_FEW_SMALL = 20
# Noise below this share of the cost is not worth a search for the trend.
_SLIGHT_NOISE = 1e-6
# Differences or a jump must show this share of a trend's noise, or it is only a poor fit.
_SEEN_SHARE = 1e-3


@dataclass(frozen=True)
class Objective:
    """A cost, and how to get the derivatives that its definition lacks."""

    definition: Definition
    backend: str = "auto"
    strategy: HessianUpdateStrategy | None = None
    preconditioner: Callable[..., Any] | None = None
    #: Whether the gradient may be called only where the cost may.
    gradient_calls_cost: bool = False
    #: Whether the user left it to us to trace or not, and to use exact Hessians or not.
    may_economise: bool = False


class Cost:
    def __init__(self, objective: Objective, scaled_set: ScaledSet, x: Array) -> None:
        counts = scaled_set.context.counts
        system, tolerance = scaled_set.system, scaled_set.feasible_set.tolerance
        setting = dataclasses.replace(
            system.setting,
            backend=objective.backend,
            prefers_autograd=not objective.may_economise,
            feasible_ray=lambda point, seed: scaled_set.probes(point).ray(seed),
            local_constraints=lambda point: scaled_set.probes(point).local_constraints,
            admits=lambda y: not objective.gradient_calls_cost or system.violation(y) <= tolerance,
            on_call=counts.add_cost,
        )
        self.function = Function(system.form.cost(objective.definition), setting, x)
        self._counts = counts
        self.first_value = scalar_cost(self.function)
        #: The height of the last discontinuity that a line search met.
        self.jump = 0.0
        #: Whether the run ended at a kink, of the cost or of a row.
        self.has_kink = False
        #: The cost where jumps were last looked for.
        self.probed_at = math.inf
        self.trend: Trend | None = None

    def __call__(self, x: Array) -> float:
        return float(self.function.value(x)[0])

    def probe(self, x: Array) -> float:
        """At a point off the run's path, where the cost need not be defined. NaN if it is not."""
        try:
            return self(x)
        except (ArithmeticError, ValueError):
            return math.nan

    @property
    def differences(self) -> DifferenceGradient | None:
        return self.function.difference_gradient

    def gradient(self, x: Array, cost: float, *, is_rough: bool) -> Array | None:
        """None if it is not finite."""
        self._counts.gradients += 1
        self.function.remember(x, np.array([cost]))
        gradient: Array = dense(self.function.jacobian(x, is_rough=is_rough))[0]
        return gradient if all_finite(gradient) else None

    def skip(self, model: SqpModel) -> None:
        """Spare the next differences the variables that a bound holds."""
        if self.differences is not None:
            self.differences.skipped = model.held

    @property
    def stale(self) -> Mask | None:
        """The entries of the last gradient that were skipped, if there are any."""
        found = None if self.differences is None else self.differences.stale
        return found if found is not None and found.any() else None

    def hessian(self, x: Array, *, is_rough: bool = False) -> Hessian:
        return self.function.hessian(x, _ONE, is_rough=is_rough)

    def verify(self, x: Array, cost: float, gradient: Array, scale: float, residual: Array) -> bool:
        self.function.remember(x, np.array([cost]))
        return self.function.verify(x, _ONE, gradient, scale, residual)

    def small_sizes(self, x: Array, cost: float, gradient: Array) -> Array:
        """The size of each variable that starts tiny and truly acts on that scale; else inf."""
        sizes, small = (
            np.full(x.size, np.inf),
            np.flatnonzero(((x != 0) | (self.differences is not None)) & (np.abs(x) < SMALL_START)),
        )
        if self.differences is not None:
            curvature = self.differences.settled_curvature[small]
        elif 0 < small.size <= _FEW_SMALL:
            hessian = self.hessian(x, is_rough=True)
            curvature = np.array([hessian(unit_vector(x.size, index))[index] for index in small])
        else:
            return sizes
        curvature = np.abs(curvature) + TINY
        reach = np.maximum(np.sqrt(abs(cost) / curvature), np.abs(gradient[small]) / curvature)
        sizes[small] = np.where(
            (reach > 0) & (reach < SMALL_START), np.maximum(reach, np.abs(x[small])), np.inf
        )
        return sizes

    @property
    def is_noisy(self) -> bool:
        return bool(self.jump) or (self.differences is not None and self.differences.is_noisy)

    @property
    def noise(self) -> float:
        """The best estimate at hand. Only differences measure any."""
        if self.trend is not None:
            return self.trend.noise
        return 0.0 if self.differences is None else max(self.differences.noise, self.jump / 2)

    def needs_trend(self, model: ConstrainedModel) -> bool:
        """Whether noise may hide a lower point from differences."""
        trend, differences = self.trend, self.differences
        if differences is None or differences.is_step_too_short:
            return False
        is_gross = self.jump > 0 or (differences.is_noisy and model.kkt_error > 1e-6)
        is_gross &= self.noise > _SLIGHT_NOISE * abs(model.cost) or not model.is_within_noise
        if trend is None or not is_gross:
            return is_gross
        return not trend.is_settled or model.cost < trend.cost - trend.noise

    def adopt(self, trend: Trend) -> Trend:
        if self.jump > 10 * abs(trend.cost) > 0:  # it was met elsewhere
            self.jump, self.probed_at = 0.0, math.inf
        was_settled = self.trend is not None and self.trend.is_settled
        self.trend = dataclasses.replace(trend, is_settled=trend.is_settled or was_settled)
        return trend

    def describe_noise(self, model: ConstrainedModel) -> None:
        """Tell the model what differences have measured at its point."""
        model.is_by_differences = self.function.jacobian_source == DIFFERENCES
        if (differences := self.differences) is None:
            return
        seen = max(differences.noise, self.jump) * self.is_noisy
        if self.trend is not None and not _SEEN_SHARE * self.trend.noise <= seen:
            self.trend = None
        model.measured_noise, model.is_noisy = differences.noise, differences.is_noisy
        if self.trend is not None and self.trend.is_settled:
            model.is_within_noise = model.is_noisy = True
            model.measured_noise = max(differences.noise, _SEEN_SHARE * self.trend.noise)
        elif differences.is_step_too_short:
            model.kkt_error = model.error = max(model.error, max_norm(differences.error))
        elif differences.is_precise:
            gain = _largest_gain(model, differences.curvature * differences.is_resolved)
            model.is_within_noise = gain <= 3 * self.noise


def scalar_cost(function: Function) -> float:
    if function.size != 1:
        raise InputError(
            f"{function.name} must return one number, but its result has shape {function.shape}. "
            "Sum it, or pick an entry."
        )
    return float(function.first_value.item())


def _largest_gain(model: ConstrainedModel, curvature: Array) -> float:
    """The most that moving any one variable or slack could lower the cost."""
    bound_slacks, dual = model.bound_slacks, np.abs(model.primal_dual.residual)
    reach = bound_slacks.scale.copy()
    ahead = bound_slacks.ahead(model.primal_dual.residual[bound_slacks.index] > 0)
    reach[bound_slacks.index] = np.minimum(ahead, bound_slacks.own_scale)
    own = slice(curvature.size)
    reach[own] = np.minimum(reach[own], dual[own] / (2 * np.maximum(curvature, TINY)))
    return float(np.max(dual * reach))
