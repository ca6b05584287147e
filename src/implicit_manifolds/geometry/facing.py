"""Choose the bound that each entry's curve faces (Silmore and Swan, section 4.1).

On a bound the speed is zero, whatever the multiplier's sign. Turning the curve away from that bound
releases the entry, but changes the other signs. The consistent choice minimises Σ (speed_i r_i)²
over λ, each speed being that towards the bound which r_i pushes at. That is the dual of projecting
the gradient on the tangent cone. It is convex and piecewise quadratic, so `settle` solves it by
Newton's method, at one factorisation a step and for any number of bounds.
"""

import numpy as np

from implicit_manifolds.common.arrays import Array, Mask, norm
from implicit_manifolds.common.intervals import BoundSlacks
from implicit_manifolds.geometry.curves import ScaledCurves
from implicit_manifolds.geometry.tangent_space import ProjectedGradient, TangentSpace
from implicit_manifolds.linalg.product_rows import ProductJacobian
from implicit_manifolds.problem.iterate import Iterate

# The most Newton steps in `settle`, each of which takes a factorisation.
_RELEASE_ROUNDS = 30
# The most bisections in one of its line searches.
_BISECTIONS = 30
# Entries are released once what they hold back exceeds this share of the gradient.
_RELEASE_SHARE = 0.5


def settle(iterate: Iterate, *, is_thorough: bool) -> ProjectedGradient:
    """Project the gradient on curves that face the right bounds, or nearly so."""
    slacks = iterate.bound_slacks
    share = 1e-6 if is_thorough else _RELEASE_SHARE
    projected = space_facing(iterate, slacks.nearer_lower).project_gradient(iterate)
    if not slacks.box.has_curves or _is_consistent(slacks.nearer_lower, projected, share):
        return projected
    multipliers, residual = projected.iterate.multipliers, projected.iterate.residual
    for _ in range(_RELEASE_ROUNDS):
        facing = slacks.descends_to_lower(residual)
        space = space_facing(iterate, facing)
        force = space.curves.speed * iterate.base_point.gradient(residual)
        vector, normal = space.factorization.split(force)
        projected = ProjectedGradient(space, iterate.with_multipliers(multipliers - normal), vector)
        if _is_consistent(facing, projected, share) or iterate.problem.is_late:
            break
        change = projected.iterate.residual - residual
        length = _line_minimum(slacks, residual, change)
        multipliers = multipliers - length * normal
        residual = residual + length * change
    return projected


def space_facing(iterate: Iterate, facing_lower: Mask) -> TangentSpace:
    """Return LFPSQP's tangent space, in which each curve faces its lower bound or its upper one."""
    bounded_variables = int(np.count_nonzero(iterate.constraints.bounds.bounded))
    curves = ScaledCurves(iterate.bound_slacks, facing_lower, bounded_variables)
    if isinstance(iterate.jacobian, ProductJacobian):  # uneven speeds would spoil its small space
        curves.speed = iterate.jacobian.rows.uniform_speeds(curves.speed)
    return TangentSpace(iterate, curves, is_exact=False)


def _is_consistent(facing_lower: Mask, projected: ProjectedGradient, share: float) -> bool:
    """Say whether curves that face the wrong bound hold back only this share of the gradient."""
    iterate, slacks = projected.iterate, projected.iterate.bound_slacks
    residual = iterate.residual[slacks.index]
    speed_change = slacks.bounded_speed(slacks.below) - slacks.bounded_speed(slacks.above)
    mismatch = norm(speed_change * residual * ((residual > 0) != facing_lower))
    noise = 1e-13 * norm(iterate.variable_scale * iterate.gradient)
    return mismatch <= share * norm(projected.vector) + noise


def _line_minimum(slacks: BoundSlacks, residual: Array, change: Array) -> float:
    """Return the t in (0, 1] that minimises Σ (speed_i r_i)² along r = residual + t change."""

    def slope(length: float) -> float:
        moved = residual + length * change
        return float((slacks.speed(moved[slacks.index] > 0) ** 2 * moved) @ change)

    if not slope(1.0) > 0:
        return 1.0
    low, high = 0.0, 1.0
    for _ in range(_BISECTIONS):
        middle = (low + high) / 2
        low, high = (low, middle) if slope(middle) > 0 else (middle, high)
        if high - low < 1e-2 * low:
            break
    # The far end lies past the kink, so the next round sees the sign that has changed.
    return high
