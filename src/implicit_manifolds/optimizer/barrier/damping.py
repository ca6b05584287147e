"""The δ that is added to the Hessian, to make it convex along the constraints."""

from collections.abc import Iterator

# Each trial costs a factorisation, so they are far apart.
_GROWTH = 8
_MAX_TRIALS = 40


class Damping:
    def __init__(self) -> None:
        #: The δ of the last step.
        self.value = 0.0
        self._last, self._easy_steps = 0.0, 2

    def trials(self, size: float) -> Iterator[float]:
        """Ever larger values, until the caller stops. `size` is that of the cost's terms."""
        # A wrong guess costs a factorisation, so none at all is tried only after two easy steps.
        last, value = self._last, 0.0 if self._easy_steps >= 2 else self._last / 3
        self._easy_steps += 1
        for _ in range(_MAX_TRIALS):
            self.value, self._last = value, value or last
            yield value
            self._easy_steps = 0
            value = max(_GROWTH * value, last / 3) or 1e-4 * size
