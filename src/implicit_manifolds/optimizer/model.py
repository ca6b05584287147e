"""What the loop, the directions and the line searches know of a problem."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from implicit_manifolds.arrays import EPSILON
from implicit_manifolds.optimizer.status import Status

Point = Any
Vector = Any

TOLERANCE = 1e-8
_MAX_CANCELLATION = 1e-11


@dataclass(frozen=True)
class Step:
    """A tangent vector v, and ⟨v, H v⟩ if the direction knows it."""

    vector: Vector
    curvature: float = 0.0


@dataclass
class Counts:
    costs: int = 0
    gradients: int = 0
    hessian_products: int = 0

    def add_cost(self) -> None:
        self.costs += 1

    def add_product(self) -> None:
        self.hessian_products += 1


@dataclass
class Progress:
    """What a run carries from one point to the next."""

    given_tolerance: float | None
    #: Whether the direction is the default one, for which a model may bring a step of its own.
    takes_own_steps: bool = False
    #: The kind of steps that the user allows.
    steps: str = "auto"
    is_shown: bool = False
    counts: Counts = field(default_factory=Counts)
    step_bound: float = 1.0
    previous_gradient_norm: float = np.inf
    #: The size of the first gradient, at most 1: small costs are converged to a smaller error.
    gradient_floor: float | None = None
    deadline: float = np.inf
    first_cost: float | None = None
    most_cg_iterations: int = 0
    steps_since_cut: float = np.inf

    @property
    def tolerance(self) -> float:
        """The KKT error to reach."""
        return TOLERANCE if self.given_tolerance is None else self.given_tolerance

    def restart_steps(self) -> None:
        self.step_bound, self.previous_gradient_norm, self.steps_since_cut = 1.0, np.inf, np.inf

    def floor_at(self, cost: float) -> float:
        """The first gradient overstates the cost's size if a variable is smaller than assumed."""
        floor = self.gradient_floor or 0.0
        first = cost if self.first_cost is None else self.first_cost
        return min(floor, 1e3 * max(abs(cost), abs(first))) or floor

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
    is_by_differences = is_noisy = False
    #: The cost's noise as differences have measured it, and whether it hides every way down.
    measured_noise, is_within_noise = 0.0, False
    #: Whether steps lower the cost itself, and whether they gain by a search that is near exact.
    is_monotone, wants_exact_search = True, False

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
        cancellation = min(10 * EPSILON * abs(self.progress.first_cost or 0.0), _MAX_CANCELLATION)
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


class Space(ABC):
    """One problem, for the length of one run."""

    progress: Progress

    @abstractmethod
    def start(self) -> Model:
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

    def review(self, model: Model, *, is_solution: bool) -> Model | None:
        """Before a run ends: a better model of the same point, if this one cannot be trusted."""
        return None

    def reconsider(self, model: Model) -> Model:
        """Told of each iterate before its step: the model to step from, perhaps of another kind."""
        return model

    def for_curvature_test(self, model: Model) -> Model | None:
        """A model of the same point to test for a saddle; None if it is known to be none."""
        return model.for_curvature_test()

    def inspect(self, model: Model) -> Model | None:
        """When steps go badly: look for an `obstacle`, and give a model that copes with it."""
        return None

    @property
    def obstacle(self) -> str | None:
        """In words, what the last inspection found."""
        return None

    def explain(self, status: Status) -> str:
        return status.message

    def meet_jump(self, height: float, gain: float) -> bool:
        """A line search met a discontinuity after this gain. True if that calls for a `review`."""
        return False

    def curvature_products(self, limit: int) -> int:
        return limit

    def rescale(self, point: Point) -> bool:
        """Reconsider the variables' sizes. True if models must be built anew."""
        return False

    def violation(self, point: Point) -> float:
        return 0.0
