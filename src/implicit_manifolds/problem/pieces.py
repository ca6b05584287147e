"""The pieces of which a problem's rows are made, and how constraints become pieces.

A piece is one function of some of the variables. Every way to join rows is a list of pieces: those
of c and d, of a base, of the factors of a product, and of a lifted problem.
"""

import contextlib
import math
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from implicit_manifolds.common.arrays import Array, Columns, Indices, Mask, Shape
from implicit_manifolds.common.caching import cached_property
from implicit_manifolds.common.intervals import Box, join_boxes
from implicit_manifolds.derivatives.definition import Definition, Setting
from implicit_manifolds.derivatives.function import Function
from implicit_manifolds.derivatives.stacked import Stacked
from implicit_manifolds.errors import TimeLimitError
from implicit_manifolds.problem.form import Form, shifted
from implicit_manifolds.problem.limits import broadcast_limits
from implicit_manifolds.problem.semidefinite import Matrices
from implicit_manifolds.recorder import record

# Up to this many constraints are cheap enough to call one by one, and are not stacked.
_MAX_UNSTACKED = 8


@dataclass(frozen=True)
class Constraint:
    """lower <= function(x) <= upper, for one real array x. Without limits, function(x) = 0."""

    definition: Definition
    limits: tuple[Array, Array] | None = None
    limits_name: str = "d_bounds"
    #: Whether the equalities must hold where a cost is differenced: one flag, or one for each row.
    keep_feasible: Mask | bool = False
    #: The form of the user's result, if that is not the one real array which `function` returns.
    result_form: Form | None = None
    #: Whether `function` returns matrices that must be positive semidefinite.
    is_cone: bool = False
    #: If the rows are the bounds of some variables, those variables.
    bounded_variables: Indices | None = None


@dataclass(frozen=True)
class Member:
    """A constraint as the user gave it, with its `position` in their list and its rows."""

    constraint: Constraint
    position: int
    shape: Shape
    rows: slice
    #: A suffix for its name, such as " of the base". It is empty for the set's own constraints.
    owner: str = ""
    #: Why it could not be recorded, if it is stacked with others that could not.
    fault: str | None = None
    #: For a cone, the matrices of which the rows are the eigenvalues.
    matrices: Matrices | None = None

    @property
    def name(self) -> str:
        return self.constraint.definition.name + self.owner

    @cached_property
    def form(self) -> Form:
        """The form of the user's result."""
        return self.constraint.result_form or Form.of_shape(self.shape)

    @property
    def limits(self) -> Box:
        constraint, size = self.constraint, self.rows.stop - self.rows.start
        if constraint.limits is None:
            return Box(np.zeros(size), np.zeros(size))
        return broadcast_limits(constraint.limits, constraint.limits_name, self.shape)

    def shaped(self, rows: Array) -> Any:
        """Return this constraint's entries of a vector over all rows, in the form of its result."""
        return self.form.shaped(rows[self.rows])

    def row_name(self, row: int) -> str:
        definition, index = self.constraint.definition, row - self.rows.start
        if definition.row_names:
            return f"{definition.row_names[index]}{self.owner}"
        return self.form.entry_name(definition.name, index) + self.owner


@dataclass(frozen=True)
class Piece:
    """The rows function(x[columns]), which lie within `limits`, and the constraints they hold."""

    function: Function
    columns: Columns
    limits: Box
    members: list[Member]

    @property
    def rows(self) -> slice:
        return slice(self.members[0].rows.start, self.members[-1].rows.stop)

    @property
    def matrices(self) -> Matrices | None:
        return self.members[0].matrices

    def from_row(self, first: int) -> "Piece":
        """Return the piece with its rows renumbered to begin at `first`."""
        if not (offset := first - self.rows.start):
            return self
        members = [
            replace(member, rows=slice(member.rows.start + offset, member.rows.stop + offset))
            for member in self.members
        ]
        return replace(self, members=members)

    def owned_by(self, owner: str, first_column: int = 0) -> "Piece":
        """Return the piece as part of a larger problem, where its variables begin at a column."""
        members = [replace(member, owner=member.owner + owner) for member in self.members]
        return replace(self, columns=shifted(self.columns, first_column), members=members)


@dataclass(frozen=True)
class _Group:
    """The constraints, by index, that one function evaluates, with their shapes and faults."""

    indices: list[int]
    function: Function
    shapes: list[Shape]
    faults: dict[int, str]


def bind(constraints: list[Constraint], setting: Setting, x: Array) -> list[Piece]:
    """Call the constraints at x to learn their sizes, and stack many small ones into one piece."""
    cones = {
        position: Matrices(constraint.definition, setting, x)
        for position, constraint in enumerate(constraints)
        if constraint.is_cone
    }
    constraints = list(constraints)
    for position, matrices in cones.items():
        constraints[position] = Constraint(matrices.rows(), (np.zeros(()), np.array(np.inf)))
    pieces, row = [], 0
    for group in _groups([constraint.definition for constraint in constraints], setting, x):
        members = []
        for position, shape in zip(group.indices, group.shapes, strict=True):
            rows = slice(row, row + math.prod(shape))
            row = rows.stop
            fault, cone = group.faults.get(position), cones.get(position)
            members.append(Member(constraints[position], position, shape, rows, "", fault, cone))
        limits = join_boxes([member.limits for member in members])
        pieces.append(Piece(group.function, slice(0, x.size), limits, members))
    return pieces


def _groups(definitions: list[Definition], setting: Setting, x: Array) -> list[_Group]:
    """Split the constraints into groups: one for each, or stacks of those with like derivatives."""
    stackable = [
        index
        for index, definition in enumerate(definitions)
        if definition.hessian is None
        and definition.sparsity is None
        and not definition.stands_alone
        and setting.backend in ("auto", "differences")
    ]
    first_stackable = next((definitions[index] for index in stackable), None)
    without_jacobian = [
        i
        for i in stackable
        if definitions[i].jacobian is None and _same_step(definitions[i], first_stackable)
    ]
    with_jacobian = [index for index in stackable if callable(definitions[index].jacobian)]
    stacks = [
        _stacked(definitions, indices, setting, x) for indices in (with_jacobian, without_jacobian)
    ]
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
    """Stack these constraints, or return [] if they are too few.

    Those that can be recorded share one graph, and the others share their differences.
    """
    if len(indices) <= _MAX_UNSTACKED:
        return []
    first = definitions[indices[0]]
    stack = Stacked([definitions[i] for i in indices], x)
    is_recorded = first.jacobian is None and setting.backend == "auto"
    is_recorded &= not (first.has_step or faults)
    if is_recorded:
        with contextlib.suppress(TimeLimitError):  # the run meets it again, and ends
            stack.recording = record(stack.functions, x, setting.deadline)
    if stack.recording is not None and stack.recording.faults:
        failed = {indices[number]: why for number, why in stack.recording.faults.items()}
        rest = [index for index in indices if index not in failed]
        recorded = _stacked(definitions, rest, setting, x)
        return recorded + _stacked(definitions, sorted(failed), setting, x, failed)
    if stack.recording is not None and 0 < len(local := stack.recording.local) < len(indices):
        # Constraints that are recorded anew at every point would slow the others down.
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
        if is_suspect and function.slopes.is_by_differences:  # some member's graph is wrong
            parts = indices[: len(indices) // 2], indices[len(indices) // 2 :]
            return [group for part in parts for group in _stacked(definitions, part, setting, x)]
    return [_Group(indices, function, stack.shapes, faults or {})]


def _same_step(first: Definition, second: Definition | None) -> bool:
    """Say whether two definitions ask for the same step in finite differences."""
    if second is None:
        return False
    if not (first.has_step or second.has_step):
        return True
    return all(
        np.array_equal(getattr(first, name), getattr(second, name))
        for name in ("relative_step", "absolute_step")
    )
