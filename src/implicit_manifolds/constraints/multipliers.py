"""Lagrange multipliers in the user's shapes."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from implicit_manifolds.common.arrays import Array, Mask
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
    def flags(cls, system: System, active: Mask) -> "Multipliers":
        """Booleans in the same layout, from one for each variable and then for each row."""
        numbers, n = active.astype(float), system.variables
        found = cls.of(system, numbers[n:], -numbers[:n])
        on_bounds = [a != 0 for a in found.bounds] if system.form.is_list else found.bounds != 0
        return cls(found.c != 0, found.d != 0, on_bounds)

    @classmethod
    def of(cls, system: System, rows: Array, residual: Array) -> "Multipliers":
        """From a multiplier for each row, and r = ∇f + Jᵀλ."""
        parts = dict(zip((each.name for each in system.members), system.split(rows), strict=True))
        has_bound = system.bounds.bounded | system.bounds.fixed
        bounds = np.where(has_bound, -residual[: system.variables], 0.0)
        none = np.empty(0)
        return cls(parts.get("c", none), parts.get("d", none), system.form.shaped(bounds))
