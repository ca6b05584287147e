"""One run on SciPy's arguments, and its result in SciPy's form."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any, cast

import numpy as np
from scipy.optimize import OptimizeResult

from implicit_manifolds.common.arrays import Array
from implicit_manifolds.constraints.grouping import Constraint
from implicit_manifolds.constraints.system import System
from implicit_manifolds.implicit_set import Insides
from implicit_manifolds.interop.scipy_options import Options
from implicit_manifolds.interop.scipy_problem import ScipySet
from implicit_manifolds.optimizer.answer import hess_inv_of
from implicit_manifolds.optimizer.implicit.cost import Objective
from implicit_manifolds.optimizer.implicit.model import ConstrainedModel
from implicit_manifolds.optimizer.implicit.space import ImplicitSpace
from implicit_manifolds.optimizer.implicit.warm_start import Earlier
from implicit_manifolds.optimizer.model import Context
from implicit_manifolds.optimizer.solver import Ending, Solver
from implicit_manifolds.optimizer.status import Iterate, Status

Callback = Callable[[Iterate], object] | None

_RESULT_NAMES = {
    "message": "stopping_criterion",
    "status": "status",
    "fun": "cost",
    "x": "point",
    "nit": "iterations",
    "niter": "iterations",
    "nfev": "cost_evaluations",
    "njev": "gradient_evaluations",
    "nhev": "hessian_products",
    "violation": "violation",
    "constr_violation": "violation",
    "maxcv": "violation",
    "derivatives": "derivatives",
    "warm_state": "warm_state",
}


@dataclass(frozen=True)
class Program:
    start: Array
    bounds: Any
    constraints: list[Constraint]
    objective: Objective
    options: Options
    variable_names: Sequence[str] = ()

    @property
    def keeps_feasible(self) -> bool:
        of_rows = any(np.any(each.keep_feasible) for each in self.constraints)
        return of_rows or bool(np.any(self.options.manifold.get("keep_feasible", False)))

    def space(self, context: Context) -> ImplicitSpace:
        chosen, size = self.options, self.start.size
        feasible = ScipySet(size, self.bounds, self.constraints, chosen.steps, **chosen.manifold)
        feasible.name_variables(self.variable_names)
        begin = self.start if chosen.warm_start is None else Earlier(chosen.warm_start)
        return ImplicitSpace(Insides(feasible), self.objective, begin, context)

    def solve(
        self, callback: Callback, on_start: Callable[[System], None] = lambda _: None
    ) -> OptimizeResult:
        chosen, spaces = self.options, list[ImplicitSpace]()

        def make_space(context: Context) -> ImplicitSpace:
            spaces.append(self.space(context))
            on_start(spaces[0].scaled_set.system)
            return spaces[0]

        ending = _LenientSolver(callback=callback, **chosen.optimizer).run_on(make_space)
        found = _scipy_result(ending, spaces[0], self.bounds is not None)
        if chosen.returns_all:
            found["allvecs"] = (ending.fields["log"]["iterations"] or {}).get("point", [])
        return found


class _LenientSolver(Solver):
    """To SciPy's users `ftol` and `xtol` are ways to succeed, and never ways to fail."""

    _is_lenient = True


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
    result = MinimizeResult()
    for name, value in fields.items():
        setattr(result, name, value)
    return result


def _scipy_result(ending: Ending, space: ImplicitSpace, has_bounds: bool) -> OptimizeResult:
    system = space.scaled_set.system
    flags = np.zeros(system.variables + system.rows, bool) if space.active is None else space.active
    active = [
        *map(np.ravel, system.split(cast(Array, flags[system.variables :]))),
        flags[: system.variables],
    ]
    fields, unknown = ending.fields, np.full(system.variables, np.nan)
    primal_dual = ending.model.primal_dual if isinstance(ending.model, ConstrainedModel) else None
    rows = system.split(
        np.full(system.rows, np.nan) if primal_dual is None else primal_dual.multipliers
    )
    on_bounds = (
        [unknown if primal_dual is None else fields["multipliers"].bounds] if has_bounds else []
    )
    multipliers = [*map(np.ravel, rows), *on_bounds]
    x, gradient = fields["point"], fields.get("euclidean_gradient", unknown)
    values = system.values(x) if primal_dual is None else primal_dual.linearization.values
    residual = unknown if primal_dual is None else primal_dual.residual[: x.size]
    return bunch(
        **{theirs: fields[ours] for theirs, ours in _RESULT_NAMES.items()},
        success=fields["status"] is Status.CONVERGED,
        jac=gradient,
        grad=gradient,
        multipliers=multipliers,
        v=multipliers,
        active=active[: len(multipliers)],
        constr=[*map(np.ravel, system.split(values)), *[x.copy()] * has_bounds],
        lagrangian_grad=residual + np.nan_to_num(sum(on_bounds)),
        cost_first=False,
        kkt_error=fields.get("kkt_error", np.nan),
        optimality=fields.get("kkt_error", np.nan),
        **({"log": fields["log"]} if fields["log"]["iterations"] else {}),
    )
