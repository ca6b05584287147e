"""Watch a run whose steps go badly, and end it promptly if an obstacle is the cause."""

from implicit_manifolds.optimizer.model import Model, Space
from implicit_manifolds.optimizer.stepping import Stepper

_INTERVAL = 10
# A run this long is inspected however its steps go.
_ROUTINE = (50, 80)
# An obstacle that is still there at this iteration, and was there before, lies at the solution.
_PATIENCE = 90
_SLIGHT_GAIN = 1e-9


class Struggle:
    def __init__(self, space: Space, stepper: Stepper, model: Model) -> None:
        self._space, self._stepper = space, stepper
        self._first_cost = self._cost = model.cost
        self._poor_steps, self._first_seen = 0, -1

    def check(self, model: Model, iteration: int) -> Model | None:
        """The model to go on from, or None to give up."""
        if not model.is_monotone or iteration == 0 or iteration % _INTERVAL:
            return model
        poor, self._poor_steps = (
            self._stepper.poor_steps - self._poor_steps,
            self._stepper.poor_steps,
        )
        gain, self._cost = self._cost - model.cost, model.cost
        if 2 * poor < _INTERVAL and self._first_seen < 0 and iteration not in _ROUTINE:
            return model
        better = self._space.inspect(model)
        if self._space.obstacle is None:
            return model
        self._first_seen = iteration if self._first_seen < 0 else self._first_seen
        is_slight = gain <= _SLIGHT_GAIN * (self._first_cost - model.cost)
        if better is None and (is_slight or iteration >= max(_PATIENCE, self._first_seen + 1)):
            return None
        return better or model
