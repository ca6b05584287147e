"""ImplicitManifold: Pymanopt's interface to the set c(x) = 0, dl <= d(x) <= du, xl <= x <= xu."""

import contextlib
import math
import warnings
from collections.abc import Callable, Sequence
from functools import cached_property
from typing import Any

import numpy as np
from pymanopt.manifolds.manifold import Manifold

from implicit_manifolds.arrays import Array, norm
from implicit_manifolds.constraints.box import broadcast_limits, read_limits, refuse_ambiguous_pairs
from implicit_manifolds.constraints.hooks import ConstraintHooks
from implicit_manifolds.constraints.multipliers import Multipliers
from implicit_manifolds.constraints.system import Constraint, System, constraint_setting
from implicit_manifolds.derivatives.backend import BACKENDS
from implicit_manifolds.derivatives.function import DIFFERENCES
from implicit_manifolds.errors import ImplicitManifoldError, InfeasibleError
from implicit_manifolds.geometry.atlas import Atlas
from implicit_manifolds.geometry.factorization import Factorization, ScaledJacobian
from implicit_manifolds.geometry.factorizer import Factorizer
from implicit_manifolds.geometry.frame import Frame
from implicit_manifolds.geometry.lagrangian import Lagrangian
from implicit_manifolds.geometry.linearization import FeasibleSet
from implicit_manifolds.geometry.phase_one import find_feasible
from implicit_manifolds.geometry.retractions import Retraction, choose_retraction, retract
from implicit_manifolds.geometry.sampling import generator, sample_box
from implicit_manifolds.geometry.units import typical_sizes
from implicit_manifolds.threads import limit_blas_threads
from implicit_manifolds.validation import (
    at_least,
    finite_array,
    number_in,
    one_of,
    read_shape,
    real_vector,
)

Seed = np.random.Generator | int | None

_MAX_HALVINGS = 60
_RANDOM_STARTS = 3
_CACHES = ("_atlas", "_bounds", "_factorizer", "_setting", "_defaults", "_generic_frame")


class ImplicitManifold(ConstraintHooks, Manifold):
    """The set of arrays x with c(x) = 0, d(x) within `d_bounds` and x within `bounds`.

    Points are plain arrays. With equalities alone, so are tangent vectors. Otherwise a tangent
    vector has one entry for each variable and each inequality, and `embedding` gives its dx.

    Args:
        shape: The shape of a point: an int or a tuple.
        c: The equalities; returns a scalar or any array.
        d: The inequalities; returns a scalar or any array.
        d_bounds: `(lower, upper)` on d(x), broadcast. The default is d(x) <= 0.
        bounds: `(lower, upper)` on x, broadcast, or a `scipy.optimize.Bounds`.
        retraction: "secant", "orthographic", "projection", or a Retraction object.
        c_jacobian, d_jacobian: `f(x)` giving a dense or sparse matrix, or the matrix itself if the
            constraint is linear.
        c_hessian, d_hessian: `f(x, weights)` giving the Hessian of `sum(weights * c(x))` as a
            dense or sparse matrix or a LinearOperator.
        c_hessian_product, d_hessian_product: `f(x, weights, vector)` giving its product instead.
        c_sparsity, d_sparsity: A matrix that is non-zero wherever the Jacobian can be.
        backend: The source of the derivatives that are not given: "auto" (autograd, or finite
            differences where it fails), "autograd", "jax", "torch" or "differences".
        constraint_tolerance: The largest violation of a feasible point; the paper's ε_c.
        rank_tolerance: Singular values below this share of the largest count as zero; the paper's
            ε_rank. The default is 1e-10, or 1e-7 for a Jacobian by finite differences.
        dense_limit: The size in bytes of the largest dense array that may be formed.
    """

    def __init__(
        self,
        shape: int | Sequence[int],
        *,
        c: Callable[..., Any] | None = None,
        d: Callable[..., Any] | None = None,
        d_bounds: Any = None,
        bounds: Any = None,
        retraction: str | Retraction = "secant",
        c_jacobian: Any = None,
        d_jacobian: Any = None,
        c_hessian: Callable[..., Any] | None = None,
        d_hessian: Callable[..., Any] | None = None,
        c_hessian_product: Callable[..., Any] | None = None,
        d_hessian_product: Callable[..., Any] | None = None,
        c_sparsity: Any = None,
        d_sparsity: Any = None,
        backend: str = "auto",
        constraint_tolerance: float = 1e-8,
        rank_tolerance: float | None = None,
        dense_limit: float = 1e9,
    ) -> None:
        self.shape = read_shape(shape)
        Manifold.__init__(self, f"Implicit manifold of arrays of shape {self.shape}", 0)
        self._given = {
            "c": c,
            "c_jacobian": c_jacobian,
            "c_hessian": c_hessian,
            "c_hessian_product": c_hessian_product,
            "c_sparsity": c_sparsity,
            "d": d,
            "d_bounds": d_bounds,
            "d_jacobian": d_jacobian,
            "d_hessian": d_hessian,
            "d_hessian_product": d_hessian_product,
            "d_sparsity": d_sparsity,
        }
        self._check_given("c")
        self._check_given("d")
        self._d_limits = read_limits((None, 0) if d_bounds is None else d_bounds, "d_bounds")
        refuse_ambiguous_pairs(bounds, "bounds", self.shape)
        self._limits = read_limits((None, None) if bounds is None else bounds, "bounds")
        self._retraction = choose_retraction(retraction)
        self._backend = one_of("torch" if backend == "pytorch" else backend, "backend", BACKENDS)
        self._tolerance = number_in(constraint_tolerance, "constraint_tolerance", 0)
        self._rank_tolerance = rank_tolerance
        if rank_tolerance is not None:
            number_in(rank_tolerance, "rank_tolerance", 0, 1)
        self._dense_limit = at_least(dense_limit, "dense_limit", 1)
        self._clear_caches()

    # Feasibility

    def feasible_point(self, x0: Any = None) -> Array:
        """A feasible point found from `x0`, off the bounds where the set has room.

        Raises InfeasibleError, naming the worst constraints, if none is found.
        """
        if x0 is None:
            return self.random_point()
        x = self._flat(x0, "x0")
        feasible_set = self._geometry(x).feasible_set
        with limit_blas_threads(1):
            outcome = find_feasible(feasible_set, x)
        if not outcome.is_feasible:
            worst = feasible_set.system.worst_rows(outcome.x, self._tolerance)
            raise InfeasibleError(
                f"The constraints seem infeasible: at the best point found, {worst}. "
                "Check them, or try another start."
            )
        return self._shaped(outcome.x)

    def violation(self, point: Any) -> float:
        """The largest amount by which a point breaks a constraint or a bound."""
        x = self._flat(point)
        return self._geometry(x).feasible_set.system.violation(x)

    def multipliers(self, point: Any, euclidean_gradient: Any) -> Multipliers:
        """The least-squares Lagrange multipliers of a cost with this gradient."""
        lagrangian = self._lagrangian(point, euclidean_gradient)
        system = lagrangian.frame.linearization.system
        return Multipliers.of(system, lagrangian.multipliers, lagrangian.residual)

    def factorize(self, matrix: ScaledJacobian) -> Factorization:
        """Factorise the Jacobian along the bound curves. Override it to exploit structure."""
        return self._factorizer(matrix)

    def variable_sizes(self, point: Array) -> Array:
        """How far each variable may be expected to move: positive numbers in the point's shape.

        LFPSQP and phase 1 scale their steps by it. The manifold's metric does not depend on it.
        """
        return typical_sizes(point)

    # Pymanopt's interface

    @property
    def dim(self) -> int:
        frame = self._generic_frame
        return int(np.sum(~frame.linearization.system.box.fixed)) - frame.factorization.rank

    @property
    def typical_dist(self) -> float:
        return math.pi * max(1.0, norm(self._generic_frame.linearization.x))

    def inner_product(self, point: Any, tangent_vector_a: Any, tangent_vector_b: Any) -> Any:
        return np.vdot(tangent_vector_a, tangent_vector_b)

    def norm(self, point: Any, tangent_vector: Any) -> Any:
        return np.linalg.norm(np.ravel(tangent_vector))

    def projection(self, point: Any, vector: Any) -> Array:
        """Project an array shaped like a tangent vector, or with inequalities like a point."""
        frame, layout = self._frame(point), self._geometry().layout
        if np.shape(vector) == self.shape != layout.shape:
            return layout.compress(Lagrangian.of(frame, self._flat(vector, "vector")).gradient)
        return layout.compress(frame.factorization.split(layout.expand(vector, "vector"))[0])

    def to_tangent_space(self, point: Any, vector: Any) -> Array:
        return self.projection(point, vector)

    def embedding(self, point: Any, tangent_vector: Any) -> Array:
        """The velocity dx of the point along a tangent vector."""
        frame = self._frame(point)
        velocity = frame.curves.speed * self._geometry().layout.expand(tangent_vector)
        return velocity[: frame.linearization.x.size].reshape(self.shape)

    def euclidean_to_riemannian_gradient(self, point: Any, euclidean_gradient: Any) -> Array:
        lagrangian = self._lagrangian(point, euclidean_gradient)
        self._warn_of_bad_start(point, lagrangian)
        return self._geometry().layout.compress(lagrangian.gradient.copy())

    def euclidean_to_riemannian_hessian(
        self, point: Any, euclidean_gradient: Any, euclidean_hessian: Any, tangent_vector: Any
    ) -> Array:
        lagrangian, layout = self._lagrangian(point, euclidean_gradient), self._geometry().layout
        product = real_vector(euclidean_hessian, "euclidean_hessian", math.prod(self.shape))
        return layout.compress(lagrangian.hessian(product, layout.expand(tangent_vector)))

    def retraction(self, point: Any, tangent_vector: Any) -> Array:
        """Always feasible: the step is halved until the retraction converges."""
        frame, atlas = self._frame(point), self._geometry()
        step = atlas.layout.expand(tangent_vector)
        for halvings in range(_MAX_HALVINGS if np.isfinite(step).all() else 0):
            if (x := retract(self._retraction, frame, step / 2**halvings)) is not None:
                atlas.last_retracted = x
                return self._shaped(x)
        return frame.point

    def transport(self, point_a: Any, point_b: Any, tangent_vector_a: Any) -> Array:
        return self.projection(point_b, tangent_vector_a)

    def exp(self, point: Any, tangent_vector: Any) -> Array:
        frame, atlas = self._frame(point), self._geometry()
        with np.errstate(all="ignore"):
            x = atlas.geodesics.exp(frame, atlas.layout.expand(tangent_vector))
        if x is None:
            raise ImplicitManifoldError(
                "exp could not follow the geodesic: it meets a singular point or turns too often. "
                "Shorten tangent_vector, or use retraction."
            )
        return self._shaped(x)

    def log(self, point_a: Any, point_b: Any) -> Array:
        """Warns, and returns the projected chord, if it finds no geodesic between the points."""
        start, end = self._flat(point_a, "point_a"), self._flat(point_b, "point_b")
        velocity, is_geodesic = self._geometry(start).log(start, end)
        if not is_geodesic:
            message = "log found no geodesic between two distant points, and used their chord."
            warnings.warn(message, RuntimeWarning, stacklevel=2)
        return self._geometry().layout.compress(velocity.copy())

    def dist(self, point_a: Any, point_b: Any) -> Any:
        return self.norm(point_a, self.log(point_a, point_b))

    def pair_mean(self, point_a: Any, point_b: Any) -> Array:
        return self.exp(point_a, self.log(point_a, point_b) / 2)

    def random_point(self, rng: Seed = None) -> Array:
        """A random point of the bounds, moved onto the set. It is not uniformly distributed."""
        rng = generator(rng)
        for _ in range(_RANDOM_STARTS - 1):
            with contextlib.suppress(InfeasibleError):
                return self.feasible_point(self._shaped(sample_box(self._bounds, rng)))
        return self.feasible_point(self._shaped(sample_box(self._bounds, rng)))

    def random_tangent_vector(self, point: Any, rng: Seed = None) -> Array:
        noise = generator(rng).normal(size=self.zero_vector(point).shape)
        vector = self.projection(point, noise)
        length = self.norm(point, vector)
        return vector / length if length > 1e-10 * self.norm(point, noise) else 0 * vector

    def zero_vector(self, point: Any) -> Array:
        return np.zeros(self._geometry(self._flat(point)).layout.shape)

    # Pickles hold the definition alone.

    def __getstate__(self) -> dict[str, Any]:
        return {key: value for key, value in vars(self).items() if key not in _CACHES}

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(state)
        self._clear_caches()

    # What the rest of the package builds on

    def _clear_caches(self) -> None:
        self._bounds = broadcast_limits(self._limits, "bounds", self.shape)
        self._setting = constraint_setting(
            self.shape, self._bounds, self._backend, self._dense_limit
        )
        self._atlas: Atlas | None = None
        self._defaults = {}

    def _constraints(self) -> list[Constraint]:
        limits = {"c": None, "d": self._d_limits}
        names = filter(self._has_constraint, limits)
        return [Constraint(self._definition(name), limits[name]) for name in names]

    def _geometry(self, x: Array | None = None) -> Atlas:
        """Built at the first point in use: the constraints may be undefined at one we pick."""
        if self._atlas is None:
            x = sample_box(self._bounds, generator(0)) if x is None else self._bounds.clip(x)
            with np.errstate(all="ignore"):
                system = System(self._constraints(), self._setting, x)
            self._atlas = Atlas(
                FeasibleSet(system, self.factorize, self._flat_sizes, self._tolerance)
            )
        return self._atlas

    @cached_property
    def _factorizer(self) -> Factorizer:
        functions = self._geometry().feasible_set.system.functions
        is_rough = any(function.jacobian_source == DIFFERENCES for function in functions)
        return Factorizer(self._rank_tolerance or (1e-7 if is_rough else 1e-10), self._dense_limit)

    @cached_property
    def _generic_frame(self) -> Frame:
        """A frame off the bounds and, almost surely, off any singular point.

        The rank seldom depends on feasibility, so a point that phase 1 gives up on will do.
        """
        x = sample_box(self._bounds, generator(0))
        atlas = self._geometry(x)
        with limit_blas_threads(1):
            return atlas.frame(find_feasible(atlas.feasible_set, x, attempts=2).x)

    def _flat_sizes(self, x: Array) -> Array:
        return np.asarray(self.variable_sizes(x.reshape(self.shape)), dtype=float).reshape(x.shape)

    def _frame(self, point: Any) -> Frame:
        x = self._flat(point)
        return self._geometry(x).frame(x)

    def _lagrangian(self, point: Any, euclidean_gradient: Any) -> Lagrangian:
        x = self._flat(point)
        gradient = real_vector(euclidean_gradient, "euclidean_gradient", x.size)
        return self._geometry(x).lagrangian(x, gradient)

    def _flat(self, point: Any, name: str = "point") -> Array:
        return finite_array(point, name, self.shape).ravel()

    def _shaped(self, x: Array) -> Array:
        return x.reshape(self.shape).copy()

    def _warn_of_bad_start(self, point: Any, lagrangian: Lagrangian) -> None:
        if (fault := self._geometry().start_fault(self._flat(point), lagrangian)) is not None:
            advice = "Start them from manifold.feasible_point(x0), or use LFPSQP."
            warnings.warn(f"{fault} {advice}", UserWarning, stacklevel=3)
