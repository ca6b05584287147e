"""The tangent space in a user's metric G.

The tangent vectors are the Euclidean ones, with the projection P. All else follows from *raising* a
force f to the tangent vector u with P G u = P f, and from G's change along the set.
"""

from collections import deque

import numpy as np

from implicit_manifolds.common.arrays import EPSILON, Array, norm
from implicit_manifolds.common.differences import second_difference
from implicit_manifolds.errors import SolveError
from implicit_manifolds.geometry.tangent_space import ProjectedGradient, Retraction, TangentSpace
from implicit_manifolds.linalg.jacobian import random_probes
from implicit_manifolds.problem.iterate import Iterate
from implicit_manifolds.problem.metric import Metric, not_positive

# Conjugate gradients stop at this relative residual.
_RESIDUAL = 1e-13
# Rounding spoils conjugacy, so each direction is made conjugate to this many earlier ones.
_REMEMBERED = 200
# The set's curvature is measured over this share of a point's size.
_PROBE = 1e-4


class MetricTangentSpace(TangentSpace):
    """The tangent space of the equalities, with the inner product ⟨u, G v⟩.

    `euclidean` is the same space in the Euclidean metric, and `full_iterate` is its point with all
    constraints. Bounds and inequalities only mark where the set ends, and a tangent vector is dx.
    """

    def __init__(self, euclidean: TangentSpace, metric: Metric, full_iterate: Iterate) -> None:
        super().__init__(euclidean.iterate, euclidean.curves, euclidean.factorization)
        self._euclidean, self._metric = euclidean, metric
        self._full_iterate = full_iterate
        self._x = full_iterate.x

    def require_metric(self) -> None:
        """Raise InputError unless G is symmetric and positive on the tangent vectors."""
        first, second = map(self._tangent_part, random_probes(self._x.size)[:2])
        self._metric.require_symmetric(self._x, first, second)
        self.raised(first)

    def inner(self, vector_a: Array, vector_b: Array) -> float:
        return float(vector_a.dot(self._metric.times(self._x, vector_b)))

    def project(self, vector: Array) -> Array:
        """Return the tangent vector u for which G (v - u) is normal."""
        tangent = self._tangent_part(vector)
        return tangent + self.raised(self._metric.times(self._x, vector - tangent))

    project_roughly = project

    def raised(self, force: Array) -> Array:
        """Return the tangent vector u with P G u = P f, by conjugate gradients."""
        solution = np.zeros(force.size)
        residual = self._tangent_part(force)
        goal = max(_RESIDUAL * norm(residual), 10 * EPSILON * norm(force))
        earlier: deque[tuple[Array, Array]] = deque(maxlen=_REMEMBERED)
        for _ in range(10 * force.size + 10):
            if not norm(residual) > goal:
                return solution if np.isfinite(goal) else residual  # which passes a NaN on
            direction = residual
            for previous, dual in earlier:
                direction = direction - dual.dot(direction) * previous
            direction = self._tangent_part(direction)  # G may be negative on its rounding
            # These are equal in exact arithmetic, so they part once only rounding is left.
            if residual.dot(direction) < residual.dot(residual) / 2:
                return solution
            product = self._metric.times(self._x, direction)
            curvature = direction.dot(product)
            if not 0 < curvature < np.inf:
                raise not_positive()
            length = residual.dot(direction) / curvature
            solution += length * direction
            residual = self._tangent_part(residual - length * product)
            earlier.append((direction, product / curvature))
        raise SolveError("metric is too ill-conditioned to solve with. Scale the variables.")

    def project_gradient(self, iterate: Iterate) -> ProjectedGradient:
        """Return the raised gradient u, and the λ with G u = ∇f + Jᵀλ."""
        vector = self.raised(iterate.gradient)
        normal = self._metric.times(self._x, vector) - iterate.gradient
        multipliers = self.factorization.split(self.scaled(normal))[1]
        return ProjectedGradient(self, iterate.with_multipliers(multipliers), vector)

    def riemannian_hessian(
        self, gradient: ProjectedGradient, product: Array, vector: Array
    ) -> Array:
        """Raise W v - (B(u) v + B(u)ᵀ v - B(v) u) / 2, where u is the gradient.

        `product` is W v, for the Lagrangian's Hessian W. Differentiating G u = ∇f + Jᵀλ along v
        gives W v - B(u) v, and the connection adds Γ(v, u) = (B(u) v + B(v) u - B(u)ᵀ v) / 2.
        """
        times, transposed = self._metric.derivative_products(self._x, gradient.vector)
        connection = times(vector) + transposed(vector)
        connection -= self._metric.derivative_products(self._x, vector)[0](gradient.vector)
        return self.raised(product - connection / 2)

    def retract(self, step: Array, retraction: Retraction) -> Array | None:
        """Bend the step as a geodesic bends, and retract it. None if it leaves the set."""
        constraints = self._full_iterate.constraints
        if not (length := norm(step)):
            return self._x
        bend = self._tangent_acceleration(step / length) * length**2
        # v + a / 2, damped so that a long step changes by at most |v| / √8.
        step = step + bend / (2 + (norm(bend) / length) ** 2)
        if constraints.bounds.excess(self._x + step).any():
            return None
        if (end := self._euclidean.retract(step, retraction)) is None:
            return None
        excess = constraints.limits.excess(constraints.values(end))[~constraints.limits.fixed]
        return None if excess.any() or constraints.bounds.excess(end).any() else end

    def _tangent_acceleration(self, unit: Array) -> Array:
        """Return the tangent part of a geodesic's acceleration, for the unit velocity v.

        It is minus the raised G n + B(v) v - B(v)ᵀ v / 2, where n is the normal acceleration and
        B(v) is the Jacobian of G(x) v in x.
        """
        length = _PROBE * max(norm(self._x), 1.0)
        bend = second_difference(lambda t: self.miss_after(t * unit)[1], self.miss, length)
        normal = self.factorization.min_norm(np.nan_to_num(bend) / -(length**2))
        times, transposed = self._metric.derivative_products(self._x, unit)
        return -self.raised(
            self._metric.times(self._x, normal) + times(unit) - transposed(unit) / 2
        )

    def _tangent_part(self, vector: Array) -> Array:
        """Return the Euclidean projection P v, with zeros in the fixed variables."""
        return self._euclidean.project(self.curves.speed * vector)
