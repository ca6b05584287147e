"""Runs of the solver that are one step of a larger job."""

from implicit_manifolds.common.arrays import Array
from implicit_manifolds.problem.problem import Problem
from implicit_manifolds.solver.ending import Ending
from implicit_manifolds.solver.solver import Solver
from implicit_manifolds.solver.start import Start
from implicit_manifolds.solver.status import Status


def solve_inside(solver: Solver, problem: Problem, x: Array) -> Ending:
    """Solve from x. A run takes Ctrl-C for a request to stop, but it is meant for the whole job."""
    ending = solver.solve(lambda _: (problem, Start(x)))
    if ending.status is Status.INTERRUPTED:
        raise KeyboardInterrupt
    return ending
