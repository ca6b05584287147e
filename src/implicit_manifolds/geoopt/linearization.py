"""The equations c at a batch of points, and products with their Jacobian J by autograd."""

from collections.abc import Callable
from typing import Any

from implicit_manifolds.common.caching import cached_property
from implicit_manifolds.errors import InputError
from implicit_manifolds.geoopt.tensors import Layout, Tensor, cast, dot, joined, torch

# With up to this many rows J is formed. With more, each product with it is a pass of autograd.
_FEW_ROWS = 4


class Equations:
    """The user's c for all points of a `layout`. None stands for a set with no equation."""

    def __init__(self, c: Callable[[Tensor], Any] | None, layout: Layout) -> None:
        self.layout = layout
        self.of_arguments = layout.mapped(_zero if c is None else lambda x: joined(c(x)))

    def __call__(self, points: Tensor) -> Tensor:
        """Return the values at a batch of points."""
        values = self.of_arguments(self.layout.arguments(points))
        return cast(values.reshape(self.layout.count, -1), points.dtype)


class Linearization:
    """The `values` c(x) at the `points`, and products with J. It reads the data of c anew."""

    def __init__(self, equations: Equations, points: Tensor) -> None:
        self.equations, self.points, self._layout = equations, points, equations.layout
        with torch.enable_grad():
            self._x = self._layout.arguments(points).detach().requires_grad_()
            self._output = cast(equations.of_arguments(self._x), points.dtype)
        if not self._output.requires_grad:
            raise InputError(
                "c does not depend on its argument through autograd. Compute it with PyTorch's "
                "operations, and join its parts in a list, not with torch.tensor."
            )
        self.values = self._output.detach().reshape(self._layout.count, -1)
        self.row_count: int = self.values.shape[1]
        #: Jᵀ w with its graph, and w. It is linear in w, so its derivative there is J.
        self._pullback: tuple[Tensor, Tensor] | None = None

    def jvp(self, vectors: Tensor) -> Tensor:
        """Return J v."""
        if self.row_count <= _FEW_ROWS:
            return torch.cat([dot(gradient, vectors) for gradient in self.gradients], 1)
        pulled, weights = self._known_pullback()
        product = _grad(pulled, weights, self._layout.arguments(vectors))
        return product.reshape(self._layout.count, -1)

    def vjp(self, weights: Tensor, *, create_graph: bool = False) -> Tensor:
        """Return Jᵀ w. With `create_graph`, its graph is kept, which saves `jvp` a pass."""
        weights = weights.view_as(self._output)
        if not create_graph:
            return self._layout.flatten(_grad(self._output, self._x, weights))
        weights = weights.detach().requires_grad_()
        self._pullback = _grad(self._output, self._x, weights, create_graph=True), weights
        return self._layout.flatten(self._pullback[0].detach())

    def second_derivative(self, vectors: Tensor) -> Tensor:
        """Return vᵀ ∇²cᵢ v for each row, which is the derivative in w of vᵀ ∂(Jᵀ w)/∂x v."""
        (pulled, weights), direction = self._known_pullback(), self._layout.arguments(vectors)
        bent = _grad(pulled, self._x, direction, create_graph=True)
        return _grad(bent, weights, direction).reshape(self.values.shape)

    @cached_property
    def gradients(self) -> list[Tensor]:
        """The rows of J."""
        units = torch.eye(self.row_count, dtype=self.values.dtype, device=self.values.device)
        return [self.vjp(unit.expand_as(self.values).contiguous()) for unit in units]

    def _known_pullback(self) -> tuple[Tensor, Tensor]:
        if self._pullback is None:
            self.vjp(torch.zeros_like(self.values), create_graph=True)
        assert self._pullback is not None
        return self._pullback


def _zero(x: Tensor) -> Tensor:
    """Return one row that every point meets."""
    return 0 * x.real.sum()


def _grad(output: Tensor, argument: Tensor, weights: Tensor, create_graph: bool = False) -> Tensor:
    """Return the vector-Jacobian product, which is zero if the output is constant."""
    if not output.requires_grad:
        return torch.zeros_like(argument)
    product = torch.autograd.grad(output, argument, weights, True, create_graph, allow_unused=True)
    return torch.zeros_like(argument) if product[0] is None else product[0]
