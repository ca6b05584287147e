"""What LFPSQP returns."""

import functools
from dataclasses import dataclass, field
from typing import Any

import numpy as np
from pymanopt.optimizers.optimizer import OptimizerResult

from implicit_manifolds.common.naming import published
from implicit_manifolds.problem.multipliers import shaped_flags, shaped_multipliers
from implicit_manifolds.sensitivities.answer import hess_inv_of
from implicit_manifolds.solver.ending import Ending
from implicit_manifolds.solver.status import Status


@published("extend")
@dataclass(repr=False, kw_only=True)
class LFPSQPResult(OptimizerResult):
    """Pymanopt's result, with the status and the evidence for it.

    Attributes:
        point, cost: The answer x, and f(x).
        status: The Status that says why the run ended.
        success: Whether the status is CONVERGED.
        message, stopping_criterion: Why the run ended, in words.
        violation: The largest violation of a constraint or a bound at x.
        kkt_error: The relative error in the KKT conditions, which `min_gradient_norm` limits.
        gradient_norm: The norm of the projected gradient, measured on LFPSQP's scaled curves.
        euclidean_gradient: ∇f(x), shaped like the point. None if the problem gave a Riemannian
            gradient.
        multipliers: A Multipliers, with ∇f + Σ Jᵀ multipliers = 0. For a product it is a list, with
            one for each implicit factor and None for the others.
        active: Booleans, laid out like `multipliers`, that are true where a limit is reached.
        hess_inv: The inverse of the reduced Hessian, computed when it is first read.
        iterations, time: The number of iterations, and the seconds that the run took.
        step_size: The length of the last step.
        cost_evaluations, gradient_evaluations, hessian_products: How many of each the run took.
        derivatives: The source of each function's derivatives, by the function's name.
        log: The settings and, from log_verbosity=1, every iterate under "iterations".
        warm_state: What a warm start reuses. Its contents are private.
    """

    status: Status
    multipliers: Any = None
    euclidean_gradient: Any = None
    violation: float = np.nan
    kkt_error: float = np.nan
    gradient_evaluations: int = 0
    hessian_products: int = 0
    derivatives: dict[str, str] = field(default_factory=dict)
    warm_state: Any = None
    active: Any = None

    @functools.cached_property
    def hess_inv(self) -> Any:
        """The inverse of the reduced Hessian, Z (Zᵀ W Z)⁻¹ Zᵀ, over the flat real variables.

        W is the Lagrangian's Hessian, and Z spans the moves that keep every equality and every
        limit with a multiplier. Read it before the data change, and before the result is pickled.

        Returns:
            An array, or a LinearOperator for a large problem. Both have `todense()`.

        Raises:
            AttributeError: The run did not converge, or the result was pickled or copied first.
            SensitivityError: The inverse does not exist. This is also an AttributeError.
            DenseLimitError: It would exceed `dense_limit`. This is also an AttributeError.
        """
        return hess_inv_of(self.warm_state)

    def __getstate__(self) -> dict[str, Any]:
        items = vars(self).items()
        return {name: value for name, value in items if not getattr(value, "is_transient", False)}

    @property
    def success(self) -> bool:
        """Whether the status is CONVERGED."""
        return self.status is Status.CONVERGED

    @property
    def message(self) -> str:
        """Why the run ended, in words."""
        return self.stopping_criterion

    def __repr__(self) -> str:
        with np.printoptions(threshold=12, edgeitems=3, precision=8):
            rows = {
                "message": self.message,
                "success": self.success,
                "status": self.status.name,
                "cost": f"{self.cost:.12g}",
                "point": self.point,
                "violation": f"{self.violation:.2e}",
                "kkt_error": f"{self.kkt_error:.2e}",
                "iterations": f"{self.iterations} in {self.time:.3g} s",
                "evaluations": f"{self.cost_evaluations} costs, {self.gradient_evaluations} "
                f"gradients, {self.hessian_products} Hessian products",
                "derivatives": "\n".join(f"{k}: {v}" for k, v in self.derivatives.items()),
            }
            indented = {
                key: str(value).replace("\n", "\n" + " " * 13) for key, value in rows.items()
            }
        return "\n".join(f"{key:>11}: {value}" for key, value in indented.items())


def pymanopt_result(ending: Ending, log: dict[str, Any]) -> LFPSQPResult:
    """Return the result of a run, with its flat vectors shaped like the user's points."""
    problem, form, counts = ending.problem, ending.problem.constraints.form, ending.counts
    result = LFPSQPResult(
        point=form.shaped(ending.x),
        cost=ending.cost,
        violation=ending.violation,
        status=ending.status,
        stopping_criterion=ending.message,
        iterations=ending.iterations,
        step_size=ending.step_size,
        cost_evaluations=counts.costs,
        gradient_evaluations=counts.gradients,
        hessian_products=counts.hessian_products,
        derivatives=ending.derivatives,
        warm_state=ending.warm_state,
        time=ending.seconds,
        log=log,
    )
    if (evidence := ending.evidence) is not None:
        result.gradient_norm = evidence.model.gradient_norm
        result.kkt_error = evidence.model.kkt_error
        result.multipliers = shaped_multipliers(
            problem, evidence.on_bounds, evidence.multipliers, evidence.duals
        )
        result.active = shaped_flags(problem, evidence.active)
        if not problem.base.takes_riemannian_gradients:
            result.euclidean_gradient = form.shaped(evidence.gradient)
    return result
