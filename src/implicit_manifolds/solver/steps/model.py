"""The interface of every kind of step."""

from abc import ABC, abstractmethod
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from implicit_manifolds.common.arrays import TINY, Array, Mask, norm
from implicit_manifolds.common.naming import published
from implicit_manifolds.problem import tolerances
from implicit_manifolds.problem.iterate import Iterate
from implicit_manifolds.problem.optimality import Noise
from implicit_manifolds.solver.steps.context import Context, Progress


@published("extend")
@dataclass(frozen=True)
class Step:
    """A tangent vector v, and ⟨v, H v⟩ if the direction knows it."""

    vector: Array
    curvature: float = 0.0
    #: The Hessian products that it took.
    products: int = 0


class LowCurvature(NamedTuple):
    """Unit vectors of a `model` along which the cost curves down or hardly at all, lowest first."""

    model: "StepModel"
    steps: Sequence[Step]
    #: A way down that may be long, because the base's metric is stretched.
    plateau: Step | None = None


class StepModel(ABC):
    """What one kind of step makes of a feasible iterate, which has a gradient and multipliers.

    It proposes a step, corrects along it, and hands its state on to the model at the next iterate.
    The layout of its vectors is its own.
    """

    #: The slope of `merit` is the inner product of a step with this.
    gradient: Array
    #: The steps in which the KKT error should fall tenfold.
    patience = 20
    #: Whether its steps lower the cost itself, and whether they gain by a near exact search.
    is_monotone, wants_exact_search = True, False
    #: Whether a run that is stuck with it should change over to the steps of last resort.
    is_provisional = False
    #: Whether its gradient is a mean of nearby ones, which shows the point to be stationary.
    is_certified = False
    #: Whether its gradient has proved too inexact to lower the KKT error any further.
    is_inexact = False

    #: Whether an exact Hessian has shown that the cost curves clearly upwards along the set.
    is_strictly_convex = False

    def __init__(self, iterate: Iterate, context: Context, noise: Noise | None = None) -> None:
        self.iterate, self.context, self.optimality = (
            iterate,
            context,
            context.judge(iterate, noise),
        )
        self.point, self.cost = iterate.x, iterate.cost
        self.kkt_error, self.error = self.optimality.kkt_error, self.optimality.error

    @abstractmethod
    def steps(self) -> Iterator[Step]:
        """Yield a descent step, and then any other to try if no length of that will do."""

    @abstractmethod
    def retract(self, step: Array) -> Array | None:
        """Return the feasible point that a step leads to, or None if the step is too long."""

    def merit(self, point: Array, cost: float) -> float:
        """Return what a line search lowers, at a point that `retract` gave."""
        return cost

    def valley_step(self, step: Step) -> Array | None:
        """Return a cheap step that undoes what `step`, which led here, lost to a valley's bend."""
        return None

    def learn(self, step: Step, kept: float, ratio: float) -> None:  # noqa: B027
        """Hear that a search `kept` this share of a step, with this actual over predicted gain."""

    def successor(self, there: Iterate) -> "StepModel | None":
        """Return the model of its kind at the next iterate, or None to leave the choice open."""
        return None

    def low_curvature(self, max_products: int) -> LowCurvature | None:
        """Test the true curvature, with idle bounds free to be left. None if it cannot tell."""
        return None

    def inner(self, vector_a: Array, vector_b: Array) -> float:
        return float(vector_a.dot(vector_b))

    def norm(self, vector: Array) -> float:
        return float(np.sqrt(self.inner(vector, vector)))

    @property
    def gradient_norm(self) -> float:
        return self.optimality.slope

    @property
    def noise(self) -> float:
        """Changes in the cost below this mean nothing."""
        return self.optimality.noise

    @property
    def progress(self) -> Progress:
        return self.context.progress

    @property
    def initial_trust_radius(self) -> float:
        scale, base = self.iterate.variable_scale, self.iterate.problem.base
        sizes = np.minimum(np.abs(self.point), scale) / (scale + TINY)
        return tolerances.FIRST_REACH * max(1.0, norm(base.filled(sizes, 0.0)))

    @property
    def has_collapsed_radius(self) -> bool:
        """Whether a trust radius has become tiny, as it does if a variable's size is far off."""
        return False

    @property
    def wasted_steps(self) -> int:
        """Steps that count against its patience, whatever became of the KKT error."""
        return 0

    @property
    def is_spent(self) -> bool:
        """Whether it is known that the next step would gain less than the cost can show."""
        return False

    @property
    def held(self) -> Mask | None:
        """The variables on a bound that the next step is unlikely to release, if it knows them."""
        return None

    @property
    def axes(self) -> Array | None:
        """Conjugate changes of x with unit curvature, if its vectors are changes of x."""
        return None


class FinalModel(StepModel):
    """It takes no steps, and only ever ends a run."""

    is_spent = True

    def steps(self) -> Iterator[Step]:
        return iter(())

    def retract(self, step: Array) -> None:
        return None
