"""The geometry of one manifold, with its recent frames remembered.

Pymanopt passes bare arrays to every method, so frames are looked up by the point's contents.
"""

from collections import OrderedDict
from collections.abc import Callable
from typing import Any, TypeVar

import numpy as np

from implicit_manifolds.common.arrays import Array, norm
from implicit_manifolds.common.caching import cached_property
from implicit_manifolds.errors import InputError
from implicit_manifolds.geometry.frame import (
    Frame,
    ProjectedGradient,
    TangentLayout,
    project_gradient,
    unit_frame,
)
from implicit_manifolds.manifold.level_set import LevelSet, Normals
from implicit_manifolds.problem.iterate import Iterate
from implicit_manifolds.problem.problem import Problem
from implicit_manifolds.riemannian.geometry import Geometry

# Traces are verified once the gradient is this small, as an optimizer may be about to stop.
_SMALL = 1e-5

Found = TypeVar("Found")


class Atlas:
    """`x` is the first point in use."""

    def __init__(self, problem: Problem, x: Array) -> None:
        self.problem = problem
        constraints = problem.constraints
        self.layout = TangentLayout(constraints)
        # Derivative-free optimizers juggle many points, but only on small problems.
        self._capacity = 64 if constraints.variables * (constraints.rows + 1) < 10_000 else 3
        self._frames: OrderedDict[bytes, Frame] = OrderedDict()
        self._normals: OrderedDict[bytes, Normals | None] = OrderedDict()
        self._projected: ProjectedGradient | None = None
        self._trusted: Frame | None = None
        self._is_small = False
        self.last_retracted: Array | None = None
        self.generic_point: tuple[Array, int] | None = None
        # In general position, where any change of the data shows.
        self._witness = constraints.bounds.clip(
            x + 1e-4 * constraints.bounds.inward(x, np.abs(x) + 1, 0)
        )
        if (seen := self._values_at(self._witness)) is None:
            self._witness, seen = x, self._values_at(x)
        self._seen = seen

    def is_stale(self, x: Array) -> bool:
        """Whether the data in the constraints have changed since anything here was computed."""
        now, frame = self._values_at(self._witness), self._frames.get(x.tobytes())
        if now is None or self._seen is None or now.tobytes() != self._seen.tobytes():
            return now is not self._seen
        if frame is None or frame is self._trusted:
            return False
        self._trusted, here = frame, frame.iterate
        now = self._values_at(here.x)
        return now is None or bool((np.abs(now - here.values) > here.rounding).any())

    def distrust(self) -> None:
        """A run may be beginning, so even the latest frame is to be checked once more."""
        self._trusted = None

    def frame(self, x: Array) -> Frame:
        return self._remembered(self._frames, x.tobytes(), self._new_frame, x)

    @cached_property
    def level_set(self) -> LevelSet | None:
        """The quicker geometry, if the set has one, and its graph agrees at the witness."""
        with np.errstate(all="ignore"):
            found = LevelSet.of(self.problem, self._witness)
            normals = None if found is None else found.normals(self._witness)
        if found is None or normals is None or self._seen is None:
            return None
        error = normals.distance(normals.values - self._seen[found.rows])
        return found if error <= 1e-12 * norm(self._witness) else None

    def normals(self, x: Array) -> Normals | None:
        """None where a frame is needed, as at a point that is off the set."""
        if self.level_set is None:
            return None
        return self._remembered(self._normals, x.tobytes(), self._new_normals, x)

    def projected(self, x: Array, gradient: Array) -> ProjectedGradient:
        """Project a Euclidean gradient, which also gives the multipliers."""
        frame, last = self.frame(x), self._projected
        if last is None or last.frame is not frame or (last.iterate.gradient != gradient).any():
            here = frame.iterate.with_cost(np.nan, gradient)
            last = self._projected = project_gradient(frame, here)
            if not self._is_verified(last):
                self._frames.clear()
                return self.projected(x, gradient)
        return last

    def hessian(self, x: Array, gradient: Array, cost_product: Array, vector: Array) -> Array:
        """Return P[a W(a v) + k r v], given the cost's share of W(a v)."""
        frame, here, _ = self.projected(x, gradient)
        speed, n, index = frame.curves.speed, x.size, here.constraints.box.bounded_index
        product = np.zeros_like(vector)
        product[:n] = cost_product + here.constraint_hessian(self.velocity(frame, vector))
        product *= speed
        if self.problem.base.is_curved:
            product = here.tangent_space.hessian(here.residual, product, vector)
        product[index] += frame.curves.curvature * here.residual[index] * vector[index]
        return frame.factorization.split(product)[0]

    def velocity(self, frame: Frame, vector: Array) -> Array:
        """Return the dx of a tangent vector."""
        here = frame.iterate
        moving = (frame.curves.speed * vector)[: here.x.size]
        return here.tangent_space.embed(moving) if self.problem.base.is_curved else moving

    def noise(self, x: Array, rng: np.random.Generator) -> Any:
        """Return a random vector in the form of a tangent one."""
        return self.layout.noise(rng)

    def _is_verified(self, projected: ProjectedGradient) -> bool:
        """Pymanopt's optimizers stop on a small gradient, so it must not rest on a wrong trace."""
        here, was_small = projected.iterate, self._is_small
        self._is_small = norm(projected.vector) <= _SMALL * max(norm(here.gradient), 1)
        if was_small or not self._is_small:
            return True
        with np.errstate(all="ignore"):
            return here.constraints.verify(here.x, here.multipliers)

    def start_fault(self, x: Array, projected: ProjectedGradient) -> str | None:
        """Say why Pymanopt's optimizers cannot work from x, unless a retraction led there."""
        if self.last_retracted is not None and np.array_equal(x, self.last_retracted):
            return None
        here, curves = projected.iterate, projected.frame.curves
        if (here.excess > 1e3 * here.tolerance).any() or not np.allclose(
            x, here.x, rtol=0, atol=1e-8
        ):
            return "This point is infeasible, and Pymanopt's optimizers need a feasible start."
        index = here.constraints.box.bounded_index
        pull = -np.sign(curves.curvature) * here.residual[index]
        if ((curves.speed[index] < 1e-7) & (pull > 1e-6 * np.abs(here.gradient).max())).any():
            return "This point is on a bound, which Pymanopt's optimizers cannot leave."
        return None

    @cached_property
    def geometry(self) -> Geometry:
        with np.errstate(all="ignore"):
            self.problem.constraints.verify(self._witness, np.ones(self.problem.constraints.rows))
            return Geometry(self.problem, self._witness)

    def _remembered(
        self, known: OrderedDict[bytes, Found], key: bytes, make: Callable[..., Found], *points: Any
    ) -> Found:
        if key in known:
            known.move_to_end(key)
        else:
            with np.errstate(all="ignore"):
                known[key] = make(*points)
            if len(known) > self._capacity:
                known.popitem(last=False)
        return known[key]

    def _new_normals(self, x: Array) -> Normals | None:
        assert self.level_set is not None
        found = self.level_set.normals(x)
        return found if found is not None and self.level_set.admits(found.values) else None

    def _values_at(self, x: Array) -> Array | None:
        try:
            with np.errstate(all="ignore"):
                return self.problem.constraints.plain_values(x)
        except (ArithmeticError, ValueError):  # outside its domain, or now of another size
            return None

    def _new_frame(self, x: Array) -> Frame:
        here = Iterate(self.problem, self.problem.constraints.bounds.clip(x))
        if not here.is_finite:
            raise InputError(
                "The constraints or their Jacobian are NaN or inf at this point. "
                "Use a point where they are differentiable, or add bounds that keep x there."
            )
        return unit_frame(here)
