"""The paper's steps, along the bound curves (Silmore and Swan, section 4.1)."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from typing import Self, cast

import numpy as np

from implicit_manifolds.common.arrays import Array, Indices, LinearMap, norm
from implicit_manifolds.common.caching import cached_property
from implicit_manifolds.geometry.curves import ScaledCurves
from implicit_manifolds.geometry.facing import frame_facing
from implicit_manifolds.geometry.frame import Frame, ProjectedGradient
from implicit_manifolds.geometry.retractions import retract
from implicit_manifolds.geometry.user_metric import MetricChange
from implicit_manifolds.linalg.dense_gram import Factorization
from implicit_manifolds.linalg.hessian import Hessian
from implicit_manifolds.linalg.projected_cg import CgLimits, lowest_curvature, projected_cg
from implicit_manifolds.problem import tolerances
from implicit_manifolds.problem.iterate import Iterate
from implicit_manifolds.steps.context import Context
from implicit_manifolds.steps.model import LowCurvature, Step, StepModel
from implicit_manifolds.subproblems import trust_region
from implicit_manifolds.subproblems.preconditioning import Preconditioning


@dataclass(frozen=True)
class CurveState:
    """What the models of one run share. Each Hessian is the Lagrangian's."""

    context: Context
    exact_hessian: Callable[[Iterate], Hessian]
    #: That of the steps, which may be a quasi-Newton one.
    hessian: Callable[[Iterate], Hessian]
    preconditioning: Preconditioning


class Model(StepModel):
    """The cost to second order on the tangent space at one feasible point.

    Vectors support `+`, `-` and multiplication by a number, and are measured by `inner`.
    """

    def __init__(self, projected: ProjectedGradient, state: CurveState) -> None:
        super().__init__(projected.iterate, state.context)
        self.frame, self.gradient, self._state = projected.frame, projected.vector, state
        self._curves = cast(ScaledCurves, self.frame.curves)
        self._bounded = self._curves.bound_slacks.index
        self._x_speed = self._curves.speed[: self.point.size]
        #: A preconditioner's own way to correct a step, once CG has asked for one.
        self._corrector: Factorization | None = None

    def steps(self) -> Iterator[Step]:
        """A user's direction or preconditioner may fail where the gradient does not."""
        yield self.context.direction.step(self)
        self.progress.trust_radius = min(self.progress.trust_radius, self.initial_trust_radius)
        yield self.steepest_descent()

    def steepest_descent(self) -> Step:
        """Return the step against the gradient, at the length of the trust radius."""
        return Step(self.gradient * (-self.progress.trust_radius / (self.gradient_norm or 1.0)))

    def exact_step(self) -> Step | None:
        """Return the minimiser within the trust radius, if the problem is small enough."""
        if not self._is_small:
            return None
        radius = self.progress.trust_radius
        return Step(*trust_region.bounded_step(self._reduced, self.gradient, radius, self._blocked))

    def valley_step(self, step: Step) -> Array:
        """A few iterations of CG reach the valley's floor, for its walls are steep."""
        goal, most = 0.02 * self.gradient_norm, max(8, step.products // 3)
        limits = CgLimits(goal, goal, 0, most, self.context.deadline)
        found = projected_cg(self, self.gradient, 0.3 * self.norm(step.vector), limits)
        return np.asarray(found.step)

    def retract(self, step: Array) -> Array | None:
        if self._corrector is None:
            return retract(self.frame, step)
        return retract(replace(self.frame, factorization=self._corrector), step)

    def learn(self, step: Step, kept: float, ratio: float) -> None:
        self.progress.update(self.norm(step.vector), kept, ratio)
        self.progress.previous_gradient_norm = self.gradient_norm

    def project(self, vector: Array) -> Array:
        return self.frame.factorization.project(vector)

    def hessian(self, vector: Array) -> Array:
        return self.project(self.unprojected_hessian(vector))

    def unprojected_hessian(self, vector: Array) -> Array:
        """Return `hessian`, up to a normal component."""
        self.context.counts.hessian_products += 1
        return self.pull(self._lagrangian_hessian(self.embed(vector)), vector)

    def embed(self, vector: Array) -> Array:
        """Return the dx of a tangent vector."""
        return self._x_speed * vector[: self.point.size]

    def pull(self, product: Array, vector: Array) -> Array:
        """Return a W(a v) + |k r| v, given W(a v)."""
        result = np.empty(vector.size)
        result[product.size :] = 0.0
        np.multiply(self._x_speed, product, out=result[: product.size])
        if self._bend.size:
            result[self._bounded] += self._bend * vector[self._bounded]
        return result

    @cached_property
    def preconditioner(self) -> LinearMap | None:
        """An approximate inverse of the Hessian, from tangent vectors to tangent vectors."""
        if (own := self.context.cost.objective.preconditioner) is not None:
            return MetricChange(self.frame).preconditioner(own)
        return self._default_preconditioner()

    def record_cg(self, iterations: int) -> None:
        """Hear how long CG took, in case a dearer preconditioner would pay at the next point."""
        self._state.preconditioning.record_cg(iterations)

    def random_vector(self, rng: np.random.Generator) -> Array:
        noise = self._noise(rng)
        tangent = self.frame.factorization.split(noise)[0]
        return tangent if norm(tangent) > 1e-8 * norm(noise) else 0.0 * tangent

    def low_curvature(self, max_products: int) -> LowCurvature:
        model = self._with_true_curvature()
        flat = tolerances.FLAT * self.optimality.gradient_size
        if model._is_small and (max_products >= 10 or not self.context.cost.is_by_differences):
            found = trust_region.low_curvatures(model._reduced, flat)
        else:
            probe = model.random_vector(np.random.default_rng(0))
            lowest = lowest_curvature(
                model, probe, self.dimension, max_products, self.context.deadline
            )
            found = [] if lowest is None or not lowest[1] < flat else [lowest]
        return LowCurvature(model, [Step(*each) for each in found])

    @cached_property
    def gradient_norm(self) -> float:
        return self.norm(self.gradient)

    @cached_property
    def dimension(self) -> int:
        """An upper bound on the dimension of the tangent space."""
        return int(np.count_nonzero(self._curves.speed)) - self.iterate.problem.base.lost_dimensions

    @property
    def has_collapsed_radius(self) -> bool:
        return self.progress.trust_radius <= 1e-3

    def _default_preconditioner(self) -> LinearMap | None:
        # Where there is no curvature, the trust radius is what limits the step.
        floor = 0.1 * self.gradient_norm / self.progress.trust_radius
        solve, self._corrector = self._state.preconditioning.at(
            self.frame, self._lagrangian_hessian, self._bend, floor
        )
        return solve

    def _noise(self, rng: np.random.Generator) -> Array:
        return (rng.random(self.gradient.size) - 0.5) * (self._curves.speed > 0)

    def _with_true_curvature(self) -> Self:
        """Return the model with true second derivatives, and with idle bounds free to be left."""
        slacks, facing, state = self._curves.bound_slacks, self._curves.facing_lower, self._state
        multiplier = np.abs(self.iterate.residual[self._bounded]) * slacks.own_scale
        idle = multiplier <= tolerances.IDLE * self.optimality.gradient_size
        idle &= facing == slacks.nearer_lower
        idle &= slacks.ahead(slacks.nearer_lower) < 1e-3 * slacks.own_scale
        if state.hessian == state.exact_hessian and not idle.any():
            return self
        frame: Frame = frame_facing(self.iterate, facing ^ idle) if idle.any() else self.frame
        projected = ProjectedGradient(frame, self.iterate, self.gradient)
        return type(self)(projected, replace(state, hessian=state.exact_hessian))

    def _hessian_columns(self, columns: Array) -> Array:
        """Return `unprojected_hessian` of each column."""
        self.context.counts.hessian_products += columns.shape[1]
        n, speed = self.point.size, self._x_speed[:, None]
        result = np.zeros(columns.shape)
        result[:n] = speed * self._lagrangian_hessian.times_columns(speed * columns[:n])
        result[self._bounded] += self._bend[:, None] * columns[self._bounded]
        return result

    def _blocked(self, step: Array) -> Indices:
        """Return the entries that a step drives into the bound behind them, worst first."""
        slacks, facing = self._curves.bound_slacks, self._curves.facing_lower
        if not facing.size:
            return np.zeros(0, np.intp)
        inward = (self._curves.speed * step)[self._bounded] * self._curves.inward
        excess = (inward - 10 * slacks.ahead(~facing)) / slacks.own_scale
        order = (-excess).argsort()[: np.count_nonzero(excess > 1e-10 * norm(step))]
        return np.arange(step.size)[self._bounded][order]

    @cached_property
    def _lagrangian_hessian(self) -> Hessian:
        return self._state.hessian(self.iterate)

    @cached_property
    def _bend(self) -> Array:
        """|k r| on the bounded entries. With its sign, a wrong bound would look like a maximum."""
        return np.abs(self._curves.curvature * self.iterate.residual[self._bounded])

    @property
    def _is_small(self) -> bool:
        return self.context.cost.objective.preconditioner is None and trust_region.is_small(
            self.frame, self.dimension, lambda: self._lagrangian_hessian
        )

    @cached_property
    def _reduced(self) -> trust_region.ReducedHessian:
        return trust_region.reduce_hessian(self.frame, self._hessian_columns)
