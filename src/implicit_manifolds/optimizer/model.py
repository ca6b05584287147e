"""What the directions and the line searches know: of the run, and of a problem at one point."""

import math
import time
from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from implicit_manifolds.common.arrays import EPSILON


@dataclass
class Counts:
    """Whoever calls a user's function adds to these."""

    costs: int = 0
    gradients: int = 0
    hessian_products: int = 0

    def add_cost(self) -> None:
        self.costs += 1

    def add_product(self) -> None:
        self.hessian_products += 1


@dataclass
class CostScale:
    """The size of the cost, from the first models: small costs are converged to a smaller error."""

    first_cost: float = math.nan
    #: The size of the first gradient that is not zero, at most 1.
    slope: float = 0.0

    def note(self, cost: float, slope: float) -> None:
        self.first_cost = cost if math.isnan(self.first_cost) else self.first_cost
        self.slope = self.slope or min(1.0, slope)

    def floor_at(self, cost: float) -> float:
        """The first gradient overstates the cost's size if a variable is smaller than assumed."""
        return min(self.slope, 1e3 * max(abs(cost), abs(self.first_cost))) or self.slope


@dataclass
class Progress:
    """How the last steps went."""

    trust_radius: float = 1.0
    previous_gradient_norm: float = math.inf
    steps_since_cut: float = math.inf

    @property
    def step_bound(self) -> float:
        """The public name of the trust radius."""
        return self.trust_radius

    @property
    def was_cut_short(self) -> bool:
        """Whether a line search has lately kept only a sliver of its step."""
        return self.steps_since_cut < 3

    def restart(self, trust_radius: float) -> None:
        self.trust_radius = trust_radius
        self.previous_gradient_norm = self.steps_since_cut = math.inf

    def update(self, proposed: float, kept: float, ratio: float) -> None:
        """The line search `kept` this share of a step, with this actual over predicted decrease."""
        radius, taken = self.trust_radius, kept * proposed
        self.steps_since_cut = 0 if kept < 0.2 else self.steps_since_cut + 1
        if ratio < 0.25:
            radius = 0.5 * taken
        elif kept < 1:
            radius = taken if ratio < 0.75 else 2 * taken
        elif ratio > 0.75:
            radius = max(radius, (4 if abs(ratio - 1) < 0.05 else 2) * taken)
        self.trust_radius = min(max(radius, 1e-14), 1e50)


@dataclass(frozen=True)
class Context:
    #: The KKT error to reach.
    tolerance: float
    #: On the clock of `time.time`.
    deadline: float
    #: The kind of steps that the user allows.
    steps: str
    #: Whether the direction is the default one, for which a model may bring a step of its own.
    takes_own_steps: bool
    is_shown: bool
    #: Whether the limits on the step and on the change in cost only ever end a success.
    is_lenient: bool
    counts: Counts = field(default_factory=Counts)
    scale: CostScale = field(default_factory=CostScale)
    progress: Progress = field(default_factory=Progress)

    @property
    def is_late(self) -> bool:
        return time.time() >= self.deadline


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
    #: Whether its gradient is a mean of nearby ones, which shows the point to be stationary.
    is_certified = False
    #: The steps in which the KKT error should fall tenfold.
    patience = 20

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

    @property
    def wasted_steps(self) -> int:
        """Steps that count against its patience, whatever became of the KKT error."""
        return 0

    @property
    def has_collapsed_radius(self) -> bool:
        """That may mean that a variable's size is far off."""
        return self.progress.trust_radius <= 1e-3 and self.own_step is None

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
        """The minimiser within the trust radius, if the problem is small enough to find it."""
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
    def initial_trust_radius(self) -> float:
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
        """The model's minimiser, if it has found that already. It needs no trust radius."""
        return None

    @property
    def is_spent(self) -> bool:
        """Whether it is known that the next step would gain less than the cost can show."""
        return False

    def for_curvature_test(self) -> "Model":
        """The model with true second derivatives, and with idle bounds free to be left."""
        return self
