"""What all parts of one run share. Each thing that changes has one owner."""

import math
import time
from dataclasses import dataclass, field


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
    """How the last steps went. Only the Stepper changes it."""

    step_bound: float = 1.0
    previous_gradient_norm: float = math.inf
    #: How many steps fell short of what their models promised.
    poor_steps: int = 0
    steps_since_cut: float = math.inf

    @property
    def was_cut_short(self) -> bool:
        """Whether a line search has lately kept only a sliver of its step."""
        return self.steps_since_cut < 3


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
    counts: Counts = field(default_factory=Counts)
    scale: CostScale = field(default_factory=CostScale)
    progress: Progress = field(default_factory=Progress)

    @property
    def is_late(self) -> bool:
        return time.time() >= self.deadline
