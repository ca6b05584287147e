"""LFPSQP's outer loop (Silmore and Swan, algorithm 2.1)."""

from implicit_manifolds.optimizer.directions import Direction
from implicit_manifolds.optimizer.outcome.status import Status
from implicit_manifolds.optimizer.referee import Referee
from implicit_manifolds.optimizer.spaces.interface import Space
from implicit_manifolds.optimizer.stepping import Stepper


def iterate(space: Space, direction: Direction, stepper: Stepper, referee: Referee) -> Status:
    """Every model is at a feasible point, and holds the projected gradient there."""
    model = referee.judge(space.start())
    while not isinstance(model, Status):
        step = direction.step(model)  # in the tangent space: section 3.2
        following = stepper.search(model, step)  # along a retraction: section 3.3
        model = referee.judge(following)  # the stopping rules
    return model
