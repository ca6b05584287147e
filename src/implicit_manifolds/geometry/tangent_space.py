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
    def retract(self, frame: "TangentSpace", step: Array) -> Array | None:
        """Return a feasible point near `frame.trial_point(step)`, or None for a shorter step.

        The point may have the user's shape, or be flat.
        """


#: The kinds that return only flat, feasible points. Those of users are checked, subclasses too.
CHECKED_RETRACTIONS: set[type] = set()


@published("extend", "Frame")
class TangentSpace:
    """The tangent space at the point of an `iterate`, or at each of its points if it has many.

    A vector has an entry for each of the `curves`: one for each variable, and then one for each
    row if the curves include slacks. Call it with NumPy's floating-point warnings off.

    Attributes:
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
    def of_manifold(cls, here: Iterate) -> "TangentSpace":
        """Return it in the manifold's own metric, in which each curve has unit speed."""
        constraints = here.constraints
        has_slacks = constraints.limits.has_inequalities
        box, w = (constraints.box, here.w) if has_slacks else (constraints.bounds, here.x)
        return cls(here, UnitCurves(box, w) if box.has_curves else Lines(w, box.free_speed))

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
        """Return the Riemannian gradient P (a ∇f). That of the last ∇f is remembered."""
        key = euclidean_gradient.tobytes()
        if self._gradient is None or self._gradient[0] != key:
            here = self.iterate.with_cost(math.nan, euclidean_gradient)
            self._gradient = key, self.project_gradient(here)
        return self._gradient[1]

    def project_gradient(self, here: Iterate) -> "ProjectedGradient":
        """Return the same for the gradient of `here`, which is this point with a cost."""
        force = here.base_point.gradient(here.gradient)
        vector, coefficients = self.factorization.split(self.scaled(force))
        return ProjectedGradient(self, here.with_multipliers(-coefficients), vector)

    def multipliers(self, euclidean_gradient: Array) -> Array:
        """Return λ = -(A Aᵀ)⁻¹ A (a ∇f), which leave the least of r = ∇f + Jᵀλ along the curves."""
        return self.gradient(euclidean_gradient).iterate.multipliers

    def curvature(self, multipliers: Array, vector: Array) -> Array:
        """Return Σ λᵢ ∇²gᵢ(x) dx, for the dx of a tangent vector."""
        if self._curvature is None or self._curvature[0] is not multipliers:
            self._curvature = multipliers, self.iterate.row_hessian(multipliers)
        return self._curvature[1](self.embed(vector))

    def hessian(self, here: Iterate, product: Array, vector: Array) -> Array:
        """Return a W dx + k r v, of which the projection is the Riemannian Hessian's product.

        `product` is W dx, for the Hessian W of the Lagrangian. `here` is this point with the
        residual r = ∇f + Jᵀλ, and k is the curvature of the curves. The base adds its own terms.
        """
        if isinstance(self.curves, Lines) and here.problem.base.is_euclidean:
            return self.scaled(product)  # k = 0, so r need not be formed
        return here.base_point.hessian(
            here.residual, self.along_curves(here, product, vector), vector
        )

    def riemannian_hessian(
        self, gradient: "ProjectedGradient", product: Array, vector: Array
    ) -> Array:
        """Return the Riemannian Hessian's product, given the Lagrangian's `product` W dx."""
        return self.project(self.hessian(gradient.iterate, product, vector))

    def along_curves(self, here: Iterate, product: Array, vector: Array) -> Array:
        """Return `hessian` without the base's terms, also for many vectors in rows."""
        result = self.scaled(product)
        if (bend := self.bend(here)).size:
            result[..., self.curves.bounded] += bend * vector[..., self.curves.bounded]
        return result

    def bend(self, here: Iterate) -> Array:
        """Return k r on the bounded entries."""
        if self._bend is None or self._bend[0] is not here:
            self._bend = here, self.curves.bend(here.residual)
        return self._bend[1]

    # Steps

    @property
    def point(self) -> Any:
        """The point, in the user's shape."""
        return self.iterate.constraints.form.shaped(self.iterate.x)

    def trial_point(self, step: Array) -> Any:
        """Return where a step leads before any correction: inside the bounds, but off the rows."""
        return self.iterate.constraints.form.shaped(self._move(step))

    def end_of(self, step: Array) -> Array:
        """Return that point flat."""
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
        """Without curves for the slacks, each row is measured from its nearest allowed value."""
        if w.shape[-1] > self._variables:
            return values - w[..., self._variables :]
        limits = self.iterate.constraints.limits
        return values - (limits.clip(values) if limits.has_inequalities else limits.lower)

    def scaled(self, force: Array) -> Array:
        """Return a force on x as one on the curves' coordinates, in a new array."""
        speed, n = self.curves.speed, self._variables
        if speed.size == n:
            return speed * force
        scaled = np.zeros((*force.shape[:-1], speed.size))
        np.multiply(speed[:n], force, out=scaled[..., :n])
        return scaled


class ProjectedGradient(NamedTuple):
    """A tangent `vector`, and the `iterate` with the least-squares multipliers that leave it."""

    space: TangentSpace
    iterate: Iterate
    vector: Array
