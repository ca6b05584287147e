"""The size and the work of a sparse LDLᵀ, from a symbolic analysis before any of it is formed.

qdldl orders by minimum degree, but tells nothing until it has factorised. feral does the same
ordering alone.
"""

from dataclasses import dataclass

import feral
import numpy as np

from implicit_manifolds.common.arrays import Indices


@dataclass(frozen=True)
class Fill:
    """A factor's `entries`, and the multiplications that form it, at about one a nanosecond."""

    entries: float
    work: float

    def fits(self, dense_limit: float) -> bool:
        """Return whether it takes at most `dense_limit` bytes, and 20 times as many operations.

        The default limit allows for some 20 seconds, which nothing can interrupt.
        """
        return 16 * self.entries <= dense_limit and self.work <= 20 * dense_limit


def predict_fill(rows: Indices, columns: Indices, size: int, enough: float) -> Fill:
    """Predict the fill from the positions of the entries in one triangle.

    If even a full factor takes no more work than `enough`, return that and skip the analysis.
    """
    if size**3 / 3 <= enough:
        return Fill(size**2 / 2, size**3 / 3)
    diagonal = np.arange(size, dtype=np.int64)
    lower_triangle = (np.append(pick(rows, columns), diagonal) for pick in (np.maximum, np.minimum))
    pattern = feral.CscMatrix.from_triplet(size, *lower_triangle, np.ones(rows.size + size))
    column_counts = np.asarray(feral.analyze(pattern, ordering="amd").col_counts, dtype=float) - 1
    return Fill(float(column_counts.sum()), float(column_counts @ column_counts))
