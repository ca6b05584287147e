"""The tangent spaces at a batch of points: the null spaces of A = D J, for the rows' weights D."""

from implicit_manifolds.common.caching import cached_property
from implicit_manifolds.errors import SolveError
from implicit_manifolds.geoopt.linearization import Equations, Linearization
from implicit_manifolds.geoopt.row_scales import RowScales, row_scales, variable_sizes
from implicit_manifolds.geoopt.tensors import Tensor, dot, magnitudes, norm, probes, torch
from implicit_manifolds.linalg.conjugate_residuals import conjugate_residuals

#: Results are good to this many roundings.
ROUNDINGS = 8
# At a relative distance δ from the set, rows that are redundant on it leave singular values of up
# to about this many times δ. They count as zero, up to `_LARGEST_CUTOFF`.
_SPURIOUS = 10.0
_LARGEST_CUTOFF = 1e-4
# Newton's step leaves this share of the residual.
_FORCING = 0.01
_ITERATIONS_PER_ROW = 50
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
        """|c / terms|: the distance from the set over the point's size, for orthogonal rows."""
        return norm(self.linear.values / self.scales.terms)

    def meets_rows(self, share: float, roundings: float, distance: float = 0.0) -> Tensor:
        """Say which points have |cᵢ| ≤ (distance + share rᵢ) |∇cᵢ| + roundings σᵢ in every row.

        σ is what c changes by when x does by its rounding, so it includes the rounding of c.
        """
        linear, noise = self.linear, torch.zeros_like(self.linear.values)
        moves = 2 * self._epsilon * variable_sizes(self.points)
        for direction in probes(_NOISE_PROBES, self.points):
            beside = linear.equations(self.points + moves * direction)
            noise = torch.fmax(noise, (beside - linear.values).abs())
        limits = distance * self.scales.lengths + share * self.scales.terms + roundings * noise
        return ((linear.values.abs() <= limits) & limits.isfinite()).all(1, keepdim=True)

    def project(self, vectors: Tensor) -> Tensor:
        """Return P v = v - J⁺ J v."""
        linear = self.linear
        if linear.row_count == 1:
            return vectors - self._along_gradient(linear.jvp(vectors))
        lengths = norm(vectors)
        vectors = self._without_first_normal(vectors, lengths)
        # A length that has overflowed meets no goal.
        goal = (ROUNDINGS * self._epsilon * lengths).nan_to_num_(posinf=0.0)
        if (norm(self.scales.weights * (product := linear.jvp(vectors))) <= goal).all():
            return vectors
        units = magnitudes(vectors)
        goal = ROUNDINGS * self._epsilon * norm(vectors / units)
        return vectors - units * self._least_norm_to(product / units, goal)

    def least_norm(self, rhs: Tensor) -> Tensor:
        """Return J⁺ b."""
        if self.linear.row_count == 1:
            return self._along_gradient(rhs)
        return self._least_norm_to(rhs, ROUNDINGS * self._epsilon * norm(self.scales.weights * rhs))

    def newton_step(self) -> Tensor:
        """Return J⁺ c, roughly."""
        values = self.linear.values
        if self.linear.row_count == 1:
            return self._along_gradient(values)
        goal = _FORCING * norm(self.scales.weights * values)
        return self._solve(values, goal, self._least_cutoff)[0]

    @property
    def _least_cutoff(self) -> float:
        return float(self._epsilon ** (2 / 3))

    def _along_gradient(self, product: Tensor) -> Tensor:
        """Return ∇c b / |∇c|², for a single row."""
        return self.linear.gradients[0] * (product * self.scales.weights * self.scales.weights)

    def _without_first_normal(self, vectors: Tensor, lengths: Tensor) -> Tensor:
        """Return v - n ⟨n, v⟩ / |n|², for the normal n = Aᵀ D (c(x + h v) - c(x - h v)).

        D holds the rows' weights, and h = |x| / |v|. For quadratic rows n is parallel to Aᵀ A v, at
        two passes of autograd less, and if A's singular values are alike the result is P v. For
        other rows n is still a normal, so removing it does no harm.
        """
        equations, weights = self.linear.equations, self.scales.weights
        ratios = self.sizes / lengths
        ahead = equations(torch.addcmul(self.points, ratios, vectors))
        behind = equations(torch.addcmul(self.points, ratios, vectors, value=-1))
        slopes = (ahead - behind).mul_(weights).nan_to_num_(0.0, 0.0, 0.0)
        normals = self.linear.vjp(slopes * weights, create_graph=True)
        # A shorter normal than this may be spurious, and is left to the iteration.
        normal_lengths = norm(normals)
        is_spurious = normal_lengths <= norm(slopes).mul_(_LARGEST_CUTOFF)
        shares = (
            dot(normals, vectors) / normal_lengths.masked_fill_(is_spurious, torch.inf).square_()
        )
        return torch.addcmul(vectors, shares, normals, value=-1)

    def _least_norm_to(self, rhs: Tensor, goal: Tensor) -> Tensor:
        """Return J⁺ b, with a scaled residual below the goal. Raises SolveError otherwise."""
        cutoff = self._least_cutoff + _SPURIOUS * self.distances
        cutoff = cutoff.nan_to_num(self._least_cutoff).clamp_max(_LARGEST_CUTOFF)
        normal, has_converged = self._solve(rhs, goal, cutoff)
        if not has_converged:
            raise SolveError(
                "The equations are too ill-conditioned to project with. Use float64, or write c "
                "with rows that are further from parallel."
            )
        return normal

    def _solve(self, rhs: Tensor, goal: Tensor, cutoff: Tensor | float) -> tuple[Tensor, bool]:
        """Return the shortest v that minimises |r| = |D b - A v|, and whether it has converged.

        It runs conjugate residuals on A Aᵀ. A point is done once |r| ≤ goal, or once
        |Aᵀ r| ≤ cutoff |r|, for then only singular values below the cutoff could lower r.
        """
        linear, weights = self.linear, self.scales.weights
        is_live = None

        def search(residual: Tensor) -> list[Tensor] | None:
            nonlocal is_live
            sizes = norm(residual)
            # Asking waits for the device, and the first iteration is nearly always needed.
            if is_live is not None and not (is_live & (sizes > goal)).any():
                return None
            normal = linear.vjp(weights * residual)
            is_above_cutoff = norm(normal) > cutoff * sizes
            is_live = (
                is_above_cutoff if is_live is None else is_live & is_above_cutoff & (sizes > goal)
            )
            normal = normal * is_live
            return [normal, weights * linear.jvp(normal)]

        steps = conjugate_residuals(
            search, weights * rhs, dot=dot, tiny=linear.equations.layout.tiny
        )
        for count, ((solution,), _) in enumerate(steps, 1):
            if count > _ITERATIONS_PER_ROW * (linear.row_count + 2):
                return solution, False
        return solution, True
