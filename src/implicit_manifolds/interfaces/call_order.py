"""Run as usual, or with the cost first at each point if the functions share a simulation."""

import contextlib
import warnings
from dataclasses import replace
from typing import Any

import numpy as np
from scipy.optimize import OptimizeResult, OptimizeWarning

from implicit_manifolds.common.arrays import Array
from implicit_manifolds.errors import InputError
from implicit_manifolds.interfaces.scipy_run import Callback, Program
from implicit_manifolds.interfaces.shared_state import Detector, SharedStateError, Simulation
from implicit_manifolds.problem.constraints import Constraints
from implicit_manifolds.problem.pieces import Constraint
from implicit_manifolds.solver.status import Status

_SHARED = "The constraints or derivatives seem to return what an earlier call stored."
_REORDERED = (
    "So the cost is now called first at each point, as in SciPy, and that includes points off the "
    "set. Pass options={'cost_first': True} to silence this, or False to forbid it."
)
_FORBIDDEN = (
    "Under keep_feasible the cost cannot be called before them, so the result may be wrong. Make "
    "each function compute from its own argument."
)


def solve_in_the_right_order(program: Program, callback: Callback, batch: Any) -> OptimizeResult:
    """Solve the program, and start again with the cost first if its functions share a simulation.

    `batch` evaluates the cost at a list of points, for finite differences, or is None.
    """
    cost_first, earlier = program.options.cost_first, program.options.warm_start
    if cost_first and program.keeps_feasible:
        raise InputError(
            "cost_first calls the cost off the set, which keep_feasible forbids. Drop one."
        )
    if cost_first is None and earlier is not None:
        cost_first = getattr(earlier, "cost_first", False) and not program.keeps_feasible
    if cost_first:
        return _solve_cost_first(program, callback)
    plain = program
    if batch is not None:
        cost = replace(program.objective.definition, batch=batch)
        plain = replace(program, objective=replace(program.objective, definition=cost))
    if cost_first is not None:
        return plain.solve(callback)
    try:
        return _solve_with_detector(plain, callback)
    except SharedStateError as error:
        if program.keeps_feasible:
            warnings.warn(f"{_SHARED} {_FORBIDDEN}", OptimizeWarning, stacklevel=4)
            return plain.solve(callback)
        failure = error.__cause__
    if failure is not None and not _works_after_the_cost(program):
        raise failure
    warnings.warn(f"{_SHARED} {_REORDERED}", OptimizeWarning, stacklevel=4)
    return _solve_cost_first(program, callback)


def _solve_with_detector(program: Program, callback: Callback) -> OptimizeResult:
    """Solve as usual, but raise SharedStateError if a function depends on earlier calls."""
    objective = program.objective
    detector = Detector(objective.definition.function)
    if callable(objective.definition.jacobian) and not objective.gradient_calls_cost:
        objective = replace(objective, definition=detector.watching(objective.definition))
    rows = [
        replace(c, definition=detector.watching(c.definition))
        if callable(c.definition.jacobian)
        else c
        for c in program.constraints
    ]
    may_leave_set = not program.keeps_feasible
    has_begun = False

    def begin(constraints: Constraints) -> None:
        nonlocal has_begun
        has_begun = True
        detector.begin(
            constraints, constraints.bounds.clip(program.start), may_leave_set=may_leave_set
        )

    try:
        result = replace(program, objective=objective, constraints=rows).solve(
            callback, begin, detector.observe
        )
    except (LookupError, AttributeError, TypeError, NameError, InputError) as error:
        if has_begun or not (may_leave_set and rows and _fails(program.constraints, program.start)):
            raise
        raise SharedStateError from error  # a constraint may read what is not stored yet
    if result.status not in (Status.INTERRUPTED, Status.MAX_TIME) and result.nfev:
        with np.errstate(all="ignore"):
            detector.check()
    return result


def _fails(constraints: list[Constraint], x: Array) -> bool:
    """Say whether a constraint raises or returns None at x, as if its data were missing."""
    try:
        return any(constraint.definition.function(x.copy()) is None for constraint in constraints)
    except (LookupError, AttributeError, TypeError, NameError):
        return True


def _works_after_the_cost(program: Program) -> bool:
    """Say whether the constraints can be evaluated at the start once the cost has been."""
    with contextlib.suppress(Exception):
        program.objective.definition.function(program.start.copy())
    return not _fails(program.constraints, program.start)


def _solve_cost_first(program: Program, callback: Callback) -> OptimizeResult:
    """Solve with the functions called in SciPy's order at each point, and none of them recorded."""
    objective, options = program.objective, program.options
    simulation = Simulation(objective.definition, program.constraints, program.start.size)
    result = replace(
        program,
        constraints=simulation.constraints,
        objective=replace(
            objective, definition=simulation.cost, backend="differences", gradient_calls_cost=False
        ),
        options=replace(options, manifold=options.manifold | {"backend": "differences"}),
    ).solve(callback)
    simulation.move_to(result.x)
    result.update(nfev=simulation.calls, cost_first=True)
    return result
