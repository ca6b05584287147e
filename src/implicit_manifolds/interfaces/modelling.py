"""Solve a model whose modelling language gives all derivatives, with IPOPT's names for options."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from numbers import Real
from typing import Any, NamedTuple

import numpy as np
from scipy.optimize import Bounds, OptimizeResult

from implicit_manifolds.common.arrays import Array, entry_name
from implicit_manifolds.common.intervals import Box
from implicit_manifolds.common.validation import at_least
from implicit_manifolds.derivatives.definition import Definition
from implicit_manifolds.errors import InputError
from implicit_manifolds.interfaces.scipy_options import sort_options
from implicit_manifolds.interfaces.scipy_run import Callback, Program, bunch
from implicit_manifolds.problem.limits import read_limits
from implicit_manifolds.problem.pieces import Constraint
from implicit_manifolds.problem.problem import Objective
from implicit_manifolds.solver.status import Status

_IPOPT_NAMES = {
    "max_iter": "maxiter",
    "maxit": "maxiter",
    "max_cpu_time": "max_time",
    "max_wall_time": "max_time",
    "constr_viol_tol": "constraint_tolerance",
}
# Scripts that were written for IPOPT often set these, which say nothing to us.
_IGNORED_PREFIXES = (
    *("sb", "linear_", "mu_", "warm_start_", "acceptable_", "wantsol", "hessian_approximation"),
    *("limited_memory_", "nlp_scaling_", "bound_", "ma27_", "ma57_", "mumps_", "resto."),
    *("obj_scaling_factor", "print_", "honor_original_bounds"),
)


def translate_options(given: Mapping[str, Any]) -> dict[str, Any]:
    """Return the options of `minimize` that these options of IPOPT stand for."""
    options = {}
    for name, value in given.items():
        if name == "obj_scaling_factor" and isinstance(value, Real) and value < 0:
            raise InputError(
                "A negative obj_scaling_factor is not supported. To maximise, negate the objective."
            )
        if name in ("tol", "print_level", "outlev", *_IPOPT_NAMES):
            at_least(value, name, 0)
        if name in ("print_level", "outlev"):
            options["verbosity"] = 2 if value >= 5 else int(value > 0)
        elif not name.startswith(_IGNORED_PREFIXES):
            options[_IPOPT_NAMES.get(name, name)] = value
    return options


class Duals(NamedTuple):
    """The multipliers of the rows and the bounds, with ∇f + Jᵀ rows + bounds = 0."""

    rows: Array
    bounds: Array

    @classmethod
    def of(cls, result: OptimizeResult) -> "Duals":
        """Return the duals in the result of a ModelSolver."""
        *rows, bounds = result["multipliers"]
        return cls(rows[0] if rows else np.empty(0), bounds)


@dataclass
class ModelSolver:
    """Solves one model for any limits, and keeps each run's analysis for a warm start."""

    cost: Definition
    rows: Definition | None
    variable_names: Sequence[str] = ()
    _warm_state: Any = None

    def solve(
        self,
        x0: Array,
        bounds: Box,
        limits: Box,
        options: dict[str, Any],
        duals: Duals | None,
        callback: Callback = None,
    ) -> OptimizeResult:
        """Minimise with x within `bounds` and the rows within `limits`. `duals` start it warm."""
        if (crossed := self._result_if_crossed(x0, bounds, limits)) is not None:
            return crossed
        if duals is not None:
            options = options | {"warm_start": self._warm_start(bounds.clip(x0), duals)}
        name = "The limits of the constraints"
        rows = [] if self.rows is None else [self.rows]
        result = Program(
            x0,
            Bounds(bounds.lower, bounds.upper),
            [Constraint(g, read_limits((limits.lower, limits.upper), name), name) for g in rows],
            Objective(self.cost, "differences"),
            sort_options(dict(options), x0.size),
            self.variable_names,
        ).solve(callback)
        self._warm_state = result["warm_state"]
        return result

    def _warm_start(self, x: Array, duals: Duals) -> OptimizeResult:
        """Return a result to start warm from. The duals give the gradient, with no cost call."""
        gradient, multipliers = -duals.bounds, [duals.bounds]
        if self.rows is not None:
            with np.errstate(all="ignore"):
                gradient = gradient - duals.rows @ self.rows.jacobian(x)
            multipliers.insert(0, duals.rows)
        return bunch(
            x=x, jac=gradient, multipliers=multipliers, kkt_error=0.0, warm_state=self._warm_state
        )

    def _result_if_crossed(self, x0: Array, bounds: Box, limits: Box) -> OptimizeResult | None:
        """Return an infeasible result if two limits cross, as a model's data can make them do."""
        row_names = () if self.rows is None else self.rows.row_names
        for box, letter, names in ((bounds, "x", self.variable_names), (limits, "g", row_names)):
            for index in np.flatnonzero(box.lower > box.upper)[:1].tolist():
                name = names[index] if names else entry_name(letter, index, box.lower.shape)
                return bunch(
                    message=f"Infeasible: the lower limit of {name} is above its upper limit.",
                    status=Status.INFEASIBLE,
                    success=False,
                    x=x0,
                    nit=0,
                    violation=box.lower[index] - box.upper[index],
                    multipliers=[np.zeros(limits.lower.size), np.zeros(x0.size)],
                    **dict.fromkeys(("fun", "kkt_error"), np.nan),
                )
        return None
