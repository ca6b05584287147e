"""Pickles name a class by its module. These have moved since a release wrote such names."""

import importlib
import sys
from types import ModuleType
from typing import Any

_NEW_HOMES = {
    "geometry.dense": "linalg.dense_gram",
    "geometry.factorization": "linalg.dense_gram",
    "linalg.gram": "linalg.dense_gram",
    "linalg.gram.interface": "linalg.dense_gram",
    "linalg.gram.iterative": "linalg.sparse_gram",
    "linalg.gram.svd": "linalg.dense_gram",
    "optimizer.outcome": "optimizer.status",
    "optimizer.outcome.iterates": "optimizer.status",
    "optimizer.outcome.result": "optimizer.result",
    "optimizer.outcome.status": "optimizer.status",
    "optimizer.report": "optimizer.status",
    "optimizer.stopping": "optimizer.termination",
    "optimizer.warm": "optimizer.implicit.warm_start",
    "optimizer.warm.legacy": "optimizer.implicit.warm_start",
}
_NEW_NAMES = {"Legacy": "WarmState"}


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
