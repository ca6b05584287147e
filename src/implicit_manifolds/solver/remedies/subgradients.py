"""Go on past a kink of a large problem, by subgradients that are deflected by their past.

Across a kink the gradients on its two sides nearly cancel, so their running mean points along it.
Steps of a fixed length need not descend. That length is halved whenever they stop gaining.
"""

from collections.abc import Iterator

import numpy as np

from implicit_manifolds.problem import tolerances
from implicit_manifolds.solver.steps.choice import StepChoice
from implicit_manifolds.solver.steps.model import StepModel

# The share of the last direction that the next one keeps.
_MOMENTUM = 0.9
# The first and the last length of a step, in sizes of the variables.
_LONGEST = 0.1
_SHORTEST = 1e-6
# The length is halved after this many steps without a gain.
_PATIENCE = 8


def deflected_subgradients(choice: StepChoice, model: StepModel) -> Iterator[StepModel | None]:
    """Yield a model at each step that reaches a new lowest cost, and None at any other."""
    cost, lowest = model.context.cost, model.cost
    curves = choice.on_curves(model.iterate)
    mean = np.zeros(curves.gradient.size)
    length, idle = _LONGEST, 0
    while length > _SHORTEST:
        mean = _MOMENTUM * mean + curves.gradient
        point = curves.retract(mean * (-length / (curves.norm(mean) or 1.0)))
        reached = None if point is None else choice.precise_model(curves, point, cost.probe(point))
        target = lowest - tolerances.SIGNIFICANT * abs(lowest)
        is_gain = reached is not None and reached.cost < target
        idle = 0 if is_gain else idle + 1
        if reached is None or idle >= _PATIENCE:
            length, idle = length / 2, 0
        if reached is not None:
            moved = reached.iterate.base_point.transported(curves.point, mean)
            curves = (
                reached if isinstance(reached, type(curves)) else choice.on_curves(reached.iterate)
            )
            mean = curves.project(moved)
            if is_gain:
                lowest = reached.cost
        yield reached if is_gain else None
