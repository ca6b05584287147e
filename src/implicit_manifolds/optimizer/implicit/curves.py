"""The paper's steps, along the bound curves (Silmore and Swan, section 4.1).

On a bound the speed is zero, whatever the multiplier's sign. Turning the curve away from that bound
releases the entry, but changes the other signs. The consistent choice minimises Σ (speed_i r_i)²
over λ, each speed being that towards the bound which r_i pushes at. That is the dual of projecting
the gradient on the tangent cone. It is convex and piecewise quadratic, so `settle` solves it by
Newton's method, at one factorisation a step and for any number of bounds.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any, cast

import numpy as np

from implicit_manifolds.common.arrays import Array, Indices, LinearMap, Mask, norm
from implicit_manifolds.common.caching import cached_property
from implicit_manifolds.derivatives.hessian import Hessian
from implicit_manifolds.geometry.curves import BoundSlacks, ScaledCurves
from implicit_manifolds.geometry.frame import Frame, Lagrangian, PrimalDual
from implicit_manifolds.geometry.linearization import Linearization
from implicit_manifolds.linalg.dense_gram import Factorization
from implicit_manifolds.optimizer.implicit import trust_region
from implicit_manifolds.optimizer.implicit.model import IDLE, ConstrainedModel
from implicit_manifolds.optimizer.implicit.preconditioning import Preconditioning
from implicit_manifolds.optimizer.implicit.scaled_set import ScaledSet
from implicit_manifolds.optimizer.model import Context, Step


@dataclass(frozen=True)
class Services:
    """What a model needs from its problem.

    `hessian` is the Lagrangian's. Steps use `approximate_hessian`, which may be a quasi-Newton one.
    """

    context: Context
    retract: Callable[[Frame, Array], Array | None]
    hessian: Callable[[Lagrangian], Hessian]
    approximate_hessian: Callable[[Lagrangian], Hessian]
    preconditioning: Preconditioning
    own_preconditioner: Callable[[Frame], LinearMap] | None = None


class CurveModel(ConstrainedModel):
    def __init__(self, lagrangian: Lagrangian, cost: float, services: Services) -> None:
        self.lagrangian, self.frame, self._services = lagrangian, lagrangian.frame, services
        self._here, self._curves = self.frame.linearization, cast(ScaledCurves, self.frame.curves)
        super().__init__(lagrangian, self._curves.bound_slacks, cost, services.context)
        self.gradient = lagrangian.gradient
        #: A preconditioner's own way to correct a step, once CG has asked for one.
        self._corrector: Factorization | None = None

    def project(self, vector: Array) -> Array:
        return self.frame.factorization.project(vector)

    def unprojected_hessian(self, vector: Array) -> Array:
        self.context.counts.hessian_products += 1
        return self.pull(self.lagrangian_hessian(self.embed(vector)), vector)

    def embed(self, vector: Array) -> Array:
        """The dx of a tangent vector."""
        return self._x_speed * vector[: self.point.size]

    def pull(self, product: Array, vector: Array) -> Array:
        """a W(a v) + |k r| v, given W(a v)."""
        result = np.empty(vector.size)
        result[product.size :] = 0.0
        np.multiply(self._x_speed, product, out=result[: product.size])
        if self.bend.size:
            result[self._curves.bound_slacks.index] += (
                self.bend * vector[self._curves.bound_slacks.index]
            )
        return result

    def hessian_columns(self, columns: Array) -> Array:
        """`unprojected_hessian` of each column."""
        self.context.counts.hessian_products += columns.shape[1]
        n, speed, index = self.point.size, self._x_speed[:, None], self._curves.bound_slacks.index
        result = np.zeros_like(columns)
        result[:n] = speed * self.lagrangian_hessian.times_columns(speed * columns[:n])
        result[index] += self.bend[:, None] * columns[index]
        return result

    def retract(self, step: Array) -> Array | None:
        if self._corrector is not None:
            return self._services.retract(replace(self.frame, factorization=self._corrector), step)
        return self._services.retract(self.frame, step)

    def exact_step(self) -> Step | None:
        if not self._is_small:
            return None
        radius = self.progress.trust_radius
        return Step(*trust_region.bounded_step(self._reduced, self.gradient, radius, self.blocked))

    def tests_curvature(self, max_products: int) -> bool:
        is_affordable = max_products >= 10 or not self.is_by_differences
        return self.lagrangian_hessian.is_plainly_convex or (self._is_small and is_affordable)

    def negative_curvature(self, max_products: int) -> Step | None:
        is_convex = self.lagrangian_hessian.is_plainly_convex
        lowest = None if is_convex else trust_region.lowest_curvature(self._reduced)
        return None if lowest is None else Step(*lowest)

    def record_cg(self, iterations: int) -> None:
        self._services.preconditioning.record_cg(iterations)

    def random_vector(self, rng: np.random.Generator) -> Array:
        noise = (rng.random(self.gradient.size) - 0.5) * (self._curves.speed > 0)
        tangent = self.frame.factorization.split(noise)[0]
        return tangent if norm(tangent) > 1e-8 * norm(noise) else 0.0 * tangent

    def blocked(self, step: Array) -> Indices:
        """The entries that a step drives straight into the bound behind them, worst first."""
        bound_slacks, facing = self._curves.bound_slacks, self._curves.facing_lower
        if not facing.size:
            return np.zeros(0, np.intp)
        inward = (self._curves.speed * step)[bound_slacks.index] * self._curves.inward
        excess = (inward - 10 * bound_slacks.ahead(~facing)) / bound_slacks.own_scale
        order = (-excess).argsort()[: np.count_nonzero(excess > 1e-10 * norm(step))]
        return np.arange(step.size)[bound_slacks.index][order]

    def for_curvature_test(self) -> "CurveModel":
        lagrangian, bound_slacks = self.lagrangian, self._curves.bound_slacks
        multiplier = np.abs(lagrangian.residual[bound_slacks.index]) * bound_slacks.own_scale
        idle = multiplier <= IDLE * self.gradient_size
        idle &= self._curves.facing_lower == bound_slacks.nearer_lower
        idle &= bound_slacks.ahead(bound_slacks.nearer_lower) < 1e-3 * bound_slacks.own_scale
        services = self._services
        is_exact = services.approximate_hessian == services.hessian
        if is_exact and not idle.any():
            return self
        if idle.any():
            frame = frame_facing(self._here, bound_slacks, self._curves.facing_lower ^ idle)
            lagrangian = replace(lagrangian, frame=frame)
        exact = replace(services, approximate_hessian=services.hessian)
        model = CurveModel(lagrangian, self.cost, exact)
        model.is_by_differences, model.measured_noise = self.is_by_differences, self.measured_noise
        return model

    @cached_property
    def lagrangian_hessian(self) -> Hessian:
        return self._services.approximate_hessian(self.lagrangian)

    @cached_property
    def bend(self) -> Array:
        """|k r| on the bounded entries. With its sign, a wrong bound would look like a maximum."""
        return np.abs(
            self._curves.curvature * self.lagrangian.residual[self._curves.bound_slacks.index]
        )

    @cached_property
    def preconditioner(self) -> LinearMap | None:
        if (own := self._services.own_preconditioner) is not None:
            return own(self.frame)
        solve, self._corrector = self._services.preconditioning.at(
            self.frame, self.lagrangian_hessian, self.bend, self.gradient_norm
        )
        return solve

    @property
    def _is_small(self) -> bool:
        return self._services.own_preconditioner is None and trust_region.is_small(
            self.frame, self.dimension, lambda: self.lagrangian_hessian
        )

    @cached_property
    def _reduced(self) -> trust_region.ReducedHessian:
        return trust_region.reduce_hessian(self.frame, self.hessian_columns)

    @cached_property
    def gradient_norm(self) -> float:
        return norm(self.gradient)

    @cached_property
    def dimension(self) -> int:
        return int(np.count_nonzero(self._curves.speed))

    @cached_property
    def _x_speed(self) -> Array:
        return self._curves.speed[: self.point.size]


class CurveBuilder:
    """`preconditioner` is the user's own, if there is one."""

    def __init__(
        self, scaled_set: ScaledSet, preconditioner: Callable[..., Any] | None = None
    ) -> None:
        self._scaled_set, self._own = scaled_set, preconditioner
        self._preconditioning = Preconditioning(scaled_set.context)

    def model(
        self,
        here: Linearization,
        cost: float,
        gradient: Array,
        hessian: Callable[[PrimalDual], Hessian],
        for_steps: Callable[[PrimalDual], Hessian],
    ) -> CurveModel:
        scaled_set, own = self._scaled_set, self._own

        def on_frame(frame: Frame) -> LinearMap:
            assert own is not None
            return scaled_set.metric_change(frame).preconditioner(own)

        lagrangian = settle(here, gradient, scaled_set.context)
        services = Services(
            scaled_set.context,
            scaled_set.retract,
            hessian,
            for_steps,
            self._preconditioning,
            None if own is None else on_frame,
        )
        return CurveModel(lagrangian, cost, services)


_RELEASE_ROUNDS = 30
_BISECTIONS = 30
# Entries are released once what they hold back exceeds this share of the gradient.
_RELEASE_SHARE = 0.5


def settle(here: Linearization, euclidean_gradient: Array, context: Context) -> Lagrangian:
    """The gradient and the multipliers, on curves that face the right bounds, or nearly so."""
    bound_slacks = BoundSlacks(here.system.box, here.w, here.scale)
    patience = 1e-6 if context.progress.was_cut_short else _RELEASE_SHARE
    found = Lagrangian.of(
        frame_facing(here, bound_slacks, bound_slacks.nearer_lower), euclidean_gradient
    )
    if not here.system.box.has_curves or _is_consistent(
        bound_slacks, bound_slacks.nearer_lower, found, patience
    ):
        return found
    multipliers, residual = found.multipliers, found.residual
    for _ in range(_RELEASE_ROUNDS):
        facing = bound_slacks.pushed_at(residual)
        frame = frame_facing(here, bound_slacks, facing)
        gradient, normal = frame.factorization.split(frame.curves.speed * residual)
        found = Lagrangian(here, euclidean_gradient, multipliers - normal, frame, gradient)
        if _is_consistent(bound_slacks, facing, found, patience) or context.is_late:
            break
        length = _line_minimum(bound_slacks, residual, found.residual - residual)
        multipliers = multipliers - length * normal
        residual = residual + length * (found.residual - residual)
    return found


def frame_facing(here: Linearization, bound_slacks: BoundSlacks, facing_lower: Mask) -> Frame:
    curves = ScaledCurves(
        bound_slacks, facing_lower, int(np.count_nonzero(here.system.bounds.bounded))
    )
    return Frame(here, curves, here.factorize(curves.speed), is_exact=False)


def _is_consistent(
    bound_slacks: BoundSlacks, facing_lower: Mask, lagrangian: Lagrangian, patience: float
) -> bool:
    own = lagrangian.residual[bound_slacks.index]
    wrong = (own > 0) != facing_lower
    mismatch = norm(
        (bound_slacks.own_speed(bound_slacks.below) - bound_slacks.own_speed(bound_slacks.above))
        * own
        * wrong
    )
    noise = 1e-13 * norm(
        bound_slacks.scale[: lagrangian.euclidean_gradient.size] * lagrangian.euclidean_gradient
    )
    return mismatch <= patience * norm(lagrangian.gradient) + noise


def _line_minimum(bound_slacks: BoundSlacks, residual: Array, change: Array) -> float:
    """Minimise the piecewise quadratic over a step of length at most one."""

    def slope(length: float) -> float:
        moved = residual + length * change
        return float((bound_slacks.speed(moved[bound_slacks.index] > 0) ** 2 * moved) @ change)

    if not slope(1.0) > 0:
        return 1.0
    low, high = 0.0, 1.0
    for _ in range(_BISECTIONS):
        middle = (low + high) / 2
        low, high = (low, middle) if slope(middle) > 0 else (middle, high)
        if high - low < 1e-2 * low:
            break
    # The far end lies past the kink, so the next round sees the sign that has changed.
    return high
