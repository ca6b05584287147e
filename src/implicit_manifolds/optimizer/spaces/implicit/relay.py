"""Choose between steps along the curves and barrier steps, and hand a run from one to the other.

The barrier goes first where there are many rows and its matrix is cheap to factorise. The curves
go first everywhere else. Whichever crawls or stalls gives way to the other. A warm run begins
with active-set steps, for as long as those settle.
"""

import math
from collections.abc import Callable

import numpy as np

from implicit_manifolds.common.arrays import Array, max_norm
from implicit_manifolds.derivatives.hessian import Hessian
from implicit_manifolds.derivatives.sparsity.hessians import HessianRecovery
from implicit_manifolds.feasibility.phase_one import has_many_rows
from implicit_manifolds.geometry.lagrangian import Balance
from implicit_manifolds.geometry.linearization import Linearization
from implicit_manifolds.interior.active_set import ActiveSet
from implicit_manifolds.interior.routing import Route, choose_route
from implicit_manifolds.optimizer.barrier.model import BarrierModel
from implicit_manifolds.optimizer.barrier.path import CentralPath
from implicit_manifolds.optimizer.constrained.model import ConstrainedModel
from implicit_manifolds.optimizer.constrained.terrain import Terrain
from implicit_manifolds.optimizer.warm.model import ActiveSetModel
from implicit_manifolds.optimizer.warm.predictor import Guess

# A stint crawls if its error has not fallen tenfold in this many steps. Each round doubles them.
_CURVES_PATIENCE = 20
_BARRIER_PATIENCE = 40
_WARM_PATIENCE = 5
_MOST_ROUNDS = 4
# A gain below this share of the cost earns the barrier no further round.
_SLIGHT = 1e-6
# From a start with a KKT error below this, the barrier would only lead away.
_NEARLY_SOLVED = 1e-5
# Damped steps leave a saddle slowly, where the curves follow its negative curvature.
_TIMID_STEPS = 4


class Relay:
    """`hessian` is the Lagrangian's, as steps are to use it."""

    def __init__(self, terrain: Terrain, hessian: Callable[[Balance], Hessian]) -> None:
        self._terrain, self._given_hessian = terrain, hessian
        context = self._context = terrain.context
        count = context.counts.add_product
        size, memory = terrain.system.variables, terrain.system.setting.memory
        self._recovery = HessianRecovery(size, context.deadline, count, memory=memory)
        self._route: Route | None = None
        self._sample = Hessian()
        self._guess: Guess | None = None
        self._warm: ActiveSetModel | None = None
        #: The last Hessian that was all matrices.
        self.latest_hessian: Hessian | None = None
        self._path: CentralPath | None = None
        self._last: BarrierModel | None = None
        self._rounds, self._is_due, self._entry_cost = 0, False, math.inf
        self._error, self._idle = math.inf, 0

    @property
    def is_on_curves(self) -> bool:
        return self._path is None and self._guess is None

    def resume(self, guess: Guess) -> None:
        self._guess = guess

    def open(self, here: Linearization, gradient: Array, *, is_plain: bool) -> None:
        """Choose the first steps. A problem `is_plain` if it has no hook and no secant."""
        steps = self._context.steps
        if not is_plain or steps == "curves":
            self._guess = None
        is_suited = steps == "auto" and is_plain and has_many_rows(here.system)
        self._is_due = steps == "barrier" or is_suited
        if self._guess is not None or not self._is_due:
            return
        self._is_due = steps == "barrier" or self._goes_first(here, gradient)
        if self._is_due and self._terrain.is_well_inside(here):
            self.take_barrier(here, gradient)

    def model(self, here: Linearization, cost: float, gradient: Array) -> ConstrainedModel | None:
        """None on the curves. A point that the barrier did not lead to goes to them."""
        if self._guess is not None:
            return self._active_set_model(Balance(here, gradient, self._guess.multipliers), cost)
        if self._path is None:
            return None
        point = (
            self._path.begin(here, gradient, self._sample)
            if self._last is None
            else self._last.follow(here)
        )
        if point is None:
            self.take_curves()
            return None
        self._last = BarrierModel(
            self._path, Balance(here, gradient, point.multipliers), point, cost
        )
        return self._last

    def is_crawling(self, model: ConstrainedModel) -> bool:
        """Told of each iterate. True if the other kind of step should have its turn."""
        self._idle += 1
        if model.error < self._error / 10:
            self._error, self._idle = model.error, 0
        if self._guess is not None:
            return self._idle >= _WARM_PATIENCE
        if self._path is not None:
            is_free = self._context.steps == "auto" and self._rounds < _MOST_ROUNDS
            crawl = max(self._idle / _BARRIER_PATIENCE, self._path.timid_steps / _TIMID_STEPS)
            return is_free and crawl >= 2.0 ** (self._rounds - 1)
        if self._is_due and model.kkt_error > _NEARLY_SOLVED:
            return True
        return self._idle >= _CURVES_PATIENCE * 2.0**self._rounds

    def may_enter(self, model: ConstrainedModel, *, is_stalled: bool) -> bool:
        """Whether the barrier can be expected to do better than the curves are doing."""
        balance, system = model.balance, model.balance.linearization.system
        if self._context.steps == "curves" or self._rounds >= _MOST_ROUNDS:
            return False
        if self._is_due:
            self._is_due = self._context.steps == "barrier" or self._is_cheap(balance)
            return self._is_due
        self._idle = 0
        if not (system.box.has_curves or has_many_rows(system)):
            return False
        if self._entry_cost - model.cost <= _SLIGHT * max(1.0, abs(model.cost)):
            return False  # it would only do again what it did last time
        self._entry_cost = model.cost
        return is_stalled or self._is_cheap(balance)

    def take_barrier(self, here: Linearization, gradient: Array) -> None:
        solver = self._survey(here, gradient).solver
        self._path = CentralPath(self._terrain, solver, self._hessian)
        self.count_round()

    def count_round(self) -> None:
        """The barrier has had its turn, or has found no point to begin from."""
        self._rounds, self._is_due = self._rounds + 1, False
        self._begin_stint()

    def take_curves(self) -> None:
        self._path = self._last = self._guess = None
        self._begin_stint()

    def _active_set_model(self, balance: Balance, cost: float) -> ActiveSetModel | None:
        assert self._guess is not None
        here, gradient = balance.linearization, balance.euclidean_gradient
        # The last step's multipliers may already prove the point, which spares a Hessian.
        model = self._warm and self._warm.moved_to(balance, cost)
        if model is not None and model.error <= self._context.tolerance:
            return model
        hessian = self._hessian(balance)
        route = choose_route(here, hessian, self._context.deadline)
        size = max(max_norm(gradient * here.variable_scale), self._context.scale.slope) or 1.0
        program = ActiveSet(here, route.solver, size)
        binding = program.solve(hessian, gradient, self._guess.forces) if route.is_cheap else None
        if binding is None:
            self.take_curves()
            return None
        self._guess = Guess(binding.multipliers, binding.forces)
        balance = Balance(here, gradient, binding.multipliers)
        self._warm = ActiveSetModel(balance, cost, self._context, program, binding)
        return self._warm

    def _goes_first(self, here: Linearization, gradient: Array) -> bool:
        """With no bound to keep off, a Hessian's pattern is not worth a search until CG is slow."""
        generic = self._generic_hessian(here, gradient)
        if generic.products and not here.system.box.has_curves:
            return False
        return (self._route or self._new_route(here, generic)).rivals_cg

    def _is_cheap(self, balance: Balance) -> bool:
        return self._survey(balance.linearization, balance.euclidean_gradient).is_cheap

    def _begin_stint(self) -> None:
        self._error, self._idle = math.inf, 0

    def _survey(self, here: Linearization, gradient: Array) -> Route:
        return self._route or self._new_route(here, self._generic_hessian(here, gradient))

    def _new_route(self, here: Linearization, generic: Hessian) -> Route:
        self._sample = self._recovered(generic)
        self._route = choose_route(here, self._sample, self._context.deadline)
        return self._route

    def _generic_hessian(self, here: Linearization, gradient: Array) -> Hessian:
        """With multipliers in general position, at which no entry vanishes."""
        multipliers = 1 + np.sin(np.arange(here.values.size)) / 2
        return self._given_hessian(Balance(here, gradient, multipliers))

    def _hessian(self, balance: Balance) -> Hessian:
        return self._recovered(self._given_hessian(balance))

    def _recovered(self, given: Hessian) -> Hessian:
        hessian = self._recovery(given)
        self.latest_hessian = None if hessian.products else hessian
        return hessian
