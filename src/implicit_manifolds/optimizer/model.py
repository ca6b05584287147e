"""What the directions and the line searches know of a problem at one point."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from implicit_manifolds.common.arrays import EPSILON
from implicit_manifolds.optimizer.context import Context, Progress

Point = Any
Vector = Any

# The most noise that is put down to terms which cancel.
_MAX_CANCELLATION = 1e-11


@dataclass(frozen=True)
class Step:
    """A tangent vector v, and ⟨v, H v⟩ if the direction knows it."""

    vector: Vector
    curvature: float = 0.0


class Model(ABC):
    """The cost to second order on the tangent space at one feasible point.

    Vectors support `+`, `-` and multiplication by a number, and are measured by `inner`.
    """

    point: Point
    cost: float
    gradient: Vector
    context: Context
    #: The error in the KKT conditions, in the user's variables.
    kkt_error: float
    #: The larger of `kkt_error` and its counterpart in the problem's own scales.
    error: float
    is_by_differences = is_noisy = False
    #: The cost's noise as differences have measured it, and whether it hides every way down.
    measured_noise, is_within_noise = 0.0, False
    #: Whether steps lower the cost itself, and whether they gain by a search that is near exact.
    is_monotone, wants_exact_search = True, False
    is_near_kink = False

    @abstractmethod
    def inner(self, vector_a: Vector, vector_b: Vector) -> float: ...

    def project(self, vector: Vector) -> Vector:
        raise NotImplementedError

    def unprojected_hessian(self, vector: Vector) -> Vector:
        """`hessian`, up to a normal component."""
        raise NotImplementedError

    @abstractmethod
    def retract(self, step: Vector) -> Point | None:
        """The feasible point that a step leads to, or None if the step is too long."""

    def random_vector(self, rng: np.random.Generator) -> Vector:
        raise NotImplementedError

    @property
    def progress(self) -> Progress:
        return self.context.progress

    def merit(self, point: Point, cost: float) -> float:
        """What a line search lowers, at a point that `retract` gave. Here it equals `cost`."""
        return cost

    def hessian(self, vector: Vector) -> Vector:
        return self.project(self.unprojected_hessian(vector))

    def norm(self, vector: Vector) -> float:
        return float(np.sqrt(self.inner(vector, vector)))

    @property
    def gradient_norm(self) -> float:
        return self.norm(self.gradient)

    @property
    def preconditioner(self) -> Callable[[Vector], Vector] | None:
        """An approximate inverse of the Hessian, from tangent vectors to tangent vectors."""
        return None

    def record_cg(self, iterations: int) -> None:  # noqa: B027
        """Told how long CG took, in case a dearer preconditioner would pay at the next point."""

    def exact_step(self) -> Step | None:
        """The minimiser within the step bound, if the problem is small enough to find it."""
        return None

    def tests_curvature(self, max_products: int) -> bool:
        """Whether it has a `negative_curvature` that is better than a search by CG."""
        return False

    def negative_curvature(self, max_products: int) -> Step | None:
        """A unit vector along which the cost curves down, if there is one."""
        raise NotImplementedError

    @property
    @abstractmethod
    def dimension(self) -> int:
        """An upper bound on the dimension of the tangent space."""

    @property
    def noise(self) -> float:
        """Changes in the cost below this mean nothing."""
        # A cost that has fallen to zero may still be a difference of terms as large as it began.
        cancellation = min(10 * EPSILON * abs(self.context.scale.first_cost), _MAX_CANCELLATION)
        return 10 * EPSILON * abs(self.cost) + cancellation + 2 * self.measured_noise

    @property
    def initial_step_bound(self) -> float:
        return 1.0

    @property
    def violation(self) -> float:
        return 0.0

    @property
    def multipliers(self) -> Any:
        return None

    @property
    def euclidean_gradient(self) -> Any:
        return None

    @property
    def own_step(self) -> Step | None:
        """The model's minimiser, if it has found that already. It needs no step bound."""
        return None

    @property
    def is_spent(self) -> bool:
        """Whether it is known that the next step would gain less than the cost can show."""
        return False

    def for_curvature_test(self) -> "Model":
        """The model with true second derivatives, and with idle bounds free to be left."""
        return self
