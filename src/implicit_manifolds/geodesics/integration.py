"""Follow geodesics by projections alone, for large sets and for a user's metric.

A tangent vector w that is parallel along a path turns as the projection does: w' = P' w. With w as
the velocity, that is the geodesic equation. A metric adds its Christoffel symbols.
"""

import itertools
from typing import Any

import numpy as np
from scipy.integrate import DOP853

from implicit_manifolds.common.arrays import EPSILON, TINY, Array, lengths, matvec
from implicit_manifolds.geodesics.collocation import INEQUALITY_TIMES
from implicit_manifolds.geodesics.metrics import MetricAt
from implicit_manifolds.geodesics.surface import Surface

# The error of a Jacobian by differences.
_DIFFERENCED = 1e-10
# With steps of this length, no stage is more than a seventh of the path from the next.
_LONGEST_STEP, _MAX_STEPS = 0.5, 2000
# The units are renewed once a velocity has shrunk by this factor.
_SHRINKAGE = 20.0
_BOTH_WAYS = np.array([1.0, -1.0])[:, None, None]


def exp_by_runge_kutta(
    surface: Surface, start: Array, velocity: Array, carried: Array
) -> tuple[Array, Array]:
    """Return where geodesics end, and the `carried` vectors there. All are NaN if one fails."""
    vectors = np.stack([velocity, carried] if carried.size else [velocity])
    steps, time, x = itertools.count(), 0.0, start
    while time < 1 and next(steps) < _MAX_STEPS:
        leg = _Leg(surface, x, vectors, time)
        while leg.is_in_scale and next(steps) < _MAX_STEPS:
            if not leg.step():
                return start * np.nan, carried * np.nan
        time, (x, vectors) = leg.time, leg.state
    end = surface.project_by_newton(x) if time == 1 else start * np.nan
    return end, surface.at(end).project(vectors[1]) if carried.size else carried


class _Leg:
    """DOP853 on the way gone and the vectors, in units of the vectors' first lengths.

    A metric can shrink the velocity, and those units with it. So a leg ends once it has.
    """

    def __init__(self, surface: Surface, start: Array, vectors: Array, time: float) -> None:
        self._surface, self._start = surface, start
        sizes = lengths(vectors)[..., None] + TINY**0.5
        self._units = np.concatenate([sizes[:1], sizes])
        noise = _DIFFERENCED if surface.rows.constraints.is_by_differences else EPSILON
        # A central difference over this time has equal errors of rounding and of truncation.
        start_size = lengths(start)[:, None]
        scale = np.minimum(sizes[0], start_size + 1)
        self._difference_step = (noise * (start_size + scale) * scale**2) ** (1 / 3) / sizes[0]
        first = np.concatenate([np.zeros_like(vectors[:1]), vectors]) / self._units
        self._shape, self._first_speeds = first.shape, lengths(vectors[0])
        tolerance = 30 * noise ** (2 / 3)
        self._solver = DOP853(
            self._rates,
            time,
            first.ravel(),
            1.0,
            max_step=_LONGEST_STEP,
            rtol=tolerance,
            atol=tolerance / start.size**0.5,
            first_step=min(_LONGEST_STEP, 1 - time),
        )

    @property
    def time(self) -> float:
        return float(self._solver.t)

    @property
    def state(self) -> tuple[Array, Array]:
        """The points, and the velocities with any carried vectors."""
        return self._unpacked(self._solver.y)

    @property
    def is_in_scale(self) -> bool:
        """Whether it has time left, and velocities that are not far below their first."""
        speeds = lengths(self.state[1][0])
        return self.time < 1 and bool((_SHRINKAGE * speeds >= self._first_speeds).all())

    def step(self) -> bool:
        """Take one step. Say whether it succeeds, and all paths stay in the set."""
        solver = self._solver
        if solver.step_size is not None and solver.step_size >= 1 - solver.t:
            solver.h_abs = 1 - solver.t  # its margin of safety would leave a sliver for one more
        solver.step()
        if solver.status == "failed" or not self._surface.has_edges:
            return solver.status != "failed"
        moments = solver.t_old + (solver.t - solver.t_old) * INEQUALITY_TIMES[::2]
        moves = solver.dense_output()(moments).T.reshape(-1, *self._shape)[:, 0] * self._units[0]
        return bool(self._surface.meets_inequalities(self._start + moves).all())

    def _unpacked(self, flat: Any) -> tuple[Array, Array]:
        state = flat.reshape(self._shape) * self._units
        return self._start + state[0], state[1:]

    def _rates(self, _: float, flat: Any) -> Array:
        x, vectors = self._unpacked(flat)
        rates = _transport_rates(self._surface, x, vectors, self._difference_step)
        return np.ravel(np.concatenate([vectors[:1], rates]) / self._units)


def _transport_rates(surface: Surface, x: Array, vectors: Array, difference_step: Array) -> Array:
    """Return w' = P' w - raised(G P' w + Γ(v, w)) for parallel vectors w, the first of them v."""
    velocity = vectors[0]
    move = difference_step * velocity
    beside = surface.at(x + _BOTH_WAYS * move)
    ends = (beside.project(np.broadcast_to(each, (2, *x.shape))) for each in vectors)
    rates = np.array([(ahead - behind) / (2 * difference_step) for ahead, behind in ends])
    if surface.metric is None:
        return rates
    space = surface.at(x)
    metrics = [MetricAt(surface, space, each) for each in vectors]
    for vector, rate, at_vector in zip(vectors, rates, metrics, strict=True):
        # Christoffel's symbols, lowered: Γ(v, w) = (B(w) v + B(v) w - B(w)ᵀ v) / 2.
        christoffel = matvec(at_vector.jacobian_in_x - at_vector.jacobian_in_x.mT, velocity) / 2
        christoffel += matvec(metrics[0].jacobian_in_x, vector) / 2
        rate -= metrics[0].raised(metrics[0].lowered(rate) + christoffel)
    return rates
