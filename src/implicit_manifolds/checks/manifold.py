"""Test an ImplicitManifold, or a subclass, against the definitions of its operations."""

import functools
import itertools
from collections.abc import Iterator
from typing import Any

import numpy as np

from implicit_manifolds.checks.derivatives import derivative_faults
from implicit_manifolds.checks.report import Report
from implicit_manifolds.common.arrays import Array, norm
from implicit_manifolds.common.sampling import generator
from implicit_manifolds.errors import ImplicitManifoldError, InputError
from implicit_manifolds.geometry.frame import Frame
from implicit_manifolds.linalg.dense_gram import ScaledJacobian
from implicit_manifolds.manifold.definition import (
    atlas_of,
    form_of,
    is_curved,
    overrides,
    random_start,
)
from implicit_manifolds.manifold.implicit import ImplicitManifold
from implicit_manifolds.problem.iterate import Iterate

_STEPS = (1e-1, 1e-2, 1e-3, 1e-4, 1e-5)
_ROUNDING = 1e-7
_TRUNCATION = 1e-3


def check_manifold(manifold: ImplicitManifold, point: Any = None, *, seed: int = 0) -> Report:
    """Check derivatives, feasibility, projection, retraction order and Hessian, in that order.

    Each stage relies on those before it, so the report holds the faults of the first that fails.
    `point` should be feasible and off the bounds; the default is a random one.
    """
    if not isinstance(manifold, ImplicitManifold):
        raise InputError(f"manifold must be an ImplicitManifold, not {type(manifold).__name__}.")
    checker = (_CurvedChecker if is_curved(manifold) else _Checker)(
        manifold, point, generator(seed)
    )
    for stage in ("derivatives", "feasibility", "projection", "retraction", "hessian"):
        try:
            faults = list(getattr(checker, stage)())
        except ImplicitManifoldError as error:
            faults = [str(error)]
        if faults:
            return Report(tuple(f"{stage.capitalize()}: {fault}" for fault in faults))
    return Report(())


class _Checker:
    def __init__(self, manifold: ImplicitManifold, point: Any, rng: np.random.Generator) -> None:
        self._manifold, self._rng, self._is_given = manifold, rng, point is not None
        form = self._form = form_of(manifold)
        x = form.flat(point) if self._is_given else random_start(manifold, rng, is_own=False)
        self._point = form.shaped(x)

    def derivatives(self) -> Iterator[str]:
        x = self._flat(self._point)
        problem = atlas_of(self._manifold, x).problem
        constraints, of_base = problem.constraints, problem.below
        for function in constraints.functions:
            if of_base is not None and function in of_base.constraints.functions:
                continue
            yield from derivative_faults(function, constraints.bounds.clip(x), constraints.bounds)

    def feasibility(self) -> Iterator[str]:
        manifold = self._manifold
        if not self._is_given:
            # A broken factorisation would fail here too, under the wrong name.
            if faults := list(self._factorization()):
                yield from faults
                return
            is_own = overrides(manifold, "random_point")
            self._point = manifold.random_point() if is_own else manifold.random_point(self._rng)
        if not self._is_feasible(self._point):
            source = "the given point" if self._is_given else "random_point()"
            yield f"{source} violates the constraints by {manifold.violation(self._point):.3g}."

    def projection(self) -> Iterator[str]:
        manifold, point = self._manifold, self._point
        yield from self._factorization()
        frame, layout = self._frame(point), atlas_of(self._manifold).layout
        vector = layout.noise(self._rng)
        reference = frame.iterate.problem.default_factorize(
            ScaledJacobian(frame.iterate.jacobian, frame.curves.speed, frame.iterate.rank_tolerance)
        )
        true = layout.compress(reference.split(layout.expand(vector))[0])
        error = manifold.norm(point, manifold.projection(point, vector) - true) / manifold.norm(
            point, vector
        )
        if not error <= _ROUNDING:
            yield f"projection() misses the orthogonal projection by {error:.3g}."

    def retraction(self) -> Iterator[str]:
        manifold, point, vector = self._manifold, self._point, self._tangent()
        arcs = self._arcs(vector)
        ends = list(itertools.chain.from_iterable(arcs.values()))
        if not all(map(self._is_feasible, ends)):
            yield f"retraction() leaves the set by up to {max(map(manifold.violation, ends)):.3g}."
            return
        velocity = self._flat(manifold.embedding(point, vector))
        error = min(norm(self._chord(a, b) / (2 * t) - velocity) for t, (a, b) in arcs.items())
        if not error <= _TRUNCATION * np.linalg.norm(velocity) + _ROUNDING:
            yield f"retraction() is not of first order: its velocity is off by {error:.3g}."
        elif not (error := self._curvature_error(vector, arcs, ImplicitManifold)) <= _TRUNCATION:
            yield (
                f"retraction() is only of first order: it drifts along the set ({error:.3g}). "
                "Newton's method still converges, but its model of long steps is worse."
            )

    def hessian(self) -> Iterator[str]:
        first, second, gradient = (
            self._tangent(),
            self._tangent(),
            self._rng.normal(size=self._form.size),
        )
        along_first, along_second = (
            self._hessian(type(self._manifold), gradient, v) for v in (first, second)
        )
        inner = self._form.inner
        error = abs(inner(along_first, second) - inner(first, along_second))
        if not error <= 1e-4 * inner(along_first, along_first) ** 0.5 + _ROUNDING:
            yield f"the Riemannian Hessian is not symmetric (by {error:.3g})."
        if (
            not (error := self._curvature_error(first, self._arcs(first), type(self._manifold)))
            <= _TRUNCATION
        ):
            yield f"the Riemannian Hessian misses the curvature along the set by {error:.3g}."

    def _factorization(self) -> Iterator[str]:
        """Uneven speeds and a shift, as LFPSQP and phase 1 use them."""
        here = Iterate(atlas_of(self._manifold).problem, self._flat(self._point))
        matrix = ScaledJacobian(here.jacobian, self._rng.uniform(0.5, 2, here.w.size))
        rhs = matrix.times(self._rng.normal(size=here.w.size))
        solution = self._manifold.factorize(matrix).solve(rhs)
        error = norm(matrix.times(matrix.transpose_times(solution)) - rhs)
        if not error <= 1e-6 * norm(rhs):
            yield (
                f"factorize() gives a wrong solve(): the residual is {error / norm(rhs):.3g}. "
                "It must solve with J diag(matrix.weights) Jᵀ + diag(matrix.shift)."
            )

    def _curvature_error(
        self, vector: Array, arcs: dict[float, tuple[Array, Array]], owner: type
    ) -> float:
        """How far a linear cost's second derivative along the retraction is from its Hessian's."""
        errors, form, flat = [], self._form, self._flat
        for _ in range(3):
            gradient = self._rng.normal(size=form.size)
            product = self._hessian(owner, gradient, vector)
            measured = [
                gradient @ (flat(a) + flat(b) - 2 * flat(self._point)) / t**2
                for t, (a, b) in arcs.items()
            ]
            miss = np.abs(np.array(measured) - form.inner(vector, product)).min()
            errors.append(float(miss / (form.inner(product, product) ** 0.5 + 1e-3)))
        return max(errors)

    def _hessian(self, owner: Any, gradient: Array, vector: Array) -> Any:
        shaped, zero = self._form.shaped(gradient), self._form.shaped(0 * gradient)
        return owner.euclidean_to_riemannian_hessian(
            self._manifold, self._point, shaped, zero, vector
        )

    def _arcs(self, vector: Array) -> dict[float, tuple[Array, Array]]:
        retraction, point = self._manifold.retraction, self._point
        return {t: (retraction(point, vector * t), retraction(point, vector * -t)) for t in _STEPS}

    def _chord(self, ahead: Any, behind: Any) -> Array:
        return self._flat(ahead) - self._flat(behind)

    def _frame(self, point: Any) -> Frame:
        return atlas_of(self._manifold, x := self._form.flat(point)).frame(x)

    def _flat(self, point: Any) -> Array:
        return self._form.vector(point, "The returned point")

    def _tangent(self) -> Any:
        return ImplicitManifold.random_tangent_vector(self._manifold, self._point, self._rng)

    def _is_feasible(self, point: Array) -> bool:
        here = self._frame(self._point).iterate
        x = self._form.flat(point, "The returned point")
        return here.constraints.bounds.excess(x).max() <= 1e-8 and here.admits(
            here.constraints.values(x)
        )


class _CurvedChecker(_Checker):
    """A base has a metric of its own, and its retraction need only be of first order."""

    def projection(self) -> Iterator[str]:
        manifold, point, vector = self._manifold, self._point, self._tangent()
        noise = atlas_of(manifold).noise(self._flat(point), self._rng)
        found = manifold.to_tangent_space(point, noise)
        errors = (
            manifold.norm(point, found - ImplicitManifold.to_tangent_space(manifold, point, found)),
            abs(manifold.inner_product(point, noise - found, vector)),
        )
        if not (error := max(errors) / manifold.norm(point, noise)) <= _ROUNDING:
            yield f"projection() misses the orthogonal projection by {error:.3g}."

    def hessian(self) -> Iterator[str]:
        manifold, point, first, second = (
            self._manifold,
            self._point,
            self._tangent(),
            self._tangent(),
        )
        # On a quotient, a cost's gradient has no part within a class.
        atlas, x = atlas_of(manifold), self._flat(point)
        gradient = atlas.velocity(atlas.frame(x), atlas.layout.expand(atlas.noise(x, self._rng)))
        try:
            along_first, along_second = (
                self._hessian(type(manifold), gradient, v) for v in (first, second)
            )
        except NotImplementedError:  # the base has none
            return
        inner = functools.partial(manifold.inner_product, point)
        error = abs(inner(along_first, second) - inner(first, along_second))
        if not error <= 1e-4 * manifold.norm(point, along_first) + _ROUNDING:
            yield f"the Riemannian Hessian is not symmetric (by {error:.3g})."

    def _factorization(self) -> Iterator[str]:
        return iter(())

    def _curvature_error(
        self, vector: Array, arcs: dict[float, tuple[Array, Array]], owner: type
    ) -> float:
        return 0.0

    def _chord(self, ahead: Any, behind: Any) -> Array:
        """The factors of an SVD may change sign from one point to the next."""
        x, ends = self._flat(self._point), map(self._flat, (ahead, behind))
        if not self._form.is_list:
            return super()._chord(ahead, behind)
        first, second = (np.where(np.abs(end + x) < np.abs(end - x), -end, end) for end in ends)
        return np.asarray(first - second)
