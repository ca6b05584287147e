from collections.abc import Callable
from typing import Any, ClassVar

class ArrayBox:
    __array_function__: ClassVar[Callable[..., Any]]  # absent until numpy_dispatch sets it
