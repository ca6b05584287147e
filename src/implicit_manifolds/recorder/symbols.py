"""What other packages need in order to write code that a recording follows."""

from implicit_manifolds.recorder.arrays import as_array, holds_symbolic
from implicit_manifolds.recorder.primitives import plain, to_first_order

__all__ = ["as_array", "holds_symbolic", "plain", "to_first_order"]
