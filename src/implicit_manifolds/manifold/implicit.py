"""ImplicitManifold: Pymanopt's interface to the set c(x) = 0, dl <= d(x) <= du, xl <= x <= xu."""

import contextlib
import math
import warnings
from typing import Any, cast

import numpy as np
from pymanopt.manifolds.manifold import Manifold

from implicit_manifolds.common.arrays import Array, norm
from implicit_manifolds.common.sampling import generator
from implicit_manifolds.common.threads import limit_blas_threads
from implicit_manifolds.geometry.frame import ProjectedGradient, project_gradient
from implicit_manifolds.lifting.lifted import find_feasible_point
from implicit_manifolds.manifold.curved_atlas import CurvedAtlas
from implicit_manifolds.manifold.definition import Seed
from implicit_manifolds.manifold.metric import MetricGeometry
from implicit_manifolds.manifold.product import forward_embedding

forward_embedding()


class _ListOfOne(int):
    """Pymanopt spreads a list over a function's arguments only if the layout differs from 1."""

    __hash__ = int.__hash__

    def __eq__(self, other: object) -> bool:
        return isinstance(other, _ListOfOne)


class ImplicitManifold(MetricGeometry, Manifold):
    """The set of arrays x with c(x) = 0, d(x) within `d_bounds` and x within `bounds`.

    Points are plain arrays. With equalities alone, so are tangent vectors. Otherwise a tangent
    vector has one entry for each variable and each inequality, and `embedding` gives its dx.

    Args:
        shape: The shape of a point: an int or a tuple. With a list of shapes, a point is a list of
            arrays, and every function takes one argument for each. With a Pymanopt manifold, the
            set lies on that base, and has its points and its metric.
        c: The equalities; returns a scalar or any array.
        d: The inequalities; returns a scalar or any array.
        d_bounds: `(lower, upper)` on d(x), broadcast. The default is d(x) <= 0.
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
        rank_tolerance: Singular values below this share of the largest count as zero; the paper's
            ε_rank. The default is 1e-10, or 1e-7 for a Jacobian by finite differences.
        dense_limit: The size in bytes of the largest dense array that may be formed.
        keep_feasible: Whether differences of a cost must keep to the equalities too. Its gradient
            is then only the part along them.
        psd: Returns a symmetric or Hermitian matrix, or a list of them, that must stay positive
            semidefinite. Of any other square matrix, its Hermitian part counts.
        dtype: float or complex, or a list with one for each array. With complex variables c may be
            complex too, and the metric is Re vdot(u, v).
    """

    def __str__(self) -> str:
        if self._base is not None:
            return f"Implicit manifold on: {self._base}"
        return f"Implicit manifold of arrays of shape {self.shape}"

    @property
    def point_layout(self) -> Any:
        if self._base is not None:
            return self._base.point_layout
        count = self._form.count
        return _ListOfOne(1) if self._form.is_list and count == 1 else count

    @property
    def dim(self) -> int:
        return self._generic_point[1]

    @property
    def typical_dist(self) -> float:
        return math.pi * max(1.0, norm(self._generic_point[0]))

    def inner_product(self, point: Any, tangent_vector_a: Any, tangent_vector_b: Any) -> Any:
        if self._is_curved:
            return self._curved(x := self._flat(point)).inner(x, tangent_vector_a, tangent_vector_b)
        return self._form.inner(tangent_vector_a, tangent_vector_b)

    def norm(self, point: Any, tangent_vector: Any) -> Any:
        return np.sqrt(ImplicitManifold.inner_product(self, point, tangent_vector, tangent_vector))

    def projection(self, point: Any, vector: Any) -> Any:
        """Project an array shaped like a tangent vector, or with inequalities like a point."""
        atlas = self._geometry(x := self._flat(point))
        if isinstance(atlas, CurvedAtlas):
            return atlas.projection(x, vector)
        if (normals := atlas.normals(x)) is not None:
            numbers = self._form.tangent_numbers(vector, "vector", x.size)
            return self._form.tangent(normals.project(numbers))
        frame, layout = atlas.frame(x), atlas.layout
        if layout.is_only_like_point(vector):
            here = frame.iterate.with_cost(math.nan, self._flat(vector, "vector"))
            return layout.compress(project_gradient(frame, here).vector)
        return layout.compress(frame.factorization.split(layout.expand(vector, "vector"))[0])

    def to_tangent_space(self, point: Any, vector: Any) -> Any:
        if self._is_curved:
            return self._curved(x := self._flat(point)).to_tangent_space(x, vector)
        return self.projection(point, vector)

    def embedding(self, point: Any, tangent_vector: Any) -> Any:
        """Return the velocity dx of the point along a tangent vector."""
        x = self._flat(point)
        atlas = self._atlas or self._geometry(x)
        if atlas.level_set is not None:
            return self._form.viewed(
                self._form.tangent_numbers(tangent_vector, "tangent_vector", x.size)
            )
        return self._form.viewed(
            atlas.velocity(atlas.frame(x), atlas.layout.expand(tangent_vector))
        )

    def euclidean_to_riemannian_gradient(self, point: Any, euclidean_gradient: Any) -> Any:
        x = self._flat(point)
        if (self._atlas or self._geometry(x)).level_set and (
            normals := self._geometry(x).normals(x)
        ):
            gradient = self._form.vector(euclidean_gradient, "euclidean_gradient")
            return self._form.tangent(normals.project(gradient))
        projected = self._projected(point, euclidean_gradient)
        self._warn_of_bad_start(point, projected)
        return self._geometry().layout.compress(projected.vector.copy())

    def euclidean_to_riemannian_hessian(
        self, point: Any, euclidean_gradient: Any, euclidean_hessian: Any, tangent_vector: Any
    ) -> Any:
        x, gradient = self._flat(point), self._form.vector(euclidean_gradient, "euclidean_gradient")
        atlas, product = (
            self._geometry(x),
            self._form.vector(euclidean_hessian, "euclidean_hessian"),
        )
        if atlas.level_set is not None and (normals := atlas.normals(x)) is not None:
            vector = self._form.tangent_numbers(tangent_vector, "tangent_vector", x.size)
            bend = atlas.level_set.hessian(normals, gradient)(vector)
            return self._form.tangent(normals.project(product + bend))
        vector = atlas.layout.expand(tangent_vector)
        return atlas.layout.compress(atlas.hessian(x, gradient, product, vector))

    def transport(self, point_a: Any, point_b: Any, tangent_vector_a: Any) -> Any:
        if self._is_curved:
            origin, x = self._flat(point_a, "point_a"), self._flat(point_b, "point_b")
            return self._curved(x).transport(origin, x, tangent_vector_a)
        return self.projection(point_b, tangent_vector_a)

    def random_tangent_vector(self, point: Any, rng: Seed = None) -> Any:
        noise = self._geometry(x := self._flat(point)).noise(x, generator(rng))
        vector = (self.to_tangent_space if self._is_curved else self.projection)(point, noise)
        length = self.norm(point, vector)
        return vector / length if length > 1e-10 * self.norm(point, noise) else vector * 0

    def zero_vector(self, point: Any) -> Any:
        x = self._flat(point)
        return self._form.tangent(np.zeros((self._atlas or self._geometry(x)).layout.size))

    @property
    def _generic_point(self) -> tuple[Array, int]:
        """A point off the bounds and, almost surely, off any singular point; and the dimension.

        The rank seldom depends on feasibility, so a point that phase 1 gives up on will do.
        """
        x = self._sample(generator(0))
        atlas = self._geometry(x)
        if atlas.generic_point is None and (level_set := atlas.level_set) is not None:
            with np.errstate(all="ignore"), contextlib.suppress(ArithmeticError, ValueError):
                if (found := level_set.corrected(x)) is not None and atlas.normals(found):
                    if not level_set.is_matrix_free:
                        atlas.generic_point = found, x.size - level_set.rows.size
                    x = found
        if atlas.generic_point is None:
            with limit_blas_threads(1):
                frame = atlas.frame(find_feasible_point(atlas.problem, x, 2).x)
            free = int(np.sum(~frame.iterate.constraints.box.fixed))
            free -= atlas.problem.base.lost_dimensions
            atlas.generic_point = frame.iterate.x, free - frame.factorization.rank
        return atlas.generic_point

    def _curved(self, x: Array) -> CurvedAtlas:
        return cast(CurvedAtlas, self._atlas or self._geometry(x))

    def _warn_of_bad_start(self, point: Any, projected: ProjectedGradient) -> None:
        if (fault := self._geometry().start_fault(self._flat(point), projected)) is not None:
            advice = "Start them from manifold.feasible_point(x0), or use LFPSQP."
            warnings.warn(f"{fault} {advice}", UserWarning, stacklevel=3)
