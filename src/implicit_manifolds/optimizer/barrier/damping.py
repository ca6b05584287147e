"""The δ that is added to the Hessian: enough to make it convex, and more after a step was cut."""

from collections.abc import Iterator

_GROWTH = 8
_MAX_TRIALS = 40
# A line search that keeps less than this share of a step shows that the model is not to be trusted.
_CUT = 0.3


class Damping:
    def __init__(self) -> None:
        #: The δ of the last step, and whether convexity called for it.
        self.value, self.is_forced = 0.0, False
        self._last = self._caution = 0.0
        self._easy_trials, self._full_steps = 2, 0

    def trials(self, size: float) -> Iterator[float]:
        """Ever larger values, until the caller stops. `size` is that of the cost's terms."""
        # A wrong guess costs a factorisation, so none at all is tried only after two easy steps.
        value = max(self._caution, 0.0 if self._easy_trials >= 2 else self._last / 3)
        self._easy_trials += 1
        for _ in range(_MAX_TRIALS):
            self.value, self.is_forced, last = value, value > self._caution, self._last
            self._last = value or last
            yield value
            self._easy_trials = 0
            value = max(_GROWTH * value, last / 3) or 1e-4 * size

    def learn(self, kept: float, curvature: float) -> None:
        """A line search `kept` this share of a step, along which the model had this curvature."""
        if kept >= 1:
            self._full_steps = min(self._full_steps + 1, 20)
            self._caution /= 4**self._full_steps
        elif kept <= _CUT:
            self._full_steps = 0
            self._caution = self.value + curvature * min(1 / kept - 1, 100) / 2
