"""Test an ImplicitManifold, or a subclass, against the definitions of its operations."""

import functools
from collections.abc import Iterator
from dataclasses import replace
from typing import Any

import numpy as np

from implicit_manifolds.common.arrays import Array, norm
from implicit_manifolds.common.differences import Line, central_difference, second_difference
from implicit_manifolds.common.naming import published
from implicit_manifolds.common.sampling import generator
from implicit_manifolds.errors import ImplicitManifoldError, InputError
from implicit_manifolds.geometry.tangent_space import TangentSpace
from implicit_manifolds.interfaces.checks.derivatives import derivative_faults
from implicit_manifolds.interfaces.checks.report import Report
from implicit_manifolds.linalg.factorization import ScaledJacobian
from implicit_manifolds.manifold.definition import ACCURATE_SOLVE, solve_error
from implicit_manifolds.manifold.implicit import ImplicitManifold, definition_of, spaces_of
from implicit_manifolds.manifold.points import random_point, random_tangent
from implicit_manifolds.problem.iterate import Iterate
from implicit_manifolds.problem.problem import Problem

_STAGES = ("derivatives", "feasibility", "projection", "metric", "retraction", "hessian")
_STEPS = (1e-1, 1e-2, 1e-3, 1e-4, 1e-5)  # a difference counts at the best of these lengths
_ROUNDING = 1e-7  # the relative error allowed in an identity
_TRUNCATION = 1e-3  # the relative error allowed against a finite difference


@published()
def check_manifold(manifold: ImplicitManifold, point: Any = None, *, seed: int = 0) -> Report:
    """Check a manifold's operations against their definitions, at one point x.

    The stages come in this order, and each relies on those before it:

    1. Derivatives: those of the constraints agree with finite differences.
    2. Feasibility: x is on the set.
    3. Projection: it is the orthogonal one, and an overridden `factorize` solves its system.
    4. Metric: ⟨grad f, v⟩ = ∇f·v, and ‖v‖² = ⟨v, v⟩.
    5. Retraction: R(x, t v) is feasible, has the velocity v, and is of second order.
    6. Hessian: it is symmetric, and ⟨v, Hess f[v]⟩ = d²/dt² f(R(x, t v)) for a linear f.

    Args:
        manifold: An ImplicitManifold, or an instance of a subclass.
        point: A feasible point off the bounds. The default is a random one.
        seed: The seed of the random point and vectors.

    Returns:
        A Report with the faults of the first stage that fails.

    Raises:
        InputError: `manifold` is no ImplicitManifold, or `point` does not fit its shape.
    """
    if not isinstance(manifold, ImplicitManifold):
        raise InputError(f"manifold must be an ImplicitManifold, not {type(manifold).__name__}.")
    with np.errstate(all="ignore"):
        checker = _Checker(manifold, point, generator(seed))
        for stage in _STAGES:
            try:
                faults = list(getattr(checker, stage)())
            except ImplicitManifoldError as error:
                faults = [str(error)]
            if faults:
                return Report(tuple(f"{stage.capitalize()}: {fault}" for fault in faults))
    return Report(())


class _Checker:
    """Each stage yields its faults. The truth is the geometry with the default factorisation."""

    def __init__(self, manifold: ImplicitManifold, point: Any, rng: np.random.Generator) -> None:
        self._manifold, self._rng = manifold, rng
        self._is_given = point is not None
        self._definition = definition_of(manifold)
        self._form = self._definition.form
        self._x = self._form.flat(point) if self._is_given else self._definition.sample(rng)

    def derivatives(self) -> Iterator[str]:
        constraints = self._problem.constraints
        for piece in constraints.pieces:
            if not piece.members[0].owner:
                inside = constraints.bounds.clip(self._x)
                yield from derivative_faults(piece.function, inside, constraints.bounds)

    def feasibility(self) -> Iterator[str]:
        if not self._is_given and self._definition.overrides("random_point"):
            self._x = self._definition.random_start(self._rng)
        elif not self._is_given:
            sample = functools.partial(self._definition.sample, self._rng)
            self._x = random_point(self._problem, self._x, sample)
        if not self._is_feasible(self._point):
            source = "the given point" if self._is_given else "random_point()"
            violation = self._manifold.violation(self._point)
            yield f"{source} violates the constraints by {violation:.3g}."

    def projection(self) -> Iterator[str]:
        if self._definition.overrides("factorize") and (faults := list(self._factorization())):
            yield from faults
            return
        manifold, point, space = self._manifold, self._point, self._metric_space
        spaces = spaces_of(manifold, self._x)
        tangents = spaces.tangents
        is_euclidean = self._problem.base.is_euclidean
        noise = space.iterate.base_point.random_vector(
            self._rng, self._random_normal(tangents.size)
        )
        # A base's ambient vectors are shaped like its points, unless those are factorisations.
        vectors = {"to_tangent_space": tangents.shaped(noise)}
        if is_euclidean or self._problem.base.converts_hessians:
            ambient = self._form.shaped(self._random_normal(self._form.size))
            vectors = {"projection": tangents.shaped(noise) if is_euclidean else ambient} | vectors
        for method, vector in vectors.items():
            is_ambient = method == "projection"
            flat = spaces.read_ambient(space, vector) if is_ambient else spaces.read_tangent(vector)
            projected = spaces.read_tangent(getattr(manifold, method)(point, vector))
            miss = projected - space.project(flat)
            if not (error := norm(miss) / norm(flat)) <= _ROUNDING:
                yield f"{method}() misses the orthogonal projection by {error:.3g}."
                return

    def metric(self) -> Iterator[str]:
        """Check ⟨grad f, v⟩ = ∇f·v and ‖v‖² = ⟨v, v⟩, in the manifold's inner product."""
        manifold, point, vector = self._manifold, self._point, self._random_tangent()
        euclidean = self._random_gradient()
        gradient = manifold.euclidean_to_riemannian_gradient(point, self._form.shaped(euclidean))
        slope = euclidean @ self._flat(manifold.embedding(point, vector))
        error = abs(manifold.inner_product(point, gradient, vector) - slope)
        if not error <= 1e2 * _ROUNDING * (abs(slope) + manifold.norm(point, gradient)):
            yield (
                f"inner_product() of the Riemannian gradient misses the slope by {error:.3g}. The "
                "projection, the gradient and the Hessian follow metric(). Override that."
            )
        squared = manifold.inner_product(point, vector, vector)
        if not abs(manifold.norm(point, vector) ** 2 - squared) <= _ROUNDING * squared:
            yield "norm() is not the root of inner_product()."

    def retraction(self) -> Iterator[str]:
        manifold, point, vector = self._manifold, self._point, self._random_tangent()
        ends = [manifold.retraction(point, vector * (sign * t)) for t in _STEPS for sign in (1, -1)]
        if not all(map(self._is_feasible, ends)):
            yield f"retraction() leaves the set by up to {max(map(manifold.violation, ends)):.3g}."
            return
        velocity = self._flat(manifold.embedding(point, vector))
        arc = self._arc(vector)
        error = min(norm(central_difference(arc, t) - velocity) for t in _STEPS)
        if not error <= _TRUNCATION * np.linalg.norm(velocity) + _ROUNDING:
            yield f"retraction() is not of first order: its velocity is off by {error:.3g}."
        elif not (error := self._curvature_error(vector, arc, ImplicitManifold)) <= _TRUNCATION:
            yield (
                f"retraction() is only of first order: it drifts along the set ({error:.3g}). "
                "Newton's method still converges, but its model of long steps is worse."
            )

    def hessian(self) -> Iterator[str]:
        manifold, point, kind = self._manifold, self._point, type(self._manifold)
        first, second = self._random_tangent(), self._random_tangent()
        gradient = self._random_gradient()
        try:
            along_first, along_second = (self._hessian(kind, gradient, v) for v in (first, second))
        except NotImplementedError:  # the base has none
            return
        inner = functools.partial(manifold.inner_product, point)
        error = abs(inner(along_first, second) - inner(first, along_second))
        if not error <= 1e-4 * manifold.norm(point, along_first) + _ROUNDING:
            yield f"the Riemannian Hessian is not symmetric (by {error:.3g})."
        if not (error := self._curvature_error(first, self._arc(first), kind)) <= _TRUNCATION:
            yield f"the Riemannian Hessian misses the curvature along the set by {error:.3g}."

    @property
    def _point(self) -> Any:
        return self._form.shaped(self._x)

    @functools.cached_property
    def _problem(self) -> Problem:
        """The manifold's problem, with the default factorisation in place of the user's."""
        problem = spaces_of(self._manifold, self._x).problem
        return replace(problem, hooks=replace(problem.hooks, factorize=None))

    @functools.cached_property
    def _space(self) -> TangentSpace:
        inside = self._problem.constraints.bounds.clip(self._x)
        return TangentSpace.of_manifold(Iterate(self._problem, inside))

    @property
    def _metric_space(self) -> TangentSpace:
        """The tangent space in the user's metric, if there is one."""
        has_metric = self._problem.metric is not None
        return spaces_of(self._manifold, self._x).in_metric(self._x) if has_metric else self._space

    def _factorization(self) -> Iterator[str]:
        """Check `factorize` with the uneven weights of bounds and the shifts of inequalities."""
        iterate, box = self._space.iterate, self._problem.constraints.box
        speed = box.free_speed * np.where(box.bounded, self._rng.uniform(0.5, 2, box.lower.size), 1)
        matrix = ScaledJacobian(iterate.tangent_jacobian, speed, iterate.rank_tolerance)
        matrix.point = self._point
        if not (error := solve_error(self._manifold.factorize(matrix), matrix)) <= ACCURATE_SOLVE:
            yield (
                f"factorize() gives a wrong solve(): the residual is {error:.3g}. "
                "It must solve with J diag(matrix.weights) Jᵀ + diag(matrix.shift)."
            )

    def _curvature_error(self, vector: Any, arc: Line, kind: type) -> float:
        """Return how far a linear cost's curvature along the retraction is from its Hessian's."""
        if not self._problem.base.is_euclidean:
            return 0.0  # a base's retraction need only be of first order
        inner = functools.partial(self._manifold.inner_product, self._point)
        errors = []
        for _ in range(3):
            gradient = self._random_gradient()
            product = self._hessian(kind, gradient, vector)
            measured = [gradient @ second_difference(arc, self._x, t) / t**2 for t in _STEPS]
            miss = np.abs(np.array(measured) - inner(vector, product)).min()
            errors.append(float(miss / (inner(product, product) ** 0.5 + 1e-3)))
        return max(errors)

    def _hessian(self, kind: Any, flat_gradient: Array, vector: Any) -> Any:
        """Return Hess f[v] by the method of the class `kind`, for a linear f of this gradient."""
        gradient, zero = self._form.shaped(flat_gradient), self._form.shaped(0 * flat_gradient)
        return kind.euclidean_to_riemannian_hessian(
            self._manifold, self._point, gradient, zero, vector
        )

    def _arc(self, vector: Any) -> Line:
        """Return t ↦ R(t v), as flat points."""

        @functools.cache
        def arc(length: float) -> Array:
            x, y = self._x, self._flat(self._manifold.retraction(self._point, vector * length))
            if self._problem.base.converts_hessians:
                return y
            # An SVD's factors may change sign.
            return np.where(np.abs(y + x) < np.abs(y - x), -y, y)

        return arc

    def _random_gradient(self) -> Array:
        """Return a random gradient. On a quotient, a cost's has no part within a class."""
        base_point = self._space.iterate.base_point
        return base_point.embed(
            base_point.random_vector(self._rng, self._random_normal(self._form.size))
        )

    def _random_normal(self, size: int) -> Array:
        return self._rng.normal(size=size)

    def _random_tangent(self) -> Any:
        return spaces_of(self._manifold, self._x).tangents.shaped(
            random_tangent(self._metric_space, self._rng)
        )

    def _flat(self, point: Any) -> Array:
        return self._form.vector(point, "The returned point")

    def _is_feasible(self, point: Any) -> bool:
        iterate = self._space.iterate
        return iterate.if_feasible(self._form.flat(point, "The returned point")) is not None
