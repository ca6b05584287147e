"""Sets as Pymanopt manifolds: `ImplicitManifold`, two subclasses, and Pymanopt's own as bases."""

import importlib
from typing import Any


def __getattr__(name: str) -> Any:
    """Pickles name the class by this module, which once held it."""
    if name not in ("ImplicitManifold", "_ListOfOne"):
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return getattr(importlib.import_module(f"{__name__}.implicit"), name)
