"""Steps along the curves where the base is curved, and so has a metric of its own."""

import contextlib
import math

import numpy as np

from implicit_manifolds.common.arrays import Array, LinearMap
from implicit_manifolds.common.differences import forward_difference
from implicit_manifolds.derivatives.differenced import DIFFERENCES
from implicit_manifolds.solver.steps.curves import Model

# The length of a difference of gradients: of exact ones, and of those by differences.
_EXACT_STEP, _ROUGH_STEP = 3e-8, 1e-4


class RiemannianModel(Model):
    """Its Hessian may be the user's Riemannian one, or a difference of Riemannian gradients."""

    _is_small = False

    def unprojected_hessian(self, vector: Array) -> Array:
        here, cost = self.iterate, self.context.cost
        with contextlib.suppress(NotImplementedError):  # the base may have no Hessian
            if (given := cost.objective.riemannian_hessian) is not None:
                tangents = here.problem.tangents
                if (product := given(self.space.point, tangents.shaped(vector))) is not None:
                    self.context.counts.hessian_products += 1
                    return tangents.vector(product, "riemannian_hessian")
            elif (
                here.problem.base.converts_hessians and cost.function.hessian_source != DIFFERENCES
            ):
                return super().unprojected_hessian(vector)
        return self._by_difference(vector)

    def _by_difference(self, vector: Array) -> Array:
        """Return the Hessian's product, from the gradient at a feasible point close by."""
        here, cost = self.iterate, self.context.cost
        self.context.counts.hessian_products += 1
        is_rough = cost.is_by_differences or here.constraints.is_by_differences
        length = (_ROUGH_STEP if is_rough else _EXACT_STEP) / (self.norm(vector) or 1.0)
        start = self.optimality.base_gradient[: here.x.size]
        change = forward_difference(lambda t: self._gradient_after(t * vector), start, length)
        return self.space.along_curves(here, change, vector)

    def _gradient_after(self, step: Array) -> Array:
        """Return the Lagrangian's gradient at the end of a step, brought back here; or NaN."""
        here, y = self.iterate, self.retract(step)
        if y is None or (gradient := self.context.cost.gradient(y, None)) is None:
            return np.full(here.x.size, np.nan)
        there = here.at(y).with_cost(math.nan, gradient).with_multipliers(here.multipliers)
        return here.base_point.transported(y, there.base_point.gradient(there.residual))[: y.size]

    def _default_preconditioner(self) -> LinearMap | None:
        return None
