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

    `multipliers` is a Multipliers, or for a product a list with one for each implicit factor and
    None for the others. `derivatives` names the source of each function's derivatives.
    `active` has booleans, laid out like `multipliers`. `warm_state` is for the library alone.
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
        """The inverse of the reduced Hessian, over the flat real variables."""
        return hess_inv_of(self.warm_state)

    def __getstate__(self) -> dict[str, Any]:
        kept = vars(self).items()
        return {name: each for name, each in kept if not getattr(each, "is_transient", False)}

    @property
    def success(self) -> bool:
        return self.status is Status.CONVERGED

    @property
    def message(self) -> str:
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
        result.gradient_norm, result.kkt_error = (
            evidence.model.gradient_norm,
            evidence.model.kkt_error,
        )
        result.multipliers = shaped_multipliers(
            problem, evidence.on_bounds, evidence.multipliers, evidence.duals
        )
        result.active = shaped_flags(problem, evidence.active)
        if not problem.base.takes_riemannian_gradients:
            result.euclidean_gradient = form.shaped(evidence.gradient)
    return result
