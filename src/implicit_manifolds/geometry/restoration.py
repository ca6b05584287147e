"""Move a point near a feasible one back onto the set, by Broyden's method on the rows that bind.

Unlike a retraction it needs no tangent vector, so it serves straight steps, and the probes at
which a cost is tested or differenced.
"""

import numpy as np

from implicit_manifolds.common.arrays import (
    Array,
    LinearMap,
    Mask,
    all_finite,
    all_of,
    any_of,
    max_norm,
    norm,
)
from implicit_manifolds.common.caching import cached_property
from implicit_manifolds.common.intervals import Box
from implicit_manifolds.derivatives.definition import Ray
from implicit_manifolds.derivatives.differences.stencils import LocalConstraints
from implicit_manifolds.geometry.curves import KEPT_BY_SLACKS
from implicit_manifolds.geometry.linearization import Linearization
from implicit_manifolds.geometry.retractions import broyden_update
from implicit_manifolds.linalg.dense_gram import ScaledJacobian, factorize_dense

_GOAL = 1e-14
_MAX_ITERATIONS = 30
# The correction leaves this share of the distance to a bound.
_KEPT = 0.1
# The slack of a row that does not bind moves this much more freely than the variables.
_LOOSE = 1e4
# Along a sparse chain each pinned row breaks the next. After this, the near ones are pinned too.
_ROUNDS = 2


class Restorer:
    """Uses the Jacobian at `here`. Only the `enforced` rows are looked at; by default, all."""

    def __init__(self, here: Linearization, enforced: Mask | None = None) -> None:
        self._here, self._system = here, here.system
        limits = self._limits = here.system.limits.towards(here.values, KEPT_BY_SLACKS)
        if enforced is not None:
            lower = np.where(enforced, limits.lower, -np.inf)
            self._limits = Box(lower, np.where(enforced, limits.upper, np.inf))
        self._unit = np.where(here.row_scale > 0, here.row_scale, 1.0)
        self._goal = np.maximum(
            np.minimum(_GOAL * here.row_scale, 0.1 * here.tolerance), here.noise
        )
        self._last: tuple[Mask, Array, LinearMap] | None = None

    def __call__(self, x: Array, targets: Array | None = None) -> Array | None:
        """`x` is within the bounds. A row with a target that is not NaN is brought to it."""
        bounds, limits = self._system.bounds, self._limits
        if not self._system.rows:
            return x
        box = None if bounds.is_free else bounds.towards(x, _KEPT)
        pinned = limits.fixed if targets is None else limits.fixed | ~np.isnan(targets)
        targets = (
            limits.lower
            if targets is None
            else np.where(limits.fixed, limits.lower, limits.clip(targets))
        )
        scale = self._here.variable_scale
        speed = np.sqrt(scale * np.minimum(4 * bounds.slack(x), scale))
        updates: list[Array] = []
        best, first, previous, rounds = None, np.inf, np.inf, 0
        for iteration in range(_MAX_ITERATIONS):
            values = self._system.values(x)
            excess = limits.excess(values)
            if any_of(broken := ~pinned & (excess > self._goal)):
                if (rounds := rounds + 1) > _ROUNDS and not isinstance(
                    self._here.jacobian, np.ndarray
                ):
                    reach = self._unit * np.max(excess / self._unit)
                    broken |= ~pinned & (limits.slack(values) < reach)
                targets, pinned = np.where(broken, limits.clip(values), targets), pinned | broken
                updates, first, previous = [], np.inf, np.inf
            residual = np.where(pinned, values - targets, 0.0)
            error = norm(scaled := residual / self._unit)
            if all_of(excess <= self._here.tolerance) and error < np.inf:
                best = x if best is None or error < previous else best
                if all_of(np.abs(residual) <= self._goal) or not error < 0.5 * previous:
                    return best
            first = error if first == np.inf else first
            if (
                not error <= first * min(1.0, 2.0 ** (2 - len(updates)))
                or iteration == _MAX_ITERATIONS - 1
                or self._here.feasible_set.is_late
            ):
                break
            updates.append(broyden_update(updates, scaled))
            wanted = x - self._solver(pinned, speed)(updates[-1] * self._unit)
            if not all_finite(wanted):
                break
            x, previous = wanted if box is None else bounds.clip(box.clip(wanted)), error
            if x is not wanted and any_of(held := (x != wanted) & (speed > 0)):
                speed, updates, first, previous = speed * ~held, [], np.inf, np.inf
        return best

    def _solver(self, pinned: Mask, speed: Array) -> LinearMap:
        """The least change of x, weighted by `speed`, that changes the pinned rows as given."""
        last = self._last
        is_same = last and (pinned is last[0] or all_of(pinned == last[0]))
        if last and is_same and (speed is last[1] or all_of(abs(speed - last[1]) <= 0.5 * speed)):
            return last[2]
        here, size = self._here, speed.size
        if isinstance(here.jacobian, np.ndarray) and not here.feasible_set.has_own_factorization:
            held = here.jacobian[pinned]
            matrix = ScaledJacobian(held, np.concatenate([speed, np.zeros(len(held))]))
            factorization, rows = factorize_dense(matrix, here.feasible_set.rank_tolerance), pinned
        else:
            factorization = here.factorize(np.append(speed, _LOOSE * self._unit * ~pinned))
            rows = np.ones_like(pinned)
        self._last = (
            pinned,
            speed,
            lambda change: speed * factorization.min_norm(change[rows])[:size],
        )
        return self._last[2]


class Probes:
    def __init__(self, here: Linearization) -> None:
        self.here, self._bounds, self._limits = here, here.system.bounds, here.system.limits

    def ray(self, seed: int) -> Ray:
        """A curve in general position, which leaves the bounds that are held."""
        return self._curve(self._bounds.inward(self.here.x, self.here.variable_scale, seed), None)

    def active_line(self, lengths: Array, longest: float) -> Ray:
        """A curve through the point, both ways, along the bounds and inequalities that are near."""
        here = self.here
        direction = self.free_direction(lengths, longest)
        is_near = self._limits.slack(here.values) <= longest * here.row_lengths(direction)
        return self._curve(direction, np.where(is_near, self._limits.clip(here.values), np.nan))

    def free_direction(self, lengths: Array, longest: float) -> Array:
        """A random one that can be followed `longest` times, both ways, within the bounds."""
        x = self.here.x
        is_free: Mask = self._bounds.slack(x) > 2 * longest * lengths
        return is_free * Box(x - np.inf, x + np.inf).inward(x, lengths, seed=3)

    @cached_property
    def local_constraints(self) -> LocalConstraints:
        here, limits, kept = self.here, self._limits, self.here.system.kept
        is_ignored, inside = limits.fixed & ~kept, limits.clip(here.values)
        room = Box(
            np.where(is_ignored, -np.inf, limits.lower - inside),
            np.where(is_ignored, np.inf, limits.upper - inside),
        )
        return LocalConstraints(
            here.x, self._bounds, here.jacobian, room, kept, Restorer(here, ~is_ignored)
        )

    def _curve(self, direction: Array, targets: Array | None) -> Ray:
        x, scale = self.here.x, np.where(direction != 0, np.abs(direction), np.inf)

        known: dict[float, Array] = {}

        def point(length: float) -> Array | None:
            # Towards a point found further out, there is little left to restore.
            further = next((each for each in known if 0 < length / each <= 1), None)
            heading = direction if further is None else (known[further] - x) / further
            found = self._restore(self._bounds.clip(x + length * heading), targets)
            has_moved = found is not None and max_norm((found - x) / scale) > 1e-3 * abs(length)
            if found is None or not has_moved:
                return None
            known[length] = found
            return found

        return point

    @cached_property
    def _restore(self) -> Restorer:
        return Restorer(self.here)
