"""Linear equalities with bounds."""

import math
from collections.abc import Sequence
from typing import Any, Self

import numpy as np
import scipy.sparse as sp

from implicit_manifolds.common.arrays import Array
from implicit_manifolds.common.naming import published
from implicit_manifolds.common.validation import (
    finite_array,
    number_in,
    read_shape,
    real_array,
    real_matrix,
    require_real,
)
from implicit_manifolds.errors import InputError
from implicit_manifolds.linalg.factorization import Factorization, ScaledJacobian
from implicit_manifolds.manifold.implicit import ImplicitManifold


@published()
class AffineManifold(ImplicitManifold):
    """The set A x = b within `bounds`. A is factorised once wherever no bound interferes.

    Args:
        matrix: A, dense or scipy.sparse, with a column for each entry of the flattened point.
        rhs: b, a number or an entry for each row.
        shape: The shape of a point. The default is a vector.
        **options: `bounds`, and the tolerances and limits of ImplicitManifold.

    Raises:
        InputError: If A or b is not finite, if their sizes disagree, or if `d` is given.
    """

    _factorized: Any = None

    def __init__(
        self, matrix: Any, rhs: Any, *, shape: int | Sequence[int] | None = None, **options: Any
    ) -> None:
        matrix = matrix if sp.issparse(matrix) else np.atleast_2d(real_array(matrix, "matrix"))
        point_shape = read_shape(matrix.shape[-1] if shape is None else shape)
        self.matrix = real_matrix(matrix, "matrix", matrix.shape[:1], point_shape)
        finite_array(self.matrix.data if sp.issparse(self.matrix) else self.matrix, "matrix")
        self.rhs = finite_array(rhs, "rhs").ravel()
        if self.rhs.size not in (1, matrix.shape[0]):
            raise InputError(
                f"rhs has {self.rhs.size} entries, but matrix has {matrix.shape[0]} rows."
            )
        if options.get("d") is not None:
            raise InputError("AffineManifold takes no d. Use ImplicitManifold for inequalities.")
        require_real(options, "AffineManifold")
        self._free: Factorization | None = None
        super().__init__(point_shape, c_jacobian=self.matrix, **options)

    @classmethod
    def simplex(cls, shape: int | Sequence[int], total: float = 1.0, **options: Any) -> Self:
        """Return the set x ≥ 0, Σ x = total.

        Args:
            shape: The shape of a point.
            total: The sum of its entries, which must be positive.
            **options: Those of the class, such as `metric`, but not `bounds`.
        """
        ones = np.ones((1, math.prod(read_shape(shape))))
        return cls(ones, number_in(total, "total", 0), shape=shape, bounds=(0, None), **options)

    def c(self, point: Any, *others: Any) -> Any:
        """Return A x - b."""
        return self.matrix @ point.ravel() - self.rhs

    def variable_sizes(self, point: Array) -> Array:
        """Return ones. Sizes that followed the point would rescale A at every step."""
        return np.ones_like(point)

    def factorize(self, matrix: ScaledJacobian) -> Factorization:
        """Reuse the factors of A Aᵀ, unless a bound has slowed a variable of this `matrix`."""
        speed = matrix.speed[: matrix.variables]
        if not np.array_equal(speed, np.minimum(self._definition.bounds.width, 1.0)):
            return super().factorize(matrix)
        # Each run takes its own copy of the matrix, which may have been changed since the last.
        free = self._free
        is_known = self._factorized is matrix.jacobian
        if free is None or not is_known or free.matrix.speed.size != matrix.speed.size:
            # Any damping that phase 1 asks for is dropped: an exact linear step needs none.
            undamped = np.r_[speed, 0 * matrix.slack_speed]
            free = super().factorize(
                ScaledJacobian(matrix.jacobian, undamped, matrix.rank_tolerance)
            )
            self._free, self._factorized = free, matrix.jacobian
        return free

    def __getstate__(self) -> dict[str, Any]:
        return super().__getstate__() | {"_free": None, "_factorized": None}
