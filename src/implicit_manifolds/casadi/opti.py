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
    """What `solve` found. `opti` is a copy of the problem as it was then."""

    def __init__(self, opti: Any, stats: dict[str, Any]) -> None:
        self.opti, self._stats = opti.copy(), stats
        used = set(map(hash, casadi.symvar(opti.x)))
        unused = {_symbol(each) for each in opti.value_variables()} - used
        # Variables that the problem does not use still have their initial values.
        self._unused = {_symbol(each): each for each in opti.initial() if _symbol(each) in unused}

    def value(self, expression: Any, values: Sequence[Any] = ()) -> Any:
        """Evaluate an expression in the variables, parameters and duals. A vector comes back flat.

        `values` replaces some of them, as `opti.initial()` does.
        """
        found = self.opti.value(
            getattr(expression, "cat", expression), [*self._unused.values(), *values]
        )
        found = found.toarray() if hasattr(found, "toarray") else np.asarray(found)
        return found.item() if found.size == 1 else np.squeeze(found)

    def value_variables(self) -> list[Any]:
        """Return the answer in the form that `opti.set_initial` takes."""
        return [self._unused.get(_symbol(each), each) for each in self.opti.value_variables()]

    def value_parameters(self) -> list[Any]:
        return list(self.opti.value_parameters())

    def stats(self) -> dict[str, Any]:
        return dict(self._stats)


def _symbol(assignment: Any) -> int:
    return hash(casadi.symvar(assignment)[0])


@published("casadi")
def solve(opti: Any, options: Mapping[str, Any] | None = None) -> Solution:
    """Solve an `Opti` from its initial values. Raises SolveError if that fails, as Opti does.

    `opti.debug.value` gives the latest point, in `opti.callback` and after a failure too. The
    derivatives are kept until the problem or the options change.
    """
    if not isinstance(opti, casadi.Opti):
        raise InputError(f"opti must be a casadi.Opti, not {type(opti).__name__}.")
    options, shared = dict(options or {}), casadi.OptiAdvanced(opti)  # `opti.advanced` is a copy
    raises = options.pop("error_on_fail", True)
    if shared.problem_dirty():
        shared.bake()
    for variable in shared.active_symvar(casadi.OPTI_VAR):
        if getattr(shared.get_meta(variable), "domain", 0):
            raise InputError(INTEGERS.format(shared.describe(variable).strip()))
    solver, watcher = _solver_of(opti, options), vars(opti).get("_fh")

    def watch(iterate: IterateReport) -> None:
        _store(shared, casadi.DM(iterate.point), casadi.DM.zeros(opti.ng))
        vars(opti)["_fh"](iterate.iteration)

    found, result = solver.run(_arguments(opti), watcher and watch)
    _store(shared, found["x"], found["lam_g"])
    if raises and not result.success:
        raise SolveError(f"opti: {result.message}", result)
    return Solution(opti, solver.stats())


def _solver_of(opti: Any, options: dict[str, Any]) -> Solver:
    problem = {"x": opti.x, "p": opti.p, "f": opti.f, "g": opti.g}
    key = [*map(hash, problem.values()), repr(options)]
    if vars(opti).get("_lfpsqp", (None,))[0] != key:
        # A hash is an address, so the expressions are kept too.
        vars(opti)["_lfpsqp"] = key, Solver("opti", problem, options), problem
    solver: Solver = vars(opti)["_lfpsqp"][1]
    return solver


def _arguments(opti: Any) -> dict[str, Any]:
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
