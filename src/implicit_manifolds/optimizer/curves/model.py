"""The model of a cost on an ImplicitManifold, on curves scaled to the point."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import cast

import numpy as np

from implicit_manifolds.common.arrays import Array, Indices, LinearMap, norm
from implicit_manifolds.derivatives.hessian import Hessian
from implicit_manifolds.geometry.frame import Frame
from implicit_manifolds.geometry.lagrangian import Lagrangian
from implicit_manifolds.geometry.scaled_curves import ScaledCurves
from implicit_manifolds.linalg.gram.interface import Factorization
from implicit_manifolds.optimizer.constrained.model import IDLE, ConstrainedModel
from implicit_manifolds.optimizer.context import Context
from implicit_manifolds.optimizer.curves.release import frame_facing
from implicit_manifolds.optimizer.model import Step
from implicit_manifolds.optimizer.newton import exact
from implicit_manifolds.optimizer.newton.preconditioning import Preconditioning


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
        super().__init__(lagrangian, self._curves.gaps, cost, services.context)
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
            result[self._curves.gaps.index] += self.bend * vector[self._curves.gaps.index]
        return result

    def hessian_columns(self, columns: Array) -> Array:
        """`unprojected_hessian` of each column."""
        self.context.counts.hessian_products += columns.shape[1]
        n, speed, index = self.point.size, self._x_speed[:, None], self._curves.gaps.index
        result = np.zeros_like(columns)
        result[:n] = speed * self.lagrangian_hessian.times_columns(speed * columns[:n])
        result[index] += self.bend[:, None] * columns[index]
        return result

    def retract(self, step: Array) -> Array | None:
        if self._corrector is not None:
            return self._services.retract(replace(self.frame, factorization=self._corrector), step)
        return self._services.retract(self.frame, step)

    def exact_step(self) -> Step | None:
        return Step(*exact.bounded_step(self)) if self._is_small else None

    def tests_curvature(self, max_products: int) -> bool:
        is_affordable = max_products >= 10 or not self.is_by_differences
        return self.lagrangian_hessian.is_plainly_convex or (self._is_small and is_affordable)

    def negative_curvature(self, max_products: int) -> Step | None:
        lowest = None if self.lagrangian_hessian.is_plainly_convex else exact.lowest_curvature(self)
        return None if lowest is None else Step(*lowest)

    def record_cg(self, iterations: int) -> None:
        self._services.preconditioning.record_cg(iterations)

    def random_vector(self, rng: np.random.Generator) -> Array:
        noise = (rng.random(self.gradient.size) - 0.5) * (self._curves.speed > 0)
        tangent = self.frame.factorization.split(noise)[0]
        return tangent if norm(tangent) > 1e-8 * norm(noise) else 0.0 * tangent

    def blocked(self, step: Array) -> Indices:
        """The entries that a step drives straight into the bound behind them, worst first."""
        gaps, facing = self._curves.gaps, self._curves.facing_lower
        inward = (self._curves.speed * step)[gaps.index] * np.where(facing, 1, -1)
        excess = (inward - 10 * gaps.ahead(~facing)) / gaps.own_scale
        order = np.argsort(-excess)[: np.sum(excess > 1e-10 * norm(step))]
        return np.arange(step.size)[gaps.index][order]

    def for_curvature_test(self) -> "CurveModel":
        lagrangian, gaps = self.lagrangian, self._curves.gaps
        multiplier = np.abs(lagrangian.residual[gaps.index]) * gaps.own_scale
        idle = multiplier <= IDLE * self.gradient_size
        idle &= self._curves.facing_lower == gaps.nearer_lower
        idle &= gaps.ahead(gaps.nearer_lower) < 1e-3 * gaps.own_scale
        services = self._services
        is_exact = services.approximate_hessian == services.hessian
        if is_exact and not idle.any():
            return self
        if idle.any():
            frame = frame_facing(self._here, gaps, self._curves.facing_lower ^ idle)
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
        return np.abs(self._curves.curvature * self.lagrangian.residual[self._curves.gaps.index])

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
        return self._services.own_preconditioner is None and exact.is_small(self)

    @cached_property
    def gradient_norm(self) -> float:
        return norm(self.gradient)

    @cached_property
    def dimension(self) -> int:
        return int(np.count_nonzero(self._curves.speed))

    @cached_property
    def _x_speed(self) -> Array:
        return self._curves.speed[: self.point.size]
