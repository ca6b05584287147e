"""Move a point near a feasible one back onto the set, by correcting the rows that bind.

Unlike a retraction it needs no tangent vector, so it serves straight steps, and the probes at
which a cost is tested or differenced.
"""

from collections.abc import Callable

import numpy as np

from implicit_manifolds.common.arrays import (
    Array,
    LinearMap,
    Mask,
    all_finite,
    all_of,
    any_of,
    norm,
)
from implicit_manifolds.common.caching import cached_property
from implicit_manifolds.common.intervals import Box
from implicit_manifolds.geometry.components import CONTRACTION, stays_on_component
from implicit_manifolds.geometry.curves import KEPT_BY_SLACKS
from implicit_manifolds.linalg.corrector import Route, Trial, correct
from implicit_manifolds.linalg.dense_factors import factorize_dense
from implicit_manifolds.linalg.factorization import ScaledJacobian
from implicit_manifolds.problem.iterate import Iterate

# Rows are corrected to this share of their scale, unless their noise is larger.
_GOAL = 1e-14
_MAX_ITERATIONS = 30
# The correction leaves this share of the distance to a bound.
_KEPT = 0.1
# The slack of a row that does not bind moves this much more freely than the variables.
_LOOSE = 1e4
# Along a sparse chain each pinned row breaks the next, so after this many rounds the rows that are
# near their limits are pinned too.
_ROUNDS = 2

#: From the pinned rows and the variables' speeds, to a map from the rows' misses to a move of x.
Solver = Callable[[Mask, Array], LinearMap]


class Restorer:
    """Restores points with the Jacobian of `iterate`, or with the factors that a `solver` has.

    Only the `enforced` rows are looked at; by default, all. They are corrected to this `accuracy`,
    as a share of their scale, or further if the tolerance needs that.
    """

    def __init__(
        self,
        iterate: Iterate,
        enforced: Mask | None = None,
        solver: Solver | None = None,
        accuracy: float = 0.0,
    ) -> None:
        self.iterate, self._solver = iterate, solver
        limits = iterate.constraints.limits
        self.limits = (
            limits.towards(iterate.values, KEPT_BY_SLACKS) if limits.has_curves else limits
        )
        #: The equalities that are enforced.
        self.is_equality = limits.fixed
        #: Whether any row may be other than an enforced equality.
        self.has_other_rows = limits.has_inequalities
        if enforced is not None:
            self.is_equality = limits.fixed & enforced
            self.has_other_rows = True
            lower = np.where(enforced, self.limits.lower, -np.inf)
            self.limits = Box(lower, np.where(enforced, self.limits.upper, np.inf))
        self.unit = iterate.row_scale + (iterate.row_scale == 0)
        self.goal = np.maximum(
            np.minimum(max(_GOAL, accuracy) * iterate.row_scale, 0.1 * iterate.tolerance),
            iterate.noise,
        )
        self._last_solver: tuple[Mask, Array, LinearMap] | None = None

    def __call__(
        self, x: Array, targets: Array | None = None, *, is_step: bool = False
    ) -> Array | None:
        """Return a feasible point near x, which is within the bounds, or None if none is found.

        A row with a target that is not NaN is moved to it. With `is_step`, x is the end of a step
        from the iterate, and the result must lie on the same part of the set.
        """
        if not self.iterate.constraints.rows:
            return x
        route = _Straight(self, x, targets)
        deadline = self.iterate.problem.deadline
        best, _, contraction = correct(route, route.trial(x), _MAX_ITERATIONS, deadline)
        if best is None:
            return None
        may_have_jumped = is_step and contraction > CONTRACTION
        return None if may_have_jumped and not stays_on_component(self.iterate, best.x) else best.x

    def solver(self, pinned: Mask, speed: Array) -> LinearMap:
        """Return the map from the pinned rows' misses to the least dx with J dx = miss.

        The move's norm is |dx / speed|. The last factors are reused while the speeds stay similar.
        """
        if self._solver is not None:
            return self._solver(pinned, speed)
        if self._last_solver is not None:
            last_pinned, last_speed, solve = self._last_solver
            has_same_rows = pinned is last_pinned or all_of(pinned == last_pinned)
            if has_same_rows and (
                speed is last_speed or all_of(abs(speed - last_speed) <= 0.5 * speed)
            ):
                return solve
        iterate, size = self.iterate, speed.size
        if iterate.tangent_jacobian.is_dense and iterate.problem.hooks.factorize is None:
            held = iterate.jacobian.matrix if all_of(pinned) else iterate.jacobian.matrix[pinned]
            factorization = factorize_dense(ScaledJacobian(held, speed, iterate.rank_tolerance))
            rows: Mask | slice = pinned
        else:
            factorization = iterate.factorize(np.concatenate([speed, _LOOSE * self.unit * ~pinned]))
            rows = slice(None)
        self._last_solver = (
            pinned,
            speed,
            lambda miss: speed * factorization.correction(miss[rows])[:size],
        )
        return self._last_solver[2]


class _Straight(Route):
    """The route that corrects x itself. It pins rows that break, and holds variables at bounds."""

    def __init__(self, restorer: Restorer, x: Array, targets: Array | None) -> None:
        self._restorer, self._start = restorer, x
        self._rounds = 0
        self._constraints = restorer.iterate.constraints
        self._pinned = restorer.is_equality
        #: The interval that each row must reach. For a pinned row it is a single value.
        self._aims = restorer.limits
        if targets is not None and restorer.has_other_rows:
            self._pinned = self._pinned | ~np.isnan(targets)
            targets = self._aims.clip(targets)
            self._aims = Box(np.fmax(self._aims.lower, targets), np.fmin(self._aims.upper, targets))

    def trial(self, x: Array, *, restarts: bool = False) -> Trial:
        restorer = self._restorer
        values = self._constraints.values(x)
        miss = values - (self._aims.clip(values) if restorer.has_other_rows else self._aims.lower)
        is_met = np.abs(miss) <= restorer.goal
        is_exact = all_of(is_met)
        if restorer.has_other_rows and not is_exact and not all_of(is_met | self._pinned):
            self._pin(~(is_met | self._pinned), values)
            restarts = True
        residual = miss / restorer.unit
        is_exact = is_exact and (restorer.iterate.tolerates(miss) or self._admits(values))
        return Trial(x, values, residual, norm(residual), is_exact, restarts)

    def is_feasible(self, trial: Trial) -> bool:
        return trial.error < np.inf and self._admits(trial.state)

    def advance(self, trial: Trial, residual: Array) -> Trial | None:
        iterate = self._restorer.iterate
        solve = self._restorer.solver(self._pinned, self._speed)
        correction = solve(residual * self._restorer.unit)
        if not all_finite(correction):
            return None
        moved = trial.x - correction
        base = iterate.problem.base.under_rows
        if not base.is_euclidean:
            base_point = base.at(trial.x)
            moved = base_point.retract(base_point.transported(iterate.x, -correction), moved)
        if self._constraints.bounds.is_free:
            return self.trial(moved)
        x = self._room.clip(moved)
        is_held = x != moved
        restarts = any_of(is_held) and any_of(self._speed[is_held] > 0)
        if restarts:
            self._speed = self._speed * ~is_held
        return self.trial(x, restarts=restarts)

    def _admits(self, values: Array) -> bool:
        return self._restorer.iterate.tolerates(self._restorer.limits.excess(values))

    @cached_property
    def _speed(self) -> Array:
        """√(scale · min(4 slack, scale)), so that a variable near a bound moves less."""
        scale, bounds = self._restorer.iterate.variable_scale, self._constraints.bounds
        if bounds.is_free:
            return scale
        return np.sqrt(scale * np.minimum(4 * bounds.slack(self._start), scale))

    @cached_property
    def _room(self) -> Box:
        """The bounds, drawn in so that a correction keeps a share of the distance to each."""
        return self._constraints.bounds.towards(self._start, _KEPT)

    def _pin(self, broken: Mask, values: Array) -> None:
        """Hold these rows at the values nearest to theirs that the limits allow."""
        restorer, limits = self._restorer, self._restorer.limits
        self._rounds += 1
        if self._rounds > _ROUNDS and not restorer.iterate.jacobian.is_dense:
            reach = restorer.unit * np.max(limits.excess(values) / restorer.unit)
            broken |= ~self._pinned & (limits.slack(values) < reach)
        self._aims = Box(*np.where(broken, limits.clip(values), self._aims.sides))
        self._pinned = self._pinned | broken
