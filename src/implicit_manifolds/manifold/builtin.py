"""One of Pymanopt's own manifolds as a set: a curved base with no rows."""

import contextlib
import copy
import math
from typing import Any

import numpy as np
from pymanopt import manifolds
from pymanopt.manifolds import FixedRankEmbedded, PoincareBall, UnitaryGroup
from pymanopt.manifolds.manifold import Manifold

from implicit_manifolds.common.arrays import Array, all_finite, max_norm, norm
from implicit_manifolds.common.intervals import Box
from implicit_manifolds.common.sampling import seeded_globally
from implicit_manifolds.derivatives.definition import Setting
from implicit_manifolds.errors import InputError
from implicit_manifolds.linalg.choice import FactorizationChoice
from implicit_manifolds.problem.base import Base, CurvedFactor
from implicit_manifolds.problem.constraints import Constraints
from implicit_manifolds.problem.form import Form
from implicit_manifolds.problem.problem import Problem, SetOptions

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


# These lie in a linear subspace, to which their retractions do not return.
_IN_SUBSPACE = (
    manifolds.Symmetric,
    manifolds.SkewSymmetric,
    manifolds.SphereSubspaceIntersection,
    manifolds.SphereSubspaceComplementIntersection,
)
_HERMITIAN = (manifolds.HermitianPositiveDefinite, manifolds.SpecialHermitianPositiveDefinite)


class BuiltinSet:
    """One of Pymanopt's manifolds as a set. Its own random point, or else `point`, gives its form.

    Points and tangent vectors may differ in size, as on FixedRankEmbedded. The shorter one is then
    padded with zeros.
    """

    has_own_vectors = True

    def __init__(self, manifold: Manifold, point: Any = None) -> None:
        with seeded_globally(np.random.default_rng(0)):
            with contextlib.suppress(NotImplementedError):
                point = point if (drawn := manifold.random_point()) is None else drawn
            tangent = manifold.random_tangent_vector(point)
        is_complex = isinstance(point, np.ndarray) and np.iscomplexobj(point)
        forms = Form.like(point), Form.like(tangent + 0j if is_complex else tangent)
        size = max(form.size for form in forms)
        self.form, self.tangent_form = (Form(form.tree, size) for form in forms)
        self.bounds = Box(np.full(size, -np.inf), np.full(size, np.inf))
        self._manifold, mended = manifold, _stand_in(manifold)
        velocity = _svd_velocity if isinstance(mended, FixedRankEmbedded) else mended.embedding
        dimension = _dimension(manifold, point)
        span = slice(0, size)
        factor = CurvedFactor(mended, dimension, self.form, self.tangent_form, span, velocity)
        self.base = Base([factor])

    def problem(self, x: Array, deadline: float = math.inf) -> Problem:
        options, shape = SetOptions(), self.form.inner_shape
        setting = Setting(
            shape, self.bounds, options.backend, options.dense_limit, deadline=deadline
        )
        return Problem(
            Constraints([], setting, self.form),
            options,
            FactorizationChoice(np.inf),
            base=self.base,
            deadline=deadline,
            tangent_form=self.tangent_form,
        )

    def sample(self, rng: np.random.Generator) -> Array:
        with seeded_globally(rng):
            return self.form.flat(self._manifold.random_point())


def distance_from_base(base: Base, x: Array) -> float:
    """Return the largest change that moves x onto the base, or inf if none is found."""
    try:
        return max_norm(onto_base(base, x, "The point") - x)
    except InputError:
        return math.inf


def onto_base(base: Base, x: Array, name: str) -> Array:
    """Return x with each curved factor on its manifold. Raises InputError if it is too far."""
    for factor in base.factors:
        given, manifold = x[factor.span], factor.manifold
        try:
            with np.errstate(all="ignore"):
                mended = factor.point_form.vector(_zero_step(factor, factor.ambient(x)), name)
            is_on = all_finite(mended) and _is_in_domain(manifold, factor.point_form.viewed(mended))
        except np.linalg.LinAlgError:
            is_on = False
        if not is_on:
            raise InputError(
                f"{name} is not a point of '{manifold}', and no nearest one exists. Start from a "
                "point of that manifold, such as its random_point()."
            )
        # The signs of a factorisation may change without moving the point.
        move = np.abs(mended) - np.abs(given) if factor.point_form.is_list else mended - given
        if norm(move) > 1e-12 * norm(given):
            x = np.concatenate([x[: factor.span.start], mended, x[factor.span.stop :]])
    return x


def _zero_step(factor: CurvedFactor, point: Any) -> Any:
    """Return the retraction of a zero step, which takes a nearby point onto its manifold."""
    manifold, zero = factor.manifold, factor.tangent_form.shaped(np.zeros(factor.tangent_form.size))
    if isinstance(manifold, _IN_SUBSPACE):
        point = manifold.projection(zero, point)
    return manifold.retraction(point, zero)


def _is_in_domain(manifold: Manifold, point: Any) -> bool:
    """Say whether a point meets the inequalities of a manifold, which no retraction restores."""
    if isinstance(manifold, (manifolds.SymmetricPositiveDefinite, *_HERMITIAN)):
        return bool(np.linalg.eigvalsh(point).min() > 0)
    if isinstance(manifold, manifolds.SpecialOrthogonalGroup):
        return bool(np.all(np.linalg.det(point) > 0))
    if isinstance(manifold, PoincareBall):
        return bool(np.all(np.sum(point * point, axis=-1) < 1))
    return not isinstance(manifold, manifolds.Positive) or bool(np.all(point > 0))


def _dimension(manifold: Manifold, point: Any) -> int:
    """Return the real dimension. Pymanopt 2.2 takes a Hermitian matrix's diagonal for complex."""
    if not isinstance(manifold, _HERMITIAN):
        return int(manifold.dim)
    determinants = math.prod(point.shape[:-2]) if isinstance(manifold, _HERMITIAN[1]) else 0
    return int(point.size) - determinants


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
