"""The parts that a user can configure, replace or receive.

Import them from here: the modules that define them may move.
"""

from typing import TYPE_CHECKING

from implicit_manifolds.common.naming import lazy_members

if TYPE_CHECKING:
    from implicit_manifolds.geometry.retractions import (
        OrthographicRetraction,
        ProjectionRetraction,
        SecantRetraction,
    )
    from implicit_manifolds.geometry.tangent_space import Retraction
    from implicit_manifolds.geometry.tangent_space import TangentSpace as Frame
    from implicit_manifolds.interfaces.checks.report import Report
    from implicit_manifolds.interfaces.lfpsqp_result import LFPSQPResult
    from implicit_manifolds.linalg.factorization import Factorization, ScaledJacobian
    from implicit_manifolds.problem.multipliers import Multipliers
    from implicit_manifolds.solver.status import IterateReport as Iterate
    from implicit_manifolds.solver.steps.curves import Model
    from implicit_manifolds.solver.steps.directions import (
        Direction,
        GradientDirection,
        NewtonDirection,
    )
    from implicit_manifolds.solver.steps.line_searches import (
        Arc,
        ArmijoSearch,
        GoldenSectionSearch,
        LineSearch,
    )
    from implicit_manifolds.solver.steps.model import Step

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

__getattr__ = lazy_members(
    __name__,
    {
        "geometry.retractions": "OrthographicRetraction ProjectionRetraction SecantRetraction",
        "geometry.tangent_space": "Frame=TangentSpace Retraction",
        "interfaces.checks.report": "Report",
        "interfaces.lfpsqp_result": "LFPSQPResult",
        "linalg.factorization": "Factorization ScaledJacobian",
        "problem.multipliers": "Multipliers",
        "solver.status": "Iterate=IterateReport",
        "solver.steps.curves": "Model",
        "solver.steps.directions": "Direction GradientDirection NewtonDirection",
        "solver.steps.line_searches": "Arc ArmijoSearch GoldenSectionSearch LineSearch",
        "solver.steps.model": "Step",
    },
)


def __dir__() -> list[str]:
    return __all__
