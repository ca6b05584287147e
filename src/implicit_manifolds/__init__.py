"""Optimize on any set given by equations, inequalities and bounds, without leaving it."""

import importlib
from typing import TYPE_CHECKING, Any

from implicit_manifolds.moved import keep_old_names

if TYPE_CHECKING:
    from implicit_manifolds.checks.derivatives import check_derivatives
    from implicit_manifolds.checks.manifold import check_manifold
    from implicit_manifolds.derivatives.operators import traceable
    from implicit_manifolds.interop.multistart import multistart
    from implicit_manifolds.interop.plots import plot_convergence, plot_path
    from implicit_manifolds.interop.scipy_minimize import lfpsqp, minimize
    from implicit_manifolds.manifold import ImplicitManifold
    from implicit_manifolds.optimizer.lfpsqp import LFPSQP
    from implicit_manifolds.optimizer.status import Status
    from implicit_manifolds.parametric.layers import jax_layer, torch_layer
    from implicit_manifolds.parametric.sensitivity import sensitivity
    from implicit_manifolds.structured.affine import AffineManifold
    from implicit_manifolds.structured.blocks import BlockManifold

keep_old_names()

__all__ = [
    "LFPSQP",
    "AffineManifold",
    "BlockManifold",
    "ImplicitManifold",
    "Status",
    "check_derivatives",
    "check_manifold",
    "jax_layer",
    "lfpsqp",
    "minimize",
    "multistart",
    "plot_convergence",
    "plot_path",
    "sensitivity",
    "torch_layer",
    "traceable",
]

# Names load on first use, so that `minimize` does not wait for Pymanopt to import JAX and PyTorch.
_HOMES = {
    "check_derivatives": "checks.derivatives",
    "check_manifold": "checks.manifold",
    "traceable": "derivatives.operators",
    "multistart": "interop.multistart",
    "plot_convergence": "interop.plots",
    "plot_path": "interop.plots",
    "lfpsqp": "interop.scipy_minimize",
    "minimize": "interop.scipy_minimize",
    "ImplicitManifold": "manifold",
    "LFPSQP": "optimizer.lfpsqp",
    "Status": "optimizer.status",
    "sensitivity": "parametric.sensitivity",
    "torch_layer": "parametric.layers",
    "jax_layer": "parametric.layers",
    "AffineManifold": "structured.affine",
    "BlockManifold": "structured.blocks",
}


def __getattr__(name: str) -> Any:
    if name not in _HOMES:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return getattr(importlib.import_module(f"{__name__}.{_HOMES[name]}"), name)


def __dir__() -> list[str]:
    return sorted({*globals(), *__all__})
