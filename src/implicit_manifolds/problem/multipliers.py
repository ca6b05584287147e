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
    """The Lagrange multipliers, with which ∇f + Jcᵀ c + Jdᵀ d + bounds = 0 at a KKT point.

    Each has the shape of what it belongs to. An entry that cannot be measured is NaN.

    Attributes:
        c: The multipliers of the equalities, or an empty array if there are none. For a complex c,
            the Lagrangian's term is Re(vdot(multipliers.c, c)).
        d: The multipliers of the inequalities, or an empty array if there are none. An entry is
            ≥ 0 at an upper limit, ≤ 0 at a lower one and 0 in between.
        bounds: The multipliers of the bounds, in the shape of a point and with the signs of `d`.
            A variable without bounds has 0.
        base: The `Multipliers` of an implicit base's own constraints, or None without such a base.
        psd: The dual matrices S ⪰ 0 of `psd`, or None without that constraint. The Lagrangian's
            term is -Re(vdot(S, psd)).
    """

    c: Any
    d: Any
    bounds: Any
    base: Any = field(default=None, repr=False)
    psd: Any = None


def bound_multipliers(constraints: Constraints, residual: Array) -> Array:
    """Return the multipliers of the variables' bounds, given r = ∇f + Jᵀλ."""
    bounds = constraints.bounds
    return np.where(bounds.bounded | bounds.fixed, -residual[: constraints.variables], 0.0)


def least_squares_multipliers(iterate: Iterate) -> Any:
    """Return an iterate's multipliers in the user's shapes, with those of its bounds and cones."""
    duals = {
        piece.matrices: piece.matrices.duals(
            iterate.x[piece.columns], iterate.multipliers[piece.rows]
        )
        for piece in iterate.constraints.pieces
        if piece.matrices is not None
    }
    on_bounds = bound_multipliers(iterate.constraints, iterate.residual)
    return shaped_multipliers(iterate.problem, on_bounds, iterate.multipliers, duals)


def shaped_multipliers(
    problem: Problem, on_bounds: Array, on_rows: Array, duals: Mapping[Matrices, Any]
) -> Any:
    """Return Multipliers, or on a product a list with one for each implicit factor."""

    def shape(constraints: Constraints, on_bounds: Array, on_rows: Array) -> Multipliers:
        cone_duals = (duals[m.matrices] for m in constraints.members if m.matrices and not m.owner)
        return replace(_shaped(constraints, on_bounds, on_rows), psd=next(cone_duals, None))

    return _by_factor(problem, on_bounds, on_rows, shape)


def shaped_flags(problem: Problem, active: Mask) -> Any:
    """Lay out a boolean for each variable and then each row as the multipliers are."""

    def flags(constraints: Constraints, on_bounds: Array, on_rows: Array) -> Multipliers:
        numbers = _shaped(constraints, on_bounds, on_rows)
        psd = None if numbers.psd is None else _nonzero_flags(numbers.psd)
        return Multipliers(
            _nonzero_flags(numbers.c),
            _nonzero_flags(numbers.d),
            _nonzero_flags(numbers.bounds),
            psd=psd,
        )

    numbers = active.astype(float)
    n = problem.constraints.variables
    return _by_factor(problem, numbers[:n], numbers[n:], flags)


def _nonzero_flags(numbers: Any) -> Any:
    return rebuilt(numbers, (np.not_equal(array, 0) for array in leaves(numbers)))


def _by_factor(
    problem: Problem,
    on_bounds: Array,
    on_rows: Array,
    shape: Callable[[Constraints, Array, Array], Multipliers],
) -> Any:
    """Apply `shape` to each set of which the problem is made: itself, its base or its factors.

    A built-in manifold without rows gives None.
    """
    if (below := problem.below) is not None:
        base_multipliers = _by_factor(below, on_bounds, on_rows[-below.constraints.rows :], shape)
        return replace(shape(problem.constraints, on_bounds, on_rows), base=base_multipliers)
    if not problem.factors:
        is_builtin = problem.base.factors and not problem.constraints.rows
        return None if is_builtin else shape(problem.constraints, on_bounds, on_rows)
    parts = [factor.constraints for factor in problem.factors]
    columns = spans([p.variables for p in parts])
    rows = spans([p.rows for p in parts])
    by_factor = [
        _by_factor(factor, on_bounds[factor_columns], on_rows[factor_rows], shape)
        for factor, factor_columns, factor_rows in zip(problem.factors, columns, rows, strict=True)
    ]
    return by_factor if any(by_factor) else None


def _shaped(constraints: Constraints, on_bounds: Array, on_rows: Array) -> Multipliers:
    """Return the multipliers of one set. Rows that stand for bounds count towards `bounds`."""
    by_name = {m.name: m.shaped(on_rows) for m in constraints.members}
    empty = np.empty(0)
    for member in constraints.members:
        if (variables := member.constraint.bounded_variables) is not None and not member.owner:
            on_bounds = on_bounds.copy()
            on_bounds[variables] += on_rows[member.rows]
    return Multipliers(
        by_name.get("c", empty),
        by_name.get("d", empty),
        constraints.form.shaped(on_bounds),
        psd=by_name.get("psd"),
    )
