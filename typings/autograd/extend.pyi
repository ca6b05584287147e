from collections.abc import Callable
from typing import Any, Literal, ParamSpec, TypeVar

_P = ParamSpec("_P")
_R = TypeVar("_R")

def primitive(f_raw: Callable[_P, _R]) -> Callable[_P, _R]: ...
def defvjp(fun: Callable[..., Any], *vjpmakers: Callable[..., Any] | None) -> None: ...
def defjvp(
    fun: Callable[..., Any], *jvpfuns: Callable[..., Any] | Literal["same"] | None
) -> None: ...
