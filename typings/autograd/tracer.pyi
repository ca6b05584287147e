from collections.abc import Callable
from typing import Any, ClassVar

notrace_primitives: dict[type, set[Any]]
trace_primitives_map: dict[Any, Callable[..., Any]]

class Box:
    types: ClassVar[set[type]]
    type_mappings: ClassVar[dict[type, Callable[..., Any]]]
    _value: Any
    _trace: float
    _node: Any
    def __init__(self, value: Any, trace: float, node: Any) -> None: ...

def new_box(value: Any, trace: float, node: Any) -> Any: ...
def isbox(x: object) -> bool: ...
def getval(x: Any) -> Any: ...
