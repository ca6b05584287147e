"""The parts that a user can configure, replace or receive.

Import them from here: the modules that define them may move.
"""

from implicit_manifolds.checks.report import Report
from implicit_manifolds.constraints.multipliers import Multipliers
from implicit_manifolds.geometry.frame import Frame
from implicit_manifolds.geometry.retractions import (
    OrthographicRetraction,
    ProjectionRetraction,
    Retraction,
    SecantRetraction,
)
from implicit_manifolds.linalg.dense_gram import Factorization, ScaledJacobian
from implicit_manifolds.optimizer.directions import (
    Direction,
    GradientDirection,
    NewtonDirection,
)
from implicit_manifolds.optimizer.line_searches import (
    Arc,
    ArmijoSearch,
    GoldenSectionSearch,
    LineSearch,
)
from implicit_manifolds.optimizer.model import Model, Step
from implicit_manifolds.optimizer.result import LFPSQPResult
from implicit_manifolds.optimizer.status import Iterate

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
