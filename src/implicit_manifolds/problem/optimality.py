"""The one test of success: how far an iterate is from the KKT conditions.

With r = ∇f + Jᵀλ, an entry of r counts in proportion to the room that descent has in that entry, up
to one unit. So one number covers stationarity, complementarity and the multipliers' signs. On a
curved factor of the base, the norm of the Riemannian gradient stands for the entries.
"""

import math
from dataclasses import dataclass

import numpy as np

from implicit_manifolds.common.arrays import EPSILON, TINY, Array, max_norm, norm
from implicit_manifolds.common.caching import cached_property
from implicit_manifolds.problem import tolerances
from implicit_manifolds.problem.iterate import Iterate

# Above this KKT error, the other errors cannot change any decision.
_NEAR = 1e-3
# The most noise that is put down to terms which cancel within the cost.
_MAX_CANCELLATION = 1e-11


@dataclass
class CostScale:
    """The size of the cost, from the first iterates. A small cost is converged further."""

    first_cost: float = math.nan
    #: The size of the first gradient that is not zero.
    first_slope: float = 0.0

    def note(self, iterate: Iterate) -> None:
        if math.isnan(self.first_cost):
            self.first_cost = iterate.cost
        if not self.first_slope:
            slopes, base_point = iterate.gradient * iterate.variable_scale, iterate.base_point
            base_slope = base_point.slope(base_point.gradient(iterate.gradient))
            self.first_slope = max_norm(iterate.problem.base.filled(slopes, base_slope))

    def forget_slope(self) -> None:
        """Measure it again at the next iterate, for that of a stationary start says nothing."""
        self.first_slope = self.first_slope if self.first_slope >= 1 else 0.0

    @property
    def slope(self) -> float:
        return min(1.0, self.first_slope)

    def floor_at(self, cost: float) -> float:
        """Return the least scale of a slope, which the first gradient may overstate."""
        return min(self.slope, 1e3 * max(abs(cost), abs(self.first_cost))) or self.slope


@dataclass(frozen=True)
class Noise:
    """What is known of the cost's noise."""

    level: float = 0.0
    #: Whether it is well above rounding, and whether a search has found no lower trend through it.
    is_gross: bool = False
    is_settled: bool = False
    #: The error in the gradient, if the user's step for differences is too short.
    slope_error: float = 0.0
    #: If the gradient is precise: the curvature in each variable, and the gain that noise hides.
    curvature: Array | None = None
    hidden_gain: float = 0.0


NO_NOISE = Noise()


def rounding_of_x(x: Array, hessian: Array) -> Noise:
    """Return the noise that the last digits of x make in a cost with this exact Hessian."""
    curvature = np.abs(hessian.diagonal())
    gain = min((4 * EPSILON) ** 2 * float(curvature.dot(x * x)), _MAX_CANCELLATION)
    return Noise(curvature=curvature, hidden_gain=gain)


class Optimality:
    """The errors of an iterate that has a gradient and multipliers.

    Attributes:
        kkt_error: The error in the user's variables, relative to max(1, |∇f|).
        error: The larger of that and its counterpart in the problem's own scales, where each entry
            is judged against the terms that cancel in it.
    """

    def __init__(self, iterate: Iterate, scale: CostScale, tolerance: float, noise: Noise) -> None:
        self.iterate, self.tolerance, self.measured, self._scale = iterate, tolerance, noise, scale
        self._slacks, residual, base = iterate.bound_slacks, iterate.residual, iterate.problem.base
        #: The residual r, with the Riemannian gradient in its place on the curved factors.
        self.base_gradient = iterate.base_point.gradient(residual)
        self._slopes = base.filled(np.abs(residual), 0.0)
        self._base_slope = iterate.base_point.slope(self.base_gradient)
        #: How far descent can move each bounded entry.
        self._room = self._slacks.ahead(residual[self._slacks.index] > 0)
        self.kkt_error = self.error = self._plain_error()
        if self.kkt_error <= max(_NEAR, tolerance):
            self.kkt_error = max(self.kkt_error, self._singular_error())
            self.error = max(self.kkt_error, self._scaled_error())
        if noise.slope_error:
            self.kkt_error = self.error = max(self.error, noise.slope_error)

    @property
    def is_met(self) -> bool:
        return self.error <= self.tolerance

    @property
    def is_acceptable(self) -> bool:
        """Whether the point would do as the answer, if no step can improve on it."""
        allowed = min(tolerances.STALL_ALLOWANCE * self.tolerance, tolerances.ACCEPTABLE)
        loosest = max(self.tolerance, allowed)
        if self.kkt_error > loosest:
            return self.is_within_noise
        # A cost that is merely flat, or a point that is merely huge, must not pass for a solution.
        is_level = self.error <= tolerances.SCALED_ALLOWANCE * loosest or self.slope <= loosest
        return is_level or self.is_within_noise

    @cached_property
    def is_within_noise(self) -> bool:
        """Whether the noise of the cost, or of the rows that bind, hides every way down."""
        noise, here = self.measured, self.iterate
        if (of_rows := here.constraints.measured_noise()) is not None:
            # Central differences keep two thirds of a row's digits.
            relative = max_norm(of_rows * (here.multipliers != 0) / (here.row_scale + TINY))
            if self.error <= min(relative ** (2 / 3), tolerances.NOISIEST):
                return True
        if noise.curvature is None:
            return noise.is_settled
        return self._largest_gain(noise.curvature) <= noise.hidden_gain

    @cached_property
    def slope(self) -> float:
        """The norm of the gradient along the curves that face the bounds which it pushes at."""
        speed = self._slacks.speed(self._slacks.pushed_at(self.iterate.residual))
        return math.hypot(norm(speed * self._slopes), self._base_slope)

    @cached_property
    def gradient_size(self) -> float:
        """The size of the cost's terms, which does not depend on the variables' units.

        Gradient entries that an active bound balances do not count: at a pole they have no limit.
        """
        here, bounds = self.iterate, self.iterate.constraints.bounds
        reach = here.x
        if not bounds.is_free:
            reach = np.minimum(np.minimum(np.abs(reach), here.variable_scale), bounds.slack(reach))
        return max(max_norm(here.gradient * reach), self._base_terms, self._floor)

    @cached_property
    def noise(self) -> float:
        """Changes in the cost below this mean nothing."""
        here = self.iterate
        # A cost that has fallen to zero may still be a difference of terms as large as it began.
        cancellation = min(10 * EPSILON * abs(self._scale.first_cost), _MAX_CANCELLATION)
        rounding = EPSILON * (10 * abs(here.cost) + norm(here.gradient * here.x)) + cancellation
        rounding += 100 * EPSILON * self._base_terms  # a base's retraction rounds too
        price_of_residuals = 2 * float(np.abs(here.multipliers).dot(here.excess))
        # The rows' rounding errors partly cancel.
        price_of_residuals += 3 * norm(here.multipliers * here.noise)
        return rounding + price_of_residuals + 2 * self.measured.level

    @cached_property
    def _floor(self) -> float:
        return max(self._scale.floor_at(self.iterate.cost), TINY)

    @cached_property
    def _base_terms(self) -> float:
        """The size of what cancels in the gradient on the curved factors.

        Those are the gradient's normal part and terms within the cost. The cost shows the latter,
        up to the first slope, which no constant can raise.
        """
        here, base = self.iterate, self.iterate.problem.base
        if base.is_euclidean:
            return 0.0
        within = min(abs(here.cost), self._scale.first_slope)
        if base.takes_riemannian_gradients:
            return within
        return max(within, float(np.abs(base.curved_part(here.gradient * here.x)).sum()))

    def _plain_error(self) -> float:
        here, index, n = self.iterate, self._slacks.index, self.iterate.x.size
        errors = self._slopes.copy()
        errors[n:] *= np.maximum(here.plain_row_lengths, 1.0)
        errors[index] = np.fmin(errors[index], self._slopes[index] * self._room)  # 0 * inf is NaN
        errors[here.constraints.box.fixed] = 0.0
        of_base = self._base_slope / max(1.0, self._base_terms)
        return max(of_base, max_norm(errors) / max(1.0, max_norm(here.gradient)))

    def _singular_error(self) -> float:
        """Return max |λ c|, for near a singular point huge multipliers balance any gradient."""
        here = self.iterate
        violation = np.maximum(here.excess - 2 * here.noise, 0.0)
        doubt = max_norm(here.multipliers * (violation + 50 * EPSILON * here.plain_row_lengths))
        return doubt / max(1.0, max_norm(here.gradient))

    def _scaled_error(self) -> float:
        slacks, largest = self._slacks, tolerances.LARGEST_SCALE * self._floor
        errors = self._slopes * slacks.scale / self._entry_scales(largest)
        # A dual and a slack that are both small have a tiny product, so the lesser counts too.
        dual, room = errors[slacks.index], np.minimum(self._room / slacks.own_scale, 1.0)
        errors[slacks.index] = np.maximum(
            dual * room, tolerances.DEGENERATE * np.minimum(dual, room)
        )
        scale = max(largest, tolerances.CANCELLING_SHARE * self._base_terms)
        return max(max_norm(errors), self._base_slope / min(self.gradient_size, scale))

    def _entry_scales(self, largest: float) -> Array | float:
        """Return the scale of each slope. Large terms in one entry excuse nothing in another."""
        here, size = self.iterate, self.gradient_size
        if size <= largest:
            return size
        of_x = np.abs(here.gradient) + here.jacobian.column_terms(here.multipliers)
        terms = np.concatenate([of_x, np.abs(here.multipliers)]) * self._slacks.scale
        return np.asarray(np.clip(tolerances.CANCELLING_SHARE * terms, largest, size))

    def _largest_gain(self, curvature: Array) -> float:
        """Return the most that moving any one variable or slack could lower the cost."""
        slacks, own = self._slacks, slice(curvature.size)
        slopes = np.abs(self.base_gradient)
        reach = slacks.scale.copy()
        reach[slacks.index] = np.minimum(self._room, slacks.own_scale)
        reach[own] = np.minimum(reach[own], slopes[own] / (2 * np.maximum(curvature, TINY)))
        return float(np.max(slopes * reach))
