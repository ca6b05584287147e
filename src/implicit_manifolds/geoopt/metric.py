"""A user's metric G(x) on the tangent spaces. It need be positive only on tangent vectors."""

from collections.abc import Callable
from typing import Any

from implicit_manifolds.errors import InputError, SolveError
from implicit_manifolds.geoopt.tangent_space import ROUNDINGS, TangentSpace
from implicit_manifolds.geoopt.tensors import Layout, Tensor, dot, magnitudes, norm, probes, torch


class Metric:
    """G for all points of a `layout`, given the user's `product` G(x) v for one point."""

    def __init__(self, product: Callable[[Tensor, Tensor], Any], layout: Layout) -> None:
        def checked(x: Tensor, vector: Tensor) -> Tensor:
            result = product(x, vector)
            if not isinstance(result, torch.Tensor) or result.shape != vector.shape:
                raise InputError("metric must return a tensor with the shape of its vector.")
            return result

        self._product, self._layout = layout.mapped(checked), layout

    def times(self, points: Tensor, vectors: Tensor) -> Tensor:
        """Return G(x) v."""
        layout = self._layout
        return layout.flatten(self._product(layout.arguments(points), layout.arguments(vectors)))

    def project(self, space: TangentSpace, vectors: Tensor) -> Tensor:
        """Return the tangent vectors u for which G (v - u) is normal."""
        tangents = space.project(vectors)
        return tangents + self.sharp(space, self.times(space.points, vectors - tangents))

    def sharp(self, space: TangentSpace, covectors: Tensor) -> Tensor:
        """Return f♯, the tangent vectors u with P G u = P f, by conjugate gradients."""

        def tangent_part(vectors: Tensor) -> Tensor:
            """Project twice, for G may be negative on what rounding leaves of the normal part."""
            return space.project(space.project(vectors))

        units = magnitudes(covectors)
        residuals = directions = tangent_part(covectors := covectors / units)
        solutions, squares = 0 * residuals, dot(residuals, residuals)
        goal = (2 * ROUNDINGS * self._layout.epsilon * norm(covectors)) ** 2
        for _ in range(100 + 10 * covectors.shape[1]):
            if not (is_live := squares > goal).any():
                return units * solutions
            products = self.times(space.points, directions)
            curvatures = dot(directions, products)
            if (is_live & ~((curvatures > 0) & curvatures.isfinite())).any():
                raise InputError(
                    "metric is not positive, or not finite, on the tangent vectors at x: the sum "
                    "of v * metric(x, v) must be above zero. Keep x in the region where it is."
                )
            step_sizes = torch.where(is_live, squares / curvatures, 0.0)
            solutions = solutions + step_sizes * directions
            residuals = tangent_part(residuals - step_sizes * products)
            squares, earlier = dot(residuals, residuals), squares
            directions = residuals + torch.where(is_live, squares / earlier, 0.0) * directions
        raise SolveError("metric is too ill-conditioned to solve with. Use float64, or rescale x.")

    def christoffel(self, points: Tensor, velocities: Tensor) -> Tensor:
        """Return Γ(v, v) = B v - Bᵀ v / 2 as a covector, where B is the Jacobian of G(x) v in x."""
        _, pull = torch.func.vjp(lambda x: self.times(x, velocities), points)
        # Bᵀ w is linear in w, so its own pullback is the product with B.
        (transposed,), push = torch.func.vjp(pull, velocities)
        return push((velocities,))[0] - transposed / 2

    def require_symmetric(self, space: TangentSpace) -> None:
        """Raise InputError unless ⟨u, G v⟩ = ⟨v, G u⟩ for two random tangent vectors."""
        u, v = (space.project(probe) for probe in probes(2, space.points))
        lowered_u, lowered_v = self.times(space.points, u), self.times(space.points, v)
        terms = norm(u) * norm(lowered_v) + norm(v) * norm(lowered_u)
        asymmetry = (dot(u, lowered_v) - dot(v, lowered_u)).abs()
        if (asymmetry > self._layout.epsilon**0.5 * terms).any():
            raise InputError(
                "metric is not symmetric: the sum of u * metric(x, v) must equal that of "
                "v * metric(x, u) for tangent vectors. Make it a symmetric matrix times v."
            )
