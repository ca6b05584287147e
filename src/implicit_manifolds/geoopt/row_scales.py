"""The units of the equations' rows, so that a set is the same manifold however they are scaled.

Measuring them takes about as long as three training steps. So they are kept for as long as the
points stay near, and the data of c stay the same.
"""

import functools
from collections.abc import Iterable
from typing import NamedTuple

from implicit_manifolds.geoopt.linearization import Linearization
from implicit_manifolds.geoopt.tensors import Tensor, norm, probes, torch

# So many products with J estimate its rows' lengths, almost surely within a factor of 4.
_LENGTH_PROBES = 16
# Scales within this factor of their median count as equal.
_ALIKE = 10.0
_DIFFERENCE_PROBES = 3
# Differences are taken over this share of the variables' sizes.
_DIFFERENCE = 1e-2
# A row may be only rounding if it is within this many roundings of the steepest row.
_NEGLIGIBLE = 1e3
# Scales hold while a point moves by this share of its size, or of a row's radius of curvature.
_TRUST = 0.25


class Witness(NamedTuple):
    """What shows that scales are out of date: a move from the `centres`, or a change of c."""

    #: They hold within the ellipsoids about the centres that have these half axes.
    centres: Tensor
    half_axes: Tensor
    #: Points in general position, and the values of c there.
    points: Tensor
    values: Tensor

    def holds_at(self, linear: Linearization) -> bool:
        points, known = linear.points, self.centres
        if (points.shape, points.dtype, points.device) != (known.shape, known.dtype, known.device):
            return False
        if (values := linear.equations(self.points)).shape != self.values.shape:
            return False
        is_near = norm((points - known).div_(self.half_axes)) <= 1
        return bool(((values == self.values) & is_near).all())


class RowScales(NamedTuple):
    """Each tensor is a batch, with an entry for each row of c."""

    #: |∇cᵢ|.
    lengths: Tensor
    #: |∇cᵢ| rᵢ, where rᵢ ≤ |x| is the size of the variables in row i. It is never zero.
    terms: Tensor
    #: Factors that give J rows of at most unit length, and a flat row almost none.
    weights: Tensor
    witness: Witness | None = None


def row_scales(linear: Linearization, known: RowScales | None) -> RowScales:
    """Return the scales at these points, which are the `known` ones if those still hold."""
    if linear.row_count == 1:
        return _of_one_row(linear)
    if known is not None and known.witness is not None and known.witness.holds_at(linear):
        return known
    return _measured(linear)


def variable_sizes(points: Tensor) -> Tensor:
    """Return √n max(|xⱼ|, min(1, |x| / √n)), or 1 at the origin. For even entries, that is |x|."""
    sizes = torch.maximum(points.shape[1] ** 0.5 * points.abs(), _least_sizes(points))
    return torch.where(sizes > 0, sizes, 1.0)


def _least_sizes(points: Tensor) -> Tensor:
    return norm(points).clamp_max(points.shape[1] ** 0.5)


def _of_one_row(linear: Linearization) -> RowScales:
    (gradients,), points, layout = linear.gradients, linear.points, linear.equations.layout
    lengths = norm(gradients)
    sums = (gradients * points).abs_().sum(1, keepdim=True)
    terms = torch.maximum(sums, lengths * _least_sizes(points)) + layout.tiny
    return RowScales(lengths, terms, 1 / lengths.clamp_min(layout.least_length))


def _measured(linear: Linearization) -> RowScales:
    """Give each row the scale max(|∇cᵢ|, rᵢ κᵢ), for its second derivative κᵢ.

    With |∇cᵢ| alone, the rounding in a flat row's gradient would become one more normal. The
    weights are one over the scales, times a factor that gives the longest row unit length.
    """
    points, layout = linear.points, linear.equations.layout
    directions, sizes = probes(_LENGTH_PROBES, points), variable_sizes(points)
    mean = (points.shape[1] / _LENGTH_PROBES) ** 0.5
    lengths = mean * _hypot(linear.jvp(each) for each in directions)
    sized_lengths = mean * _hypot(linear.jvp(sizes * each) for each in directions)
    whole_size = sizes.square().mean(1, keepdim=True).sqrt()
    row_sizes = torch.fmin(sized_lengths / lengths, whole_size)
    moves = _DIFFERENCE * sizes * directions[:_DIFFERENCE_PROBES]
    differences = _Differences(linear, moves)
    growths = differences.bends / _DIFFERENCE**2 / row_sizes  # rᵢ κᵢ

    # Some rows are zero but for rounding, as the diagonal of a skew matrix is.
    steepest = (lengths * row_sizes).amax(1, keepdim=True)
    largest = torch.maximum(lengths * row_sizes, differences.bends + linear.values.abs())
    is_zero = ~differences.are_linear & (largest <= _NEGLIGIBLE * layout.epsilon * steepest)
    terms = (lengths + layout.epsilon**0.5 * growths) * row_sizes + layout.tiny
    is_rounding = is_zero & (linear.values.abs() <= differences.bends / _DIFFERENCE)
    terms = torch.where(is_rounding, steepest + layout.tiny, terms)

    scales = torch.maximum(lengths, growths)
    scales = torch.where(is_zero | (scales == 0), torch.nan, scales)
    # The estimates' noise would spread singular values that are alike, and slow every solve.
    median = scales.nanmedian(1, keepdim=True).values
    scales = torch.where((scales < _ALIKE * median) & (median < _ALIKE * scales), median, scales)
    longest = (lengths / scales).nan_to_num(0.0).amax(1, keepdim=True)
    weights = (1 / (scales * longest)).nan_to_num(0.0, 0.0)

    radii = torch.where(weights > 0, lengths / growths, 1.0).amin(1, keepdim=True).clamp_max(1.0)
    return RowScales(lengths, terms, weights, _witness(linear, moves[0], _TRUST * radii * sizes))


class _Differences:
    """What the values of c show at x ± h, for each of some `moves` h."""

    def __init__(self, linear: Linearization, moves: Tensor) -> None:
        ahead = torch.stack([linear.equations(linear.points + move) for move in moves])
        behind = torch.stack([linear.equations(linear.points - move) for move in moves])
        slopes = torch.stack([linear.jvp(move) for move in moves])
        #: The largest |c(x + h) - 2 c(x) + c(x - h)| that is finite.
        self.bends = (ahead - 2 * linear.values + behind).abs().nan_to_num(posinf=0.0).amax(0)
        #: Which rows' central differences are about J h.
        self.are_linear = ((ahead - behind) / 2 - slopes).abs().sum(0) < slopes.abs().sum(0) / 2


def _hypot(tensors: Iterable[Tensor]) -> Tensor:
    """Return the root of the sum of squares, which itself might underflow."""
    return functools.reduce(torch.hypot, tensors)


def _witness(linear: Linearization, moves: Tensor, half_axes: Tensor) -> Witness:
    """Return a witness beside each point, or at the point itself if c is not finite beside it."""
    is_finite = linear.equations(linear.points + moves).isfinite().all(1, keepdim=True)
    points = linear.points + moves * is_finite
    return Witness(linear.points.clone(), half_axes, points, linear.equations(points))
