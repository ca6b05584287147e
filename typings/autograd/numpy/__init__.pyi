from collections.abc import Callable
from typing import Any

from . import linalg as linalg

# NumPy's functions, each of which takes and returns either an array or a traced one.
def __getattr__(name: str) -> Callable[..., Any]: ...
