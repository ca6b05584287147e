"""What all steps of one run share."""

import math
import time
from dataclasses import dataclass, field
from typing import Any

from implicit_manifolds.problem.iterate import Iterate
from implicit_manifolds.problem.optimality import CostScale, Noise, Optimality
from implicit_manifolds.solver.steps.cost import Cost, Counts


@dataclass
class Progress:
    """How the last steps along the curves went."""

    trust_radius: float = 1.0
    previous_gradient_norm: float = math.inf
    steps_since_cut: float = math.inf

    @property
    def step_bound(self) -> float:
        """The public name of the trust radius."""
        return self.trust_radius

    @property
    def was_cut_short(self) -> bool:
        """Whether a line search has lately kept only a sliver of its step."""
        return self.steps_since_cut < 3

    def restart(self, trust_radius: float) -> None:
        self.trust_radius = trust_radius
        self.previous_gradient_norm = self.steps_since_cut = math.inf

    def update(self, proposed: float, kept: float, ratio: float) -> None:
        """Resize the trust radius, after a search `kept` this share of the `proposed` length.

        With `ratio` = actual / predicted decrease, and t the length taken, the radius becomes t / 2
        if ratio < 0.25. Otherwise a shortened step gives t, or 2 t if ratio ≥ 0.75. A full step
        with ratio > 0.75 raises it to at least 2 t, or to 4 t if |ratio - 1| < 0.05.
        """
        radius, taken = self.trust_radius, kept * proposed
        self.steps_since_cut = 0 if kept < 0.2 else self.steps_since_cut + 1
        if ratio < 0.25:
            radius = 0.5 * taken
        elif kept < 1:
            radius = taken if ratio < 0.75 else 2 * taken
        elif ratio > 0.75:
            radius = max(radius, (4 if abs(ratio - 1) < 0.05 else 2) * taken)
        self.trust_radius = min(max(radius, 1e-14), 1e50)


@dataclass(frozen=True)
class Context:
    """The cost, the counts, the options and the progress of one run."""

    cost: Cost
    counts: Counts
    scale: CostScale
    #: The KKT error to reach.
    tolerance: float
    #: On the clock of `time.time`.
    deadline: float
    #: The kind of steps that the user allows: "auto", "curves" or "barrier".
    steps: str
    #: The `Direction` of steps along the curves, and whether it is the default one.
    direction: Any
    has_default_direction: bool
    progress: Progress = field(default_factory=Progress)

    @property
    def is_late(self) -> bool:
        return time.time() >= self.deadline

    def judge(self, iterate: Iterate, noise: Noise | None = None) -> Optimality:
        """Apply the test of success, with what is known of the cost's scale and noise by now."""
        return Optimality(iterate, self.scale, self.tolerance, noise or self.cost.measured_noise())
