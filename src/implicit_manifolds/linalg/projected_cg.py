"""Projected conjugate gradients (Silmore and Swan, algorithm 3.3), within a trust radius."""

import math
import time
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, Protocol

Vector = Any


class Quadratic(Protocol):
    """A Hessian on a subspace."""

    def inner(self, vector_a: Vector, vector_b: Vector) -> float: ...

    def project(self, vector: Vector) -> Vector: ...

    def unprojected_hessian(self, vector: Vector) -> Vector: ...

    @property
    def preconditioner(self) -> Callable[[Vector], Vector] | None: ...


@dataclass(frozen=True)
class PlainQuadratic:
    """A Hessian on all of Euclidean space."""

    unprojected_hessian: Callable[[Vector], Vector]
    preconditioner = None

    def inner(self, vector_a: Vector, vector_b: Vector) -> float:
        return float(vector_a.dot(vector_b))

    def project(self, vector: Vector) -> Vector:
        return vector


@dataclass(frozen=True)
class CgResult:
    """The `step` v that CG ended on, with its `curvature` ⟨v, H v⟩."""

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
    deadline: float

    def is_met(self, iteration: int, squared_norm: float) -> bool:
        return squared_norm <= (self.early if iteration < self.min_iterations else self.late) ** 2


def projected_cg(model: Quadratic, gradient: Vector, bound: float, limits: CgLimits) -> CgResult:
    """Minimise ⟨gradient, v⟩ + ⟨v, H v⟩ / 2 over the tangent vectors v.

    A step that would cross `bound`, or that meets negative curvature, ends on the bound.
    """
    inner = model.inner
    step, residual = 0.0 * gradient, gradient
    precondition, direction, energy = _begin(model, residual)
    iteration, negative = 0, None
    while iteration < limits.max_iterations and energy > 0:
        iteration += 1
        product = model.unprojected_hessian(direction)
        curvature = inner(direction, product)
        if not math.isfinite(curvature):
            product, curvature = 0.0 * direction, 0.0
        next_step = step + (energy / curvature) * direction if curvature > 0 else None
        if next_step is None or inner(next_step, next_step) > bound * bound:
            negative = direction if curvature <= 0 else None
            length = _to_bound(model, step, direction, bound)
            step, residual = step + length * direction, residual + length * product
            break
        step, residual = next_step, model.project(residual + (energy / curvature) * product)
        squared_norm = inner(residual, residual)
        if limits.is_met(iteration, squared_norm) or time.time() >= limits.deadline:
            break
        preconditioned = residual if precondition is None else precondition(residual)
        previous_energy = energy
        energy = squared_norm if preconditioned is residual else inner(residual, preconditioned)
        direction = (energy / previous_energy) * direction - preconditioned
    return CgResult(step, inner(step, residual) - inner(step, gradient), iteration, negative)


def lowest_curvature(
    model: Quadratic, probe: Vector, dimension: int, max_products: int, deadline: float
) -> tuple[Vector, float] | None:
    """Return a unit vector of low curvature, which is negative if any is found, and its curvature.

    CG cannot shrink its residual along negative curvature without meeting it, so it runs from a
    random `probe` until little of that is left. Its solution leans towards the flattest directions.
    """
    tolerance = 0.01 * math.sqrt(model.inner(probe, probe) / max(dimension, 1))
    limits = CgLimits(tolerance, tolerance, 0, max_products, deadline)
    cg = projected_cg(model, probe, math.inf, limits)
    direction = cg.step if cg.negative is None else cg.negative
    squared_norm = model.inner(direction, direction)
    if not 0 < squared_norm < math.inf:
        return None
    direction = model.project(direction * squared_norm**-0.5)
    if cg.negative is None:
        return direction, max(cg.curvature, 0.0) / squared_norm
    return direction, model.inner(direction, model.unprojected_hessian(direction))


def _begin(model: Quadratic, residual: Vector) -> tuple[Any, Vector, float]:
    """Return the preconditioner B or None, the first direction -B r, and the energy ⟨r, B r⟩."""
    if (precondition := model.preconditioner) is not None:
        preconditioned = precondition(residual)
        # Rounding, or the user, can make a preconditioner indefinite.
        if (energy := model.inner(residual, preconditioned)) > 0:
            return precondition, -preconditioned, energy
    return None, -residual, model.inner(residual, residual)


def _to_bound(model: Quadratic, step: Vector, direction: Vector, bound: float) -> float:
    """Return the t ≥ 0 with |step + t direction| = bound, or zero if there is no bound."""
    direction_squared, step_squared = model.inner(direction, direction), model.inner(step, step)
    if bound == math.inf or direction_squared == 0:
        return 0.0
    along = model.inner(step, direction) / direction_squared
    return (
        math.sqrt(along * along + max(bound * bound - step_squared, 0) / direction_squared) - along
    )
