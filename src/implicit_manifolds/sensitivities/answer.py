"""A run's last point, with all that `hess_inv` and sensitivities need of it."""

from typing import Any

import numpy as np
from scipy.sparse.linalg import LinearOperator

from implicit_manifolds.common.arrays import Array
from implicit_manifolds.common.caching import cached_property
from implicit_manifolds.common.naming import published
from implicit_manifolds.derivatives.precision import precision_scope
from implicit_manifolds.errors import (
    DenseLimitError,
    MissingHessianError,
    NoHessianError,
    OversizedHessianError,
    SensitivityError,
)
from implicit_manifolds.linalg.inverse import IterativeInverse
from implicit_manifolds.problem.iterate import Iterate
from implicit_manifolds.sensitivities.flat_inverse import FlatInversion
from implicit_manifolds.sensitivities.riemannian_inverse import (
    LARGEST_DENSE_INVERSE,
    RiemannianInversion,
)
from implicit_manifolds.solver.last_model import LastModel
from implicit_manifolds.solver.steps.cost import Cost, Counts


@published("stored")
class Covariance(np.ndarray[Any, Any]):
    """A dense `hess_inv`: a NumPy array that also has `todense`, as L-BFGS-B's does."""

    def todense(self) -> Array:
        """Return a copy as a plain array."""
        return np.array(self)


class Answer:
    """The model at a run's last point. Vectors are flat."""

    def __init__(self, last: LastModel) -> None:
        self.model, self.constraints, self.lifting = last.model, last.constraints, last.lifting
        self.iterate, self._cost = last.model.iterate, last.model.context.cost
        self._choice, self._has_kink = last.choice, last.has_kink
        self._witness = last.witness

    @cached_property
    def inverse(self) -> Any:
        """Z (Zᵀ W Z)⁻¹ Zᵀ, the inverse of the reduced Hessian.

        W is the Lagrangian's Hessian, and Z spans the moves that keep the held constraints. Raises
        SensitivityError if the inverse does not exist.
        """
        if self._witness is not None and self._witness.has_changed():
            raise SensitivityError(
                "The functions' data have changed since this run. Read hess_inv before they do."
            )
        if self._has_kink:
            raise SensitivityError("The answer is at a kink, where there is no Hessian.")
        self._verify_curvature()
        if not self.iterate.problem.base.is_euclidean:
            return self.riemannian_inversion.invert()
        return FlatInversion(self.model, self.constraints).invert()

    @cached_property
    def riemannian_inversion(self) -> RiemannianInversion:
        return RiemannianInversion(self.model, self._choice, self.constraints)

    def hess_inv(self) -> Any:
        """Return `inverse` in the user's variables: an array, or an operator if it is large."""
        inverse, n = self.inverse, self.iterate.constraints.form.size
        added = self.iterate.x.size - n
        if added > 0:
            lifted = inverse
            inverse = IterativeInverse(lambda force: (lifted @ np.pad(force, (0, added)))[:n], n)
            inverse = inverse if n > LARGEST_DENSE_INVERSE else inverse.todense()
        if isinstance(inverse, LinearOperator) and inverse.shape[0] > LARGEST_DENSE_INVERSE:
            return inverse
        is_operator = isinstance(inverse, IterativeInverse)
        return np.asarray(inverse.todense() if is_operator else inverse).view(Covariance)

    @property
    def is_by_differences(self) -> bool:
        return self._cost.is_by_differences or self.iterate.constraints.is_by_differences

    def shaped(self, x: Array) -> Any:
        """Return flat numbers in the form of the user's point."""
        return self.iterate.constraints.form.shaped(x)

    def differentiated(self, iterate: Iterate) -> Iterate | None:
        """Add the cost and its gradient to an iterate of a problem like this, with other data."""
        cost = Cost(iterate, Counts())
        if cost.differences is not None and self._cost.differences is not None:
            cost.differences.resume(self._cost.differences.steps)
        return cost.differentiate(iterate, cost.first_value)

    def moved(self, move: Array) -> Array:
        """Return the point after a tangent move. It is on the base, but may be off the rows."""
        iterate = self.iterate
        return iterate.base_point.retract(
            iterate.base_point.nearest_tangent(move), iterate.x + move
        )

    def _verify_curvature(self) -> None:
        """Replace by differences each automatic Hessian that its gradient contradicts."""
        iterate, scale = self.iterate, self.model.optimality.gradient_size
        if self._cost.objective.riemannian_gradient is None:
            self._cost.function.verify_curvature(iterate.x, np.ones(1), scale)
        iterate.constraints.verify_curvature(iterate.x, self.constraints.multipliers, scale)


def hess_inv_of(warm_state: Any) -> Any:
    """Return a result's `hess_inv`. Each error is also an AttributeError, so `hasattr` says no."""
    if (last := getattr(warm_state, "answer", None)) is None:
        raise NoHessianError(
            "This result has no hess_inv. It takes a run that converged, and must be read once "
            "before the result is pickled or copied."
        )
    try:
        with precision_scope(), np.errstate(all="ignore"):
            return Answer(last).hess_inv()
    except SensitivityError as error:
        raise MissingHessianError(str(error)) from None
    except DenseLimitError as error:
        raise OversizedHessianError(str(error)) from None
