"""The geodesics and distances of one set, for flat points in rows."""

from dataclasses import replace

import numpy as np

from implicit_manifolds.common.arrays import TINY, Array, Mask, lengths
from implicit_manifolds.common.caching import cached_property
from implicit_manifolds.derivatives.definition import Definition
from implicit_manifolds.errors import SolveError
from implicit_manifolds.geodesics.arc_length import ArcLength
from implicit_manifolds.geodesics.paths import Chords, connect, follow
from implicit_manifolds.geodesics.rows import Rows
from implicit_manifolds.geodesics.shortest import ShortestPaths
from implicit_manifolds.geodesics.surface import Surface
from implicit_manifolds.problem.iterate import Iterate
from implicit_manifolds.problem.problem import Objective
from implicit_manifolds.solver.solver import Solver
from implicit_manifolds.solver.start import Start
from implicit_manifolds.solver.status import Status

# Geodesics are followed in groups of about this many entries of their Jacobians.
_GROUP = 6000
# The gradient of a mean's cost has about this many digits less than a distance.
_MEAN_TOLERANCE = 1e-7
# A mean is sought from the best of the projected average and this many of the points.
_MEAN_STARTS = 3


class Geometry:
    """`generic` is a feasible point in general position. Call it with NumPy's warnings off.

    Tangent vectors have an entry for each variable, and one for each row if the set has curves.
    """

    def __init__(self, generic: Iterate, rank: int) -> None:
        problem, self._generic = generic.problem, generic
        self._problem, self._n, self._rows = problem, generic.x.size, Rows(problem, generic.x)
        #: That of all rows, along the curves.
        self.rank, self.has_redundant_rows = rank, rank < problem.constraints.rows
        self.surface = Surface(self._rows, generic)
        self._paths, constraints = ShortestPaths(self.surface), problem.constraints
        self._has_curves = constraints.box.has_curves or constraints.limits.has_inequalities
        self._remembered: dict[bytes, tuple[Array, Array, Array]] = {}

    def shortest(self, starts: Array, ends: Array) -> tuple[Array, Array, Array]:
        """Return the lengths of the shortest paths, and their velocities dx at both ends."""
        if len(starts) > 1000:
            return self._paths.between(starts, ends)
        if (key := starts.tobytes() + ends.tobytes()) not in self._remembered:
            if len(self._remembered) >= 256:
                del self._remembered[next(iter(self._remembered))]
            self._remembered[key] = self._paths.between(starts, ends)
        return self._remembered[key]

    def exp(
        self, points: Array, vectors: Array, carried: Array | None = None
    ) -> tuple[Array, Array]:
        """Return the geodesics' ends, NaN where one fails, and the vectors carried there."""
        positions, vectors = self._positions(points), self._widened(vectors)
        carried = np.zeros((len(points), 0)) if carried is None else self._widened(carried)
        size = max(1, _GROUP // (self._n * max(self._rows.constraints.rows, 1)))
        groups = (slice(first, first + size) for first in range(0, len(points), size))
        parts = [follow(self._in_own_metric, positions[g], vectors[g], carried[g]) for g in groups]
        ends, moved = map(np.concatenate, zip(*parts, strict=True))
        if self._has_curves:
            ends = self._arc_length.to_w(ends)[0][:, : self._n]
        return ends, moved

    def log(self, starts: Array, ends: Array) -> tuple[Array, Mask]:
        """Return the velocities, and which are a geodesic's. Any other is the projected chord's."""
        if self._has_curves:
            starts, ends = self._positions(starts), self._positions(ends)
            velocities = connect(Chords(self._curves, starts, ends)).first
        else:
            velocities = self.shortest(starts, ends)[1].copy()
        if (is_lost := np.isnan(velocities[:, 0])).any():
            chords = (ends - starts)[is_lost]
            tangents = self._in_own_metric.at(starts[is_lost]).project(chords)
            velocities[is_lost] = tangents * (lengths(chords) / (lengths(tangents) + TINY))[:, None]
        return velocities, ~is_lost

    def mean(self, points: Array, weights: Array) -> Array:
        """Return a point at which the weighted sum of squared distances is least."""

        def cost(x: Array) -> float:
            return float(
                weights @ self.shortest(np.tile(np.ravel(x), (len(points), 1)), points)[0] ** 2
            )

        def gradient(x: Array) -> Array:
            return -2 * weights @ self.shortest(np.tile(np.ravel(x), (len(points), 1)), points)[1]

        average = weights @ points
        nearest = points[np.argsort(lengths(points - average))[:_MEAN_STARTS]]
        projected = self.surface.settled(average[None])
        start = min([*projected[self._rows.admits(projected)], *nearest], key=cost)
        definition = Definition("the squared distances", cost, gradient, is_flat=True)
        objective = Objective(definition, "differences", allows_quasi_newton=True)
        problem, solver = (
            replace(self._problem, objective=objective),
            Solver(verbosity=0, min_gradient_norm=_MEAN_TOLERANCE),
        )
        ending = solver.solve(lambda _: (problem, Start(start)))
        if ending.status is Status.NOT_FINITE:
            raise SolveError("The points have no mean, because no path in the set joins them all.")
        return ending.x

    @property
    def _in_own_metric(self) -> Surface:
        return self._curves if self._has_curves else self.surface

    @cached_property
    def _curves(self) -> Surface:
        return Surface(self._rows, self._generic, follows_curves=True)

    @cached_property
    def _arc_length(self) -> ArcLength:
        return ArcLength(self._problem.constraints.box)

    def _widened(self, vectors: Array) -> Array:
        """Return tangent vectors with an entry for each coordinate, and zero where it is fixed."""
        box = self._rows.constraints.box if self._has_curves else self._rows.constraints.bounds
        wide = np.zeros((len(vectors), box.lower.size))
        wide[:, : vectors.shape[1]] = vectors
        return wide * box.free_speed

    def _positions(self, points: Array) -> Array:
        if not self._has_curves:
            return points
        constraints = self._rows.constraints
        points = constraints.bounds.clip(points)
        slacks = constraints.limits.clip(self._rows.values(points))
        return self._arc_length.from_w(np.hstack([points, slacks]))
