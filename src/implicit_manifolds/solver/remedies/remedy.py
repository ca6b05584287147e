"""The interface of all remedies."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass

from implicit_manifolds.solver.start import Start
from implicit_manifolds.solver.status import Diagnosis
from implicit_manifolds.solver.steps.choice import StepChoice
from implicit_manifolds.solver.steps.cost import Cost
from implicit_manifolds.solver.steps.model import StepModel
from implicit_manifolds.solver.termination import Situation, State

#: A model to go on from, or what keeps the KKT conditions from holding, or None for nothing new.
Finding = StepModel | Diagnosis | None


@dataclass(frozen=True)
class Run:
    """What a remedy may look at. Only the loop changes the `state`."""

    state: State
    choice: StepChoice
    start: Start
    curvature_products: int

    @property
    def model(self) -> StepModel:
        return self.state.model

    @property
    def cost(self) -> Cost:
        return self.choice.context.cost


@dataclass(frozen=True, eq=False)
class Remedy:
    """Something for a halted run to try, and not again until the cost has fallen.

    Attributes:
        when: The situations in which it is tried.
        apply: It returns a finding. A long remedy yields one for each iteration, and None if it
            has not moved in that.
        is_repeated: Whether it is also due after each step, and on reaching or leaving an answer.
    """

    when: Situation
    apply: Callable[[Run], Finding | Iterator[Finding]]
    is_repeated: bool = False
