"""What the loop, the directions and the line searches know of a problem."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from implicit_manifolds.arrays import EPSILON

Point = Any
Vector = Any

TOLERANCE = 1e-8
_SLOW_CG = 20
_MAX_CANCELLATION = 1e-11


@dataclass
class Counts:
    costs: int = 0
    gradients: int = 0
    hessian_products: int = 0

    def add_cost(self) -> None:
        self.costs += 1


@dataclass
class Progress:
    """What a run carries from one point to the next."""

    given_tolerance: float | None
    counts: Counts = field(default_factory=Counts)
    step_bound: float = 1.0
    previous_gradient_norm: float = np.inf
    #: The size of the first gradient, at most 1: small costs are converged to a smaller error.
    gradient_floor: float | None = None
    deadline: float = np.inf
    first_cost: float = 0.0
    most_cg_iterations: int = 0
    steps_since_cut: float = np.inf

    @property
    def tolerance(self) -> float:
        """The KKT error to reach. Where CG is slow, the last digit is not worth its price."""
        if self.given_tolerance is not None:
            return self.given_tolerance
        return 10 * TOLERANCE if self.most_cg_iterations > _SLOW_CG else TOLERANCE

    def record_cg(self, iterations: int) -> None:
        self.most_cg_iterations = max(self.most_cg_iterations, iterations)

    @property
    def was_cut_short(self) -> bool:
        """Whether a line search has lately kept only a sliver of its step."""
        return self.steps_since_cut < 3


class Model(ABC):
    """The cost to second order on the tangent space at one feasible point.

    Vectors support `+`, `-` and multiplication by a number, and are measured by `inner`.
    """

    point: Point
    cost: float
    gradient: Vector
    progress: Progress
    #: The error in the KKT conditions, in the user's variables.
    kkt_error: float
    #: The larger of `kkt_error` and its counterpart in the problem's own scales.
    error: float

    @abstractmethod
    def inner(self, vector_a: Vector, vector_b: Vector) -> float: ...

    @abstractmethod
    def project(self, vector: Vector) -> Vector: ...

    @abstractmethod
    def unprojected_hessian(self, vector: Vector) -> Vector:
        """`hessian`, up to a normal component."""

    @abstractmethod
    def retract(self, step: Vector) -> Point | None:
        """The feasible point that a step leads to, or None if the step is too long."""

    @abstractmethod
    def random_vector(self, rng: np.random.Generator) -> Vector: ...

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

    def review_preconditioner(self, cg_iterations: int) -> bool:
        """Look for a better one, now that CG has run this long. True if it has changed."""
        return False

    @property
    @abstractmethod
    def dimension(self) -> int:
        """An upper bound on the dimension of the tangent space."""

    @property
    def noise(self) -> float:
        """Changes in the cost below this mean nothing."""
        # A cost that has fallen to zero may still be a difference of terms as large as it began.
        cancellation = min(10 * EPSILON * abs(self.progress.first_cost), _MAX_CANCELLATION)
        return 10 * EPSILON * abs(self.cost) + cancellation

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

    def for_curvature_test(self) -> "Model":
        """The model with true second derivatives, and with idle bounds free to be left."""
        return self


class Space(ABC):
    """One problem, for the length of one run."""

    progress: Progress

    @abstractmethod
    def start(self, deadline: float) -> Model:
        """The model at a feasible point. Raises StartError if there is none."""

    @abstractmethod
    def cost(self, point: Point) -> float: ...

    @abstractmethod
    def model(self, point: Point, cost: float) -> Model | None:
        """None if a derivative is not finite there."""

    @abstractmethod
    def user_point(self, point: Point) -> Any:
        """A copy of the point, in the user's form."""

    @abstractmethod
    def coordinates(self, point: Point) -> np.ndarray:
        """All numbers of the point, flat."""

    @abstractmethod
    def derivatives(self) -> dict[str, str]: ...

    def rescale(self, point: Point) -> bool:
        """Reconsider the variables' sizes. True if models must be built anew."""
        return False

    def violation(self, point: Point) -> float:
        return 0.0
