"""The product of several problems' sets, as one set."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import scipy.sparse as sp

from implicit_manifolds.common.arrays import Array
from implicit_manifolds.common.caching import cached_property
from implicit_manifolds.common.intervals import join_boxes
from implicit_manifolds.derivatives.definition import Setting
from implicit_manifolds.derivatives.function import Function
from implicit_manifolds.linalg.dense_gram import Factorization, ScaledJacobian
from implicit_manifolds.linalg.hessian import Hessian
from implicit_manifolds.linalg.jacobian import BlockJacobian, Jacobian, spans
from implicit_manifolds.linalg.sparse_gram import FactorizationChoice
from implicit_manifolds.problem.base import Base
from implicit_manifolds.problem.constraints import Constraints, Leaf
from implicit_manifolds.problem.problem import Hooks, Problem, SetOptions
from implicit_manifolds.variables.nested import ProductForm


def product_of(factors: Sequence[Problem], vector_type: Callable[[Any], Any]) -> Problem:
    """Join sets, each of which keeps its own factorisation. Users' vectors are a `vector_type`."""
    constraints = JoinedConstraints([factor.constraints for factor in factors], vector_type)
    pairs = list(zip(factors, constraints.variable_spans, strict=True))
    curved = [each.shifted(span.start) for factor, span in pairs for each in factor.base.factors]
    options = SetOptions(
        constraint_tolerance=min(
            (f.tolerance for f in factors if f.constraints.rows), default=factors[0].tolerance
        ),
        rank_tolerance=max(f.options.rank_tolerance or 0.0 for f in factors) or None,
        dense_limit=constraints.setting.dense_limit,
    )
    whole = FactorizationChoice(options.dense_limit)

    def factorize(matrix: ScaledJacobian) -> Factorization:
        is_blocked = isinstance(matrix.operator, BlockJacobian) and matrix.operator.is_diagonal
        return ProductFactorization(matrix, factors) if is_blocked else whole(matrix)

    def sizes(x: Array) -> Array:
        return np.concatenate([factor.sizes(x[span]) for factor, span in pairs])

    hooks = Hooks(
        factorize if any(factor.hooks.factorize for factor in factors) else None,
        sizes if any(factor.hooks.sizes for factor in factors) else None,
    )
    base = Base(curved, constraints.variables, bears_rows=any(f.base.bears_rows for f in factors))
    return Problem(
        constraints, options, factorize, hooks, base, deadline=factors[0].deadline, factors=factors
    )


class JoinedConstraints(Constraints):
    """The variables of all factors come first, in their order, and then the rows."""

    def __init__(self, factors: list[Constraints], vector_type: Callable[[Any], Any]) -> None:
        self._factors = factors
        self.variable_spans = spans([factor.variables for factor in factors])
        self.row_spans = spans([factor.rows for factor in factors])
        self.variables, self.rows = self.variable_spans[-1].stop, self.row_spans[-1].stop
        self.bounds = join_boxes([factor.bounds for factor in factors])
        self.limits = join_boxes([factor.limits for factor in factors])
        self.box = join_boxes([self.bounds, self.limits])
        limit = min(factor.setting.dense_limit for factor in factors)
        self.setting = Setting((self.variables,), self.bounds, "auto", limit)
        self.setting = replace(self.setting, deadline=factors[0].setting.deadline)
        slacks = [int(np.count_nonzero(~factor.limits.fixed)) for factor in factors]
        self.form = ProductForm([factor.form for factor in factors], slacks, vector_type)
        self.functions = [function for factor in factors for function in factor.functions]
        self.kept = np.concatenate([factor.kept for factor in factors])
        self._split: tuple[Array | None, list[Array]] = (None, [])

    @property
    def factors(self) -> list[Constraints]:
        return self._factors

    @cached_property
    def leaves(self) -> list[Leaf]:
        def shifted(inner: slice, outer: slice) -> slice:
            return slice(inner.start + (outer.start or 0), inner.stop + (outer.start or 0))

        places = zip(self._factors, self.variable_spans, self.row_spans, strict=True)
        return [
            leaf._replace(columns=shifted(leaf.columns, columns), rows=shifted(leaf.rows, rows))
            for factor, columns, rows in places
            for leaf in factor.leaves
        ]

    def values(self, x: Array) -> Array:
        return np.concatenate([factor.values(own) for factor, own in self._at(x)])

    def plain_values(self, x: Array) -> Array:
        return np.concatenate([factor.plain_values(own) for factor, own in self._at(x)])

    def was_just_evaluated(self, x: Array) -> bool:
        return x is self._split[0]

    def jacobian(self, x: Array, *, is_rough: bool = False) -> Jacobian:
        blocks = [factor.jacobian(own, is_rough=is_rough) for factor, own in self._at(x)]
        return BlockJacobian(blocks, is_diagonal=True)

    def hessian(self, x: Array, multipliers: Array, *, is_rough: bool = False) -> Hessian:
        terms = (
            _padded(factor.hessian(own, multipliers[rows], is_rough=is_rough), span, x.size)
            for (factor, own), rows, span in zip(
                self._at(x), self.row_spans, self.variable_spans, strict=True
            )
        )
        return sum(terms, Hessian())

    def curved_functions(self, x: Array) -> list[Function]:
        return [each for factor, own in self._at(x) for each in factor.curved_functions(own)]

    def measured_noise(self) -> Array | None:
        found = [factor.measured_noise() for factor in self._factors]
        if all(noise is None for noise in found):
            return None
        pairs = zip(self._factors, found, strict=True)
        return np.concatenate([np.zeros(f.rows) if noise is None else noise for f, noise in pairs])

    def verify(
        self, x: Array, weights: Array, scale: float = 0.0, residual: Array | None = None
    ) -> bool:
        pieces = zip(self._at(x), self.row_spans, self.variable_spans, strict=True)
        verdicts = [
            factor.verify(own, weights[rows], scale, None if residual is None else residual[span])
            for (factor, own), rows, span in pieces
        ]
        return all(verdicts)

    def has_misled(self, x: Array) -> bool:
        return any([factor.has_misled(own) for factor, own in self._at(x)])  # noqa: C419

    def describe(self, *, by_secant: bool) -> dict[str, str]:
        return {
            f"{name} of factor {index}": source
            for index, factor in enumerate(self._factors)
            for name, source in factor.describe(by_secant=by_secant).items()
        }

    def row_name(self, row: int) -> str:
        index = next(i for i, span in enumerate(self.row_spans) if row < span.stop)
        name = self._factors[index].row_name(row - self.row_spans[index].start)
        return f"{name} of factor {index}"

    def variable_name(self, index: int) -> str:
        number = next(i for i, span in enumerate(self.variable_spans) if index < span.stop)
        name = self._factors[number].variable_name(index - self.variable_spans[number].start)
        return f"{name} of factor {number}"

    def _at(self, x: Array) -> list[tuple[Constraints, Array]]:
        """Split x, into the same objects each time, by which the factors look up their values."""
        if x is not self._split[0]:
            self._split = x, [x[span] for span in self.variable_spans]
        return list(zip(self._factors, self._split[1], strict=True))


def _padded(hessian: Hessian, span: slice, size: int) -> Hessian:
    """Turn the Hessian in one factor's variables into one in all of them."""
    widths = (span.start, size - span.stop)
    before, after = (sp.csr_array((width, width)) for width in widths)
    sparse = [m for m in hessian.matrices if not isinstance(m, np.ndarray)]
    rest = Hessian(
        None, tuple(m for m in hessian.matrices if isinstance(m, np.ndarray)), hessian.products
    )
    return Hessian(
        None if hessian.diagonal is None else np.pad(hessian.diagonal, widths),
        tuple(sp.csr_array(sp.block_diag([before, matrix, after])) for matrix in sparse),
        (lambda vector: np.pad(rest(vector[span]), widths),)
        if rest.matrices or rest.products
        else (),
    )


class ProductFactorization(Factorization):
    """Solves with a block-diagonal Gram matrix, by each factor's own factorisation."""

    def __init__(self, matrix: ScaledJacobian, factors: Sequence[Problem]) -> None:
        super().__init__(matrix)
        blocks: Any = matrix.operator
        n = matrix.variables
        #: The entries of w that belong to each factor.
        self.entries = [
            np.r_[columns, n + rows.start : n + rows.stop]
            for columns, rows in zip(blocks.columns, blocks.rows, strict=True)
        ]
        self.parts = [
            factor.factorize(ScaledJacobian(block, matrix.speed[own], matrix.rank_tolerance))
            for factor, block, own in zip(factors, blocks.blocks, self.entries, strict=True)
        ]
        self._rows = blocks.rows
        self.is_accurate = all(part.is_accurate for part in self.parts)

    def solve(self, rhs: Array) -> Array:
        pairs = zip(self.parts, self._rows, strict=True)
        return np.concatenate([part.solve(rhs[rows]) for part, rows in pairs])

    @property
    def rank(self) -> int:
        return sum(part.rank for part in self.parts)
