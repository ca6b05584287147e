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

_RELEASE_ROUNDS = 30
_BISECTIONS = 30
# Entries are released once what they hold back exceeds this share of the gradient.
_RELEASE_SHARE = 0.5


def settle(here: Iterate, *, is_thorough: bool) -> ProjectedGradient:
    """Project the gradient on curves that face the right bounds, or nearly so."""
    slacks, share = here.bound_slacks, 1e-6 if is_thorough else _RELEASE_SHARE
    projected = space_facing(here, slacks.nearer_lower).project_gradient(here)
    if not slacks.box.has_curves or _is_consistent(slacks.nearer_lower, projected, share):
        return projected
    multipliers, residual = projected.iterate.multipliers, projected.iterate.residual
    for _ in range(_RELEASE_ROUNDS):
        facing = slacks.pushed_at(residual)
        space = space_facing(here, facing)
        force = space.curves.speed * here.base_point.gradient(residual)
        vector, normal = space.factorization.split(force)
        projected = ProjectedGradient(space, here.with_multipliers(multipliers - normal), vector)
        if _is_consistent(facing, projected, share) or here.problem.is_late:
            break
        change = projected.iterate.residual - residual
        length = _line_minimum(slacks, residual, change)
        multipliers, residual = multipliers - length * normal, residual + length * change
    return projected


def space_facing(here: Iterate, facing_lower: Mask) -> TangentSpace:
    """Return LFPSQP's tangent space, in which each curve faces its lower bound or its upper one."""
    bounded_variables = int(np.count_nonzero(here.constraints.bounds.bounded))
    curves = ScaledCurves(here.bound_slacks, facing_lower, bounded_variables)
    if isinstance(here.jacobian, ProductJacobian):  # uneven speeds would spoil its small space
        curves.speed = here.jacobian.rows.evened(curves.speed)
    return TangentSpace(here, curves, is_exact=False)


def _is_consistent(facing_lower: Mask, projected: ProjectedGradient, share: float) -> bool:
    """Say whether curves that face the wrong bound hold back only this share of the gradient."""
    here, slacks = projected.iterate, projected.iterate.bound_slacks
    residual = here.residual[slacks.index]
    speeds = slacks.own_speed(slacks.below) - slacks.own_speed(slacks.above)
    mismatch = norm(speeds * residual * ((residual > 0) != facing_lower))
    noise = 1e-13 * norm(here.variable_scale * here.gradient)
    return mismatch <= share * norm(projected.vector) + noise


def _line_minimum(slacks: BoundSlacks, residual: Array, change: Array) -> float:
    """Minimise the piecewise quadratic over a step of length at most one."""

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
