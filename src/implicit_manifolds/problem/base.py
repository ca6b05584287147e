"""The manifold on which a problem's rows are imposed: flat space, or one with curved factors.

A curved factor is anything with Pymanopt's interface. It has a span of the flat variables, which
holds the numbers of its points and, in vectors, those of its tangent vectors. Outside those spans
every map here is the identity, so it also applies to vectors with entries for slacks.
"""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from implicit_manifolds.common.arrays import Array, Mask, norm
from implicit_manifolds.common.caching import cached_property
from implicit_manifolds.common.sampling import seeded_globally
from implicit_manifolds.variables.nested import NestedForm

# A unit vector whose numbers are smaller than this shows a metric that is stretched.
_STRETCHED = 1e-2


@dataclass(frozen=True)
class CurvedFactor:
    manifold: Any
    form: NestedForm
    span: slice
    #: From a point and a tangent vector to the velocity of the point's arrays.
    velocity: Callable[[Any, Any], Any]

    def shifted(self, offset: int) -> "CurvedFactor":
        span = slice(self.span.start + offset, self.span.stop + offset)
        return replace(self, span=span)


@dataclass(frozen=True)
class Base:
    """A product of `factors` and of flat space, with `size` variables in all."""

    factors: Sequence[CurvedFactor] = ()
    size: int = 0
    #: Whether the cost's gradient is Riemannian already, and has the layout of a tangent vector.
    takes_riemannian_gradients: bool = False
    #: Whether any row depends on the variables of a curved factor.
    bears_rows: bool = False

    @cached_property
    def is_curved(self) -> bool:
        return bool(self.factors)

    @cached_property
    def mask(self) -> Mask:
        """The variables that belong to a curved factor."""
        mask = np.zeros(self.size, bool)
        for factor in self.factors:
            mask[factor.span] = True
        return mask

    @cached_property
    def lost_dimensions(self) -> int:
        """How many more numbers its points have than it has dimensions."""
        return sum(factor.form.size - int(factor.manifold.dim) for factor in self.factors)

    @property
    def converts_hessians(self) -> bool:
        """A point of several arrays, as on FixedRankEmbedded, has no ambient vector like it."""
        is_plain = all(factor.manifold.point_layout == 1 for factor in self.factors)
        return is_plain and not self.takes_riemannian_gradients


FLAT = Base()


class TangentSpace:
    """The base's tangent space at x."""

    def __init__(self, base: Base, x: Array) -> None:
        self._base, self._x = base, x
        self._parts = [(factor, factor.form.viewed(x[factor.span])) for factor in base.factors]

    def inner(self, vector_a: Array, vector_b: Array) -> float:
        total, start = 0.0, 0
        for factor, point in self._parts:
            span, tangent = factor.span, factor.form.tangent
            own = factor.manifold.inner_product(
                point, tangent(vector_a[span]), tangent(vector_b[span])
            )
            total += own.real + vector_a[start : span.start].dot(vector_b[start : span.start])
            start = span.stop
        return float(total + vector_a[start:].dot(vector_b[start:]))

    def gradient(self, force: Array) -> Array:
        """Turn the cost's gradient, or the Lagrangian's, into the Riemannian one."""
        return force if self._base.takes_riemannian_gradients else self.adjoint(force)

    def adjoint(self, force: Array) -> Array:
        """Return the Riemannian gradient of `force @ x`. This is the adjoint of `embed`."""
        return self._tangents(
            force,
            lambda f, at, own: f.manifold.euclidean_to_riemannian_gradient(at, f.form.viewed(own)),
        )

    def embed(self, vector: Array) -> Array:
        """Return the velocity of the point's numbers along a tangent vector."""
        return self._ambients(vector, lambda f, at, own: f.velocity(at, f.form.tangent(own)))

    def project(self, vector: Array) -> Array:
        """Remove the rounding that has carried a tangent vector off the tangent space."""
        return self._tangents(vector, _to_tangent_space)

    def nearest_tangent(self, move: Array) -> Array:
        """Return the tangent vector that moves the point's numbers most nearly by `move`."""
        return self._tangents(
            move, lambda f, at, own: f.manifold.projection(at, f.form.viewed(own))
        )

    def hessian(self, force: Array, product: Array, vector: Array) -> Array:
        """Turn a Euclidean gradient and Hessian product into the Riemannian Hessian's product."""

        def convert(factor: CurvedFactor, point: Any, own: Array) -> Any:
            form, span = factor.form, factor.span
            if factor.manifold.point_layout != 1:
                raise NotImplementedError(
                    f"'{factor.manifold}' cannot convert a Euclidean Hessian. Use LFPSQP or an "
                    "optimizer of first order, such as ConjugateGradient."
                )
            return factor.manifold.euclidean_to_riemannian_hessian(
                point, form.viewed(force[span]), form.viewed(own), form.tangent(vector[span])
            )

        return self._tangents(product, convert)

    def transported(self, origin: Array, vector: Array) -> Array:
        """Bring here a tangent vector from a point close by."""

        def transport(factor: CurvedFactor, point: Any, own: Array) -> Any:
            there = factor.form.viewed(origin[factor.span])
            try:
                return factor.manifold.transport(there, point, factor.form.tangent(own))
            except NotImplementedError:
                return _to_tangent_space(factor, point, own)

        return self._tangents(vector, transport)

    def retract(self, step: Array, moved: Array) -> Array:
        """Return `moved` with each curved factor at the end of its step, or NaN if that fails."""
        moved = moved.copy()
        for factor, point in self._parts:
            form, span = factor.form, factor.span
            try:
                moved[span] = form.pack(factor.manifold.retraction(point, form.tangent(step[span])))
            except np.linalg.LinAlgError:
                moved[span] = np.nan
        return moved

    def random_vector(self, rng: np.random.Generator, vector: Array) -> Array:
        """Return `vector` with a random part on each curved factor, with entries of about one."""
        with seeded_globally(rng):
            return self._tangents(
                vector,
                lambda f, at, _: f.manifold.random_tangent_vector(at) * math.sqrt(f.manifold.dim),
            )

    def slope(self, gradient: Array) -> float:
        """Return the largest norm of a factor's gradient, or the factor's own `stationarity`."""
        slopes = [
            getattr(f.manifold, "stationarity", f.manifold.norm)(
                at, f.form.tangent(gradient[f.span])
            )
            for f, at in self._parts
        ]
        return float(np.max(np.real(slopes)))

    def plateau_direction(self, gradient: Array) -> Array | None:
        """Return unit steepest descent on the factors where only the metric makes a slope small.

        Near the edge of the positive numbers, or of the definite matrices, every gradient is small.
        """
        direction = np.zeros_like(gradient)
        for factor, point in self._parts:
            own = gradient[factor.span]
            length = float(np.real(factor.manifold.norm(point, factor.form.tangent(own))))
            if norm(own) < _STRETCHED * length:
                direction[factor.span] = own / -length
        return direction if direction.any() else None

    def _tangents(self, vector: Array, convert: Callable[[CurvedFactor, Any, Array], Any]) -> Array:
        found = [f.form.pack_tangent(convert(f, at, vector[f.span])) for f, at in self._parts]
        return self._with(vector, found)

    def _ambients(self, vector: Array, convert: Callable[[CurvedFactor, Any, Array], Any]) -> Array:
        found = [f.form.pack(convert(f, at, vector[f.span])) for f, at in self._parts]
        return self._with(vector, found)

    def _with(self, vector: Array, parts: list[Array]) -> Array:
        if parts[0].size == vector.size:
            return parts[0]
        result = vector.copy()
        for (factor, _), part in zip(self._parts, parts, strict=True):
            result[factor.span] = part
        return result


def _to_tangent_space(factor: CurvedFactor, point: Any, numbers: Array) -> Any:
    vector = factor.form.tangent(numbers)
    try:
        return factor.manifold.to_tangent_space(point, vector)
    except NotImplementedError:
        return vector
