"""Step lengths along a retraction (Silmore and Swan, section 3.2)."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Protocol, runtime_checkable

from implicit_manifolds.common.arrays import Array
from implicit_manifolds.common.naming import published
from implicit_manifolds.common.validation import at_least, number_in
from implicit_manifolds.solver.steps.model import StepModel

_GOLDEN = (math.sqrt(5) - 1) / 2


@published("extend")
class Arc:
    """The cost along a step, φ(α) = f(R(α v)), where R is the retraction and v the step.

    LFPSQP builds it, and passes it to a `LineSearch`, which calls `arc(α)`. In a barrier step, the
    cost includes the barrier.

    Attributes:
        initial_cost: φ(0).
        slope: φ'(0) = ⟨g, v⟩.
        noise: The change in cost that rounding or noise alone can cause.
    """

    def __init__(self, model: StepModel, step: Array, cost: Callable[[Array], float]) -> None:
        self._model, self._step, self._cost = model, step, cost
        self.initial_cost, self.noise = model.cost, model.noise
        measured = model.optimality.measured
        #: The rise that Armijo's test lets pass. Under gross noise that would be a random walk.
        self.allowance = model.noise - 2 * measured.level * measured.is_gross
        #: The cost at each length that has been tried.
        self.costs = {0.0: model.cost}
        self._plain_costs: dict[float, float] = {}
        self.slope = model.inner(model.gradient, step)
        #: The length, the point and the cost of the lowest trial, and of the latest.
        self._lowest: tuple[float, Array | None, float] = (math.nan, None, math.inf)
        self._latest: tuple[float, Array | None, float] = self._lowest
        self.first_length: float | None = None

    def __call__(self, length: float) -> float:
        """Return φ(α). A length that was tried before costs nothing.

        Args:
            length: The multiple α of the step.

        Returns:
            The cost, or inf if the retraction fails, the cost is not finite or time has run out.
        """
        return self.costs[length] if length in self.costs else self.visit(length)[1]

    def visit(self, length: float) -> tuple[Array | None, float]:
        """Return the point R(α v) for α = `length`, or None if there is none, and φ(α)."""
        for known, point, cost in (self._latest, self._lowest):
            if known == length:
                return point, cost
        self.first_length = self.first_length or length
        is_late = len(self.costs) > 1 and self._model.context.is_late
        point = None if is_late else self.point(length)
        cost = math.inf if point is None else self._cost(point)
        self._plain_costs[length] = cost
        merit = (
            self._model.merit(point, cost)
            if point is not None and math.isfinite(cost)
            else math.inf
        )
        self._latest = (length, point, merit)
        self.costs[length] = merit
        if merit < self._lowest[2]:
            self._lowest = self._latest
        return self._latest[1:]

    def point(self, length: float) -> Array | None:
        """Return R(α v) for α = `length`, or None if that fails. It does not call the cost."""
        return self._model.retract(self._step if length == 1 else length * self._step)

    def plain_cost(self, length: float) -> float:
        """Return the user's cost, without any barrier, at a length that was visited."""
        return self._plain_costs[length]


@published("extend")
@runtime_checkable
class LineSearch(Protocol):
    """The protocol of `LFPSQP(line_searcher=...)`: a rule that chooses the length of a step."""

    def search(self, arc: Arc) -> float | None:
        """Find a length α > 0 with φ(α) < φ(0).

        Args:
            arc: The cost φ(α) along the step.

        Returns:
            The length, or None if there is none.
        """


@published("extend")
@dataclass(frozen=True)
class ArmijoSearch:
    """Backtracking: the first α of α₀, α₀ s, α₀ s², ... with φ(α) ≤ φ(0) + σ α φ'(0) + ε.

    ε allows for rounding in the cost, which exceeds the decrease near a solution.

    Args:
        initial_step: The first length α₀.
        contraction: The factor s.
        sufficient_decrease: The share σ of the linear decrease that a length must gain.
        min_step: The shortest length to try.

    Raises:
        InputError: Unless 0 < min_step < initial_step, 0 < s < 1 and 0 < σ < 1.
    """

    initial_step: float = 1.0
    contraction: float = 0.5
    sufficient_decrease: float = 1e-4
    min_step: float = 1e-12

    def __post_init__(self) -> None:
        number_in(self.initial_step, "initial_step", 0)
        number_in(self.contraction, "contraction", 0, 1)
        number_in(self.sufficient_decrease, "sufficient_decrease", 0, 1)
        number_in(self.min_step, "min_step", 0, self.initial_step)

    def search(self, arc: Arc) -> float | None:
        """Backtrack until φ(α) ≤ φ(0) + σ α φ'(0) + ε.

        Args:
            arc: The cost φ(α) along the step.

        Returns:
            The length, or None once α < `min_step` or the decrease -α φ'(0) is below the noise.
        """
        length = self.initial_step
        while length >= self.min_step:
            wanted = self.sufficient_decrease * length * arc.slope
            if arc(length) <= arc.initial_cost + wanted + arc.allowance:
                return length
            if -length * arc.slope < arc.noise and math.isfinite(arc(length)):
                break
            length *= self.contraction
        return None


@published("extend")
@dataclass(frozen=True)
class GoldenSectionSearch:
    """Minimise φ(α) by bracketing and golden sections (McCormick).

    Args:
        initial_step: The first length, from which Armijo's search finds a lower cost.
        tolerance: The bracket [a, b] is narrowed until b - a ≤ tolerance * b.
        max_expansions: How often the bracket may grow, each time by the golden ratio.

    Raises:
        InputError: Unless initial_step > 0, 0 < tolerance < 1 and max_expansions ≥ 0.
    """

    initial_step: float = 1.0
    tolerance: float = 1e-6
    max_expansions: int = 20

    def __post_init__(self) -> None:
        number_in(self.initial_step, "initial_step", 0)
        number_in(self.tolerance, "tolerance", 0, 1)
        at_least(self.max_expansions, "max_expansions", 0)

    def search(self, arc: Arc) -> float | None:
        """Find a local minimiser of φ, or Armijo's length if the decrease is near the noise.

        Args:
            arc: The cost φ(α) along the step.

        Returns:
            The length, or None if Armijo's search finds none.
        """
        best = ArmijoSearch(
            self.initial_step, 1 - _GOLDEN, min_step=1e-12 * self.initial_step
        ).search(arc)
        if best is None or -best * arc.slope < 100 * arc.noise:
            return best
        lowest, left, right = arc(best), 0.0, best / (1 - _GOLDEN)
        for _ in range(self.max_expansions):
            if not (cost := arc(right)) < lowest:
                break
            left, best, right = best, right, right + (right - best) / _GOLDEN
            lowest = cost
        while right - left > self.tolerance * right:
            far = right if right - best > best - left else left
            trial = best + (1 - _GOLDEN) * (far - best)
            if (cost := arc(trial)) < lowest:
                best, trial = trial, best
                lowest = cost
            left, right = (trial, right) if trial < best else (left, trial)
        return best


# At most this many parabolas are fitted, for each takes a call of the cost.
_PARABOLAS = 3
# A nearly flat parabola stretches the step by no more than this factor.
_EXTENSION = 8.0
# A length within this share of the parabola's minimum has almost all of its gain.
_NEAR_ENOUGH = 0.1


def refine_by_parabolas(arc: Arc, length: float) -> float:
    """Move a length α to the minimum of the parabola through φ(0), φ'(0) and φ(α), a few times.

    That is worth the calls, because a secant learns most from an exact search.
    """
    lowest, tried = arc(length), length
    for _ in range(_PARABOLAS):
        bend = arc(tried) - arc.initial_cost - arc.slope * tried
        if not 10 * arc.noise < -arc.slope * tried < math.inf or not math.isfinite(bend):
            break
        share = min(-arc.slope * tried / (2 * bend), _EXTENSION) if bend > 0 else _EXTENSION
        if abs(share - 1) < _NEAR_ENOUGH:
            break
        tried = share * tried
        if not (cost := arc(tried)) < lowest:
            break
        length, lowest = tried, cost
    return length
