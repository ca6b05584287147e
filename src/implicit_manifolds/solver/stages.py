"""Run the loop on the user's problem, and on a lifted one once that is needed.

Cones are lifted from the start. Kinks are lifted when the run meets one, so that an abs or a clip
which never acts costs nothing.
"""

from dataclasses import replace

import numpy as np

from implicit_manifolds.common.arrays import Array, max_norm
from implicit_manifolds.derivatives.definition import Ray
from implicit_manifolds.errors import TimeLimitError
from implicit_manifolds.geometry.probes import Probes
from implicit_manifolds.problem import tolerances
from implicit_manifolds.problem.problem import Problem
from implicit_manifolds.solver.ending import Ending, conclude, failed_start
from implicit_manifolds.solver.lifted_ending import lowered
from implicit_manifolds.solver.lifting.kinks import KinkedFunction
from implicit_manifolds.solver.lifting.lifted import Lifting, kinked_cost, kinked_rows
from implicit_manifolds.solver.loop import Loop
from implicit_manifolds.solver.start import Start
from implicit_manifolds.solver.status import StartError, Status
from implicit_manifolds.solver.steps.cost import Cost
from implicit_manifolds.solver.steps.model import StepModel
from implicit_manifolds.solver.termination import Situation, State

# A run that has ended at a saddle of a cone's factor goes on from inside this often.
_RESTARTS = 3


class Stages:
    def __init__(self, loop: Loop, problem: Problem) -> None:
        self._loop, self._problem, self._n = loop, problem, problem.constraints.variables
        self._lifting: Lifting | None = None
        #: The kinks of the cost and of the rows, once they have been looked for.
        self._kinks: tuple[KinkedFunction | None, dict[int, KinkedFunction]] | None = None
        #: The best point before the kinks were lifted, and its cost.
        self._lowest: tuple[Array, float] = np.zeros(0), np.inf
        self._watched_pass = -1
        self._may_lift_kinks, self._restarts = True, 0

    def run(self, start: Start) -> Ending:
        loop = self._loop
        try:
            status = self._first_stage(start)
            while (following := self._next_stage(status, start)) is not None:
                status = self._run(*following)
            assert status is not None
            if status is Status.CONVERGED and self._is_at_saddle_of_cone():
                status = Status.STALLED
        except StartError as error:
            return self._lowered(failed_start(self._present, loop, error))
        except TimeLimitError:
            status = Status.MAX_TIME
        except KeyboardInterrupt:
            if not loop.has_begun:
                raise
            status = Status.INTERRUPTED
        if not loop.has_begun:
            late = StartError(
                status, status.message, self._problem.constraints.bounds.clip(start.x)
            )
            return failed_start(self._problem, loop, late)
        return self._lowered(conclude(self._present, loop, status))

    @property
    def _present(self) -> Problem:
        return self._problem if self._lifting is None else self._lifting.problem

    @property
    def _cost(self) -> Cost:
        own = self._loop.choice.context.cost if self._lifting is None else self._lifting.cost
        assert own is not None
        return own

    def _first_stage(self, start: Start) -> Status | None:
        problem, counts = self._problem, self._loop.counts
        x = problem.constraints.bounds.clip(start.x)
        lifting = Lifting(problem, x, counts) if problem.constraints.cones else None
        try:
            return self._run(lifting, start if lifting is None else Start(lifting.start, False))
        except StartError as error:
            if error.status is not Status.INFEASIBLE or not (of_rows := kinked_rows(problem, x)):
                raise
        lifting = Lifting(problem, x, counts, of_rows=of_rows)  # phase 1 may have stuck at a kink
        return self._run(lifting, Start(lifting.start, False))

    def _next_stage(
        self, status: Status | None, start: Start
    ) -> tuple[Lifting | None, Start] | None:
        model, lifting = self._loop.state.model, self._lifting
        x = model.point if lifting is None else model.point[: self._n]
        if status is None:
            assert self._kinks is not None
            self._may_lift_kinks, lowest = False, self._loop.state.lowest
            self._lowest = lowest.point[: self._n], lowest.cost
            return self._lifted(x, *self._kinks)
        if lifting is None:  # at most once for each function
            return (None, Start(x, start.is_given)) if _was_misled(model) else None
        if status not in (Status.CONVERGED, Status.STALLED):
            return None
        kinked = filter(None, [lifting.of_cost, *lifting.of_rows.values()])
        is_confined = status is Status.STALLED and any(each.has_other_kinks for each in kinked)
        if is_confined or not self._is_verified(lifting, model):
            self._kinks, self._may_lift_kinks = None, False
            return self._lifted(x, None, {}) if lifting.cones else (None, Start(x, False))
        self._restarts += 1
        is_due = self._restarts <= _RESTARTS and self._is_at_saddle_of_cone()
        return self._lifted(x, lifting.of_cost, lifting.of_rows) if is_due else None

    def _lifted(
        self, x: Array, of_cost: KinkedFunction | None, of_rows: dict[int, KinkedFunction]
    ) -> tuple[Lifting, Start]:
        lifting = Lifting(self._problem, x, self._loop.counts, self._cost, of_cost, of_rows)
        return lifting, Start(lifting.start, False)

    def _run(self, lifting: Lifting | None, start: Start) -> Status | None:
        """If a later stage cannot begin, the run ends as the stage before it stood."""
        loop, earlier = self._loop, self._lifting
        is_again = loop.has_begun and lifting is None and earlier is None
        problem = loop.state.model.iterate.problem if is_again else self._problem
        state, self._lifting = loop.state if loop.has_begun else None, lifting
        loop.own_cost = None if lifting is None else lifting.own_cost
        try:
            until = self._meets_kink if self._may_lift_kinks else None
            return loop.run(problem if lifting is None else lifting.problem, start, until)
        except StartError as error:
            if state is None:
                raise
            is_limit = error.status in (Status.MAX_TIME, Status.MAX_ITERATIONS)
            return error.status if is_limit else Status.STALLED
        finally:
            if state is not None and loop.state is state:
                self._lifting = earlier

    def _meets_kink(self, state: State) -> bool:
        if not self._may_lift_kinks:
            return False
        x = state.model.point if self._lifting is None else state.model.point[: self._n]
        if self._kinks is None:
            self._kinks = kinked_cost(self._cost, self._problem, x), kinked_rows(self._problem, x)
        is_stuck, (of_cost, of_rows) = state.situation in Situation.STUCK, self._kinks
        if state.passes == self._watched_pass and not is_stuck:
            return False
        self._watched_pass, pieces = state.passes, self._problem.constraints.pieces
        # Kinks that come and go with a branch are left as they are.
        of_cost = of_cost if of_cost is not None and of_cost.follows(x) else None
        of_rows = {i: each for i, each in of_rows.items() if each.follows(x[pieces[i].columns])}
        self._kinks, self._may_lift_kinks = (of_cost, of_rows), bool(of_cost or of_rows)
        if not self._may_lift_kinks or is_stuck:
            return self._may_lift_kinks
        meetings = [each.is_met(x[pieces[number].columns]) for number, each in of_rows.items()]
        return any(meetings) or (of_cost is not None and of_cost.is_met(x))

    def _is_verified(self, lifting: Lifting, model: StepModel) -> bool:
        """Compare the user's functions with plain calls, which a lifted run does not do itself."""
        x, constraints = model.point[: self._n], self._problem.constraints
        scale, is_right = model.optimality.gradient_size, True
        probes = Probes(model.iterate)

        def ray(seed: int) -> Ray:
            lifted = probes.ray(seed)
            return lambda length: None if (z := lifted(length)) is None else z[: self._n]

        self._cost.given_rays = x, ray
        pieces = [
            (piece.function, x[piece.columns], piece.matrices) for piece in constraints.pieces
        ]
        for function, own, matrices in [(self._cost.function, x, None), *pieces]:
            is_right &= (function if matrices is None else matrices.entries).agrees_near(own, scale)
        return is_right

    def _is_at_saddle_of_cone(self) -> bool:
        if self._lifting is None:
            return False
        model = self._loop.state.model
        allowed = max(tolerances.ACCEPTABLE, model.context.tolerance)
        for cone, rows in self._lifting.cones:
            values = np.concatenate(
                [np.linalg.eigvalsh(each) for each in cone.duals(model.iterate.multipliers[rows])],
                None,
            )
            if -values.min() > allowed * max(
                max_norm(values), max_norm(model.iterate.gradient), 1.0
            ):
                return True
        return False

    def _lowered(self, ending: Ending) -> Ending:
        ending = ending if self._lifting is None else lowered(ending, self._lifting)
        x, cost = self._lowest
        if ending.status is Status.CONVERGED or not cost < ending.cost:
            return ending
        violation = self._problem.constraints.violation(x)
        return replace(ending, x=x, cost=cost, violation=violation, evidence=None)


def _was_misled(model: StepModel) -> bool:
    """Say whether values from a graph have proved wrong, so that the run must begin again."""
    of_cost = model.context.cost.function.had_stale_values(model.point)
    return model.iterate.constraints.had_stale_values(model.point) or of_cost
