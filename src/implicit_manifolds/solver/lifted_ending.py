"""Turn the ending of a lifted problem into that of the user's."""

import math
from dataclasses import replace

import numpy as np

from implicit_manifolds.solver.ending import Ending, Evidence, measured_multipliers
from implicit_manifolds.solver.lifting.formulation import Formulation
from implicit_manifolds.solver.lifting.lifted import Lifting
from implicit_manifolds.solver.status import Status
from implicit_manifolds.solver.steps.warm_state import WarmState

# An eigenvalue below this share of the largest is at its limit.
_REACHED = 1e-6


def lowered(ending: Ending, formulation: Formulation) -> Ending:
    """Return the ending in the user's terms.

    A failed run ends at its best point in any formulation.
    """
    if formulation.lifting is not None:
        ending = _without_lifting(ending, formulation.lifting)
    x, cost = formulation.lowest
    if ending.status is Status.CONVERGED or not cost < ending.cost:
        return ending
    violation = formulation.original.constraints.violation(x)
    return replace(ending, x=x, cost=cost, violation=violation, evidence=None)


def _without_lifting(ending: Ending, lifting: Lifting) -> Ending:
    """Drop the added variables. A warm start gets only the point and the multipliers."""
    problem, cost = lifting.original, lifting.cost
    constraints = problem.constraints
    warm = WarmState()
    x = ending.x[: constraints.variables]
    if ending.warm_state is not None and (answer := ending.warm_state.answer) is not None:
        answer.lifting = lifting
        warm.answer = answer
        for cone, _ in lifting.cones:
            cone.fixes_rotations = True
    value = ending.cost
    if lifting.cost_kinks is not None and cost is not None and math.isfinite(value):
        value = float(cost.function.calls.value_at_equal_point(x)[0])
    return replace(
        ending,
        problem=problem,
        x=x,
        cost=value,
        violation=constraints.violation(x),
        derivatives=ending.derivatives if cost is None else _derivatives(lifting),
        warm_state=None if ending.warm_state is None else warm,
        evidence=ending.evidence and _evidence(ending.evidence, lifting),
    )


def _derivatives(lifting: Lifting) -> dict[str, str]:
    assert lifting.cost is not None
    cost_source = {lifting.cost.function.name: lifting.cost.describe(by_secant=False)}
    return cost_source | lifting.original.constraints.describe(by_secant=False)


def _evidence(lifted: Evidence, lifting: Lifting) -> Evidence:
    """Restate the lifted problem's KKT conditions in the user's variables and rows."""
    constraints, iterate = lifting.original.constraints, lifted.iterate
    n, duals = constraints.variables, {}
    values = constraints.values(iterate.x[:n])
    multipliers = lifting.user_rows(lifted.multipliers)
    if lifting.cost is not None:
        multipliers = measured_multipliers(multipliers, constraints, lifting.cost)
    active = lifting.user_rows(lifted.active[iterate.x.size :])
    pieces = [piece for piece in constraints.pieces if piece.matrices is not None]
    for piece, (cone, rows) in zip(pieces, lifting.cones, strict=True):
        duals[cone.matrices] = cone.matrices.shaped(cone.duals(lifted.multipliers[rows]))
        active[piece.rows] = values[piece.rows] <= _REACHED * max(values[piece.rows].max(), 1.0)
    return replace(
        lifted,
        gradient=lifting.subgradient(iterate),
        on_bounds=lifted.on_bounds[:n],
        residual=lifted.residual[:n],
        values=values,
        multipliers=multipliers,
        duals=duals,
        active=np.append(lifted.active[:n], active),
    )
