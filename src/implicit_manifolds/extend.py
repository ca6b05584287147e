"""The parts that a user can configure, replace or receive.

Import them from here: the modules that define them may move.
"""

from implicit_manifolds.api.lfpsqp_result import LFPSQPResult
from implicit_manifolds.checks.report import Report
from implicit_manifolds.geometry.frame import Frame
from implicit_manifolds.geometry.retractions import (
    OrthographicRetraction,
    ProjectionRetraction,
    Retraction,
    SecantRetraction,
)
from implicit_manifolds.linalg.dense_gram import Factorization, ScaledJacobian
from implicit_manifolds.problem.multipliers import Multipliers
from implicit_manifolds.solver.status import IterateReport as Iterate
from implicit_manifolds.steps.curves import Model
from implicit_manifolds.steps.directions import (
    Direction,
    GradientDirection,
    NewtonDirection,
)
from implicit_manifolds.steps.line_searches import (
    Arc,
    ArmijoSearch,
    GoldenSectionSearch,
    LineSearch,
)
from implicit_manifolds.steps.model import Step

__all__ = [
    "Arc",
    "ArmijoSearch",
    "Direction",
    "Factorization",
    "Frame",
    "GoldenSectionSearch",
    "GradientDirection",
    "Iterate",
    "LFPSQPResult",
    "LineSearch",
    "Model",
    "Multipliers",
    "NewtonDirection",
    "OrthographicRetraction",
    "ProjectionRetraction",
    "Report",
    "Retraction",
    "ScaledJacobian",
    "SecantRetraction",
    "Step",
]
