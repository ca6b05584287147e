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

_GOAL = 1e-14
_MAX_ITERATIONS = 30
# The correction leaves this share of the distance to a bound.
_KEPT = 0.1
# The slack of a row that does not bind moves this much more freely than the variables.
_LOOSE = 1e4
# Along a sparse chain each pinned row breaks the next. After this, the near ones are pinned too.
_ROUNDS = 2

#: From the pinned rows and the variables' speeds, to a map from the rows' misses to a move of x.
Solver = Callable[[Mask, Array], LinearMap]


class Restorer:
    """Restores points with the Jacobian at `here`, or with the factors that a `solver` has.

    Only the `enforced` rows are looked at; by default, all. They are corrected to this `accuracy`,
    as a share of their scale, or further if the tolerance needs that.
    """

    def __init__(
        self,
        here: Iterate,
        enforced: Mask | None = None,
        solver: Solver | None = None,
        accuracy: float = 0.0,
    ) -> None:
        self.here, self._solver = here, solver
        limits = here.constraints.limits
        self.limits = limits.towards(here.values, KEPT_BY_SLACKS) if limits.has_curves else limits
        #: The equalities that are enforced, and whether there is any other row.
        self.is_equality, self.has_other_rows = limits.fixed, limits.has_inequalities
        if enforced is not None:
            self.is_equality, self.has_other_rows = limits.fixed & enforced, True
            lower = np.where(enforced, self.limits.lower, -np.inf)
            self.limits = Box(lower, np.where(enforced, self.limits.upper, np.inf))
        self.unit = here.row_scale + (here.row_scale == 0)
        self.goal = np.maximum(
            np.minimum(max(_GOAL, accuracy) * here.row_scale, 0.1 * here.tolerance), here.noise
        )
        self._last: tuple[Mask, Array, LinearMap] | None = None

    def __call__(
        self, x: Array, targets: Array | None = None, *, is_step: bool = False
    ) -> Array | None:
        """Restore x, which is within the bounds. A row with a target that is not NaN goes to it.

        If x `is_step`, a step from `here`, then the result must lie on the same part of the set.
        """
        if not self.here.constraints.rows:
            return x
        route = _Straight(self, x, targets)
        deadline = self.here.problem.deadline
        best, _, contraction = correct(route, route.trial(x), _MAX_ITERATIONS, deadline)
        if best is None:
            return None
        may_have_jumped = is_step and contraction > CONTRACTION
        return None if may_have_jumped and not stays_on_component(self.here, best.x) else best.x

    def solver(self, pinned: Mask, speed: Array) -> LinearMap:
        """Return the least change of x, weighted by `speed`, that changes the pinned rows."""
        if self._solver is not None:
            return self._solver(pinned, speed)
        last = self._last
        is_same = last and (pinned is last[0] or all_of(pinned == last[0]))
        if last and is_same and (speed is last[1] or all_of(abs(speed - last[1]) <= 0.5 * speed)):
            return last[2]
        here, size = self.here, speed.size
        if here.tangent_jacobian.is_dense and here.problem.hooks.factorize is None:
            held = here.jacobian.matrix if all_of(pinned) else here.jacobian.matrix[pinned]
            factorization = factorize_dense(ScaledJacobian(held, speed, here.rank_tolerance))
            rows: Mask | slice = pinned
        else:
            factorization = here.factorize(np.concatenate([speed, _LOOSE * self.unit * ~pinned]))
            rows = slice(None)
        self._last = (
            pinned,
            speed,
            lambda miss: speed * factorization.correction(miss[rows])[:size],
        )
        return self._last[2]


class _Straight(Route):
    """Moves x itself. A row that breaks on the way is pinned, and a variable at a bound is held."""

    def __init__(self, restorer: Restorer, x: Array, targets: Array | None) -> None:
        self._restorer, self._start, self._rounds = restorer, x, 0
        self._constraints, self._pinned = restorer.here.constraints, restorer.is_equality
        #: The limits of the rows, which for a pinned one are both its target.
        self._aims = restorer.limits
        if targets is not None and restorer.has_other_rows:
            self._pinned = self._pinned | ~np.isnan(targets)
            targets = self._aims.clip(targets)
            self._aims = Box(np.fmax(self._aims.lower, targets), np.fmin(self._aims.upper, targets))

    def trial(self, x: Array, *, restarts: bool = False) -> Trial:
        restorer, values = self._restorer, self._constraints.values(x)
        miss = values - (self._aims.clip(values) if restorer.has_other_rows else self._aims.lower)
        is_met = np.abs(miss) <= restorer.goal
        is_exact = all_of(is_met)
        if restorer.has_other_rows and not is_exact and not all_of(is_met | self._pinned):
            self._pin(~(is_met | self._pinned), values)
            restarts = True
        residual = miss / restorer.unit
        is_exact = is_exact and (restorer.here.tolerates(miss) or self._admits(values))
        return Trial(x, values, residual, norm(residual), is_exact, restarts)

    def is_feasible(self, trial: Trial) -> bool:
        return trial.error < np.inf and self._admits(trial.state)

    def advance(self, trial: Trial, residual: Array) -> Trial | None:
        here, solve = self._restorer.here, self._restorer.solver(self._pinned, self._speed)
        excess = solve(residual * self._restorer.unit)
        if not all_finite(excess):
            return None
        wanted, base = trial.x - excess, here.problem.base.under_rows
        if not base.is_euclidean:
            base_point = base.at(trial.x)
            wanted = base_point.retract(base_point.transported(here.x, -excess), wanted)
        if self._constraints.bounds.is_free:
            return self.trial(wanted)
        x = self._room.clip(wanted)
        if restarts := any_of(is_held := x != wanted) and any_of(self._speed[is_held] > 0):
            self._speed = self._speed * ~is_held
        return self.trial(x, restarts=restarts)

    def _admits(self, values: Array) -> bool:
        return self._restorer.here.tolerates(self._restorer.limits.excess(values))

    @cached_property
    def _speed(self) -> Array:
        scale, bounds = self._restorer.here.variable_scale, self._constraints.bounds
        if bounds.is_free:
            return scale
        return np.sqrt(scale * np.minimum(4 * bounds.slack(self._start), scale))

    @cached_property
    def _room(self) -> Box:
        return self._constraints.bounds.towards(self._start, _KEPT)

    def _pin(self, broken: Mask, values: Array) -> None:
        """Hold these rows at the values nearest to theirs that the limits allow."""
        restorer, limits = self._restorer, self._restorer.limits
        self._rounds += 1
        if self._rounds > _ROUNDS and not restorer.here.jacobian.is_dense:
            reach = restorer.unit * np.max(limits.excess(values) / restorer.unit)
            broken |= ~self._pinned & (limits.slack(values) < reach)
        self._aims = Box(*np.where(broken, limits.clip(values), self._aims.sides))
        self._pinned = self._pinned | broken
