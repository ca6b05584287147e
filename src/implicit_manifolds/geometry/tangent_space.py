"""The tangent space of the set (Silmore and Swan, sections 3.2 and 4.1).

With a = dw/dt the speed along the curves, A = [J, -I] diag(a) is the Jacobian of g(x) - s in t. The
tangent space is the null space of A within that of the base. Pymanopt's methods, the solver,
geodesics and the sampler all work on it.
"""

import math
from typing import Any, NamedTuple, Protocol, runtime_checkable

import numpy as np

from implicit_manifolds.common.arrays import Array
from implicit_manifolds.common.caching import cached_property
from implicit_manifolds.common.naming import published
from implicit_manifolds.geometry.curves import Curves, Lines, UnitCurves
from implicit_manifolds.linalg.factorization import Factorization
from implicit_manifolds.linalg.hessian import Hessian
from implicit_manifolds.problem.iterate import Iterate


@published("extend")
@runtime_checkable
class Retraction(Protocol):
    """A way back onto the set after a tangent step, for `ImplicitManifold(retraction=...)`.

    A retraction R at x must agree with the step to first order: R(v) = x + v + o(|v|).
    """

    def retract(self, frame: "TangentSpace", step: Array) -> Array | None:
        """Return a feasible point near `frame.trial_point(step)`.

        Args:
            frame: The tangent space at the step's start, `frame.point`.
            step: A tangent vector, in the frame's flat coordinates.

        Returns:
            The point, in the user's shape or flat. None asks for a shorter step, and so does a
            point that is not feasible.
        """


#: The classes whose results are known to be flat and feasible. Any other, even a subclass, has its
#: results checked.
CHECKED_RETRACTIONS: set[type] = set()


@published("extend", "Frame")
class TangentSpace:
    """The tangent space at the point of an `iterate`, or at each of its points if it has many.

    It is the null space of A = [J, -I] diag(a), where a is the speed of the `curves` that keep the
    variables and the slacks within their limits. A vector has an entry for each curve: one for each
    variable, and then one for each row if the curves include slacks. Call it with NumPy's
    floating-point warnings off.

    A retraction receives one as its `frame`. Only `point` and `trial_point` are public.

    Attributes:
        point: The point, in the user's shape.
        is_exact: True in the manifold's own metric. In LFPSQP's, a retraction may return any
            feasible point that is close enough to keep Newton's method fast.
    """

    def __init__(
        self,
        iterate: Iterate,
        curves: Curves,
        factorization: Factorization | None = None,
        *,
        is_exact: bool = True,
    ) -> None:
        self.iterate, self.curves, self.is_exact = iterate, curves, is_exact
        self.factorization = factorization or iterate.factorize(curves.speed)
        self._variables = iterate.constraints.variables
        self._gradient: tuple[bytes, ProjectedGradient] | None = None
        self._curvature: tuple[Array, Hessian] | None = None
        self._bend: tuple[Iterate, Array] | None = None

    @classmethod
    def of_manifold(cls, iterate: Iterate) -> "TangentSpace":
        """Return the tangent space in the manifold's own metric, where curves have unit speed."""
        constraints = iterate.constraints
        has_slacks = constraints.limits.has_inequalities
        box, w = (constraints.box, iterate.w) if has_slacks else (constraints.bounds, iterate.x)
        return cls(iterate, UnitCurves(box, w) if box.has_curves else Lines(w, box.free_speed))

    # Vectors

    def inner(self, vector_a: Array, vector_b: Array) -> float:
        return self.iterate.base_point.inner(vector_a, vector_b)

    def project(self, vector: Array) -> Array:
        """Return P v = v - Aᵀ (A Aᵀ)⁻¹ A v, the tangent part of a vector."""
        return self.factorization.split(self.iterate.base_point.project(vector))[0]

    def project_roughly(self, vector: Array) -> Array:
        """Return P v without refinement, for an iteration that projects again and again."""
        return self.factorization.project(self.iterate.base_point.project(vector))

    def embed(self, vector: Array) -> Array:
        """Return dx = a v, the velocity of the point along a tangent vector."""
        n = self._variables
        return self.iterate.base_point.embed(self.curves.speed[:n] * vector[..., :n])

    # A cost's derivatives

    def gradient(self, euclidean_gradient: Array) -> "ProjectedGradient":
        """Return the Riemannian gradient P (a ∇f). The result for the last ∇f is cached."""
        key = euclidean_gradient.tobytes()
        if self._gradient is None or self._gradient[0] != key:
            iterate = self.iterate.with_cost(math.nan, euclidean_gradient)
            self._gradient = key, self.project_gradient(iterate)
        return self._gradient[1]

    def project_gradient(self, iterate: Iterate) -> "ProjectedGradient":
        """Return P (a ∇f) and its multipliers, for `iterate`, which is this point with a cost."""
        force = iterate.base_point.gradient(iterate.gradient)
        vector, coefficients = self.factorization.split(self.scaled(force))
        return ProjectedGradient(self, iterate.with_multipliers(-coefficients), vector)

    def multipliers(self, euclidean_gradient: Array) -> Array:
        """Return λ = -(A Aᵀ)⁻¹ A (a ∇f), which minimises |a r| for r = ∇f + Jᵀλ."""
        return self.gradient(euclidean_gradient).iterate.multipliers

    def curvature(self, multipliers: Array, vector: Array) -> Array:
        """Return Σ λᵢ ∇²gᵢ(x) dx, for the dx of a tangent vector."""
        if self._curvature is None or self._curvature[0] is not multipliers:
            self._curvature = multipliers, self.iterate.row_hessian(multipliers)
        return self._curvature[1](self.embed(vector))

    def hessian(self, iterate: Iterate, product: Array, vector: Array) -> Array:
        """Return a W dx + k r v, of which the projection is the Riemannian Hessian's product.

        `product` is W dx, for the Hessian W of the Lagrangian. `iterate` is this point with the
        residual r = ∇f + Jᵀλ, and k is the curvature of the curves. The base adds its own terms.
        """
        if isinstance(self.curves, Lines) and iterate.problem.base.is_euclidean:
            return self.scaled(product)  # k = 0, so r need not be formed
        on_curves = self.along_curves(iterate, product, vector)
        return iterate.base_point.hessian(iterate.residual, on_curves, vector)

    def riemannian_hessian(
        self, gradient: "ProjectedGradient", product: Array, vector: Array
    ) -> Array:
        """Return the Riemannian Hessian's product, given the Lagrangian's `product` W dx."""
        return self.project(self.hessian(gradient.iterate, product, vector))

    def along_curves(self, iterate: Iterate, product: Array, vector: Array) -> Array:
        """Return a W dx + k r v without the base's terms, for one vector or for one in each row."""
        result = self.scaled(product)
        if (bend := self.bend(iterate)).size:
            result[..., self.curves.bounded] += bend * vector[..., self.curves.bounded]
        return result

    def bend(self, iterate: Iterate) -> Array:
        """Return k r on the bounded entries."""
        if self._bend is None or self._bend[0] is not iterate:
            self._bend = iterate, self.curves.bend(iterate.residual)
        return self._bend[1]

    # Steps

    @property
    def point(self) -> Any:
        """The point, in the user's shape."""
        return self.iterate.constraints.form.shaped(self.iterate.x)

    def trial_point(self, step: Array) -> Any:
        """Return where a step leads before any correction: inside the bounds, but off the rows.

        To first order that is x + a · step. It is exactly so without bounds or a curved base.

        Args:
            step: A tangent vector, in the flat coordinates in which `retract` receives it.

        Returns:
            A new point, in the user's shape.
        """
        return self.iterate.constraints.form.shaped(self._move(step))

    def end_of(self, step: Array) -> Array:
        """Return the flat x at the end of a step, before any correction."""
        return self._move(step)[: self._variables]

    @cached_property
    def miss(self) -> Array:
        """g(x) - s at the point itself."""
        return self._miss(self.iterate.values, self.curves.w)

    def miss_after(self, step: Array) -> tuple[Array, Array]:
        """Return x and g(x) - s at the end of a step, before any correction."""
        w = self._move(step)
        x = w if w.shape[-1] == self._variables else w[..., : self._variables]
        return x, self._miss(self.iterate.values_at(x), w)

    def retract(self, step: Array, retraction: Retraction) -> Array | None:
        """Return the flat point to which a retraction takes a step, if that is feasible."""
        point = retraction.retract(self, step)
        if point is None or type(retraction) in CHECKED_RETRACTIONS:
            return point
        return self.iterate.if_feasible(point)

    def _move(self, step: Array) -> Array:
        return self.iterate.base_point.retract(step, self.curves.move(step))

    def _miss(self, values: Array, w: Array) -> Array:
        """Return g(x) - s. If w has no slacks, s is each row's nearest allowed value."""
        if w.shape[-1] > self._variables:
            return values - w[..., self._variables :]
        limits = self.iterate.constraints.limits
        return values - (limits.clip(values) if limits.has_inequalities else limits.lower)

    def scaled(self, force: Array) -> Array:
        """Return a · force, which is a force on x in the curves' coordinates, as a new array."""
        speed, n = self.curves.speed, self._variables
        if speed.size == n:
            return speed * force
        scaled = np.zeros((*force.shape[:-1], speed.size))
        np.multiply(speed[:n], force, out=scaled[..., :n])
        return scaled


class ProjectedGradient(NamedTuple):
    """A Riemannian gradient `vector`, its `space`, and the `iterate` with its multipliers."""

    space: TangentSpace
    iterate: Iterate
    vector: Array
