"""Steps along the curves where the base is curved, and so has a metric of its own."""

import math

import numpy as np

from implicit_manifolds.common.arrays import Array, LinearMap
from implicit_manifolds.derivatives.function import DIFFERENCES
from implicit_manifolds.steps.curves import Model
from implicit_manifolds.steps.model import LowCurvature, Step

# The length of a difference of gradients: of exact ones, and of those by differences.
_EXACT_STEP, _ROUGH_STEP = 3e-8, 1e-4


class RiemannianModel(Model):
    _is_small = False

    def inner(self, vector_a: Array, vector_b: Array) -> float:
        return self.iterate.tangent_space.inner(vector_a, vector_b)

    def project(self, vector: Array) -> Array:
        return super().project(self.iterate.tangent_space.project(vector))

    def embed(self, vector: Array) -> Array:
        return super().embed(self.iterate.tangent_space.embed(vector))

    def unprojected_hessian(self, vector: Array) -> Array:
        here, cost = self.iterate, self.context.cost
        self.context.counts.hessian_products += 1
        try:
            if (own := cost.objective.riemannian_hessian) is not None:
                form = here.constraints.form
                product = own(form.shaped(here.x), form.tangent(vector.copy()))
                return form.tangent_numbers(product, "riemannian_hessian", vector.size)
            if here.problem.base.converts_hessians and cost.function.hessian_source != DIFFERENCES:
                product = self.pull(self._lagrangian_hessian(self.embed(vector)), vector)
                return here.tangent_space.hessian(here.residual, product, vector)
        except NotImplementedError:
            pass
        return self._by_difference(vector)

    def low_curvature(self, max_products: int) -> LowCurvature:
        """Add the way off a plateau, where the metric and not the cost makes the gradient small."""
        model, steps, _ = super().low_curvature(max_products)
        plateau = self.iterate.tangent_space.plateau_direction(self.gradient)
        return LowCurvature(model, steps, None if plateau is None else Step(plateau))

    def _by_difference(self, vector: Array) -> Array:
        """Return the Hessian's product, from the gradient at a feasible point close by."""
        here, cost = self.iterate, self.context.cost
        is_rough = cost.is_by_differences or here.constraints.is_by_differences
        length = (_ROUGH_STEP if is_rough else _EXACT_STEP) / (self.norm(vector) or 1.0)
        y = self.retract(length * vector)
        if y is None or (gradient := cost.gradient(y, None)) is None:
            return np.full(vector.size, np.nan)
        there = here.at(y).with_cost(math.nan, gradient).with_multipliers(here.multipliers)
        moved = here.tangent_space.transported(y, there.tangent_space.gradient(there.residual))
        change = (moved - self.optimality.base_gradient)[: y.size] / length
        return self.pull(change, vector)

    def _default_preconditioner(self) -> LinearMap | None:
        return None

    def _noise(self, rng: np.random.Generator) -> Array:
        return self.iterate.tangent_space.random_vector(rng, super()._noise(rng))
