"""Lagrange multipliers in the user's shapes."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from implicit_manifolds.common.arrays import Array
from implicit_manifolds.constraints.system import System


@dataclass(frozen=True)
class Multipliers:
    """At a KKT point, ∇f + Jcᵀ c + Jdᵀ d + bounds = 0.

    Entries of `d` and `bounds` are ≥ 0 at an upper bound, ≤ 0 at a lower one and 0 in between.
    Each has the shape of what it belongs to, and is empty where there is no such constraint.
    For a complex c, the Lagrangian's term is Re(vdot(multipliers.c, c)).
    """

    c: Any
    d: Array
    bounds: Any

    @classmethod
    def of(cls, system: System, rows: Array, residual: Array) -> "Multipliers":
        """From a multiplier for each row, and r = ∇f + Jᵀλ."""
        parts = dict(zip((each.name for each in system.members), system.split(rows), strict=True))
        has_bound = system.bounds.bounded | system.bounds.fixed
        bounds = np.where(has_bound, -residual[: system.variables], 0.0)
        none = np.empty(0)
        return cls(parts.get("c", none), parts.get("d", none), system.form.shaped(bounds))
