"""Optimize on any set given by equations, inequalities and bounds, without leaving it."""

import sys
from typing import TYPE_CHECKING

from implicit_manifolds.common.naming import lazy_members
from implicit_manifolds.stored import OldModules

if TYPE_CHECKING:
    from implicit_manifolds.interfaces.checks.derivatives import check_derivatives
    from implicit_manifolds.interfaces.checks.manifold import check_manifold
    from implicit_manifolds.interfaces.layers import jax_layer, torch_layer
    from implicit_manifolds.interfaces.lfpsqp import LFPSQP
    from implicit_manifolds.interfaces.multistart import multistart
    from implicit_manifolds.interfaces.plots import plot_convergence, plot_path
    from implicit_manifolds.interfaces.scipy_minimize import lfpsqp, minimize
    from implicit_manifolds.interfaces.sensitivity import sensitivity
    from implicit_manifolds.manifold.affine import AffineManifold
    from implicit_manifolds.manifold.blocks import BlockManifold
    from implicit_manifolds.manifold.implicit import ImplicitManifold
    from implicit_manifolds.recorder import traceable
    from implicit_manifolds.solver.status import Status

sys.meta_path.append(OldModules())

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
__getattr__ = lazy_members(
    __name__,
    {
        "interfaces.checks.derivatives": "check_derivatives",
        "interfaces.checks.manifold": "check_manifold",
        "interfaces.layers": "jax_layer torch_layer",
        "interfaces.lfpsqp": "LFPSQP",
        "interfaces.multistart": "multistart",
        "interfaces.plots": "plot_convergence plot_path",
        "interfaces.scipy_minimize": "lfpsqp minimize",
        "interfaces.sensitivity": "sensitivity",
        "manifold.affine": "AffineManifold",
        "manifold.blocks": "BlockManifold",
        "manifold.implicit": "ImplicitManifold",
        "recorder.operators": "traceable",
        "solver.status": "Status",
    },
)


def __dir__() -> list[str]:
    return sorted({*globals(), *__all__})
