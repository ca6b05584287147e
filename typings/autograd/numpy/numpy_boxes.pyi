from typing import Any

from autograd.tracer import Box

class ArrayBox(Box):
    def __getitem__(self, index: Any) -> Any: ...
    def __len__(self) -> int: ...
