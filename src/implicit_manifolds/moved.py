"""Pickles name a class by its module. These modules have moved since a release wrote such names."""

import importlib
import sys
from types import ModuleType
from typing import Any

_NEW_HOMES = {
    "geometry.dense": "linalg.gram.svd",
    "geometry.factorization": "linalg.gram.interface",
    "optimizer.report": "optimizer.outcome.iterates",
    "optimizer.result": "optimizer.outcome.result",
    "optimizer.status": "optimizer.outcome.status",
}


class _Moved(ModuleType):
    """Imports the new module only when a name is asked of it."""

    def __getattr__(self, name: str) -> Any:
        if name.startswith("__"):
            raise AttributeError(name)
        home = _NEW_HOMES[self.__name__.removeprefix(f"{__package__}.")]
        return getattr(importlib.import_module(f"{__package__}.{home}"), name)


def keep_old_names() -> None:
    for old in _NEW_HOMES:
        sys.modules[f"{__package__}.{old}"] = _Moved(f"{__package__}.{old}")
