"""The method of conjugate residuals, for NumPy's arrays or PyTorch's tensors."""

from collections import deque
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np

from implicit_manifolds.common.arrays import TINY

Vector = Any


def conjugate_residuals(
    search: Callable[[Vector], list[Vector] | None],
    residual: Vector,
    memory: int = 1,
    dot: Callable[[Vector, Vector], Any] = np.ndarray.dot,
    tiny: float = TINY,
) -> Iterator[tuple[list[Vector], Vector]]:
    """Yield ever better solutions y of M y = b, each with its residual r = b - M y.

    `search(r)` returns a direction p, any linear images of p that are wanted, and last M p; or None
    to stop. M p is made orthogonal to the last `memory` such products, and the step along p then
    minimises |r|. For a symmetric M and p = r, a memory of one is as good as any. The solutions
    yielded are y and its images. The caller decides when they are good enough.
    """
    past: deque[tuple[list[Vector], Any]] = deque(maxlen=memory)
    solution: list[Vector] = []
    while (direction := search(residual)) is not None:
        for earlier, squared_length in past:
            overlap = dot(direction[-1], earlier[-1]) / squared_length
            direction = [new - overlap * old for new, old in zip(direction, earlier, strict=True)]
        *changes, product = direction
        squared_length = dot(product, product) + tiny
        past.append((direction, squared_length))
        length = dot(product, residual) / squared_length
        steps = [length * change for change in changes]
        solution = [a + b for a, b in zip(solution, steps, strict=True)] if solution else steps
        residual = residual - length * product
        yield solution, residual
