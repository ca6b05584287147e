"""Products with a Hessian, by differences of a gradient."""

import numpy as np

from implicit_manifolds.common.arrays import TINY, Array, LinearMap, Mask, any_of, max_norm
from implicit_manifolds.common.differences import CENTRAL_STEP, FORWARD_STEP, forward_difference
from implicit_manifolds.derivatives.definition import Setting
from implicit_manifolds.derivatives.source import Source
from implicit_manifolds.linalg.hessian import Hessian

# The longest step, as a share of a variable's size. A rough gradient gets this one.
_LONGEST_STEP = 1e-4
# A step to a point that is not admitted is divided by ten, for this many tries in all.
_MAX_SHRINKS = 4
# A step towards a pole, or away from it, covers at most this share of the distance.
_NEAR_POLE = 1e-3


class GradientDifferences:
    """Makes the Hessians of one function, with a step that suits the source of its slopes."""

    def __init__(self, setting: Setting) -> None:
        self._setting = setting
        #: The step that the noise in the user's gradient has proved to need.
        self._given_step: float | None = None

    def hessian(self, gradient: LinearMap, slopes: Source, x: Array, *, is_rough: bool) -> Hessian:
        """Return v ↦ (∇g(x + h v) − ∇g(x)) / h."""
        step = self._given_step or FORWARD_STEP
        if slopes.is_expensive:
            step = _LONGEST_STEP if is_rough or slopes.routine_noise is not None else CENTRAL_STEP
        product = _DifferenceProduct(gradient, x, self._setting, step)
        if not (slopes.is_expensive or is_rough):
            product.find_poles()
            if not slopes.is_automatic and self._given_step is None:
                self._given_step = product.step = product.step_above_noise()
        return Hessian.of(product)


class _DifferenceProduct:
    """The map v ↦ (∇g(x + h v) − ∇g(x)) / h, with a shorter h for variables beside a pole.

    `gradient` is called within the bounds, and only where the setting admits a point.
    """

    def __init__(self, gradient: LinearMap, x: Array, setting: Setting, step: float) -> None:
        self._gradient, self._x, self._setting = gradient, x, setting
        self._base, self._bounds = gradient(x), setting.bounds
        self._size = np.maximum(np.abs(x), np.minimum(1.0, self._bounds.width))
        self._size[self._size == 0] = 1.0
        self._poles: Mask | None = None
        #: As a share of each variable's size.
        self.step = step

    def __call__(self, vector: Array) -> Array:
        if self._poles is None:
            return self._product(vector, self.step * self._size)
        reach = np.where(self._poles, _NEAR_POLE * self._bounds.slack(self._x), 1.0)
        regular = self._product(vector * ~self._poles, self.step * self._size)
        return regular + self._product(vector * self._poles, reach)

    def find_poles(self) -> None:
        """Mark the variables close to a bound at which the slope has no limit, as in x log x."""
        x, bounds, gap = self._x, self._bounds, self._bounds.slack(self._x)
        reach = self.step * self._size
        is_near = (gap > 0) & (_NEAR_POLE * gap < reach)
        if any_of(is_near):
            inward = np.where(x - bounds.lower <= bounds.upper - x, 1.0, -1.0)
            move = np.where(is_near, np.minimum(gap, reach), 0.0)
            # As far as the slope would change over the whole gap.
            change = self._slope(inward * move, 1.0) * np.where(is_near, gap / (move + TINY), 0.0)
            poles = is_near & (np.abs(change) > _NEAR_POLE * max_norm(self._base))
            self._poles = poles if any_of(poles) else None

    def step_above_noise(self) -> float:
        """Return the first step, by factors of ten, over which the gradient changes linearly.

        A gradient that is itself a difference has lost half its digits, and needs a longer one.
        """
        x, setting, step = self._x, self._setting, FORWARD_STEP
        direction = self._bounds.inward(x, setting.sizes(x), 0)
        if self._poles is not None:
            direction *= ~self._poles
        while step < _LONGEST_STEP and setting.admits(x + 2 * step * direction):
            near, far = (self._change(k * step * direction) for k in (1, 2))
            if max_norm(far - 2 * near) <= 1e-3 * max_norm(far):
                return step
            step *= 10
        return FORWARD_STEP if step == FORWARD_STEP else step / 10

    def _product(self, vector: Array, reach: Array) -> Array:
        """Return the product by the longest step that moves no variable beyond its `reach`."""
        length = max_norm(vector / reach)
        if not length > 0:
            return np.zeros(self._base.shape)
        if self._bounds.is_free:
            return self._slope(vector, 1 / length)
        # Entries that would cross a bound by more than a trifle are differenced backwards.
        blocked = self._bounds.excess(self._x + vector / length) > 1e-6 * reach
        forward = self._slope(vector * ~blocked, 1 / length)
        return forward + self._slope(vector * blocked, -1 / length)

    def _slope(self, vector: Array, step: float) -> Array:
        """Return (∇g(x + h v) − ∇g(x)) / h, or zero if no h near `step` is admitted."""

        def point(length: float) -> Array:
            return self._bounds.clip(self._x + length * vector)

        for _ in range(_MAX_SHRINKS if np.count_nonzero(vector) else 0):
            if self._setting.admits(point(step)):
                slope: Array = forward_difference(
                    lambda length: self._gradient(point(length)), self._base, step
                )
                return slope
            step /= 10
        return np.zeros(self._base.shape)

    def _change(self, move: Array) -> Array:
        return self._gradient(self._bounds.clip(self._x + move)) - self._base
