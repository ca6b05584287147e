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
    inner, step, residual = model.inner, 0.0 * gradient, gradient
    precondition, direction, energy = _begin(model, residual)
    iteration, negative = 0, None
    while iteration < limits.max_iterations and energy > 0:
        iteration += 1
        product = model.unprojected_hessian(direction)
        if not math.isfinite(curvature := inner(direction, product)):
            product, curvature = 0.0 * direction, 0.0
        advanced = step + (energy / curvature) * direction if curvature > 0 else None
        if advanced is None or inner(advanced, advanced) > bound * bound:
            negative = direction if curvature <= 0 else None
            length = _to_bound(model, step, direction, bound)
            step, residual = step + length * direction, residual + length * product
            break
        step, residual = advanced, model.project(residual + (energy / curvature) * product)
        squared_norm = inner(residual, residual)
        if limits.is_met(iteration, squared_norm) or time.time() >= limits.deadline:
            break
        descent = residual if precondition is None else precondition(residual)
        previous, energy = energy, squared_norm if descent is residual else inner(residual, descent)
        direction = (energy / previous) * direction - descent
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
    found = projected_cg(model, probe, math.inf, limits)
    direction = found.step if found.negative is None else found.negative
    if not 0 < (squared := model.inner(direction, direction)) < math.inf:
        return None
    direction = model.project(direction * squared**-0.5)
    if found.negative is None:
        return direction, max(found.curvature, 0.0) / squared
    return direction, model.inner(direction, model.unprojected_hessian(direction))


def _begin(model: Quadratic, residual: Vector) -> tuple[Any, Vector, float]:
    """The preconditioner, the first direction, and its inner product with the residual."""
    if (precondition := model.preconditioner) is not None:
        descent = precondition(residual)
        # Rounding, or the user, can make a preconditioner indefinite.
        if (energy := model.inner(residual, descent)) > 0:
            return precondition, -descent, energy
    return None, -residual, model.inner(residual, residual)


def _to_bound(model: Quadratic, step: Vector, direction: Vector, bound: float) -> float:
    """How far the last direction leads from `step` before it meets the bound."""
    squared, so_far = model.inner(direction, direction), model.inner(step, step)
    if bound == math.inf or squared == 0:
        return 0.0
    along = model.inner(step, direction) / squared
    return math.sqrt(along * along + max(bound * bound - so_far, 0) / squared) - along
