"""Finite differences that never step outside the bounds."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from implicit_manifolds.arrays import EPSILON, Array, LinearMap, Mask, max_norm

RELATIVE_STEPS = {"2-point": EPSILON**0.5, "3-point": EPSILON ** (1 / 3), "cs": 1e-20}
_MAX_SHRINKS = 4


@dataclass(frozen=True)
class Domain:
    """Where a function may be called: inside the bounds, and where `admits` holds."""

    lower: Array
    upper: Array
    admits: Callable[[Array], bool] = lambda _: True

    def clip(self, x: Array) -> Array:
        return np.minimum(np.maximum(x, self.lower), self.upper)


class Differences:
    """Columns of a Jacobian by differences, one at a time or in groups that share no row."""

    def __init__(
        self, function: Callable[[Any], Any], domain: Domain, scheme: str, relative_step: Any = None
    ) -> None:
        self._function, self._domain, self._scheme = function, domain, scheme
        self._relative_step = RELATIVE_STEPS[scheme] if relative_step is None else relative_step

    def at(self, x: Array) -> tuple[LinearMap, Array]:
        """The map from weights w in [0, 1] to J (h w), and the steps h."""
        step, central = self._steps(x)
        value = self._function(x) if self._scheme != "cs" else None
        return lambda weights: self._change(x, value, step * weights, central), step

    def _steps(self, x: Array) -> tuple[Array, Mask]:
        """A signed step for each variable, and whether there is room for it on both sides."""
        below, above = x - self._domain.lower, self._domain.upper - x
        room = np.maximum(below, above)
        length = self._relative_step * np.maximum(np.abs(x), np.minimum(1.0, room))
        length = np.where(room > 0, np.minimum(length, room / 2), 0.0)
        step = np.where(above >= 2 * length, length, -length)
        return step if self._scheme == "cs" else (x + step) - x, np.minimum(below, above) >= length

    def _change(self, x: Array, value: Any, step: Array, central: Mask) -> Any:
        """The Jacobian times `step`."""
        if self._scheme == "cs":
            return np.imag(self._function(x + 1j * step))

        def rise(multiple: float) -> Any:
            return self._function(self._domain.clip(x + multiple * step)) - value

        if self._scheme == "2-point":
            return rise(1)
        if central[step != 0].all():
            return (rise(1) - rise(-1)) / 2
        return 2 * rise(1) - rise(2) / 2


def difference_product(
    gradient: LinearMap, x: Array, domain: Domain, relative_step: float
) -> LinearMap:
    """Hessian products from forward differences of `gradient`."""
    base = gradient(x)
    size = np.maximum(np.abs(x), np.minimum(1.0, domain.upper - domain.lower))
    size[size == 0] = 1.0

    def slope(vector: Array, step: float) -> Array:
        if not vector.any():
            return np.zeros_like(base)
        for _ in range(_MAX_SHRINKS):
            moved = domain.clip(x + step * vector)
            if domain.admits(moved):
                return (gradient(moved) - base) / step
            step /= 10
        return np.zeros_like(base)

    def product(vector: Array) -> Array:
        length = max_norm(vector / size)
        if not length > 0:
            return np.zeros_like(base)
        step = relative_step / length
        moved = x + step * vector
        # Entries that would cross a bound by more than a trifle are differenced backwards.
        blocked = np.abs(domain.clip(moved) - moved) > 1e-6 * relative_step * size
        return slope(vector * ~blocked, step) + slope(vector * blocked, -step)

    return product
