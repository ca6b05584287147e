"""The set as a smooth surface in Euclidean space, and its tangent spaces at many points at once."""

import copy
from typing import cast

import numpy as np

from implicit_manifolds.common.arrays import TINY, Array, Mask, all_finite, lengths
from implicit_manifolds.common.caching import cached_property
from implicit_manifolds.common.sampling import sample_box
from implicit_manifolds.geodesics.arc_length import ArcLength
from implicit_manifolds.geodesics.rows import Rows
from implicit_manifolds.geodesics.unbounded import Unconstraining
from implicit_manifolds.geometry.curves import Lines
from implicit_manifolds.geometry.tangent_space import TangentSpace
from implicit_manifolds.linalg.batch_factors import (
    ListedFactorization,
    StackedFactorization,
)
from implicit_manifolds.linalg.corrector import Route, Trial, allowed_error, correct
from implicit_manifolds.linalg.factorization import Factorization, ScaledJacobian
from implicit_manifolds.linalg.product_rows import ProductJacobian
from implicit_manifolds.problem.iterate import Iterate

# A row counts as at least this share as long as it is in general position.
_SHORTEST = 1e-2
# A correction ends with a move below this share of the point's size, if the rows then miss by less
# than the second share of their scale.
_SETTLED, _MET = 1e-10, 1e-6
_MAX_CORRECTIONS = 30
_REACH_SAMPLES = 128
# A group of paths has about this many entries in the Jacobians of its starts.
_GROUP = 6000
# Up to this many normals and variables, one solve can couple all nodes of a path.
_FEW_NORMALS, _FEW_VARIABLES = 10, 500


class Surface:
    """The set of the equalities alone, in the user's variables.

    If it `follows_curves`, it is the whole set instead: the w = (x, s) with g(x) - s = 0, where
    each bounded entry of w is given by its arc length on a circle or a parabola. That is the
    manifold's metric, unless the user gave one. `generic` is a feasible point at which the rows
    have their usual rank and lengths.
    """

    def __init__(self, rows: Rows, generic: Iterate, *, follows_curves: bool = False) -> None:
        self.rows, constraints = rows, rows.constraints
        self.coordinates: ArcLength | Unconstraining | None = None
        if follows_curves:
            self.coordinates = ArcLength(constraints.box)
        #: One for each variable that is not fixed, and else zero.
        self.free_speed = constraints.bounds.free_speed
        is_equality, row_lengths = constraints.limits.fixed, generic.plain_row_lengths
        #: One for each row that counts, and zero for a flat one or an inequality that is ignored.
        self.weights = np.where(is_equality, row_lengths > 0, follows_curves) * 1.0
        self.least_lengths = _SHORTEST * row_lengths * is_equality
        self.row_unit = generic.row_unit / self.weights  # inf, for a row that does not count
        speed = constraints.box.free_speed if follows_curves else self.free_speed
        self.rank_tolerance = generic.rank_tolerance
        matrix = ScaledJacobian(
            generic.jacobian.scaled_rows(self.weights), speed, self.rank_tolerance
        )
        self.rank = rows.problem.default_factorize(matrix).rank
        self.size, self.metric = float(lengths(generic.x)), rows.problem.metric
        #: One for each coordinate that can move, and else zero.
        self.free = speed
        self.dimension = int(speed.sum()) - self.rank
        #: Whether bounds or inequalities cut it off, and whether dense algebra suits its paths.
        self.has_edges = constraints.box.has_curves and not follows_curves
        is_few = self.rank <= _FEW_NORMALS and constraints.variables <= _FEW_VARIABLES
        self.uses_collocation = self.metric is None and rows.is_small and is_few
        self._inverse_lengths = self.weights / np.where(
            is_equality, row_lengths + TINY, row_lengths + 1
        )

    def at(self, points: Array) -> TangentSpace:
        """Return the tangent spaces at points along any leading axes, on the surface or near it."""
        w, speed = points, self.free_speed
        if self.coordinates is not None:
            w, speed = self.coordinates.to_w(points)
        x = w[..., : self.rows.constraints.variables]
        return _TangentSpaces(_Iterates(self, x), Lines(w, speed))

    def in_coordinates(self, coordinates: Unconstraining) -> "Surface":
        """Return the same set in other coordinates, in which it is another surface."""
        other = copy.copy(self)
        other.coordinates, other.least_lengths = coordinates, 0 * self.least_lengths
        return other

    def in_groups(self, count: int) -> list[slice]:
        """Split so many paths into groups whose Jacobians fit the processor's cache."""
        constraints = self.rows.constraints
        size = max(1, _GROUP // (constraints.variables * max(constraints.rows, 1)))
        return [slice(first, first + size) for first in range(0, count, size)]

    def residuals(self, points: Array) -> Array:
        """Return how far each row that counts is from its limit, or from its slack."""
        n, limits = self.rows.constraints.variables, self.rows.constraints.limits
        w = points if self.coordinates is None else self.coordinates.to_w(points)[0]
        misses = self.rows.values(w[..., :n]) - (w[..., n:] if w.shape[-1] > n else limits.lower)
        return np.where(self.weights, misses, 0.0)

    def estimated_distances(self, points: Array) -> Array:
        """Estimate how far points are from the surface, from the values of the rows alone."""
        return lengths(self.residuals(points) * self._inverse_lengths)

    def meets_inequalities(self, points: Array) -> Mask:
        """Say which points meet the bounds and the inequalities, up to a path's own error."""
        if not self.has_edges:
            return np.ones(points.shape[:-1], bool)
        limits = self.rows.constraints.limits
        values = np.where(limits.fixed, limits.lower, self.rows.values(points))
        return self.rows.admits(points, values, slack=10)

    def retract(self, space: TangentSpace, ends: Array) -> Array:
        """Move the end of each step onto the surface, along the normals of its start; or to NaN."""
        return _corrected(_BatchProjection(self, ends, space))

    def project_by_newton(self, points: Array) -> Array:
        """Move each point onto the surface by Newton's method, or make it NaN."""
        return _corrected(_BatchProjection(self, points, None))

    @cached_property
    def inverse_reach(self) -> float:
        """Federer's max 2 ‖(I - Pₓ)(y - x)‖ / ‖y - x‖² over random points, or 0 on a large set."""
        if not self.uses_collocation:
            return 0.0
        rng, bounds = np.random.default_rng(0), self.rows.constraints.bounds
        drawn = [sample_box(bounds, rng) * (1 + 2 * (i % 2)) for i in range(_REACH_SAMPLES)]
        points = self.project_by_newton(bounds.clip(np.array(drawn)))
        points = points[np.isfinite(points[:, 0])]
        chords = points - points[:, None]
        heights = lengths(chords - self.at(points[:, None]).project(chords))
        squares = lengths(chords) ** 2
        is_apart = squares > 1e-8 * squares.max(initial=TINY)
        return float(np.nan_to_num(2 * heights[is_apart] / squares[is_apart]).max(initial=0.0))


def solve_coupled(space: TangentSpace, kernel: Array, moves: Array, misses: Array) -> Array:
    """Return the normals nᵢ = Jᵢᵀ λᵢ at paths' nodes with Jᵢ (movesᵢ + Σⱼ Kᵢⱼ nⱼ) = -missesᵢ."""
    return cast(StackedFactorization, space.factorization).solve_coupled(kernel, moves, misses)


def projectors(surface: Surface, space: TangentSpace) -> Array:
    """Return the projection at each point as a dense matrix."""
    shape = (*space.iterate.x.shape[:-1], surface.free.size)
    return np.stack([space.project(np.broadcast_to(e, shape)) for e in np.diag(surface.free)], -1)


def normal_offset(space: TangentSpace) -> Array:
    """Return J⁺ c(x): how far each point lies off the surface, as a normal vector."""
    return space.factorization.min_norm(space.miss)


class _TangentSpaces(TangentSpace):
    def project(self, vector: Array) -> Array:
        """A batch's own projection is exact, and spares the multipliers."""
        return self.factorization.project(vector)


class _Iterates(Iterate):
    """Many points of a surface, along the leading axes of x."""

    def __init__(self, surface: Surface, x: Array) -> None:
        super().__init__(surface.rows.problem, x)
        self._surface = surface

    @cached_property
    def values(self) -> Array:
        return self.values_at(self.x)

    def values_at(self, x: Array) -> Array:
        return self._surface.rows.values(x)

    def factorize(self, speed: Array) -> Factorization:
        surface, rows = self._surface, self.constraints.rows
        if surface.rows.is_small and rows * speed.shape[-1] <= 10**6:
            self.values, jacobians = surface.rows.linearized(self.x)
            if speed.shape[-1] > self.x.shape[-1]:
                of_slacks = np.broadcast_to(-np.eye(rows), (*jacobians.shape[:-1], rows))
                jacobians = np.concatenate([jacobians, of_slacks], axis=-1)
            matrices = jacobians * (surface.weights[:, None] * speed[..., None, :])
            return StackedFactorization(matrices, surface.rank, surface.least_lengths)
        lead, width = self.x.shape[:-1], speed.shape[-1]
        speeds = np.broadcast_to(speed, (*lead, width)).reshape(-1, width)
        listed = list(map(self._matrix_at, self.x.reshape(len(speeds), -1), speeds))
        return ListedFactorization(listed, self.problem.default_factorize, lead, (rows, width))

    def _matrix_at(self, x: Array, speed: Array) -> ScaledJacobian | None:
        if not all_finite(x):
            return None
        bounds = self.constraints.bounds
        jacobian = self.constraints.jacobian(x if bounds.is_free else bounds.clip(x))
        if not self._surface.weights.all():
            jacobian = jacobian.scaled_rows(self._surface.weights)
        is_finite = isinstance(jacobian, ProductJacobian) or all_finite(
            jacobian.times(np.ones(x.size))
        )
        return ScaledJacobian(jacobian, speed, self._surface.rank_tolerance) if is_finite else None


class _BatchProjection(Route):
    """Corrects all points together, along the normals of a `space` or else along their own.

    A residual is the move that would remove a point's miss. A point that fails becomes NaN, and
    holds up no other. A trial's `state` has the points that have settled, and else NaN. It
    `is_exact` once every point has settled or failed.
    """

    def __init__(self, surface: Surface, points: Array, space: TangentSpace | None) -> None:
        self._surface, self._space, self.is_newton = surface, space, space is None
        # From far off the surface, Newton's method may lose ground before it gains any.
        self.rate = None if self.is_newton else Route.rate
        self._first_errors, self._iterations = np.full(points.shape[:-1], np.inf), 0
        self.first = self._trial(points, np.full(points.shape, np.nan))

    def dot(self, moves_a: Array, moves_b: Array) -> Array:
        return np.vecdot(moves_a, moves_b)[..., None]  # type: ignore[no-any-return]

    def advance(self, trial: Trial, residual: Array) -> Trial:
        self._iterations += 1
        return self._trial(trial.x - residual, trial.state)

    def is_feasible(self, trial: Trial) -> bool:
        return trial.is_exact

    def _trial(self, points: Array, settled: Array) -> Trial:
        surface, space = self._surface, self._space or self._surface.at(points)
        miss = space.miss if self.is_newton else surface.residuals(points)
        moves = space.factorization.min_norm(miss)
        errors = lengths(moves)
        if not self._iterations:
            self._first_errors = errors
        is_settled = errors <= _SETTLED * (lengths(points) + 1e-3 * surface.size)
        is_settled &= lengths(miss / surface.row_unit) <= _MET
        settled = np.where(is_settled[..., None], points - moves, settled)
        goes_on = ~is_settled & (
            errors <= allowed_error(self._first_errors, self.rate, self._iterations)
        )
        error = float(errors.max(where=goes_on, initial=0.0))
        points = np.where(goes_on[..., None], points, np.nan)
        return Trial(points, settled, moves, error, is_exact=not goes_on.any())


def _corrected(route: _BatchProjection) -> Array:
    return correct(route, route.first, _MAX_CORRECTIONS).last.state  # type: ignore[no-any-return]
