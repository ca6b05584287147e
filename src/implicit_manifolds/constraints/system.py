"""All constraints of one problem, stacked."""

import copy
import operator
from dataclasses import replace
from typing import Any

import numpy as np
import scipy.sparse as sp

from implicit_manifolds.common.arrays import (
    Array,
    Mask,
    Matrix,
    entry_name,
    max_norm,
    squares,
    stack_rows,
    times,
    with_entries,
)
from implicit_manifolds.common.intervals import Box, join_boxes
from implicit_manifolds.constraints.grouping import Constraint, Member, bind
from implicit_manifolds.derivatives.definition import Setting
from implicit_manifolds.derivatives.function import DIFFERENCES, Function
from implicit_manifolds.derivatives.hessian import Hessian
from implicit_manifolds.variables.form import Form, broadcast_limits


class System:
    """g(x) within `limits` and x within `bounds`; `box` holds both, as bounds on w = (x, s).

    The constraints are first called at `x`, to learn their sizes.
    """

    def __init__(
        self, constraints: list[Constraint], setting: Setting, form: Form, x: Array
    ) -> None:
        self.setting, self.bounds, self.form = setting, setting.bounds, form
        constraints = [
            replace(each, definition=form.constraint(each.definition, setting, x))
            for each in constraints
        ]
        self.members = bind(constraints, setting, x)
        stacked = sorted(self.members, key=lambda member: member.rows.start)
        self.limits = join_boxes(list(map(_row_limits, stacked)))
        self.box = join_boxes([self.bounds, self.limits])
        self.variables, self.rows = x.size, self.limits.lower.size
        #: The equalities off which the cost must never be called, not even by differences.
        self.kept: Mask = self.limits.fixed & (_joined(list(map(_is_kept, stacked))) > 0)
        self.functions = list(dict.fromkeys(member.function for member in stacked))
        ends = np.cumsum([function.size for function in self.functions]).tolist()
        self.parts: list[tuple[Function, slice]] = [
            (f, slice(end - f.size, end))
            for f, end in zip(self.functions, ends, strict=True)
            if f.size
        ]
        self._transposed: tuple[Any, Any] | None = None
        self._squares: tuple[Matrix, Array] | None = None
        self._is_constant = False
        self._blocks: list[Matrix] = []
        self._jacobian: Matrix = np.empty((0, x.size))
        self._jacobian_key: tuple[Array, bool] | None = None
        self.first_values = _joined([function.first_value.ravel() for function in self.functions])
        self._last = (x, self.first_values)

    def within(self, bounds: Box) -> "System":
        """The same constraints under narrower bounds."""
        narrowed = copy.copy(self)
        narrowed.bounds, narrowed.box = bounds, join_boxes([bounds, self.limits])
        return narrowed

    def values(self, x: Array) -> Array:
        """g(x). Flat points are never changed in place, so identity finds the last one."""
        last_point, values = self._last
        if x is not last_point:
            values = _joined([function.value(x) for function, _ in self.parts])
            self._last = (x, values)
        return values

    def plain_values(self, x: Array) -> Array:
        """g(x) by new calls that are not compiled, and so see any change in the user's data."""
        return _joined([function.plain_value(x) for function, _ in self.parts])

    def was_just_evaluated(self, x: Array) -> bool:
        return x is self._last[0]

    def jacobian(self, x: Array, *, is_rough: bool = False) -> Matrix:
        """The same object for as long as all constraints are linear."""
        key = self._jacobian_key
        if key is None or x is not key[0] or (key[1] and not is_rough):
            blocks = [function.jacobian(x, is_rough=is_rough) for function, _ in self.parts]
            self._is_constant = bool(self._blocks) and all(map(operator.is_, blocks, self._blocks))
            if blocks and not self._is_constant:
                self._blocks, self._jacobian, self._squares = blocks, stack_rows(blocks), None
            self._jacobian_key = (x, is_rough and self.is_by_differences)
        return self._jacobian

    def transposed(self, jacobian: Matrix) -> Any:
        """SciPy checks a sparse transpose anew each time, which costs more than its products."""
        if isinstance(jacobian, np.ndarray):
            return jacobian.T
        if self._transposed is None or self._transposed[0] is not jacobian.indices:
            self._transposed = jacobian.indices, jacobian.T
        return with_entries(self._transposed[1], jacobian.data)

    def constant_squares(self, jacobian: Matrix) -> tuple[Matrix, Array] | None:
        """The squared entries and the rows' lengths, if the Jacobian is the same at each point."""
        if jacobian is not self._jacobian or not self._is_constant:
            return None
        if self._squares is None:
            squared = squares(jacobian)
            self._squares = squared, np.sqrt(times(squared, np.ones(self.variables)))
        return self._squares

    def hessian(self, x: Array, multipliers: Array, *, is_rough: bool = False) -> Hessian:
        """The Hessian of `multipliers @ g`."""
        terms = (f.hessian(x, multipliers[span], is_rough=is_rough) for f, span in self.parts)
        return next(terms) if len(self.parts) == 1 else sum(terms, Hessian())

    @property
    def is_by_differences(self) -> bool:
        return any(function.jacobian_source == DIFFERENCES for function, _ in self.parts)

    def verify(
        self, x: Array, weights: Array, scale: float = 0.0, residual: Array | None = None
    ) -> bool:
        """Check the automatic gradient of `weights @ g`. False if it was wrong, and is replaced."""
        is_right = True
        for function, span in self.parts:
            if function.jacobian_source not in ("user", DIFFERENCES) and weights[span].any():
                claimed = times(weights[span], self.jacobian(x, is_rough=True)[span])
                is_right &= function.verify(x, weights[span], claimed, scale, residual)
        if not is_right:
            self._jacobian_key = None
        return is_right

    def violation(self, x: Array) -> float:
        """The largest amount by which x breaks a constraint or a bound."""
        excess = np.append(self.limits.excess(self.values(x)), max_norm(self.bounds.excess(x)))
        return float(excess.max()) if np.isfinite(excess).all() else np.inf

    def split(self, rows: Array) -> list[Any]:
        """A vector with an entry for each row, as one array for each constraint."""
        return [member.shaped(rows) for member in self.members]

    def row_name(self, row: int) -> str:
        member = next(each for each in self.members if each.rows.start <= row < each.rows.stop)
        return member.row_name(row)

    def variable_name(self, index: int) -> str:
        names = self.setting.variable_names
        return names[index] if names else entry_name("x", index, self.setting.shape)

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


def _row_limits(member: Member) -> Box:
    constraint, size = member.constraint, member.rows.stop - member.rows.start
    if constraint.limits is None:
        return Box(np.zeros(size), np.zeros(size))
    return broadcast_limits(constraint.limits, constraint.limits_name, member.shape)


def _is_kept(member: Member) -> Array:
    return np.asarray(
        np.ravel(member.constraint.keep_feasible) * np.ones(member.rows.stop - member.rows.start)
    )


def _joined(parts: list[Array]) -> Array:
    return parts[0] if len(parts) == 1 else np.concatenate([np.empty(0), *parts])


class RootedSystem(System):
    """Where u² = 0 has no gradient, |u| = √level has one, and lies within the tolerance.

    The rows with a `level` that is not zero are replaced. `origins` are the limits that they touch.
    """

    def __init__(self, plain: System, origins: Array, levels: Array) -> None:
        vars(self).update(vars(plain))
        self._plain, self._origins = plain, origins
        self._is_rooted: Mask = levels != 0
        sides = (plain.limits.lower, plain.limits.upper)
        self.limits = Box(
            *(np.where(self._is_rooted, np.sqrt(np.abs(levels)), side) for side in sides)
        )
        self.box = join_boxes([self.bounds, self.limits])

    def values(self, x: Array) -> Array:
        values = self._plain.values(x)
        return np.where(self._is_rooted, np.sqrt(np.abs(values - self._origins)), values)

    def was_just_evaluated(self, x: Array) -> bool:
        return self._plain.was_just_evaluated(x)

    def jacobian(self, x: Array, *, is_rough: bool = False) -> Matrix:
        slopes, jacobian = self._slopes(x), self._plain.jacobian(x)
        if isinstance(jacobian, np.ndarray):
            return slopes[:, None] * jacobian
        return sp.csr_array(sp.diags_array(slopes) @ jacobian)

    def hessian(self, x: Array, multipliers: Array, *, is_rough: bool = False) -> Hessian:
        """Up to a term along the normals, which no tangent vector sees."""
        return self._plain.hessian(x, multipliers * self._slopes(x))

    def verify(
        self, x: Array, weights: Array, scale: float = 0.0, residual: Array | None = None
    ) -> bool:
        return self._plain.verify(x, weights * self._slopes(x), scale, residual)

    def violation(self, x: Array) -> float:
        return self._plain.violation(x)

    def _slopes(self, x: Array) -> Array:
        excess = self._plain.values(x) - self._origins
        return np.where(self._is_rooted, np.sign(excess) / (2 * np.sqrt(np.abs(excess))), 1.0)
