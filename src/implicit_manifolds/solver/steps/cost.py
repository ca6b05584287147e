"""The cost of one run, which is called only on the set, and what is known of its noise."""

import dataclasses
import math
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from implicit_manifolds.common.arrays import (
    TINY,
    Array,
    Mask,
    all_finite,
    any_of,
    dense,
    max_norm,
    unit_vector,
)
from implicit_manifolds.derivatives.definition import Ray
from implicit_manifolds.derivatives.difference_gradient import SMALL_START, DifferenceGradient
from implicit_manifolds.derivatives.differenced import DIFFERENCES
from implicit_manifolds.derivatives.function import Function
from implicit_manifolds.errors import InputError
from implicit_manifolds.geometry.probes import Probes
from implicit_manifolds.linalg.hessian import Hessian
from implicit_manifolds.problem import tolerances
from implicit_manifolds.problem.adapter import flat_cost
from implicit_manifolds.problem.iterate import Iterate
from implicit_manifolds.problem.optimality import NO_NOISE, Noise, Optimality

_ONE = np.ones(1)
# More small entries than this are a start such as 1 / n, and not a matter of units.
_FEW_SMALL = 20
# Noise below this share of the cost is not worth a search for the trend.
_SLIGHT_NOISE = 1e-6
# Differences or a jump must show this share of a trend's noise, or it is only a poor fit.
_SEEN_SHARE = 1e-3
# A run goes on until a step would gain less than this share of a routine's error.
_ROUGH = 1e-3


@dataclass
class Counts:
    """The calls of the user's cost and of its derivatives. Whoever makes one adds to these."""

    costs: int = 0
    gradients: int = 0
    hessian_products: int = 0

    def add_cost(self) -> None:
        self.costs += 1

    def add_product(self) -> None:
        self.hessian_products += 1


@dataclass(frozen=True)
class Trend:
    """The lowest point that a search along a noisy cost's smooth trend has seen.

    If it `is_settled`, the trend goes no lower by more than `noise`.
    """

    point: Array
    cost: float
    noise: float
    is_settled: bool


class Cost:
    """The problem's objective, bound by a first call at the feasible iterate `start`."""

    def __init__(self, start: Iterate, counts: Counts) -> None:
        constraints, objective = start.constraints, start.problem.objective
        assert objective is not None
        self.objective, self._counts, self._probes = objective, counts, Probes(start)
        #: A point, and feasible rays from it that a lifted problem gives, whose rows are smoother.
        self.given_rays: tuple[Array, Callable[[int], Ray]] | None = None
        tolerance = start.problem.tolerance
        is_guarded = objective.gradient_calls_cost
        setting = dataclasses.replace(
            constraints.setting,
            backend=objective.backend,
            prefers_autograd=not objective.allows_quasi_newton,
            feasible_ray=self._ray,
            local_constraints=lambda point: self._around(point).local_constraints,
            admits=lambda y: not is_guarded or constraints.violation(y) <= tolerance,
            on_call=counts.add_cost if objective.counts_calls else lambda: None,
        )
        self.function = Function(
            flat_cost(objective.definition, constraints.form), setting, start.x
        )
        if self.function.size != 1:
            raise InputError(
                f"{self.function.name} must return one number, but its result has shape "
                f"{self.function.shape}. Sum it, or pick an entry."
            )
        self.first_value = float(self.function.calls.first_value.item())
        #: The lowest point that a search has tried, which need not have become an iterate.
        self.lowest_trial: tuple[Array, float] = (start.x, math.inf)
        #: The height of the last discontinuity that a line search met.
        self.jump = 0.0
        #: The cost where jumps were last looked for.
        self.probed_at = math.inf
        self.trend: Trend | None = None

    def __call__(self, x: Array) -> float:
        return float(self.function.value(x)[0])

    def trial(self, x: Array) -> float:
        """Return the cost at a point on the run's path, and remember the lowest."""
        if -math.inf < (cost := self(x)) < self.lowest_trial[1]:
            self.lowest_trial = (x, cost)
        return cost

    def probe(self, x: Array) -> float:
        """Return the cost at a point off the run's path, or NaN if it is not defined there."""
        try:
            return self(x)
        except (ArithmeticError, ValueError):
            return math.nan

    @property
    def differences(self) -> DifferenceGradient | None:
        """The source of the gradient, if that is finite differences."""
        if self.objective.riemannian_gradient is not None:
            return None
        return self.function.slopes.difference_gradient

    @property
    def gradient_is_expensive(self) -> bool:
        return self.objective.riemannian_gradient is None and self.function.slopes.is_expensive

    @property
    def is_by_differences(self) -> bool:
        is_given = self.objective.riemannian_gradient is not None
        return not is_given and self.function.slopes.is_by_differences

    def differentiate(
        self, iterate: Iterate, cost: float, *, is_rough: bool = False
    ) -> Iterate | None:
        """Add this cost and its gradient to an iterate. None if a derivative is not finite."""
        if not (math.isfinite(cost) and iterate.is_finite):
            return None
        if self._probes.iterate is not iterate:
            self._probes = Probes(iterate)
        gradient = self.gradient(iterate.x, cost, is_rough=is_rough)
        return None if gradient is None else iterate.with_cost(cost, gradient)

    def gradient(self, x: Array, cost: float | None, *, is_rough: bool = False) -> Array | None:
        """Return ∇f(x), or None if it is not finite. Pass the `cost` at x if it is known."""
        self._counts.gradients += 1
        if (given := self.objective.riemannian_gradient) is not None:
            problem = self._probes.iterate.problem
            tangent = given(problem.constraints.form.shaped(x))
            gradient = problem.tangents.vector(tangent, "riemannian_gradient")
        else:
            if cost is not None:
                self.function.remember(x, np.array([cost]))
            gradient = dense(self.function.jacobian(x, is_rough=is_rough))[0]
        return gradient if all_finite(gradient) else None

    def skip(self, held: Mask | None) -> None:
        """Let the next differences skip the variables that a bound holds."""
        if held is not None and self.differences is not None:
            self.differences.skipped = held

    @property
    def stale(self) -> Mask | None:
        """The entries of the last gradient that were skipped, if there are any."""
        stale = None if self.differences is None else self.differences.stale
        return stale if stale is not None and stale.any() else None

    def hessian(self, x: Array, *, is_rough: bool = False) -> Hessian:
        return self.function.hessian(x, _ONE, is_rough=is_rough)

    def verify(self, iterate: Iterate, scale: float) -> bool:
        """Check an automatic gradient by plain calls. False if it was wrong, and is replaced."""
        if self.objective.riemannian_gradient is not None:
            return True
        self.function.remember(iterate.x, np.array([iterate.cost]))
        # A curved factor bears the normal part.
        residual = iterate.problem.base.filled(iterate.residual[: iterate.x.size], 0.0)
        return self.function.verify(iterate.x, _ONE, iterate.gradient, scale, residual)

    def may_be_on_ridge(self, x: Array) -> bool:
        """Say whether the cost is known to have operations that could have a kink at x."""
        if self.objective.has_ridges:
            return True
        return self.objective.riemannian_gradient is None and self.function.slopes.may_be_on_cusp(x)

    def describe(self, by_secant: bool) -> str:
        """Say where the cost's first and second derivatives come from."""
        objective = self.objective
        if objective.riemannian_gradient is None:
            return self.function.describe(by_secant)
        second = DIFFERENCES if objective.riemannian_hessian is None else "user"
        return f"first: user, second: {second}"

    def small_sizes(self, iterate: Iterate) -> Array | None:
        """Return the size of each variable that starts tiny and acts on that scale; else inf.

        With hᵢ = |∂²f/∂xᵢ²|, that size is max(√(|f| / hᵢ), |∂f/∂xᵢ| / hᵢ, |xᵢ|). Return None if no
        variable is tiny.
        """
        x, differences, base = iterate.x, self.differences, iterate.problem.base
        is_small = np.abs(x) < SMALL_START
        if not any_of(is_small):
            return None
        is_small &= (x != 0) | (differences is not None)
        small = np.flatnonzero(base.filled(is_small.astype(float), 0.0))
        if differences is not None:
            curvature = differences.settled_curvature[small]
        elif 0 < small.size <= _FEW_SMALL:
            hessian = self.hessian(x, is_rough=True)
            curvature = np.array([hessian(unit_vector(x.size, index))[index] for index in small])
        else:
            return None
        sizes = np.full(x.size, np.inf)
        curvature = np.abs(curvature) + TINY
        slopes = np.abs(iterate.gradient[small])
        reach = np.maximum(np.sqrt(abs(iterate.cost) / curvature), slopes / curvature)
        is_tiny = (reach > 0) & (reach < SMALL_START)
        sizes[small] = np.where(is_tiny, np.maximum(reach, np.abs(x[small])), np.inf)
        return sizes if is_tiny.any() else None

    # Noise

    @property
    def is_noisy(self) -> bool:
        return bool(self.jump) or (self.differences is not None and self.differences.is_noisy)

    @property
    def noise(self) -> float:
        """The best estimate of the noise in the cost's value. Only differences measure any."""
        if self.trend is not None:
            return self.trend.noise
        return 0.0 if self.differences is None else max(self.differences.noise, self.jump / 2)

    def measured_noise(self) -> Noise:
        """Return what differences have measured at the latest gradient's point."""
        if (differences := self.differences) is None:
            noise = self.function.source.routine_noise
            return NO_NOISE if noise is None else Noise(_ROUGH * noise[0], hidden_gain=noise[0])
        seen = max(differences.noise, self.jump) * self.is_noisy
        if self.trend is not None and not _SEEN_SHARE * self.trend.noise <= seen:
            self.trend = None
        if self.trend is not None and self.trend.is_settled:
            level = max(differences.noise, _SEEN_SHARE * self.trend.noise)
            return Noise(level, is_gross=True, is_settled=True)
        level, is_gross = differences.noise, differences.is_noisy
        if differences.is_step_too_short:
            return Noise(level, is_gross, slope_error=max_norm(differences.error))
        if not differences.is_precise:
            return Noise(level, is_gross)
        curvature = differences.curvature * differences.is_resolved
        return Noise(level, is_gross, curvature=curvature, hidden_gain=3 * self.noise)

    def needs_trend(self, optimality: Optimality) -> bool:
        """Say whether noise may hide a lower point from differences."""
        trend, differences, cost = self.trend, self.differences, optimality.iterate.cost
        if differences is None or differences.is_step_too_short:
            return False
        is_far = optimality.kkt_error > tolerances.ACCEPTABLE
        is_gross = self.jump > 0 or (differences.is_noisy and is_far)
        is_gross &= self.noise > _SLIGHT_NOISE * abs(cost) or not optimality.is_within_noise
        if trend is None or not is_gross:
            return is_gross
        return not trend.is_settled or cost < trend.cost - trend.noise

    def adopt(self, trend: Trend) -> Trend:
        """Record a trend, and forget a jump that is far too high to lie near it."""
        if self.jump > 10 * abs(trend.cost) > 0:
            self.jump, self.probed_at = 0.0, math.inf
        was_settled = self.trend is not None and self.trend.is_settled
        self.trend = dataclasses.replace(trend, is_settled=trend.is_settled or was_settled)
        return trend

    def _ray(self, x: Array, seed: int) -> Ray:
        """Return a feasible ray from x, along which differences may call the cost."""
        if self.given_rays is not None and x is self.given_rays[0]:
            return self.given_rays[1](seed)
        return self._around(x).ray(seed)

    def _around(self, x: Array) -> Probes:
        if x is not self._probes.iterate.x:
            self._probes = Probes(self._probes.iterate.at(x))
        return self._probes
