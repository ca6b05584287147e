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
    """The step that a `Direction` proposes.

    Attributes:
        vector: A tangent vector v.
        curvature: ⟨v, H v⟩, or 0 if it is not known. The trust radius is updated from the
            predicted decrease -⟨g, v⟩ - ⟨v, H v⟩ / 2.
        products: The number of Hessian products that the step took.
    """

    vector: Array
    curvature: float = 0.0
    products: int = 0


class LowCurvature(NamedTuple):
    """Unit vectors of a `model` along which the cost curves down or hardly at all, lowest first."""

    model: "StepModel"
    steps: Sequence[Step]
    #: A way down that may be long, because the base's metric is stretched.
    plateau: Step | None = None


class StepModel(ABC):
    """The local model of one kind of step, at a feasible iterate with gradient and multipliers.

    It proposes a step, corrects along it, and hands its state on to the model at the next iterate.
    The layout of its vectors is its own.
    """

    #: The slope of `merit` is the inner product of a step with this.
    gradient: Array
    #: The steps in which the KKT error should fall tenfold.
    patience = 20
    #: Whether its steps lower the cost itself.
    is_monotone = True
    #: Whether its steps gain by a nearly exact line search.
    wants_exact_search = False
    #: Whether a run that is stuck with it should change to descent steps, which always work.
    is_provisional = False
    #: Whether its gradient is a mean of nearby ones, which shows the point to be stationary.
    is_certified = False
    #: Whether its gradient has proved too inexact to lower the KKT error any further.
    is_inexact = False
    #: Whether an exact Hessian has shown that the cost curves clearly upwards along the set.
    is_strictly_convex = False

    def __init__(self, iterate: Iterate, context: Context, noise: Noise | None = None) -> None:
        self.iterate, self.context = iterate, context
        self.optimality = context.judge(iterate, noise)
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
        """Record that a search `kept` this share of a step, at this actual / predicted gain."""

    def successor(self, next_iterate: Iterate) -> "StepModel | None":
        """Return the model of its kind at the next iterate, or None to leave the choice open."""
        return None

    def low_curvature(self, max_products: int) -> LowCurvature | None:
        """Test the true curvature, with idle bounds free to be left. None if it cannot tell."""
        return None

    def inner(self, vector_a: Array, vector_b: Array) -> float:
        return float(vector_a.dot(vector_b))

    def norm(self, vector: Array) -> float:
        """Return |v| = √⟨v, v⟩.

        Args:
            vector: A vector v with the layout of `gradient`.

        Returns:
            A float.
        """
        return float(np.sqrt(self.inner(vector, vector)))

    @property
    def gradient_norm(self) -> float:
        return self.optimality.slope

    @property
    def noise(self) -> float:
        """The change in the cost that rounding or noise alone can cause."""
        return self.optimality.noise

    @property
    def progress(self) -> Progress:
        return self.context.progress

    @property
    def initial_trust_radius(self) -> float:
        """About max(1, |u|), where uᵢ = min(|xᵢ| / scaleᵢ, 1) for each Euclidean variable."""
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
    """A model that takes no steps, and only ever ends a run."""

    is_spent = True

    def steps(self) -> Iterator[Step]:
        return iter(())

    def retract(self, step: Array) -> None:
        return None
