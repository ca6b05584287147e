"""One of Pymanopt's own manifolds as a problem: a curved base with no rows."""

import contextlib
import copy
from typing import Any

import numpy as np
from pymanopt.manifolds import FixedRankEmbedded, PoincareBall, UnitaryGroup
from pymanopt.manifolds.manifold import Manifold

from implicit_manifolds.common.arrays import Array
from implicit_manifolds.common.intervals import Box
from implicit_manifolds.common.sampling import seeded_globally
from implicit_manifolds.derivatives.definition import Setting
from implicit_manifolds.linalg.sparse_gram import FactorizationChoice
from implicit_manifolds.problem.base import Base, CurvedFactor
from implicit_manifolds.problem.constraints import Constraints
from implicit_manifolds.problem.problem import Problem, SetOptions
from implicit_manifolds.variables.nested import NestedForm

# Past this conformal factor, a small gradient says only that the edge is near.
_LARGEST_FACTOR = 1e3


class StraightBall(PoincareBall):
    """The ball with straight steps. A long geodesic ends at the edge, where all costs are flat."""

    def retraction(self, point: Any, tangent_vector: Any) -> Any:
        moved = point + tangent_vector
        return moved if (np.sum(moved * moved, axis=-1) < 1).all() else np.full_like(moved, np.nan)

    def transport(self, point_a: Any, point_b: Any, tangent_vector_a: Any) -> Any:
        ratio = self.conformal_factor(point_a) / self.conformal_factor(point_b)
        return tangent_vector_a * ratio**2

    def euclidean_to_riemannian_hessian(
        self, point: Any, euclidean_gradient: Any, euclidean_hessian: Any, tangent_vector: Any
    ) -> Any:
        """Return the second derivative along a straight line, which is right at a minimum."""
        return self.euclidean_to_riemannian_gradient(point, euclidean_hessian)

    def stationarity(self, point: Any, gradient: Any) -> float:
        """Return the gradient's norm, in a metric that stops growing near the edge."""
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


def builtin_form(manifold: Manifold, point: Any = None) -> NestedForm:
    """Return the form of the manifold's own random point, or of `point` if it draws none."""
    with seeded_globally(np.random.default_rng(0)):
        with contextlib.suppress(NotImplementedError):
            point = point if (drawn := manifold.random_point()) is None else drawn
        tangent = manifold.random_tangent_vector(point)
    is_complex = isinstance(point, np.ndarray) and np.iscomplexobj(point)
    return NestedForm(point, tangent + 0j if is_complex else tangent)


def builtin_problem(manifold: Manifold, form: Any, x: Array, deadline: float) -> Problem:
    options, free = SetOptions(), Box(np.full(x.size, -np.inf), np.full(x.size, np.inf))
    setting = Setting(x.shape, free, options.backend, options.dense_limit, deadline=deadline)
    manifold = _stand_in(manifold)
    velocity = _svd_velocity if isinstance(manifold, FixedRankEmbedded) else manifold.embedding
    base = Base([CurvedFactor(manifold, form, slice(0, x.size), velocity)], x.size)
    constraints, factorize = Constraints([], setting, form, x), FactorizationChoice(np.inf)
    return Problem(constraints, options, factorize, base=base, deadline=deadline)


def _svd_velocity(point: Any, vector: Any) -> tuple[Array, Array, Array]:
    """Return how (u, s, vt) move as their product moves by u M vt + Up vt + u Vpᵀ."""
    (u, s, vt), core = point, vector.M
    gaps = s**2 - s[:, None] ** 2
    coupling = 1 / np.where(gaps == 0, np.inf, gaps)
    left, right = core * s, s[:, None] * core
    of_u = u @ (coupling * (left + left.T)) + vector.Up / s
    of_v = vt.T @ (coupling * (right + right.T)) + vector.Vp / s
    return of_u, core.diagonal(), of_v.T


def _stand_in(manifold: Manifold) -> Manifold:
    """Return the manifold with its known faults mended. A user's subclass is left as it is."""
    if (kind := _STAND_INS.get(type(manifold))) is None:
        return manifold
    stand_in = copy.copy(manifold)
    stand_in.__class__ = kind
    return stand_in
