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
    """The cost along α ↦ R(α step). It is inf where the retraction fails or the cost is not finite.

    In a barrier step, the cost includes the barrier.

    Attributes:
        initial_cost: The cost at α = 0.
        slope: Its derivative there.
        noise: The change in cost that rounding alone can cause.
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
        self._lowest: tuple[float, Array | None, float] = (math.nan, None, math.inf)
        self._latest: tuple[float, Array | None, float] = self._lowest
        self.first_length: float | None = None

    def __call__(self, length: float) -> float:
        return self.costs[length] if length in self.costs else self.visit(length)[1]

    def visit(self, length: float) -> tuple[Array | None, float]:
        """Return the point at this length, and its cost."""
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
        self.costs[length] = self._latest[2]
        if self._latest[2] < self._lowest[2]:
            self._lowest = self._latest
        return self._latest[1:]

    def point(self, length: float) -> Array | None:
        """Return the point at this length, without a call of the cost."""
        return self._model.retract(self._step if length == 1 else length * self._step)

    def plain_cost(self, length: float) -> float:
        """Return the user's cost, without any barrier, at a length that was visited."""
        return self._plain_costs[length]


@published("extend")
@runtime_checkable
class LineSearch(Protocol):
    def search(self, arc: Arc) -> float | None:
        """Return a length at which the cost is lower, or None if there is none."""


@published("extend")
@dataclass(frozen=True)
class ArmijoSearch:
    """Backtrack from `initial_step` (α₀) by `contraction` (s) to a `sufficient_decrease` (σ)."""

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
    """Bracket a minimum along the arc, and narrow it to `tolerance` of its length (McCormick)."""

    initial_step: float = 1.0
    tolerance: float = 1e-6
    max_expansions: int = 20

    def __post_init__(self) -> None:
        number_in(self.initial_step, "initial_step", 0)
        number_in(self.tolerance, "tolerance", 0, 1)
        at_least(self.max_expansions, "max_expansions", 0)

    def search(self, arc: Arc) -> float | None:
        best = ArmijoSearch(
            self.initial_step, 1 - _GOLDEN, min_step=1e-12 * self.initial_step
        ).search(arc)
        if best is None or -best * arc.slope < 100 * arc.noise:
            return best
        lowest, left, right = arc(best), 0.0, best / (1 - _GOLDEN)
        for _ in range(self.max_expansions):
            if not (cost := arc(right)) < lowest:
                break
            left, best, lowest, right = best, right, cost, right + (right - best) / _GOLDEN
        while right - left > self.tolerance * right:
            far = right if right - best > best - left else left
            trial = best + (1 - _GOLDEN) * (far - best)
            if (cost := arc(trial)) < lowest:
                best, lowest, trial = trial, cost, best
            left, right = (trial, right) if trial < best else (left, trial)
        return best


# Parabolas are fitted this often, may stretch a step this far, and stop this near their minimum.
_PARABOLAS = 3
_EXTENSION = 8.0
_NEAR_ENOUGH = 0.1


def refine_by_parabolas(arc: Arc, length: float) -> float:
    """Spend a few more calls on the length, for a secant learns most from an exact search."""
    lowest, tried = arc(length), length
    for _ in range(_PARABOLAS):
        bend = arc(tried) - arc.initial_cost - arc.slope * tried
        if not 10 * arc.noise < -arc.slope * tried < math.inf or not math.isfinite(bend):
            break
        share = min(-arc.slope * tried / (2 * bend), _EXTENSION) if bend > 0 else _EXTENSION
        if abs(share - 1) < _NEAR_ENOUGH or not (cost := arc(tried := share * tried)) < lowest:
            break
        length, lowest = tried, cost
    return length
