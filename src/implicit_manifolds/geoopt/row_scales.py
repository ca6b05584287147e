"""The units of the equations' rows, so that a set is the same manifold however they are scaled.

Measuring them takes about as long as two training steps. So they are kept for as long as the points
stay near, and the data of c stay the same.
"""

from typing import NamedTuple

from implicit_manifolds.geoopt.linearization import Linearization
from implicit_manifolds.geoopt.tensors import Tensor, norm, probes, torch

# So many products with J estimate its rows' lengths, almost surely within a factor of `_ALIKE`.
_LENGTH_PROBES = 16
_ALIKE = 4.0
_CURVATURE_PROBES = 2
# Second differences are taken over this share of a point's size.
_DIFFERENCE = 1e-2
# Scales hold while a point moves by this share of its size, or of a row's radius of curvature.
_TRUST = 0.25


class Witness(NamedTuple):
    """What shows that scales are out of date: a move from the `centres`, or a change of c."""

    centres: Tensor
    radii: Tensor
    #: Points in general position, and the values of c there.
    points: Tensor
    values: Tensor

    def holds_at(self, linear: Linearization) -> bool:
        points, known = linear.points, self.centres
        if (points.shape, points.dtype, points.device) != (known.shape, known.dtype, known.device):
            return False
        if (values := linear.equations(self.points)).shape != self.values.shape:
            return False
        return bool(((values == self.values) & (norm(points - known) <= self.radii)).all())


class RowScales(NamedTuple):
    """Each tensor has a row for each point, and a column for each equation."""

    #: |∇cᵢ|, and a little more for a row whose gradient vanishes on the set. Never zero.
    lengths: Tensor
    #: Factors that give J rows of at most about unit length, and such a flat row almost none.
    weights: Tensor
    witness: Witness | None = None


def row_scales(linear: Linearization, known: RowScales | None) -> RowScales:
    """Return the scales at these points, which are the `known` ones if those still hold."""
    if linear.rows == 1:
        lengths = norm(linear.gradients[0]).clamp_min(_least_length(linear))
        return RowScales(lengths, 1 / lengths)
    if known is not None and known.witness is not None and known.witness.holds_at(linear):
        return known
    return _measured(linear)


def _measured(linear: Linearization) -> RowScales:
    """Weigh each row by 1 / max(|∇cᵢ|, |x| κᵢ), for its second derivative κᵢ in random directions.

    With |∇cᵢ| alone, the rounding in a flat row's gradient would become one more normal.
    """
    points, least = linear.points, _least_length(linear)
    directions, sizes = probes(_LENGTH_PROBES, points), norm(points)
    squares = sum(linear.times(direction).square() for direction in directions)
    slopes = torch.sqrt(squares * (points.shape[1] / _LENGTH_PROBES))

    sizes = torch.where(sizes > 0, sizes, 1.0)
    step, curvatures = _DIFFERENCE * sizes, torch.zeros_like(slopes)
    has_changed = torch.zeros_like(slopes, dtype=torch.bool)
    for direction in directions[:_CURVATURE_PROBES]:
        beside = points + step * direction
        values = linear.equations(beside)
        has_changed |= values != linear.values
        bends = values - 2 * linear.values + linear.equations(points - step * direction)
        curvatures = torch.fmax(curvatures, bends.abs().nan_to_num(posinf=0.0) / step**2)

    # A row may be flat to so high an order that its values show no curvature.
    epsilon = linear.equations.layout.epsilon
    slopes = slopes * (has_changed | (slopes > epsilon * slopes.amax(1, keepdim=True)))
    units = torch.maximum(slopes, sizes * curvatures).clamp_min(least)
    # The estimates' noise would spread singular values that are alike, and slow every solve.
    typical = torch.where(units > least, units, torch.nan).nanmedian(1, keepdim=True).values
    units = torch.where((units < _ALIKE * typical) & (typical < _ALIKE * units), typical, units)
    longest = (slopes / units).amax(1, keepdim=True)
    weights = torch.where(units > least, 1 / (units * longest), 0.0).nan_to_num(0.0, 0.0)

    lengths = slopes + epsilon**0.5 * sizes * curvatures + least
    radii = (slopes / curvatures).nan_to_num(torch.inf).amin(1, keepdim=True).minimum(sizes)
    return RowScales(lengths, weights, Witness(points.clone(), _TRUST * radii, beside, values))


def _least_length(linear: Linearization) -> float:
    return float(linear.equations.layout.tiny**0.5)
