"""The product of several problems' sets, as one set."""

from collections.abc import Callable, Iterator, Sequence
from typing import Any

import numpy as np

from implicit_manifolds.common.arrays import Array, Indices
from implicit_manifolds.common.intervals import join_boxes
from implicit_manifolds.derivatives.definition import Setting
from implicit_manifolds.linalg.choice import FactorizationChoice
from implicit_manifolds.linalg.factorization import Factorization, ScaledJacobian
from implicit_manifolds.linalg.jacobian import BlockJacobian, Jacobian, join_jacobians, spans
from implicit_manifolds.problem.base import Base
from implicit_manifolds.problem.constraints import Constraints
from implicit_manifolds.problem.form import Form
from implicit_manifolds.problem.problem import Hooks, Problem, SetOptions


def product_of(factors: Sequence[Problem], vector_type: Callable[[Any], Any]) -> Problem:
    """Join sets, each of which keeps its own factorisation. Users' vectors are a `vector_type`.

    The variables of all factors come first, in their order, and then the rows.
    """
    columns = spans([factor.constraints.variables for factor in factors])
    constraints = _joined_constraints(factors, columns)
    pairs = list(zip(factors, columns, strict=True))
    options = SetOptions(
        constraint_tolerance=min(
            (f.tolerance for f in factors if f.constraints.rows), default=factors[0].tolerance
        ),
        rank_tolerance=max(f.options.rank_tolerance or 0.0 for f in factors) or None,
        dense_limit=constraints.setting.dense_limit,
    )
    factorize_joined = FactorizationChoice(options.dense_limit)

    def factorize(matrix: ScaledJacobian) -> Factorization:
        if isinstance(matrix.operator, BlockJacobian):
            return ProductFactorization(matrix, matrix.operator, factors)
        return factorize_joined(matrix)

    def sizes(x: Array) -> Array:
        return np.concatenate([factor.sizes(x[span]) for factor, span in pairs])

    hooks = Hooks(
        factorize if any(factor.hooks.factorize for factor in factors) else None,
        sizes if any(factor.hooks.sizes for factor in factors) else None,
    )
    curved = [
        curved_factor.shifted(span.start)
        for factor, span in pairs
        for curved_factor in factor.base.factors
    ]
    return Problem(
        constraints,
        options,
        factorize,
        hooks,
        Base(curved),
        deadline=factors[0].deadline,
        factors=factors,
        tangent_form=_joined_tangent_form(factors, vector_type),
    )


def entries_of_factors(factors: Sequence[Problem]) -> list[Indices]:
    """Return the entries of w = (x, s) that belong to each factor of a product."""
    columns = spans([factor.constraints.variables for factor in factors])
    slacks = spans([columns[-1].stop, *(factor.constraints.rows for factor in factors)])[1:]
    return [np.r_[x_span, s_span] for x_span, s_span in zip(columns, slacks, strict=True)]


def _joined_constraints(factors: Sequence[Problem], columns: list[slice]) -> Constraints:
    """Return the rows of all factors, each on its own columns of the product's variables."""
    parts = [factor.constraints for factor in factors]
    pieces = [
        piece.owned_by(f" of factor {number}", span.start)
        for number, (part, span) in enumerate(zip(parts, columns, strict=True))
        for piece in part.pieces
    ]
    setting = Setting(
        (columns[-1].stop,),
        join_boxes([part.bounds for part in parts]),
        "auto",
        min(part.setting.dense_limit for part in parts),
        deadline=parts[0].setting.deadline,
    )
    return Constraints(pieces, setting, Form.joined([part.form for part in parts]))


def _joined_tangent_form(factors: Sequence[Problem], vector_type: Callable[[Any], Any]) -> Form:
    """Return the form of a sequence of the factors' tangent vectors, as entries of w = (x, s)."""
    entries = entries_of_factors(factors)
    size = sum(places.size for places in entries)
    if not any(factor.constraints.limits.has_inequalities for factor in factors):
        size = sum(factor.constraints.variables for factor in factors)
    pairs = zip(factors, entries, strict=True)
    trees = [factor.tangents.moved(places.__getitem__, size).tree for factor, places in pairs]
    return Form(vector_type(trees), size)


class ProductFactorization(Factorization):
    """Solves with a block-diagonal Gram matrix, by each factor's own factorisation."""

    def __init__(
        self, matrix: ScaledJacobian, jacobian: BlockJacobian, factors: Sequence[Problem]
    ) -> None:
        super().__init__(matrix)
        blocks = iter(jacobian.blocks)
        self._parts: list[Factorization] = []
        points = matrix.point or [None] * len(factors)
        for factor, entries, point in zip(
            factors, entries_of_factors(factors), points, strict=True
        ):
            if not factor.constraints.rows:
                continue
            speed = matrix.speed[entries[entries < matrix.speed.size]]
            block = ScaledJacobian(_next_blocks(blocks, factor), speed, matrix.rank_tolerance)
            block.point = point
            self._parts.append(factor.factorize_matrix(block))
        self._rows = spans([part.matrix.rows for part in self._parts])
        self.is_accurate = all(part.is_accurate for part in self._parts)

    def solve(self, rhs: Array) -> Array:
        pairs = zip(self._parts, self._rows, strict=True)
        return np.concatenate([part.solve(rhs[rows]) for part, rows in pairs])

    @property
    def rank(self) -> int:
        return sum(part.rank for part in self._parts)


def _next_blocks(blocks: Iterator[Jacobian], factor: Problem) -> Jacobian:
    """Take a block for each piece of a factor, and join them into its own Jacobian."""
    pieces = factor.constraints.pieces
    taken = [next(blocks) for _ in pieces]
    formed = [block if len(taken) == 1 or block.is_matrix_free else block.matrix for block in taken]
    return join_jacobians(formed, [piece.columns for piece in pieces], factor.constraints.variables)
