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
from implicit_manifolds.solver.warm_start import EarlierResult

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
        """Whether a constraint or the options set `keep_feasible`."""
        if any(np.count_nonzero(constraint.keep_feasible) for constraint in self.constraints):
            return True
        return bool(np.count_nonzero(self.options.manifold.get("keep_feasible", False)))

    def build(self, deadline: float = math.inf) -> tuple[Problem, Start]:
        """Return the problem and its start. This makes the first calls of the constraints."""
        form = Form.of_shape(self.start.shape)
        set_arguments = dict(self.options.manifold)
        retraction = None
        if "retraction" in set_arguments:
            retraction = as_hook(choose_retraction(set_arguments.pop("retraction")))
        options = SetOptions(**set_arguments)
        bounds = read_bounds(self.bounds, form.size)
        warm_start, steps = self.options.warm_start, self.options.steps
        earlier = None if warm_start is None else EarlierResult(warm_start)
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
        constraints = self.constraints
        if steps:
            constraints = [
                replace(c, definition=with_steps(c.definition, steps)) for c in constraints
            ]
        if options.keep_feasible:
            constraints = [replace(c, keep_feasible=True) for c in constraints]
        problem = Problem(
            Constraints(bind(constraints, setting, bounds.clip(x)), setting, form),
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
        result = _scipy_result(ending, self.bounds is not None)
        if ending.log:
            result["log"] = solver.pymanopt_log(ending.log)
        if self.options.returns_all:
            result["allvecs"] = (ending.log or {}).get("point", [])
        return result


class _LenientSolver(Solver):
    """A solver in which `ftol` and `xtol` only ever end a run as a success, as in SciPy."""

    _is_lenient = True


@published("stored")
class MinimizeResult(OptimizeResult):
    """The result that `minimize` describes. `hess_inv` becomes an entry when it is first read."""

    def __missing__(self, name: str) -> Any:
        if name != "hess_inv":
            raise KeyError(name)
        self[name] = hess_inv_of(self.get("warm_state"))
        return self[name]

    def __getattr__(self, name: str) -> Any:
        """Read an entry. SciPy's method would drop the reason why there is no `hess_inv`."""
        if name == "hess_inv" or name in self:
            return self[name]
        raise AttributeError(name)


def bunch(**fields: Any) -> OptimizeResult:
    return MinimizeResult(fields)  # type: ignore[call-arg]


def _scipy_result(ending: Ending, has_bounds: bool) -> OptimizeResult:
    """Return a run's result under the names of SLSQP and trust-constr, and our own."""
    constraints, x, counts = ending.problem.constraints, ending.x.copy(), ending.counts
    n = x.size
    if (evidence := ending.evidence) is None:
        gradient = on_bounds = residual = np.full(n, np.nan)
        on_rows = np.full(constraints.rows, np.nan)
        values = constraints.values(ending.x)
        error = math.nan
        active = np.zeros(n + constraints.rows, bool)
    else:
        gradient = evidence.gradient.copy()
        on_bounds, on_rows = evidence.on_bounds, evidence.multipliers
        error = evidence.model.kkt_error
        values, active = evidence.values, evidence.active
        residual = evidence.residual + np.where(np.isnan(on_bounds), 0.0, on_bounds)

    def by_constraint(of_rows: Any, of_bounds: Any) -> list[Any]:
        """Return an array for each constraint and then, if there are bounds, one for them."""
        parts = [of_rows[member.rows].copy() for member in constraints.members]
        return [*parts, of_bounds] if has_bounds else parts

    multipliers = by_constraint(on_rows, on_bounds)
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
        active=by_constraint(active[n:], active[:n].copy()),
        constr=by_constraint(values, x.copy()),
        lagrangian_grad=residual,
        cost_first=False,
        kkt_error=error,
        optimality=error,
    )
