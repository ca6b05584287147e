"""The manifold on which a problem's rows are imposed: Euclidean space, times any curved factors.

A curved factor is anything with Pymanopt's interface. It has a span of the flat variables, which
holds the numbers of its points and, in vectors, those of its tangent vectors. Outside those spans
every map here is the identity. So the Euclidean base, which has no such factor, answers the same
calls, and vectors may have further entries for slacks.
"""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from implicit_manifolds.common.arrays import Array, norm
from implicit_manifolds.common.caching import cached_property
from implicit_manifolds.common.sampling import seeded_globally
from implicit_manifolds.problem.form import Form

# The metric is stretched if a unit tangent vector has a Euclidean norm below this.
_STRETCHED = 1e-2


@dataclass(frozen=True)
class CurvedFactor:
    """A Pymanopt manifold, whose points and tangent vectors have forms of the same size."""

    manifold: Any
    dimension: int
    point_form: Form
    tangent_form: Form
    span: slice
    #: From a point and a tangent vector to the velocity of the point's arrays.
    velocity: Callable[[Any, Any], Any]
    #: Whether any row depends on its variables.
    is_constrained: bool = False

    def shifted(self, offset: int) -> "CurvedFactor":
        return replace(self, span=slice(self.span.start + offset, self.span.stop + offset))

    def ambient(self, flat: Array) -> Any:
        """Return this factor's part of a flat vector, in the form of a point."""
        return self.point_form.viewed(flat[self.span])

    def tangent(self, flat: Array) -> Any:
        """Return this factor's part of a flat vector, in the form of a tangent vector."""
        return self.tangent_form.viewed(flat[self.span])


@dataclass(frozen=True)
class Base:
    """The product of the curved `factors` and of Euclidean space in all other variables."""

    factors: Sequence[CurvedFactor] = ()
    #: Whether the cost's gradient is Riemannian already, and has the layout of a tangent vector.
    takes_riemannian_gradients: bool = False

    def at(self, x: Array) -> "BasePoint":
        return BasePoint(self, x) if self.factors else self._euclidean_point

    @cached_property
    def _euclidean_point(self) -> "BasePoint":
        """One object for all points, since Euclidean space is the same everywhere."""
        return BasePoint(self, np.empty(0))

    @cached_property
    def is_euclidean(self) -> bool:
        return not self.factors

    @cached_property
    def under_rows(self) -> "Base":
        """The base as the rows see it: without the factors that none of them depends on."""
        return replace(self, factors=[factor for factor in self.factors if factor.is_constrained])

    @property
    def lost_dimensions(self) -> int:
        """The number of entries of a point, less the dimension of the base."""
        return sum(factor.point_form.size - factor.dimension for factor in self.factors)

    @property
    def converts_hessians(self) -> bool:
        """Whether a Euclidean Hessian can be turned into the Riemannian one.

        That needs Euclidean gradients, and points of one array, unlike those of FixedRankEmbedded.
        """
        is_plain = all(factor.manifold.point_layout == 1 for factor in self.factors)
        return is_plain and not self.takes_riemannian_gradients

    def constrained(self) -> "Base":
        """Return the base under rows that may depend on all variables."""
        return replace(self, factors=[replace(f, is_constrained=True) for f in self.factors])

    def filled(self, vector: Array, value: Array | float) -> Array:
        """Return `vector` with its entries on the curved factors taken from `value`."""
        for factor in self.factors:
            vector = vector.copy()
            vector[factor.span] = value[factor.span] if isinstance(value, np.ndarray) else value
        return vector

    def curved_part(self, vector: Array) -> Array:
        """Return the entries of a vector that belong to curved factors."""
        return np.concatenate([vector[:0], *(vector[factor.span] for factor in self.factors)])


EUCLIDEAN = Base()


class BasePoint:
    """The base's geometry at x."""

    def __init__(self, base: Base, x: Array) -> None:
        self._base, self._x = base, x
        self._factor_points = [(factor, factor.ambient(x)) for factor in base.factors]

    def inner(self, vector_a: Array, vector_b: Array) -> float:
        """Return ⟨a, b⟩: the factors' own inner products, plus the Euclidean one of the rest."""
        total, start = 0.0, 0
        for factor, point in self._factor_points:
            tangents = factor.tangent(vector_a), factor.tangent(vector_b)
            total += factor.manifold.inner_product(point, *tangents).real
            total += vector_a[start : factor.span.start].dot(vector_b[start : factor.span.start])
            start = factor.span.stop
        return float(total + vector_a[start:].dot(vector_b[start:]))

    def gradient(self, force: Array) -> Array:
        """Turn the cost's gradient, or the Lagrangian's, into the Riemannian one."""
        is_riemannian = self._base.takes_riemannian_gradients or not self._factor_points
        return force if is_riemannian else self.adjoint(force)

    def adjoint(self, force: Array) -> Array:
        """Return the Riemannian gradient of `force @ x`. This is the adjoint of `embed`."""
        return self._map_to_tangents(
            force,
            lambda f, point: f.manifold.euclidean_to_riemannian_gradient(point, f.ambient(force)),
        )

    def embed(self, vector: Array) -> Array:
        """Return the velocity of the point's numbers along a tangent vector."""
        return self._map_to_points(vector, lambda f, point: f.velocity(point, f.tangent(vector)))

    def project(self, vector: Array) -> Array:
        """Remove the rounding that has carried a tangent vector off the tangent space."""
        return self._map_to_tangents(vector, lambda f, point: _to_tangent_space(f, point, vector))

    def nearest_tangent(self, move: Array) -> Array:
        """Return the tangent vector that moves the point's numbers most nearly by `move`."""
        return self._map_to_tangents(
            move, lambda f, point: f.manifold.projection(point, f.ambient(move))
        )

    def hessian(self, force: Array, product: Array, vector: Array) -> Array:
        """Turn a Euclidean gradient and Hessian product into the Riemannian Hessian's product."""

        def convert(factor: CurvedFactor, point: Any) -> Any:
            if factor.manifold.point_layout != 1:
                raise NotImplementedError(
                    f"'{factor.manifold}' cannot convert a Euclidean Hessian. Use LFPSQP or an "
                    "optimizer of first order, such as ConjugateGradient."
                )
            return factor.manifold.euclidean_to_riemannian_hessian(
                point, factor.ambient(force), factor.ambient(product), factor.tangent(vector)
            )

        return self._map_to_tangents(product, convert)

    def transported(self, origin: Array, vector: Array) -> Array:
        """Transport a tangent vector from the nearby point `origin` to x."""

        def transport(factor: CurvedFactor, point: Any) -> Any:
            try:
                return factor.manifold.transport(
                    factor.ambient(origin), point, factor.tangent(vector)
                )
            except NotImplementedError:
                return _to_tangent_space(factor, point, vector)

        return self._map_to_tangents(vector, transport)

    def retract(self, step: Array, moved: Array) -> Array:
        """Return `moved` with each curved factor at the end of its step, or NaN if that fails."""
        if not self._factor_points:
            return moved
        try:
            return self._map_to_points(
                moved, lambda f, point: f.manifold.retraction(point, f.tangent(step))
            )
        except np.linalg.LinAlgError:
            return self._base.filled(moved, np.nan)

    def end_of_step(self, straight: Array) -> Array:
        """Return the point of the base to which the straight step from x to `straight` retracts."""
        return self.retract(straight - self._x, straight) if self._factor_points else straight

    def random_vector(self, rng: np.random.Generator | int, vector: Array) -> Array:
        """Return `vector` with a random tangent of similar size on each curved factor."""
        rng = np.random.default_rng(rng) if self._factor_points else rng

        def draw(factor: CurvedFactor, point: Any) -> Any:
            length = float(np.abs(vector[factor.span]).mean()) * math.sqrt(factor.dimension)
            with seeded_globally(np.random.default_rng(rng)):
                return factor.manifold.random_tangent_vector(point) * length

        return self._map_to_tangents(vector, draw)

    def slope(self, gradient: Array) -> float:
        """Return the largest norm of a factor's gradient, or the factor's own `stationarity`."""
        if not self._factor_points:
            return 0.0
        slopes = [
            getattr(f.manifold, "stationarity", f.manifold.norm)(point, f.tangent(gradient))
            for f, point in self._factor_points
        ]
        return float(np.max(np.real(slopes)))

    def plateau_direction(self, gradient: Array) -> Array | None:
        """Return unit steepest descent on the factors where only the metric makes a slope small.

        Near the edge of the positive numbers, or of the definite matrices, every gradient is small.
        """
        direction = None
        for factor, point in self._factor_points:
            length = float(np.real(factor.manifold.norm(point, factor.tangent(gradient))))
            if norm(gradient[factor.span]) < _STRETCHED * length:
                direction = np.zeros_like(gradient) if direction is None else direction
                direction[factor.span] = gradient[factor.span] / -length
        return direction

    def _map_to_tangents(self, vector: Array, compute: Callable[[CurvedFactor, Any], Any]) -> Array:
        """Return `vector` with the tangent vector that `compute` gives on each curved factor."""
        for factor, point in self._factor_points:
            part = factor.tangent_form.vector(compute(factor, point), "The base's tangent vector")
            vector = _with_part(vector, factor.span, part)
        return vector

    def _map_to_points(self, vector: Array, compute: Callable[[CurvedFactor, Any], Any]) -> Array:
        """Return `vector` with the point-shaped result of `compute` on each curved factor."""
        for factor, point in self._factor_points:
            part = factor.point_form.vector(compute(factor, point), "The base's point")
            vector = _with_part(vector, factor.span, part)
        return vector


def _with_part(vector: Array, span: slice, part: Array) -> Array:
    """Return `vector` with `part` in this span, without changing it in place."""
    if part.size == vector.size:
        return part
    changed = vector.copy()
    changed[span] = part
    return changed


def _to_tangent_space(factor: CurvedFactor, point: Any, vector: Array) -> Any:
    try:
        return factor.manifold.to_tangent_space(point, factor.tangent(vector))
    except NotImplementedError:
        return factor.tangent(vector)
