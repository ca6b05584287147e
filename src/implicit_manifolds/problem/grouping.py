"""Bind constraints to functions, with many small ones stacked into one."""

import contextlib
import math
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from implicit_manifolds.common.arrays import Array, Indices, Mask, Shape, entry_name
from implicit_manifolds.derivatives.definition import Definition, Setting
from implicit_manifolds.derivatives.function import DIFFERENCES, Function
from implicit_manifolds.derivatives.stacked import Stacked
from implicit_manifolds.errors import TimeLimitError
from implicit_manifolds.recording.recorder import record
from implicit_manifolds.variables.form import Form

# Up to this many constraints are not worth a stack.
_FEW = 8


@dataclass(frozen=True)
class Constraint:
    """lower <= function(x) <= upper. Without limits, function(x) = 0."""

    definition: Definition
    limits: tuple[Array, Array] | None = None
    limits_name: str = "d_bounds"
    #: For all rows or for each: whether the differences of a cost must keep to it as an equality.
    keep_feasible: Mask | bool = False

    def bound(self, setting: Setting, form: Form, x: Array) -> "Constraint":
        """Return it as a function of one real array. It may be called at x and near it."""
        adapted = form.constraint(self.definition, setting, x)
        return self if adapted is self.definition else replace(self, definition=adapted)


@dataclass(frozen=True, kw_only=True)
class BoundRows(Constraint):
    """The bounds of these `variables`, as a row for each."""

    variables: Indices


@dataclass(frozen=True)
class Member:
    """A constraint as the user gave it, the function that holds it, and its rows of the system."""

    constraint: Constraint
    function: Function
    shape: Shape
    rows: slice
    #: Why it could not be recorded, if it is stacked with others that could not.
    fault: str | None = None

    def describe(self, source: str) -> str:
        return f"{source} (cannot record {self.name}: {self.fault})" if self.fault else source

    @property
    def name(self) -> str:
        return self.constraint.definition.name

    def shaped(self, rows: Array) -> Any:
        """Its share of a vector with an entry for each row, in the form of its result."""
        own = rows[self.rows].reshape(self.shape)
        return np.asarray(own[0] + 1j * own[1]) if self.constraint.definition.is_complex else own

    def row_name(self, row: int) -> str:
        if names := self.constraint.definition.row_names:
            return str(names[row - self.rows.start])
        if not self.constraint.definition.is_complex:
            return entry_name(self.name, row - self.rows.start, self.shape)
        half, index = divmod(row - self.rows.start, math.prod(self.shape[1:]))
        return f"{'Im' if half else 'Re'} {entry_name(self.name, index, self.shape[1:])}"


@dataclass(frozen=True)
class _Group:
    indices: list[int]
    function: Function
    shapes: list[Shape]
    faults: dict[int, str]


def bind(constraints: list[Constraint], setting: Setting, x: Array) -> list[Member]:
    """In the user's order, which need not be that of the rows."""
    members: dict[int, Member] = {}
    row = 0
    for group in _groups([each.definition for each in constraints], setting, x):
        for index, shape in zip(group.indices, group.shapes, strict=True):
            rows = slice(row, row := row + math.prod(shape))
            fault = group.faults.get(index)
            members[index] = Member(constraints[index], group.function, shape, rows, fault)
    return [members[index] for index in range(len(constraints))]


def _groups(definitions: list[Definition], setting: Setting, x: Array) -> list[_Group]:
    plain = [
        index
        for index, each in enumerate(definitions)
        if each.hessian is None
        and each.sparsity is None
        and not each.stands_alone
        and setting.backend in ("auto", "differences")
    ]
    first_step = next((definitions[index] for index in plain), None)
    bare = [
        i
        for i in plain
        if definitions[i].jacobian is None and _same_step(definitions[i], first_step)
    ]
    with_jacobian = [index for index in plain if callable(definitions[index].jacobian)]
    stacks = [_stacked(definitions, each, setting, x) for each in (with_jacobian, bare)]
    stacked = {index for groups in stacks for group in groups for index in group.indices}
    alone = [(i, Function(d, setting, x)) for i, d in enumerate(definitions) if i not in stacked]
    return [_Group([i], f, [f.shape], {}) for i, f in alone] + stacks[0] + stacks[1]


def _stacked(
    definitions: list[Definition],
    indices: list[int],
    setting: Setting,
    x: Array,
    faults: dict[int, str] | None = None,
) -> list[_Group]:
    """Those that can be recorded share one graph, and the others share their differences."""
    if len(indices) <= _FEW:
        return []
    first, stack = definitions[indices[0]], Stacked([definitions[i] for i in indices], x)
    is_recorded = first.jacobian is None and setting.backend == "auto"
    is_recorded &= not (first.has_step or faults)
    if is_recorded:
        with contextlib.suppress(TimeLimitError):  # the run meets it again, and ends
            stack.recording = record(stack.functions, x, setting.deadline)
    if stack.recording is not None and stack.recording.faults:
        failed = {indices[number]: why for number, why in stack.recording.faults.items()}
        rest = [index for index in indices if index not in failed]
        return _stacked(definitions, rest, setting, x) + _stacked(
            definitions, sorted(failed), setting, x, failed
        )
    if stack.recording is not None and 0 < len(local := stack.recording.local) < len(indices):
        # Those that are recorded at every point must not make the others wait.
        parts = [indices[i] for i in local], np.delete(indices, local).tolist()
        return [group for part in parts for group in _stacked(definitions, part, setting, x)]
    is_suspect = stack.recording is not None and stack.recording.may_hide_slopes
    definition = Definition(
        "the constraints",
        stack,
        None if first.jacobian is None else stack.jacobian,
        relative_step=first.relative_step,
        absolute_step=first.absolute_step,
        backend=None if is_recorded else "differences",
    )
    function = Function(definition, setting, x)
    with contextlib.suppress(TimeLimitError):
        if is_suspect and function.jacobian_source == DIFFERENCES:  # some member's graph is wrong
            parts = indices[: len(indices) // 2], indices[len(indices) // 2 :]
            return [group for part in parts for group in _stacked(definitions, part, setting, x)]
    return [_Group(indices, function, stack.shapes, faults or {})]


def _same_step(first: Definition, second: Definition | None) -> bool:
    if second is None or not (first.has_step or second.has_step):
        return second is not None
    return all(
        np.array_equal(getattr(first, name), getattr(second, name))
        for name in ("relative_step", "absolute_step")
    )
