"""The geodesics and distances of one set, for flat points in rows."""

from dataclasses import replace

import numpy as np

from implicit_manifolds.common.arrays import EPSILON, TINY, Array, lengths, norm
from implicit_manifolds.common.caching import cached_property
from implicit_manifolds.derivatives.definition import Definition
from implicit_manifolds.errors import InputError, SolveError
from implicit_manifolds.geodesics.arc_length import ArcLength
from implicit_manifolds.geodesics.inner_runs import solve_inside
from implicit_manifolds.geodesics.integration import exp_by_runge_kutta
from implicit_manifolds.geodesics.metrics import MetricAt
from implicit_manifolds.geodesics.paths import exp_by_collocation
from implicit_manifolds.geodesics.rows import Rows
from implicit_manifolds.geodesics.shortest import PathsAlongCurves, ShortestPaths
from implicit_manifolds.geodesics.surface import Surface
from implicit_manifolds.problem.iterate import Iterate
from implicit_manifolds.problem.metric import not_positive
from implicit_manifolds.problem.problem import Objective
from implicit_manifolds.solver.solver import Solver
from implicit_manifolds.solver.status import Status

_LARGE_BATCH = 1000
_REMEMBERED = 256
# The gradient of a mean's cost has about this many digits less than a distance.
_MEAN_TOLERANCE = 1e-7
# A mean is sought from the best of the projected average and this many of the points.
_MEAN_STARTS = 3
# A point may be this share of its size off the set, and a vector the second share off its tangents.
_OFF_THE_SET, _OFF_THE_TANGENTS = 1e-3, 1e-3
# The first is cut by at most this factor, so that a cost may take differences through `dist`.
_LEAST_SHARE = 0.02
# Rows that miss by less than this need no Jacobian to judge them.
_PLAINLY_ON = 1e-8


class Geometry:
    """`generic` is a feasible point in general position. Call it with NumPy's warnings off.

    Tangent vectors have an entry for each variable, and one for each row if the set has curves.
    """

    def __init__(self, generic: Iterate, rank: int) -> None:
        problem, self._generic = generic.problem, generic
        self._problem, self._n, self._rows = problem, generic.x.size, Rows(problem, generic.x)
        #: The rank of all rows' Jacobian along the curves, the inequalities' included.
        self.rank, self.has_redundant_rows = rank, rank < problem.constraints.rows
        self.surface = Surface(self._rows, generic)
        self._paths, constraints = ShortestPaths(self.surface), problem.constraints
        has_limits = constraints.box.has_curves or constraints.limits.has_inequalities
        self._has_curves = has_limits and problem.metric is None
        self._remembered: dict[bytes, tuple[Array, Array, Array]] = {}

    def shortest(self, starts: Array, ends: Array) -> tuple[Array, Array, Array]:
        """Return the lengths of the shortest paths, and their velocities dx at both ends."""
        if len(starts) > _LARGE_BATCH:
            return self._paths.between(starts, ends)
        # A cost asks for the same paths again, for its slopes.
        if (key := starts.tobytes() + ends.tobytes()) not in self._remembered:
            if len(self._remembered) >= _REMEMBERED:
                del self._remembered[next(iter(self._remembered))]
            self._remembered[key] = self._paths.between(starts, ends)
        return self._remembered[key]

    def lowered(self, points: Array, vectors: Array) -> Array:
        """Return G v: the slopes for which these tangent vectors are the Riemannian gradients."""
        if self.surface.metric is None:
            return vectors
        return MetricAt(self.surface, self.surface.at(points), vectors).lowered(vectors)

    def require_points(self, points: Array, name: str) -> None:
        """Raise InputError for a point that is further off the set than a difference would be."""
        constraints, surface = self._rows.constraints, self.surface
        inside = constraints.bounds.clip(points)
        misses = lengths(constraints.limits.excess(self._rows.values(inside)))
        for x in points[~(misses + lengths(points - inside) <= _PLAINLY_ON)]:
            size = norm(x) + min(surface.size, 1.0) + _OFF_THE_SET
            # Far from the origin, a share of the size may be more than the set is wide.
            share = np.clip(10 / (surface.inverse_reach * size + TINY), _LEAST_SHARE, 1.0)
            allowed = _OFF_THE_SET * share * size
            if not (
                norm(constraints.bounds.excess(x)) <= allowed and self._rows.is_within(x, allowed)
            ):
                raise InputError(
                    f"{name} is not on the set. Move it there with manifold.feasible_point({name})."
                )
        if surface.metric is not None:
            log_volumes = MetricAt(surface, surface.at(inside), inside).log_volume
            if not np.isfinite(log_volumes).all():
                raise not_positive()

    def exp(
        self, points: Array, vectors: Array, carried: Array | None = None
    ) -> tuple[Array, Array]:
        """Return the geodesics' ends, with NaN if any fails, and the vectors carried there."""
        surface, positions = self._surface_of_exp, self._to_arc_length(points)
        vectors = self._tangents(positions, vectors, "tangent_vector")
        none = np.zeros((len(points), 0))
        carried = none if carried is None else self._tangents(positions, carried, "vector")
        groups = surface.in_groups(len(points))
        method = exp_by_collocation if surface.uses_collocation else exp_by_runge_kutta
        parts = [method(surface, positions[g], vectors[g], carried[g]) for g in groups]
        ends, moved = map(np.concatenate, zip(*parts, strict=True))
        if self._has_curves:
            ends = self._arc_length.to_w(ends)[0][:, : self._n]
        return ends, moved

    def log(self, starts: Array, ends: Array) -> Array:
        """Return the velocities of geodesics, or NaN where none is found."""
        if not self._has_curves:
            return self.shortest(starts, ends)[1].copy()
        paths = PathsAlongCurves(self._surface_of_curves, self.surface, self._to_arc_length)
        return paths.between(self._to_arc_length(starts), self._to_arc_length(ends))[1]

    def mean(self, points: Array, weights: Array) -> Array:
        """Return a point at which the weighted sum of squared distances is least."""

        def cost(x: Array) -> float:
            return float(
                weights @ self.shortest(np.tile(np.ravel(x), (len(points), 1)), points)[0] ** 2
            )

        def gradient(x: Array) -> Array:
            starts = np.tile(np.ravel(x), (len(points), 1))
            return -2 * weights @ self.lowered(starts, self.shortest(starts, points)[1])

        average = weights @ points
        nearest = points[np.argsort(lengths(points - average))[:_MEAN_STARTS]]
        projected = self.surface.project_by_newton(average[None])
        start = min([*projected[self._rows.admits(projected)], *nearest], key=cost)
        definition = Definition("the squared distances", cost, gradient, is_flat=True)
        objective = Objective(definition, "differences", allows_quasi_newton=True)
        problem, solver = (
            replace(self._problem, objective=objective),
            Solver(verbosity=0, min_gradient_norm=_MEAN_TOLERANCE),
        )
        ending = solve_inside(solver, problem, start)
        if ending.status is Status.NOT_FINITE:
            raise SolveError("The points have no mean, because no path in the set joins them all.")
        if ending.status in (Status.MAX_ITERATIONS, Status.UNBOUNDED):
            raise SolveError(f"The search for the mean has failed. {ending.status.message}")
        return ending.x

    @property
    def _surface_of_exp(self) -> Surface:
        return self._surface_of_curves if self._has_curves else self.surface

    @cached_property
    def _surface_of_curves(self) -> Surface:
        return Surface(self._rows, self._generic, follows_curves=True)

    @cached_property
    def _arc_length(self) -> ArcLength:
        return ArcLength(self._problem.constraints.box)

    def _tangents(self, positions: Array, vectors: Array, name: str) -> Array:
        """Return the vectors with an entry for each coordinate. Raises unless they are tangent."""
        surface = self._surface_of_exp
        wide: Array = np.zeros(positions.shape)
        wide[:, : vectors.shape[1]] = vectors[:, : wide.shape[1]]
        tangents = surface.at(positions).project(wide := wide * surface.free)
        allowed = _OFF_THE_TANGENTS * lengths(wide) + 100 * EPSILON * lengths(positions)
        if (lengths(wide - tangents) > allowed).any():
            raise InputError(
                f"{name} is not tangent to the set at its point. Take its tangent part with "
                "manifold.projection."
            )
        return tangents

    def _to_arc_length(self, points: Array) -> Array:
        if not self._has_curves:
            return points
        constraints = self._rows.constraints
        points = constraints.bounds.clip(points)
        slacks = constraints.limits.clip(self._rows.values(points))
        return self._arc_length.from_w(np.concatenate([points, slacks], axis=-1))
