"""Solve a `casadi.Opti`, and leave its answer where Opti's own solvers do."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from implicit_manifolds.casadi.model import casadi
from implicit_manifolds.casadi.solver import INTEGERS, Solver
from implicit_manifolds.common.naming import published
from implicit_manifolds.errors import InputError, SolveError
from implicit_manifolds.solver.status import IterateReport


@published("casadi")
class Solution:
    """The answer of `solve`, with the methods of a `casadi.OptiSol`.

    Attributes:
        opti: A copy of the problem as it was when the run ended.
    """

    def __init__(self, opti: Any, stats: dict[str, Any]) -> None:
        self.opti, self._stats = opti.copy(), stats
        used = set(map(hash, casadi.symvar(opti.x)))
        unused = {_symbol(entry) for entry in opti.value_variables()} - used
        # Variables that the problem does not use still have their initial values.
        self._unused = {
            _symbol(entry): entry for entry in opti.initial() if _symbol(entry) in unused
        }

    def value(self, expression: Any, values: Sequence[Any] = ()) -> Any:
        """Evaluate an expression at the answer.

        Args:
            expression: An expression in the variables, parameters and duals.
            values: Assignments that replace some of them, in the form of `opti.initial()`.

        Returns:
            A float or an array. A vector comes back flat.
        """
        value = self.opti.value(
            getattr(expression, "cat", expression), [*self._unused.values(), *values]
        )
        value = value.toarray() if hasattr(value, "toarray") else np.asarray(value)
        return value.item() if value.size == 1 else np.squeeze(value)

    def value_variables(self) -> list[Any]:
        """Return the answer in the form that `opti.set_initial` takes."""
        return [self._unused.get(_symbol(entry), entry) for entry in self.opti.value_variables()]

    def value_parameters(self) -> list[Any]:
        """Return the parameters' values in the form that `opti.set_value` takes."""
        return list(self.opti.value_parameters())

    def stats(self) -> dict[str, Any]:
        """Return a dict of success, return_status, message, iter_count and t_wall_total."""
        return dict(self._stats)


def _symbol(assignment: Any) -> int:
    """Return the hash of the symbol in an assignment `symbol == value`."""
    return hash(casadi.symvar(assignment)[0])


@published("casadi")
def solve(opti: Any, options: Mapping[str, Any] | None = None) -> Solution:
    """Solve an `Opti` by LFPSQP, from its initial values.

    `opti.debug.value` gives the latest point, in `opti.callback` and after a failure too. The
    derivatives are kept until the problem or the options change.

    Args:
        opti: A casadi.Opti, with a value for every parameter.
        options: As for `nlpsol`, but `error_on_fail` is True by default, as it is for an Opti.

    Returns:
        A Solution, whose `value(expression)` evaluates at the answer.

    Raises:
        InputError: `opti` is no Opti, has integer variables or lacks a parameter's value, or an
            option is invalid.
        SolveError: The run failed, under `error_on_fail`. The error's `result` is that run's.
    """
    if not isinstance(opti, casadi.Opti):
        raise InputError(f"opti must be a casadi.Opti, not {type(opti).__name__}.")
    options = dict(options or {})
    shared = casadi.OptiAdvanced(opti)  # `opti.advanced` is a copy
    raises = options.pop("error_on_fail", True)
    if shared.problem_dirty():
        shared.bake()
    for variable in shared.active_symvar(casadi.OPTI_VAR):
        if getattr(shared.get_meta(variable), "domain", 0):
            raise InputError(INTEGERS.format(shared.describe(variable).strip()))
    solver = _solver_of(opti, options)
    callback = vars(opti).get("_fh")  # where `opti.callback` keeps its function

    def watch(iterate: IterateReport) -> None:
        _store(shared, casadi.DM(iterate.point), casadi.DM.zeros(opti.ng))
        vars(opti)["_fh"](iterate.iteration)

    outputs, result = solver.run(_arguments(opti), callback and watch)
    _store(shared, outputs["x"], outputs["lam_g"])
    if raises and not result.success:
        raise SolveError(f"opti: {result.message}", result)
    return Solution(opti, solver.stats())


def _solver_of(opti: Any, options: dict[str, Any]) -> Solver:
    """Return the Solver kept on the Opti, or a new one if the problem or the options changed."""
    problem = {"x": opti.x, "p": opti.p, "f": opti.f, "g": opti.g}
    key = [*map(hash, problem.values()), repr(options)]
    if vars(opti).get("_lfpsqp", (None,))[0] != key:
        # A hash is an address, so the expressions are kept too.
        vars(opti)["_lfpsqp"] = key, Solver("opti", problem, options), problem
    solver: Solver = vars(opti)["_lfpsqp"][1]
    return solver


def _arguments(opti: Any) -> dict[str, Any]:
    """Return the Solver's arguments for the Opti's initial values and parameters."""
    try:
        p = casadi.DM(opti.value(opti.p)) if opti.np else casadi.DM(0, 1)
    except RuntimeError:
        raise InputError("Give every parameter of opti a value, with opti.set_value.") from None
    lower, upper = casadi.Function("limits", [opti.p], [opti.lbg, opti.ubg])(p)
    initial = opti.initial()
    duals = opti.value(opti.lam_g, initial) if opti.ng else ()
    return {"x0": opti.value(opti.x, initial), "p": p, "lbg": lower, "ubg": upper, "lam_g0": duals}


def _store(opti: Any, x: Any, lam_g: Any) -> None:
    """Leave a point and its duals in the Opti, in the units of its `set_linear_scale`."""
    if hasattr(opti, "x_linear_scale"):
        x = (x - opti.x_linear_scale_offset) / opti.x_linear_scale
        lam_g = lam_g * opti.g_linear_scale / opti.f_linear_scale
    opti.res({"x": x, "lam_g": lam_g})
