"""Search directions (Silmore and Swan, section 3.2)."""

import math
from dataclasses import dataclass
from typing import Protocol, runtime_checkable

from implicit_manifolds.common.naming import published
from implicit_manifolds.common.validation import at_least, number_in
from implicit_manifolds.linalg.projected_cg import CgLimits, projected_cg
from implicit_manifolds.solver.steps.curves import Model
from implicit_manifolds.solver.steps.model import Step


@published("extend")
@runtime_checkable
class Direction(Protocol):
    def step(self, model: Model) -> Step:
        """Return a descent step from the model's point."""


@published("extend")
@dataclass(frozen=True)
class GradientDirection:
    """Steepest descent (algorithm 3.1), at the length of the trust radius."""

    def step(self, model: Model) -> Step:
        return model.steepest_descent()


@published("extend")
@dataclass(frozen=True)
class NewtonDirection:
    """The inexact Newton step (algorithm 3.2) within the trust radius, by projected CG.

    Args:
        forcing: The paper's κ. CG stops at the residual κ min(1, |g| / |g_previous|) |g|.
        min_cg_iterations: Iterations that are cheap beside an outer step. Before them, CG stops
            only once it has gained four digits.
        max_cg_iterations: The default is twice the number of variables and slacks, plus 20.
        exact_when_small: Whether small problems get the exact step instead.
    """

    forcing: float = 0.5
    min_cg_iterations: int = 8
    max_cg_iterations: int | None = None
    exact_when_small: bool = True

    def __post_init__(self) -> None:
        number_in(self.forcing, "forcing", 0, 1)
        at_least(self.min_cg_iterations, "min_cg_iterations", 0)
        if self.max_cg_iterations is not None:
            at_least(self.max_cg_iterations, "max_cg_iterations", 1)

    def step(self, model: Model) -> Step:
        if self.exact_when_small and (exact := model.exact_step()) is not None:
            return exact
        size, limit = model.gradient_norm, self.max_cg_iterations or 2 * model.dimension + 20
        early, late = self._reductions(model)
        stop = CgLimits(
            early * size, late * size, self.min_cg_iterations, limit, model.context.deadline
        )
        found = projected_cg(model, model.gradient, model.progress.trust_radius, stop)
        model.record_cg(found.iterations)
        vector = model.project(found.step) if found.iterations > 2 else found.step  # it drifts
        return Step(vector, found.curvature, found.iterations)

    def _reductions(self, model: Model) -> tuple[float, float]:
        """The shares of the gradient at which CG stops, before and after `min_cg_iterations`."""
        previous, size = model.progress.previous_gradient_norm, model.gradient_norm
        forced = self.forcing * (size / previous if size < previous < math.inf else 1.0)
        # Solving past the run's tolerance is wasted, and stopping just short of it costs a step.
        enough = min(self.forcing, 0.5 * model.context.tolerance / (model.error or 1.0))
        late = enough if forced < 300 * enough else forced
        return min(late, max(enough, 1e-4)), late


DEFAULT_DIRECTION = NewtonDirection()
