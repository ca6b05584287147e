"""The rows to first order at one point, as the user typed them."""

import numpy as np

from implicit_manifolds.common.arrays import Array, Mask, all_finite, ones
from implicit_manifolds.common.caching import cached_property
from implicit_manifolds.linalg.jacobian import Jacobian
from implicit_manifolds.problem.base import Base
from implicit_manifolds.problem.tangent_jacobian import TangentJacobian


class Linearization:
    """A Jacobian at x, and the lengths of its rows if each variable moves by its `variable_scale`.

    The error of an entry is at most `accuracy` times the length of its row.
    """

    def __init__(
        self, jacobian: Jacobian, base: Base, x: Array, variable_scale: Array, accuracy: float
    ) -> None:
        self.jacobian, self.x, self.variable_scale = jacobian, x, variable_scale
        self.base, self.accuracy = base.under_rows, accuracy
        #: The Jacobian along the base, of which steps and corrections are made.
        self.tangent_jacobian = jacobian
        if not self.base.is_euclidean:
            self.tangent_jacobian = TangentJacobian(jacobian, self.base.at(x), accuracy)

    def without(self, is_dropped: Mask) -> "Linearization":
        """Return the linearisation with zeros in the dropped rows."""
        jacobian = self.jacobian.scaled_rows(np.where(is_dropped, 0.0, 1.0))
        return Linearization(jacobian, self.base, self.x, self.variable_scale, self.accuracy)

    @cached_property
    def lengths(self) -> list[Array]:
        """The lengths of the rows of J, and of J diag(x)."""
        return self.jacobian.row_lengths(ones(self.x.size), self.x)

    @cached_property
    def row_scale(self) -> Array:
        """The lengths of the rows of J diag(variable_scale), along the base."""
        lengths = self.jacobian.row_lengths(self.variable_scale)[0]
        if self.tangent_jacobian is self.jacobian or not all_finite(lengths):
            return lengths
        return self.tangent_jacobian.row_lengths(self.variable_scale)[0]
