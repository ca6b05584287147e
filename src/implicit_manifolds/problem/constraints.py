"""The rows and the box of a problem: all of its constraints, stacked."""

import copy
import operator
from typing import Any, NamedTuple

import numpy as np

from implicit_manifolds.common.arrays import Array, Mask, all_finite, entry_name, max_norm
from implicit_manifolds.common.caching import cached_property
from implicit_manifolds.common.intervals import Box, join_boxes
from implicit_manifolds.derivatives.definition import Setting
from implicit_manifolds.derivatives.function import DIFFERENCES, Function
from implicit_manifolds.linalg.hessian import Hessian
from implicit_manifolds.linalg.jacobian import DenseJacobian, Jacobian, spans, stack_jacobians
from implicit_manifolds.problem.grouping import Constraint, Member, bind
from implicit_manifolds.problem.semidefinite import Matrices
from implicit_manifolds.problem.vanishing import VanishingRows
from implicit_manifolds.variables.form import Form, broadcast_limits


class Leaf(NamedTuple):
    """One function of the rows, with its variables, its rows and, for a cone, its matrices."""

    function: Function
    columns: slice
    rows: slice
    matrices: Matrices | None


class Constraints:
    """g(x) lies within `limits` and x within `bounds`. `box` holds both, as bounds on w = (x, s).

    The functions are first called at `x`, to learn their sizes. Flat points are never changed in
    place, so the latest values and Jacobian are looked up by the identity of their point.
    """

    #: If rows have been replaced by their roots, the message that says why.
    why_rooted: str | None = None

    def __init__(
        self, constraints: list[Constraint], setting: Setting, form: Form, x: Array
    ) -> None:
        self.setting, self.bounds, self.form = setting, setting.bounds, form
        self.members = bind([each.bound(setting, form, x) for each in constraints], setting, x)
        self._stacked = sorted(self.members, key=lambda member: member.rows.start)
        self.limits = join_boxes(list(map(_row_limits, self._stacked)))
        self.box = join_boxes([self.bounds, self.limits])
        self.variables, self.rows = x.size, self.limits.lower.size
        self.functions = list(dict.fromkeys(member.function for member in self._stacked))
        rows = spans([function.size for function in self.functions])
        self.parts = [(f, own) for f, own in zip(self.functions, rows, strict=True) if f.size]
        self.first_values = _joined([function.first_value.ravel() for function in self.functions])
        self._last = (x, self.first_values)
        self._blocks: list[Any] = []
        self._jacobian: Jacobian = DenseJacobian(np.empty((0, x.size)))
        self._jacobian_key: tuple[Array, bool] | None = None
        self._has_screened_rows = False
        self.vanishing: VanishingRows | None = None

    @property
    def factors(self) -> list["Constraints"]:
        """Those of each factor of a product. Any other problem has one."""
        return [self]

    @cached_property
    def leaves(self) -> list[Leaf]:
        of_cones = {m.function: matrices_of(m) for m in self.members}
        return [Leaf(f, slice(0, self.variables), rows, of_cones[f]) for f, rows in self.parts]

    @property
    def cones(self) -> list[Matrices]:
        return [leaf.matrices for leaf in self.leaves if leaf.matrices is not None]

    @cached_property
    def kept(self) -> Mask:
        """The equalities off which the cost must never be called, not even by differences."""
        return self.limits.fixed & (_joined(list(map(_is_kept, self._stacked))) > 0)

    @property
    def is_by_differences(self) -> bool:
        return any(function.jacobian_source == DIFFERENCES for function in self.functions)

    def within(self, bounds: Box) -> "Constraints":
        """Return the same constraints under narrower bounds."""
        narrowed = copy.copy(self)
        narrowed.bounds, narrowed.box = bounds, join_boxes([bounds, self.limits])
        return narrowed

    def values(self, x: Array) -> Array:
        """Return g(x), which is NaN wherever x is not finite."""
        last_point, values = self._last
        if x is not last_point:
            values = _joined([function.value(x) for function, _ in self.parts])
            values = values if self.vanishing is None else self.vanishing.cleaned(values)
            self._last = (x, values)
        return values

    def plain_values(self, x: Array) -> Array:
        """Return g(x) by new calls that are not compiled, and so see any change in the data."""
        return _joined([function.plain_value(x) for function, _ in self.parts])

    def was_just_evaluated(self, x: Array) -> bool:
        return x is self._last[0]

    def jacobian(self, x: Array, *, is_rough: bool = False) -> Jacobian:
        """Return the Jacobian, which is the same object for as long as all rows are linear."""
        key = self._jacobian_key
        if self.parts and (key is None or x is not key[0] or (key[1] and not is_rough)):
            blocks = [
                f.operator(x, is_rough=is_rough, has_limits=self.box.has_curves)
                for f, _ in self.parts
            ]
            if not (self._blocks and all(map(operator.is_, blocks, self._blocks))):
                self._blocks = blocks
                self._jacobian = self._screened(x, stack_jacobians(blocks, self._jacobian))
            self._jacobian_key = (x, is_rough and self.is_by_differences)
        return self._jacobian

    def hessian(self, x: Array, multipliers: Array, *, is_rough: bool = False) -> Hessian:
        """Return the Hessian of `multipliers @ g`."""
        terms = (f.hessian(x, multipliers[span], is_rough=is_rough) for f, span in self.parts)
        return next(terms) if len(self.parts) == 1 else sum(terms, Hessian())

    def curved_functions(self, x: Array) -> list[Function]:
        """Return the functions that have not behaved linearly up to x."""
        return [function for function in self.functions if not function.seems_linear(x)]

    def measured_noise(self) -> Array | None:
        """Return the noise that differences have found in each row, if they found any."""
        if not any(function.row_noise is not None for function, _ in self.parts):
            return None
        return _joined(
            [np.zeros(f.size) if f.row_noise is None else f.row_noise for f, _ in self.parts]
        )

    def verify(
        self, x: Array, weights: Array, scale: float = 0.0, residual: Array | None = None
    ) -> bool:
        """Check the automatic gradient of `weights @ g`. False if it was wrong, and is replaced."""
        is_right = True
        for function, span in self.parts:
            if function.jacobian_source not in ("user", DIFFERENCES) and weights[span].any():
                own = np.zeros(self.rows)
                own[span] = weights[span]
                claimed = self.jacobian(x, is_rough=True).transpose_times(own)
                is_right &= function.verify(x, weights[span], claimed, scale, residual)
        if not is_right:
            self._jacobian_key = None
        return is_right

    def has_misled(self, x: Array) -> bool:
        """Say whether values from a graph have proved wrong, at x or since this was last asked."""
        return any([function.has_misled(x) for function in self.functions])  # noqa: C419

    def violation(self, x: Array) -> float:
        """Return the largest amount by which x breaks a constraint or a bound."""
        excess = self.box.excess(np.concatenate([x, self.values(x)]))
        return max_norm(excess) if all_finite(excess) else np.inf

    def split(self, rows: Array) -> list[Any]:
        """Turn a vector with an entry for each row into one array for each constraint."""
        return [member.shaped(rows) for member in self.members]

    def describe(self, *, by_secant: bool) -> dict[str, str]:
        """Name the source of each constraint's derivatives."""
        sources = {function: function.describe(by_secant) for function in self.functions}
        for leaf in self.leaves:
            if leaf.matrices is not None:
                sources[leaf.function] = leaf.matrices.entries.describe()
        return {member.name: member.describe(sources[member.function]) for member in self.members}

    def row_name(self, row: int) -> str:
        member = next(each for each in self.members if each.rows.start <= row < each.rows.stop)
        return member.row_name(row)

    def variable_name(self, index: int) -> str:
        names = self.setting.variable_names
        return names[index] if names else entry_name("x", index, self.form.named_shape)

    def worst_rows(self, x: Array, tolerance: float) -> str:
        """Name the most violated constraints."""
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

    def _screened(self, x: Array, jacobian: Jacobian) -> Jacobian:
        """Clear the rows that are only rounding. The first Jacobian shows which may be."""
        if not self._has_screened_rows:
            self._has_screened_rows = True
            self.vanishing = VanishingRows.find(self.values, self.limits, self.setting, x, jacobian)
            if self.vanishing is not None:
                self._last = (x, self.vanishing.cleaned(self.values(x)))
        return jacobian if self.vanishing is None else self.vanishing.cleared(jacobian, x)


def matrices_of(member: Member) -> Matrices | None:
    return getattr(member.constraint, "matrices", None)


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
    return parts[0] if len(parts) == 1 else np.concatenate(parts or [np.empty(0)])
