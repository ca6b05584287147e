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
    """The loop sets `lifting` once it has begun on that."""

    def __init__(self, original: Problem, counts: Counts) -> None:
        self.original, self._counts, self._n = original, counts, original.constraints.variables
        self.lifting: Lifting | None = None
        #: The best point before the kinks were lifted, and its cost.
        self.lowest: tuple[Array, float] = np.zeros(0), np.inf
        #: The kinks of the cost and of the rows, once they have been looked for.
        self._kinks: tuple[KinkedFunction | None, dict[int, KinkedFunction]] | None = None
        self._may_lift_kinks, self._watched_pass, self._restarts = True, -1, 0

    @property
    def problem(self) -> Problem:
        return self.original if self.lifting is None else self.lifting.problem

    def own_cost(self, model: StepModel) -> float:
        """Return the user's cost at a model's point."""
        return (
            model.cost if self.lifting is None else self.lifting.own_cost(model.point, model.cost)
        )

    def first(self, start: Start) -> Restart:
        constraints = self.original.constraints
        if not constraints.cones:
            return Restart(None, self.original, start)
        restart = self._lifted(constraints.bounds.clip(start.x), None, None, {})
        return restart._replace(start=Start(restart.start.x, start.is_given))

    def after_failed_start(self, start: Start, error: StartError) -> Restart | None:
        """Lift the rows' kinks, if phase 1 may have stuck at one."""
        x = self.original.constraints.bounds.clip(start.x)
        of_rows = kinked_rows(self.original, x) if error.status is Status.INFEASIBLE else {}
        return self._lifted(x, None, None, of_rows) if of_rows else None

    def next(self, state: State, status: Status | None, start: Start) -> Restart | None:
        """Return what to go on with instead, given the status if the run is about to end."""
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
        if not self._meets_kink(state):
            return None
        assert self._kinks is not None
        self._may_lift_kinks = False
        self.lowest = self._own_point(state.lowest), state.lowest.cost
        return self._lifted(self._own_point(state.model), self._cost(state.model), *self._kinks)

    def _after_lifted(self, lifting: Lifting, model: StepModel, status: Status) -> Restart | None:
        x, kinked = (
            self._own_point(model),
            filter(None, [lifting.of_cost, *lifting.of_rows.values()]),
        )
        is_confined = status is Status.STALLED and any(each.has_other_kinks for each in kinked)
        if is_confined or not self._is_verified(lifting, model):
            self._may_lift_kinks = False
            if lifting.cones:
                return self._lifted(x, lifting.cost, None, {})
            return Restart(None, self.original, Start(x, False))
        self._restarts += 1
        if self._restarts > _RESTARTS or not (status is Status.STALLED or self.is_at_saddle(model)):
            return None
        of_rows = lifting.of_rows
        if of_rows and self._restarts > 1:
            # At a shared tip, the norm of a slack row takes a share of the others' multipliers.
            here = Iterate(self.original, x)
            binds = here.constraints.limits.slack(here.values) <= tolerances.FLAT * here.row_unit
            of_rows = kinked_rows(self.original, x, binds)
        return self._lifted(x, lifting.cost, lifting.of_cost, of_rows)

    def _lifted(
        self,
        x: Array,
        cost: Cost | None,
        of_cost: KinkedFunction | None,
        of_rows: dict[int, KinkedFunction],
    ) -> Restart:
        lifting = Lifting(self.original, x, self._counts, cost, of_cost, of_rows)
        return Restart(lifting, lifting.problem, Start(lifting.start, False))

    def _own_point(self, model: StepModel) -> Array:
        return model.point if self.lifting is None else model.point[: self._n]

    def _cost(self, model: StepModel) -> Cost:
        """Return the user's cost, as the run has bound it."""
        cost = model.context.cost if self.lifting is None else self.lifting.cost
        assert cost is not None
        return cost

    def _meets_kink(self, state: State) -> bool:
        x = self._own_point(state.model)
        if self._kinks is None:
            self._kinks = (
                kinked_cost(self._cost(state.model), self.original, x),
                kinked_rows(self.original, x),
            )
        is_stuck, (of_cost, of_rows) = state.situation in Situation.STUCK, self._kinks
        if state.passes == self._watched_pass and not is_stuck:
            return False
        self._watched_pass, pieces = state.passes, self.original.constraints.pieces
        # Kinks that come and go with a branch are left as they are.
        of_cost = of_cost if of_cost is not None and of_cost.follows(x) else None
        of_rows = {i: each for i, each in of_rows.items() if each.follows(x[pieces[i].columns])}
        self._kinks, self._may_lift_kinks = (of_cost, of_rows), bool(of_cost or of_rows)
        # Away from zero a norm is smooth, so it cannot be what makes a run slow.
        has_maxima = any(
            each.epigraph.maxima for each in filter(None, [of_cost, *of_rows.values()])
        )
        if state.situation is Situation.STALLED or (is_stuck and has_maxima):
            return self._may_lift_kinks
        meetings = [each.is_met(x[pieces[number].columns]) for number, each in of_rows.items()]
        return any(meetings) or (of_cost is not None and of_cost.is_met(x))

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
        for function, own, matrices in [(self._cost(model).function, x, None), *pieces]:
            is_right &= (function if matrices is None else matrices.entries).verify_kinked_graph(
                own, scale
            )
        return is_right


def _was_misled(model: StepModel) -> bool:
    """Say whether values from a graph have proved wrong, so that the run must begin again."""
    is_cost_right = model.context.cost.function.verify_values(model.point)
    return not (model.iterate.constraints.verify_values(model.point) and is_cost_right)
