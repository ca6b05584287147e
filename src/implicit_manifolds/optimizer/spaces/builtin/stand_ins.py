"""Stand-ins for the two of Pymanopt's manifolds that LFPSQP cannot walk as they are."""

import copy
from typing import Any

import numpy as np
from pymanopt.manifolds import PoincareBall, UnitaryGroup
from pymanopt.manifolds.manifold import Manifold

# Past this conformal factor, a small gradient says only that the edge is near.
_LARGEST_FACTOR = 1e3


class StraightBall(PoincareBall):
    """With straight steps. Every long geodesic ends at the edge, where all costs look flat."""

    def retraction(self, point: Any, tangent_vector: Any) -> Any:
        moved = point + tangent_vector
        return moved if (np.sum(moved * moved, axis=-1) < 1).all() else np.full_like(moved, np.nan)

    def transport(self, point_a: Any, point_b: Any, tangent_vector_a: Any) -> Any:
        ratio = self.conformal_factor(point_a) / self.conformal_factor(point_b)
        return tangent_vector_a * ratio**2

    def euclidean_to_riemannian_hessian(
        self, point: Any, euclidean_gradient: Any, euclidean_hessian: Any, tangent_vector: Any
    ) -> Any:
        """The second derivative along a straight line, which is the true one at a minimum."""
        return self.euclidean_to_riemannian_gradient(point, euclidean_hessian)

    def stationarity(self, point: Any, gradient: Any) -> float:
        """The gradient's norm, in a metric that stops growing near the edge."""
        factor = self.conformal_factor(point)
        return float(np.linalg.norm(gradient * factor**2 / np.minimum(factor, _LARGEST_FACTOR)))


class ProjectedUnitaryGroup(UnitaryGroup):
    """Pymanopt 2.2 projects on the skew-symmetric matrices, which loses part of every gradient."""

    def projection(self, point: Any, vector: Any) -> Any:
        return self.to_tangent_space(point, np.conj(np.swapaxes(point, -1, -2)) @ vector)


_STAND_INS: dict[type, type[Manifold]] = {
    PoincareBall: StraightBall,
    UnitaryGroup: ProjectedUnitaryGroup,
}


def walkable(manifold: Manifold) -> Manifold:
    """A user's subclass is left as it is."""
    if (kind := _STAND_INS.get(type(manifold))) is None:
        return manifold
    stand_in = copy.copy(manifold)
    stand_in.__class__ = kind
    return stand_in
