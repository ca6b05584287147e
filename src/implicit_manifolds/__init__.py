"""Optimize on any set given by equations, inequalities and bounds, without leaving it."""

from implicit_manifolds.derivatives.operators import traceable
from implicit_manifolds.interop.product import forward_embedding
from implicit_manifolds.interop.scipy_minimize import lfpsqp, minimize
from implicit_manifolds.manifold import ImplicitManifold
from implicit_manifolds.optimizer.lfpsqp import LFPSQP
from implicit_manifolds.optimizer.status import Status

__all__ = ["LFPSQP", "ImplicitManifold", "Status", "lfpsqp", "minimize", "traceable"]

forward_embedding()
