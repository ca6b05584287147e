"""What a run leaves behind for `hess_inv` and sensitivities."""

from dataclasses import dataclass

from implicit_manifolds.geometry.active import ActiveConstraints
from implicit_manifolds.solver.lifting.lifted import Lifting
from implicit_manifolds.solver.steps.choice import StepChoice
from implicit_manifolds.solver.steps.model import StepModel
from implicit_manifolds.solver.witness import Witness


@dataclass
class LastModel:
    """The model at a run's last point, and the means to build others near it."""

    model: StepModel
    choice: StepChoice
    constraints: ActiveConstraints
    has_kink: bool
    #: It tells whether the user's data have changed since. Only a success has one.
    witness: Witness | None
    #: The lifting that made the model's problem, if that is not the user's.
    lifting: Lifting | None = None
