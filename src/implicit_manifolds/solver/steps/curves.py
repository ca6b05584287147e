"""The paper's steps, along the bound curves (Silmore and Swan, section 4.1)."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from typing import Self, cast

import numpy as np

from implicit_manifolds.common.arrays import Array, Indices, LinearMap, all_finite, norm
from implicit_manifolds.common.caching import cached_property
from implicit_manifolds.common.naming import published
from implicit_manifolds.geometry.curves import ScaledCurves
from implicit_manifolds.geometry.facing import space_facing
from implicit_manifolds.geometry.retractions import retract
from implicit_manifolds.geometry.tangent_space import ProjectedGradient, TangentSpace
from implicit_manifolds.geometry.user_metric import MetricChange
from implicit_manifolds.linalg.factorization import Factorization
from implicit_manifolds.linalg.hessian import Hessian
from implicit_manifolds.linalg.product_rows import ProductJacobian
from implicit_manifolds.linalg.projected_cg import CgLimits, lowest_curvature, projected_cg
from implicit_manifolds.linalg.small_space import SmallSpaceFactorization, correction_multipliers
from implicit_manifolds.problem import tolerances
from implicit_manifolds.problem.iterate import Iterate
from implicit_manifolds.solver.steps.context import Context
from implicit_manifolds.solver.steps.limited_memory import LimitedMemory
from implicit_manifolds.solver.steps.model import LowCurvature, Step, StepModel
from implicit_manifolds.solver.subproblems import trust_region
from implicit_manifolds.solver.subproblems.preconditioning import Preconditioning


@dataclass(frozen=True)
class CurveState:
    """What the models of one run share. Each Hessian is the Lagrangian's."""

    context: Context
    exact_hessian: Callable[[Iterate], Hessian]
    #: The Hessian that steps use, which may be a quasi-Newton one.
    hessian: Callable[[Iterate], Hessian]
    preconditioning: Preconditioning
    #: Limited-memory BFGS, which gives the steps for as long as they gain quickly.
    memory: LimitedMemory | None = None


@published("extend")
class Model(StepModel):
    """The cost to second order on the tangent space at one feasible point.

    It is m(v) = f + ⟨g, v⟩ + ⟨v, H v⟩ / 2, where g is the projected gradient and H the projected
    Hessian of the Lagrangian. LFPSQP builds it, and passes it to a `Direction`. Vectors support
    `+`, `-` and multiplication by a number, and are measured by `inner`. Their layout is private.

    Attributes:
        cost: The cost f at the point.
        gradient: The tangent vector g.
        gradient_norm: Its norm |g|.
        kkt_error: The point's error in the KKT conditions.
        progress: Its `step_bound` is the trust radius Δ.
    """

    def __init__(self, projected: ProjectedGradient, state: CurveState) -> None:
        super().__init__(projected.iterate, state.context)
        self.space, self.gradient, self._state = projected.space, projected.vector, state
        self._curves = cast(ScaledCurves, self.space.curves)
        self._bounded = self._curves.bound_slacks.index
        #: A preconditioner's own way to correct a step, once CG has asked for one.
        self._corrector: Factorization | None = None

    def steps(self) -> Iterator[Step]:
        """Yield the limited-memory step if any, then the direction's, then steepest descent.

        The last is there because a user's direction or preconditioner may fail.
        """
        if (memory := self._state.memory) is not None:
            if step := memory.step(
                self.space, self.cost, self.gradient, self.progress.trust_radius
            ):
                yield step
            memory.is_active = False  # they were slow, or no length of that step would do
        yield self.context.direction.step(self)
        self.progress.trust_radius = min(self.progress.trust_radius, self.initial_trust_radius)
        yield self.steepest_descent()

    def steepest_descent(self) -> Step:
        """Return the step -Δ g / |g|, where Δ is the trust radius."""
        return Step(self.gradient * (-self.progress.trust_radius / (self.gradient_norm or 1.0)))

    def exact_step(self) -> Step | None:
        """Return the minimiser of m(v) within the trust radius, or None if the problem is large."""
        if not self._is_small:
            return None
        radius = self.progress.trust_radius
        return Step(*trust_region.bounded_step(self._reduced, self.gradient, radius, self._blocked))

    def valley_step(self, step: Step) -> Array:
        """Return a short CG step back to the floor of a valley, whose wall `step` has climbed.

        A few iterations are enough, because the walls are steep.
        """
        goal = 0.02 * self.gradient_norm
        max_iterations = max(8, step.products // 3)
        limits = CgLimits(goal, goal, 0, max_iterations, self.context.deadline)
        cg = projected_cg(self, self.gradient, 0.3 * self.norm(step.vector), limits)
        return np.asarray(cg.step)

    def retract(self, step: Array) -> Array | None:
        if self._corrector is None:
            return retract(self.space, step)
        space = TangentSpace(self.space.iterate, self._curves, self._corrector, is_exact=False)
        return retract(space, step)

    def learn(self, step: Step, kept: float, ratio: float) -> None:
        self.progress.update(self.norm(step.vector), kept, ratio)
        self.progress.previous_gradient_norm = self.gradient_norm

    def inner(self, vector_a: Array, vector_b: Array) -> float:
        """Return the inner product ⟨a, b⟩ of the tangent space.

        Args:
            vector_a, vector_b: Tangent vectors.

        Returns:
            A float.
        """
        return self.space.inner(vector_a, vector_b)

    def project(self, vector: Array) -> Array:
        """Return P v, where P is the orthogonal projector on the tangent space.

        Args:
            vector: A vector v with the layout of `gradient`.

        Returns:
            A tangent vector. An iterative factorisation gives it only approximately.
        """
        return self.space.project_roughly(vector)

    def hessian(self, vector: Array) -> Array:
        """Return H v, the product with the projected Hessian of the Lagrangian f + λ·c.

        With bounds, H includes the curvature of their curves (section 4.1). A quasi-Newton matrix
        may stand in for the second derivatives.

        Args:
            vector: A tangent vector v.

        Returns:
            A tangent vector.
        """
        return self.project(self.unprojected_hessian(vector))

    def unprojected_hessian(self, vector: Array) -> Array:
        """Return `hessian`, up to a normal component."""
        self.context.counts.hessian_products += 1
        product = self._lagrangian_hessian(self.space.embed(vector))
        return self.space.hessian(self.iterate, product, vector)

    @cached_property
    def preconditioner(self) -> LinearMap | None:
        """An approximate inverse of the Hessian, from tangent vectors to tangent vectors."""
        if (given := self.context.cost.objective.preconditioner) is not None:
            return MetricChange(self.space).preconditioner(given)
        return self._default_preconditioner()

    def record_cg(self, iterations: int) -> None:
        """Record CG's iterations, in case a costlier preconditioner would pay at the next point."""
        self._state.preconditioning.record_cg(iterations)

    def random_vector(self, rng: np.random.Generator) -> Array:
        """Return a random tangent vector, or zero if the tangent space holds no other."""
        noise = (rng.random(self.gradient.size) - 0.5) * (self._curves.speed > 0)
        noise = self.iterate.base_point.random_vector(rng, noise)
        tangent = self.space.factorization.split(noise)[0]
        return tangent if norm(tangent) > 1e-8 * norm(noise) else 0.0 * tangent

    def low_curvature(self, max_products: int) -> LowCurvature:
        model = self._with_true_curvature()
        flat = tolerances.FLAT * self.optimality.gradient_size
        if model._is_small and (max_products >= 10 or not self.context.cost.is_by_differences):
            pairs = trust_region.low_curvatures(model._reduced, flat)
        else:
            probe = model.random_vector(np.random.default_rng(0))
            lowest = lowest_curvature(
                model, probe, self.dimension, max_products, self.context.deadline
            )
            pairs = [] if lowest is None or not lowest[1] < flat else [lowest]
        # Where a base's metric is stretched, it and not the cost may make the gradient small.
        plateau = self.iterate.base_point.plateau_direction(self.gradient)
        steps = [Step(*pair) for pair in pairs]
        return LowCurvature(model, steps, None if plateau is None else Step(plateau))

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
            self.space, self._lagrangian_hessian, self.space.bend(self.iterate), floor
        )
        return solve

    def _with_true_curvature(self) -> Self:
        """Return the model with true second derivatives, and with idle bounds free to be left."""
        slacks, facing, state = self._curves.bound_slacks, self._curves.facing_lower, self._state
        multiplier = np.abs(self.iterate.residual[self._bounded]) * slacks.bounded_scale
        idle = multiplier <= tolerances.IDLE * self.optimality.gradient_size
        idle &= facing == slacks.nearer_lower
        idle &= slacks.ahead(slacks.nearer_lower) < 1e-3 * slacks.bounded_scale
        if state.hessian == state.exact_hessian and not idle.any():
            return self
        space = space_facing(self.iterate, facing ^ idle) if idle.any() else self.space
        projected = ProjectedGradient(space, self.iterate, self.gradient)
        return type(self)(projected, replace(state, hessian=state.exact_hessian))

    def _hessian_columns(self, columns: Array) -> Array:
        """Return `unprojected_hessian` of each column."""
        self.context.counts.hessian_products += columns.shape[1]
        products = self._lagrangian_hessian.times_columns(self.space.embed(columns.T).T)
        return self.space.along_curves(self.iterate, products.T, columns.T).T

    def _blocked(self, step: Array) -> Indices:
        """Return the entries that a step drives into the bound behind them, worst first."""
        slacks, facing = self._curves.bound_slacks, self._curves.facing_lower
        if not facing.size:
            return np.zeros(0, np.intp)
        inward = (self._curves.speed * step)[self._bounded] * self._curves.inward
        excess = (inward - 10 * slacks.ahead(~facing)) / slacks.bounded_scale
        order = (-excess).argsort()[: np.count_nonzero(excess > 1e-10 * norm(step))]
        return np.arange(step.size)[self._bounded][order]

    @cached_property
    def _lagrangian_hessian(self) -> Hessian:
        """The Lagrangian's Hessian, with multipliers that give the retraction's own curvature."""
        iterate, solver = self.iterate, self.space.factorization
        is_oblique = isinstance(solver, SmallSpaceFactorization) and not solver.is_round
        if is_oblique and iterate.problem.hooks.retraction is None:
            multipliers = correction_multipliers(
                cast(ProductJacobian, iterate.jacobian), iterate.gradient
            )
            if multipliers is not None and all_finite(multipliers):
                iterate = iterate.with_multipliers(multipliers)
        return self._state.hessian(iterate)

    @property
    def _is_small(self) -> bool:
        return self.context.cost.objective.preconditioner is None and trust_region.is_small(
            self.space, self.dimension, lambda: self._lagrangian_hessian
        )

    @cached_property
    def _reduced(self) -> trust_region.ReducedHessian:
        return trust_region.reduce_hessian(self.space, self._hessian_columns)
