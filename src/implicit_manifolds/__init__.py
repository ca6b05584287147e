"""Optimize on any set given by equations, inequalities and bounds, without leaving it."""

import importlib
from typing import TYPE_CHECKING, Any

from implicit_manifolds.moved import keep_old_names

if TYPE_CHECKING:
    from implicit_manifolds.api.layers import jax_layer, torch_layer
    from implicit_manifolds.api.lfpsqp import LFPSQP
    from implicit_manifolds.api.multistart import multistart
    from implicit_manifolds.api.plots import plot_convergence, plot_path
    from implicit_manifolds.api.scipy_minimize import lfpsqp, minimize
    from implicit_manifolds.api.sensitivity import sensitivity
    from implicit_manifolds.checks.derivatives import check_derivatives
    from implicit_manifolds.checks.manifold import check_manifold
    from implicit_manifolds.manifold.affine import AffineManifold
    from implicit_manifolds.manifold.blocks import BlockManifold
    from implicit_manifolds.manifold.implicit import ImplicitManifold
    from implicit_manifolds.recording.operators import traceable
    from implicit_manifolds.solver.status import Status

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
    "traceable": "recording.operators",
    "multistart": "api.multistart",
    "plot_convergence": "api.plots",
    "plot_path": "api.plots",
    "lfpsqp": "api.scipy_minimize",
    "minimize": "api.scipy_minimize",
    "ImplicitManifold": "manifold.implicit",
    "LFPSQP": "api.lfpsqp",
    "Status": "solver.status",
    "sensitivity": "api.sensitivity",
    "torch_layer": "api.layers",
    "jax_layer": "api.layers",
    "AffineManifold": "manifold.affine",
    "BlockManifold": "manifold.blocks",
}


def __getattr__(name: str) -> Any:
    if name not in _HOMES:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return getattr(importlib.import_module(f"{__name__}.{_HOMES[name]}"), name)


def __dir__() -> list[str]:
    return sorted({*globals(), *__all__})
