"""What the loop asks of a problem."""

import enum
import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from typing import Any

from implicit_manifolds.common.arrays import Array
from implicit_manifolds.optimizer.line_searches import Arc
from implicit_manifolds.optimizer.model import Context, Model, Point
from implicit_manifolds.optimizer.status import Status


class Situation(enum.Flag):
    """What the test of progress has found."""

    STARTING = enum.auto()
    ADVANCING = enum.auto()
    #: The cost falls, but the KKT error does not.
    SLOW = enum.auto()
    STALLED = enum.auto()
    #: The KKT conditions seem to hold.
    SOLVED = enum.auto()

    STUCK = SLOW | STALLED
    ENDING = STALLED | SOLVED


@dataclass(frozen=True)
class Remedy:
    """`apply` gives a model to go on from, or None. Each is tried once, until the cost has fallen.

    A long one yields instead, once an iteration: a model, or None if it has not moved. A check is
    due again after every step.
    """

    when: Situation
    apply: Callable[[Any], Model | Iterator[Model | None] | None]
    is_check: bool = False


class Space(ABC):
    """One problem, for the length of one run."""

    context: Context
    #: The ScaledSet of each implicit factor, and None for the others.
    scaled_sets: Sequence[Any]
    #: What keeps the KKT conditions from holding near the point, if a remedy has found that.
    diagnosis: str | None = None
    #: The lowest point at which the cost was tried, which need not have become an iterate.
    lowest_trial: tuple[Point, float] = (None, math.inf)

    @abstractmethod
    def start(self) -> Model:
        """The model at a feasible point. Raises StartError if there is none."""

    @abstractmethod
    def cost(self, point: Point) -> float: ...

    @abstractmethod
    def model(self, point: Point, cost: float) -> Model | None:
        """None if a derivative is not finite there."""

    @abstractmethod
    def remedies(self) -> Sequence[Remedy]:
        """In the order in which they are tried."""

    @abstractmethod
    def user_point(self, point: Point) -> Any:
        """A copy of the point, in the user's form."""

    @abstractmethod
    def coordinates(self, point: Point) -> Array:
        """All numbers of the point, flat."""

    @abstractmethod
    def derivatives(self) -> dict[str, str]: ...

    def trial_cost(self, point: Point) -> float:
        cost = self.cost(point)
        if -math.inf < cost < self.lowest_trial[1]:
            self.lowest_trial = (point, cost)
        return cost

    def must_begin_again(self, point: Point) -> bool:
        """Whether values from a graph have proved wrong. `start` then begins at this point."""
        return False

    def evidence(self, model: Model, warm_state: Any, *, is_converged: bool) -> dict[str, Any]:
        """More fields for the result."""
        return {}

    def warm_state(self) -> Any:
        """What a warm start may use, beyond the point and the multipliers."""
        return None

    def curvature_test(self, model: Model, max_products: int) -> tuple[Model, int] | None:
        """The model to test for a saddle, and the products to spend; None if it is no saddle."""
        return model.for_curvature_test(), max_products

    def explain(self, status: Status, model: Model) -> str:
        return status.message

    def meets_jump(self, arc: Arc, length: float) -> bool:
        """Whether a discontinuity cut a line search to this length, so that the step fails."""
        return False

    def violation(self, point: Point) -> float:
        return 0.0
