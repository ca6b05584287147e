"""Lagrange multipliers in the user's shapes."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from implicit_manifolds.common.arrays import Array, Mask
from implicit_manifolds.common.naming import published
from implicit_manifolds.linalg.jacobian import spans
from implicit_manifolds.problem.constraints import Constraints
from implicit_manifolds.problem.form import leaves, rebuilt
from implicit_manifolds.problem.iterate import Iterate
from implicit_manifolds.problem.problem import Problem
from implicit_manifolds.problem.semidefinite import Matrices


@published("extend")
@dataclass(frozen=True)
class Multipliers:
    """The multipliers with which ∇f + Jcᵀ c + Jdᵀ d + bounds = 0 at a KKT point.

    Entries of `d` and `bounds` are ≥ 0 at an upper bound, ≤ 0 at a lower one and 0 in between.
    Each has the shape of what it belongs to, and is empty where there is no such constraint.
    An entry that cannot be measured is NaN.
    For a complex c, the Lagrangian's term is Re(vdot(multipliers.c, c)).
    """

    c: Any
    d: Any
    bounds: Any
    #: Those of the base's own constraints, if it has any.
    base: Any = field(default=None, repr=False)
    #: The dual matrices S of `psd`, positive semidefinite. Their term is -Re(vdot(S, psd)).
    psd: Any = None


def bound_multipliers(constraints: Constraints, residual: Array) -> Array:
    """Return the multipliers of the variables' bounds, given r = ∇f + Jᵀλ."""
    bounds = constraints.bounds
    return np.where(bounds.bounded | bounds.fixed, -residual[: constraints.variables], 0.0)


def least_squares_multipliers(here: Iterate) -> Any:
    """Return the multipliers that an iterate has, in the user's shapes."""
    duals = {
        piece.matrices: piece.matrices.duals(here.x[piece.columns], here.multipliers[piece.rows])
        for piece in here.constraints.pieces
        if piece.matrices is not None
    }
    on_bounds = bound_multipliers(here.constraints, here.residual)
    return shaped_multipliers(here.problem, on_bounds, here.multipliers, duals)


def shaped_multipliers(
    problem: Problem, on_bounds: Array, on_rows: Array, duals: Mapping[Matrices, Any]
) -> Any:
    """Return Multipliers, or on a product a list with one for each implicit factor."""

    def shape(constraints: Constraints, on_bounds: Array, on_rows: Array) -> Multipliers:
        of_cones = (duals[m.matrices] for m in constraints.members if m.matrices and not m.owner)
        return replace(_shaped(constraints, on_bounds, on_rows), psd=next(of_cones, None))

    return _by_factor(problem, on_bounds, on_rows, shape)


def shaped_flags(problem: Problem, active: Mask) -> Any:
    """Lay out a boolean for each variable and then each row as the multipliers are."""

    def flags(constraints: Constraints, on_bounds: Array, on_rows: Array) -> Multipliers:
        numbers = _shaped(constraints, on_bounds, on_rows)
        psd = None if numbers.psd is None else _is_set(numbers.psd)
        return Multipliers(_is_set(numbers.c), _is_set(numbers.d), _is_set(numbers.bounds), psd=psd)

    numbers, n = active.astype(float), problem.constraints.variables
    return _by_factor(problem, numbers[:n], numbers[n:], flags)


def _is_set(numbers: Any) -> Any:
    return rebuilt(numbers, (np.not_equal(array, 0) for array in leaves(numbers)))


def _by_factor(
    problem: Problem,
    on_bounds: Array,
    on_rows: Array,
    shape: Callable[[Constraints, Array, Array], Multipliers],
) -> Any:
    if (below := problem.below) is not None:
        of_base = _by_factor(below, on_bounds, on_rows[-below.constraints.rows :], shape)
        return replace(shape(problem.constraints, on_bounds, on_rows), base=of_base)
    if not problem.factors:
        is_builtin = problem.base.factors and not problem.constraints.rows
        return None if is_builtin else shape(problem.constraints, on_bounds, on_rows)
    parts = [factor.constraints for factor in problem.factors]
    columns, rows = spans([p.variables for p in parts]), spans([p.rows for p in parts])
    found = [
        _by_factor(factor, on_bounds[own], on_rows[own_rows], shape)
        for factor, own, own_rows in zip(problem.factors, columns, rows, strict=True)
    ]
    return found if any(found) else None


def _shaped(constraints: Constraints, on_bounds: Array, on_rows: Array) -> Multipliers:
    parts, none = {m.name: m.shaped(on_rows) for m in constraints.members}, np.empty(0)
    for member in constraints.members:
        if (variables := member.constraint.bounded_variables) is not None and not member.owner:
            on_bounds = on_bounds.copy()
            on_bounds[variables] += on_rows[member.rows]
    return Multipliers(
        parts.get("c", none),
        parts.get("d", none),
        constraints.form.shaped(on_bounds),
        psd=parts.get("psd"),
    )
