"""Public paths: the one by which pickles name a definition, and the modules that answer to them."""

import importlib
from collections.abc import Callable, Mapping
from typing import Any, TypeVar

Definition = TypeVar("Definition", bound=Callable[..., Any])


def published(module: str = "", name: str | None = None) -> Callable[[Definition], Definition]:
    """Return a decorator that names a class or function as `implicit_manifolds.<module>.<name>`.

    A pickle then holds that path, and still opens after the definition has moved to another file.
    """
    path = f"implicit_manifolds.{module}".rstrip(".")
    importlib.import_module(path)  # cloudpickle copies a class whose module is not loaded

    def rename(definition: Definition) -> Definition:
        definition.__module__, definition.__qualname__ = path, name or definition.__qualname__
        return definition

    return rename


def lazy_members(module: str, homes: Mapping[str, str]) -> Callable[[str], Any]:
    """Return a `__getattr__` for a module, which imports each member when it is first used.

    `homes` maps each defining module to its members, separated by spaces. A member written as
    `Public=Defined` is exported under another name than it is defined with.
    """
    places = {
        member.partition("=")[0]: (f"implicit_manifolds.{home}", member.rpartition("=")[2])
        for home, members in homes.items()
        for member in members.split()
    }

    def member(name: str) -> Any:
        if name not in places:
            raise AttributeError(f"module {module!r} has no attribute {name!r}")
        home, defined_name = places[name]
        return getattr(importlib.import_module(home), defined_name)

    return member
