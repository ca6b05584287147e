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
    """The protocol of `LFPSQP(direction=...)`: a rule that proposes a tangent step."""

    def step(self, model: Model) -> Step:
        """Propose a step v with ⟨g, v⟩ < 0, where g is `model.gradient`.

        Args:
            model: The cost's gradient and Hessian on the tangent space at the iterate.

        Returns:
            The step. If no length of it lowers the cost, the run tries steepest descent.
        """


@published("extend")
@dataclass(frozen=True)
class GradientDirection:
    """Steepest descent (algorithm 3.1): v = -Δ g / |g|, where Δ is the trust radius."""

    def step(self, model: Model) -> Step:
        """Propose v = -Δ g / |g|.

        Args:
            model: It gives the projected gradient g and the trust radius Δ.

        Returns:
            The step v, with no curvature.
        """
        return model.steepest_descent()


@published("extend")
@dataclass(frozen=True)
class NewtonDirection:
    """The inexact Newton step (algorithm 3.2) within the trust radius, by projected CG.

    It approximately minimises ⟨g, v⟩ + ⟨v, H v⟩ / 2 over tangent vectors v within that radius.

    Args:
        forcing: The paper's κ. CG stops at the residual κ min(1, |g| / |g_previous|) |g|, or
            at what the run's tolerance needs, if that is at least 1 / 300 of this.
        min_cg_iterations: Iterations that are cheap beside an outer step. Before them, CG must also
            gain four digits, or all that the run's tolerance needs.
        max_cg_iterations: The default is twice the number of free variables and slacks, plus 20.
        exact_when_small: Whether small problems get the exact step instead.

    Raises:
        InputError: Unless 0 < forcing < 1, min_cg_iterations ≥ 0 and max_cg_iterations ≥ 1.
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
        """Propose the step v that solves H v = -g inexactly, or that stops at the trust radius.

        Args:
            model: It gives the projected gradient g, the Hessian H and the trust radius.

        Returns:
            The step v, with its curvature ⟨v, H v⟩.
        """
        if self.exact_when_small and (exact := model.exact_step()) is not None:
            return exact
        gradient_norm = model.gradient_norm
        max_iterations = self.max_cg_iterations or 2 * model.dimension + 20
        early, late = self._reductions(model)
        limits = CgLimits(
            early * gradient_norm,
            late * gradient_norm,
            self.min_cg_iterations,
            max_iterations,
            model.context.deadline,
        )
        cg = projected_cg(model, model.gradient, model.progress.trust_radius, limits)
        model.record_cg(cg.iterations)
        # Rounding lets a long run of CG drift off the tangent space.
        vector = model.project(cg.step) if cg.iterations > 2 else cg.step
        return Step(vector, cg.curvature, cg.iterations)

    def _reductions(self, model: Model) -> tuple[float, float]:
        """Return the shares of |g| at which CG stops, before and after `min_cg_iterations`."""
        previous, gradient_norm = model.progress.previous_gradient_norm, model.gradient_norm
        forced = self.forcing * (
            gradient_norm / previous if gradient_norm < previous < math.inf else 1.0
        )
        # Solving past the run's tolerance is wasted, and stopping just short of it costs a step.
        enough = min(self.forcing, 0.5 * model.context.tolerance / (model.error or 1.0))
        late = enough if forced < 300 * enough else forced
        return min(late, max(enough, 1e-4)), late


DEFAULT_DIRECTION = NewtonDirection()
