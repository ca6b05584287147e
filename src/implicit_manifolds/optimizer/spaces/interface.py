"""What the loop asks of a problem."""

from abc import ABC, abstractmethod
from typing import Any

from implicit_manifolds.common.arrays import Array
from implicit_manifolds.optimizer.context import Context
from implicit_manifolds.optimizer.line_searches import Arc
from implicit_manifolds.optimizer.model import Model, Point
from implicit_manifolds.optimizer.outcome.status import Status
from implicit_manifolds.optimizer.warm.legacy import Legacy


class Space(ABC):
    """One problem, for the length of one run."""

    context: Context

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
    def coordinates(self, point: Point) -> Array:
        """All numbers of the point, flat."""

    @abstractmethod
    def derivatives(self) -> dict[str, str]: ...

    def must_begin_again(self, point: Point) -> bool:
        """Whether values from a graph have proved wrong. `start` then begins at this point."""
        return False

    def legacy(self) -> Legacy | None:
        """What a warm start may use, beyond the point and the multipliers."""
        return None

    def reconsider(self, model: Model) -> Model | None:
        """Before each step: the model to take it from, perhaps a new one; or None to give up."""
        return model

    def review(self, model: Model, *, is_solution: bool) -> Model | None:
        """Before a run ends: a better model to go on from, if this one cannot be trusted."""
        return None

    def curvature_test(self, model: Model, max_products: int) -> tuple[Model, int] | None:
        """The model to test for a saddle, and the products to spend; None if it is no saddle."""
        return model.for_curvature_test(), max_products

    @property
    def has_obstacle(self) -> bool:
        """Whether something has been found that keeps the KKT conditions from holding."""
        return False

    def explain(self, status: Status) -> str:
        return status.message

    def meets_jump(self, arc: Arc, length: float) -> bool:
        """Whether a discontinuity cut a line search to this length, and calls for a `review`."""
        return False

    def rescale(self, point: Point) -> bool:
        """Reconsider the variables' sizes. True if models must be built anew."""
        return False

    def violation(self, point: Point) -> float:
        return 0.0
