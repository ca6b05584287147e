"""Derivatives by PyTorch, on the CPU and in double precision."""

from collections.abc import Callable
from typing import Any

import numpy as np
import torch

from implicit_manifolds.common.arrays import Array, LinearMap, Shape


class TorchBackend:
    """The `Backend` for functions of PyTorch's tensors."""

    def __init__(self, function: Callable[..., Any], shape: Shape) -> None:
        self._function = function
        self._shape = shape

    def argument(self, x: Array) -> torch.Tensor:
        return torch.tensor(x.reshape(self._shape))

    def plain_value(self, x: Array) -> Any:
        with torch.no_grad():
            return _resolved(self._function(self.argument(x)))

    value = plain_value

    def pullback(self, x: Array) -> LinearMap:
        point, value = self._tape(x)
        return lambda seeds: np.array(
            [_pull(value, point, seed).numpy(force=True) for seed in seeds]
        )

    def pushforward(self, x: Array) -> LinearMap:
        point, value = self._tape(x)
        # Reverse mode twice: J v is the gradient of v · Jᵀ s in s.
        seed = torch.zeros_like(value, requires_grad=True)
        pulled = _pull(value, point, seed, differentiable=True)
        return lambda vector: _pull(pulled, seed, vector).numpy(force=True)

    def hessian(self, x: Array, weights: Array) -> LinearMap:
        point, value = self._tape(x)
        gradient = _pull(value, point, weights, differentiable=True)
        return lambda vector: _pull(gradient, point, vector).numpy(force=True)

    def _tape(self, x: Array) -> tuple[torch.Tensor, torch.Tensor]:
        point = torch.tensor(x, requires_grad=True)
        with torch.enable_grad():
            return point, self._call(point).reshape(-1)

    def _call(self, point: torch.Tensor) -> torch.Tensor:
        return _stacked(self._function(point.reshape(self._shape)))


def _resolved(result: Any) -> Any:
    """Return the result without lazy conjugates and negations, which NumPy cannot read."""
    if isinstance(result, list | tuple):
        return type(result)(map(_resolved, result))
    return result.resolve_conj().resolve_neg() if isinstance(result, torch.Tensor) else result


def _stacked(result: Any) -> torch.Tensor:
    if isinstance(result, list | tuple):
        return torch.stack(list(map(_stacked, result)))
    return torch.as_tensor(result, dtype=torch.float64)


def _pull(
    output: torch.Tensor, source: torch.Tensor, seed: Any, *, differentiable: bool = False
) -> torch.Tensor:
    """Return (∂output/∂source)ᵀ seed, which is zero if the output is constant."""
    if not output.requires_grad:
        return torch.zeros_like(source)
    (result,) = torch.autograd.grad(
        output,
        source,
        seed if isinstance(seed, torch.Tensor) else torch.tensor(seed),
        retain_graph=True,
        create_graph=differentiable,
        materialize_grads=True,
    )
    return result if differentiable else result.detach()
