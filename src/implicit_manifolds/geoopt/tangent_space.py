"""The tangent spaces at a batch of points: the null spaces of A, which is J with scaled rows."""

import itertools
from collections import deque

from implicit_manifolds.common.caching import cached_property
from implicit_manifolds.errors import SolveError
from implicit_manifolds.geoopt.linearization import Equations, Linearization
from implicit_manifolds.geoopt.row_scales import RowScales, row_scales
from implicit_manifolds.geoopt.tensors import Tensor, dot, norm, probes, torch
from implicit_manifolds.linalg.conjugate_residuals import conjugate_residuals

#: Results are good to this many roundings.
ROUNDINGS = 8
# At a relative distance δ from the set, rows that are redundant on it leave singular values of up
# to about this many times δ. They count as zero, but none that is above the second number does.
_SPURIOUS = 10.0
_LARGEST_CUTOFF = 1e-4
# Newton's step leaves this share of the residual, and takes at most so many iterations.
_FORCING = 0.01
_NEWTON_ITERATIONS = 200
_NOISE_PROBES = 8


class TangentSpace:
    """The tangent spaces at `points`, with the `known` scales of the rows if those still hold."""

    def __init__(self, equations: Equations, points: Tensor, known: RowScales | None) -> None:
        self.points, self.linear = points, Linearization(equations, points)
        self.scales = row_scales(self.linear, known)
        self._epsilon = equations.layout.epsilon

    @cached_property
    def sizes(self) -> Tensor:
        """|x|."""
        return norm(self.points)

    @cached_property
    def distances(self) -> Tensor:
        """|c / |∇c||, which is the distance from the set if the rows are orthogonal."""
        return norm(self.linear.values / self.scales.lengths)

    def meets_rows(self, allowed: Tensor, roundings: float) -> Tensor:
        """Say which points have |cᵢ| ≤ allowed |∇cᵢ| + roundings σᵢ in every row.

        σ is what c changes by when x does by its rounding, so it includes the rounding of c.
        """
        linear, noise = self.linear, torch.zeros_like(self.linear.values)
        for direction in probes(_NOISE_PROBES, self.points):
            beside = linear.equations(self.points + 2 * self._epsilon * self.sizes * direction)
            noise = torch.fmax(noise, (beside - linear.values).abs())
        limits = allowed * self.scales.lengths + roundings * noise
        return ((linear.values.abs() <= limits) & limits.isfinite()).all(1, keepdim=True)

    def project(self, vectors: Tensor) -> Tensor:
        """Return P v = v - J⁺ J v."""
        linear = self.linear
        if linear.rows == 1:
            return vectors - self._along_gradient(linear.times(vectors))
        lengths = norm(vectors)
        vectors = self._without_first_normal(vectors, lengths)
        product, goal = linear.times(vectors), (ROUNDINGS * self._epsilon) * lengths
        if (norm(self.scales.weights * product) <= goal).all():
            return vectors
        return vectors - self._converged(product, goal)

    def least_norm(self, rhs: Tensor) -> Tensor:
        """Return J⁺ b."""
        if self.linear.rows == 1:
            return self._along_gradient(rhs)
        return self._converged(rhs, ROUNDINGS * self._epsilon * norm(self.scales.weights * rhs))

    def newton_step(self) -> Tensor:
        """Return J⁺ c, roughly."""
        values = self.linear.values
        if self.linear.rows == 1:
            return self._along_gradient(values)
        goal = _FORCING * norm(self.scales.weights * values)
        return self._solve(values, goal, self._least_cutoff, _NEWTON_ITERATIONS)[0]

    @property
    def _least_cutoff(self) -> float:
        return float(self._epsilon ** (2 / 3))

    def _along_gradient(self, product: Tensor) -> Tensor:
        """Return ∇c b / |∇c|², for a single row."""
        return self.linear.gradients[0] * (product * self.scales.weights * self.scales.weights)

    def _without_first_normal(self, vectors: Tensor, lengths: Tensor) -> Tensor:
        """Remove v's part along the normal Aᵀ A v. If A's singular values are alike, that is P v.

        Any normal may be removed, so A v may be a difference over the point's whole size. That is
        exact for quadratic rows, and spares two passes of autograd.
        """
        equations, weights = self.linear.equations, self.scales.weights
        ratios = self.sizes / lengths
        ahead = equations(torch.addcmul(self.points, ratios, vectors))
        behind = equations(torch.addcmul(self.points, ratios, vectors, value=-1))
        slopes = (ahead - behind).mul_(weights).nan_to_num_(0.0, 0.0, 0.0)
        normals = self.linear.transpose_times(slopes * weights, prepares_times=True)
        # A shorter normal than this may be spurious, and is left to the iteration.
        sizes = norm(normals)
        sizes.masked_fill_(sizes <= norm(slopes).mul_(_LARGEST_CUTOFF), torch.inf)
        shares = dot(normals, vectors) / (sizes * sizes)
        return torch.addcmul(vectors, shares, normals, value=-1)

    def _converged(self, rhs: Tensor, goal: Tensor) -> Tensor:
        """Return J⁺ b, with a scaled residual below the goal. Raises SolveError otherwise."""
        cutoff = self._least_cutoff + _SPURIOUS * self.distances / self.sizes
        cutoff = cutoff.nan_to_num(self._least_cutoff).clamp_max(_LARGEST_CUTOFF)
        normal, has_converged = self._solve(rhs, goal, cutoff, 100 + 50 * self.linear.rows)
        if not has_converged:
            raise SolveError(
                "The equations are too ill-conditioned to project with. Use float64, or write c "
                "with rows that are further from parallel."
            )
        return normal

    def _solve(
        self, product: Tensor, goal: Tensor, cutoff: Tensor | float, iterations: int
    ) -> tuple[Tensor, bool]:
        """Return the shortest v that minimises |r| = |b - A v|, and whether it has converged.

        It runs conjugate residuals on A Aᵀ. A point is done once |r| ≤ goal, or once
        |Aᵀ r| ≤ cutoff |r|, for then only singular values below the cutoff could lower r.
        """
        linear, weights = self.linear, self.scales.weights
        rhs, is_live = weights * product, None

        def search(residual: Tensor) -> list[Tensor] | None:
            nonlocal is_live
            sizes = norm(residual)
            # Asking waits for the device, and the first iteration is nearly always needed.
            if is_live is not None and not (is_live & (sizes > goal)).any():
                return None
            normal = linear.transpose_times(weights * residual)
            gains = norm(normal) > cutoff * sizes
            is_live = gains if is_live is None else is_live & gains & (sizes > goal)
            normal = normal * is_live
            return [normal, weights * linear.times(normal)]

        steps = conjugate_residuals(search, rhs, dot=dot, tiny=linear.equations.layout.tiny)
        count, ((solution,), _) = deque(enumerate(itertools.islice(steps, iterations), 1), 1)[0]
        return solution, count < iterations
