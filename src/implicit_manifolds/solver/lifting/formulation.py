"""Choose the problem that a run works on: the user's, or a lifted one once that is needed.

Cones are lifted from the start. Kinks are lifted when the run meets one, so that an abs or a clip
which never acts costs nothing.
"""

import math
from typing import NamedTuple

import numpy as np

from implicit_manifolds.common.arrays import Array, max_norm
from implicit_manifolds.derivatives.definition import Ray
from implicit_manifolds.geometry.probes import Probes
from implicit_manifolds.problem import tolerances
from implicit_manifolds.problem.iterate import Iterate
from implicit_manifolds.problem.problem import Problem
from implicit_manifolds.solver.lifting.kinks import KinkedFunction
from implicit_manifolds.solver.lifting.lifted import Lifting, kinked_cost, kinked_rows
from implicit_manifolds.solver.start import Start
from implicit_manifolds.solver.status import StartError, Status
from implicit_manifolds.solver.steps.cost import Cost, Counts
from implicit_manifolds.solver.steps.model import StepModel
from implicit_manifolds.solver.termination import Situation, State

# A lifted run that stalls, or ends at a saddle of a cone's factors, goes on from inside.
# It does so at most this many times.
_RESTARTS = 3


class Restart(NamedTuple):
    """A problem for the loop to go on with, and the lifting that made it, if any."""

    lifting: Lifting | None
    problem: Problem
    start: Start


class Formulation:
    """It decides when a run changes between the user's problem and a lifted one.

    It proposes each change as a Restart. The loop sets `lifting` once it has begun on that.
    """

    def __init__(self, original: Problem, counts: Counts) -> None:
        self.original, self._counts = original, counts
        self._n = original.constraints.variables
        self.lifting: Lifting | None = None
        #: The best point before the kinks were lifted, and its cost.
        self.lowest: tuple[Array, float] = np.zeros(0), np.inf
        #: The kinks of the cost and of the rows, once they have been looked for.
        self._kinks: tuple[KinkedFunction | None, dict[int, KinkedFunction]] | None = None
        self._may_lift_kinks = True
        #: The last pass in which the run was tested for meeting a kink.
        self._watched_pass = -1
        self._restarts = 0

    @property
    def problem(self) -> Problem:
        return self.original if self.lifting is None else self.lifting.problem

    def user_cost(self, model: StepModel) -> float:
        """Return the user's cost at a model's point."""
        if self.lifting is None:
            return model.cost
        return self.lifting.user_cost(model.point, model.cost)

    def first(self, start: Start) -> Restart:
        """Return the problem to begin on, which is lifted only if it has cones."""
        constraints = self.original.constraints
        if not constraints.cones:
            return Restart(None, self.original, start)
        restart = self._lifted(constraints.bounds.clip(start.x), None, None, {})
        return restart._replace(start=Start(restart.start.x, start.is_given))

    def after_failed_start(self, start: Start, error: StartError) -> Restart | None:
        """Lift the rows' kinks, if phase 1 may have stuck at one."""
        x = self.original.constraints.bounds.clip(start.x)
        row_kinks = kinked_rows(self.original, x) if error.status is Status.INFEASIBLE else {}
        return self._lifted(x, None, None, row_kinks) if row_kinks else None

    def next(self, state: State, status: Status | None, start: Start) -> Restart | None:
        """Return another problem to go on with, or None to keep to this one.

        `status` is None unless the run is about to end.
        """
        model, lifting = state.model, self.lifting
        if status is None:
            return self._at_kink(state) if self._may_lift_kinks else None
        if lifting is not None:
            is_over = status in (Status.CONVERGED, Status.STALLED)
            return self._after_lifted(lifting, model, status) if is_over else None
        if state.is_stopped or not _was_misled(model):  # at most once for each function
            return None
        if math.isfinite(model.context.cost(model.point)):
            start = Start(model.point, start.is_given)
        return Restart(None, model.iterate.problem, start)

    def is_at_saddle(self, model: StepModel) -> bool:
        """Say whether a cone's multipliers lie outside its dual, as at a saddle of its factors."""
        if self.lifting is None:
            return False
        allowed = max(tolerances.ACCEPTABLE, model.context.tolerance)
        slope = max(max_norm(model.iterate.gradient), 1.0)
        spectra = self.lifting.dual_eigenvalues(model.iterate)
        return any(-values.min() > allowed * max(max_norm(values), slope) for values in spectra)

    def _at_kink(self, state: State) -> Restart | None:
        """Lift all kinks, if the run has met one."""
        if not self._meets_kink(state):
            return None
        assert self._kinks is not None
        self._may_lift_kinks = False
        self.lowest = self._user_point(state.lowest), state.lowest.cost
        return self._lifted(self._user_point(state.model), self._cost(state.model), *self._kinks)

    def _after_lifted(self, lifting: Lifting, model: StepModel, status: Status) -> Restart | None:
        """Decide what follows a lifted run that has converged or stalled.

        If the lifted kinks proved wrong, the run goes on without them. After a stall or at a
        saddle, it is lifted again from inside.
        """
        x = self._user_point(model)
        kinked = filter(None, [lifting.cost_kinks, *lifting.row_kinks.values()])
        is_confined = status is Status.STALLED and any(
            function.has_other_kinks for function in kinked
        )
        if is_confined or not self._is_verified(lifting, model):
            self._may_lift_kinks = False
            if lifting.cones:
                return self._lifted(x, lifting.cost, None, {})
            return Restart(None, self.original, Start(x, False))
        self._restarts += 1
        if self._restarts > _RESTARTS or not (status is Status.STALLED or self.is_at_saddle(model)):
            return None
        row_kinks = lifting.row_kinks
        if row_kinks and self._restarts > 1:
            # At a shared tip, the norm of a slack row takes a share of the others' multipliers.
            iterate = Iterate(self.original, x)
            binds = (
                iterate.constraints.limits.slack(iterate.values)
                <= tolerances.FLAT * iterate.row_unit
            )
            row_kinks = kinked_rows(self.original, x, binds)
        return self._lifted(x, lifting.cost, lifting.cost_kinks, row_kinks)

    def _lifted(
        self,
        x: Array,
        cost: Cost | None,
        cost_kinks: KinkedFunction | None,
        row_kinks: dict[int, KinkedFunction],
    ) -> Restart:
        lifting = Lifting(self.original, x, self._counts, cost, cost_kinks, row_kinks)
        return Restart(lifting, lifting.problem, Start(lifting.start, False))

    def _user_point(self, model: StepModel) -> Array:
        return model.point if self.lifting is None else model.point[: self._n]

    def _cost(self, model: StepModel) -> Cost:
        """Return the user's cost, as the run has bound it."""
        cost = model.context.cost if self.lifting is None else self.lifting.cost
        assert cost is not None
        return cost

    def _meets_kink(self, state: State) -> bool:
        """Say whether the run is near a kink, has crossed one, or may be stuck because of one."""
        x = self._user_point(state.model)
        if self._kinks is None:
            self._kinks = (
                kinked_cost(self._cost(state.model), self.original, x),
                kinked_rows(self.original, x),
            )
        cost_kinks, row_kinks = self._kinks
        is_stuck = state.situation in Situation.STUCK
        if state.passes == self._watched_pass and not is_stuck:
            return False
        self._watched_pass = state.passes
        pieces = self.original.constraints.pieces
        # Kinks that come and go with a branch are left as they are.
        cost_kinks = cost_kinks if cost_kinks is not None and cost_kinks.follows(x) else None
        row_kinks = {
            i: function
            for i, function in row_kinks.items()
            if function.follows(x[pieces[i].columns])
        }
        self._kinks = cost_kinks, row_kinks
        self._may_lift_kinks = bool(cost_kinks or row_kinks)
        # Away from zero a norm is smooth, so it cannot be what makes a run slow.
        has_maxima = any(
            function.epigraph.maxima for function in filter(None, [cost_kinks, *row_kinks.values()])
        )
        if state.situation is Situation.STALLED or (is_stuck and has_maxima):
            return self._may_lift_kinks
        meetings = [
            function.is_met(x[pieces[number].columns]) for number, function in row_kinks.items()
        ]
        return any(meetings) or (cost_kinks is not None and cost_kinks.is_met(x))

    def _is_verified(self, lifting: Lifting, model: StepModel) -> bool:
        """Compare the user's functions with plain calls, which a lifted run does not do itself."""
        x, constraints = model.point[: self._n], self.original.constraints
        scale, is_right = model.optimality.gradient_size, True
        probes = Probes(model.iterate)

        def ray(seed: int) -> Ray:
            lifted = probes.ray(seed)
            return lambda length: None if (z := lifted(length)) is None else z[: self._n]

        self._cost(model).given_rays = x, ray
        pieces = [
            (piece.function, x[piece.columns], piece.matrices) for piece in constraints.pieces
        ]
        for function, point, matrices in [(self._cost(model).function, x, None), *pieces]:
            recorded = function if matrices is None else matrices.entries
            is_right &= recorded.verify_kinked_graph(point, scale)
        return is_right


def _was_misled(model: StepModel) -> bool:
    """Say whether values from a graph have proved wrong, so that the run must begin again."""
    is_cost_right = model.context.cost.function.verify_values(model.point)
    return not (model.iterate.constraints.verify_values(model.point) and is_cost_right)
