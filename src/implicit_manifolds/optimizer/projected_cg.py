"""Projected conjugate gradients (Silmore and Swan, algorithm 3.3), within a step bound."""

import math
from dataclasses import dataclass

from implicit_manifolds.optimizer.model import Model, Vector


@dataclass(frozen=True)
class CgResult:
    step: Vector
    curvature: float
    iterations: int
    #: A direction of non-positive curvature, if one was met.
    negative: Vector | None = None


@dataclass(frozen=True)
class CgLimits:
    """The residual's norm must fall to `early` within `min_iterations`, or to `late` after them."""

    early: float
    late: float
    min_iterations: int
    max_iterations: int


def projected_cg(model: Model, gradient: Vector, bound: float, limits: CgLimits) -> CgResult:
    """Minimise ⟨gradient, v⟩ + ⟨v, H v⟩ / 2 over the tangent vectors v.

    A step that would cross `bound`, or that meets negative curvature, ends on the bound.
    """
    inner, precondition = model.inner, model.preconditioner
    step, residual = 0.0 * gradient, gradient
    direction = -(residual if precondition is None else precondition(residual))
    energy, total_curvature, iteration = -inner(residual, direction), 0.0, 0
    if not energy > 0:  # rounding, or the user, has made the preconditioner indefinite
        precondition, direction, energy = None, -residual, inner(residual, residual)
    while iteration < limits.max_iterations and energy > 0:
        iteration += 1
        product = model.unprojected_hessian(direction)
        curvature = inner(direction, product)
        if not math.isfinite(curvature):
            curvature = 0.0
        length = energy / curvature if curvature > 0 else math.inf
        advanced = step + length * direction if length < math.inf else None
        if advanced is None or inner(advanced, advanced) > bound * bound:
            length = _length_to_bound(model, step, direction, bound)
            negative = direction if curvature <= 0 else None
            total_curvature += length * length * curvature
            return CgResult(step + length * direction, total_curvature, iteration, negative)
        step, total_curvature = advanced, total_curvature + length * energy
        residual = model.project(residual + length * product)
        squared_norm = inner(residual, residual)
        if (
            squared_norm
            <= (limits.early if iteration < limits.min_iterations else limits.late) ** 2
        ):
            break
        descent = residual if precondition is None else precondition(residual)
        previous, energy = energy, squared_norm if descent is residual else inner(residual, descent)
        direction = (energy / previous) * direction - descent
    return CgResult(step, total_curvature, iteration)


def _length_to_bound(model: Model, step: Vector, direction: Vector, bound: float) -> float:
    squared = model.inner(direction, direction)
    if bound == math.inf or squared == 0:
        return 0.0
    along = model.inner(step, direction) / squared
    return (
        math.sqrt(along * along + max(bound * bound - model.inner(step, step), 0) / squared) - along
    )
