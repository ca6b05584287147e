"""Steps along the curves where the base is curved, and so has a metric of its own."""

import contextlib
import math

import numpy as np

from implicit_manifolds.common.arrays import Array, LinearMap
from implicit_manifolds.common.differences import forward_difference
from implicit_manifolds.derivatives.differenced import DIFFERENCES
from implicit_manifolds.solver.steps.curves import Model

# The step of a difference of exact gradients: about √ε, which balances truncation and rounding.
_EXACT_STEP = 3e-8
# Gradients that are themselves differences have fewer digits, and need a longer step.
_ROUGH_STEP = 1e-4


class RiemannianModel(Model):
    """The paper's model on a curved base.

    Its Hessian is the user's Riemannian one, or the Euclidean one as the base converts it, or else
    a difference of Riemannian gradients.
    """

    _is_small = False

    def unprojected_hessian(self, vector: Array) -> Array:
        iterate, cost = self.iterate, self.context.cost
        with contextlib.suppress(NotImplementedError):  # the base may have no Hessian
            if (given := cost.objective.riemannian_hessian) is not None:
                tangents = iterate.problem.tangents
                if (product := given(self.space.point, tangents.shaped(vector))) is not None:
                    self.context.counts.hessian_products += 1
                    return tangents.vector(product, "riemannian_hessian")
            elif (
                iterate.problem.base.converts_hessians
                and cost.function.hessian_source != DIFFERENCES
            ):
                return super().unprojected_hessian(vector)
        return self._by_difference(vector)

    def _by_difference(self, vector: Array) -> Array:
        """Return the Hessian's product, from the gradient at a feasible point close by."""
        iterate, cost = self.iterate, self.context.cost
        self.context.counts.hessian_products += 1
        is_rough = cost.is_by_differences or iterate.constraints.is_by_differences
        length = (_ROUGH_STEP if is_rough else _EXACT_STEP) / (self.norm(vector) or 1.0)
        start = self.optimality.base_gradient[: iterate.x.size]
        change = forward_difference(lambda t: self._gradient_after(t * vector), start, length)
        return self.space.along_curves(iterate, change, vector)

    def _gradient_after(self, step: Array) -> Array:
        """Return the Lagrangian's gradient at the end of a step, brought back here; or NaN."""
        iterate = self.iterate
        y = self.retract(step)
        if y is None or (gradient := self.context.cost.gradient(y, None)) is None:
            return np.full(iterate.x.size, np.nan)
        trial = iterate.at(y).with_cost(math.nan, gradient).with_multipliers(iterate.multipliers)
        return iterate.base_point.transported(y, trial.base_point.gradient(trial.residual))[
            : y.size
        ]

    def _default_preconditioner(self) -> LinearMap | None:
        return None
