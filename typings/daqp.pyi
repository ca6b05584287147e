from typing import Any

import numpy as np
from numpy.typing import NDArray

_Array = NDArray[np.float64]

def solve(
    *problem: NDArray[Any], dual_start: _Array | None = None, primal_tol: float = ...
) -> tuple[_Array, float, int, dict[str, Any]]: ...
