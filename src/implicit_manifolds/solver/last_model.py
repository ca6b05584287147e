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
    witness: Witness | None
    #: If the model is of a lifted problem, what made that.
    lifting: Lifting | None = None
