"""Choose the bound that each entry's curve faces, so that wrong bounds can be left.

On a bound the speed is zero, whatever the multiplier's sign. Turning the curve away from that bound
releases the entry, but changes the multipliers, and with them the other signs. The consistent
choice minimises Σ (speed_i r_i)² over λ, each speed being that towards the bound which r_i pushes
at. That is the dual of projecting the gradient on the tangent cone. It is convex and piecewise
quadratic, so Newton's method with a line search solves it, at one factorisation a step and for any
number of bounds.
"""

import numpy as np

from implicit_manifolds.common.arrays import Array, Mask, norm
from implicit_manifolds.geometry.frame import Frame
from implicit_manifolds.geometry.lagrangian import Lagrangian
from implicit_manifolds.geometry.linearization import Linearization
from implicit_manifolds.geometry.scaled_curves import Gaps, ScaledCurves
from implicit_manifolds.optimizer.context import Context

_MAX_ROUNDS = 30
_BISECTIONS = 30
# Entries are released once what they hold back exceeds this share of the gradient.
_PATIENCE = 0.5


def settle(here: Linearization, euclidean_gradient: Array, context: Context) -> Lagrangian:
    """The gradient and the multipliers, on curves that face the right bounds, or nearly so."""
    gaps = Gaps(here.system.box, here.w, here.scale)
    patience = 1e-6 if context.progress.was_cut_short else _PATIENCE
    found = Lagrangian.of(frame_facing(here, gaps, gaps.nearer_lower), euclidean_gradient)
    if not here.system.box.has_curves or _is_consistent(gaps, gaps.nearer_lower, found, patience):
        return found
    multipliers, residual = found.multipliers, found.residual
    for _ in range(_MAX_ROUNDS):
        facing = gaps.pushed_at(residual)
        frame = frame_facing(here, gaps, facing)
        gradient, normal = frame.factorization.split(frame.curves.speed * residual)
        found = Lagrangian(here, euclidean_gradient, multipliers - normal, frame, gradient)
        if _is_consistent(gaps, facing, found, patience) or context.is_late:
            break
        length = _line_minimum(gaps, residual, found.residual - residual)
        multipliers = multipliers - length * normal
        residual = residual + length * (found.residual - residual)
    return found


def frame_facing(here: Linearization, gaps: Gaps, facing_lower: Mask) -> Frame:
    curves = ScaledCurves(gaps, facing_lower, int(np.count_nonzero(here.system.bounds.bounded)))
    return Frame(here, curves, here.factorize(curves.speed), is_exact=False)


def _is_consistent(gaps: Gaps, facing_lower: Mask, lagrangian: Lagrangian, patience: float) -> bool:
    own = lagrangian.residual[gaps.index]
    wrong = (own > 0) != facing_lower
    mismatch = norm((gaps.own_speed(gaps.below) - gaps.own_speed(gaps.above)) * own * wrong)
    noise = 1e-13 * norm(
        gaps.scale[: lagrangian.euclidean_gradient.size] * lagrangian.euclidean_gradient
    )
    return mismatch <= patience * norm(lagrangian.gradient) + noise


def _line_minimum(gaps: Gaps, residual: Array, change: Array) -> float:
    """Minimise the piecewise quadratic over a step of length at most one."""

    def slope(length: float) -> float:
        moved = residual + length * change
        return float((gaps.speed(moved[gaps.index] > 0) ** 2 * moved) @ change)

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
