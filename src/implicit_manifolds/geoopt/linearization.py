"""The equations c at a batch of points, and products with their Jacobian J by autograd."""

from collections.abc import Callable
from typing import Any

from implicit_manifolds.common.caching import cached_property
from implicit_manifolds.errors import InputError
from implicit_manifolds.geoopt.tensors import Layout, Tensor, dot, joined, norm, torch

# With up to this many rows J is formed. With more, each product with it is a pass of autograd.
_FEW_ROWS = 4


class Equations:
    """The user's c for all points of a `layout`. None stands for a set with no equation."""

    def __init__(self, c: Callable[[Tensor], Any] | None, layout: Layout) -> None:
        self.layout = layout
        self.of_arguments = layout.mapped(lambda x: joined(0 * x.real.sum() if c is None else c(x)))

    def __call__(self, points: Tensor) -> Tensor:
        """Return the values, with a row for each point."""
        values = self.of_arguments(self.layout.arguments(points))
        return values.reshape(len(points), -1).to(points.dtype)


class Linearization:
    """The `values` c(x) at the `points`, and products with J. It reads the data of c anew."""

    def __init__(self, equations: Equations, points: Tensor) -> None:
        self.equations, self.points, self._layout = equations, points, equations.layout
        with torch.enable_grad():
            self._x = self._layout.arguments(points).detach().requires_grad_()
            self._output = equations.of_arguments(self._x).to(points.dtype)
        if not self._output.requires_grad:
            raise InputError(
                "c does not depend on its argument through autograd. Compute it with PyTorch's "
                "operations, and join its parts in a list, not with torch.tensor."
            )
        self.values = self._output.detach().reshape(len(points), -1)
        self.rows: int = self.values.shape[1]

    def times(self, vectors: Tensor) -> Tensor:
        """Return J v."""
        if self.rows <= _FEW_ROWS:
            return torch.cat([dot(gradient, vectors) for gradient in self.gradients], 1)
        pulled, weights = self._pullback
        product = _grad(pulled, weights, self._layout.arguments(vectors))
        return product.reshape(self.values.shape)

    def transpose_times(self, weights: Tensor) -> Tensor:
        """Return Jᵀ w."""
        return self._layout.flatten(_grad(self._output, self._x, weights.view(self._output.shape)))

    def second_derivative(self, vectors: Tensor) -> Tensor:
        """Return vᵀ ∇²cᵢ v for each row, which is the derivative in w of vᵀ ∂(Jᵀ w)/∂x v."""
        (pulled, weights), direction = self._pullback, self._layout.arguments(vectors)
        bent = _grad(pulled, self._x, direction, create_graph=True)
        return _grad(bent, weights, direction).reshape(self.values.shape)

    def gradient_step(self) -> Tensor:
        """Return Jᵀ c |c|² / |Jᵀ c|², which is J⁺ c if the singular values of J are all alike."""
        descent = self.transpose_times(self.values)
        return descent * (norm(self.values) / norm(descent)).square().nan_to_num(0.0, 0.0)

    @cached_property
    def gradients(self) -> list[Tensor]:
        """The rows of J."""
        units = torch.eye(self.rows, dtype=self.values.dtype, device=self.values.device)
        return [self.transpose_times(unit.expand_as(self.values).contiguous()) for unit in units]

    @cached_property
    def _pullback(self) -> tuple[Tensor, Tensor]:
        """Jᵀ w with its graph, and w. It is linear in w, so its derivative there is J."""
        weights = torch.zeros_like(self._output, requires_grad=True)
        return _grad(self._output, self._x, weights, create_graph=True), weights


def _grad(output: Tensor, argument: Tensor, weights: Tensor, create_graph: bool = False) -> Tensor:
    """Return the vector-Jacobian product, which is zero if the output is constant."""
    if not output.requires_grad:
        return torch.zeros_like(argument)
    product = torch.autograd.grad(output, argument, weights, True, create_graph, allow_unused=True)
    return torch.zeros_like(argument) if product[0] is None else product[0]
