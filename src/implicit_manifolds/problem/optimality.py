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
        """Record the first cost, and the first gradient that is not zero."""
        if math.isnan(self.first_cost):
            self.first_cost = iterate.cost
        if not self.first_slope:
            slopes = iterate.gradient * iterate.variable_scale
            base_point = iterate.base_point
            base_slope = base_point.slope(base_point.gradient(iterate.gradient))
            self.first_slope = max_norm(iterate.problem.base.filled(slopes, base_slope))

    def forget_slope(self) -> None:
        """Measure a first slope below 1 again at the next iterate, as after a stationary start."""
        if not self.first_slope >= 1:
            self.first_slope = 0.0

    @property
    def slope(self) -> float:
        return min(1.0, self.first_slope)

    def floor_at(self, cost: float) -> float:
        """Return min(1, first slope, 1000 max(|f|, |f₀|)), the least scale of a slope.

        The last term corrects a first gradient that overstates the scale. It is left out if zero.
        """
        return min(self.slope, 1e3 * max(abs(cost), abs(self.first_cost))) or self.slope


@dataclass(frozen=True)
class Noise:
    """What is known of the cost's noise."""

    level: float = 0.0
    #: Whether the noise is well above rounding.
    is_gross: bool = False
    #: Whether a search has found no downward trend through the noise.
    is_settled: bool = False
    #: The error in the gradient, if the user's step for differences is too short.
    slope_error: float = 0.0
    #: The cost's curvature in each variable, if the gradient is precise.
    curvature: Array | None = None
    #: The largest fall of the cost that the noise hides. It is used only with `curvature`.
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
        self._slacks = iterate.bound_slacks
        residual, base = iterate.residual, iterate.problem.base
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
        noise, iterate = self.measured, self.iterate
        if (row_noise := iterate.constraints.measured_noise()) is not None:
            # Central differences keep two thirds of a row's digits.
            relative = max_norm(row_noise * (iterate.multipliers != 0) / (iterate.row_scale + TINY))
            if self.error <= min(relative ** (2 / 3), tolerances.NOISIEST):
                return True
        if noise.curvature is None:
            return noise.is_settled
        return self._largest_gain(noise.curvature) <= noise.hidden_gain

    @cached_property
    def slope(self) -> float:
        """|a r|, where a is each entry's speed towards the bound to which descent moves it."""
        speed = self._slacks.speed(self._slacks.descends_to_lower(self.iterate.residual))
        return math.hypot(norm(speed * self._slopes), self._base_slope)

    @cached_property
    def gradient_size(self) -> float:
        """max |∂f/∂xᵢ · xᵢ|: the size of the cost's terms, whatever the variables' units.

        If there are bounds, |xᵢ| is cut to the variable's scale and its distance from them. So an
        entry that an active bound balances does not count, for at a pole it has no limit.
        """
        iterate, bounds = self.iterate, self.iterate.constraints.bounds
        reach = iterate.x
        if not bounds.is_free:
            reach = np.minimum(
                np.minimum(np.abs(reach), iterate.variable_scale), bounds.slack(reach)
            )
        return max(max_norm(iterate.gradient * reach), self._base_terms, self._floor)

    @cached_property
    def noise(self) -> float:
        """The least change in the cost that means anything.

        It sums the cost's rounding, its measured noise, and |λ| times the rows' errors.
        """
        iterate = self.iterate
        # A cost that has fallen to zero may still be a difference of terms as large as it began.
        cancellation = min(10 * EPSILON * abs(self._scale.first_cost), _MAX_CANCELLATION)
        rounding = (
            EPSILON * (10 * abs(iterate.cost) + norm(iterate.gradient * iterate.x)) + cancellation
        )
        rounding += 100 * EPSILON * self._base_terms  # a base's retraction rounds too
        from_rows = 2 * float(np.abs(iterate.multipliers).dot(iterate.excess))
        # The rows' rounding errors partly cancel.
        from_rows += 3 * norm(iterate.multipliers * iterate.noise)
        return rounding + from_rows + 2 * self.measured.level

    @cached_property
    def _floor(self) -> float:
        return max(self._scale.floor_at(self.iterate.cost), TINY)

    @cached_property
    def _base_terms(self) -> float:
        """The size of the terms that cancel in the gradient on the curved factors.

        It is max(Σ |xᵢ ∂f/∂xᵢ|, min(|f|, first slope)). The sum measures the gradient's normal
        part, and |f| the terms within the cost. The first slope keeps out a constant in f.
        """
        iterate, base = self.iterate, self.iterate.problem.base
        if base.is_euclidean:
            return 0.0
        cost_terms = min(abs(iterate.cost), self._scale.first_slope)
        if base.takes_riemannian_gradients:
            return cost_terms
        return max(cost_terms, float(np.abs(base.curved_part(iterate.gradient * iterate.x)).sum()))

    def _plain_error(self) -> float:
        """Return max |rᵢ| min(1, roomᵢ) / max(1, |∇f|∞), or the curved factors' error if larger.

        For a slack, the length of its row replaces the first 1 if it is larger.
        """
        iterate, index, n = self.iterate, self._slacks.index, self.iterate.x.size
        errors = self._slopes.copy()
        errors[n:] *= np.maximum(iterate.plain_row_lengths, 1.0)
        errors[index] = np.fmin(errors[index], self._slopes[index] * self._room)  # 0 * inf is NaN
        errors[iterate.constraints.box.fixed] = 0.0
        base_error = self._base_slope / max(1.0, self._base_terms)
        return max(base_error, max_norm(errors) / max(1.0, max_norm(iterate.gradient)))

    def _singular_error(self) -> float:
        """Return max |λᵢ| (violationᵢ + roundingᵢ) / max(1, |∇f|∞).

        Near a singular point huge multipliers balance any gradient, so a small r proves nothing.
        """
        iterate = self.iterate
        violation = np.maximum(iterate.excess - 2 * iterate.noise, 0.0)
        uncertainty = max_norm(
            iterate.multipliers * (violation + 50 * EPSILON * iterate.plain_row_lengths)
        )
        return uncertainty / max(1.0, max_norm(iterate.gradient))

    def _scaled_error(self) -> float:
        """Return the largest |rᵢ| scaleᵢ over the terms that cancel in it, weighted by its room."""
        slacks = self._slacks
        least_scale = tolerances.LARGEST_SCALE * self._floor
        errors = self._slopes * slacks.scale / self._entry_scales(least_scale)
        # A dual and a slack that are both small have a tiny product, so the lesser counts too.
        dual = errors[slacks.index]
        room = np.minimum(self._room / slacks.bounded_scale, 1.0)
        errors[slacks.index] = np.maximum(
            dual * room, tolerances.DEGENERATE * np.minimum(dual, room)
        )
        scale = max(least_scale, tolerances.CANCELLING_SHARE * self._base_terms)
        return max(max_norm(errors), self._base_slope / min(self.gradient_size, scale))

    def _entry_scales(self, least_scale: float) -> Array | float:
        """Return the divisor of each slope: a share of its own terms, at most `gradient_size`.

        So large terms in one entry excuse nothing in another.
        """
        iterate, size = self.iterate, self.gradient_size
        if size <= least_scale:
            return size
        terms_x = np.abs(iterate.gradient) + iterate.jacobian.column_terms(iterate.multipliers)
        terms = np.concatenate([terms_x, np.abs(iterate.multipliers)]) * self._slacks.scale
        return np.asarray(np.clip(tolerances.CANCELLING_SHARE * terms, least_scale, size))

    def _largest_gain(self, curvature: Array) -> float:
        """Return the most that moving any one variable or slack could lower the cost."""
        slacks, variables = self._slacks, slice(curvature.size)
        slopes = np.abs(self.base_gradient)
        reach = slacks.scale.copy()
        reach[slacks.index] = np.minimum(self._room, slacks.bounded_scale)
        reach[variables] = np.minimum(
            reach[variables], slopes[variables] / (2 * np.maximum(curvature, TINY))
        )
        return float(np.max(slopes * reach))
