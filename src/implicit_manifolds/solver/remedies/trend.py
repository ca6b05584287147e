"""Minimise the trend of a cost that has noise or jumps, by fitting quadratics to clouds of points.

Differences along the axes cannot see down a narrow valley once noise is gross, and an adaptive
solver's jumps make false minima all along it. Each cloud is shaped by the last fit, so that the
cost rises by a few times the noise in every direction.
"""

import math
from collections.abc import Callable, Generator, Iterator

import numpy as np

from implicit_manifolds.common.arrays import TINY, Array, norm
from implicit_manifolds.solver.steps.cost import Trend

_ROUNDS = 12
# The rise over a cloud's radius, in units of the noise. It is large at first, to find the valley.
_FIRST_RISE = 16.0
# Once a fit promises no more gain than the noise, the cloud shrinks to this rise.
_LAST_RISE = 4.0
# One fit may reshape a cloud by this factor, and move it by this many radii.
_RESHAPE = 3.0
# Past this dimension a fit has no cross terms.
_MAX_FULL = 20


class TrendSearch:
    """A search for the minimum of a noisy cost's trend, from a `start` point and its cost.

    `sample(y)` gives a feasible point near y and its cost, or None.
    """

    def __init__(
        self,
        sample: Callable[[Array], tuple[Array, float] | None],
        start: tuple[Array, float],
    ) -> None:
        self._sample = sample
        self._rng = np.random.default_rng(0)
        self._points, self._costs = [start[0]], [start[1]]
        #: The index of the lowest cost.
        self._lowest = 0

    def run(self, axes: Array, noise: float) -> Generator[None, None, Trend]:
        """Fit and move clouds until they settle, yield before each, and return the lowest point.

        The cost should have unit curvature along each column of `axes`.
        """
        centre, rise, first_noise = self._points[0], _FIRST_RISE, noise
        axes = axes * math.sqrt(2 * rise * noise)
        for axis in axes.T:
            axis *= self._stretch(axis, rise * noise)
        count = _features(np.zeros((1, axes.shape[1]))).size * 3 // 2 + 4 if axes.size else 0
        is_settled = not count
        for _ in range(_ROUNDS):
            if is_settled:
                break
            yield None
            for _ in range(count):
                self._draw(centre, axes)
            fit = self._fit(centre, axes)
            if fit is None or fit[2] > _RESHAPE * max(noise, abs(self._costs[0]) / 10):
                centre, axes = self._points[self._lowest], axes / _RESHAPE  # no quadratic fits
                continue
            # What no quadratic fits passes for noise, which would widen the cloud without end.
            slope, hessian, noise = fit
            noise = min(noise, max(first_noise, abs(self._costs[self._lowest]) / 10))
            values, vectors = np.linalg.eigh(hessian / (2 * rise * noise))
            shaped = np.maximum(values, _RESHAPE**-2)
            move = -(slope @ vectors) / (2 * rise * noise * shaped)
            is_calm = -(slope @ vectors @ move) / 2 <= noise
            # A cloud that is too short to show the curvature says nothing of the minimum.
            is_shaped = values.min() > 1 / _RESHAPE and values.max() < _RESHAPE**2
            is_settled = bool(is_calm and is_shaped and rise == _LAST_RISE)
            centre = centre + axes @ vectors @ move / max(1.0, norm(move) / _RESHAPE)
            axes = axes @ vectors / np.sqrt(np.minimum(shaped, _RESHAPE**4))
            if is_calm:
                rise, axes = _LAST_RISE, axes * math.sqrt(_LAST_RISE / rise)
        yield from self._roam(axes, count)
        point, cost = self._points[self._lowest], self._costs[self._lowest]
        is_fruitless = cost >= self._costs[0] - noise
        return Trend(point, cost, noise, is_settled or is_fruitless)

    def _stretch(self, axis: Array, rise: float) -> float:
        """Return the multiple of an axis over which the cost rises by `rise`.

        The axes come from a noisy quasi-Newton matrix, so they may be too long or too short.
        """
        factor, has_grown, has_shrunk = 1.0, False, False
        for _ in range(_ROUNDS):
            ends = [self._visit(self._points[0] + sign * factor * axis) for sign in (1, -1)]
            measured = sum(ends) / 2 - self._costs[0]
            if measured < rise / 2 and not has_shrunk:
                factor, has_grown = factor * _RESHAPE, True
            elif measured > _RESHAPE**2 * rise and not has_grown:
                factor, has_shrunk = factor / _RESHAPE**2, True
            else:
                correction = math.sqrt(rise / max(measured, TINY))
                return factor * float(np.clip(correction, 1 / _RESHAPE, _RESHAPE))
        return factor if has_shrunk else 1.0

    def _roam(self, axes: Array, count: int) -> Iterator[None]:
        """Sample at three scales around the lowest point, until it stays the lowest."""
        first = len(self._costs)
        for number in range(_ROUNDS * count):
            if first + number > max(self._lowest, first) + 2 * count:
                break
            if number % count == 0:
                yield None
            self._draw(self._points[self._lowest], axes / _RESHAPE ** (number % 3))

    def _draw(self, centre: Array, axes: Array) -> None:
        """Visit a Gaussian point of the cloud, about one radius from its centre."""
        self._visit(centre + axes @ self._rng.normal(size=axes.shape[1]) / math.sqrt(axes.shape[1]))

    def _visit(self, target: Array) -> float:
        """Record a feasible point near the target, and return its cost, or inf if there is none."""
        if (sample := self._sample(target)) is None:
            return math.inf
        point, cost = sample
        if cost < self._costs[self._lowest]:
            self._lowest = len(self._costs)
        self._points.append(point)
        self._costs.append(cost)
        return cost

    def _fit(self, centre: Array, axes: Array) -> tuple[Array, Array, float] | None:
        """Fit c + gᵀz + ½ zᵀH z to the costs at centre + axes z, over all points with ‖z‖ < 2.

        Return g, H and the residuals' standard deviation, or None if the points are too few.
        """
        offsets = np.linalg.lstsq(axes, (np.array(self._points) - centre).T)[0].T
        size = axes.shape[1]
        is_near = np.linalg.norm(offsets, axis=1) < 2
        features, costs = _features(offsets[is_near]), np.array(self._costs)[is_near]
        if (spare := len(costs) - features.shape[1]) < 3:
            return None
        terms = np.linalg.lstsq(features, costs - costs.min())[0]
        noise = norm(features @ terms - costs + costs.min()) / math.sqrt(spare)
        hessian = np.zeros((size, size))
        hessian[_pairs(size)] = terms[size + 1 :]
        return (terms[1 : size + 1], hessian + hessian.T, noise) if noise > 0 else None


def _pairs(size: int) -> tuple[np.ndarray, ...]:
    """Return the indices i and j of the quadratic terms zᵢ zⱼ that a fit has."""
    return np.triu_indices(size) if size <= _MAX_FULL else np.diag_indices(size)


def _features(offsets: Array) -> Array:
    """Return the row (1, z, zᵢ zⱼ) for each row z of the offsets."""
    first, second = _pairs(offsets.shape[1])
    return np.column_stack([np.ones(len(offsets)), offsets, offsets[:, first] * offsets[:, second]])
