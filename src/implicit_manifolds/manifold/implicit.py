"""ImplicitManifold: Pymanopt's interface to the set c(x) = 0, dl <= d(x) <= du, xl <= x <= xu."""

import math
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
from pymanopt.manifolds import Euclidean, Product
from pymanopt.manifolds.manifold import Manifold

from implicit_manifolds.common.arrays import Array, norm
from implicit_manifolds.common.naming import published
from implicit_manifolds.common.sampling import generator, seeded_globally
from implicit_manifolds.common.threads import limit_blas_threads
from implicit_manifolds.common.validation import at_least, require_callable
from implicit_manifolds.errors import InputError
from implicit_manifolds.geodesics import sampling
from implicit_manifolds.geodesics.geometry import Geometry
from implicit_manifolds.geometry.retractions import choose_retraction
from implicit_manifolds.geometry.tangent_space import Retraction, TangentSpace
from implicit_manifolds.linalg.factorization import Factorization, ScaledJacobian
from implicit_manifolds.manifold import geodesic_methods, points
from implicit_manifolds.manifold.bases import BaseManifold, read_shapes
from implicit_manifolds.manifold.batches import as_rows, broadcast_rows, from_rows
from implicit_manifolds.manifold.builtin import BuiltinSet, distance_from_base
from implicit_manifolds.manifold.definition import SetDefinition, read_d_bounds
from implicit_manifolds.manifold.description import describe
from implicit_manifolds.manifold.product import forward_embedding
from implicit_manifolds.manifold.spaces import TangentSpaces
from implicit_manifolds.manifold.traced_distance import untraced
from implicit_manifolds.problem.form import euclidean_inner, leaves
from implicit_manifolds.problem.multipliers import Multipliers, least_squares_multipliers
from implicit_manifolds.problem.problem import SetOptions

Seed = np.random.Generator | int | None

# Trial points may overflow or leave a function's domain, and the code deals with that.
_quietly = np.errstate(all="ignore")

_NEEDS_POINT = (
    "The dimension is measured at a point of the set. If you know one, pass it to "
    "manifold.feasible_point first, or override random_point."
)


@published()
class ImplicitManifold(Manifold):
    """The set of arrays x with c(x) = 0, d(x) within `d_bounds` and x within `bounds`.

    Points are plain arrays. With equalities alone, so are tangent vectors. Otherwise a tangent
    vector has one entry for each variable and each inequality, and `embedding` gives its dx.

    Below, J is the Jacobian of c. With bounds or inequalities it stands for the Jacobian of all
    rows along the curves that keep each entry within its limits (Silmore and Swan, section 4.1).

    Args:
        shape: The shape of a point: an int or a tuple. With a list of shapes, a point is a list of
            arrays, and every function takes one argument for each. With a Pymanopt manifold, the
            set lies on that base, and has its points and its metric.
        c: The equalities. It returns a scalar, an array, or a tuple of arrays of any shapes.
        d: The inequalities, in the same forms.
        d_bounds: `(lower, upper)` on d(x), broadcast. The default is d(x) <= 0. If d returns
            several shapes, each end may be a list with an entry for each.
        bounds: `(lower, upper)` on x, broadcast, or a `scipy.optimize.Bounds`. With several
            arrays, a list with that or None for each.
        retraction: "secant", "orthographic", "projection", or a Retraction object.
        c_jacobian, d_jacobian: `f(x)` giving a dense or sparse matrix, or the matrix itself if the
            constraint is linear.
        c_hessian, d_hessian: `f(x, weights)` giving the Hessian of `sum(weights * c(x))` as a
            dense or sparse matrix or a LinearOperator.
        c_hessian_product, d_hessian_product: `f(x, weights, vector)` giving its product instead.
        c_sparsity, d_sparsity: A matrix that is non-zero wherever the Jacobian can be.
        backend: The source of the derivatives that are not given: "auto" (a recorded graph, or
            finite differences where that fails), "autograd", "jax", "torch" or "differences".
        constraint_tolerance: The largest violation of a feasible point; the paper's ε_c.
        rank_tolerance: Singular values of a dense Jacobian below this share of the largest count as
            zero; the paper's ε_rank. The default is 1e-10, or 1e-7 under finite differences, and
            rises up to 1e-6 with the point's distance from the set.
        dense_limit: The size in bytes of the largest dense array that may be formed.
        keep_feasible: Whether differences of a cost must keep to the equalities too. Its gradient
            is then only the part along them.
        psd: Returns a symmetric or Hermitian matrix, or a list of them, that must stay positive
            semidefinite. Of any other square matrix, its Hermitian part counts.
        dtype: float or complex, or a list with one for each array. With complex variables c may be
            complex too, and the metric is Re vdot(u, v).
        metric: `f(x, v)` giving G(x) v, for the inner product Re vdot(u, G(x) v). G is symmetric,
            and need be positive only on tangent vectors. A tangent vector is then dx, and bounds
            and inequalities only mark where the set ends.

    Attributes:
        shape: The shape of a point, or the list of them.

    Raises:
        InputError: If an argument cannot be used. Any method raises it for a point or a vector of
            the wrong shape, for a point with a NaN, and where the constraints are not finite.
    """

    #: The attributes that a recording must copy.
    _user_code = ("_given",)

    def __init__(
        self,
        shape: int | Sequence[int] | Sequence[Sequence[int]] | Manifold,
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
        keep_feasible: bool = False,
        dtype: Any = float,
        psd: Callable[..., Any] | None = None,
        metric: Callable[..., Any] | None = None,
    ) -> None:
        if isinstance(shape, Manifold) and type(shape) is Euclidean:
            shape = np.shape(shape.zero_vector(None))
        self._base, self._dtype = shape if isinstance(shape, Manifold) else None, dtype
        self.shape: Any = None if self._base else read_shapes(shape)
        self._given: dict[str, Any] = {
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
            "psd": psd,
            "metric": metric,
        }
        base_manifold = self._base_manifold()
        self._limits, self._d_limits = base_manifold.read_bounds(bounds), read_d_bounds(d_bounds)
        self._retraction = choose_retraction(retraction)
        self._backend, self._tolerance = backend, constraint_tolerance
        self._rank_tolerance, self._dense_limit = rank_tolerance, dense_limit
        self._keep_feasible = bool(keep_feasible)
        self._define(base_manifold)
        self._definition.check_arguments()

    def __str__(self) -> str:
        if self._base is not None:
            return f"Implicit manifold on: {self._base}"
        return f"Implicit manifold of arrays of shape {self.shape}"

    def __repr__(self) -> str:
        problem = None if self._spaces is None else self._spaces.problem
        return describe(type(self).__name__, self._base or self.shape, self._definition, problem)

    # The geometry at one point

    @_quietly
    def projection(self, point: Any, vector: Any) -> Any:
        """Return P v = v - Jᵀ (J Jᵀ)⁻¹ J v, the tangent part of a vector.

        With a `metric`, it is the tangent vector u for which G (v - u) is normal.

        Args:
            point: A point of the set.
            vector: An array shaped like a tangent vector or, with inequalities, like the point.

        Raises:
            DenseLimitError: If an iteration fails, and J is too large to form.
        """
        spaces, space = self._tangent_space(point)
        return spaces.tangents.viewed(space.project(spaces.read_ambient(space, vector)))

    @_quietly
    def retraction(self, point: Any, tangent_vector: Any) -> Any:
        """Return x + v + n, with the normal vector n for which c(x + v + n) = 0.

        The argument `retraction` says where n is normal to the set.

        Args:
            point: The point x.
            tangent_vector: The step v. One that cannot be corrected is halved.

        Raises:
            InputError: If x is infeasible, and no feasible point is found beside it.
        """
        spaces = self._spaces_for(x := self._flat(point))
        end = spaces.retract(x, spaces.read_tangent(tangent_vector), self._retraction)
        return spaces.form.shaped(end)

    @_quietly
    def euclidean_to_riemannian_gradient(self, point: Any, euclidean_gradient: Any) -> Any:
        """Return P ∇f = ∇f + Jᵀλ, for the least-squares multipliers λ = -(J Jᵀ)⁻¹ J ∇f.

        With a `metric`, it is the tangent vector u with P G u = P ∇f.

        Args:
            point: A point of the set.
            euclidean_gradient: ∇f, in the point's shape.

        Raises:
            InputError: At a point from which Pymanopt's optimizers cannot work: one that is
                infeasible, or on a bound that the cost falls away from.
        """
        spaces = self._spaces_for(x := self._flat(point), may_begin_run=True)
        gradient = spaces.form.vector(euclidean_gradient, "euclidean_gradient")
        return spaces.tangents.shaped(spaces.gradient(x, gradient).vector)

    @_quietly
    def euclidean_to_riemannian_hessian(
        self, point: Any, euclidean_gradient: Any, euclidean_hessian: Any, tangent_vector: Any
    ) -> Any:
        """Return P (∇²f v + Σ λᵢ ∇²cᵢ v), for the least-squares multipliers λ of the gradient.

        Args:
            point: A point of the set.
            euclidean_gradient: ∇f, in the point's shape.
            euclidean_hessian: The product ∇²f dx, where dx is `embedding(point, v)`.
            tangent_vector: The vector v.
        """
        spaces, space = self._tangent_space(point)
        gradient = space.gradient(spaces.form.vector(euclidean_gradient, "euclidean_gradient"))
        vector = spaces.read_tangent(tangent_vector)
        product = spaces.form.vector(euclidean_hessian, "euclidean_hessian")
        product += space.curvature(gradient.iterate.multipliers, vector)
        return spaces.tangents.viewed(space.riemannian_hessian(gradient, product, vector))

    @_quietly
    def multipliers(self, point: Any, euclidean_gradient: Any) -> Multipliers:
        """Return λ = -(J Jᵀ)⁻¹ J ∇f, the least-squares multipliers of a cost.

        Args:
            point: A point of the set.
            euclidean_gradient: ∇f, in the point's shape.

        Returns:
            `Multipliers`, with an array for each of c, d, the bounds and `psd`.
        """
        spaces = self._spaces_for(x := self._flat(point))
        gradient = spaces.at(x).gradient(
            spaces.form.vector(euclidean_gradient, "euclidean_gradient")
        )
        multipliers: Multipliers = least_squares_multipliers(gradient.iterate)
        return multipliers

    @_quietly
    def to_tangent_space(self, point: Any, vector: Any) -> Any:
        """Return P v, to remove the rounding from a vector that is nearly tangent.

        Args:
            point: A point of the set.
            vector: The vector v, in the shape of a tangent vector.
        """
        spaces, space = self._tangent_space(point)
        return spaces.tangents.viewed(space.project(spaces.read_tangent(vector, "vector")))

    @_quietly
    def transport(self, point_a: Any, point_b: Any, tangent_vector_a: Any) -> Any:
        """Return the projection at b of a tangent vector at a. `parallel_transport` is exact.

        Args:
            point_a, point_b: The points a and b, which should be near each other.
            tangent_vector_a: A tangent vector at a.
        """
        spaces, space = self._tangent_space(point_b)
        origin, vector = self._flat(point_a, "point_a"), spaces.read_tangent(tangent_vector_a)
        moved = space.iterate.base_point.transported(origin, vector)
        return spaces.tangents.viewed(space.project(moved))

    @_quietly
    def embedding(self, point: Any, tangent_vector: Any) -> Any:
        """Return dx = a v, the velocity of the point. Without bounds, the speeds a are all 1.

        Args:
            point: A point of the set.
            tangent_vector: The vector v. Its entries for inequalities are dropped.
        """
        x = self._flat(point)
        spaces = self._spaces or self._spaces_for(x)
        return spaces.form.viewed(spaces.in_metric(x).embed(spaces.read_tangent(tangent_vector)))

    def inner_product(self, point: Any, tangent_vector_a: Any, tangent_vector_b: Any) -> Any:
        """Return Re Σ conj(a) G(x) b, or the base's inner product if it has one of its own.

        Args:
            point: The point x.
            tangent_vector_a, tangent_vector_b: The tangent vectors a and b.

        Raises:
            InputError: If `metric` is not symmetric, or not positive.
        """
        if self._definition.has_metric:
            x = self._flat(point)
            spaces = self._spaces or self._spaces_for(x)
            first, second = map(spaces.read_tangent, (tangent_vector_a, tangent_vector_b))
            with np.errstate(all="ignore"):
                return spaces.in_metric(x).inner(first, second)
        if (base := self._definition.base).is_euclidean:  # it needs no look at the point
            return euclidean_inner(tangent_vector_a, tangent_vector_b)
        x = self._flat(point)
        read = (self._spaces or self._spaces_for(x)).read_tangent
        return base.at(x).inner(read(tangent_vector_a), read(tangent_vector_b))

    def norm(self, point: Any, tangent_vector: Any) -> Any:
        """Return √⟨v, v⟩, in the `inner_product`.

        Args:
            point: The point x.
            tangent_vector: The vector v.
        """
        return np.sqrt(ImplicitManifold.inner_product(self, point, tangent_vector, tangent_vector))

    def zero_vector(self, point: Any) -> Any:
        """Return zeros in the shape of a tangent vector at `point`."""
        x = self._flat(point)
        tangents = (self._spaces or self._spaces_for(x)).tangents
        return tangents.viewed(np.zeros(tangents.size))

    @_quietly
    def random_tangent_vector(self, point: Any, rng: Seed = None) -> Any:
        """Return P z / |P z| for normal noise z, or zero if the set has no tangents.

        Args:
            point: A point of the set.
            rng: A seed or a generator. The default follows `np.random.seed`.

        Raises:
            InputError: If the point is infeasible.
        """
        spaces, space = self._tangent_space(point)
        spaces.require_feasible(self._flat(point))  # ParticleSwarm begins here
        return spaces.tangents.viewed(points.random_tangent(space, generator(rng)))

    # Points of the set

    @property
    def dim(self) -> int:
        """The number of variables less the rank of J, at a feasible point in general position.

        Raises:
            InfeasibleError: If no feasible point is found.
            SolveError: If the gradient of a needed equation vanishes there.
        """
        return points.dimension(self._general_position())

    @property
    def typical_dist(self) -> float:
        """π max(1, |x|) at a feasible x. It is the largest radius of Pymanopt's trust regions."""
        return math.pi * max(1.0, norm(self._general_position().iterate.x))

    @property
    def point_layout(self) -> Any:
        """The number of arrays in a point, by which Pymanopt passes them to a cost."""
        if self._base is not None:
            return self._base.point_layout
        form = self._definition.form
        return _ListOfOne(1) if form.is_list and len(form.leaves) == 1 else len(form.leaves)

    @_quietly
    def violation(self, point: Any) -> float:
        """Return the largest amount by which a point breaks a constraint, a bound or its base.

        Args:
            point: Any point at which the constraints can be called.
        """
        problem = self._spaces_for(x := self._flat(point)).problem
        return max(problem.constraints.violation(x), distance_from_base(problem.base, x))

    @_quietly
    def feasible_point(self, x0: Any = None) -> Any:
        """Return a feasible point, off the bounds where the set has room.

        Args:
            x0: Where the search starts. The default is a random point.

        Raises:
            InfeasibleError: If none is found. It names the worst constraints.
        """
        if x0 is None:
            return self.random_point()
        spaces = self._spaces_for(x := self._flat(x0, "x0"))
        spaces.last_feasible = points.feasible_point(spaces.problem, x)
        return spaces.form.shaped(spaces.last_feasible)

    def random_point(self, rng: Seed = None) -> Any:
        """Return a random point of the bounds, moved onto the set. Such points are not uniform.

        Args:
            rng: A seed or a generator. The default follows `np.random.seed`.

        Raises:
            InfeasibleError: If no feasible point is found from three starts.
        """
        return self._definition.form.shaped(self._random_point(generator(rng)))

    # Geodesics. Points and tangent vectors may have leading axes, which broadcast.

    @_quietly
    def exp(self, point: Any, tangent_vector: Any) -> Any:
        """Return γ(1), for the geodesic with γ(0) = x and γ'(0) = v.

        Args:
            point: The point x, or many along leading axes.
            tangent_vector: The vector v. Its leading axes broadcast with the point's.

        Raises:
            InputError: If a point is off the set, or a vector is not tangent.
            SolveError: If the geodesic leaves the set, meets a singular point or turns too often.
        """
        spaces, geometry = self._geodesics("exp", starts := self._rows(point, "point"))
        vectors = as_rows(tangent_vector, spaces.tangents, "tangent_vector")
        lead, rows = broadcast_rows(point=starts, tangent_vector=vectors)
        geometry.require_points(rows[0], "point")
        return from_rows(geodesic_methods.followed(geometry, *rows)[0], lead, spaces.form)

    @_quietly
    def log(self, point_a: Any, point_b: Any) -> Any:
        """Return the tangent vector v at a with exp(a, v) = b.

        Args:
            point_a, point_b: The points a and b, or many along leading axes that broadcast.

        Raises:
            InputError: If a point is off the set.
            SolveError: If no geodesic is found.
        """
        spaces, geometry = self._geodesics("log", starts := self._rows(point_a, "point_a"))
        lead, rows = broadcast_rows(point_a=starts, point_b=self._rows(point_b, "point_b"))
        return from_rows(geodesic_methods.velocities(geometry, *rows), lead, spaces.tangents)

    @_quietly
    def dist(self, point_a: Any, point_b: Any) -> Any:
        """Return min ∫ |γ'| dt over the paths γ in the set from a to b.

        It can stand in a cost for NumPy or autograd.

        Args:
            point_a, point_b: The points a and b, or many along leading axes that broadcast.

        Returns:
            A length for each pair. Between separate parts of the set it is inf, with a warning.

        Raises:
            InputError: If a point is off the set.
            SolveError: If the path bends too sharply to be resolved, or if no geodesic of a
                `metric` stays within the bounds and the inequalities.
        """
        rows = [self._rows(untraced(point_a), "point_a"), self._rows(untraced(point_b), "point_b")]
        spaces, geometry = self._geodesics("dist", rows[0])
        return geodesic_methods.distances(geometry, spaces.form, [point_a, point_b], rows)

    @_quietly
    def parallel_transport(self, point_a: Any, point_b: Any, vector: Any) -> Any:
        """Return w(1), for the w with Dw/dt = 0 along the geodesic that `log` finds.

        Args:
            point_a, point_b: The points a and b, or many along leading axes that broadcast.
            vector: w(0), a tangent vector at a.

        Raises:
            InputError: If a point is off the set, or the vector is not tangent.
            SolveError: If no geodesic is found.
        """
        starts, ends = self._rows(point_a, "point_a"), self._rows(point_b, "point_b")
        spaces, geometry = self._geodesics("parallel_transport", starts)
        vectors = as_rows(vector, spaces.tangents, "vector")
        lead, (starts, ends, vectors) = broadcast_rows(point_a=starts, point_b=ends, vector=vectors)
        velocities = geodesic_methods.velocities(geometry, starts, ends)
        carried = geodesic_methods.followed(geometry, starts, velocities, vectors)[1]
        return from_rows(carried, lead, spaces.tangents)

    def pair_mean(self, point_a: Any, point_b: Any) -> Any:
        """Return exp(a, log(a, b) / 2), the middle of the geodesic that `log` finds.

        Args:
            point_a, point_b: The points a and b.

        Raises:
            SolveError: If no geodesic is found.
        """
        return self.exp(point_a, self.log(point_a, point_b) / 2)

    @_quietly
    def mean(self, points: Any, weights: Any = None) -> Any:
        """Return the Fréchet mean: a local minimum x of Σ wᵢ dist(x, pᵢ)².

        Args:
            points: The pᵢ, as a list or along one leading axis.
            weights: The wᵢ, none of them negative. The default is equal weights.

        Raises:
            InputError: If a point is off the set.
            SolveError: If no paths join the points, or the search fails.
        """
        rows, shares = geodesic_methods.weighted_points(self._definition.form, points, weights)
        spaces, geometry = self._geodesics("mean", rows)
        geometry.require_points(rows, "points")
        return spaces.form.shaped(geometry.mean(rows, shares))

    @_quietly
    def sample(
        self,
        count: int,
        log_density: Callable[..., Any] | None = None,
        rng: Seed = None,
        progress: bool = True,
    ) -> Any:
        """Return nearly independent points with a density p, by Hamiltonian Monte Carlo.

        Args:
            count: How many points to return, along a first axis.
            log_density: log p(x) per unit of the set's surface, up to a constant. It is called only
                on the set. The default is uniform.
            rng: A seed or a generator. The default follows `np.random.seed`.
            progress: Whether a long call shows a bar.

        Raises:
            InputError: If the set is unbounded, and there is no density.
            SolveError: If the set or the density has parts between which no chain moves.
            DenseLimitError: If the points would exceed `dense_limit`.
        """
        if not isinstance(count, int | np.integer):
            raise InputError(f"count must be an int, not {count!r}.")
        at_least(count, "count", 1)
        require_callable(log_density, "log_density")
        source = generator(rng)
        spaces, geometry = self._geodesics("sample", self._random_point(source))
        with limit_blas_threads(1):
            rows = sampling.sample(
                geometry.surface,
                int(count),
                log_density,
                lambda: self._random_point(source),
                source,
                progress=progress,
            )
        return from_rows(rows, (int(count),), spaces.form)

    # Hooks. Each defaults to the constructor's argument of its name, and then to autodiff. With
    # several arrays, a point and a vector each take one argument for each array. A subclass may
    # also define `c_hessian` and `d_hessian`, which have no default.

    def c(self, point: Any, *others: Any) -> Any:
        """Return the equality constraints, c(x) = 0: a scalar, an array, or a list of arrays."""
        return np.empty(0) if self._given["c"] is None else self._given["c"](point, *others)

    def d(self, point: Any, *others: Any) -> Any:
        """Return the functions that `d_bounds` confines, in any form that c may have."""
        return np.empty(0) if self._given["d"] is None else self._given["d"](point, *others)

    def psd(self, point: Any, *others: Any) -> Any:
        """Return the symmetric or Hermitian matrix, or a list, that must stay semidefinite."""
        return [] if self._given["psd"] is None else self._given["psd"](point, *others)

    def metric(self, point: Any, vector: Any, *others: Any) -> Any:
        """Return G(x) v, in the form of the vector. The default is v itself."""
        if self._given["metric"] is not None:
            return self._given["metric"](point, vector, *others)
        return list((vector, *others)[len(others) // 2 :]) if others else vector

    @_quietly
    def c_jacobian(self, point: Any, *others: Any) -> Any:
        """Return the Jacobian of c, dense or scipy.sparse, with a row for each entry of c."""
        return self._definition.default_jacobian("c", (point, *others))

    @_quietly
    def d_jacobian(self, point: Any, *others: Any) -> Any:
        """Return the Jacobian of d, dense or scipy.sparse, with a row for each entry of d."""
        return self._definition.default_jacobian("d", (point, *others))

    @_quietly
    def c_hessian_product(self, point: Any, weights: Any, vector: Any, *others: Any) -> Any:
        """Return Σ wᵢ ∇²cᵢ(x) v, for weights in the form of c and a vector like the point."""
        return self._definition.default_hessian_product("c", (point, weights, vector, *others))

    @_quietly
    def d_hessian_product(self, point: Any, weights: Any, vector: Any, *others: Any) -> Any:
        """Return Σ wᵢ ∇²dᵢ(x) v, for weights in the form of d and a vector like the point."""
        return self._definition.default_hessian_product("d", (point, weights, vector, *others))

    def factorize(self, matrix: ScaledJacobian) -> Factorization:
        """Factorise J diag(weights) Jᵀ + diag(shift). The default chooses by its structure.

        Args:
            matrix: A `ScaledJacobian`, with `jacobian`, `weights`, `shift` and `point`.

        Returns:
            A `Factorization`, whose `solve` applies the inverse.
        """
        return self._definition.default_factorize(matrix)

    def variable_sizes(self, point: Any) -> Any:
        """Return how far each variable may move, as positive numbers in the point's shape.

        LFPSQP and phase 1 scale their steps by it. The manifold's metric does not depend on it.
        """
        sizes = [np.maximum(np.abs(array), 1.0) for array in leaves(point)]
        return sizes if self._definition.form.is_list else np.maximum(np.abs(point), 1.0)

    # Pickles hold the constructor's arguments alone.

    def __getstate__(self) -> dict[str, Any]:
        return {k: v for k, v in vars(self).items() if k not in ("_definition", "_spaces")}

    def __setstate__(self, state: dict[str, Any]) -> None:
        # Arguments that earlier releases lack get their defaults.
        vars(self).update({"_base": None, "_dtype": float, "_keep_feasible": False} | state)
        self._given = {"psd": None, "metric": None} | self._given
        self._backend = "torch" if self._backend == "pytorch" else self._backend
        self._define(self._base_manifold())

    def _base_manifold(self) -> BaseManifold:
        if self._base is None:
            return BaseManifold.of_arrays(self.shape, self._dtype)
        is_product = isinstance(self._base, Product)
        factors = self._base.manifolds if isinstance(self._base, Product) else [self._base]
        if any(isinstance(f, ImplicitManifold) and f._definition.has_metric for f in factors):
            raise InputError(
                "A manifold with its own metric cannot be a base. Give all equations and the "
                "metric to one ImplicitManifold."
            )
        return BaseManifold.of_factors(list(map(set_of, factors)), is_product=is_product)

    def _define(self, base_manifold: BaseManifold) -> None:
        """Derive all that a pickle does not hold, from the constructor's arguments."""
        shapes = [leaf.shape for leaf in base_manifold.form.leaves]
        self.shape = shapes if base_manifold.form.is_list else shapes[0]
        options = SetOptions(
            self._backend,
            self._tolerance,
            self._rank_tolerance,
            self._dense_limit,
            self._keep_feasible,
        )
        self._definition = SetDefinition(
            self,
            ImplicitManifold,
            self._given,
            base_manifold,
            self._limits,
            self._d_limits,
            options,
            self._retraction,
        )
        self._spaces: TangentSpaces | None = None

    def _flat(self, point: Any, name: str = "point") -> Array:
        return self._definition.form.flat(point, name)

    def _rows(self, batch: Any, name: str) -> Array:
        return as_rows(batch, self._definition.form, name)

    def _spaces_for(self, x: Array, *, may_begin_run: bool = False) -> TangentSpaces:
        """Return the tangent spaces, which are built anew if the constraints' data have changed.

        They are first built at a point in use, for c may be undefined at one that we would pick.
        """
        if self._spaces is None or self._spaces.is_stale(x, may_begin_run=may_begin_run):
            with np.errstate(all="ignore"):
                self._spaces = TangentSpaces(self._definition.problem(x), x)
        return self._spaces

    def _tangent_space(self, point: Any) -> tuple[TangentSpaces, TangentSpace]:
        spaces = self._spaces_for(x := self._flat(point))
        return spaces, spaces.in_metric(x)

    @_quietly
    def _random_point(self, rng: np.random.Generator) -> Array:
        spaces = self._spaces_for(x := self._definition.sample(rng))
        return points.random_point(spaces.problem, x, lambda: self._definition.sample(rng))

    @_quietly
    def _general_position(self) -> TangentSpace:
        """Return the tangent space near a seeded random point, or else near any known point."""
        rng = generator(0)
        with seeded_globally(rng):
            spaces = self._spaces_for(x := self._definition.random_start(rng))
        if spaces.generic is None:
            try:
                x = points.random_point(spaces.problem, x, lambda: self._definition.sample(rng))
            except (ArithmeticError, ValueError) as error:  # c may be undefined at a random start
                if (known := spaces.known_point()) is None:
                    error.args = (f"{error} {_NEEDS_POINT}",)
                    raise
                x = known
            with limit_blas_threads(1):
                spaces.generic = points.general_position(spaces.problem, x)
        return spaces.generic

    def _geodesics(self, method: str, rows: Array) -> tuple[TangentSpaces, Geometry]:
        """Return the geodesics of the part of the set that holds the first of these flat points."""
        if not self._definition.base.is_euclidean:
            raise NotImplementedError(
                f"{method} needs geodesics, which a built-in base does not give for a set on it. "
                "Write the base by its equations, as an ImplicitManifold."
            )
        size = self._definition.form.size
        x = rows.ravel()[:size] if rows.size else self._definition.sample(generator(0))
        spaces = self._spaces_for(x)
        return spaces, spaces.geodesics(x)


@published("stored")
class _ListOfOne(int):
    """A layout of 1 that is not `== 1`, so that Pymanopt spreads a list over the arguments."""

    __hash__ = int.__hash__

    def __eq__(self, other: object) -> bool:
        return isinstance(other, _ListOfOne)


# Other modules reach the private parts by these. As methods, they could clash with a subclass's.


def set_of(manifold: Manifold) -> SetDefinition | BuiltinSet:
    """Return the set of an implicit manifold or a built-in one."""
    if isinstance(manifold, ImplicitManifold):
        return definition_of(manifold)
    return BuiltinSet(manifold)


def definition_of(manifold: ImplicitManifold) -> SetDefinition:
    """Return what a manifold knows of its arguments and its hooks."""
    return manifold._definition


def spaces_of(manifold: ImplicitManifold, x: Array) -> TangentSpaces:
    """Return a manifold's tangent spaces, for the present data of its constraints."""
    return manifold._spaces_for(x)


forward_embedding(ImplicitManifold)
