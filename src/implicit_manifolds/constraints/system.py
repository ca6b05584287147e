"""All constraints of one problem, stacked."""

from dataclasses import dataclass
from itertools import pairwise

import numpy as np

from implicit_manifolds.arrays import Array, Matrix, Shape, entry_name, max_norm, stack_rows
from implicit_manifolds.constraints.box import Box, broadcast_limits, join_boxes
from implicit_manifolds.derivatives.differences import Domain
from implicit_manifolds.derivatives.function import Definition, Function, Setting
from implicit_manifolds.derivatives.hessian import Hessian

# Relative distances at which autograd is compared with differences.
CHECK_DISTANCES = (1e-4, 1e-6)


@dataclass(frozen=True)
class Constraint:
    """lower <= function(x) <= upper. Without limits, function(x) = 0."""

    definition: Definition
    limits: tuple[Array, Array] | None = None
    limits_name: str = "d_bounds"


def constraint_setting(shape: Shape, bounds: Box, backend: str, dense_limit: float) -> Setting:
    """Constraints may be called anywhere inside the bounds."""

    def neighbours(x: Array) -> list[Array]:
        step = np.random.default_rng(0).uniform(0.5, 1, x.size) * np.maximum(np.abs(x), 1)
        step = np.where(bounds.upper - x >= x - bounds.lower, step, -step)
        return [bounds.clip(x + distance * step) for distance in CHECK_DISTANCES]

    return Setting(shape, Domain(bounds.lower, bounds.upper), neighbours, backend, dense_limit)


class System:
    """g(x) within `limits` and x within `bounds`; `box` holds both, as bounds on w = (x, s).

    The constraints are first called at `x`, to learn their sizes.
    """

    def __init__(self, constraints: list[Constraint], setting: Setting, x: Array) -> None:
        self.setting = setting
        self.bounds = Box(setting.domain.lower, setting.domain.upper)
        self.functions = [Function(each.definition, setting, x) for each in constraints]
        self.limits = join_boxes(list(map(_row_limits, constraints, self.functions)))
        self.box = join_boxes([self.bounds, self.limits])
        self.variables, self.rows = x.size, self.limits.lower.size
        ends = np.cumsum([0] + [function.size for function in self.functions])
        self._spans = [slice(*pair) for pair in pairwise(ends)]
        self._parts = [(f, s) for f, s in zip(self.functions, self._spans, strict=True) if f.size]
        self.is_linear = all(function.is_linear for function in self.functions)
        self._last_jacobian: tuple[Array, Matrix] | None = None
        self._last = (x, _joined([function.first_value.ravel() for function in self.functions]))

    def values(self, x: Array) -> Array:
        """g(x). Flat points are never changed in place, so identity finds the last one."""
        last_point, values = self._last
        if x is not last_point:
            values = _joined([function.value(x) for function, _ in self._parts])
            self._last = (x, values)
        return values

    def was_just_evaluated(self, x: Array) -> bool:
        return x is self._last[0]

    def jacobian(self, x: Array) -> Matrix:
        last = self._last_jacobian
        if last is None or not (self.is_linear or x is last[0]):
            blocks = [function.jacobian(x) for function, _ in self._parts]
            last = self._last_jacobian = (
                x,
                stack_rows(blocks) if blocks else np.empty((0, x.size)),
            )
        return last[1]

    def hessian(self, x: Array, multipliers: Array) -> Hessian:
        """The Hessian of `multipliers @ g`."""
        return sum((f.hessian(x, multipliers[span]) for f, span in self._parts), Hessian())

    def violation(self, x: Array) -> float:
        """The largest amount by which x breaks a constraint or a bound."""
        excess = np.r_[self.limits.excess(self.values(x)), max_norm(self.bounds.excess(x))]
        return float(excess.max()) if np.isfinite(excess).all() else np.inf

    def split(self, rows: Array) -> list[Array]:
        """A vector with an entry for each row, as one array for each function."""
        return [rows[s].reshape(f.shape) for f, s in zip(self.functions, self._spans, strict=True)]

    def row_name(self, row: int) -> str:
        function, span = next(part for part in self._parts if row < part[1].stop)
        return entry_name(function.name, row - span.start, function.shape)

    def worst_rows(self, x: Array, tolerance: float) -> str:
        """The most violated constraints, in words."""
        values = self.values(x)
        excess = np.nan_to_num(self.limits.excess(values), nan=np.inf, posinf=np.inf)
        worst = np.argsort(-excess, kind="stable")[:3]
        return ", ".join(
            f"{self.row_name(row)} is violated by {excess[row]:.3g}"
            if np.isfinite(values[row])
            else f"{self.row_name(row)} is {values[row]} (NaN or inf)"
            for row in worst
            if excess[row] > tolerance or row == worst[0]
        )


def _row_limits(constraint: Constraint, function: Function) -> Box:
    if constraint.limits is None:
        return Box(np.zeros(function.size), np.zeros(function.size))
    return broadcast_limits(constraint.limits, constraint.limits_name, function.shape)


def _joined(parts: list[Array]) -> Array:
    return parts[0] if len(parts) == 1 else np.concatenate([np.empty(0), *parts])
