"""The interface of every source of derivatives."""

from abc import ABC, abstractmethod
from collections.abc import Sequence

from implicit_manifolds.common.arrays import Array, Matrix, Sparse
from implicit_manifolds.derivatives.calls import Calls
from implicit_manifolds.derivatives.difference_gradient import DifferenceGradient
from implicit_manifolds.linalg.hessian import Hessian
from implicit_manifolds.linalg.jacobian import Jacobian
from implicit_manifolds.linalg.product_rows import ProductRows
from implicit_manifolds.recorder import Graph


class SourceError(Exception):
    """The derivatives must come from the next source. The message says why."""

    def __init__(self, reason: str, *, suits_autograd: bool = False) -> None:
        super().__init__(reason)
        self.suits_autograd = suits_autograd


class RoutineError(SourceError, ArithmeticError):
    """A routine inside the function has failed at this point. The source may work at others."""


class Source(ABC):
    """Derivatives of one function g, and what it knows of g. Any method may raise SourceError.

    A derivative that `is_rough` may be good to only half the digits, for half the calls.
    """

    #: What `result.derivatives` calls it.
    name: str
    is_automatic = is_by_differences = False
    #: Whether a Jacobian takes many calls of g, or runs a routine in it again.
    is_expensive = False
    has_hessian = True
    #: About how many microseconds one pass of a Hessian product takes; 0 if unknown or slight.
    product_work = 0.0
    #: The constant sparse matrices in g, where a Hessian is known only by its products.
    sparse_matrices: Sequence[Sparse] = ()
    #: Whether `operator` gives products. None until the first Jacobian shows what is cheaper.
    is_matrix_free: bool | None = False
    #: The steps and the noise of a cost that is differenced; None for any other source.
    difference_gradient: DifferenceGradient | None = None

    #: Whether `value` can replace calls of g.
    gives_values = False
    #: Whether a plain call has contradicted a value that it gave.
    had_stale_values = False
    #: How far the tolerances of SciPy's routines let each value be off.
    routine_noise: Array | None = None

    #: Whether g is known to have an operation whose slope jumps, such as abs, max or a table.
    has_kinks = False
    #: Whether g is known to have an abs, a maximum, a root or eigenvalues.
    may_have_cusps = False
    has_eigenvalues = False

    def __init__(self, calls: Calls) -> None:
        self._calls, self._setting = calls, calls.setting

    @abstractmethod
    def jacobian(self, x: Array, *, is_rough: bool = False) -> Matrix:
        """Return ∇g(x)ᵀ as a dense or sparse matrix."""

    def operator(self, x: Array, *, is_rough: bool, has_limits: bool) -> Matrix | Jacobian:
        """Return the Jacobian, which is left matrix-free where forming it would cost more.

        `has_limits` tells whether the problem has any bound or inequality.
        """
        return self.jacobian(x, is_rough=is_rough)

    @abstractmethod
    def hessian(self, x: Array, weights: Array) -> Hessian | None:
        """Return Σ wᵢ ∇²gᵢ(x), or None to leave that to differences of the Jacobian."""

    def product_rows(self, x: Array) -> ProductRows | None:
        """Return g as a linear function of products of matrices, if it is known to be one at x."""
        return None

    def partial_hessian(self, x: Array) -> Hessian | None:
        """Return a cost's Hessian less the curvature of its routines, if that is unknown."""
        return None

    @abstractmethod
    def is_affine_at(self, x: Array) -> bool:
        """Say whether g was declared linear, or has behaved so up to x."""

    def value(self, x: Array) -> Array | None:
        """Return g(x) without a call, or None where a call is quicker or is needed."""
        return None

    def check_value(self, x: Array) -> None:  # noqa: B027
        """Compare its values with a plain call, and set `had_stale_values` if they differ."""

    def verify(
        self, x: Array, weights: Array, claimed: Array, scale: float, residual: Array | None
    ) -> bool:
        """Compare `claimed`, its gradient of `weights @ g` at x, with plain calls nearby.

        Args:
            x: The point.
            weights: A weight for each row of g.
            claimed: The gradient that the run has used.
            scale: The size of a slope that matters, per unit of the variables' sizes.
            residual: The Lagrangian's gradient. With it, a slope on the wrong side of a kink
                counts as wrong.

        Returns:
            False if a derivative was wrong, and this source has mended it.
        """
        return True

    @property
    def row_noise(self) -> Array | None:
        """The standard deviation of each row's rough error, if any is known beyond rounding."""
        return None

    @property
    def global_graph(self) -> Graph | None:
        """A graph of g that holds at every point, if there is one and a call has no effects."""
        return None

    def may_be_on_cusp(self, x: Array) -> bool:
        return self.may_have_cusps
