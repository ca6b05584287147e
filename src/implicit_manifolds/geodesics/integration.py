"""Follow geodesics by projections alone, for large sets and for a user's metric.

A tangent vector w that is parallel along a path turns as the projection does: w' = P' w. With w as
the velocity, that is the geodesic equation. A metric adds its Christoffel symbols.
"""

from typing import Any

import numpy as np
from scipy.integrate import DOP853

from implicit_manifolds.common.arrays import EPSILON, TINY, Array, lengths, matvec
from implicit_manifolds.geodesics.collocation import TESTED_TIMES
from implicit_manifolds.geodesics.metrics import MetricAt
from implicit_manifolds.geodesics.surface import Surface

# The error of a Jacobian by differences.
_DIFFERENCED = 1e-10
# With steps of this length, no stage is more than a seventh of the path from the next.
_LONGEST_STEP, _MAX_STEPS = 0.5, 2000


def integrate(
    surface: Surface, start: Array, velocity: Array, carried: Array
) -> tuple[Array, Array]:
    """Return where geodesics end, and the `carried` vectors there. All are NaN if one fails."""
    vectors = np.stack([velocity, carried] if carried.size else [velocity])
    sizes = lengths(vectors)[..., None] + TINY**0.5
    noise = _DIFFERENCED if surface.rows.constraints.is_by_differences else EPSILON
    # A central difference over this time has equal errors of rounding and of truncation.
    reach = np.minimum(sizes[0], lengths(start)[:, None] + 1)
    lag = (noise * (lengths(start)[:, None] + reach) * reach**2) ** (1 / 3) / sizes[0]
    # The state is the way gone and the vectors, each in units of its first length.
    units = np.concatenate([sizes[:1], sizes])
    first = np.concatenate([np.zeros_like(vectors[:1]), vectors]) / units

    def rates(_: float, flat: Any) -> Array:
        state = flat.reshape(first.shape) * units
        turns = _turns(surface, start + state[0], state[1:], lag)
        return np.ravel(np.concatenate([state[1:2], turns]) / units)

    tolerance = 30 * noise ** (2 / 3)
    solver = DOP853(
        rates,
        0.0,
        first.ravel(),
        1.0,
        _LONGEST_STEP,
        tolerance,
        tolerance / start.size**0.5,
        first_step=_LONGEST_STEP,
    )

    def has_left() -> bool:
        """Say whether any path has left the set within the last step."""
        moments = solver.t_old + (solver.t - solver.t_old) * TESTED_TIMES[::2]
        states = solver.dense_output()(moments).T.reshape(-1, *first.shape) * units
        return not surface.contains(start + states[:, 0]).all()

    for _ in range(_MAX_STEPS):
        solver.step()
        state = solver.y.reshape(first.shape) * units
        if solver.status == "failed" or (surface.has_edges and has_left()):
            break
        if solver.status == "finished":
            end = surface.settled(start + state[0])
            return end, surface.at(end).project(state[2]) if carried.size else carried
    return start * np.nan, carried * np.nan


def _turns(surface: Surface, x: Array, vectors: Array, lag: Array) -> Array:
    """Return the rates at which parallel vectors change. The first of them is the velocity."""
    velocity = vectors[0]
    beside = surface.at(np.stack([x + lag * velocity, x - lag * velocity]))
    ends = (beside.project(np.stack([each, each])) for each in vectors)
    normals = np.array([(ahead - behind) / (2 * lag) for ahead, behind in ends])
    if surface.metric is None:
        return normals
    space = surface.at(x)
    metric = MetricAt(surface, space, velocity)
    for vector, rate in zip(vectors, normals, strict=True):
        own = (
            metric.change
            if np.array_equal(vector, velocity)
            else MetricAt(surface, space, vector).change
        )
        connection = (
            matvec(own, velocity) + matvec(metric.change, vector) - matvec(own.mT, velocity)
        )
        rate -= metric.raised(metric.lowered(rate) + connection / 2)
    return normals
