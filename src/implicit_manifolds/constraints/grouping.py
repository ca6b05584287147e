"""Bind constraints to functions, with many small ones bundled into one."""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np

from implicit_manifolds.common.arrays import Array, Mask, Shape, entry_name
from implicit_manifolds.derivatives.bundle import Bundle
from implicit_manifolds.derivatives.definition import Definition, Setting
from implicit_manifolds.derivatives.function import Function

# Up to this many constraints are not worth a bundle.
_FEW = 8
# With more variables than this for each constraint, tracing them one by one is still quicker.
_VARIABLES_EACH = 10


@dataclass(frozen=True)
class Constraint:
    """lower <= function(x) <= upper. Without limits, function(x) = 0."""

    definition: Definition
    limits: tuple[Array, Array] | None = None
    limits_name: str = "d_bounds"
    #: For all rows or for each: whether the differences of a cost must keep to it as an equality.
    keep_feasible: Mask | bool = False


@dataclass(frozen=True)
class Member:
    """A constraint as the user gave it, the function that holds it, and its rows of the system."""

    constraint: Constraint
    function: Function
    shape: Shape
    rows: slice

    @property
    def name(self) -> str:
        return self.constraint.definition.name

    def shaped(self, rows: Array) -> Any:
        """Its share of a vector with an entry for each row, in the form of its result."""
        own = rows[self.rows].reshape(self.shape)
        return np.asarray(own[0] + 1j * own[1]) if self.constraint.definition.is_complex else own

    def row_name(self, row: int) -> str:
        if not self.constraint.definition.is_complex:
            return entry_name(self.name, row - self.rows.start, self.shape)
        half, index = divmod(row - self.rows.start, math.prod(self.shape[1:]))
        return f"{'Im' if half else 'Re'} {entry_name(self.name, index, self.shape[1:])}"


def bind(constraints: list[Constraint], setting: Setting, x: Array) -> list[Member]:
    """In the user's order, which need not be that of the rows."""
    members: dict[int, Member] = {}
    row = 0
    for group in _groups([each.definition for each in constraints], setting, x.size):
        function, shapes = _function([constraints[i].definition for i in group], setting, x)
        for index, shape in zip(group, shapes, strict=True):
            members[index] = Member(
                constraints[index], function, shape, slice(row, row + math.prod(shape))
            )
            row += math.prod(shape)
    return [members[index] for index in range(len(constraints))]


def _groups(definitions: list[Definition], setting: Setting, size: int) -> list[list[int]]:
    plain = [
        index
        for index, each in enumerate(definitions)
        if each.hessian is None
        and each.sparsity is None
        and setting.backend in ("auto", "differences")
    ]
    first_step = next((definitions[index] for index in plain), None)
    bare = [
        i
        for i in plain
        if definitions[i].jacobian is None and _same_step(definitions[i], first_step)
    ]
    with_jacobian = [index for index in plain if callable(definitions[index].jacobian)]
    bundles = [with_jacobian] if len(with_jacobian) > _FEW else []
    if len(bare) > max(_FEW, size / _VARIABLES_EACH):
        bundles.append(bare)
    bundled = {index for bundle in bundles for index in bundle}
    return [[index] for index in range(len(definitions)) if index not in bundled] + bundles


def _same_step(first: Definition, second: Definition | None) -> bool:
    return second is not None and all(
        np.array_equal(getattr(first, name), getattr(second, name))
        for name in ("relative_step", "absolute_step")
    )


def _function(group: list[Definition], setting: Setting, x: Array) -> tuple[Function, list[Shape]]:
    first = group[0]
    if len(group) == 1:
        function = Function(first, setting, x)
        return function, [function.shape]
    bundle = Bundle(group, x)
    definition = Definition(
        "the constraints",
        bundle,
        None if first.jacobian is None else bundle.jacobian,
        relative_step=first.relative_step,
        absolute_step=first.absolute_step,
        backend="differences",
    )
    return Function(definition, setting, x), bundle.shapes
