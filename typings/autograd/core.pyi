from collections.abc import Callable
from typing import Any

primitive_vjps: dict[Callable[..., Any], Callable[..., Any]]

def make_vjp(fun: Callable[[Any], Any], x: Any) -> tuple[Callable[[Any], Any], Any]: ...
