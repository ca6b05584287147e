from typing import Any

from numpy.typing import ArrayLike, NDArray

class CscMatrix:
    def __init__(
        self, n: int, indptr: ArrayLike, row_idx: ArrayLike, values: ArrayLike
    ) -> None: ...
    @classmethod
    def from_triplet(cls, n: int, *triplets: ArrayLike) -> CscMatrix: ...

class SymbolicAnalysis:
    col_counts: NDArray[Any]

def analyze(a: CscMatrix, *, ordering: str = ...) -> SymbolicAnalysis: ...
