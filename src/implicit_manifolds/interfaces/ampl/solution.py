"""Solve the model of an .nl file."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from scipy.optimize import OptimizeResult

from implicit_manifolds.common.arrays import Array, Matrix, dense
from implicit_manifolds.common.validation import require_dense_fits
from implicit_manifolds.derivatives.definition import Definition
from implicit_manifolds.interfaces.ampl.reader import NlModel
from implicit_manifolds.interfaces.modelling import Duals, ModelSolver
from implicit_manifolds.interfaces.scipy_run import Callback
from implicit_manifolds.recorder import Evaluation, Graph


class _GraphFunction:
    """A graph's values and derivatives, which share the evaluation at the last point."""

    def __init__(self, graph: Graph, dense_limit: float) -> None:
        self._graph, self._dense_limit = graph, dense_limit
        self._last: Evaluation | None = None

    def definition(self, name: str, row_names: Sequence[str] = ()) -> Definition:
        return Definition(
            name,
            lambda x: self._at(x).values.copy(),
            self._jacobian,
            lambda x, weights: self._graph.hessian(self._at(x), np.ravel(weights))[0],
            row_names=row_names,
            graph=self._graph,
        )

    def _at(self, x: Array) -> Evaluation:
        if self._last is None or not np.array_equal(x, self._last.x):
            self._last = self._graph.at(x)
        return self._last

    def _jacobian(self, x: Array) -> Matrix:
        if not self._graph.has_quick_jacobian:
            require_dense_fits(self._graph.rows, x.size, self._dense_limit, "The Jacobian")
        return self._graph.jacobian(self._at(x))


def solve(
    model: NlModel,
    options: dict[str, Any],
    row_names: Sequence[str],
    variable_names: Sequence[str],
    callback: Callback,
) -> OptimizeResult:
    """Solve the model with the options of `minimize`, warm if the file has duals."""
    limit = options.get("dense_limit", 1e9)
    cost = _GraphFunction(model.cost, limit).definition("the objective")
    rows = None
    if model.rows is not None:
        rows = _GraphFunction(model.rows, limit).definition("constraint", row_names)
    with np.errstate(all="ignore"):
        duals = _given_duals(model, cost, rows)
    return ModelSolver(cost, rows, variable_names).solve(
        model.start, model.bounds, model.limits, options, duals, callback
    )


def _given_duals(model: NlModel, cost: Definition, rows: Definition | None) -> Duals | None:
    """Return the file's duals in our signs, or None if all are zero.

    If the file has none for the bounds, those of active bounds follow from ∇f + Jᵀ λ + z = 0.
    """
    on_bounds = [
        model.suffixes[name] for name in ("ipopt_zL_in", "ipopt_zU_in") if name in model.suffixes
    ]
    on_rows = np.zeros(model.limits.lower.size) if model.duals is None else model.duals
    if not any(duals.any() for duals in (on_rows, *on_bounds)):
        return None
    on_rows = -model.sense * on_rows
    x = model.bounds.clip(model.start)
    if on_bounds:
        return Duals(on_rows, -model.sense * np.sum(on_bounds, axis=0))
    residual = dense(cost.jacobian(x))[0] + (0 if rows is None else on_rows @ rows.jacobian(x))
    is_active = model.bounds.slack(x) < 1e-6
    return Duals(on_rows, -np.nan_to_num(residual) * is_active)
