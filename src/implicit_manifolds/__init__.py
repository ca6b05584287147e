"""Optimize on any set given by equations, inequalities and bounds, without leaving it."""

from implicit_manifolds.checks.derivatives import check_derivatives
from implicit_manifolds.checks.manifold import check_manifold
from implicit_manifolds.derivatives.operators import traceable
from implicit_manifolds.interop import product
from implicit_manifolds.interop.multistart import multistart
from implicit_manifolds.interop.plots import plot_convergence, plot_path
from implicit_manifolds.interop.scipy_minimize import lfpsqp, minimize
from implicit_manifolds.manifold import ImplicitManifold
from implicit_manifolds.optimizer.lfpsqp import LFPSQP
from implicit_manifolds.optimizer.status import Status
from implicit_manifolds.structured.affine import AffineManifold
from implicit_manifolds.structured.blocks import BlockManifold

__all__ = [
    "LFPSQP",
    "AffineManifold",
    "BlockManifold",
    "ImplicitManifold",
    "Status",
    "check_derivatives",
    "check_manifold",
    "lfpsqp",
    "minimize",
    "multistart",
    "plot_convergence",
    "plot_path",
    "traceable",
]

product.forward_embedding()
