"""A run's last point, with all that `hess_inv` and sensitivities need of it."""

from abc import ABC, abstractmethod
from typing import Any

import numpy as np
from scipy.sparse.linalg import LinearOperator

from implicit_manifolds.common.arrays import TINY, Array, max_norm
from implicit_manifolds.common.caching import cached_property
from implicit_manifolds.errors import NoHessianError, SensitivityError
from implicit_manifolds.optimizer.active import ActiveConstraints
from implicit_manifolds.optimizer.implicit.model import ConstrainedModel
from implicit_manifolds.optimizer.model import Model

#: Up to this many variables, `hess_inv` is a dense array.
LARGEST_DENSE_INVERSE = 2000


class Covariance(np.ndarray[Any, Any]):
    """An array that also has the method of L-BFGS-B's `hess_inv`."""

    def todense(self) -> Array:
        return np.array(self)


class Answer(ABC):
    """Vectors are flat. A problem that is no product has one factor."""

    model: Model
    factors: list[ActiveConstraints]
    #: The model of each factor that is an implicit set, and None for the others.
    implicit_models: list[ConstrainedModel | None]

    @cached_property
    def constraints(self) -> ActiveConstraints:
        return ActiveConstraints.joined(self.factors)

    @cached_property
    def inverse(self) -> Any:
        """Z (Zᵀ W Z)⁻¹ Zᵀ, where Z spans the moves that keep all that is held."""
        self._require_same_data()
        return self._invert()

    def hess_inv(self) -> Any:
        inverse = self.inverse
        if isinstance(inverse, LinearOperator) and inverse.shape[0] > LARGEST_DENSE_INVERSE:
            return inverse
        return np.asarray(inverse).view(Covariance)

    @property
    def is_by_differences(self) -> bool:
        return any(
            model.is_by_differences or model.primal_dual.linearization.system.is_by_differences
            for model in filter(None, self.implicit_models)
        )

    @property
    def gradient_size(self) -> float:
        sizes = [model.gradient_size for model in filter(None, self.implicit_models)]
        return max(sizes, default=max(abs(self.model.cost), self.model.context.scale.slope, TINY))

    @abstractmethod
    def shaped(self, x: Array) -> Any:
        """In the form of the user's point."""

    @abstractmethod
    def first_order(self, space: Any, x: Array) -> tuple[float, Array | None]:
        """The cost and its Euclidean gradient, in a space like this answer's but of other data."""

    def moved(self, move: Array) -> Array:
        """The point after a tangent move. Only the built-in factors are sure to be feasible."""
        return self.constraints.x + move

    @abstractmethod
    def _invert(self) -> Any: ...

    @abstractmethod
    def _plain_cost(self) -> float:
        """By a new call of the user's function."""

    def _require_same_data(self) -> None:
        change = abs(self._plain_cost() - self.model.cost)
        has_changed = change > 100 * self.model.noise + 1e-10 * self.gradient_size
        for model in filter(None, self.implicit_models):
            here = model.primal_dual.linearization
            changes = np.abs(here.system.plain_values(here.x) - here.values)
            has_changed |= bool((changes > 100 * here.tolerance).any())
        if has_changed:
            raise SensitivityError(
                "The functions' data have changed since this run. Read hess_inv before they do."
            )

    def _flattest_force(self, inverse: Any) -> Array:
        """One that `inverse` turns into a move along nearly the least curvature."""
        scale = self.constraints.scale[: self.constraints.variables]
        move = inverse @ (np.random.default_rng(0).normal(size=scale.size) / scale) / scale
        return np.asarray(move / (max_norm(move) + TINY) / scale)


def has_vanishing_curvature(before: float, after: float) -> bool:
    """One that vanishes at the true answer changes over half of Newton's last step.

    The whole step could land on a zero of |u|, where autodiff libraries lose the curvature of |u|².
    """
    return abs(after - before) > 0.1 * abs(before)


def hess_inv_of(warm_state: Any) -> Any:
    if (answer := getattr(warm_state, "answer", None)) is None:
        raise NoHessianError(
            "This result has no hess_inv. It takes a run that converged, and must be read once "
            "before the result is pickled or copied."
        )
    with np.errstate(all="ignore"):
        return answer.hess_inv()
