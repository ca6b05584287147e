"""Rows on top of a base that has rows of its own, such as another implicit set."""

import numpy as np

from implicit_manifolds.common.arrays import Array
from implicit_manifolds.common.intervals import join_boxes
from implicit_manifolds.linalg.hessian import Hessian
from implicit_manifolds.linalg.jacobian import BlockJacobian, Jacobian, spans, stack_jacobians
from implicit_manifolds.problem.constraints import Constraints
from implicit_manifolds.problem.product import JoinedConstraints


class LayeredConstraints(JoinedConstraints):
    """Both layers are of all variables. `own` has the first rows, and the bounds of both."""

    def __init__(self, own: Constraints, of_base: Constraints) -> None:
        self._factors, self._split = [own, of_base], (None, [])
        self.setting, self.bounds, self.form = own.setting, own.bounds, own.form
        self.variables, self.rows, self.members = (
            own.variables,
            own.rows + of_base.rows,
            own.members,
        )
        self.variable_spans = [slice(None)] * 2
        self.row_spans = spans([own.rows, of_base.rows])
        self.limits = join_boxes([own.limits, of_base.limits])
        self.box = join_boxes([self.bounds, self.limits])
        self.functions = own.functions + of_base.functions
        self.kept = np.concatenate([own.kept, of_base.kept])

    @property
    def factors(self) -> list[Constraints]:
        return [self]

    def jacobian(self, x: Array, *, is_rough: bool = False) -> Jacobian:
        blocks = [layer.jacobian(own, is_rough=is_rough) for layer, own in self._at(x)]
        if any(block.is_matrix_free for block in blocks):
            return BlockJacobian(blocks, is_diagonal=False)
        return stack_jacobians([block.matrix for block in blocks], None)

    def hessian(self, x: Array, multipliers: Array, *, is_rough: bool = False) -> Hessian:
        first, second = (
            layer.hessian(own, multipliers[rows], is_rough=is_rough)
            for (layer, own), rows in zip(self._at(x), self.row_spans, strict=True)
        )
        return first + second

    def describe(self, *, by_secant: bool) -> dict[str, str]:
        own, of_base = (layer.describe(by_secant=by_secant) for layer in self._factors)
        return own | {f"{name} of the base": source for name, source in of_base.items()}

    def row_name(self, row: int) -> str:
        own, of_base = self._factors
        return (
            own.row_name(row)
            if row < own.rows
            else f"{of_base.row_name(row - own.rows)} of the base"
        )

    def variable_name(self, index: int) -> str:
        return self._factors[1].variable_name(index)
