"""Pickles name a class by its module. These have moved since a release wrote such names."""

import importlib
import sys
from types import ModuleType
from typing import Any

_OLD_HOMES = {
    "api.layers": ["parametric.layers"],
    "api.lfpsqp": ["optimizer.lfpsqp"],
    "api.lfpsqp_result": ["optimizer.result", "optimizer.outcome.result"],
    "api.multistart": ["interop.multistart"],
    "api.plots": ["interop.plots"],
    "api.scipy_minimize": ["interop.scipy_minimize"],
    "api.scipy_run": ["interop.scipy_run"],
    "api.sensitivity": ["parametric.sensitivity"],
    "linalg.dense_gram": [
        "geometry.dense",
        "geometry.factorization",
        "linalg.gram",
        "linalg.gram.interface",
        "linalg.gram.svd",
    ],
    "linalg.iterative_gram": ["linalg.gram.iterative"],
    "manifold.affine": ["structured.affine"],
    "manifold.blocks": ["structured.blocks"],
    "problem.multipliers": ["constraints.multipliers"],
    "recording.operators": ["derivatives.operators"],
    "sensitivities.answer": ["optimizer.answer"],
    "solver.status": [
        "optimizer.outcome",
        "optimizer.outcome.iterates",
        "optimizer.outcome.status",
        "optimizer.report",
        "optimizer.status",
    ],
    "solver.termination": ["optimizer.stopping", "optimizer.termination"],
    "steps.curves": ["optimizer.model"],
    "steps.directions": ["optimizer.directions"],
    "steps.line_searches": ["optimizer.line_searches"],
    "steps.warm_state": [
        "optimizer.implicit.warm_start",
        "optimizer.warm",
        "optimizer.warm.legacy",
    ],
    # These were only packages.
    "errors": [
        "constraints",
        "interop",
        "optimizer",
        "optimizer.implicit",
        "parametric",
        "structured",
    ],
}
_NEW_HOMES = {old: new for new, olds in _OLD_HOMES.items() for old in olds}
_NEW_NAMES = {"Iterate": "IterateReport", "Legacy": "WarmState"}


class _Moved(ModuleType):
    """Imports the new module only when a name is asked of it."""

    def __getattr__(self, name: str) -> Any:
        if name.startswith("__"):
            raise AttributeError(name)
        home = _NEW_HOMES[self.__name__.removeprefix(f"{__package__}.")]
        return getattr(importlib.import_module(f"{__package__}.{home}"), _NEW_NAMES.get(name, name))


def keep_old_names() -> None:
    for old in _NEW_HOMES:
        sys.modules[f"{__package__}.{old}"] = _Moved(f"{__package__}.{old}")
