"""One run on SciPy's arguments, and its result in SciPy's form."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from scipy.optimize import OptimizeResult

from implicit_manifolds.common.arrays import Array
from implicit_manifolds.common.naming import published
from implicit_manifolds.derivatives.definition import Setting
from implicit_manifolds.geometry.retractions import as_hook, choose_retraction
from implicit_manifolds.interfaces.scipy_options import Options
from implicit_manifolds.interfaces.scipy_problem import read_bounds, with_steps
from implicit_manifolds.linalg.choice import FactorizationChoice
from implicit_manifolds.problem.constraints import Constraints
from implicit_manifolds.problem.form import Form
from implicit_manifolds.problem.pieces import Constraint, bind
from implicit_manifolds.problem.problem import Hooks, Objective, Problem, SetOptions
from implicit_manifolds.sensitivities.answer import hess_inv_of
from implicit_manifolds.solver.ending import Ending
from implicit_manifolds.solver.solver import Solver
from implicit_manifolds.solver.start import Start
from implicit_manifolds.solver.status import IterateReport, Status
from implicit_manifolds.solver.warm_start import Earlier

Callback = Callable[[IterateReport], object] | None


@dataclass(frozen=True)
class Program:
    """The arguments of `minimize`, checked, but with no function called yet."""

    start: Array
    bounds: Any
    constraints: list[Constraint]
    objective: Objective
    options: Options
    variable_names: Sequence[str] = ()

    @property
    def keeps_feasible(self) -> bool:
        of_rows = any(np.count_nonzero(each.keep_feasible) for each in self.constraints)
        return of_rows or bool(np.count_nonzero(self.options.manifold.get("keep_feasible", False)))

    def build(self, deadline: float = math.inf) -> tuple[Problem, Start]:
        chosen, form, named = (
            self.options,
            Form.of_shape(self.start.shape),
            dict(self.options.manifold),
        )
        retraction = (
            as_hook(choose_retraction(named.pop("retraction"))) if "retraction" in named else None
        )
        options, bounds = SetOptions(**named), read_bounds(self.bounds, form.size)
        earlier = None if chosen.warm_start is None else Earlier(chosen.warm_start)
        x = self.start if earlier is None else earlier.flat_point(form, earlier.point)
        setting = Setting(
            x.shape,
            bounds,
            options.backend,
            options.dense_limit,
            deadline=deadline,
            memory={} if earlier is None else dict(earlier.warm_state.memory),
            variable_names=self.variable_names,
        )
        listed = self.constraints
        if chosen.steps:
            listed = [replace(c, definition=with_steps(c.definition, chosen.steps)) for c in listed]
        if options.keep_feasible:
            listed = [replace(each, keep_feasible=True) for each in listed]
        problem = Problem(
            Constraints(bind(listed, setting, bounds.clip(x)), setting, form),
            options,
            FactorizationChoice(options.dense_limit),
            Hooks(retraction=retraction),
            objective=self.objective,
            deadline=deadline,
        )
        return problem, Start(x, earlier=earlier)

    def solve(
        self,
        callback: Callback,
        on_start: Callable[[Constraints], None] = lambda _: None,
        watch: Callable[[Array], None] | None = None,
    ) -> OptimizeResult:
        """Run it. `on_start` sees the constraints once they are bound, and `watch` each iterate."""

        def build(deadline: float) -> tuple[Problem, Start]:
            problem, start = self.build(deadline)
            on_start(problem.constraints)
            return problem, start

        solver = _LenientSolver(callback=callback, **self.options.optimizer)
        ending = solver.solve(build, watch)
        found = _scipy_result(ending, self.bounds is not None)
        if ending.log:
            found["log"] = solver.pymanopt_log(ending.log)
        if self.options.returns_all:
            found["allvecs"] = (ending.log or {}).get("point", [])
        return found


class _LenientSolver(Solver):
    """To SciPy's users `ftol` and `xtol` are ways to succeed, and never ways to fail."""

    _is_lenient = True


@published("stored")
class MinimizeResult(OptimizeResult):
    """`hess_inv` becomes an entry when it is first read."""

    def __missing__(self, name: str) -> Any:
        if name != "hess_inv":
            raise KeyError(name)
        self[name] = hess_inv_of(self.get("warm_state"))
        return self[name]

    def __getattr__(self, name: str) -> Any:
        """SciPy's would drop the reason why there is no `hess_inv`."""
        if name == "hess_inv" or name in self:
            return self[name]
        raise AttributeError(name)


def bunch(**fields: Any) -> OptimizeResult:
    return MinimizeResult(fields)  # type: ignore[call-arg]


def _scipy_result(ending: Ending, has_bounds: bool) -> OptimizeResult:
    constraints, x, counts = ending.problem.constraints, ending.x.copy(), ending.counts
    n, error = x.size, math.nan
    if (evidence := ending.evidence) is None:
        gradient = on_bounds = residual = np.full(n, np.nan)
        on_rows, values = np.full(constraints.rows, np.nan), constraints.values(ending.x)
        active = np.zeros(n + constraints.rows, bool)
    else:
        gradient, on_bounds, error = (
            evidence.gradient.copy(),
            evidence.on_bounds,
            evidence.model.kkt_error,
        )
        on_rows, values, active = evidence.multipliers, evidence.values, evidence.active
        residual = evidence.residual + np.where(np.isnan(on_bounds), 0.0, on_bounds)

    def listed(of_rows: Any, of_bounds: Any) -> list[Any]:
        """Return an array for each constraint and then, if there are bounds, one for them."""
        parts = [of_rows[member.rows].copy() for member in constraints.members]
        return [*parts, of_bounds] if has_bounds else parts

    multipliers = listed(on_rows, on_bounds)
    for number, member in enumerate(constraints.members):
        if evidence is not None and member.matrices is not None:
            multipliers[number] = evidence.duals[member.matrices]
    return bunch(
        message=ending.message,
        status=ending.status,
        fun=ending.cost,
        x=x,
        nit=ending.iterations,
        niter=ending.iterations,
        nfev=counts.costs,
        njev=counts.gradients,
        nhev=counts.hessian_products,
        violation=ending.violation,
        constr_violation=ending.violation,
        maxcv=ending.violation,
        derivatives=ending.derivatives,
        warm_state=ending.warm_state,
        success=ending.status is Status.CONVERGED,
        jac=gradient,
        grad=gradient,
        multipliers=multipliers,
        v=multipliers,
        active=listed(active[n:], active[:n].copy()),
        constr=listed(values, x.copy()),
        lagrangian_grad=residual,
        cost_first=False,
        kkt_error=error,
        optimality=error,
    )
