from collections.abc import Callable, Iterable, Sequence
from typing import Any, Self

class VJPNode:
    parents: Sequence[VJPNode]
    vjp: Callable[[Any], Iterable[Any]]
    def __init__(
        self, value: Any, fun: Any, args: Any, kwargs: Any, parent_argnums: Any, parents: Any
    ) -> None: ...
    def initialize_root(self) -> None: ...
    @classmethod
    def new_root(cls, *args: Any) -> Self: ...

def add_outgrads(known: tuple[Any, bool] | None, part: Any) -> tuple[Any, bool]: ...

VSpace: Any
sparse_add: Any
