"""The geodesics and distances of one set, for flat points in rows."""

from dataclasses import replace

import numpy as np

from implicit_manifolds.common.arrays import TINY, Array, Mask
from implicit_manifolds.common.caching import cached_property
from implicit_manifolds.derivatives.definition import Definition
from implicit_manifolds.errors import SolveError
from implicit_manifolds.problem.problem import Objective, Problem
from implicit_manifolds.riemannian.equations import AlongCurves, Equalities, Equations, lengths
from implicit_manifolds.riemannian.geodesics import Chords, connect, follow
from implicit_manifolds.riemannian.rows import Rows
from implicit_manifolds.riemannian.shortest import ShortestPaths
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
    """`x` is a point in general position. Call it with NumPy's floating-point warnings off.

    Tangent vectors have an entry for each variable and for each row, as everywhere in the core.
    """

    def __init__(self, problem: Problem, x: Array) -> None:
        self._problem, self._n, self._rows = problem, x.size, Rows(problem, x)
        self.equalities = Equalities(self._rows, x)
        self._paths, self._has_curves = (
            ShortestPaths(self.equalities),
            problem.constraints.box.has_curves,
        )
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
        positions = self._positions(points)
        width, size = (
            positions.shape[1],
            max(1, _GROUP // (self._n * max(self._rows.constraints.rows, 1))),
        )
        parts = [
            follow(
                self._equations,
                positions[own],
                vectors[own, :width],
                None if carried is None else carried[own, :width],
            )
            for own in (slice(i, i + size) for i in range(0, len(points), size))
        ]
        ends, moved = map(np.concatenate, zip(*parts, strict=True))
        if self._has_curves:
            ends = self._curves.coordinates.to_w(ends)[0][:, : self._n]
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
            tangents = self._equations.at(starts[is_lost]).project(chords)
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
        projected = self.equalities.settled(average[None])
        start = min([*projected[self._rows.admits(projected)], *nearest], key=cost)
        definition = Definition("the squared distances", cost, gradient, is_flat=True)
        objective = Objective(definition, "differences", may_economise=True)
        problem, solver = (
            replace(self._problem, objective=objective),
            Solver(verbosity=0, min_gradient_norm=_MEAN_TOLERANCE),
        )
        ending = solver.solve(lambda _: (problem, Start(start)))
        if ending.status is Status.NOT_FINITE:
            raise SolveError("The points have no mean, because no path in the set joins them all.")
        return ending.x

    @property
    def _equations(self) -> Equations:
        return self._curves if self._has_curves else self.equalities

    @cached_property
    def _curves(self) -> AlongCurves:
        return AlongCurves(self._rows)

    def _positions(self, points: Array) -> Array:
        if not self._has_curves:
            return points
        constraints = self._rows.constraints
        points = constraints.bounds.clip(points)
        slacks = constraints.limits.clip(self._rows.values(points))
        return self._curves.coordinates.from_w(np.hstack([points, slacks]))
